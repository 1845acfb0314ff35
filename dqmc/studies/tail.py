"""The odds that one of a task's quantities is extreme."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from dqmc.errors import DqmcError, check_choice, check_integer
from dqmc.estimators.driver import Runner
from dqmc.estimators.extremes.curve import checked_goal
from dqmc.estimators.extremes.tail import check_plan, run_tail
from dqmc.estimators.integrands.integrand import Quantity
from dqmc.estimators.plan import AutomaticSampler, Plan
from dqmc.labelled.labels import Labels
from dqmc.progress import showing_progress
from dqmc.samplers import IID
from dqmc.studies.examples import FEWEST_EXAMPLES, examples_of
from dqmc.studies.study import Findings, check_plain_plan, costs
from dqmc.tasks import ExpectationTask
from dqmc.transport.boundary import Boundary

SHOWN = 16


@dataclass(frozen=True)
class Tail:
    """`dqmc.tail` on the `quantity` of that name, by default the task's first. A conditional model gets one `case`.

    Every task also has "largest", the highest value in a sample; with named variables that is "largest_NAME".
    """

    threshold: float | None = None
    probability: float | None = None
    quantity: str | None = None
    case: int = 0
    gradient: bool = False

    def check(self, task: Any, plan: Plan) -> None:
        if (self.threshold is None) == (self.probability is None):
            raise DqmcError("Give either study.threshold=X, for its probability, or study.probability=P, as 1e-5.")
        checked_goal(self.threshold, self.probability)
        check_integer("study.case", self.case, minimum=0)
        check_choice("study.gradient", self.gradient, (False, True))
        check_plain_plan(plan, "tail", may_have="rel_tol")
        check_plan(plan)

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        unused = {"task.exact": "that is an expectation, and this study is of a tail"}
        if not isinstance(plan.sampler, IID | AutomaticSampler):
            unused["sampler"] = "a tail starts from independent points (iid), or else from even ones of its own (auto)"
        if not task.has_cases:
            unused["study.case"] = "this task has no cases"
        return unused

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        case = None
        if task.has_cases:
            if (cases := task.cases(self.case + 1, progress)).count() <= self.case:
                raise DqmcError(f"study.case is {self.case}, and there are {cases.count()} cases, counted from 0.")
            transport = transport.given((case := cases.read(self.case)).condition)
        example = examples_of(transport, plan, FEWEST_EXAMPLES, runner)
        labels = transport.labels or (case and case.labels) or Labels.plain(example.shape[1:])
        scores: dict[str, Callable[[Tensor], Tensor]] = {}
        if isinstance(task, ExpectationTask):
            quantities = task.quantities_for(example, transport)
            f = Quantity(quantities.f, transport)
            scores = {name: partial(_column, f, index) for index, name in enumerate(quantities.names)}
        for name in labels.shapes:
            scores.setdefault("largest" + f"_{name}" * (len(labels.shapes) > 1), partial(_largest, labels, name))
        check_choice("study.quantity", quantity := self.quantity or next(iter(scores)), scores)
        score, goal = Boundary("f", scores[quantity], transport.device), checked_goal(self.threshold, self.probability)
        with showing_progress("Climbing", None, "steps", wanted=progress):
            tail = run_tail(score, transport, goal, plan, self.gradient, runner)

        def extremes(_: int) -> dict[str, Any]:
            members = tail.some_members(SHOWN)
            assert members.weights is not None
            samples = members.samples[members.weights > 0].float()
            name = next((name for name in labels.shapes if quantity == f"largest_{name}"), next(iter(labels.shapes)))
            return {"samples": labels.parts(samples.flatten(1) if labels.are_named else samples)[name].clone()}

        rows = [{"quantity": quantity, "lead": None, "n": plan.n, **costs(tail)} | row for row in tail.rows()]
        summary: dict[str, Any] = {"study": "tail", "quantity": quantity, "latent": tail.method}
        summary |= {"stopped_by": tail.stopped_by, **costs(tail), "samples": tail.samples, "seconds": tail.seconds}
        summary |= {"probability": rows[-1]["mean"], "threshold": rows[-1]["threshold"]}
        if self.probability is not None:
            summary |= dict(zip(("threshold_low", "threshold_high"), tail.threshold().interval(), strict=True))
        arrays = {"extremes": runner("extremes", 1, extremes)[0]["samples"].numpy()} if tail.answer.value else {}
        return Findings(rows, summary, arrays, tail.answer.error / tail.answer.value if tail.answer.value else None)


def _column(f: Quantity, index: int, x: Tensor) -> Tensor:
    return f(x).reshape(len(x), -1)[:, index]


def _largest(labels: Labels, name: str, x: Tensor) -> Tensor:
    part = labels.parts(x.flatten(1) if labels.are_named else x)[name].reshape(len(x), -1)
    return part.masked_fill(part.isnan(), -math.inf).amax(1) if part.is_floating_point() else part.amax(1)
