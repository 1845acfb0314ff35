"""Runs as comparable series: pooled over seeds, named by what differs, and paired with their IID baseline."""

import json
import sys
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from torch import Tensor

from dqmc import studies
from dqmc.estimators.ratios import Deviation
from dqmc.estimators.result import as_float64, norm, root_mean_square, standard_deviation
from dqmc.reporting.results import Row, Run
from dqmc.settings import ADDED, as_typed, differing_keys, flatten, without_added_defaults
from dqmc.studies.stability import score_statistics
from dqmc.studies.study import COSTS, Study
from dqmc.tasks.task import imported
from dqmc.transport.checks import NEGLIGIBLE_SHARE

if TYPE_CHECKING:
    from dqmc.reporting.studies import StudyReport

GROUPS = ("sampler", "estimator", "solver", "base", "study", "task")
SCALARS = ("n", "replicates", "rotation", "control_steps", "abs_tol", "rel_tol", "max_n", "precision", "guidance")
# These say where data comes from, not what it is.
INCIDENTAL = ("task.cache", "task.mirrors", "task.shard", "task.shards", "study.cache")
# What a method adds to plain IID sampling, in the order in which a baseline may do without it.
REFINEMENTS = (("sampler.", "control_steps"), ("sampler.", "control_steps", "base.", "rotation"))
PAPER_NAMES = {
    "iid, plain": "MC",
    "sobol, plain": "RQMC",
    "iid, importance": "ISMC",
    "sobol, importance": "ISRQMC",
}


def decisive_settings(config: dict[str, Any], checkpoint_hash: str | None) -> dict[str, Any]:
    """All that shapes an evaluation's numbers, apart from its seed."""
    flat = without_added_defaults(flatten({key: config.get(key, ADDED.get(key)) for key in (*GROUPS, *SCALARS)}))
    return {key: value for key, value in flat.items() if key not in INCIDENTAL} | {"checkpoint": checkpoint_hash}


def report_of(run: Run) -> "StudyReport":
    """That of the study which its config names.

    A results file is data, so a class of the user's counts only if it is imported already. Else the study is one of
    dqmc's: the one that the summary names, or the one that has such rows.
    """
    module, _, name = str(run.config.get("study", {}).get("_target_")).rpartition(".")
    named = vars(sys.modules[module]).get(name) if sys.modules.get(module) else None
    if isinstance(named, type) and issubclass(named, Study) and named.report:
        return named_report(named.report)
    for own in (name if module == studies.__name__ else None, str(run.summary.get("study")).title()):
        if own in studies.__all__:
            return named_report(getattr(studies, own).report)
    if not all({"values", "lead", "stderr", "rsd", "rmse", "ess"} <= row.keys() for row in run.rows):
        return named_report("dqmc.reporting.studies.RowsReport")
    return named_report((studies.Convergence if run.rows[0]["lead"] is None else studies.Stability).report)


@cache
def named_report(target: str) -> "StudyReport":
    return cast("StudyReport", imported("report", target, "study")())


def _training_settings(run: Run) -> dict[str, Any]:
    """Empty for a model that dqmc did not train, and in the results of earlier releases."""
    return dict(run.provenance.get("training", {}).get("settings", {}))


def _settings(run: Run) -> dict[str, Any]:
    """Runs are pooled if they have the same."""
    settings = decisive_settings(run.config, run.provenance["checkpoint_sha256"])
    settings = {key: value for key, value in settings.items() if key not in _training_settings(run)}
    return settings | ({} if report_of(run).pools_seeds else {"seed": run.config["seed"]})


