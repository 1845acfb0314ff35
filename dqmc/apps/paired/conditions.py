"""A trained model's conditions, from files or xarray's objects that have any grid, calendar or hour."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dqmc.apps.forecasts.forecaster import Condition, is_labelled_source
from dqmc.apps.paired.clocks import Clock, Lead
from dqmc.apps.paired.opening import UNNAMED_CONDITION, paths_of, stored_in, stored_in_dataset
from dqmc.apps.paired.regression import Regression
from dqmc.apps.paired.regridding import Regriddings
from dqmc.apps.paired.variables import Variable, common_rows, on_grid, variables_in
from dqmc.errors import DqmcError, warn_once
from dqmc.labelled.roles import check_not_a_direction, matched_names, method_in_time
from dqmc.labelled.times import are_equally_long
from dqmc.labelled.units import units_of
from dqmc.structure import Coordinate, Labels, Layout, is_xarray, packed, unpacked

FORMAT_VERSION = 1
TRAININGS = "the training's"
IN_MEMORY = Path("the condition")
# A condition is far outside the training's range at this many times the distance of the farthest there.
MAX_REACH_RATIO = 1.5
# That distance counts as at least one standard deviation.
MIN_REACH = 1.0
# Two grids differ in a few coastal points, so a condition may lack this share of them without a warning.
MAX_MISSING_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Schema:
    """What a checkpoint knows of its data, so that it needs none of the training files.

    That is the target's `grid`, and each variable's layers, with its units and levels, in the order of the channels.

    constants  the fields (channels, rows, columns) of the conditions that have no time, on the target's grid
    by_start   the examples are starts of forecasts, whose leads are layers
    """

    grid: Layout
    targets: dict[str, Layout]
    conditions: dict[str, Layout]
    constants: dict[str, np.ndarray] = field(default_factory=dict)
    lead: Lead | None = None
    by_start: bool = False

    def as_record(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "grid": self.grid.as_record(),
            "targets": {name: each.as_record() for name, each in self.targets.items()},
            "conditions": {name: each.as_record() for name, each in self.conditions.items()},
            "constants": {name: packed(values) for name, values in self.constants.items()},
            "lead": self.lead and list(self.lead),
            "by_start": self.by_start,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Schema":
        if record["format_version"] > FORMAT_VERSION:
            raise DqmcError("The checkpoint's labels were written by a later dqmc. Upgrade dqmc.")
        return cls(
            Layout.from_record(record["grid"]),
            {name: Layout.from_record(each) for name, each in record["targets"].items()},
            {name: Layout.from_record(each) for name, each in record["conditions"].items()},
            {name: unpacked(values) for name, values in record.get("constants", {}).items()},
            Lead(*record["lead"]) if record.get("lead") else None,
            record.get("by_start", False),
        )

    def labels(self, when: Mapping[str, Coordinate]) -> Labels:
        """Of one sample, at the time that these coordinates give."""
        layouts = {name: on_grid(layers, self.grid) for name, layers in self.targets.items()}
        return Labels.of({name: replace(each, coords={**each.coords, **when}) for name, each in layouts.items()})


def as_trained(variables: list[Variable], trained: Mapping[str, Layout]) -> dict[str, Variable]:
    """Those that are among the `trained`: in their order, and with their names, levels and units."""
    given = {each.name: each for each in variables}
    names = matched_names(trained, {name: each.layout for name, each in given.items()})
    renamed = [replace(given[names[name]], name=name) for name in trained if name in names]
    return {each.name: each.brought_to(on_grid(trained[each.name], each.grid), TRAININGS) for each in renamed}


def condition_variables(given: Any, schema: Schema | None) -> list[Variable]:
    """All that an object of xarray's holds, or the files that `given` names."""
    layers = {} if schema is None else schema.conditions
    if is_xarray(given) and not hasattr(given, "data_vars"):
        given = {given.name or UNNAMED_CONDITION: given}
    if isinstance(given, Mapping):
        datasets: list[Any] = (
            [given] if is_xarray(given) else [each.to_dataset(name=name) for name, each in given.items()]
        )
        if empty := [dim for dataset in datasets for dim, size in dataset.sizes.items() if not size]:
            raise DqmcError(f"The condition is empty along {empty[0]}. Check what you selected.")
        stored = [each for dataset in datasets for each in stored_in_dataset(dataset, IN_MEMORY, list(layers))]
    else:
        paths = paths_of("condition", given)
        stored = [each for path in paths for each in stored_in(path, UNNAMED_CONDITION, list(layers))]
    layer_dims = {dim for each in layers.values() for dim in each.dims}
    return variables_in(
        "condition",
        stored,
        by_start=schema is not None and schema.by_start,
        holds_layers=lambda clock, _: bool(layer_dims & set(clock.dims)),
    )


