"""A model of paired fields: it reads labelled conditions, and its noise is calibrated."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.forecasts.maps import cosine_basis
from dqmc.apps.paired.conditions import ConditionReader, Conditions
from dqmc.apps.paired.fields import days_of, is_seen, seen_by
from dqmc.apps.paired.regression import Regression
from dqmc.devices import CPU, resident, upload
from dqmc.errors import DqmcError
from dqmc.labelled.times import as_text, valid_time
from dqmc.structure import Labels, Layout
from dqmc.training.checkpoint import TrainedTransport
from dqmc.training.specs import ModelSpec
from dqmc.transport.flow import History, Predict, Step
from dqmc.transport.model import Output


class PairedTransport(TrainedTransport):
    """The network models what the linear `fit` gets wrong. `valid_time` is that of the samples, if it is known."""

    def __init__(
        self, spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any], trust: bool, **parts: Any
    ) -> None:
        super().__init__(spec, weights, origin, trust, **parts)
        assert isinstance(self.coordinates, Regression)
        self.fit = self.coordinates
        self.valid_time: str | None = None
        self._reader = ConditionReader(self.fit, origin)
        self._warned: set[str] | None = None
        self._take(None if spec.calibration is None else Calibration(self.fit, **spec.calibration))

    def _take(self, calibration: "Calibration | None") -> None:
        self.calibration = calibration
        self.coordinates = self.fit if calibration is None else calibration.coordinates
        record = None if calibration is None else calibration.as_record()
        self.spec = replace(self.spec, calibration=record)

    def calibrated(self, calibration: "Calibration | None") -> Self:
        """The same model with another calibration."""
        changed = copy.copy(self)
        changed._take(calibration)
        return changed

    def uncalibrated(self) -> Self:
        """The same model without its `calibration`, as it was trained."""
        changed = self.calibrated(None)
        if changed._lacks_its_calibration:
            changed.origin = self.origin | {"uncalibrated": True}
        return changed

    @property
    def _lacks_its_calibration(self) -> bool:
        """Releases that recorded no labels did not calibrate."""
        origin = self.origin
        if self.calibration is not None or "settings" not in origin:
            return False
        is_due = origin["settings"]["task"].get("calibrate", "labels" in origin)
        return bool(is_due) and not (origin.get("finished") or origin.get("uncalibrated"))

    @property
    def doubts(self) -> list[str]:
        if self.calibration is None or self.calibration.solver in ("", repr(self.solver)):
            return []
        return [
            f"The spread was calibrated for {self.calibration.solver}, and may be far off with {self.solver}. "
            "Fewer steps shrink it. Use that solver, or train with this one."
        ]

    def warning_once(self) -> Self:
        """The same model for a run of many conditions, in which each doubt about them is given once."""
        changed = copy.copy(self)
        changed._warned = set()
        return changed

    def given(self, condition: Any = None, guidance: float = 1.0) -> Self:
        """The same model for one condition: a tensor of `condition_shape`, or one time of xarray's objects.

        That may be on any grid, as its file has it. The samples then have the target's variables and labels.
        """
        if self._lacks_its_calibration:
            raise DqmcError(
                "This model has no calibration yet: only the best.ckpt of a finished training has one. Take that, or "
                "finish the training: repeat its command with hydra.run.dir=ITS_FOLDER. In Python, "
                "model.uncalibrated() predicts without one."
            )
        values, labelled = self._reader.read(condition, set() if self._warned is None else self._warned)
        changed = super().given(values, guidance)
        changed.output = Output() if labelled is None else Output(parameters=labelled.labels, labels=labelled.labels)
        changed.valid_time = None if labelled is None else labelled.time
        return changed

    def seen_time(self, truth: Labels) -> str | None:
        own = self.output.labels if self.valid_time else None
        labels, schema = own or truth, self._reader.schema
        if (valid := valid_time(labels.layout(next(iter(labels.shapes))))) is None:
            return None
        # Without bounds, a truth's stamp may lie at either end of its period.
        length = max(each.period or 0 for each in schema.targets.values()) if schema and not own else 0
        either_end = np.array([[-length, 0], [0, length]])
        for place, stamp in np.ndenumerate(valid.dates.stamps):
            periods = either_end if valid.periods is None else [valid.periods[place]]
            if all(is_seen(days_of(as_text(stamp), Layout(()), each), seen_by(self.origin)) for each in periods):
                return as_text(stamp)
        return None

    def conditions_in(self, source: Any) -> Conditions:
        """Each time of xarray's objects, or of the files that `source` names."""
        return self._reader.conditions_in(source)

    def control(self, condition: Tensor, members: int, device: torch.device) -> Tensor:
        """The linear fit's M `members`, which have its normal error's quantiles at (i + 1/2) / M."""
        quantiles = upload(torch.special.ndtri((torch.arange(members, device=CPU) + 0.5) / members), device)
        return self.fit.decode(quantiles.view(-1, 1, 1, 1), upload(condition, device)[None])

    def _steps(self, predict: Predict, fresh_noise: Step, history: History) -> list[Step]:
        """The calibration scales all noise. For the latent it is part of the first step, so that J_1 includes it."""
        if self.calibration is None:
            return super()._steps(predict, fresh_noise, history)
        scaled = self.calibration.scaled
        first, *later = super()._steps(predict, lambda like: scaled(fresh_noise(like)), history)
        return [lambda z: first(scaled(z)), *later]


class Calibration:
    """The factors G on a model's noise, and the borders of its atoms. Checkpoints store all arguments but `fit`.

    A model of fields gets them after training, so that its spread and its share of dry days can be believed. The noise
    gets a factor for each channel and each octave of its cosine transform. That map, z -> C' G C z, is linear and acts
    on each member's own noise, so the samples are still a fixed function of the RQMC points. The method is dqmc's own:
    see "Calibration" in docs/paired.md. The factors are fitted in `calibrating`.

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
        self.coordinates = fit
        if fit.bounds:
            shifted = zip(fit.bounds, shifts, strict=True)
            bounds = [{**own, "lower_shift": lower, "upper_shift": upper} for own, (lower, upper) in shifted]
            self.coordinates = replace(fit, bounds=bounds)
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
