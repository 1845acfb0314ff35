"""Latin hypercubes: one point in each of n equal strata of every coordinate."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dqmc.samplers.independent import IndependentPoints
from dqmc.samplers.points import Device, PointSet
from dqmc.samplers.streams import Seed, spawn
from dqmc.transfers import upload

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
