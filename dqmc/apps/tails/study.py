"""`study=tail`: the odds that one of a task's quantities is extreme, and what a report shows of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dqmc.apps.tails.curve import return_levels
from dqmc.apps.tails.population import checked_goal
from dqmc.apps.tails.tail import check_plan, run_tail
from dqmc.devices import resident
from dqmc.errors import DqmcError, check_choice, check_integer
from dqmc.estimators.integrand import Quantity
from dqmc.estimators.plan import AutomaticSampler, Plan, Runner
from dqmc.estimators.ratios import Interval
from dqmc.labelled.lookups import region_mask
from dqmc.labelled.places import area_weights, north_up
from dqmc.labelled.times import as_text
from dqmc.labelled.units import units_of
from dqmc.progress import showing_progress
from dqmc.reporting import curves
from dqmc.reporting.images import Arrays, Colours
from dqmc.reporting.records import Record
from dqmc.reporting.series import Series
from dqmc.reporting.studies import Figures, StudyReport
from dqmc.reporting.tables import Table, interval, number, verbatim
from dqmc.samplers import IID
from dqmc.settings import as_typed
from dqmc.structure import Labels, Layout, is_xarray
from dqmc.studies.examples import MIN_EXAMPLES, examples_of
from dqmc.studies.study import COSTS, Findings, Study, check_plain_plan
from dqmc.tasks import ExpectationTask
from dqmc.tasks.cases import Case, Cases
from dqmc.tasks.task import conditions_of, defines_the_model, has_cases
from dqmc.transport.adapters import Adapter

# The extreme members that are saved for a report, and those that it shows.
SHOWN_MEMBERS, SHOWN = 16, 8


@dataclass(frozen=True)
class Tail(Study):
    """`dqmc.tail` on the `quantity` of that name, by default the task's first. A conditional model gets one `case`.

    That is a date, or a number among the cases that are scored. Every task also has "largest" and "mean", over all of a
    sample or over its `region`; with named variables those are "largest_NAME" and "mean_NAME". The mean is by area.
    """

    threshold: float | None = None
    probability: float | None = None
    quantity: str | None = None
    case: int | str = 0
    gradient: bool = False
    region: Mapping[str, Any] | None = None
    report = "dqmc.apps.tails.study.TailReport"

    @property
    def case_count(self) -> int | None:
        return None if isinstance(self.case, str) else self.case + 1

    def check(self, task: Any, plan: Plan) -> None:
        if (self.threshold is None) == (self.probability is None):
            raise DqmcError("Give either study.threshold=X, for its probability, or study.probability=P, as 1e-5.")
        checked_goal(self.threshold, self.probability)
        if not isinstance(self.case, str):
            check_integer("study.case", self.case, minimum=0)
        if self.region is not None and not isinstance(self.region, Mapping):
            raise DqmcError(f"study.region is {self.region!r}. Give ranges by name, as '{{lat:[41,43],lon:[-9,-6]}}'.")
        check_choice("study.gradient", self.gradient, (False, True))
        check_plain_plan(plan, "tail", may_have="rel_tol")
        check_plan(plan)

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        unused = {"task.exact": "that is an expectation, and this study is of a tail"}
        if not isinstance(plan.sampler, IID | AutomaticSampler):
            unused["sampler"] = (
                "a tail starts from independent points (iid), or else from RQMC points of its own (auto)"
            )
        if not has_cases(task):
            unused["study.case"] = "this task has no cases"
        return unused

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        case = self._case(task, transport, progress) if has_cases(task) else None
        if case is not None:
            transport = transport.given(case.condition)
        example = examples_of(transport, plan, MIN_EXAMPLES, runner)
        labels = self._labels(transport, case, example)
        quantity, quantity_of, shown = self._quantity(task, transport, labels, example)
        score = Adapter("f", quantity_of, transport.device)
        goal = checked_goal(self.threshold, self.probability)
        with showing_progress("Climbing", None, "steps", wanted=progress):
            tail = run_tail(score, transport, goal, plan, self.gradient, runner)

        def members(_: int) -> dict[str, Any]:
            some = tail.some_members(SHOWN_MEMBERS)
            assert some.weights is not None
            samples = some.samples[some.weights > 0].float()
            return {"samples": north_up(_variable(labels, shown, samples), labels.layout(shown)).clone()}

        costs = {"cost": tail.cost, "network_calls": tail.network_calls}
        rows = [{"quantity": quantity, "lead": None, "n": plan.n, **costs} | row for row in tail.rows()]
        summary = {
            "study": "tail",
            "quantity": quantity,
            "setting": self._setting(labels.layout(shown)),
            **costs,
            "seconds": tail.seconds,
            "latent": tail.method,
            "stopped_by": tail.stopped_by,
            "samples": tail.samples,
            "probability": rows[-1]["mean"],
            "threshold": rows[-1]["threshold"],
        }
        if self.probability is not None:
            summary["threshold_low"], summary["threshold_high"] = tail.threshold().interval()
        if not tail.answer.value:  # no sample reached the event
            return Findings(rows, summary, {}, None)
        (saved,) = runner("members", 1, members)
        relative_error = tail.answer.error / tail.answer.value
        return Findings(rows, summary, {"extremes": saved["samples"].numpy()}, relative_error)

    def _case(self, task: Any, model: Any, progress: bool) -> Case:
        """The one of that date, or of that number."""
        if isinstance(self.case, str):
            cases: Cases = conditions_of(task, model, None, progress)
            return cases.read(cases.number_of(self.case))
        count = self.case + 1
        cases = task.cases(count, progress) if defines_the_model(task) else conditions_of(task, model, count, progress)
        if cases.count() < count:
            raise DqmcError(
                f"study.case is {self.case}, and there are {cases.count()} cases, counted from 0. Give one of those, "
                "or a date with at least its month, as 2010-05."
            )
        return cases.read(self.case)

    def _labels(self, model: Any, case: Case | None, example: Tensor) -> Labels:
        """Samples that have none take their truth's, if a region needs them."""
        labels: Labels | None = model.output.labels or (None if case is None else case.labels)
        if labels is None and self.region and case is not None and is_xarray(case.truth):
            return case.laid_out(model, example.shape[1:], missing=()).labels
        return labels or Labels.plain(example.shape[1:])

    def _quantity(
        self, task: Any, model: Any, labels: Labels, example: Tensor
    ) -> tuple[str, Callable[[Tensor], Tensor], str]:
        """Its name, its function, and the variable to show."""
        of_the_task = {}
        if isinstance(task, ExpectationTask):
            quantities = task.quantities_for(example, model)
            f = Quantity(quantities.f, model)
            of_the_task = {name: partial(_column, f, index) for index, name in enumerate(quantities.names)}
        of_fields = _field_quantities(labels)
        offered = list(of_fields) if self.region else [*of_the_task, *of_fields]
        quantity = self.quantity or offered[0]
        check_choice("study.quantity", quantity, of_the_task | of_fields)
        if quantity in of_the_task and not (self.region and quantity in of_fields):
            if self.region:
                raise DqmcError(f"study.region does not apply to {quantity}. Choose from: {', '.join(of_fields)}.")
            return quantity, of_the_task[quantity], next(iter(labels.shapes))
        kind, name = of_fields[quantity]
        weights = self._weights(labels, name, example, by_area=kind == "mean")
        return quantity, partial(_mean if kind == "mean" else _largest, labels, name, weights), name

    def _weights(self, labels: Labels, name: str, example: Tensor, by_area: bool) -> Tensor:
        """Of one variable's values. They add up to 1, and are 0 outside the region and where it is missing."""
        layout = labels.layout(name)
        weights = region_mask("study.region", self.region, layout) * ~_variable(labels, name, example)[0].isnan()
        if not weights.any():
            raise DqmcError(f"{name} is missing in all of study.region. Give one where the model has values.")
        if by_area and (areas := area_weights(layout)) is not None:
            weights = weights * torch.from_numpy(areas.along(layout.dims)).nan_to_num(0.0)
        return (weights / weights.sum()).float()

    def _setting(self, layout: Layout) -> str:
        """The variable, its units, the time and the region, as far as they are known."""
        time = layout.coords.get("time")
        units = units_of(layout.attrs)
        parts = [f"{layout.name} in {units}"] if layout.name and units else []
        if time is not None and not time.dims:
            parts.append(as_text(time.values[()]))
        parts += [f"{key} {as_typed(value)}" for key, value in (self.region or {}).items()]
        return ", ".join(parts)


