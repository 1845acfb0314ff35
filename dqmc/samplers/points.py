"""What a sampler returns: one randomized point set, readable in any order and any chunk size."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from dqmc import limits
from dqmc.errors import DqmcError
from dqmc.samplers.streams import Seed

Device = torch.device | str
# Of one point's draw. A number is the length of a flat one.
DrawShape = int | tuple[int, ...]

# On a CPU a tile and its temporaries stay in the L2 cache; elsewhere kernel launches cost more than memory.
CPU_TILE_VALUES = 2**19
ACCELERATOR_TILE_VALUES = 2**24


def size_of(shape: DrawShape) -> int:
    return shape if isinstance(shape, int) else math.prod(shape)


def check_tables(dim: int, bytes_each: int, device: Device = "cpu") -> None:
    """Before a point set makes the tables that randomize each of its dimensions."""
    what, cure = f"The tables of these points in {dim:,} dimensions", 'Use sampler="iid", which has none.'
    limits.check_memory(what, dim * bytes_each, cure, device=torch.device(device), may_fill=True)


class PointSet(ABC):
    """`n` points in (0, 1)^dim. Each coordinate is the midpoint of one of 2^32 cells, so never 0 or 1."""

    def __init__(self, n: int, dim: int, device: Device) -> None:
        self.n, self.dim = limits.POINTS.check("n", n), limits.DIMENSIONS.check("dim", dim)
        self.device = torch.device(device)
        budget = CPU_TILE_VALUES if self.device.type == "cpu" else ACCELERATOR_TILE_VALUES
        self.tile_bits = min(max(budget // self.dim, 1).bit_length() - 1, (self.n - 1).bit_length())

    @abstractmethod
    def cells(self, start: int, stop: int) -> Tensor:
        """A new int32 tensor (stop - start, dim): cell c stands for u = 1/2 + (c + 1/2) / 2^32.

        The rows lie within one aligned tile of 2^tile_bits rows.
        """

    def uniform(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Rows `start` to `stop` in float64."""
        out = self._allocate(start, stop, torch.float64)
        for rows, cells in self._filling(out, start):
            rows.copy_(cells).add_(2**31 + 0.5).mul_(2.0**-32)
        return out

    def normal(self, start: int = 0, stop: int | None = None, dtype: torch.dtype = torch.float32) -> Tensor:
        """Phi^-1 of rows `start` to `stop`, as sqrt(2) erfinv(2u - 1)."""
        if not dtype.is_floating_point:
            raise DqmcError(f"Normals need a floating-point dtype, not {dtype}.")
        out = self._allocate(start, stop, torch.float64 if dtype == torch.float64 else torch.float32)
        for rows, cells in self._filling(out, start):
            if dtype == torch.float64:
                rows.copy_(cells).add_(0.5).mul_(2.0**-31)
            else:
                # The midpoints of 2^24 cells are the finest grid on which float32 holds 2u - 1 exactly.
                rows.copy_(cells.bitwise_right_shift_(7).bitwise_or_(1)).mul_(2.0**-24)
            rows.erfinv_().mul_(math.sqrt(2))
        return out.to(dtype)

    def _allocate(self, start: int, stop: int | None, dtype: torch.dtype) -> Tensor:
        stop = self.n if stop is None else stop
        if not 0 <= start <= stop <= self.n:
            raise DqmcError(f"Rows {start} to {stop} are not within a set of {self.n} points.")
        rows = int(stop - start)
        if self.device.type == "cpu":  # a card raises an error of its own, on which a driver halves its batch
            what = f"{rows:,} points in {self.dim:,} dimensions"
            limits.check_memory(what, rows * self.dim * dtype.itemsize, "Ask for fewer at a time.", may_fill=True)
        return torch.empty(rows, self.dim, dtype=dtype, device=self.device)

    def tiles(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The rows from `start` to `stop`, in the runs that `cells` takes."""
        low = int(start)
        while low < stop:
            high = min(((low >> self.tile_bits) + 1) << self.tile_bits, int(stop))
            yield low, high
            low = high

    def _filling(self, out: Tensor, start: int) -> Iterator[tuple[Tensor, Tensor]]:
        for low, high in self.tiles(start, start + len(out)):
            yield out[low - start : high - start], self.cells(low, high)


@runtime_checkable
class Sampler(Protocol):
    """A kind of points: a way to draw point sets in which every single point is uniform.

    Give it the attribute `extensible = True` if the first 2^k points of a set are the set of that size. A set can then
    grow in place.
    """

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        """The randomization that `seed` selects; the same on every device."""


def is_extensible(sampler: Sampler) -> bool:
    return bool(getattr(sampler, "extensible", False))
