"""What a checkpoint of paired fields knows of its data, so that it needs none of the training files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dqmc.apps.paired.leads import Lead
from dqmc.apps.paired.variables import Variable, on_grid
from dqmc.errors import DqmcError
from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import Coordinate, Layout, packed, unpacked
from dqmc.labelled.variable_names import matched_names

FORMAT_VERSION = 1
TRAININGS = "the training's"


@dataclass(frozen=True, eq=False)
class Schema:
    """The target's `grid`, and each variable's layers, with its units and levels, in the order of the channels.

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


def channels_of(layers: Mapping[str, Layout]) -> int:
    return sum(math.prod(each.shape) for each in layers.values())


def _named_layout(described: str) -> tuple[str, Layout]:
    """From "psl in Pa", or from a name alone."""
    name, _, units = described.partition(" in ")
    return name, Layout((), attrs={"units": units} if units else {}, name=name)