def _field_quantities(labels: Labels) -> dict[str, tuple[str, str]]:
    """The kind and the variable of each quantity that every task has, by its name."""
    found = {}
    for kind in ("largest", "mean"):
        if len(labels.shapes) == 1:
            found[kind] = kind, next(iter(labels.shapes))
        if labels.are_named or labels.layouts:
            found |= {f"{kind}_{name}": (kind, name) for name in labels.shapes}
    return found


def _column(f: Quantity, index: int, x: Tensor) -> Tensor:
    return f(x).reshape(len(x), -1)[:, index]


def _variable(labels: Labels, name: str, x: Tensor) -> Tensor:
    """One variable of the samples x, (n, *its shape)."""
    part: Tensor = labels.parts(x.flatten(1) if labels.are_named else x)[name]
    return part.reshape(len(x), *labels.shapes[name])


def _largest(labels: Labels, name: str, weights: Tensor, x: Tensor) -> Tensor:
    """Each sample's largest value among those with a weight, (n,)."""
    part = _variable(labels, name, x)
    is_outside = resident(weights, x.device, weights.dtype) == 0
    lowest = -math.inf if part.is_floating_point() else part.min()
    return torch.where(is_outside, lowest, part).reshape(len(x), -1).amax(1)


def _mean(labels: Labels, name: str, weights: Tensor, x: Tensor) -> Tensor:
    """Each sample's sum of w x, (n,). The `weights` add up to 1, and are 0 where the samples are missing."""
    w = resident(weights, x.device, weights.dtype)
    return (torch.where(w > 0, _variable(labels, name, x), 0) * w).reshape(len(x), -1).sum(1)


