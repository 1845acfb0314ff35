"""Scrambled Sobol' points, as one net or as independently scrambled blocks of coordinates."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, DqmcWarning, check_choice, check_integer
from dqmc.samplers.nets import FIRST_DIGIT, DigitalNet, NestedScrambledNet, linear_scramble, shuffle_rows
from dqmc.samplers.points import Device, PointSet, check_tables
from dqmc.samplers.streams import Seed, random_words, spawn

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
