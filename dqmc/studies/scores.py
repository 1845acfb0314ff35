"""A conditional model's scores over all of a task's cases."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.forecasts.outputs import members_dataset, moments, moments_dataset, provenance
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.plan import Plan
from dqmc.estimators.scores.case_sums import checked_sums
from dqmc.estimators.scores.cases import Case, sample_shape
from dqmc.estimators.scores.pooling import Scoring
from dqmc.estimators.scores.scorecard import Scores as Scorecard
from dqmc.estimators.scores.scoring import Forecast, Scorer
from dqmc.estimators.scores.tally import Tally
from dqmc.labelled.labels import Labels
from dqmc.labelled.lookups import BY_AREA
from dqmc.labelled.places import area_weights
from dqmc.labelled.regions import named_regions
from dqmc.samplers.streams import torch_generator
from dqmc.studies.maps import case_pictures, pictured_cases, pooled_pictures
from dqmc.studies.study import Findings, cases_summary, check_cases, check_plain_plan, costs, unused_quantities
from dqmc.studies.written import check_output, merge_output, output_in
from dqmc.tasks import Task
from dqmc.tasks.quantities import MAX_ROWS, imported
from dqmc.transfers import CPU, all_to_host, upload
from dqmc.transport.coordinates.regression import Regression

log = logging.getLogger(__name__)

# The sums that a case may have beside its model's, and the key of their score in a row.
COMPARED = {"control": "baseline", "uncalibrated": "uncalibrated"}


@dataclass(frozen=True)
class Scores:
    """`dqmc.score` on the first `cases` of the task, one saved piece of work for each.

    `keep` and `weights` default to the task's. `output` names a .nc or .zarr for each case's mean and spread, or for
    its `members`. A model that has a calibration is scored `uncalibrated` too, with the same noise.
    """

    cases: int | None = None
    keep: Sequence[str | int] | str | int | None = None
    weights: Any = None
    thresholds: Any = None
    output: str | None = None
    members: bool = False
    regions: Any = None
    uncalibrated: bool = True

    def check(self, task: Any, plan: Plan) -> None:
        check_cases(task)
        check_plain_plan(plan, "scores")
        if self.cases is not None:
            check_integer("study.cases", self.cases)
        if self.output is not None:
            check_output(self.output)
        elif self.members:
            raise DqmcError("study.members says what to write. Also give study.output=forecasts.nc, or a .zarr.")

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        unused = unused_quantities()
        if getattr(type(task), "calibration", Task.calibration) is Task.calibration:
            unused["study.uncalibrated"] = "this task's models have no calibration"
        return unused

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        cases = task.cases(self.cases, progress)
        (counted,) = runner("count", 1, lambda _: {"cases": cases.count()})
        first, count = cases.read(0), counted["cases"]
        scorer = Scorer(transport, first.condition, plan, Scoring(), runner)
        labels = scorer.laid_out(first, transport, sample_shape(transport))[1]
        scorer.scoring = scoring = self._scoring(task, labels)
        output = output_in(runner, self.output) if self.output else None
        pictured = pictured_cases(count)
        is_compared = self.uncalibrated and getattr(transport, "calibration", None) is not None
        uncalibrated = transport.uncalibrated() if is_compared else None

        def compute(number: int) -> Record:
            forecast = scorer.forecast(number, case := cases.read(number))
            found: Record = {"sums": _sums(scorer, number, case, forecast, uncalibrated)}
            if number in pictured:
                found["pictures"] = case_pictures(forecast, case if number == 0 else None, scorer.groups)
            if output is not None:
                found["written"] = (
                    {"members": forecast.members} if self.members else moments(forecast.members, scorer.groups)
                )
            found = all_to_host(found)
            record = {name: checked_sums(each) for name, each in found.pop("sums").items()}
            if output is not None:
                as_dataset = members_dataset if self.members else moments_dataset
                output.write(number, as_dataset(forecast.labels, **found.pop("written")))
            return record | found

        driver = scorer.driver
        records = driver.stage("case", count, lambda number: driver.falling_back_to_host(lambda: compute(number)))
        tally, run = scorer.tallied(record["model"] for record in records)
        scores = Scorecard(tally, run)
        rows = [row | {"lead": row["at"].get("lead"), "n": plan.n, **costs(scores.run)} for row in scores.rows()]
        for name, key in ((name, key) for name, key in COMPARED.items() if name in records[0]):
            other = Tally.empty(labels, scoring, groups=1 if name == "control" else tally.groups)
            for record in records:
                other.add(record[name])
            found = {_place(row): row["mean"] for row in Scorecard(other, run).rows()}
            rows = [row | {key: found.get(_place(row))} for row in rows]
        summary = cases_summary("scores", records, run) | {"left_out": scores.left_out}
        summary |= {"improvement": scores.rows(scores.improvement), "worth": scores.rows(scores.worth)}
        if output is not None:
            summary["output"] = merge_output(output, count, provenance(scorer, run), True, runner)
        errors = [row["mean"] for row in rows if row["quantity"] == "crps" and row["mean"] is not None]
        arrays = pooled_pictures(records, labels, first) | tally.as_arrays()
        return Findings(rows, summary, arrays, float(np.mean(errors)))

    def _scoring(self, task: Any, labels: Labels) -> Scoring:
        weights = task.weights if self.weights is None else self.weights
        if self.weights is None and weights == BY_AREA:
            weights = {name: _areas_if_known(labels, name) for name in labels.shapes}
        elif isinstance(weights, str) and weights != BY_AREA:
            weights = None if weights == "equal" else imported("weights", weights, "study")
        weights = all_to_host(weights() if callable(weights) else weights)
        regions = imported("regions", self.regions, "study") if isinstance(self.regions, str) else self.regions
        regions = all_to_host(named_regions(regions() if callable(regions) else regions))
        scoring = Scoring(weights, task.keep if self.keep is None else self.keep, regions=regions)
        if (cells := sum(math.prod(scoring.kept_layout(labels, name).shape) for name in labels.shapes)) > MAX_ROWS:
            raise DqmcError(f"study.keep leaves {cells:,} places, and a report holds {MAX_ROWS:,}. Use dqmc.score.")
        return replace(scoring, thresholds=self.thresholds)


def _sums(scorer: Scorer, number: int, case: Case, forecast: Forecast, uncalibrated: Any) -> dict[str, Any]:
    sums, members = {"model": scorer.sums(number, forecast)}, forecast.members
    if (control := control_of(case, scorer.model, members.shape[:2].numel(), members.device)) is not None:
        # Where the members are masked, the control is not scored either.
        control = control.view(1, -1, *forecast.truth.shape).where(~members[0, 0].isnan(), math.nan)
        sums["control"] = forecast.sums_of(control, torch_generator(0))
    if uncalibrated is not None:
        drawn = scorer.draw_members(number, uncalibrated.given(case.condition))
        sums["uncalibrated"] = scorer.sums(number, forecast._replace(members=drawn.members.view_as(members)))
    return sums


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
