"""How a model of paired fields reads a condition that comes with labels, and what it doubts about one."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch

from dqmc.errors import DqmcError
from dqmc.labelled.alignment import warn_once
from dqmc.labelled.files.conditions import Condition, Conditions, condition_variables, is_labelled_source
from dqmc.labelled.files.regridding import Regriddings
from dqmc.labelled.files.schema import Schema, channels_of, released_schema
from dqmc.labelled.layout import Layout
from dqmc.labelled.missing import Doubts
from dqmc.transport.coordinates.regression import Regression

# A condition is far outside the training's range at this many times the distance of the farthest there.
FAR_OUTSIDE = 1.5
# In standard deviations, for a checkpoint that did not record that distance. Daily weather reaches about 4.
USUAL_REACH = 4.0
# Two grids differ in a few coastal points.
FEW_MISSING = 0.05
RELEASED = (
    "This checkpoint is of an earlier release, and lacks its data's labels. It checks the condition's names and units, "
    "but not its levels. The target's grid is taken to be evenly spaced along the condition's axes, and constant "
    "fields must be given again. Train again to have all that recorded."
)


class ConditionReader:
    """`origin` is the checkpoint's. All copies of a model share one reader, and so its matrices."""

    def __init__(self, fit: Regression, origin: Mapping[str, Any]) -> None:
        self.fit, self.origin, self.warned = fit, origin, set[str]()
        self._regriddings: Regriddings | None = None

    @cached_property
    def schema(self) -> Schema | None:
        return Schema.from_record(self.origin["labels"]) if "labels" in self.origin else None

    def conditions_in(self, source: Any) -> Conditions:
        variables = condition_variables(source, self.schema)
        schema = self.schema or released_schema(self.origin["task"], variables)
        conditions = Conditions.of(variables, schema, self._regriddings_to(schema.grid))
        if self.schema is None:
            warn_once({"released": RELEASED}, self.warned)
            if (count := channels_of(schema.conditions)) != (wanted := len(self.fit.condition_mean)):
                raise DqmcError(
                    f"The condition has {count} layers, and the model takes {wanted}. Give it those levels."
                )
        return conditions

    def read(self, condition: Any, warned: set[str]) -> tuple[Any, Condition | None]:
        """One condition's values, and the condition with its labels, if it has any."""
        if is_labelled_source(condition):
            if len(conditions := self.conditions_in(condition)) != 1:
                raise DqmcError(f"The condition has {len(conditions):,} times. Select one, or use dqmc.predict.")
            condition = conditions[0]
        if not isinstance(condition, Condition):
            return condition, None
        warn_once(self._doubts(condition), warned)
        return torch.from_numpy(condition.values), condition

    def _regriddings_to(self, grid: Layout) -> Regriddings:
        if self._regriddings is None or not (self._regriddings.target is grid or self._regriddings.target.equals(grid)):
            self._regriddings = Regriddings(grid, self._has_values_at)
        return self._regriddings

    def _has_values_at(self, points: np.ndarray) -> bool:
        return bool(self._is_observed[points].any())

    @cached_property
    def _is_observed(self) -> np.ndarray:
        return ~self.fit.intercept.isnan().all(0).numpy()

    def _doubts(self, condition: Condition) -> Doubts:
        fit, when, doubts = self.fit, f" at {condition.time}" if condition.time else "", {}
        distances = fit.condition_distance(torch.from_numpy(condition.values)).tolist()
        reaches = [USUAL_REACH] * len(distances) if fit.condition_reach is None else fit.condition_reach.tolist()
        was_seen = ~fit.condition_mean.isnan().numpy() & self._is_observed
        for number, name in enumerate(condition.channels):
            if distances[number] > FAR_OUTSIDE * max(reaches[number], 1.0):
                doubts[f"range of {name}"] = (
                    f"The condition {name}{when} is far outside the training range: {distances[number]:.3g} standard "
                    f"deviations from its mean, where training reached about {reaches[number]:.2g}. Check its units "
                    "and its level. If they are right, the model extrapolates."
                )
            is_missing = np.isnan(condition.values[number][was_seen[number]])
            if (
                name not in (self.schema.constants if self.schema else ())
                and is_missing.sum() > FEW_MISSING * is_missing.size
            ):
                doubts[f"gaps in {name}"] = (
                    f"{is_missing.mean():.0%} of the condition {name} is missing{when}. Its training mean stands "
                    "in, as at any other such time."
                )
        return doubts
