"""Latin hypercubes: one point in each of n equal strata of every coordinate."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dqmc.samplers.independent import IndependentPoints
from dqmc.samplers.points import BuiltIn, Device, PointSet, check_tables
from dqmc.samplers.streams import Seed, random_words, spawn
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
    """Strata come from a keyed swap-or-not shuffle, so no n x dim table of permutations is ever stored."""

    def __init__(self, n: int, dim: int, seed: Seed, device: Device) -> None:
        super().__init__(n, dim, spawn(seed, 0), device)
        # Each round halves the chance that two rows still have their original distance.
        rounds = self.n.bit_length() + 10
        check_tables(dim, 8 * (4 * rounds + 2), device)
        keys = random_words(spawn(seed, 1), 0, 2 * (3 * rounds + 1) * dim, self.device).view(torch.int64).view(-1, dim)
        self.offset = keys[0] % n
        pivots, multipliers, increments = keys[1:].chunk(3)
        narrow = torch.int16 if n < 2**15 else torch.int64
        self.rounds = list(zip((pivots % n).to(narrow), multipliers, increments, strict=True))

    def cells(self, start: int, stop: int) -> Tensor:
        stratum = (torch.arange(start, stop, device=self.device)[:, None] + self.offset) % self.n
        hashed, stratum = stratum, stratum.to(self.rounds[0][0].dtype, copy=True)
        sign_bit = 8 * stratum.element_size() - 1
        for pivot, multiplier, increment in self.rounds:
            partner = pivot - stratum
            partner += (partner >> sign_bit).bitwise_and_(self.n)
            hashed.copy_(torch.maximum(stratum, partner)).mul_(multiplier).add_(increment).bitwise_right_shift_(63)
            stratum ^= partner.bitwise_xor_(stratum).bitwise_and_(hashed.to(stratum.dtype))
        return _within(stratum, self.n, super().cells(start, stop))


class GrowingLatinPoints(IndependentPoints):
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
class LatinHypercube(BuiltIn):
    """One point in each of n equal strata of every coordinate, which cancels the additive part."""

    extensible: ClassVar[bool] = False

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return LatinPoints(n, dim, seed, device)