@dataclass
class Series:
    """The runs of one model that differ only in their seed.

    `differences` has the settings, of the evaluation and of the `training`, that tell it from the others of its report.
    """

    runs: list[Run]
    method: str = ""
    differences: dict[str, Any] = field(default_factory=dict)
    baseline: "Series | None" = None
    rows: list[Row] = field(init=False)

    def __post_init__(self) -> None:
        self.settings, self.training = _settings(self.runs[0]), _training_settings(self.runs[0])
        self.report = report_of(self.runs[0])
        matching: dict[tuple[Any, ...], list[Row]] = {}
        for run in self.runs:
            for place, row in enumerate(run.rows):
                key = (row["quantity"], row["lead"], row["n"]) if self.report.pools_seeds else (place,)
                matching.setdefault(key, []).append(row)
        # A tolerance may stop seeds at different sizes; only sizes that all of them reached are pooled.
        self.rows = [_pooled(rows) for rows in matching.values() if len(rows) == len(self.runs)]
        for place, row in enumerate(self.rows):
            if row.get("rsd") and (deviation := self.from_single_samples(row["quantity"], row["n"])):
                self.rows[place] = row | {"rsd": deviation.size}

    @property
    def label(self) -> str:
        return self.label_without(())

    def label_without(self, keys: Container[str]) -> str:
        shown = {key: value for key, value in self.differences.items() if key not in keys}
        method = [] if self.report.has_one_method and shown else [self.method]
        return " ".join([*method, *(f"{key}={as_typed(value)}" for key, value in shown.items())])

    @property
    def model(self) -> dict[str, Any]:
        """What says which model it is. A step count of the user's own sampler is a way to run that model."""
        of_model = {key: value for key, value in self.settings.items() if key.startswith(("checkpoint", "task."))}
        return of_model | {"task.steps": None}

    @property
    def is_iid(self) -> bool:
        return bool(self.settings["sampler._target_"].endswith(".IID"))

    @property
    def has_leads(self) -> bool:
        return self.rows[0]["lead"] is not None

    @property
    def quantities(self) -> list[str]:
        return list(dict.fromkeys(row["quantity"] for row in self.rows))

    def rows_of(self, quantity: str) -> list[Row]:
        return [row for row in self.rows if row["quantity"] == quantity]

    def baseline_row(self, row: Row) -> Row | None:
        """The baseline's row with the same quantity, lead and n."""
        rows = self.baseline.rows_of(row["quantity"]) if self.baseline else []
        return next((other for other in rows if (other["lead"], other["n"]) == (row["lead"], row["n"])), None)

    def from_single_samples(self, quantity: str, n: int) -> Deviation | None:
        """The deviation of a replicate of n independent samples, if every run has measured it on the samples."""
        found = [singles[quantity] for singles in self.summaries("single_samples") if quantity in singles]
        if len(found) < len(self.runs):
            return None
        size = root_mean_square(as_float64([each["size"] for each in found])).item()
        return Deviation(size / n**0.5, sum(each["freedom"] for each in found))

    def summaries(self, key: str) -> list[Any]:
        return [run.summary[key] for run in self.runs if run.summary.get(key) is not None]


def _pooled(rows: list[Row]) -> Row:
    if len(rows) == 1:
        return rows[0]
    values = np.concatenate([row["values"] for row in rows], axis=-1)
    costs = {key: sum(row[key] for row in rows) if all(row.get(key) for row in rows) else None for key in COSTS}
    if values.ndim == 2:
        return rows[0] | score_statistics(values) | costs

    def each(key: str) -> Tensor:
        return as_float64([row.get(key) or 0.0 for row in rows])

    rsd, first = standard_deviation(as_float64(values)).item(), rows[0]
    figures = {"mean": each("mean").mean().item(), "ess": first["ess"] and each("ess").mean().item(), "rsd": rsd}
    figures["rmse"] = None if first["rmse"] is None else root_mean_square(each("rmse")).item()
    # Every seed shares the network's rounding, so pooling cannot shrink that part of a weighted estimate's error.
    rounding = 0.0 if first["ess"] is None else float(np.finfo(np.float32).eps) * abs(values.mean().item())
    allowance = norm(each("allowance")).item() / len(rows)
    figures |= {"stderr": max(rsd / len(values) ** 0.5, rounding) + allowance, "allowance": allowance}
    return first | figures | costs | {"values": values.tolist()}


def _are_alike(*signatures: Any) -> bool:
    """Whether two differ negligibly, or within the rounding of their different kernels. Earlier ones are bare lists."""
    stated = [each if isinstance(each, dict) else {"values": each, "rounding": 0.0} for each in signatures]
    a, b = (np.array(each["values"]) for each in stated)
    if a.shape != b.shape:
        return False
    is_negligible = np.abs(a - b).max() <= NEGLIGIBLE_SHARE * np.abs(a).max()
    first, second = (each.get("kernels") for each in stated)
    rounding = 0.0 if first is not None and first == second else max(each["rounding"] for each in stated)
    return bool(is_negligible or np.linalg.norm(a - b) <= rounding)


