"""The paired task: a target's fields, given a condition's fields at the same time."""

import copy
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.paired.bounds import Bounds, check_transform, chosen_bounds
from dqmc.apps.paired.calibrating import fitted_calibration, report_calibration
from dqmc.apps.paired.clocks import Clock, Lead
from dqmc.apps.paired.conditions import RELEASED_STEPS, USUAL_STEPS, Conditions, Schema
from dqmc.apps.paired.fields import PairedFields, Spans, is_seen, seen_by, spans_of
from dqmc.apps.paired.model import PairedTransport
from dqmc.apps.paired.regression import Regression
from dqmc.apps.paired.regridding import extent
from dqmc.apps.paired.variables import Variable, read_variables
from dqmc.errors import DqmcError, check_choice, check_positive
from dqmc.labelled.places import numeric_axis, places_of
from dqmc.labelled.times import as_text
from dqmc.labelled.units import units_of
from dqmc.samplers.points import Seed, thinned
from dqmc.structure import Labels
from dqmc.tasks.cases import Case, Cases
from dqmc.tasks.task import Task
from dqmc.training.batches import TrainingData
from dqmc.training.checkpoint import Checkpoint, Trainer
from dqmc.training.specs import ModelSpec, build

log = logging.getLogger(__name__)

Files = str | Sequence[str] | None
# The linear fit and the scales come from up to this many training examples.
MAX_FITTED = 2048
MIN_TRAINED = 8
NO_FILES = "Give task.target=FILE and task.condition=FILE: netCDF, zarr or .npy, or globs of them."
# The range and the missing share are those of up to this many times, evenly spaced.
SAMPLED_TIMES = 16


