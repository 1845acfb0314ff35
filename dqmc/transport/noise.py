"""The normal draws of a batch of samples, by number.

Draw 0 is the latent, and added noise takes the next numbers. Draws from FIRST_NON_NORMAL on become other laws.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.samplers import IID
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import FIRST_NON_NORMAL, LATER_DRAWS, UNSPREAD, Seed, spawn
from dqmc.transport.bases import Base, Gaussian
from dqmc.transport.rotation import Rotation

STANDARD = Gaussian()
SPREAD = "spread"
INDEPENDENT = "independent points"
# Draws from this number on are never a model's own.
BRIDGES = 2**30


class Noise(ABC):
    """For each of `rows` points, independent normal draws that depend only on their number.

    members      the samples to make: one from each point, unless a whole call is one point
    log_weight   after the draws, log N(z) - log q(z) for each point, where q is the law that they really have
    seed         for whatever a model draws in other ways
    tally        the random values that the model used: under `source` those from here, and the others under their own
                 source's name, with 0 where they cannot be counted
    """

    log_weight: Tensor | float = 0.0
    source = SPREAD
    is_differentiable = False

    def __init__(self, rows: int, seed: Seed) -> None:
        self.rows, self.members, self.seed = rows, rows, seed
        self.tally: Counter[str] = Counter()

    @abstractmethod
    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        """(rows, dim), flat. `shape` is that of one point's draw, and tells where its low frequencies lie."""


class DerivedNoise(Noise):
    """Made from `noise`, for the same samples."""

    def __init__(self, noise: Noise) -> None:
        super().__init__(noise.rows, noise.seed)
        self.noise, self.members, self.tally, self.source = noise, noise.members, noise.tally, noise.source
        self.is_differentiable = noise.is_differentiable


class EvenNoise(Noise):
    """Rows `start` to `stop` of one replicate."""

    def __init__(self, randomization: Randomization, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomization.stream, UNSPREAD, start))
        self.randomization, self.start, self.stop = randomization, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        return self.randomization.normal(number, shape, range(self.start, self.stop), device, dtype)


class CallNoise(EvenNoise):
    """One whole call of `members` samples as one point; the rows of `calls` are a replicate's calls.

    All the noise within the call is independent, so it has the law of the original code, whatever that does with it.
    """

    def __init__(self, calls: Randomization, call: int, members: int) -> None:
        super().__init__(calls, call, call + 1)
        self.members, self.source = members, SPREAD if calls.n > 1 else "a replicate is one call"


class InterleavedNoise(Noise):
    """Rows `start` to `stop` of all replicates taken in turn, so that a few rows of each fill a batch.

    A later draw is one wide Latin hypercube, with some columns for each replicate, which takes one call for the batch.
    """

    def __init__(self, randomizations: Sequence[Randomization], start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(randomizations[0].stream, UNSPREAD, start))
        self.randomizations, self.start, self.stop = randomizations, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        count, one, dim = len(self.randomizations), self.randomizations[0], size_of(shape)
        first, last = self.start // count, -(-self.stop // count)
        if number:
            sampler = one.sampler if isinstance(one.sampler, IID) else Automatic(0, one.smallest)
            points = sampler.points(one.n, count * dim, spawn(one.stream, LATER_DRAWS, number, dim), device)
            rows = points.normal(first, last, dtype)
        else:
            latents = [each.normal(0, shape, range(first, last), device, dtype) for each in self.randomizations]
            rows = torch.cat(latents, 1)
        return rows.view(-1, dim)[self.start % count :][: self.rows]


class WidenedNoise(DerivedNoise):
    """The latent follows `base`, and its weight makes up for that."""

    def __init__(self, noise: EvenNoise, base: Base) -> None:
        super().__init__(noise)
        self.even, self.base = noise, base

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        if number:
            return self.noise.draw(number, shape, device, dtype)
        points = self.even.randomization.points(0, size_of(shape), device)
        z = self.base.draw(points, self.even.start, self.even.stop, dtype)
        self.log_weight = STANDARD.log_prob(z) - self.base.log_prob(z)
        return z


class RotatedNoise(DerivedNoise):
    """The latent is turned, which leaves N(0, I) as it is."""

    def __init__(self, noise: Noise, rotation: Rotation) -> None:
        super().__init__(noise)
        self.rotation = rotation

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z, self.log_weight = self.noise.draw(number, shape, device, dtype), self.noise.log_weight
        return z if number else self.rotation(z.view(self.members, -1)).view_as(z)


class DrawSchedule(NamedTuple):
    """A model makes `leading` normal draws before its first step, and `per_step` in each."""

    leading: int = 1
    per_step: int = 1


class CoarseNoise(DerivedNoise):
    """The noise of `steps` steps that follows the `noise` of `fine_steps`.

    The fine draws are the increments of a Brownian path, and a coarse draw is its rescaled increment over more time.
    Where a span ends inside a fine step, a Brownian bridge gives the path there. The spans do not overlap, so coarse
    draws are independent standard normals even if the schedule is wrong; the two samples then only differ more.
    """

    def __init__(self, noise: Noise, fine_steps: int, steps: int, schedule: DrawSchedule) -> None:
        super().__init__(noise)
        self.fine_steps, self.steps, self.schedule = fine_steps, steps, schedule

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        leading, per_step = self.schedule
        if number < leading or number >= FIRST_NON_NORMAL or not per_step:
            return self.noise.draw(number, shape, device, dtype)
        step, slot = divmod(number - leading, per_step)
        (first, before), (last, after) = (divmod(edge * self.fine_steps, self.steps) for edge in (step, step + 1))

        def fine(index: int, offset: int = 0) -> Tensor:
            wide = torch.promote_types(dtype, torch.float32)
            return self.noise.draw(offset + leading + index * per_step + slot, shape, device, wide)

        def opening(index: int, share: float) -> Tensor | float:
            """The path's increment over the first `share` of a fine step."""
            if not share:
                return 0.0
            return share * fine(index) + (share * (1 - share)) ** 0.5 * fine(index, BRIDGES)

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
        sources = tuple(sorted(others))
        if not spread:
            return cls(0.0, sources)
        return cls(spread / sum(tally.values()) if all(others.values()) else None, sources)

    def __str__(self) -> str:
        if self.unspread == (INDEPENDENT,):
            return "independent noise"
        if not self.unspread:
            return f"{self.share:.0%} of the noise spread"
        amount = "part" if self.share is None else f"{min(self.share, 0.99):.0%}"  # never rounded up to 100%
        return f"{amount} of the noise spread (not spread: {', '.join(self.unspread)})"
