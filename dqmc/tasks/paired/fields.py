"""The targets and the conditions of the paired task, on one grid and at the same times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.labelled.alignment import warn_once
from dqmc.labelled.files.clocks import Clock
from dqmc.labelled.files.pairing import common_rows
from dqmc.labelled.files.regridding import BY_EXTENT, Regridding, regridding
from dqmc.labelled.files.variables import Variable, read_variables
from dqmc.labelled.layout import Layout
from dqmc.labelled.units import units_of
from dqmc.labelled.variable_names import matched_names

Files = str | Sequence[str]
LABELS_VERSION = 1
TRAININGS = "the training's"


@dataclass(frozen=True, eq=False)
class PairedFields:
    targets: list[Variable]
    conditions: list[Variable]
    warned: set[str] = field(default_factory=set)

    @classmethod
    def read(
        cls, target: Files, condition: Files, names: Files | None, condition_names: Files | None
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
        for each in conditions:
            if any(set(each.files) & set(own.files) and each.name in (own.name, "condition") for own in targets):
                raise DqmcError(
                    f"{each.name} of {each.files[0].name} would be both target and condition. Choose with "
                    "task.variables=[...] and task.condition_variables=[...]."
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
        return common_rows([*self.targets, *self.conditions])

    @cached_property
    def regriddings(self) -> list[Regridding]:
        """Conditions on one grid share a matrix."""
        found: list[Regridding] = []
        for each in self.conditions:
            shared = (made for made, other in zip(found, self.conditions, strict=False) if other.grid.equals(each.grid))
            found.append(next(shared, None) or regridding(each.name, each.grid, self.grid, self._has_values_at))
            if found[-1].how == BY_EXTENT and not all(own.keeps_the_order for own in self.targets[0].alignments):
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

    def pair(self, number: int) -> tuple[Tensor, Tensor]:
        """One example's target and condition, each (channels, rows, columns)."""
        fields = [
            each.read(row) for each, row in zip([*self.targets, *self.conditions], self.rows[number], strict=True)
        ]
        count = len(self.targets)
        target = np.concatenate(fields[:count])
        conditions = [regridded(each) for regridded, each in zip(self.regriddings, fields[count:], strict=True)]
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
            warn_once({"condition": doubt}, self.warned)
        elif channel := next((channel for channel in absent if absent[channel]), None):
            doubt = (
                f"The condition {channel} is missing at {self.time(number)}. At such times its mean stands in for it."
            )
            warn_once({"channel": doubt}, self.warned)
        return torch.from_numpy(target), torch.from_numpy(np.concatenate(conditions))

    def as_record(self) -> dict[str, Any]:
        """What a checkpoint keeps. A condition's grid is not part of it, since any grid is brought to the target's."""
        sides = {"targets": self.targets, "conditions": self.conditions}
        layers = {side: {each.name: each.layers.as_record() for each in variables} for side, variables in sides.items()}
        return {"format_version": LABELS_VERSION, "grid": self.grid.as_record(), **layers}

    def as_trained(self, record: Mapping[str, Any]) -> "PairedFields":
        """In the order and the units of a checkpoint's `record`. Other variables are left for the caller to refuse."""
        targets, conditions = (
            _in_layers(self.targets, record["targets"]),
            _in_layers(self.conditions, record["conditions"]),
        )
        if targets is None or conditions is None:
            return self
        grid = Layout.from_record(record["grid"])
        changed = replace(
            self, targets=[each.brought_to(each.on(grid), TRAININGS) for each in targets], conditions=conditions
        )
        for each in (each for each in changed.targets if not each.alignments[0].convert.is_identity):
            doubt = (
                f"{each.name} is converted to the training's {units_of(each.layout.attrs)}, as are scores and "
                "thresholds."
            )
            warn_once({f"units of {each.name}": doubt}, self.warned)
        return changed


def _in_layers(variables: list[Variable], record: Mapping[str, Any]) -> list[Variable] | None:
    """With the names, order, levels and units of a checkpoint's variables. None if they are other variables."""
    trained = {name: Layout.from_record(layers) for name, layers in record.items()}
    given = {each.name: each for each in variables}
    names = matched_names(trained, {name: each.layout for name, each in given.items()})
    if not len(names) == len(trained) == len(given):
        return None
    renamed = [replace(given[names[name]], name=name) for name in trained]
    return [each.brought_to(each.on(each.grid, trained[each.name]), TRAININGS) for each in renamed]
