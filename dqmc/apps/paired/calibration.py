"""What a model of fields gets after training, so that its spread and its share of dry days can be believed.

The noise gets a factor for each channel and each octave of its cosine transform. That map, z -> C' G C z, is linear and
acts on each member's own noise, so the samples are still a fixed function of the RQMC points. The method is dqmc's
own: see "Calibration" in docs/method.md. The factors are fitted in apps/paired/calibrating.py.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dqmc.apps.forecasts.spectra import cosine_basis
from dqmc.apps.paired.regression import Regression
from dqmc.transfers import CPU, resident


class Calibration:
    """The factors G on a model's noise, and the borders of its atoms. Checkpoints store all arguments but `fit`.

    Attributes:
        gains: (channels, octaves), the factors.
        shifts: (channels, 2), which move the borders of each channel's lower and upper atom. See `Bounds`.
        solver: The one that it was fitted for, as text; empty if that is unknown.
        coordinates: The linear `fit`, with those borders.
    """

    def __init__(
        self, fit: Regression, gains: Sequence[Sequence[float]], shifts: Sequence[Sequence[float]], solver: str = ""
    ) -> None:
        self.gains = [list(each) for each in gains]
        self.shifts = [list(each) for each in shifts]
        self.solver = solver
        self.coordinates = _with_shifted_borders(fit, self.shifts)
        self._basis = cosine_basis(*fit.scale.shape[-2:])
        with torch.inference_mode(False):
            gain_of_octave = torch.tensor(self.gains, dtype=torch.float64, device=CPU)
            self._gain_of_coefficient = gain_of_octave[:, self._basis.octaves]

    def __repr__(self) -> str:
        return f"Calibration(gains={self.gains}, shifts={self.shifts})"

    def as_record(self) -> dict[str, Any]:
        """The plain data from which `Calibration(fit, **record)` rebuilds it."""
        return {"gains": self.gains, "shifts": self.shifts, "solver": self.solver}

    def scaled(self, z: Tensor) -> Tensor:
        """C' G C z, for noise z of shape (n, channels, rows, columns)."""
        g = resident(self._gain_of_coefficient, z.device, z.dtype)
        return self._basis.fields(g * self._basis.coefficients(z))


def _with_shifted_borders(fit: Regression, shifts: Sequence[Sequence[float]]) -> Regression:
    if not fit.bounds:
        return fit
    bounds = []
    for channel_bounds, (lower_shift, upper_shift) in zip(fit.bounds, shifts, strict=True):
        bounds.append({**channel_bounds, "lower_shift": lower_shift, "upper_shift": upper_shift})
    return replace(fit, bounds=bounds)
