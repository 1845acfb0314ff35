"""How much an ensemble forecast's scores depend on its random numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import batch_scale
from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.plan import Plan, Runner
from dqmc.estimators.ratios import context_rsd
from dqmc.estimators.result import as_float64, standard_error
from dqmc.structure import Labels
from dqmc.studies.forecasts import means_from_levels, means_from_members
from dqmc.studies.study import COSTS, Findings, Study, check_cases, check_plain_plan
from dqmc.tasks.cases import Case, control_of, sample_shape

# On a CPU. A larger device multiplies it.
DEFAULT_BATCH_SIZE = 8
Metric = Callable[[Tensor, Tensor], Tensor]
"""From a forecast and the truth, both (contexts, leads, ...), to scores (contexts, leads)."""


@runtime_checkable
class HasMetrics(Protocol):
    """A task whose truths are (leads, ...), with scores of its own."""

    metrics: dict[str, Metric]


@runtime_checkable
class HasLeads(Protocol):
    leads: tuple[float, ...]


@dataclass(frozen=True)
class Stability(Study):
    """Scores each replicate's ensemble mean against the truth, for each context and lead.

    The contexts are the task's first cases. Unless it has `metrics` and `leads`, the scores are the RMSE and the MAE.
    """

    contexts: int = 4
    missing: Any = None
    reads_cases = True
    report = "dqmc.reporting.studies.StabilityReport"

    @property
    def case_count(self) -> int:
        return self.contexts

    def check(self, task: Any, plan: Plan) -> None:
        check_integer("study.contexts", self.contexts)
        check_cases(task)
        check_plain_plan(plan, "stability", may_have="control_steps")

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        transport = transport.for_a_run()  # all contexts share one audit
        contexts = list(task.cases(self.contexts, progress))
        if len(contexts) < self.contexts:
            raise DqmcError(f"study.contexts is {self.contexts}, and the task has {len(contexts)} cases. Lower it.")
        leads = task.leads if isinstance(task, HasLeads) else (0.0,)
        has_one_variable = True
        if isinstance(task, HasMetrics):
            metrics = task.metrics
        else:
            contexts, labels = _flattened(contexts, transport, self.missing)
            metrics = _errors_by_variable(labels)
            has_one_variable = len(labels.shapes) == 1
        truth = torch.stack([context.truth for context in contexts]).double()
        baseline_scores = _baseline_scores(contexts, truth, metrics)
        shown = _of_median_difficulty(baseline_scores)

        plan = replace(plan, batch_size=plan.batch_size or DEFAULT_BATCH_SIZE * batch_scale(transport.device))
        if plan.control_steps:
            means, summary, fields = means_from_levels(transport, plan, contexts, runner)
        else:
            means, summary, fields = means_from_members(transport, plan, contexts, shown, leads, runner)
        if not has_one_variable:  # it would pool their units
            summary.pop("calibration", None)
        summary["field_variance"] = means.var(0).nanmean((-2, -1)).tolist() if plan.replicates > 1 else None
        summary["field_distances"] = field_distances(means).tolist() if plan.replicates > 1 else None
        summary["shown_context"] = shown

        rows = []
        for name, metric in metrics.items():
            scores = _scores(name, metric, means, truth)
            for index, lead in enumerate(leads):
                row: dict[str, Any] = {"quantity": name, "lead": lead, "n": plan.n}
                row |= {key: summary[key] for key in COSTS}
                row["baseline"] = baseline_scores[name][:, index].mean().item() if baseline_scores else None
                rows.append(row | score_statistics(scores[:, index]))

        arrays = {}
        sensors = contexts[shown].sensors
        if sensors is not None:
            fields |= {"truth": truth[shown], "mean": means[0, shown]}
            arrays = {name: field.float().numpy() for name, field in fields.items()}
            arrays |= {"sensors": sensors.numpy(), "leads": np.array(leads)}
        of_first_metric = [row["rsd"] for row in rows[: len(leads)]]
        headline = None if None in of_first_metric else float(np.mean(of_first_metric))
        return Findings(rows, summary, arrays, headline, len(contexts))


def field_distances(means: Tensor) -> Tensor:
    """Each replicate's distance d from the mean forecast, (contexts, replicates), so that mean d^2 is the variance.

    `means` is (replicates, contexts, leads, height, width). The squares are averaged over the points, then the leads.
    """
    squares = (means - means.mean(0)).square().nanmean((-2, -1)).mean(-1)
    return (squares.T * len(means) / (len(means) - 1)).sqrt()


def _baseline_scores(contexts: list[Case], truth: Tensor, metrics: dict[str, Metric]) -> dict[str, Tensor]:
    """Each metric of the task's cheap forecast, (contexts, leads). Empty if it has none."""
    forecasts = [context.baseline for context in contexts if context.baseline is not None]
    if not forecasts:
        return {}
    forecast = torch.stack(forecasts).double()
    return {name: metric(forecast, truth) for name, metric in metrics.items()}


