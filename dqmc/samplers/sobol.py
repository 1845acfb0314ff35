"""Scrambled Sobol' points, as one net or as independently scrambled blocks of coordinates."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import upload
from dqmc.errors import DqmcError, DqmcWarning, check_choice, check_integer
from dqmc.samplers.points import Device, PointSet, Seed, check_tables, random_words, shifted_right, spawn

MAX_DIM = 21_201
MAX_BITS = 30
SCRAMBLES = ("linear", "nested")


@lru_cache(maxsize=4)
def _direction_table(dim: int) -> np.ndarray:
    """Joe and Kuo's direction numbers as PyTorch ships them, (30, dim), moved to the top of an int32."""
    with torch.device("cpu"):
        table = torch.quasirandom.SobolEngine(dim, scramble=False).sobolstate
    return (table.T << (32 - MAX_BITS)).int().contiguous().numpy()


def _directions(n: int, dim: int) -> np.ndarray:
    if n > 2**MAX_BITS:
        raise DqmcError(f"A Sobol' set has at most 2^{MAX_BITS} points, not {n:,}. Use more replicates instead.")
    return _direction_table(dim)[: (int(n) - 1).bit_length()]


def sobol_net(n: int, dim: int) -> Tensor:
    """The first `n` unscrambled Sobol' points, (n, dim) in float64, for inspection: the first is the origin.

    The direction numbers are those of Joe and Kuo (2008).

    Args:
        n: The number of points.
        dim: Their dimension, up to 21,201.

    Examples:
        >>> dqmc.samplers.sobol_net(4, 1).flatten().sort().values.tolist()
        [0.0, 0.25, 0.5, 0.75]
    """
    unshifted = np.full(dim, FIRST_DIGIT, np.int32)
    return DigitalNet(n, _directions(n, dim), unshifted, "cpu").uniform() - 2.0**-33


def warn_unless_power_of_two(n: int) -> None:
    if n & (n - 1):
        below = 1 << (int(n).bit_length() - 1)
        warnings.warn(
            f"n = {n} is not a power of two. Sobol' and lattice points are balanced only in sets of 2^m, "
            f"so the error may be larger than with fewer points. Use n = {below} or {2 * below}.",
            DqmcWarning,
            stacklevel=2,
        )


@dataclass(frozen=True)
class BlockedSobol:
    """Sobol' points in any dimension: each run of `block_size` coordinates is a net with its own scramble.

    Every block is built from the same direction numbers. With their rows in the same order, coordinate j of two
    blocks would share its first digit up to a flip, and the error of their interaction would never shrink.
    `shuffle` gives each later block its own row order, which brings that error down to the Monte Carlo rate.
    """

    block_size: int = MAX_DIM
    scramble: str = "linear"
    shuffle: bool = True
    extensible: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_integer("block_size", self.block_size)
        check_choice("scramble", self.scramble, SCRAMBLES)
        if self.block_size > MAX_DIM:
            raise DqmcError(f"block_size is {self.block_size:,}, but direction numbers exist up to {MAX_DIM:,}.")

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        n, dim = check_integer("n", n), check_integer("dim", dim)
        warn_unless_power_of_two(n)
        table = _directions(n, min(dim, self.block_size))
        check_tables(dim, 12 * (len(table) + 2))  # in blocks, joined, and in the net
        direction_blocks, noise_blocks = [], []
        for block, first in enumerate(range(0, dim, self.block_size)):
            width = min(self.block_size, dim - first)
            words = random_words(spawn(seed, block, 0), 0, (len(table) + 2) * width).numpy().reshape(-1, width)
            own = linear_scramble(table[:, :width], words[1:]) if self.scramble == "linear" else table[:, :width]
            direction_blocks.append(shuffle_rows(own, spawn(seed, block, 1)) if block and self.shuffle else own)
            noise_blocks.append(words[:2])
        directions, noise = np.hstack(direction_blocks), np.hstack(noise_blocks)
        if self.scramble == "linear":
            return DigitalNet(n, directions, noise[0], device)
        return NestedScrambledNet(n, directions, (noise[0].astype(np.int64) << 32) + noise[1], device)