class TailReport(StudyReport):
    """Seeds are not pooled, since they have other thresholds."""

    name = "tail"

    def records(self, series: Series, section: list[Series]) -> list[Record]:
        """The curve. Its last record also has the figures of the whole run."""
        summary = series.runs[0].summary
        records = [
            {"method": series.label, **{key: row[key] for key in ("quantity", "threshold", "stderr")}}
            | {"probability": row["mean"], "probability_low": row["low"], "probability_high": row["high"]}
            for row in series.rows
        ]
        last = records[-1]
        last |= {key: summary.get(key) for key in ("threshold_low", "threshold_high", "samples", *COSTS, "seconds")}
        last["independent"] = last["probability"] * (1 - last["probability"]) / last["stderr"] ** 2 or None
        last["how"] = summary["latent"]
        return records

    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        columns = verbatim("method", "quantity")
        columns |= {"threshold": interval("threshold", ".5g"), "probability": interval("probability")}
        columns |= {"samples": number("samples", ",d"), "as good as": number("independent"), "how": itemgetter("how")}
        notes = "; ".join([*_settings(section), "95% intervals in brackets"])
        title = f"{model}: the model's own odds of an extreme ({notes})"
        return [Table.of(title, list(filter(self.is_answer, records)), columns)]

    def figures(self, findings: curves.Findings, pictured: dict[str, Arrays], omissions: list[str]) -> Figures:
        section = [series for series, _ in findings]
        quantities = ", ".join(dict.fromkeys(series.rows[0]["quantity"] for series in section))
        figures: Figures = {"tail": return_levels({each.label: each.rows for each in section}, quantities)}
        setting = "; ".join(_settings(section))
        if figures["tail"] is not None:
            figures["tail"].suptitle(setting, fontsize=10, parse_math=False)
        if shown := {label: arrays["extremes"] for label, arrays in pictured.items() if "extremes" in arrays}:
            figures["extremes"] = figure = Figure(figsize=(12, 1.9 * len(shown) + 0.4), layout="constrained")
            figure.suptitle(f"Samples beyond the threshold{setting and ': ' + setting}", fontsize=10, parse_math=False)
            for (label, samples), part in zip(
                shown.items(), figure.subfigures(len(shown), squeeze=False)[:, 0], strict=True
            ):
                part.suptitle(label, fontsize=9, parse_math=False)
                samples = samples[:: math.ceil(len(samples) / SHOWN)]
                samples = samples.reshape(len(samples), *[size for size in samples.shape[1:] if size > 1] or [1])
                if samples.ndim == 2:
                    part.subplots().plot(samples.T, marker=".", linewidth=1)
                    continue
                colours = Colours.of(samples)
                pictures = list(map(_highest_slice, samples)) if colours is None else colours.pictures(samples)
                for panel, picture in zip(part.subplots(1, len(samples), squeeze=False)[0], pictures, strict=True):
                    image = panel.imshow(
                        picture, vmin=np.nanmin(samples), vmax=np.nanmax(samples), interpolation="nearest"
                    )
                    panel.set(xticks=[], yticks=[])
                if colours is None:
                    part.colorbar(image, ax=part.axes, pad=0.01)
        return figures

    def is_answer(self, record: Record) -> bool:
        return "how" in record

    def headline(self, record: Record) -> tuple[str, Interval]:
        measure = "probability" if record["threshold_low"] is None else "threshold"
        return measure, curves.interval_in(record, measure)


def _settings(section: list[Series]) -> list[str]:
    return list(dict.fromkeys(filter(None, (series.runs[0].summary.get("setting") for series in section))))


def _highest_slice(sample: np.ndarray) -> np.ndarray:
    slices = sample.reshape(-1, *sample.shape[-2:])
    return slices[np.nan_to_num(slices, nan=-np.inf).max((1, 2)).argmax()]
