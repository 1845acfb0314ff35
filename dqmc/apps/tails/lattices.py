"""Normal vectors of any length, each named by a key and an index, and made without making any other.

A key names a randomly shifted rank-1 lattice. Its generating vector g, which is odd, and its shift D are hashed from
the key, the draw's number and the column j. The point with index i is

    u_j = ((D_j + i g_j) mod 2^32) / 2^32,    e_j = Phi^-1(u_j)

The shift makes any one point uniform. An odd g_j permutes the multiples of 2^(32 - k), so the 2^k points with those
indices form a Latin hypercube. The construction is dqmc's own: a Markov chain keeps some rows of a set and drops the
others, so each row must be cheap to make alone.
"""

import math

import torch
from torch import Tensor

from dqmc.samplers.streams import shifted_right
from dqmc.transfers import CPU, upload

# SplitMix64 (Steele, Lea and Flood, 2014), with its constants as signed numbers: the counter's increment, and the
# shift and factor of each round of its hash.
SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
SPLITMIX_ROUNDS = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)
# u is rounded to the midpoint of one of 2^24 cells, for which 2 u - 1 is exact in float32.
FLOAT32_BITS = 24


def hypercube_indices(n: int) -> Tensor:
    """(n,) int32: the first n indices of the smallest Latin hypercube of 2^k >= n points."""
    k = (n - 1).bit_length()
    return (2 ** (32 - k) * torch.arange(n, device=CPU)).int()


class LatticeNormals:
    """Draw `number` of the vectors e(key, index), for `keys` (int64) and `indices` (int32), both (samples, terms)."""

    def __init__(self, keys: Tensor, indices: Tensor, number: int, device: torch.device) -> None:
        # Many terms share a lattice, which is hashed only once.
        distinct_keys, lattice_of_term = keys.unique(return_inverse=True)
        self._seeds = upload(_hashed(distinct_keys + number), device)
        self._lattice_of_term = upload(lattice_of_term, device)
        self._indices = upload(indices, device)

    def at(self, columns: Tensor) -> Tensor:
        """e_j for each j in `columns`: (samples, terms, columns), in float32."""
        words = _hashed(self._seeds[:, None] + SPLITMIX_INCREMENT * columns)
        generator = words.int() | 1
        shift = (words >> 32).int()
        # int32 wraps around, which is the mod 2^32. Read with its sign, a cell stands for 2^31 (2 u - 1).
        cells = generator[self._lattice_of_term].mul_(self._indices[..., None]).add_(shift[self._lattice_of_term])
        midpoints = cells.bitwise_right_shift_(31 - FLOAT32_BITS).bitwise_or_(1)
        centred = midpoints.float().mul_(2.0**-FLOAT32_BITS)
        return centred.erfinv_().mul_(math.sqrt(2))  # Phi^-1(u) = sqrt(2) erfinv(2 u - 1)


def _hashed(words: Tensor) -> Tensor:
    for shift, factor in SPLITMIX_ROUNDS:
        words = shifted_right(words, shift).bitwise_xor_(words).mul_(factor)
    return words
