"""The targets and the conditions of the paired task, on one grid and at the same times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.paired.clocks import NUMBERS, Clock, Lead
from dqmc.apps.paired.conditions import TRAININGS, Schema, as_trained
from dqmc.apps.paired.opening import UNNAMED_CONDITION
from dqmc.apps.paired.regridding import BY_EXTENT, Regridding, Regriddings
from dqmc.apps.paired.variables import Variable, common_rows, read_variables
from dqmc.errors import DqmcError, warn_once
from dqmc.labelled.roles import Role, check_not_a_direction, with_role
from dqmc.labelled.times import DATE_TEXT, DAY, seconds_of
from dqmc.labelled.units import units_of
from dqmc.structure import Layout

Files = str | Sequence[str]
# How far a time that was seen reaches, as a share of the shortest step between two times.
REACH = 0.75
Spans = list[list[float]]


@dataclass(frozen=True, eq=False)
class PairedFields:
    targets: list[Variable]
    conditions: list[Variable]
    lead: Lead | None = None
    warned: set[str] = field(default_factory=set)

    @classmethod
    def read(
        cls, target: Files, condition: Files, names: Files | None, condition_names: Files | None, lead: Lead | None
    ) -> "PairedFields":
        targets = [each for each in read_variables("target", target, names) if each.clock is not None]
        if not targets:
            raise DqmcError("task.target has no variable that changes in time. It needs (time, rows, columns).")
        first = targets[0]
        try:
            targets[1:] = [each.brought_to(each.on(first.grid), first.name) for each in targets[1:]]
        except DqmcError as error:
            raise DqmcError(
                f"task.target has variables on different grids. {error} Or choose with task.variables=[...]."
            ) from None
        conditions = read_variables("condition", condition, condition_names, first.clock)
        for option, variables in (("variables", targets), ("condition_variables", conditions)):
            for each in variables:
                check_not_a_direction(f"{each.name}, which task.{option}=[...] can leave out,", each.layout)
        if lead is not None:
            conditions = [_sharing(each, targets) for each in conditions]
            # Conditions get the times that they forecast. Positions become numbers, to which a lead can be added.
            ahead = [replace(each, clock=each.clock and lead.after(each.name, each.clock)) for each in conditions]
            clocks = [each.clock and replace(each.clock, scale=each.clock.scale or NUMBERS) for each in targets]
            return cls([replace(each, clock=clock) for each, clock in zip(targets, clocks, strict=True)], ahead, lead)
        for each in conditions:
            if any(set(each.files) & set(own.files) and each.name in (own.name, UNNAMED_CONDITION) for own in targets):
                raise DqmcError(
                    f"{each.name} of {each.files[0].name} would be both target and condition. Choose with "
                    "task.variables=[...] and task.condition_variables=[...], or give a task.lead."
                )
        return cls(targets, conditions)

    @property
    def grid(self) -> Layout:
        return self.targets[0].grid

    @property
    def clock(self) -> Clock:
        assert self.targets[0].clock is not None
        return self.targets[0].clock

    @cached_property
    def rows(self) -> np.ndarray:
        return common_rows([*self.targets, *self.conditions], lead=self.lead)

    @cached_property
    def regriddings(self) -> list[Regridding]:
        made = Regriddings(self.grid, self._has_values_at)
        found = [made.of(each.name, each.grid) for each in self.conditions]
        is_reordered = not all(own.keeps_the_order for own in self.targets[0].alignments)
        for each, regridding in zip(self.conditions, found, strict=True):
            if is_reordered and regridding.how == BY_EXTENT:
                raise DqmcError(
                    f"The target is reordered by its labels, and the condition {each.name} has none to follow it by. "
                    "Give it coordinates, or store the target as it was at first."
                )
        return found

    def _has_values_at(self, points: np.ndarray) -> bool:
        """Whether any target has, at any time."""
        examples = (each.read(row) for rows in self.rows for each, row in zip(self.targets, rows, strict=False))
        return any(not np.isnan(example[:, points]).all() for example in examples)

    def time(self, number: int) -> str:
        return self.clock.label(self.rows[number, 0])

    def days(self, number: int) -> np.ndarray:
        periods = self.clock.periods
        period = None if periods is None else periods[self.rows[number, 0]]
        return days_of(self.time(number), self.targets[0].layers, period)

    def target(self, number: int) -> np.ndarray:
        return np.concatenate([each.read(row) for each, row in zip(self.targets, self.rows[number], strict=False)])

    def pair(self, number: int) -> tuple[Tensor, Tensor]:
        """One example's target and condition, each (channels, rows, columns)."""
        target = self.target(number)
        sources = zip(self.conditions, self.rows[number, len(self.targets) :], self.regriddings, strict=True)
        conditions = [regridded(each.read(row)) for each, row, regridded in sources]
        absent = {
            channel: bool(np.isnan(layer).all())
            for each, layers in zip(self.conditions, conditions, strict=True)
            for channel, layer in zip(each.channels, layers, strict=True)
            if each.clock is not None
        }
        if absent and all(absent.values()):
            target[:] = np.nan
            doubt = (
                f"The whole condition is missing at {self.time(number)}. Such times are neither trained on nor scored."
            )
            warn_once(doubt, self.warned, "condition")
        elif channel := next((channel for channel in absent if absent[channel]), None):
            doubt = (
                f"The condition {channel} is missing at {self.time(number)}. At such times its mean stands in for it."
            )
            warn_once(doubt, self.warned, "channel")
        return torch.from_numpy(target), torch.from_numpy(np.concatenate(conditions))

    @cached_property
    def schema(self) -> Schema:
        targets, conditions = ({each.name: each.layers for each in side} for side in (self.targets, self.conditions))
        regridded = zip(self.conditions, self.regriddings, strict=True)
        constants = {each.name: regridding(each.read(0)) for each, regridding in regridded if each.clock is None}
        return Schema(self.grid, targets, conditions, constants, self.lead, self.clock.is_start)

    def as_trained(self, schema: Schema) -> "PairedFields":
        """In the order and the units of a checkpoint's `schema`. Other variables are left for the caller to refuse."""
        targets, conditions = as_trained(self.targets, schema.targets), as_trained(self.conditions, schema.conditions)
        is_whole = len(targets) == len(self.targets) and len(conditions) == len(self.conditions)
        if not is_whole or (targets.keys(), conditions.keys()) != (schema.targets.keys(), schema.conditions.keys()):
            return self
        on_its_grid = [each.brought_to(each.on(schema.grid), TRAININGS) for each in targets.values()]
        changed = replace(self, targets=on_its_grid, conditions=list(conditions.values()))
        for each in (each for each in changed.targets if not each.alignments[0].convert.is_identity):
            doubt = (
                f"{each.name} is converted to the training's {units_of(each.layout.attrs)}, as are scores and "
                "thresholds."
            )
            warn_once(doubt, self.warned, f"units of {each.name}")
        return changed


