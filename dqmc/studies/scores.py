"""A conditional model's scores over all of a task's cases."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.driver import Record, Runner
from dqmc.estimators.plan import Plan
from dqmc.estimators.scores.case_sums import checked_sums
from dqmc.estimators.scores.cases import Case, sample_shape
from dqmc.estimators.scores.pooling import Scoring
from dqmc.estimators.scores.scorecard import Scores as Scorecard
from dqmc.estimators.scores.scoring import Forecast, Scorer
from dqmc.estimators.scores.tally import Tally
from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import Layout
from dqmc.labelled.lookups import BY_AREA
from dqmc.labelled.places import area_weights, degrees_of
from dqmc.labelled.roles import Role
from dqmc.samplers.streams import torch_generator
from dqmc.studies.outputs import Output
from dqmc.studies.study import Findings, check_cases, check_plain_plan, costs, unused_quantities
from dqmc.tasks.quantities import MAX_ROWS, imported
from dqmc.transfers import CPU, all_to_host, upload
from dqmc.transport.regression import Regression

log = logging.getLogger(__name__)

MOST_SHOWN = 4


@dataclass(frozen=True)
class Scores:
    """`dqmc.score` on the first `cases` of the task, one saved piece of work for each.

    `keep` and `weights` default to the task's. `output` names a .nc or .zarr for each case's mean and spread, or for
    its `members`.
    """

    cases: int | None = None
    keep: Sequence[str | int] | str | int | None = None
    weights: Any = None
    thresholds: Any = None
    output: str | None = None
    members: bool = False

    def check(self, task: Any, plan: Plan) -> None:
        check_cases(task)
        check_plain_plan(plan, "scores")
        if self.cases is not None:
            check_integer("study.cases", self.cases)
        if self.output is not None:
            Output(Path(), str(self.output), self.members)
        elif self.members:
            raise DqmcError("study.members says what to write. Also give study.output=forecasts.nc, or a .zarr.")

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        return unused_quantities()

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        cases = task.cases(self.cases, progress)
        (counted,) = runner("count", 1, lambda _: {"cases": cases.count()})
        first, count = cases.read(0), counted["cases"]
        scorer = Scorer(transport, first.condition, plan, Scoring(), runner)
        labels = scorer.laid_out(first, transport, sample_shape(transport))[1]
        scorer.scoring = scoring = self._scoring(task, labels)
        output = self.output and Output(getattr(runner, "folder", Path("replicates")), str(self.output), self.members)

        def compute(number: int) -> Record:
            forecast = scorer.forecast(number, case := cases.read(number))
            sums = {"model": scorer.sums(number, forecast)}
            if (control := control_of(case, transport, plan.n * plan.replicates, forecast.members.device)) is not None:
                # Where the members are masked, the control is not scored either.
                members = control.view(1, -1, *forecast.truth.shape).where(~forecast.members[0, 0].isnan(), math.nan)
                sums["control"] = scorer.sums_of(members, forecast, torch_generator(0))
            found: Record = {"sums": sums, "shown": _shown(forecast) if number == 0 else None}
            found["written"] = output.fields(forecast, scorer.groups) if output else None
            found = all_to_host(found)
            record = {name: checked_sums(each) for name, each in found["sums"].items()}
            if output:
                output.write(number, forecast.labels, found["written"])
            return record | ({"shown": found["shown"]} if number == 0 else {})

        driver = scorer.driver
        records = driver.stage("case", count, lambda number: driver.falling_back_to_host(lambda: compute(number)))
        tally, run = scorer.tallied(record["model"] for record in records)
        scores = Scorecard(tally, run)
        rows = [row | {"lead": row["at"].get("lead"), "n": plan.n, **costs(scores.run)} for row in scores.rows()]
        if "control" in records[0]:
            controls = Tally.empty(labels, scoring, groups=1)
            for record in records:
                controls.add(record["control"])
            found = {_place(row): row["mean"] for row in Scorecard(controls, run).rows()}
            rows = [row | {"baseline": found.get(_place(row))} for row in rows]
        summary = {"study": "scores", "cases": count, "members": plan.n * plan.replicates, "left_out": scores.left_out}
        summary |= {"latent": scores.run.latent, "noise": scores.run.noise or None, **costs(scores.run)}
        summary["pilot_evaluations"] = scores.run.pilot_evaluations
        summary |= {"seconds": sum(record["seconds"] for record in records), "worth": scores.rows(scores.worth)}
        if output:
            summary["output"] = _merged(output, count, runner)
        errors = [row["mean"] for row in rows if row["quantity"] == "crps" and row["mean"] is not None]
        arrays = {key: part.numpy() for key, part in records[0]["shown"].items()} | tally.as_arrays()
        return Findings(rows, summary, arrays, float(np.mean(errors)))

    def _scoring(self, task: Any, labels: Labels) -> Scoring:
        weights = task.weights if self.weights is None else self.weights
        if self.weights is None and weights == BY_AREA:
            weights = {name: _areas_if_known(labels, name) for name in labels.shapes}
        elif isinstance(weights, str) and weights != BY_AREA:
            weights = None if weights == "equal" else imported("weights", weights, "study")
        weights = all_to_host(weights() if callable(weights) else weights)
        scoring = Scoring(weights, task.keep if self.keep is None else self.keep)
        axes = scoring.kept_axes(labels)
        if (cells := sum(math.prod(labels.shapes[name][i] for i in axes[name]) for name in axes)) > MAX_ROWS:
            raise DqmcError(f"study.keep leaves {cells:,} places, and a report holds {MAX_ROWS:,}. Use dqmc.score.")
        return replace(scoring, thresholds=self.thresholds)


def _merged(output: Output, count: int, runner: Runner) -> str:
    def merge(_: int) -> Record:
        output.merge(count)
        return {}

    runner("output", 1, merge)
    if not output.path.exists():
        raise DqmcError(f"This job wrote {output.path}, and it is gone. Delete {output.pieces} to make it again.")
    return str(output.path)


def control_of(case: Case, transport: Any, members: int, device: torch.device = CPU) -> Tensor | None:
    """The cheapest forecast's members: the task's own, or the linear fit with quantiles of its normal error."""
    if case.baseline is not None:
        return upload(case.baseline, device)[None]
    if not isinstance(getattr(transport, "coordinates", None), Regression):
        return None
    quantiles = upload(torch.special.ndtri((torch.arange(members, device=CPU) + 0.5) / members), device)
    return transport.coordinates.decode(quantiles.view(-1, 1, 1, 1), upload(case.condition, device)[None])


def _place(row: dict[str, Any]) -> tuple[Any, ...]:
    return row["quantity"], row["variable"], *row["at"].values()


def _areas_if_known(labels: Labels, name: str) -> str | None:
    if area_weights(labels.layout(name)) is not None:
        return BY_AREA
    log.info(f"{name} has no latitudes, so its cells get equal weights.")
    return None


def _rows_rise(layout: Layout) -> bool:
    """Then a map is drawn with its last row on top."""
    if len(layout.dims) < 2:
        return False
    rows, latitude = layout.dims[-2], degrees_of(layout, Role.LATITUDE)
    along = layout.coords.get(rows, latitude)
    if along is None or rows not in along.dims:
        return False
    first, last = (along.values.take(end, along.dims.index(rows)) for end in (0, -1))
    return bool(np.mean(first < last) > 0.5)


def _shown(forecast: Forecast) -> dict[str, Tensor]:
    """For each of the first variables: the truth, one member, and the members' mean and spread, at the last slice."""
    members, shown = forecast.members.flatten(0, 1).float(), {}
    truth = upload(forecast.truth, members.device, torch.float32)
    fields = torch.stack([truth, members[0], members.mean(0), members.std(0, correction=0)])
    for name, part in list(forecast.labels.parts(fields).items())[:MOST_SHOWN]:
        part = part.reshape(4, *[size for size in part.shape[1:] if size > 1] or [1])
        part = part.flatten(1, -3)[:, -1] if part.ndim > 3 else part
        is_rising = part.ndim > 2 and _rows_rise(forecast.labels.layout(name))
        shown[f"case:{name if forecast.labels.are_named else ''}"] = (part.flip(1) if is_rising else part).clone()
    return shown