def _of_median_difficulty(baseline_scores: dict[str, Tensor]) -> int:
    """The context that the figures show, chosen by a score that no sampler or model has touched."""
    if not baseline_scores:
        return 0
    difficulty = next(iter(baseline_scores.values())).mean(1)
    return int(difficulty.argsort(stable=True)[(len(difficulty) - 1) // 2])


def _scores(name: str, metric: Metric, means: Tensor, truth: Tensor) -> np.ndarray:
    """(contexts, leads, replicates), from each replicate's mean forecasts."""
    scores = torch.stack([metric(mean, truth) for mean in means], dim=-1).numpy()
    if not np.isfinite(scores).all():
        raise DqmcError(f"{name} is not finite, which happens when a truth is constant or masked. Check the data.")
    return scores


def _flattened(cases: list[Case], transport: Any, missing: Any) -> tuple[list[Case], Labels]:
    """The cases with each truth and baseline as one lead of one row, (1, 1, values), and the labels of those values."""
    flat: list[Case] = []
    for case in cases:
        model, labels = transport, transport.output.labels
        if flat and labels is not None and labels.layouts:  # the model's are the first case's
            model = transport.given(case.condition).with_own_labels()
        truth = case.laid_out(model, sample_shape(transport), missing)
        first_labels = flat[0].labels if flat else None
        case.check_order(model, truth.labels, first_labels or truth.labels)
        control = control_of(case, transport, members=1)
        baseline = None if control is None else control.view(1, 1, -1)
        flat.append(Case(case.condition, truth.values.view(1, 1, -1), truth.labels, baseline))
    return flat, truth.labels


def _errors_by_variable(labels: Labels) -> dict[str, Metric]:
    """The RMSE and the MAE of each variable: (mean of |forecast - truth|^p)^(1/p), for p = 2 and 1."""

    def error(name: str, p: int, forecast: Tensor, truth: Tensor) -> Tensor:
        errors = labels.split((forecast - truth)[:, :, 0])[name].reshape(*truth.shape[:2], -1)
        return (errors.abs() ** p).nanmean(-1) ** (1 / p)

    metrics: dict[str, Metric] = {}
    for name in labels.shapes:
        suffix = f" of {name}" if labels.are_named else ""
        metrics[f"rmse{suffix}"] = partial(error, name, 2)
        metrics[f"mae{suffix}"] = partial(error, name, 1)
    return metrics


def score_statistics(values: np.ndarray) -> dict[str, Any]:
    """A row's figures from scores (contexts, replicates).

    `rsd` is the root of the replicates' variance, averaged over the contexts.
    The standard error is the randomization's alone, for these contexts. They share each replicate's latents, so it
    comes from the replicates' means over contexts.
    """
    replicates = values.shape[1]
    rsd = context_rsd(values) if replicates > 1 else None
    return {
        "mean": float(values.mean()),
        "stderr": standard_error(as_float64(values.mean(0))).item() if rsd else None,
        "rsd": rsd.value if rsd else None,
        "rsd_interval": [rsd.low, rsd.high] if rsd and rsd.low is not None else None,
        "rmse": None,
        "ess": None,
        "values": values.tolist(),
    }
