"""What an evaluation job asks of a study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.rounds import Curve
from dqmc.estimators.extremes.curve import Tail
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result
from dqmc.transport import Transport

COSTS = ("cost", "network_calls")


@dataclass(frozen=True)
class Findings:
    """The rows and the summary of results.json, the arrays that figures need, and the number to minimize.

    Its costs are those of one in so many `contexts`.
    """

    rows: list[dict[str, Any]]
    summary: dict[str, Any]
    arrays: dict[str, Any]
    headline: float | None
    contexts: int = 1

    def with_checks(self, spent: dict[str, int]) -> "Findings":
        """Every cost also has what the job `spent` on trials and examples."""

        def raised(entry: dict[str, Any]) -> dict[str, Any]:
            return entry | {key: entry[key] + spent[key] // self.contexts for key in COSTS if entry.get(key)}

        return replace(self, rows=list(map(raised, self.rows)), summary=raised(self.summary) | {"checks": spent})


def costs(run: Result | Tail) -> dict[str, int]:
    """In solver steps, and in calls of the network."""
    return {"cost": run.cost, "network_calls": run.network_calls}


def run_summary(curve: Curve) -> dict[str, Any]:
    """How an estimate was made, and what it took."""
    last = curve.results[-1]
    return {
        "stopped_by": last.stopped_by,
        "latent": last.latent,
        "levels": last.levels and [{"steps": steps, "n": n} for steps, n in last.levels.items()],
        "noise": last.noise or None,
        "spread_share": last.spread_share,
        **costs(last),
        "pilot_evaluations": last.pilot_evaluations,
        "pilot_seconds": curve.pilot_seconds,
        "seconds": curve.seconds,
    }


def cases_summary(study: str, records: Sequence[Record], run: Result) -> dict[str, Any]:
    """How the members of many cases were drawn, and what that took. Each case has one of the `records`."""
    return {
        "study": study,
        "cases": len(records),
        "members": run.n * run.replicates,
        "latent": run.latent,
        "noise": run.noise or None,
        **costs(run),
        "pilot_evaluations": run.pilot_evaluations,
        "seconds": sum(record["seconds"] for record in records),
    }


class Study(Protocol):
    """It may also have `unused_keys(task, plan)`: the config's keys that it does not use, each with the reason."""

    def check(self, task: Any, plan: Plan) -> None:
        """Refuse a combination that cannot work, before any model is loaded."""

    def run(self, task: Any, transport: Transport, plan: Plan, runner: Runner, progress: bool) -> Findings: ...


def unused_quantities() -> dict[str, str]:
    return dict.fromkeys(("task.f", "task.names", "task.exact"), "this study compares whole samples with the truth")


def check_cases(task: Any) -> None:
    if not task.has_cases:
        raise DqmcError(
            f"The {type(task).__name__} task has no cases or forecast contexts. Use study=convergence, or give "
            "experiment=pretrained a task.cases=module.function."
        )


def check_plain_plan(plan: Plan, study: str, may_have: str = "") -> None:
    """For a study of the model's own samples, drawn as they are."""
    if plan.estimator.weighted:
        raise DqmcError(
            f"The {study} study is of the model itself, and takes no target's density. Use estimator=plain."
        )
    for key, default in {"abs_tol": None, "rel_tol": None, "rotation": "none", "control_steps": None}.items():
        if key != may_have and getattr(plan, key) != default:
            raise DqmcError(f"The {study} study takes no {key}. Leave it out.")