def _are_of_one_model(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """By the provenance of two runs, as far as both have recorded it."""
    inputs, signatures = second.get("inputs", {}), [each.get("signature") for each in (first, second)]
    has_same_inputs = all(inputs.get(name, digest) == digest for name, digest in first.get("inputs", {}).items())
    return has_same_inputs and (None in signatures or _are_alike(*signatures))


def _told_apart(runs: Iterable[Run]) -> Iterator[Run]:
    """A model keeps its hash when the user's weights, data or code change. It then gets a number before that hash."""
    seen: dict[str, list[dict[str, Any]]] = {}
    for run in runs:
        digest = run.provenance["checkpoint_sha256"]
        models = seen.setdefault(json.dumps([digest, run.config["task"]]), [])
        number = next(
            (place for place, other in enumerate(models) if _are_of_one_model(run.provenance, other)), len(models)
        )
        models[number:] = models[number:] or [run.provenance]
        yield (
            replace(run, provenance=run.provenance | {"checkpoint_sha256": f"{number + 1}:{digest}"}) if number else run
        )


def _with_their_trainings(runs: list[Run]) -> Iterator[Run]:
    """All runs of one model get the same hash and record of its training, which those of earlier releases lack.

    A sweep with evaluate=true may train one model several times, and save it with different solvers.
    """
    first_of_model: dict[str, dict[str, Any]] = {}
    by_file = {}
    for run in filter(_training_settings, runs):
        own = {key: run.provenance[key] for key in ("checkpoint_sha256", "training")}
        by_file[own["checkpoint_sha256"]] = first_of_model.setdefault(own["training"]["model_sha256"], own)
    for run in runs:
        yield replace(run, provenance=run.provenance | by_file.get(run.provenance["checkpoint_sha256"], {}))


def gather(runs: list[Run]) -> dict[str, list[Series]]:
    """The series of each model's experiment. A repeat with the same seed is the same data, and counts once."""
    by_settings: dict[tuple[str, str], dict[int, Run]] = {}
    for run in _told_apart(_with_their_trainings(runs)):
        settings = json.dumps(_settings(run), sort_keys=True)
        by_settings.setdefault((str(run.config["model"]), settings), {})[run.config["seed"]] = run
    sections: dict[str, list[Series]] = {}
    for (model, _), seeds in by_settings.items():
        sections.setdefault(model, []).append(Series(list(seeds.values())))
    for section in sections.values():
        _label(section)
        for series in section:
            series.baseline = _baseline(series, section)
    return sections


def _baseline(series: Series, section: list[Series]) -> Series | None:
    """The plainest IID run that is otherwise the same."""

    def apart_from(keys: tuple[str, ...], of: Series) -> dict[str, Any]:
        return {key: value for key, value in of.settings.items() if not key.startswith(keys)}

    if series.is_iid and not series.settings["control_steps"]:
        return None
    candidates = [other for other in section if other.is_iid and other is not series]
    candidates.sort(key=lambda other: (bool(other.settings["control_steps"]), other.settings["rotation"] != "none"))
    for keys in REFINEMENTS:
        for other in candidates:
            if apart_from(keys, other) == apart_from(keys, series):
                return other
    return None


def _readable(series: Series) -> dict[str, Any]:
    """The evaluation's settings, with each part's short name."""
    choices, readable = series.runs[0].provenance["choices"], {}
    for key, value in series.settings.items():
        group, _, option = key.partition(".")
        if option == "_target_":
            readable[group] = choices.get(group, str(value))
        readable[key] = value[:8] if key == "checkpoint" else value
    return readable | {"guidance": readable.get("guidance", 1)}


def _method(series: Series, own: dict[str, Any]) -> tuple[str, list[str]]:
    """Its name, and the keys that the name stands for."""
    has_papers_name = series.report.compares_estimators and series.runs[0].config["checkpoint"] is not None
    method = own["sampler"] + (f", {own['estimator']}" if has_papers_name else "")
    if method.startswith("auto") and own["base"] == own["rotation"] == "auto":
        return f"tuned ({method})", ["sampler", "estimator", "base", "rotation"]
    if method in PAPER_NAMES and own["base"] == "gaussian" and own["rotation"] == "none":
        method = f"{PAPER_NAMES[method]} ({method})"
    return method, ["sampler", "estimator"]


def _label(section: list[Series]) -> None:
    everyone = [_readable(series) for series in section]
    evaluation_keys, training_keys = differing_keys(everyone), _differing_training_keys(section)
    for series, own in zip(section, everyone, strict=True):
        series.method, implied = _method(series, own)
        implied += [key for key, usual in (("base", "gaussian"), ("rotation", "none")) if own[key] == usual]
        if series.training and not _shares_its_settings(series, section):
            implied.append("checkpoint")
        series.differences = {key: series.training[key] for key in training_keys if key in series.training}
        series.differences |= {
            key: own[key] for key in evaluation_keys if own.get(key) is not None and key not in implied
        }
        if series.differences.get("extended_from") == []:
            del series.differences["extended_from"]


def _differing_training_keys(section: list[Series]) -> list[str]:
    return differing_keys([series.training for series in section if series.training])


def _shares_its_settings(series: Series, section: list[Series]) -> bool:
    """Whether there is another model that no recorded setting tells from this one."""
    digest = series.settings["checkpoint"]
    on_this_task = [other for other in section if other.model | {"checkpoint": digest} == series.model]
    others = [other for other in on_this_task if other.settings["checkpoint"] != digest]
    return any(other.training and not _differing_training_keys([series, other]) for other in others)
