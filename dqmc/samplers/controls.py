"""Independent points, and the two classical variance reductions that Sobol' points have to beat."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from dqmc.samplers.points import Device, PointSet
from dqmc.samplers.streams import Seed, random_words, spawn


class IndependentPoints(PointSet):
    def __init__(self, n: int, dim: int, seed: Seed, device: Device) -> None:
        super().__init__(n, dim, device)
        self.seed = spawn(seed)

    def cells(self, start: int, stop: int) -> Tensor:
        return random_words(self.seed, start * self.dim, stop * self.dim).view(-1, self.dim).to(self.device)


class MirroredPoints(IndependentPoints):
    def cells(self, start: int, stop: int) -> Tensor:
        half = super().cells(start // 2, (stop + 1) // 2)
        return torch.stack([half, ~half], dim=1).flatten(0, 1)[start % 2 :][: stop - start]


class LatinPoints(IndependentPoints):
    """Strata come from a keyed swap-or-not shuffle, so no n x dim table of permutations is ever stored."""

    def __init__(self, n: int, dim: int, seed: Seed, device: Device) -> None:
        super().__init__(n, dim, spawn(seed, 0), device)
        # Each round halves the chance that two rows still have their original distance.
        rounds = self.n.bit_length() + 10
        keys = random_words(spawn(seed, 1), 0, 2 * (3 * rounds + 1) * dim).view(torch.int64).view(-1, dim).to(device)
        self.offset = keys[0] % n
        pivots, multipliers, increments = keys[1:].chunk(3)
        self.rounds = list(zip(pivots % n, multipliers, increments, strict=True))

    def cells(self, start: int, stop: int) -> Tensor:
        stratum = (torch.arange(start, stop, device=self.device)[:, None] + self.offset) % self.n
        for pivot, multiplier, increment in self.rounds:
            partner = pivot - stratum
            partner += (partner >> 63) & self.n
            swap = torch.maximum(stratum, partner).mul_(multiplier).add_(increment) >> 63
            stratum ^= partner.bitwise_xor_(stratum).bitwise_and_(swap)
        jitter = super().cells(start, stop).long() + 2**31
        return ((stratum << 32).add_(jitter) // self.n - 2**31).int()


@dataclass(frozen=True)
class IID:
    """Independent uniform points: ordinary Monte Carlo."""

    nested: ClassVar[bool] = True

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return IndependentPoints(n, dim, seed, device)


@dataclass(frozen=True)
class Antithetic:
    """Independent pairs (u, 1 - u), which cancel the odd part of the integrand."""

    nested: ClassVar[bool] = True

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return MirroredPoints(n, dim, seed, device)


@dataclass(frozen=True)
class LatinHypercube:
    """One point in each of n equal strata of every coordinate, which cancels the additive part."""

    nested: ClassVar[bool] = False

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return LatinPoints(n, dim, seed, device)
