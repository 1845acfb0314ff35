"""A randomly shifted rank-1 lattice sequence."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from dqmc.devices import CPU, upload
from dqmc.errors import DqmcError
from dqmc.samplers.points import Device, PointSet, Seed, random_words
from dqmc.samplers.sobol import warn_unless_power_of_two

MAX_BITS = 20
# The output of benchmarks/lattice_search.py.
GENERATING_VECTOR = (
    *(1, 422617, 482189, 93451, 191277, 441949, 519579, 126481, 27099, 15693, 383241, 204175, 386359, 11691, 37869),
    *(94353, 310359, 64169, 111801, 7729, 403147, 288967, 355037, 523203, 185569, 345987, 214189, 490071, 492695),
    *(358649, 372523, 246717),
)


class LatticePoints(PointSet):
    def __init__(self, n: int, dim: int, seed: Seed, device: Device) -> None:
        super().__init__(n, dim, device)
        self.vector = upload(torch.tensor(GENERATING_VECTOR[:dim], device=CPU), self.device)
        self.shift = random_words(seed, 0, dim, self.device)

    def cells(self, start: int, stop: int) -> Tensor:
        index = torch.arange(start, stop, device=self.device)[:, None]
        bits = torch.arange(max(stop - 1, 1).bit_length(), device=self.device)
        reversed_index = ((index >> bits & 1) << (31 - bits)).sum(1, keepdim=True)
        return ((reversed_index * self.vector + self.shift) % 2**32 - 2**31).int()


@dataclass(frozen=True)
class Lattice:
    """Point i is (phi(i) a + shift) mod 1, where phi reverses the bits of i; up to 32 dimensions and 2^20 points.

    A lattice converges as fast as the integrand is smooth and periodic. A wide base makes the weighted integrand
    vanish at the cube's faces, which makes it periodic. Without one, prefer Sobol' points.
    """

    extensible: ClassVar[bool] = True

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        if dim > len(GENERATING_VECTOR) or n > 2**MAX_BITS:
            raise DqmcError(
                f"The lattice has up to {len(GENERATING_VECTOR)} dimensions and 2^{MAX_BITS} points, not {dim:,} and "
                f"{n:,}. Use sampler=sobol or sampler=blocked."
            )
        points = LatticePoints(n, dim, seed, device)
        warn_unless_power_of_two(n)
        return points
