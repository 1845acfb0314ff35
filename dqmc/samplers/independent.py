"""Independent points, alone or in mirrored pairs."""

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
