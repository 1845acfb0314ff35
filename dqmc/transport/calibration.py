"""A factor on the noise for each channel and each octave of its cosine transform, which sets a model's spread.

The map z -> C' G C z is linear and acts on each member's own noise, so even points stay even.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from dqmc.precision import full_precision
from dqmc.samplers.cosine import cosines
from dqmc.transfers import CPU, resident


class CosineBasis:
    """The orthonormal DCT-II, C, over the last two axes of fields (..., rows, columns)."""

    def __init__(self, rows: int, columns: int) -> None:
        self._factors = cosines(rows, rows), cosines(columns, columns)
        down, across = (torch.arange(size, device=CPU) / size for size in (rows, columns))
        # In half waves along the longer side, for square cells.
        wavenumbers = max(rows, columns) * down[:, None].hypot(across)
        self.rings = wavenumbers.round().long()
        # The first octave has all below 2, and the last takes in the corners beyond the shortest wave along an axis.
        last = max(math.ceil(math.log2(max(rows, columns))) - 1, 0)
        self.octaves = wavenumbers.clamp(min=1).log2().floor().clamp(max=last).long()

    def coefficients(self, fields: Tensor) -> Tensor:
        down, across = (resident(each, fields.device, fields.dtype) for each in self._factors)
        with full_precision(fields.device):
            return down.T @ fields @ across

    def fields(self, coefficients: Tensor) -> Tensor:
        down, across = (resident(each, coefficients.device, coefficients.dtype) for each in self._factors)
        with full_precision(coefficients.device):
            return down @ coefficients @ across.T


@lru_cache(maxsize=8)
def cosine_basis(rows: int, columns: int) -> CosineBasis:
    with torch.inference_mode(False):
        return CosineBasis(rows, columns)


class Calibration:
    """`gains` is (channels, octaves), for noise of the `shape` (channels, rows, columns)."""

    def __init__(self, gains: Sequence[Sequence[float]], shape: Sequence[int]) -> None:
        self.gains, self._basis = [list(each) for each in gains], cosine_basis(*shape[-2:])
        with torch.inference_mode(False):
            self._factors = torch.tensor(self.gains, dtype=torch.float64, device=CPU)[:, self._basis.octaves]

    def __call__(self, z: Tensor) -> Tensor:
        return self._basis.fields(resident(self._factors, z.device, z.dtype) * self._basis.coefficients(z))
