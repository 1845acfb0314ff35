"""The choice between Sobol' points and a Latin hypercube."""

from dataclasses import dataclass, replace
from typing import ClassVar

from dqmc.samplers.latin import LatinPoints
from dqmc.samplers.points import Device, PointSet
from dqmc.samplers.sobol import BlockedSobol
from dqmc.samplers.streams import Seed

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
