"""Seeds to points in the unit cube."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dqmc import limits
from dqmc.devices import CPU, upload
from dqmc.errors import DqmcError, as_plain, check_choice, check_integer
from dqmc.samplers.cosine import Cosine
from dqmc.samplers.latin import IID, Antithetic, Automatic, LatinHypercube
from dqmc.samplers.lattice import Lattice
from dqmc.samplers.points import ROW_ORDER, Device, PointSet, Sampler, Seed, fresh_seed, torch_generator
from dqmc.samplers.randomization import UNMIRRORED, Mirrored, Randomization
from dqmc.samplers.sobol import BlockedSobol, Sobol, sobol_net

__all__ = [
    "IID",
    "Antithetic",
    "BlockedSobol",
    "Cosine",
    "LatinHypercube",
    "Lattice",
    "Mirrored",
    "PointSet",
    "Sampler",
    "Sobol",
    "sobol_net",
]

NAMED: dict[str, Sampler] = {"auto": Automatic(), **UNMIRRORED, "antithetic": Antithetic(), "mirrored": Mirrored()}


def as_sampler(sampler: str | Sampler) -> Sampler:
    if isinstance(sampler, type):
        raise DqmcError(f"sampler is the class {sampler.__name__}. Pass an instance: {sampler.__name__}().")
    if isinstance(sampler, str) or not hasattr(sampler, "points"):
        check_choice("sampler", sampler, NAMED)
    return NAMED[sampler] if isinstance(sampler, str) else sampler


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = as_plain(shape)
    sizes = sizes if isinstance(sizes, Sequence) else [sizes]
    sizes = tuple(check_integer("Each size in the shape", size) for size in sizes)
    limits.DIMENSIONS.check("The number of values in the shape", math.prod(sizes))
    return sizes


def randn(
    n: int,
    shape: int | Sequence[int] = (),
    *,
    sampler: str | Sampler = "sobol",
    seed: Seed | None = None,
    generator: torch.Generator | None = None,
    device: Device | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Standard normal tensors of shape (n, *shape), stratified along the first axis by RQMC points.

    Each is exactly N(0, I): it is the inverse normal CDF of a point that is uniform in the cube. They are not
    independent of each other, so take error bars across calls, never within one. Their order is random.

    Args:
        n: The number of tensors, best a power of two.
        shape: The shape of each.
        sampler: The kind of points, by name or as an object.
        seed: The same seed gives the same tensors. By default they are new in each call, as `torch.randn`'s are.
        generator: Take a new seed from this generator, in place of `seed`.
        device: By default, PyTorch's default device.
        dtype: By default, PyTorch's default dtype.

    Examples:
        >>> z = dqmc.randn(256, (4, 8))
        >>> z.shape, bool(z.mean(0).abs().max() < 0.02)
        (torch.Size([256, 4, 8]), True)
    """
    sizes = as_shape(shape)
    if generator is not None and seed is not None:
        raise DqmcError("Give either seed= or generator=, not both.")
    seed = fresh_seed(generator) if seed is None else seed
    device = torch.get_default_device() if device is None else torch.device(device)
    n, dtype = limits.POINTS.check("n", n), dtype or torch.get_default_dtype()
    needed = n * math.prod(sizes) * dtype.itemsize
    limits.check_memory(f"Normals of shape {(n, *sizes)}", needed, "Draw fewer.", device=device, may_fill=True)
    z = Randomization(as_sampler(sampler), n, seed).normal(0, sizes, range(n), device, dtype).view(n, *sizes)
    # Nets share the pattern of their rows, which would tie one call's rows to the next's in a loop over steps.
    return z[upload(torch.randperm(n, generator=torch_generator(seed, ROW_ORDER), device=CPU), device)]
