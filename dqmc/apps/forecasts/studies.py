"""`study=scores` and `study=predict`: a conditional model over a task's cases, each a saved piece of work."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from dqmc.apps.forecasts.forecaster import Condition, FieldModel, Forecaster
from dqmc.apps.forecasts.maps import case_pictures, pictured_cases, pooled_pictures
from dqmc.apps.forecasts.outputs import (
    Output,
    check_output,
    members_dataset,
    merge_output,
    moments,
    moments_dataset,
    output_in,
    provenance,
)
from dqmc.apps.forecasts.pooling import Scoring
from dqmc.apps.forecasts.prediction import predict_case
from dqmc.apps.forecasts.scorecard import Scores as Scorecard
from dqmc.apps.forecasts.scoring import Forecast, Scorer
from dqmc.apps.forecasts.storing import as_arrays
from dqmc.apps.forecasts.sums import BlockSums, checked_sums
from dqmc.devices import all_to_host
from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.plan import Plan, Record, Runner
from dqmc.estimators.result import Result
from dqmc.labelled.lookups import BY_AREA, EQUAL, named_regions
from dqmc.samplers.points import torch_generator
from dqmc.structure import Labels
from dqmc.studies.study import Findings, Study, cases_summary, check_cases, check_plain_plan, costs
from dqmc.tasks.cases import Case, control_of, sample_shape
from dqmc.tasks.task import MAX_ROWS, Calibrates, conditions_of, imported

# A conditional model's scores over all of a task's cases.

log = logging.getLogger(__name__)

# The forecasts whose sums a saved case may have beside its model's, and the key of their score in a row.
# A file's readers will take its members for independent ones, whatever its attributes say.
INDEPENDENT_MEMBERS = {"sampler": "iid"}
COMPARED = {"control": "baseline", "uncalibrated": "uncalibrated"}


@runtime_checkable
class KeepsAxes(Protocol):
    """A task whose cases are scored apart along some axes, unless the study says otherwise."""

    keep: Sequence[str | int]


@dataclass(frozen=True)
class Scores(Study):
    """`dqmc.score` on the first `cases` of the task, one saved piece of work for each.

    `keep` defaults to the task's. `output` names a .nc or .zarr for each case's mean and spread, or for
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
    missing: Any = None
    reads_cases = True
    report = "dqmc.apps.forecasts.report.ScoresReport"

    @property
    def case_count(self) -> int | None:
        return self.cases

    @property
    def defaults(self) -> dict[str, Any]:
        return INDEPENDENT_MEMBERS if self.members else {}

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
        unused = super().unused_keys(task, plan)
        if not isinstance(task, Calibrates):
            unused["study.uncalibrated"] = "this task's models have no calibration"
        return unused

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        cases = task.cases(self.cases, progress)
        count = cases.count()
        first = cases.read(0)
        # The weights and regions need the truth's labels, which only a scorer can lay out.
        scorer = Scorer(transport, first.condition, plan, Scoring(missing=self.missing), runner)
        _, labels = scorer.laid_out(first, transport, sample_shape(transport))
        scorer.scoring = self._scoring(task, labels)
        output = output_in(runner, self.output) if self.output else None
        pictured = pictured_cases(count)
        is_calibrated = isinstance(transport, FieldModel) and transport.calibration is not None
        uncalibrated = transport.uncalibrated() if self.uncalibrated and is_calibrated else None

        def one_case(number: int) -> Record:
            return self._case_record(scorer, number, cases.read(number), uncalibrated, number in pictured, output)

        driver = scorer.driver
        records = driver.stage("case", count, lambda number: driver.falling_back_to_host(partial(one_case, number)))
        sums, run = scorer.add_up(record["model"] for record in records)
        scores = Scorecard(sums, run)
        rows = [row | {"lead": row["at"].get("lead"), "n": plan.n, **costs(run)} for row in scores.rows()]
        for name, key in COMPARED.items():
            if name in records[0]:
                values = _compared_scores(name, records, scorer, run)
                rows = [row | {key: values.get(_place(row))} for row in rows]

        summary = cases_summary("scores", records, run) | {
            "left_out": scores.left_out,
            "improvement": scores.rows(scores.improvement),
            "worth": scores.rows(scores.worth),
        }
        if output is not None:
            summary["output"] = merge_output(output, count, provenance(scorer, run), by_time=True, runner=runner)
        crps = [row["mean"] for row in rows if row["quantity"] == "crps" and row["mean"] is not None]
        arrays = pooled_pictures(records, labels, first) | as_arrays(sums)
        return Findings(rows, summary, arrays, headline=float(np.mean(crps)))

    def _case_record(
        self, scorer: Scorer, number: int, case: Case, uncalibrated: Any, is_pictured: bool, output: Output | None
    ) -> Record:
        """What is saved of one case: the sums of each forecast, and any pictures. Its `output` is written too."""
        forecast = scorer.forecast(number, case)
        sums = _sums(scorer, number, case, forecast, uncalibrated)
        pictures = case_pictures(forecast, number == 0, scorer.sub_ensembles) if is_pictured else {}
        written = {}
        if output is not None and self.members:
            written = {"members": forecast.members}
        elif output is not None:
            written = moments(forecast.members, scorer.sub_ensembles)
        sums, pictures, written = all_to_host((sums, pictures, written))  # with one wait

        record: Record = {name: checked_sums(own) for name, own in sums.items()}
        if is_pictured:
            record["pictures"] = pictures
        if output is not None:
            as_dataset = members_dataset if self.members else moments_dataset
            output.write(number, as_dataset(forecast.labels, **written))
        return record

    def _scoring(self, task: Any, labels: Labels) -> Scoring:
        keep = task.keep if self.keep is None and isinstance(task, KeepsAxes) else self.keep
        scoring = Scoring(self._weights(), keep, self.thresholds, self._regions(), self.missing)
        places = sum(math.prod(scoring.kept_layout(labels, name).shape) for name in labels.shapes)
        if places > MAX_ROWS:
            raise DqmcError(f"study.keep leaves {places:,} places, and a report holds {MAX_ROWS:,}. Use dqmc.score.")
        return scoring

    def _weights(self) -> Any:
        weights = self.weights
        if isinstance(weights, str) and weights not in (BY_AREA, EQUAL):
            weights = imported("weights", weights, "study")
        return all_to_host(weights() if callable(weights) else weights)

    def _regions(self) -> Any:
        regions = imported("regions", self.regions, "study") if isinstance(self.regions, str) else self.regions
        return all_to_host(named_regions(regions() if callable(regions) else regions))


