"""The lowest spatial frequencies of a draw, on which a natural image mostly depends."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_choice, check_integer
from dqmc.precision import full_precision
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.points import Device, DrawShape, PointSet, Sampler
from dqmc.samplers.simplex import Simplex
from dqmc.samplers.sobol import BlockedSobol
from dqmc.samplers.streams import Seed
from dqmc.transfers import resident

NETS = ("simplex", "sobol")
DEFAULT_LEADING, MAX_LEADING = 64, 1024
# A very long axis, as of audio, gets fewer cosines, so that they fit in this many values.
MAX_FACTOR_VALUES = 2**22


def cosines(size: int, count: int) -> Tensor:
    """The first `count` vectors of the orthonormal DCT-II, as columns (size, count)."""
    columns = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(count)) / size)
    return torch.from_numpy(columns / np.linalg.norm(columns, axis=0))


def _lowest_frequencies(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Wave numbers k, (count, axes), by rising product of (1 + k_i): a hyperbolic cross.

    That needs no knowledge of which axes are channels. In a tie, the longer axis comes first.
    """
    waves: list[tuple[int, ...]] = [()]
    for size in shape:
        along_axis = min(size, count, max(MAX_FACTOR_VALUES // size, 1))
        waves = [(*wave, k) for wave in waves for k in range(along_axis)]
        waves.sort(key=lambda wave: (math.prod(1 + k for k in wave), sum(np.divide(wave, shape[: len(wave)]))))
        del waves[count:]
    return np.array(waves)


def _along_each_axis(x: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each axis after the first by its matrix. Each product moves its axis to the end."""
    with full_precision(x.device):  # a draw may be made inside the model's own autocast
        for matrix in matrices:
            x = torch.tensordot(x, matrix, dims=([1], [0]))
    return x


class LowFrequencies:
    """The first `count` vectors B (count, dim) of the cosine basis over all axes of `shape`, one axis at a time."""

    def __init__(self, shape: DrawShape, count: int) -> None:
        sizes = (shape,) if isinstance(shape, int) else shape
        self.shape = tuple(size for size in sizes if size > 1) or (1,)
        waves = _lowest_frequencies(self.shape, count)
        self.count, self.box = len(waves), tuple((waves.max(0) + 1).tolist())
        self.factors = [cosines(size, used) for size, used in zip(self.shape, self.box, strict=True)]
        self.places = torch.from_numpy(np.ravel_multi_index(tuple(waves.T), self.box))

    def coordinates(self, z: Tensor) -> Tensor:
        """B z, from (rows, dim) to (rows, count)."""
        box = _along_each_axis(z.view(-1, *self.shape), [resident(m, z.device, z.dtype) for m in self.factors])
        return box.flatten(1).index_select(1, resident(self.places, z.device))

    def field(self, w: Tensor) -> Tensor:
        """B^T w, from (rows, count) to (rows, dim)."""
        box = w.new_zeros(len(w), math.prod(self.box)).index_copy(1, resident(self.places, w.device), w)
        inverses = [resident(m, w.device, w.dtype).T for m in self.factors]
        return _along_each_axis(box.view(-1, *self.box), inverses).flatten(1)

    def replaced(self, z: Tensor, w: Tensor) -> Tensor:
        """z + B^T (w - B z). For independent standard normal z and w, that is standard normal too."""
        return z + self.field(w - self.coordinates(z))


low_frequencies = lru_cache(maxsize=16)(LowFrequencies)


@dataclass(frozen=True)
class Cosine:
    """A Latin hypercube of pixels, in which the `leading` cosine coordinates of each draw come from a `net`.

    The net is "simplex", which balances the coordinates and all their products, or "sobol". `points` gives the
    hypercube alone, since the frequencies need a draw's shape. `dqmc.randn` gives the whole.
    """

    leading: int = DEFAULT_LEADING
    net: str = "simplex"
    extensible: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("net", self.net, NETS)
        if check_integer("leading", self.leading) > MAX_LEADING:
            raise DqmcError(f"leading is {self.leading:,}. Use at most {MAX_LEADING:,}; a few dozen is usually best.")

    def leading_sampler(self, smallest: int) -> Sampler:
        return Simplex(smallest) if self.net == "simplex" else BlockedSobol()

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return Automatic(0).points(n, dim, seed, device)