@dataclass(frozen=True)
class _Examples:
    pair: Callable[[int], tuple[Tensor, Tensor]]
    numbers: range
    has_gaps: bool = True

    def __len__(self) -> int:
        return len(self.numbers)

    def read(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        targets, conditions = zip(*(self.pair(self.numbers[index]) for index in indices.tolist()), strict=True)
        return torch.stack(targets), torch.stack(conditions)


class Paired(Task):
    """`target` and `condition` name netCDF, zarr or .npy files, as a path, a glob or a list.

    All their gridded variables are used, unless `variables` or `condition_variables` choose some. The last share `test`
    of the times is scored, and the share `validation` before it chooses the checkpoint, and is
    where the spread is `calibrate`d. With a `lead`, the condition is that much earlier than the target. `transform`
    overrides the bounds and the power that are chosen from the data. A prediction needs no `target`.
    """

    _unused_target: Files = None
    _seen: Spans | None = None
    training_options = ("transform", "calibrate")

    def __init__(
        self,
        target: Files = None,
        condition: Files = None,
        variables: Files = None,
        condition_variables: Files = None,
        validation: float = 0.1,
        test: float = 0.1,
        transform: Any = None,
        calibrate: bool = True,
        lead: str | float | None = None,
    ) -> None:
        if not condition:
            raise DqmcError(NO_FILES)
        check_positive("task.validation", validation)
        check_positive("task.test", test)
        if validation >= 1 or test > 1:
            raise DqmcError("task.validation and task.test are shares of the times. Keep them below 1.")
        check_transform(transform)
        check_choice("task.calibrate", calibrate, (True, False))
        self.transform, self.calibrate, self.lead = transform, calibrate, None if lead is None else Lead.parse(lead)
        self.target, self.condition, self.shares = target, condition, (validation, test)
        self.variables, self.condition_variables = variables, condition_variables

    @cached_property
    def _fields(self) -> PairedFields:
        if not self.target:
            raise DqmcError(NO_FILES)
        return PairedFields.read(self.target, self.condition, self.variables, self.condition_variables, self.lead)

    @property
    def defines_the_model(self) -> bool:
        return bool(self.target)

    def without_truths(self) -> Self:
        changed = copy.copy(self)
        changed.target, changed._unused_target = None, self.target
        return changed

    @property
    def _splits(self) -> tuple[range, range, range]:
        count = len(self._fields.rows)
        validation, test = (max(round(share * count), 1) for share in self.shares)
        if (train := count - validation - test) < MIN_TRAINED:
            raise DqmcError(
                f"Of {count} times, fewer than {MIN_TRAINED} are left to train on. Give more data, or lower task.test "
                "and task.validation."
            )
        return range(train), range(train, count - test), range(count - test, count)

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(math.prod(each.layers.shape) for each in self._fields.targets), *self._fields.grid.shape

    @property
    def condition_shape(self) -> tuple[int, ...]:
        return sum(math.prod(each.layers.shape) for each in self._fields.conditions), *self._fields.grid.shape

    @property
    def keep(self) -> list[str]:
        return list(dict.fromkeys(dim for each in self._fields.targets for dim in each.layers.dims))

    def identity(self) -> dict[str, Any]:
        def described(each: Variable) -> str:
            return f"{each.name} in {each.layout.attrs['units']}" if "units" in each.layout.attrs else each.name

        axes = (numeric_axis(self._fields.grid, dim) for dim in self._fields.grid.dims)
        own: dict[str, Any] = {
            "variables": list(map(described, self._fields.targets)),
            "condition": list(map(described, self._fields.conditions)),
            "grid": [None if axis is None else f"{axis.values[0]:.5g} to {axis.values[-1]:.5g}" for axis in axes],
        }
        if self.lead is not None:
            own["lead"] = str(self.lead)
        return super().identity() | own

    def traits(self) -> dict[str, Any]:
        """With another split, test cases may have been trained on."""
        fields = [field for split in self._splits[:2] for field in self._fields.pair(split[-1])]
        return {
            "split": [self._fields.time(split[-1]) for split in self._splits[:2]],
            "data set": [field.double().abs().nansum().log1p().item() for field in fields],
        }

    def labels_record(self) -> dict[str, Any]:
        return self._fields.schema.as_record()

    def seen(self, earlier: Mapping[str, Any]) -> Spans:
        days = [] if self._fields.clock.dates is None else list(map(self._fields.days, range(self._splits[1].stop)))
        own = spans_of(np.concatenate(days)) if days else []
        return own + [span for span in seen_by(earlier) if span not in own]

    def unseen_by(self, origin: Mapping[str, Any]) -> Self | None:
        if not (self.target and seen_by(origin)):
            return None
        if self._fields.clock.dates is None:
            raise DqmcError(
                f"The times of task.target, such as {self._fields.time(0)}, are no dates, so the model may have been "
                "trained on them. Convert them to dates."
            )
        changed = copy.copy(self)
        changed._seen = seen_by(origin)
        return changed

    def as_trained(self, record: Mapping[str, Any]) -> Self:
        changed = copy.copy(self)
        changed._fields = self._fields.as_trained(Schema.from_record(record))
        return changed

    def _log_overview(self) -> None:
        for line in overview(self._fields, self._splits if self._seen is None else None):
            log.info(line)

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        return self._training_data(None)

    def fitted(
        self, spec: ModelSpec, seed: int, train: Trainer, progress: bool, begun: Checkpoint | None
    ) -> Checkpoint:
        """A training goes on with the linear fit that it began with, whose residuals its network has learned."""
        if begun is None:
            return train(self.training_data(seed, progress), 0)
        return train(self._training_data(build(begun["model"]["coordinates"], False)), 0)

    def _training_data(self, fit: Regression | None) -> TrainingData:
        fields, (train, validation, _) = self._fields, self._splits
        self._log_overview()
        if fit is None:
            times = thinned(len(train), MAX_FITTED)
            bounds = chosen_bounds(fields.targets, lambda: map(fields.target, times), self.transform)
            fit = Regression.fitted(lambda: map(fields.pair, times), bounds)
        described = iter(str(Bounds(**each)) for each in fit.bounds or [{}] * len(fit.scale))
        for each in fields.targets:
            log.info(f"Transform of {each.name}: {'; '.join({next(described): None for _ in each.channels})}")
        _check_observed("condition", fields.conditions, fit.condition_mean)
        _check_observed("target", fields.targets, fit.intercept)
        names = [", ".join(each.name for each in side) for side in (fields.targets, fields.conditions)]
        description = f"{len(train):,} times of {names[0]} given {names[1]}, up to {fields.time(train[-1])}"
        return TrainingData(_Examples(fields.pair, train), _Examples(fields.pair, validation), description, fit)

    def calibration(self, model: Callable[[], PairedTransport], seed: int) -> dict[str, Any] | None:
        if not self.calibrate:
            return None
        log.info("Calibrating the spread on the validation times.")
        found = fitted_calibration(model(), self._fields.pair, self._splits[1], seed)
        report_calibration([channel for each in self._fields.targets for channel in each.channels], found)
        return found.calibration.as_record()

    def usual_solver(self, checkpoint: Checkpoint, configured: dict[str, Any]) -> dict[str, Any]:
        """That of its calibration; and for a checkpoint of an earlier release, as many steps as that took."""
        if "calibration" in checkpoint["model"]:
            return dict(checkpoint["model"]["solver"])
        is_earlier = "labels" not in checkpoint["origin"] and configured.get("steps") == USUAL_STEPS
        return configured | {"steps": RELEASED_STEPS} if is_earlier else configured

    def misfit(self, identity: Mapping[str, Any]) -> str | None:
        trained = sorted(each.partition(" in ")[0] for each in identity.get("variables", ()))
        wanted = [self.variables] if isinstance(self.variables, str) else self.variables
        if wanted is None and self._unused_target:
            with suppress(DqmcError):  # the files may be gone
                wanted = [each.name for each in read_variables("target", self._unused_target, None) if each.clock]
        if wanted is not None and trained != sorted(wanted):
            return f"the target {', '.join(trained)}, and not {', '.join(wanted)}"
        if self.lead is not None and str(self.lead) != identity.get("lead"):
            return f"a lead of {identity.get('lead', 0)}, and not {self.lead}"
        return None

    def cases(self, count: int | None, progress: bool) -> Cases:
        fields, times = self._fields, len(self._fields.rows)
        test = range(times - max(round(self.shares[1] * times), 1), times)
        unseen = [number for number in test if not is_seen(fields.days(number), self._seen or [])]
        if not unseen:
            raise DqmcError(
                f"The model was trained or validated on the test times of these files, {fields.time(test[0])} to "
                f"{fields.time(test[-1])}. Give files that end in other times."
            )
        if len(unseen) < len(test):
            log.info(
                f"{len(test) - len(unseen):,} test times are left out: the model was trained or validated on them."
            )
        return self._cases_at(unseen[:count])

    def conditions(self, model: Any, count: int | None, progress: bool) -> Cases:
        if self.target:
            return self._cases_at(range(len(self._fields.rows))[:count])
        found = model.conditions_in(self.condition)
        for line in conditions_overview(found):
            log.info(line)
        return Cases(lambda number: Case(found[number], None), lambda: min(len(found), count or len(found)), found.time)

    def _cases_at(self, numbers: Sequence[int]) -> Cases:
        fields = self._fields
        layouts = {each.name: each.layout for each in fields.targets}
        channels = [(name, units_of(each.layout.attrs)) for each in fields.conditions for name in each.channels]
        self._log_overview()

        def case(index: int) -> Case:
            (truth, condition), row = fields.pair(numbers[index]), fields.rows[numbers[index], 0]
            when = {} if fields.clock.scale is None else {"time": fields.clock.coordinate(row)}
            labels = Labels.of({name: replace(each, coords={**each.coords, **when}) for name, each in layouts.items()})
            truth = truth.flatten() if len(layouts) > 1 else truth.view(fields.targets[0].layout.shape)
            return Case(condition, truth, labels, condition_channels=channels)

        return Cases(case, lambda: len(numbers), lambda index: fields.time(numbers[index]))


def _check_observed(side: str, variables: list[Variable], means: Tensor) -> None:
    channels = [channel for each in variables for channel in each.channels]
    for channel, mean in zip(channels, means, strict=True):
        if mean.isnan().all():
            raise DqmcError(
                f"{channel} of task.{side} is missing at all of the training times. Leave it out, or merge it with the "
                "layer that has those times."
            )


# How the paired task has read its files, in a few lines, so that a misreading costs a glance.


def overview(fields: PairedFields, splits: tuple[range, range, range] | None) -> list[str]:
    sampled = _sampled(len(fields.rows))
    roles = ["Target"] * len(fields.targets) + ["Condition"] * len(fields.conditions)
    hows = [""] * len(fields.targets) + [f"; {each.how}" for each in fields.regriddings]
    lines, previous = [], None
    for number, each in enumerate([*fields.targets, *fields.conditions]):
        lines.append(f"{roles[number]} {_values(each, np.unique(fields.rows[sampled, number]))}")
        about = [f"  grid: {_grid(each)}{hows[number]}", f"  times: {_times(each.clock, fields.rows[:, number])}"]
        if fields.lead is not None and roles[number] == "Condition" and each.clock is not None:
            about[-1] += f", each read {fields.lead} earlier"
        lines += ["  on the same grid, at the same times"] if about == previous else about
        previous = about
    if splits is None:
        return lines
    spans = [f"{len(split):,} up to {fields.time(split[-1])}" for split in splits]
    return [*lines, "Times: training {}, validation {}, test {}".format(*spans)]


def conditions_overview(conditions: Conditions) -> list[str]:
    lines = []
    for name in conditions.schema.conditions:
        if (each := conditions.variables.get(name)) is None:
            lines.append(f"Condition {name}: constant, from the checkpoint")
            continue
        rows = np.arange(1 if each.clock is None else len(each.clock.stamps))
        lines.append(f"Condition {_values(each, rows[_sampled(len(rows))])}")
        lines.append(f"  grid: {_grid(each)}; {conditions.regriddings.of(name, each.grid).how}")
    span = f", {conditions.time(0)} to {conditions.time(-1)}" if conditions.time(0) else ""
    return [*lines, f"Times of the condition: {len(conditions):,}{span}"]


def _sampled(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, SAMPLED_TIMES).round().astype(int))


