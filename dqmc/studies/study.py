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
    """The rows and the summary of results.json, the arrays that figures need, and the `headline` that sweeps minimize.

    Where a study repeats its work for several `contexts`, its costs are those of one.
    """

    rows: list[dict[str, Any]]
    summary: dict[str, Any]
    arrays: dict[str, Any]
    headline: float | None
    contexts: int = 1

    def with_checks(self, spent: dict[str, int]) -> "Findings":
        """The same, with what the job `spent` on trials and examples added to every cost."""

        def raised(entry: dict[str, Any]) -> dict[str, Any]:
            return entry | {key: entry[key] + spent[key] // self.contexts for key in COSTS if entry.get(key)}

        rows = [raised(row) for row in self.rows]
        return replace(self, rows=rows, summary=raised(self.summary) | {"checks": spent})


def costs(run: Result | Tail) -> dict[str, int]:
    """In solver steps, and in calls of the network."""
    return {"cost": run.cost, "network_calls": run.network_calls}


def run_summary(run: Result | Tail, seconds: float) -> dict[str, Any]:
    """What every study's summary says: how the samples were drawn, and what that took."""
    summary: dict[str, Any] = {**costs(run), "seconds": seconds}
    if isinstance(run, Tail):
        return summary | {"latent": run.method}
    return summary | {"latent": run.latent, "pilot_evaluations": run.pilot_evaluations}


def curve_summary(curve: Curve) -> dict[str, Any]:
    """The `run_summary` of an estimate at its full size, with its levels and its noise."""
    last = curve.results[-1]
    return run_summary(last, curve.seconds) | {
        "stopped_by": last.stopped_by,
        "levels": last.levels and [{"steps": steps, "n": n} for steps, n in last.levels.items()],
        "noise": last.noise or None,
        "spread_share": last.stratified_share,
        "pilot_seconds": curve.pilot_seconds,
    }


def cases_summary(study: str, records: Sequence[Record], run: Result) -> dict[str, Any]:
    """The `run_summary` of many cases' ensembles. Each case has one of the `records`."""
    seconds = sum(record["seconds"] for record in records)
    sizes = {"cases": len(records), "members": run.n * run.replicates}
    return {"study": study, **sizes, **run_summary(run, seconds), "noise": run.noise or None}


class Study(Protocol):
    """One choice of `study=`. Its fields are its options in the config.

    It may also have `unused_keys(task, plan)`: the config's keys that it does not use, each with the reason. One
    that reads a task's cases has a `case_count`, which is None for all of them. One that `writes_members` gets
    independent ones, unless the user names a sampler.
    """

    def check(self, task: Any, plan: Plan) -> None:
        """Refuse a combination that cannot work, before any model is loaded."""

    def run(self, task: Any, transport: Transport, plan: Plan, runner: Runner, progress: bool) -> Findings:
        """Do the work. What goes through the `runner` is saved, shared among devices, and skipped on resuming."""


def unused_quantities() -> dict[str, str]:
    """The `unused_keys` of any study that has no f."""
    return dict.fromkeys(("task.f", "task.names", "task.exact"), "this study compares whole samples with the truth")


def check_cases(task: Any) -> None:
    """For a study of a conditional model."""
    if not task.has_cases:
        raise DqmcError(
            f"The {type(task).__name__} task has no cases or forecast contexts. Use study=convergence, or give "
            "experiment=pretrained a task.cases=module.function."
        )


def check_plain_plan(plan: Plan, study: str, may_have: str = "") -> None:
    """For a study of the model's own samples, drawn as they are. It `may_have` one of the plan's refinements."""
    if plan.estimator.weighted:
        raise DqmcError(
            f"The {study} study is of the model itself, and takes no target's density. Use estimator=plain."
        )
    for key, default in {"abs_tol": None, "rel_tol": None, "rotation": "none", "control_steps": None}.items():
        if key != may_have and getattr(plan, key) != default:
            raise DqmcError(f"The {study} study takes no {key}. Leave it out.")
