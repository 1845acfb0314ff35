"""How much an ensemble forecast's scores depend on its random numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import batch_scale
from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.pieces import Runner
from dqmc.estimators.plan import Plan
from dqmc.estimators.scores.cases import Case, sample_shape
from dqmc.estimators.uncertainty.ratios import context_rsd
from dqmc.labelled.alignment import warn_once
from dqmc.labelled.labels import Labels
from dqmc.studies.forecasts import means_from_levels, means_from_members
from dqmc.studies.scores import control_of
from dqmc.studies.study import Findings, check_cases, check_plain_plan, unused_quantities

DEFAULT_BATCH_SIZE = 8


@dataclass(frozen=True)
class Stability:
    """Scores each replicate's ensemble mean against the truth, for each context and lead.

    The contexts are the task's first cases. Unless it has `metrics` and `leads`, the scores are the RMSE and the MAE.
    """

    contexts: int = 4

    def check(self, task: Any, plan: Plan) -> None:
        check_integer("study.contexts", self.contexts)
        check_cases(task)
        check_plain_plan(plan, "stability", may_have="control_steps")

    def unused_keys(self, task: Any, plan: Plan) -> dict[str, str]:
        return unused_quantities()

    def run(self, task: Any, transport: Any, plan: Plan, runner: Runner, progress: bool) -> Findings:
        contexts = list(task.cases(self.contexts, progress))
        if len(contexts) < self.contexts:
            raise DqmcError(f"study.contexts is {self.contexts}, and the task has {len(contexts)} cases. Lower it.")
        metrics, leads, is_one_variable = getattr(task, "metrics", None), getattr(task, "leads", (0.0,)), True
        if metrics is None:
            contexts, labels = _flattened(contexts, transport)
            metrics, is_one_variable = _errors_by_variable(labels), len(labels.shapes) == 1
        truth, baseline, shown = torch.stack([context.truth for context in contexts]).double(), {}, 0
        if contexts[0].baseline is not None:
            forecast = torch.stack([context.baseline for context in contexts]).double()
            baseline = {name: metric(forecast, truth) for name, metric in metrics.items()}
            # The figures show the context of median difficulty, by a score that no sampler or model has touched.
            shown = int(next(iter(baseline.values())).mean(1).argsort(stable=True)[(len(contexts) - 1) // 2])

        plan = replace(plan, batch_size=plan.batch_size or DEFAULT_BATCH_SIZE * batch_scale(transport.device))
        if plan.control_steps:
            means, summary, fields = means_from_levels(transport, plan, contexts, runner)
        else:
            means, summary, fields = means_from_members(transport, plan, contexts, shown, leads, runner)
        if not is_one_variable:  # it would pool their units
            summary.pop("calibration", None)
        rows = []
        for name, metric in metrics.items():
            scores = torch.stack([metric(mean, truth) for mean in means], dim=-1).numpy()
            if not np.isfinite(scores).all():
                raise DqmcError(
                    f"{name} is not finite, which happens when a truth is constant or masked. Check the data."
                )
            for index, lead in enumerate(leads):
                row: dict[str, Any] = {"quantity": name, "lead": lead, "n": plan.n}
                row |= {key: summary[key] for key in ("cost", "network_calls")}
                row["baseline"] = baseline[name][:, index].mean().item() if baseline else None
                rows.append(row | score_statistics(scores[:, index]))
        summary["field_variance"] = means.var(0).nanmean((-2, -1)).tolist() if plan.replicates > 1 else None
        fields |= {"truth": truth[shown], "mean": means[0, shown]}
        arrays = {name: field.float().numpy() for name, field in fields.items()}
        sensors = contexts[shown].sensors
        arrays = {} if sensors is None else arrays | {"sensors": sensors.numpy(), "leads": np.array(leads)}
        errors = [row["rsd"] for row in rows[: len(leads)]]
        headline = None if None in errors else float(np.mean(errors))
        return Findings(rows, summary | {"shown_context": shown}, arrays, headline, len(contexts))


def _flattened(cases: list[Case], transport: Any) -> tuple[list[Case], Labels]:
    """With each truth as one lead of one row."""
    flat, warned = list[Case](), set[str]()
    for case in cases:
        is_labelled = flat and transport.labels is not None and transport.labels.layouts
        model = transport.given(case.condition).with_own_labels() if is_labelled else transport
        truth, labels, doubts, _ = case.laid_out(model, sample_shape(transport))
        warn_once(doubts | case.doubts_of_order(model, labels, (flat and flat[0].labels) or labels), warned)
        control = control_of(case, transport, members=1)
        flat.append(
            Case(case.condition, truth.view(1, 1, -1), labels, None if control is None else control.view(1, 1, -1))
        )
    return flat, labels


def _errors_by_variable(labels: Labels) -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    def error(name: str, power: int, field: Tensor, truth: Tensor) -> Tensor:
        errors = labels.split((field - truth)[:, :, 0])[name].reshape(*truth.shape[:2], -1)
        return (errors.abs() ** power).nanmean(-1) ** (1 / power)

    return {
        f"{key} of {name}" if labels.are_named else key: partial(error, name, power)
        for name in labels.shapes
        for key, power in (("rmse", 2), ("mae", 1))
    }


def score_statistics(values: np.ndarray) -> dict[str, Any]:
    """A row's figures from scores (contexts, replicates).

    The standard error is the randomization's alone, for these contexts. They share each replicate's latents, so it
    comes from the replicates' means over contexts.
    """
    replicates = values.shape[1]
    rsd = context_rsd(values) if replicates > 1 else None
    return {
        "mean": float(values.mean()),
        "stderr": float(values.mean(0).std(ddof=1) / np.sqrt(replicates)) if rsd else None,
        "rsd": rsd.value if rsd else None,
        "rsd_interval": [rsd.low, rsd.high] if rsd and rsd.low is not None else None,
        "rmse": None,
        "ess": None,
        "values": values.tolist(),
    }