@dataclass(frozen=True)
class Sobol:
    """One scrambled Sobol' net, in up to 21,201 dimensions.

    `scramble="linear"` is a linear matrix scramble with a digital shift, as in SciPy and PyTorch.
    `scramble="nested"` is Owen's nested uniform scramble: the same variance, lighter error tails, and slower.
    """

    scramble: str = "linear"
    extensible: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("scramble", self.scramble, SCRAMBLES)

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        if dim > MAX_DIM:
            raise DqmcError(
                f"One Sobol' net has at most {MAX_DIM:,} dimensions, and the latent has {dim:,}. Use sampler=blocked."
            )
        return BlockedSobol(scramble=self.scramble).points(n, dim, seed, device)


# Base-2 digital nets and their scrambles. A coordinate is an int32 whose top bit is its first digit.
#
# A net of 2^m points is fixed by m + 1 rows of words. Those are arrays, scrambled on the host. Only the points
# themselves are made on the device.

FIRST_DIGIT = -(2**31)
Words = TypeVar("Words", Tensor, np.ndarray)


def digit_mask(digit: int) -> int:
    """The int32 with only this digit set, counting from 0."""
    return FIRST_DIGIT if digit == 0 else 1 << (31 - digit)


def later_digits(digit: int) -> int:
    return (1 << (31 - digit)) - 1


def where_set(words: Words, digit: int) -> Words:
    """All ones where the digit is 1, and zero elsewhere."""
    return (words << digit) >> 31


def linear_scramble(directions: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Multiply each coordinate's generating matrix by a random unit lower-triangular one (Matousek).

    Both arguments are (m, dim). The generating matrices are upper triangular, so column j has no digit past j
    and only m columns of the random matrix matter.
    """
    scrambled = np.zeros_like(directions)
    for digit in range(len(directions)):
        column = (noise[digit] & later_digits(digit)) | digit_mask(digit)
        scrambled[digit:] ^= where_set(directions[digit:], digit) & column
    return scrambled


def shuffle_rows(directions: np.ndarray, seed: Seed) -> np.ndarray:
    """Reorder the net by a random unit upper-triangular map of the index; every 2^k prefix stays the same set."""
    shuffled = directions.copy()
    for column, word in enumerate(random_words(seed, 0, len(directions)).tolist()):
        for earlier in range(column):
            if word >> earlier & 1:
                shuffled[column] ^= directions[earlier]
    return shuffled


class DigitalNet(PointSet):
    """Row i is `shift` XOR the directions picked by the bits of i. Only the first tile is stored."""

    def __init__(self, n: int, directions: np.ndarray, shift: np.ndarray, device: Device) -> None:
        super().__init__(n, len(shift), device)
        rows = upload(torch.from_numpy(np.vstack([shift, directions])), self.device)
        self.directions = rows[1:]
        self.first_tile = rows.new_empty(1 << self.tile_bits, self.dim)
        self.first_tile[0] = rows[0]
        for bit in range(self.tile_bits):
            size = 1 << bit
            torch.bitwise_xor(self.first_tile[:size], self.directions[bit], out=self.first_tile[size : 2 * size])

    def cells(self, start: int, stop: int) -> Tensor:
        offset = torch.zeros_like(self.first_tile[0])
        for bit in range(self.tile_bits, start.bit_length()):
            if start >> bit & 1:
                offset ^= self.directions[bit]
        within = start % len(self.first_tile)
        return self.first_tile[within : within + stop - start] ^ offset


class NestedScrambledNet(DigitalNet):
    """Owen's nested uniform scramble: each digit's flip is a random function of the digits before it.

    One hashed word gives the flips from a 1-digit up to the next one, so a point takes m hashes and not 32.
    """

    def __init__(self, n: int, directions: np.ndarray, keys: np.ndarray, device: Device) -> None:
        super().__init__(n, directions, np.zeros(len(keys), np.int32), device)
        self.keys = upload(torch.from_numpy(keys), self.device)

    def cells(self, start: int, stop: int) -> Tensor:
        digits = super().cells(start, stop)
        flips = self._hash(torch.zeros_like(digits[:1])).expand_as(digits).clone()
        for digit in range(len(self.directions)):
            later = later_digits(digit)
            flips ^= (self._hash(digits & ~later) ^ flips) & where_set(digits, digit) & later
        return digits ^ flips

    def _hash(self, prefix: Tensor) -> Tensor:
        """SplitMix64's output function; the constants are its multipliers read as signed numbers."""
        state = prefix.long().mul_(-7046029254386353131).add_(self.keys)
        for shift, multiplier in ((30, -4658895280553007687), (27, -7723592293110705685)):
            state.bitwise_xor_(shifted_right(state, shift)).mul_(multiplier)
        return (state >> 32).int()