@dataclass(frozen=True, eq=False)
class Conditions:
    """One for each time that all the `variables` have. The model's constant fields that they lack are its own."""

    schema: Schema
    variables: dict[str, Variable]
    regriddings: Regriddings

    @classmethod
    def of(cls, given: list[Variable], schema: Schema, regriddings: Regriddings) -> "Conditions":
        variables = as_trained(_checked(given, schema), schema.conditions)
        for name, each in variables.items():
            check_not_a_direction(f"The condition {name}", each.pieces[0].layout)
            _check_steps(each, schema.conditions[name].period)
            regriddings.of(name, each.grid)
            if converted := [own.theirs for own in each.alignments if not own.convert.is_identity]:
                raise DqmcError(
                    f"The condition {name} is in {units_of(converted[0].attrs)}, and the model takes "
                    f"{units_of(each.layout.attrs)}. Convert it, and set its units attribute."
                )
            if each.clock is None and name not in schema.constants:  # it has one time, or none
                variables[name] = replace(each, clock=each.pieces[0].clock)
        frozen = [name for name, each in variables.items() if each.clock is None and name not in schema.constants]
        if frozen and any(each.clock is not None and len(each.clock.stamps) > 1 for each in variables.values()):
            raise DqmcError(f"The condition {frozen[0]} has no times, and it changed in training. Give it the others'.")
        return cls(schema, variables, regriddings)

    @cached_property
    def _timed(self) -> list[Variable]:
        return [each for each in self.variables.values() if each.clock is not None]

    @cached_property
    def _rows(self) -> np.ndarray:
        """(times, variables that have times)."""
        if not self._timed:
            return np.zeros((1, 0), int)
        return common_rows(self._timed, whose="condition")

    @cached_property
    def _clock(self) -> Clock | None:
        """Of the times that the samples are valid at. None if there are only positions."""
        first = next(iter(self._timed), None)
        if first is None or first.clock is None or first.clock.scale is None:
            return None
        return first.clock if self.schema.lead is None else self.schema.lead.after(first.name, first.clock)

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Condition]:
        return map(self.__getitem__, range(len(self)))

    def time(self, number: int) -> str | None:
        return None if self._clock is None else self._clock.label(self._rows[number, 0])

    def __getitem__(self, number: int) -> Condition:
        rows = {each.name: row for each, row in zip(self._timed, self._rows[number], strict=True)}
        fields, channels, absent = [], [], []
        for name in self.schema.conditions:
            if (variable := self.variables.get(name)) is None:
                fields.append(self.schema.constants[name])
                channels += [name] * len(fields[-1])
            else:
                fields.append(self.regriddings.of(name, variable.grid)(variable.read(rows.get(name, 0))))
                channels += variable.channels
                absent += [own for own, each in zip(variable.channels, fields[-1], strict=True) if np.isnan(each).all()]
        labels = self.schema.labels(self._when(number))
        return Condition(np.concatenate(fields), labels, channels, self.time(number), next(iter(absent), None))

    def _when(self, number: int) -> dict[str, Coordinate]:
        if self._clock is None:
            return {}
        row, own = self._rows[number, 0], self._timed[0].clock
        assert own is not None
        of_a_forecast = {} if self.schema.lead is None else self.schema.lead.coordinates(own.coordinate(row))
        return {"time": self._clock.coordinate(row), **of_a_forecast}


def _checked(given: list[Variable], schema: Schema) -> list[Variable]:
    """A lone array without a name is the model's only condition, and any lone array is one that had no name."""
    needed = [name for name in schema.conditions if name not in schema.constants] or list(schema.conditions)
    if len(given) == len(needed) == 1 and UNNAMED_CONDITION in (given[0].name, needed[0]):
        return [replace(given[0], name=needed[0], pieces=[each.unnamed() for each in given[0].pieces])]
    found = matched_names(schema.conditions, {each.name: each.layout for each in given})
    if lacking := [name for name in needed if name not in found and name not in schema.constants]:
        raise DqmcError(
            f"The model needs the condition {', '.join(lacking)}, and was given "
            f"{', '.join(each.name for each in given)}. Give it that, or rename yours if it is the same quantity."
        )
    return given


