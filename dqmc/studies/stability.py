"""How much an ensemble forecast's scores depend on its random numbers."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.averaging.replicates import Record, Runner, replicate_points
from dqmc.estimators.integrands.integrand import check_samples
from dqmc.estimators.plan import Plan
from dqmc.estimators.uncertainty.ratios import context_rsd
from dqmc.studies.study import Findings
from dqmc.studies.timing import Stopwatch
from dqmc.transport import FlowTransport

DEFAULT_BATCH_SIZE = 8


@dataclass(frozen=True)
class Stability:
    """Scores each replicate's ensemble mean against the truth, for each context and lead.

    The task gives `contexts(count, progress)`, `metrics` and `leads`.
    """

    contexts: int = 4

    def check(self, task: Any, plan: Plan) -> None:
        check_integer("study.contexts", self.contexts)
        if not hasattr(task, "contexts"):
            raise DqmcError(f"The {type(task).__name__} task has no forecast contexts. Use study=convergence.")
        if plan.estimator.weighted:
            raise DqmcError(
                "Importance weights need the target's density, and this task has none. Use estimator=plain."
            )
        if plan.has_tolerance or plan.rotation != "none" or plan.control_steps:
            raise DqmcError("The stability study takes no tolerance, rotation or control_steps. Leave them out.")

    def run(self, task: Any, transport: FlowTransport, plan: Plan, runner: Runner, progress: bool) -> Findings:
        contexts = task.contexts(self.contexts, progress)
        truth = torch.stack([context.truth for context in contexts]).double()
        forecast = torch.stack([context.baseline for context in contexts]).double()
        baseline = {name: metric(forecast, truth) for name, metric in task.metrics.items()}
        # The figures show the context of median difficulty, by a score that no sampler or model has touched.
        difficulty = next(iter(baseline.values())).mean(1)
        shown = int(difficulty.argsort(stable=True)[(len(contexts) - 1) // 2])

        # One batch outside the clock pays for kernel selection and compilation.
        warm_up = torch.zeros(min(plan.batch_size or DEFAULT_BATCH_SIZE, plan.n), *transport.latent_shape)
        transport.given(contexts[0].condition)(warm_up)
        records = runner(f"n{plan.n}", plan.replicates, partial(_ensembles, transport, plan, contexts, shown))

        means = torch.stack([record["means"] for record in records]).double()
        rows = []
        for name, metric in task.metrics.items():
            scores = torch.stack([metric(mean, truth) for mean in means], dim=-1).numpy()
            if not np.isfinite(scores).all():
                raise DqmcError(f"{name} is not finite, which happens when a truth frame is constant. Check the data.")
            for index, lead in enumerate(task.leads):
                row = {"quantity": name, "lead": lead, "n": plan.n} | score_statistics(scores[:, index])
                rows.append(row | {"baseline": baseline[name][:, index].mean().item()})
        seconds = {scope: sum(record[scope] for record in records) for scope in ("denoiser", "online", "noise")}
        seconds["full"] = seconds["online"] + seconds["noise"]
        summary = {
            "field_variance": means.var(0).mean((-2, -1)).tolist() if plan.replicates > 1 else None,
            "seconds_per_context": {
                scope: total / (len(contexts) * plan.replicates) for scope, total in seconds.items()
            },
            "seconds": seconds["full"],
            "shown_context": shown,
        }
        fields = {"truth": truth[shown], "mean": means[0, shown], **records[0]["fields"]}
        arrays = {name: field.float().numpy() for name, field in fields.items()}
        arrays |= {"sensors": contexts[shown].sensors.numpy(), "leads": np.array(task.leads)}
        errors = [row["rsd"] for row in rows[: len(task.leads)]]
        return Findings(rows, summary, arrays, None if None in errors else float(np.mean(errors)))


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


def _ensembles(transport: FlowTransport, plan: Plan, contexts: list[Any], shown: int, replicate: int) -> Record:
    """Stream one latent bank through all contexts. Each batch of it is made once, so memory does not grow with n."""
    denoiser, online, noise = (Stopwatch(transport.device) for _ in range(3))
    models = [transport.watched(denoiser.running).given(context.condition) for context in contexts]
    totals = torch.zeros(len(contexts), *transport.latent_shape, dtype=torch.float64, device=transport.device)
    moments, truth = torch.zeros_like(totals[0]).repeat(2, 1, 1, 1), contexts[shown].truth.to(transport.device)
    batch_size = plan.batch_size or DEFAULT_BATCH_SIZE
    with noise.running():
        points = replicate_points(plan, transport, replicate)
    for start in range(0, plan.n, batch_size):
        with noise.running():
            z = points.normal(start, min(start + batch_size, plan.n)).view(-1, *transport.latent_shape)
        for index, model in enumerate(models):
            with online.running():
                members = check_samples(model(z)).double()
                totals[index] += members.sum(0)
            if index == shown:
                errors = members - truth
                moments += torch.stack([errors.square().sum(0), errors.abs().sum(0)])

    def deviation(total: Tensor) -> Tensor:
        return ((moments[0] - total**2 / plan.n).clamp(min=0) / max(plan.n - 1, 1)).sqrt().float().cpu()

    return {
        "means": (totals / plan.n).float().cpu(),
        "fields": {"spread": deviation(totals[shown] - plan.n * truth), "error_deviation": deviation(moments[1])},
        "denoiser": denoiser.seconds,
        "online": online.seconds,
        "noise": noise.seconds,
    }