def _values(variable: Variable, rows: np.ndarray) -> str:
    low, high, missing = np.inf, -np.inf, 0.0
    for values in map(variable.read, rows):
        known = values[~np.isnan(values)]
        low, high = known.min(initial=low), known.max(initial=high)
        missing += (1 - known.size / values.size) / len(rows)
    units, layers = units_of(variable.layout.attrs), variable.layers
    span = f"{low:.4g} to {high:.4g} {units or '(no units)'}" if low <= high else "no values"
    parts = [span, f"{missing:.1%} missing"]
    parts += [f"{size} x {dim}" for dim, size in layers.sizes.items()]
    parts += [f"{name} = {as_text(each.values[()])}" for name, each in layers.coords.items() if not each.dims]
    converted = {units_of(each.theirs.attrs) or "" for each in variable.alignments if not each.convert.is_identity}
    if converted:
        parts.append(f"converted from {' and '.join(sorted(converted))}")
    if not all(each.keeps_the_order for each in variable.alignments):
        parts.append("reordered by its labels")
    return f"{variable.name}: {', '.join(parts)}"


def _grid(variable: Variable) -> str:
    grid = variable.grid
    places = places_of(grid)
    kind = "" if places is None else f"{places.kind}, "
    return f"{grid.shape[0]} x {grid.shape[1]} ({', '.join(grid.dims)}), {kind}{extent(grid)}"


def _times(clock: Clock | None, rows: np.ndarray) -> str:
    if clock is None:
        return "none, so it is constant"
    if clock.scale is None:
        return f"none, so its {len(clock.stamps):,} examples along {clock.source} are taken in order"
    kind = "start times" if clock.is_start else "valid times" if clock.dates else "labels"
    span = f"{clock.label(rows[0])} to {clock.label(rows[-1])}"
    return f"{len(rows):,} of {len(clock.stamps):,} {kind} from {clock.source} ({clock.scale}), {span}"