def _check_steps(variable: Variable, period: float | None) -> None:
    """A DataArray loses its time bounds. Its even steps are then all that tells a month's mean from a day's."""
    dates = None if variable.clock is None or variable.clock.periods is not None else variable.clock.dates
    if not period or dates is None or method_in_time(variable.pieces[0].layout) in (None, "point"):
        return
    steps = np.diff(np.unique(dates.seconds(dates.calendar)))
    if len(steps) > 1 and are_equally_long(steps.min(), steps.max()) and not are_equally_long(steps.min(), period):
        raise DqmcError(
            f"The condition {variable.name} has steps of {steps.min() / 3600:g} h and no time bounds, and the model "
            f"takes periods of {period / 3600:g} h. Give the Dataset, with its bounds. If the periods are the "
            "model's, you may delete the attribute cell_methods instead."
        )


class ConditionReader:
    """Brings xarray's objects and files to the channels and the grid on which `fit` was trained.

    `origin` is the checkpoint's. All copies of a model share one reader. What it returns depends only on its arguments:
    between calls it keeps nothing but a cache of regridding matrices, and whether it has warned of an old checkpoint.
    """

    def __init__(self, fit: Regression, origin: Mapping[str, Any]) -> None:
        self.fit = fit
        self.origin = origin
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
            _check_layers(schema, len(self.fit.condition_mean))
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

    def _regriddings_to(self, grid: Layout) -> Regriddings:
        """The cache for this target grid. Only a guessed schema can change the grid between calls."""
        cache = self._regridding_cache
        if cache is None or not (cache.target is grid or cache.target.equals(grid)):
            cache = self._regridding_cache = Regriddings(grid, lambda points: bool(self._is_observed[points].any()))
        return cache

    @cached_property
    def _is_observed(self) -> np.ndarray:
        """(height, width): where any channel of the target was ever observed."""
        return ~self.fit.intercept.isnan().all(0).numpy()

    def _out_of_range(self, condition: Condition) -> dict[str, str]:
        """A warning for each channel that is much farther from its mean than any in training was."""
        distances = self.fit.condition_distance(torch.from_numpy(condition.values)).tolist()
        stored = self.fit.condition_reach
        reaches = [DEFAULT_REACH] * len(distances) if stored is None else stored.tolist()
        diagnostics = {}
        for name, distance, reach in zip(condition.channels, distances, reaches, strict=True):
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


def _at_time(condition: Condition) -> str:
    return f" at {condition.time}" if condition.time else ""


# Checkpoints of earlier releases, which stored no labels.

# In standard deviations, for one that did not record the farthest condition. Daily weather reaches about 4.
DEFAULT_REACH = 4.0
NO_STORED_LABELS = (
    "This checkpoint is of an earlier release, and lacks its data's labels. It checks the condition's names and units, "
    "but not its levels. The target's grid is taken to be evenly spaced along the condition's axes, and constant "
    "fields must be given again. Train again to have all that recorded."
)
# The default of conf/experiment/paired.yaml, and that of those releases.
USUAL_STEPS, RELEASED_STEPS = 16, 32


def released_schema(identity: Mapping[str, Any], variables: list[Variable]) -> Schema:
    """From the little that earlier releases recorded: names, units, the shape, and the ends of the grid's axes.

    They interpolated along the condition's own axes, so the grid is taken to have those, in even steps.
    """
    channels, *sizes = identity["shape"]
    targets, conditions = (dict(map(_named_layout, identity[side])) for side in ("variables", "condition"))
    if channels > len(targets) > 1:
        targets = {"x": Layout((), name="x")}
    if channels > len(targets):
        targets = {name: replace(each, shape=(channels,), dims=("channel",)) for name, each in targets.items()}
    for each in (each for each in variables if each.name in conditions):
        conditions[each.name] = replace(each.layers, attrs=conditions[each.name].attrs)
    source = next((each for each in variables if each.name in conditions), variables[0]).grid
    coords = {}
    for dim, size, ends in zip(source.dims, sizes, identity["grid"], strict=True):
        if ends is not None and dim in source.coords:
            first, last = map(float, ends.split(" to "))
            coords[dim] = Coordinate((dim,), np.linspace(first, last, size), source.coords[dim].attrs)
    return Schema(Layout(tuple(sizes), source.dims, coords), targets, conditions)


def _named_layout(described: str) -> tuple[str, Layout]:
    """From "psl in Pa", or from a name alone."""
    name, _, units = described.partition(" in ")
    return name, Layout((), attrs={"units": units} if units else {}, name=name)


def _check_layers(guessed: Schema, wanted: int) -> None:
    """A schema that was guessed from the condition itself may have other levels than the training had."""
    count = sum(math.prod(each.shape) for each in guessed.conditions.values())
    if count != wanted:
        raise DqmcError(f"The condition has {count} layers, and the model takes {wanted}. Give it those levels.")
