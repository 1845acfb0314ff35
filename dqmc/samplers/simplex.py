"""Normal points whose sample mean and covariance are close to 0 and I: a spherical-radial rule.

A standard normal vector in k dimensions is a uniform direction times an independent chi_k radius. The k + 1 corners of
a regular simplex, turned at random, are such directions. They sum to zero and their outer products sum to a multiple of
I, so they cancel every linear and quadratic term, apart from what the different radii leave: about 2 / k of a quadratic
term's variance. A Sobol' net of the same size balances far fewer of the products of two coordinates.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dqmc.samplers.latin import LatinPoints
from dqmc.samplers.points import Device, PointSet
from dqmc.samplers.streams import Seed, spawn
from dqmc.transfers import CPU, upload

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
