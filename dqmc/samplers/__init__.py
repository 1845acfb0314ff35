"""Seeds to points in the unit cube."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_choice, check_integer
from dqmc.samplers.controls import IID, Antithetic, LatinHypercube
from dqmc.samplers.lattice import Lattice
from dqmc.samplers.points import Device, PointSet, Sampler
from dqmc.samplers.sobol import BlockedSobol, Sobol, sobol_net
from dqmc.samplers.streams import Seed

__all__ = [
    "IID",
    "Antithetic",
    "BlockedSobol",
    "LatinHypercube",
    "Lattice",
    "PointSet",
    "Sampler",
    "Sobol",
    "sobol_net",
]

# Within one block, BlockedSobol gives exactly the points of Sobol, so the name "sobol" works in any dimension.
NAMED: dict[str, Sampler] = {
    "iid": IID(),
    "sobol": BlockedSobol(),
    "blocked": BlockedSobol(),
    "lattice": Lattice(),
    "lhs": LatinHypercube(),
    "antithetic": Antithetic(),
}


def as_sampler(sampler: str | Sampler) -> Sampler:
    if isinstance(sampler, type):
        raise DqmcError(f"sampler is the class {sampler.__name__}. Pass an instance: {sampler.__name__}().")
    if isinstance(sampler, Sampler):
        return sampler
    check_choice("sampler", sampler, NAMED)
    return NAMED[sampler]


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    for size in sizes:
        check_integer("Each size in the shape", size)
    return tuple(map(int, sizes))


def randn(
    n: int,
    shape: int | Sequence[int] = (),
    *,
    sampler: str | Sampler = "sobol",
    seed: Seed = 0,
    device: Device | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """`n` standard normal tensors, (n, *shape), spread more evenly than `torch.randn` spreads them.

    Each is exactly N(0, I), but they are not independent: take error bars across seeds, never within one call.
    The same seed gives the same tensors, and the global generator is left alone.
    """
    sizes = as_shape(shape)
    device = torch.get_default_device() if device is None else device
    points = as_sampler(sampler).points(n, math.prod(sizes), seed, device)
    return points.normal(dtype=dtype or torch.get_default_dtype()).view(n, *sizes)
