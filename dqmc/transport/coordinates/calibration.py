"""What a model of fields gets after training, so that its spread and its share of dry days can be believed.

The noise gets a factor for each channel and each octave of its cosine transform. That map, z -> C' G C z, is linear and
acts on each member's own noise, so even points stay even.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from dqmc.precision import full_precision
from dqmc.samplers.cosine import cosines
from dqmc.transfers import CPU, resident
from dqmc.transport.coordinates.regression import Regression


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
    """`gains` (channels, octaves) are the factors, and `shifts` (channels, 2) move the borders of each channel's lower
    and upper atom. `coordinates` is the linear `fit` with those borders. `solver` names the one it was fitted for."""

    def __init__(
        self, fit: Regression, gains: Sequence[Sequence[float]], shifts: Sequence[Sequence[float]], solver: str = ""
    ) -> None:
        self.solver = solver
        self.gains, self.shifts = [list(each) for each in gains], [list(each) for each in shifts]
        self._basis, self.coordinates = cosine_basis(*fit.scale.shape[-2:]), fit
        with torch.inference_mode(False):
            self._factors = torch.tensor(self.gains, dtype=torch.float64, device=CPU)[:, self._basis.octaves]
        if fit.bounds:
            moved = zip(fit.bounds, self.shifts, strict=True)
            bounds = [{**each, "lower_shift": lower, "upper_shift": upper} for each, (lower, upper) in moved]
            self.coordinates = replace(fit, bounds=bounds)

    def __repr__(self) -> str:
        return f"Calibration(gains={self.gains}, shifts={self.shifts})"

    def as_record(self) -> dict[str, Any]:
        return {"gains": self.gains, "shifts": self.shifts, "solver": self.solver}

    def scaled(self, z: Tensor) -> Tensor:
        return self._basis.fields(resident(self._factors, z.device, z.dtype) * self._basis.coefficients(z))
