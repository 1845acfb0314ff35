"""The lowest spatial frequencies of a draw, on which a natural image mostly depends."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU, full_precision, resident, upload
from dqmc.errors import DqmcError, check_choice, check_integer
from dqmc.samplers.latin import Automatic, LatinPoints
from dqmc.samplers.points import Device, DrawShape, PointSet, Sampler, Seed, spawn
from dqmc.samplers.sobol import BlockedSobol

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


# Normal points whose sample mean and covariance are close to 0 and I: a spherical-radial rule.
#
# A standard normal vector in k dimensions is a uniform direction times an independent chi_k radius. The k + 1 corners
# of a regular simplex, turned at random, are such directions. They sum to zero and their outer products sum to a
# multiple of I, so they cancel every linear and quadratic term, apart from what the different radii leave: about 2 / k
# of a quadratic term's variance. A Sobol' net of the same size balances far fewer of the products of two coordinates.

# Two corners would be one point and its mirror image. Beyond the upper limit, the radii leave nothing to speak of.
MIN_CORNERS, MAX_CORNERS = 4, 1024


def _orthonormal(normals: Tensor) -> Tensor:
    """Uniformly random orthonormal columns that span those of each normal matrix (..., rows, columns)."""
    q, r = torch.linalg.qr(normals)
    return q * r.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


def _directions(corners: int, doublings: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """A frame of corners x 2^doublings rows, with orthogonal columns that each sum to zero.

    Two independent frames A and B, and a random rotation R, make one of twice the size: [[A, A R], [B, -B R]]. So the
    first 2^j simplices are a frame too, for the first 2^j (corners - 1) columns.
    """
    normals = torch.from_numpy(rng.standard_normal((2**doublings, corners, min(corners - 1, dim))))
    frames = _orthonormal(normals - normals.mean(1, keepdim=True)) * (corners / (corners - 1)) ** 0.5
    while len(frames) > 1:
        a, b, width = frames[0::2], frames[1::2], frames.shape[2]
        rotations = _orthonormal(torch.from_numpy(rng.standard_normal((len(a), width, width))))
        frames = torch.cat([torch.cat([a, a @ rotations], 2), torch.cat([b, -b @ rotations], 2)], 1)
    return frames[0, :, :dim].numpy()


class SimplexPoints(PointSet):
    """Each doubling adds a block of columns. A row has a uniform direction and a radius of its own in each block."""

    def __init__(self, n: int, dim: int, seed: Seed, device: Device, first: int) -> None:
        super().__init__(n, dim, device)
        self.seed, self.corners = seed, min(max(first, MIN_CORNERS), MAX_CORNERS)
        self.doublings = ((dim - 1) // (self.corners - 1)).bit_length()
        self.frame_rows = self.corners << self.doublings
        # In simplices: a block of columns is as wide as all those before it.
        self.widths = np.array([1, *(2**j for j in range(self.doublings))])
        whole_hypercubes = self.corners << ((n - 1) // self.corners).bit_length()
        self.radii = LatinPoints(whole_hypercubes, len(self.widths), spawn(seed, 0), CPU, self.corners)
        self._latest: tuple[int, Tensor] | None = None

    def _frame(self, index: int) -> Tensor:
        from scipy.special import gammaincinv, ndtr

        if self._latest is None or self._latest[0] != index:
            rng = np.random.default_rng(spawn(self.seed, 1, index))
            start, stop = index * self.frame_rows, min((index + 1) * self.frame_rows, self.n)
            directions = _directions(self.corners, self.doublings, self.dim, rng)[: stop - start]
            freedoms = self.widths * (self.corners - 1)
            levels = self.radii.uniform(start, stop).numpy()
            # A row of `directions` has a squared length of 1 for each simplex of a block's width.
            radii = np.sqrt(2 * gammaincinv(freedoms / 2, levels) / self.widths)
            z = directions * radii.repeat(freedoms, axis=1)[:, : self.dim]
            cells = np.floor(ndtr(z) * 2**32).clip(0, 2**32 - 1) - 2**31
            self._latest = index, upload(torch.from_numpy(cells.astype(np.int32)), self.device)
        return self._latest[1]

    def cells(self, start: int, stop: int) -> Tensor:
        first, offset = divmod(start, self.frame_rows)
        frames = [self._frame(index) for index in range(first, -(-stop // self.frame_rows))]
        return torch.cat(frames)[offset : offset + stop - start]


@dataclass(frozen=True)
class Simplex:
    """For a few dozen dimensions. `smallest` is the first size of a set that will grow, by default n."""

    smallest: int | None = None
    extensible: ClassVar[bool] = True

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return SimplexPoints(n, dim, seed, device, self.smallest or n)
