"""A trained model's conditions, from files or xarray's objects that have any grid, calendar or hour."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dqmc.apps.forecasts.forecaster import Condition
from dqmc.apps.paired.clocks import Clock
from dqmc.apps.paired.opening import UNNAMED_CONDITION, paths_of, stored_in, stored_in_dataset
from dqmc.apps.paired.pairing import common_rows
from dqmc.apps.paired.regridding import Regriddings
from dqmc.apps.paired.schema import Schema, as_trained
from dqmc.apps.paired.variables import Variable, variables_in
from dqmc.errors import DqmcError
from dqmc.labelled.layout import Coordinate, is_xarray
from dqmc.labelled.units import units_of
from dqmc.labelled.variable_names import check_not_a_direction, matched_names

IN_MEMORY = Path("the condition")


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