def _sharing(condition: Variable, targets: list[Variable]) -> Variable:
    """A variable that is forecast from itself is unpacked once."""

    def outline(variable: Variable) -> list[tuple[object, ...]]:
        return [(each.stored.path, each.stored.name, each.along, each.dims) for each in variable.examples]

    same = next((each for each in targets if outline(each) == outline(condition)), condition)
    return replace(condition, examples=same.examples)


# The times that a model was trained or validated on, which are never its test.
#
# A checkpoint's `seen` lists spans of days since 1970. Any calendar's dates count as the standard one's, and each time
# reaches most of the way to the next, so that a copy with other stamps is known too.


def days_of(time: str, layout: Layout, periods: np.ndarray | None = None) -> np.ndarray:
    """Those of one example's values: the middle of its period, plus each of its leads. Empty without a date."""
    if not (fields := DATE_TEXT.fullmatch(time)):
        return np.zeros(0)
    year, month, day, hour, minute, second = fields.groups("0")
    days = np.datetime64(f"{year}-{month}", "D").astype(float) + float(day) - 1
    seconds = 3600 * float(hour) + 60 * float(minute) + float(second) + (0 if periods is None else periods.mean())
    leads = (seconds_of(each) for each in with_role(layout, Role.LEAD).values() if each.dims)
    return np.asarray(days + (seconds + next((each.ravel() for each in leads if each is not None), np.zeros(1))) / DAY)


def spans_of(days: np.ndarray) -> Spans:
    days = np.unique(days.round(5))
    reach = REACH * np.diff(days).min()
    runs = np.split(days, np.flatnonzero(np.diff(days) > 2 * reach) + 1)
    return [[float(run[0] - reach), float(run[-1] + reach)] for run in runs]


def seen_by(origin: Mapping[str, Any]) -> Spans:
    """Empty if it had no dates. A checkpoint that recorded only where its split ends may have seen any date before."""
    last = days_of(origin.get("traits", {}).get("split", [""])[-1], Layout(()))
    return list(origin.get("seen", [[-1e9, math.nextafter(float(day), math.inf)] for day in last]))


def is_seen(days: np.ndarray, spans: Spans) -> bool:
    first, last = np.reshape(spans, (-1, 2)).T
    return bool(((days[:, None] > first) & (days[:, None] < last)).any())
