"""The cosine transform of fields, by wavenumber."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from dqmc.precision import full_precision
from dqmc.samplers.cosine import cosines
from dqmc.transfers import CPU, resident


class CosineBasis:
    """The orthonormal DCT-II, C, over the last two axes of fields (..., rows, columns).

    Coefficient (i, j) has the wavenumber k = max(rows, columns) hypot(i / rows, j / columns). That is in half waves
    along the longer side, for square cells.

    Attributes:
        rings: (rows, columns), each coefficient's k, rounded.
        octaves: (rows, columns), each coefficient's floor(log2 k). The first octave has all k below 2, and the last
            takes in the corners beyond the shortest wave along an axis.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self._down = cosines(rows, rows)
        self._across = cosines(columns, columns)
        longer_side = max(rows, columns)
        frequencies_down = torch.arange(rows, device=CPU) / rows
        frequencies_across = torch.arange(columns, device=CPU) / columns
        k = longer_side * frequencies_down[:, None].hypot(frequencies_across)
        self.rings = k.round().long()
        last_octave = max(math.ceil(math.log2(longer_side)) - 1, 0)
        self.octaves = k.clamp(min=1).log2().floor().clamp(max=last_octave).long()

    def coefficients(self, fields: Tensor) -> Tensor:
        """C fields, of the same shape."""
        down, across = self._matrices_like(fields)
        with full_precision(fields.device):
            return down.T @ fields @ across

    def fields(self, coefficients: Tensor) -> Tensor:
        """C' coefficients, which is the inverse."""
        down, across = self._matrices_like(coefficients)
        with full_precision(coefficients.device):
            return down @ coefficients @ across.T

    def _matrices_like(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return resident(self._down, values.device, values.dtype), resident(self._across, values.device, values.dtype)


@lru_cache(maxsize=8)
def cosine_basis(rows: int, columns: int) -> CosineBasis:
    """One shared basis for each grid, so that its matrices go to a device once."""
    with torch.inference_mode(False):
        return CosineBasis(rows, columns)
