"""What an evaluation job asks of a study, and the runner that saves and shares its work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from dqmc.errors import DqmcError
from dqmc.estimators.plan import Plan, Record, Runner
from dqmc.estimators.result import Result
from dqmc.estimators.rounds import Curve
from dqmc.files import check_version, remove_partials
from dqmc.progress import progress_bar
from dqmc.tasks.task import has_cases
from dqmc.training.checkpoint import read_tensors, write_tensors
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


def costs(run: Result) -> dict[str, int]:
    """In solver steps, and in calls of the network."""
    return {"cost": run.cost, "network_calls": run.network_calls}


def run_summary(run: Result, seconds: float) -> dict[str, Any]:
    """What every study's summary says: how the samples were drawn, and what that took."""
    return {**costs(run), "seconds": seconds, "latent": run.latent, "pilot_evaluations": run.pilot_evaluations}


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


class Study(ABC):
    """One choice of `study=`: a dataclass whose fields are its options in the config."""

    # The dotted name of its `dqmc.reporting.studies.StudyReport`, which has its records, tables and figures.
    # With none, it is that of the convergence study, or of the stability study if its rows have leads.
    report: ClassVar[str] = ""
    # Whether it reads a task's cases, and whether it needs their truths.
    reads_cases: ClassVar[bool] = False
    needs_truths: ClassVar[bool] = True
    # The name of a file that it writes in the run's folder.
    output: str | None = None

    @property
    def case_count(self) -> int | None:
        """How many cases it reads; None is all."""
        return None

    @property
    def defaults(self) -> dict[str, Any]:
        """Keys and groups that it sets in place of the experiment, unless the user has chosen them."""
        return {}

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        """The config's keys that it does not use, each with the reason."""
        reason = "this study compares whole samples with the truth"
        return dict.fromkeys(("task.f", "task.names", "task.exact"), reason) if self.reads_cases else {}

    @abstractmethod
    def check(self, task: Any, plan: Plan) -> None:
        """Refuse a combination that cannot work, before any model is loaded."""

    @abstractmethod
    def run(self, task: Any, transport: Transport, plan: Plan, runner: Runner, progress: bool) -> Findings:
        """Do the work. What goes through the `runner` is saved, shared among devices, and skipped on resuming."""


def check_cases(task: Any) -> None:
    """For a study of a conditional model."""
    if not has_cases(task):
        raise DqmcError(
            f"The {type(task).__name__} task has no cases. Use study=convergence, give your task a method cases, or "
            "give experiment=pretrained a task.cases=module.function."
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


# A runner that saves each finished replicate, skips the saved ones, and shares the rest among ranks.

# Version 2 keeps sums for each term of an estimate; `sums_in` reads those of version 1.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class ReplicateStore:
    """Replicate i belongs to rank i mod `ranks`. Its numbers depend on i alone, so any division gives the same ones."""

    folder: Path
    rank: int
    ranks: int
    gather: Callable[[Any], list[Any]]
    progress: bool

    @property
    def holds_replicates(self) -> bool:
        return any(any(self.folder.glob(pattern)) for pattern in ("n[0-9]*.pt", "case-*.pt"))

    def saved(self, stage: str) -> Record | None:
        """The first record of a stage, if this rank can see it."""
        path = self._path(stage, 0)
        return self._read(path) if path.exists() else None

    def _path(self, stage: str, index: int) -> Path:
        return self.folder / f"{stage}-{index:04d}.pt"

    def __call__(self, stage: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
        paths = {index: self._path(stage, index) for index in range(self.rank, count, self.ranks)}
        records = {index: self._read(path) for index, path in paths.items() if path.exists()}
        show = self.progress and count > 1
        with progress_bar(f"Evaluating {stage}", len(paths), "piece", show, initial=len(records)) as bar:
            for index in sorted(paths.keys() - records.keys()):
                records[index] = compute(index)
                remove_partials(paths[index])
                write_tensors(paths[index], {"format_version": FORMAT_VERSION, "record": records[index]}, owner=None)
                bar.update()
        shares = self.gather(records)
        return [shares[index % self.ranks][index] for index in range(count)]

    @staticmethod
    def _read(path: Path) -> Record:
        content = read_tensors(path, "a saved replicate", "Delete it, and it will be computed again.")
        check_version(path, content.get("format_version"), FORMAT_VERSION)
        return dict(content["record"])
