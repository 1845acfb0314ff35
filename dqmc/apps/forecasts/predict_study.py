"""A conditional model's members for conditions that need no truth."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar

from dqmc.apps.forecasts.forecaster import Condition, Forecaster
from dqmc.apps.forecasts.outputs import provenance
from dqmc.apps.forecasts.prediction import predict_case
from dqmc.apps.forecasts.written import check_output, merge_output, output_in
from dqmc.errors import check_integer
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.plan import Plan
from dqmc.studies.study import Findings, Study, cases_summary, check_cases, check_plain_plan, unused_quantities
from dqmc.tasks.task import conditions_of


@dataclass(frozen=True)
class Predict(Study):
    """`dqmc.predict` on the task's first `cases` conditions, one saved piece of work for each.

    `output` names the .nc or .zarr that is written in the run's folder.
    """

    output: str = "members.nc"
    cases: int | None = None
    needs_truths: ClassVar[bool] = False
    reads_cases: ClassVar[bool] = True

    @property
    def case_count(self) -> int | None:
        return self.cases

    @property
    def writes_members(self) -> bool:
        return True

    def check(self, task: Any, plan: Plan) -> None:
        check_cases(task)
        check_plain_plan(plan, "predict")
        check_output(self.output)
        if self.cases is not None:
            check_integer("study.cases", self.cases)

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        reason = "a prediction takes all the times of the condition, and the checkpoint knows its variables"
        options = ("validation", "test", "condition_variables")
        return unused_quantities() | {f"task.{option}": reason for option in options}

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
