"""Base-2 digital nets and their scrambles. A coordinate is an int32 whose top bit is its first digit.

A net of 2^m points is fixed by m + 1 rows of words. Those are arrays, scrambled on the host. Only the points themselves
are made on the device.
"""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from dqmc.samplers.points import Device, PointSet
from dqmc.samplers.streams import Seed, random_words, shifted_right
from dqmc.transfers import upload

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
