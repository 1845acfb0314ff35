"""How a model of paired fields reads a condition that comes with labels, and what it warns of in one."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch

from dqmc.apps.forecasts.forecaster import Condition, is_labelled_source
from dqmc.apps.paired.conditions import Conditions, condition_variables
from dqmc.apps.paired.regression import Regression
from dqmc.apps.paired.regridding import Regriddings
from dqmc.apps.paired.schema import Schema, channels_of, released_schema
from dqmc.errors import DqmcError, warn_once
from dqmc.labelled.layout import Layout

# A condition is far outside the training's range at this many times the distance of the farthest there.
MAX_REACH_RATIO = 1.5
# In standard deviations, for a checkpoint that did not record that distance. Daily weather reaches about 4.
DEFAULT_REACH = 4.0
# That distance counts as at least one standard deviation.
MIN_REACH = 1.0
# Two grids differ in a few coastal points, so a condition may lack this share of them without a warning.
MAX_MISSING_SHARE = 0.05
NO_STORED_LABELS = (
    "This checkpoint is of an earlier release, and lacks its data's labels. It checks the condition's names and units, "
    "but not its levels. The target's grid is taken to be evenly spaced along the condition's axes, and constant "
    "fields must be given again. Train again to have all that recorded."
)


class ConditionReader:
    """Brings xarray's objects and files to the channels and the grid on which `fit` was trained.

    `origin` is the checkpoint's. All copies of a model share one reader. What it returns depends only on its arguments:
    between calls it keeps nothing but a cache of regridding matrices, and whether it has warned of an old checkpoint.
    """

    def __init__(self, fit: Regression, origin: Mapping[str, Any]) -> None:
        self.fit = fit
        self.origin = origin
        self._reaches = _training_reaches(fit)
        self._warned: set[str] = set()
        self._regridding_cache: Regriddings | None = None

    @cached_property
    def schema(self) -> Schema | None:
        """The labels of the training data; None for a checkpoint that did not store them."""
        return Schema.from_record(self.origin["labels"]) if "labels" in self.origin else None

    def conditions_in(self, source: Any) -> Conditions:
        """Each time of xarray's objects, or of the files that `source` names."""
        variables = condition_variables(source, self.schema)
        schema = self.schema or released_schema(self.origin["task"], variables)
        conditions = Conditions.of(variables, schema, self._regriddings_to(schema.grid))
        if self.schema is None:
            warn_once(NO_STORED_LABELS, self._warned, "released")
            self._check_layers(schema)
        return conditions

    def read(self, condition: Any, warned: set[str]) -> tuple[Any, Condition | None]:
        """One condition's values, and the condition with its labels, if it has any.

        `warned` holds the subjects of the caller's warnings so far, and gains any new ones.
        """
        if is_labelled_source(condition):
            conditions = self.conditions_in(condition)
            if len(conditions) != 1:
                raise DqmcError(f"The condition has {len(conditions):,} times. Select one, or use dqmc.predict.")
            condition = conditions[0]
        if isinstance(condition, np.ndarray) and condition.dtype.kind == "f" and np.isnan(condition).all():
            raise DqmcError("The condition is NaN everywhere. Leave that time out.")
        if not isinstance(condition, Condition):
            return condition, None
        if condition.absent:
            raise DqmcError(f"The condition {condition.absent} is missing{_at_time(condition)}. Leave that time out.")
        for subject, message in (self._out_of_range(condition) | self._gaps(condition)).items():
            warn_once(message, warned, subject)
        return torch.from_numpy(condition.values), condition

    def _check_layers(self, guessed: Schema) -> None:
        """A schema that was guessed from the condition itself may have other levels than the training had."""
        count = channels_of(guessed.conditions)
        wanted = len(self.fit.condition_mean)
        if count != wanted:
            raise DqmcError(f"The condition has {count} layers, and the model takes {wanted}. Give it those levels.")

    def _regriddings_to(self, grid: Layout) -> Regriddings:
        """The cache for this target grid. Only a guessed schema can change the grid between calls."""
        cache = self._regridding_cache
        if cache is None or not (cache.target is grid or cache.target.equals(grid)):
            cache = self._regridding_cache = Regriddings(grid, self._has_values_at)
        return cache

    def _has_values_at(self, points: np.ndarray) -> bool:
        return bool(self._is_observed[points].any())

    @cached_property
    def _is_observed(self) -> np.ndarray:
        """(height, width): where any channel of the target was ever observed."""
        return ~self.fit.intercept.isnan().all(0).numpy()

    def _out_of_range(self, condition: Condition) -> dict[str, str]:
        """A warning for each channel that is much farther from its mean than any in training was."""
        distances = self.fit.condition_distance(torch.from_numpy(condition.values)).tolist()
        diagnostics = {}
        for number, name in enumerate(condition.channels):
            distance, reach = distances[number], self._reaches[number]
            if distance > MAX_REACH_RATIO * max(reach, MIN_REACH):
                diagnostics[f"range of {name}"] = (
                    f"The condition {name}{_at_time(condition)} is far outside the training range: {distance:.3g} "
                    f"standard deviations from its mean, where training reached about {reach:.2g}. Check its units "
                    "and its level. If they are right, the model extrapolates."
                )
        return diagnostics

    def _gaps(self, condition: Condition) -> dict[str, str]:
        """A warning for each channel that lacks many of the points at which training had both it and the target."""
        was_present = ~self.fit.condition_mean.isnan().numpy() & self._is_observed
        constants = self.schema.constants if self.schema else ()
        diagnostics = {}
        for number, name in enumerate(condition.channels):
            is_missing = np.isnan(condition.values[number][was_present[number]])
            if name not in constants and MAX_MISSING_SHARE * is_missing.size < is_missing.sum() < is_missing.size:
                diagnostics[f"gaps in {name}"] = (
                    f"{is_missing.mean():.0%} of the condition {name} is missing{_at_time(condition)}. Its training "
                    "mean stands in, as at any other such time."
                )
        return diagnostics


def _training_reaches(fit: Regression) -> list[float]:
    """For each channel of the condition, the largest distance from its mean in training."""
    if fit.condition_reach is None:
        return [DEFAULT_REACH] * len(fit.condition_mean)
    return fit.condition_reach.tolist()


def _at_time(condition: Condition) -> str:
    return f" at {condition.time}" if condition.time else ""
