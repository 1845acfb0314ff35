"""The normal draws of a batch of samples. Draw 0 is the latent, and a model that adds noise asks for more."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.samplers import IID
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import LATER_DRAWS, UNSPREAD, Seed, spawn
from dqmc.transport.bases import Base, Gaussian

STANDARD = Gaussian()
SPREAD = "spread"
# Draws from this number on are never a model's own.
BRIDGES = 2**30


class Noise(ABC):
    """For each of `rows` samples, independent draws that depend only on their number.

    `seed` is for whatever a model draws in other ways. `tally` counts the random values that it used: under SPREAD
    those from here, and the others under their source's name, with 0 where they cannot be counted.
    """

    def __init__(self, rows: int, seed: Seed) -> None:
        self.rows, self.seed = rows, seed
        self.tally: Counter[str] = Counter()

    @abstractmethod
    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype, base: Base = STANDARD) -> Tensor:
        """(rows, dim)."""


class EvenNoise(Noise):
    """Rows `start` to `stop` of one replicate."""

    def __init__(self, randomization: Randomization, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomization.stream, UNSPREAD, start))
        self.randomization, self.start, self.stop = randomization, start, stop

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype, base: Base = STANDARD) -> Tensor:
        return base.draw(self.randomization.points(number, dim, device), self.start, self.stop, dtype)


class InterleavedNoise(Noise):
    """Rows `start` to `stop` of all replicates taken in turn, so that a few rows of each fill a batch.

    A later draw is one wide Latin hypercube, with some columns for each replicate, which takes one call for the batch.
    """

    def __init__(self, randomizations: Sequence[Randomization], start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomizations[0].stream, UNSPREAD, start))
        self.randomizations, self.start, self.stop = randomizations, start, stop

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype, base: Base = STANDARD) -> Tensor:
        count, one = len(self.randomizations), self.randomizations[0]
        first, last = self.start // count, -(-self.stop // count)
        if number:
            sampler = one.sampler if isinstance(one.sampler, IID) else Automatic(0, one.smallest)
            points = sampler.points(one.n, count * dim, spawn(one.stream, LATER_DRAWS, number, dim), device)
            rows = base.draw(points, first, last, dtype)
        else:
            rows = torch.cat(
                [base.draw(each.points(0, dim, device), first, last, dtype) for each in self.randomizations], 1
            )
        return rows.view(-1, dim)[self.start % count :][: self.rows]


class Rhythm(NamedTuple):
    """A model makes `leading` draws before its first step, and `per_step` in each."""

    leading: int = 1
    per_step: int = 1


class CoarseNoise(Noise):
    """The noise of `steps` steps that follows the `fine` noise of `fine_steps`.

    The fine draws are the increments of a Brownian path, and a coarse draw is its rescaled increment over more time.
    Where a span ends inside a fine step, a Brownian bridge gives the path there. The spans do not overlap, so coarse
    draws are independent standard normals even if the rhythm is wrong; the two samples then only differ more.
    """

    def __init__(self, fine: Noise, fine_steps: int, steps: int, rhythm: Rhythm) -> None:
        super().__init__(fine.rows, fine.seed)
        self.fine, self.fine_steps, self.steps, self.rhythm = fine, fine_steps, steps, rhythm

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype, base: Base = STANDARD) -> Tensor:
        leading, per_step = self.rhythm
        if number < leading or not per_step:
            return self.fine.draw(number, dim, device, dtype, base)
        step, slot = divmod(number - leading, per_step)
        (first, before), (last, after) = (divmod(edge * self.fine_steps, self.steps) for edge in (step, step + 1))

        def fine(index: int, offset: int = 0) -> Tensor:
            wide = torch.promote_types(dtype, torch.float32)
            return self.fine.draw(offset + leading + index * per_step + slot, dim, device, wide)

        def opening(index: int, share: float) -> Tensor | float:
            """The path's increment over the first `share` of a fine step."""
            return share and share * fine(index) + (share * (1 - share)) ** 0.5 * fine(index, BRIDGES)

        total = sum(map(fine, range(first + 1, last)), fine(first))
        total = total - opening(first, before / self.steps) + opening(last, after / self.steps)
        return (total * (self.steps / self.fine_steps) ** 0.5).to(dtype)


class NoiseShare(NamedTuple):
    """The share of the random values that were spread, None if some were not counted; and the others' sources."""

    share: float | None
    unspread: tuple[str, ...]

    @classmethod
    def of(cls, tally: Mapping[str, int]) -> "NoiseShare":
        spread, others = tally.get(SPREAD, 0), {name: count for name, count in tally.items() if name != SPREAD}
        share = 0.0 if not spread else spread / sum(tally.values()) if all(others.values()) else None
        return cls(share, tuple(sorted(others)))

    def __str__(self) -> str:
        amount = "part" if self.share is None else f"{min(self.share, 0.99) if self.unspread else self.share:.0%}"
        return f"{amount} of the noise spread" + f" (not spread: {', '.join(self.unspread)})" * bool(self.unspread)
