"""What a sampler returns, a randomized point set that is read in any order; and the random streams behind it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from dqmc import limits
from dqmc.devices import CPU, upload
from dqmc.errors import DqmcError, check_integer

# Random streams, spawned from one seed so that no two purposes, replicates or blocks share one.

Seed = int | np.random.SeedSequence
DEFAULT_POOL = np.random.SeedSequence(0).pool_size


# Keys below a replicate's stream, far from those that samplers use for their blocks.
CORRECTION, LATER_DRAWS, ROW_ORDER, UNSTRATIFIED, CALLS, LEADING = range(2**31, 2**31 + 6)
# A model's normal draws are numbered from 0, and those that are made into other laws from here.
FIRST_NON_NORMAL = 2**29
# The one from which a model of dqmc's draws its class.
CLASS_DRAW = 2**30 - 1


class Purpose(IntEnum):
    """The first key below a user's seed. The numbers are part of what a seed means: never change them."""

    REPLICATE = 0
    PILOT = 1
    BOOTSTRAP = 2
    INITIALIZATION = 3
    SHUFFLE = 4
    TRAINING_NOISE = 5
    VALIDATION_NOISE = 6
    DATA = 7
    SENSORS = 8
    LEVEL = 9
    CASE = 10
    TAIL = 11
    CALIBRATION = 12
    SHELLS = 13


def spawn(seed: Seed, *key: int) -> np.random.SeedSequence:
    """The child stream of `seed` at `key`. Unlike `SeedSequence.spawn`, it keeps no position."""
    if not isinstance(seed, np.random.SeedSequence):
        check_integer("seed", seed, minimum=0)
        seed = np.random.SeedSequence(int(seed))
    if not key and seed.pool_size == DEFAULT_POOL:  # making the same again is a fair part of a small draw's time
        return seed
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *map(int, key)))


def random_words(seed: Seed, start: int, stop: int, device: torch.device = CPU) -> Tensor:
    """Words `start` to `stop` of the stream's endless sequence of uniform int32 values, the same on every device."""
    bits = np.random.PCG64DXSM(spawn(seed))
    bits.advance(start // 2)
    pairs = (stop + 1) // 2 - start // 2
    words = upload(torch.from_numpy(bits.random_raw(pairs).view(np.int32)), device)
    return words[start % 2 :][: stop - start]


def shifted_right(words: Tensor, bits: int) -> Tensor:
    """The unsigned shift of int64 words, which fills with zeros."""
    return (words >> bits).bitwise_and_(2 ** (64 - bits) - 1)


def integer_seed(seed: Seed, *key: int) -> int:
    return int(spawn(seed, *key).generate_state(1, np.uint64)[0])


def torch_generator(seed: Seed, *key: int) -> torch.Generator:
    return torch.Generator().manual_seed(integer_seed(seed, *key))


def fresh_seed(generator: torch.Generator | None = None) -> int:
    """A seed from `generator`, or from PyTorch's global one, which moves on as after any draw."""
    return int(torch.randint(2**62, (), generator=generator, device="cpu" if generator is None else generator.device))


def chosen_seed(seed: int | None) -> int:
    """That of a public function. With none, calls must not share their noise, and `torch.manual_seed` repeats them."""
    return fresh_seed() if seed is None else check_integer("seed", seed, minimum=0)


@contextmanager
def keeping_seeds_fresh() -> Iterator[None]:
    """Around users' code, whose `torch.manual_seed` would give all later calls one seed.

    If the block moves PyTorch's global generator, that goes on from a seed that its earlier state gives.
    """
    before = torch.get_rng_state()
    try:
        yield
    finally:
        if not torch.equal(before, torch.get_rng_state()):
            earlier = torch.Generator().set_state(before)
            torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=earlier, device=CPU)))


# What a sampler returns: one randomized point set, readable in any order and any chunk size.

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


# A part of a series that stands for all of it.


def thinned(count: int, most: int) -> list[int]:
    """Up to `most` of `count` positions: 0, and one at random from each later stretch. It is always the same choice.

    An even stride could fall in step with the series, and take only the midnights of 6-hourly data.
    """
    edges = np.linspace(0, count, min(count, most) + 1).round().astype(int)
    return [0, *np.random.default_rng(0).integers(edges[1:-1], edges[2:]).tolist()]
