"""Independent points, Latin hypercubes, and the choice between those and Sobol' points."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import upload
from dqmc.samplers.points import Device, PointSet, Seed, random_words, spawn
from dqmc.samplers.sobol import BlockedSobol

# Independent points, alone or in mirrored pairs.


class IndependentPoints(PointSet):
    def __init__(self, n: int, dim: int, seed: Seed, device: Device) -> None:
        super().__init__(n, dim, device)
        self.seed = spawn(seed)

    def cells(self, start: int, stop: int) -> Tensor:
        return random_words(self.seed, start * self.dim, stop * self.dim, self.device).view(-1, self.dim)


def pairs_in(n: int) -> int:
    """The last point of an odd number has no partner."""
    return (n + 1) // 2


class MirroredPoints(PointSet):
    """Row 2 i is row i of `half`, and row 2 i + 1 is 1 - u, whose normals are its negatives."""

    def __init__(self, n: int, half: PointSet) -> None:
        super().__init__(n, half.dim, half.device)
        self.half = half

    def cells(self, start: int, stop: int) -> Tensor:
        half = self.half.cells(start // 2, pairs_in(stop))
        return torch.stack([half, ~half], dim=1).flatten(0, 1)[start % 2 :][: stop - start]


@dataclass(frozen=True)
class IID:
    """Independent uniform points: ordinary Monte Carlo."""

    extensible: ClassVar[bool] = True

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return IndependentPoints(n, dim, seed, device)


@dataclass(frozen=True)
class Antithetic:
    """Independent pairs (u, 1 - u), which cancel the odd part of the integrand."""

    extensible: ClassVar[bool] = True

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return MirroredPoints(n, IndependentPoints(n, dim, seed, device))


# Latin hypercubes: one point in each of n equal strata of every coordinate.

POOL_SIZE = 64
POOL_VALUES = 2**18


def _within(strata: Tensor, n: int, jitter: Tensor) -> Tensor:
    """The cells at the positions `jitter` within `strata`, of which there are `n`."""
    if n > 1 and not n & (n - 1):
        bits = n.bit_length() - 1
        return (strata.int() << 32 - bits).add_(jitter >> bits).add_(2 ** (31 - bits) - 2**31)
    return ((strata.long() << 32).add_(jitter).add_(2**31) // n - 2**31).int()


class LatinPoints(IndependentPoints):
    """Independent Latin hypercubes of `first`, `first`, 2 `first`, ... rows, so that a set can double in place.

    Each coordinate takes one of a pool of random permutations, from a random row on, and turns its strata by a random
    amount. That last step makes a point's coordinates exactly independent, and the pool makes this fast.
    """

    def __init__(self, n: int, dim: int, seed: Seed, device: Device, first: int) -> None:
        super().__init__(n, dim, seed, device)
        self.first = first
        self._latest: tuple[int, Tensor, Tensor, Tensor] | None = None

    def _block(self, low: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
        if self._latest is None or self._latest[0] != low:
            rng = np.random.default_rng(spawn(self.seed, low))
            count = min(POOL_SIZE, self.dim, max(POOL_VALUES // size, 8))
            pool = rng.permuted(np.arange(size, dtype=np.int32)[:, None].repeat(count, 1), axis=0)
            rows, shifts = rng.integers(size, size=(2, self.dim))
            parts = np.concatenate([pool, pool]), rows * count + np.arange(self.dim) % count, shifts.astype(np.int32)
            table, columns, turns = (upload(torch.from_numpy(part), self.device) for part in parts)
            self._latest = low, table.view(-1).unfold(0, size * count, count), columns, turns
        return self._latest[1:]

    def cells(self, start: int, stop: int) -> Tensor:
        jitter, parts, row = super().cells(start, stop), [], start
        while row < stop:
            low = 0 if row < self.first else self.first << ((row // self.first).bit_length() - 1)
            size = min(low or self.first, self.n - low)
            end = min(low + size, stop)
            windows, columns, turns = self._block(low, size)
            strata = windows[row - low : end - low].gather(1, columns.expand(end - row, -1)).add_(turns)
            strata = strata.remainder_(size) if size & (size - 1) else strata.bitwise_and_(size - 1)
            parts.append(_within(strata, size, jitter[row - start : end - start]))
            row = end
        return parts[0] if len(parts) == 1 else torch.cat(parts)


@dataclass(frozen=True)
class LatinHypercube:
    """One point in each of n equal strata of every coordinate, which cancels the additive part."""

    extensible: ClassVar[bool] = False

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return LatinPoints(n, dim, seed, device, first=n)


# The choice between Sobol' points and a Latin hypercube.

# With fewer points than this for each dimension, Sobol' coordinates repeat each other's leading digits. The error of
# anything quadratic, such as an ensemble's spread, then grows past that of independent points.
POINTS_PER_DIMENSION = 4


@dataclass(frozen=True)
class Automatic:
    """Sobol' points where there are several for each dimension, and a Latin hypercube otherwise.

    `typical` is the size that decides, and `smallest` the first size of a set that will grow; both default to n.
    """

    typical: int | None = None
    smallest: int | None = None
    extensible: ClassVar[bool] = True

    def prefers_sobol(self, n: int, dim: int) -> bool:
        return POINTS_PER_DIMENSION * dim <= (n if self.typical is None else self.typical)

    def for_added_noise(self) -> "Automatic":
        """The noise of all steps together always has far more dimensions than there are points."""
        return replace(self, typical=0)

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        if self.prefers_sobol(n, dim):
            return BlockedSobol().points(n, dim, seed, device)
        return LatinPoints(n, dim, seed, device, min(self.smallest or n, n))