def _sums(scorer: Scorer, number: int, case: Case, forecast: Forecast, uncalibrated: Any) -> dict[str, Any]:
    """The `case_sums` of the model, and of those of COMPARED that it has."""
    members = forecast.members
    sums = {"model": scorer.sums(number, forecast)}
    control = control_of(case, scorer.model, members.shape[:2].numel(), members.device)
    if control is not None:
        # Where the members are masked, the control is not scored either.
        control = control.view(1, -1, *forecast.truth.shape).where(~members[0, 0].isnan(), math.nan)
        sums["control"] = forecast.sums_of(control, torch_generator(0))
    if uncalibrated is not None:
        drawn = scorer.draw(uncalibrated.given(case.condition), forecast.seed)
        sums["uncalibrated"] = scorer.sums(number, forecast._replace(members=drawn.members.view_as(members)))
    return sums


def _compared_scores(name: str, records: Sequence[Record], scorer: Scorer, run: Result) -> dict[tuple[Any, ...], Any]:
    """The scores of one of COMPARED, by their rows' places."""
    sub_ensembles = 1 if name == "control" else scorer.sub_ensembles
    sums = BlockSums.empty(scorer.first, scorer.scoring, sub_ensembles)
    for record in records:
        sums.add(record[name])
    return {_place(row): row["mean"] for row in Scorecard(sums, run).rows()}


def _place(row: dict[str, Any]) -> tuple[Any, ...]:
    return row["quantity"], row["variable"], *row["at"].values()


# A conditional model's members for conditions that need no truth.


@dataclass(frozen=True)
class Predict(Study):
    """`dqmc.predict` on the task's first `cases` conditions, one saved piece of work for each.

    `output` names the .nc or .zarr that is written in the run's folder.
    """

    output: str = "members.nc"
    cases: int | None = None
    needs_truths = False
    reads_cases = True
    report = "dqmc.apps.forecasts.report.PredictionReport"

    @property
    def case_count(self) -> int | None:
        return self.cases

    @property
    def defaults(self) -> dict[str, Any]:
        return INDEPENDENT_MEMBERS

    def check(self, task: Any, plan: Plan) -> None:
        check_cases(task)
        check_plain_plan(plan, "predict")
        check_output(self.output)
        if self.cases is not None:
            check_integer("study.cases", self.cases)

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        reason = "a prediction takes all the times of the condition, and the checkpoint knows its variables"
        options = ("validation", "test", "condition_variables")
        return super().unused_keys(task, plan) | {f"task.{option}": reason for option in options}

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        cases = conditions_of(task, transport, self.cases, progress)
        count = cases.count()
        first = cases.read(0).condition
        forecaster = Forecaster(transport, first, plan, runner)
        output = output_in(runner, self.output)

        def compute(number: int) -> Record:
            dataset, noise = predict_case(forecaster, number, cases.read(number).condition)
            output.write(number, dataset)
            return {"noise": noise}

        records = forecaster.driver.stage("case", count, compute)
        noise = sum((Counter(record["noise"]) for record in records), Counter[str]())
        run = forecaster.account(count, noise)
        summary = cases_summary("predict", records, run)
        by_time = isinstance(first, Condition)
        summary["output"] = merge_output(output, count, provenance(forecaster, run), by_time, runner)
        return Findings([], summary, {}, None)
