"""The error of an expectation against N."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.averaging.replicates import Runner, replicate_points
from dqmc.estimators.averaging.rules import Importance
from dqmc.estimators.estimation import run_plan
from dqmc.estimators.integrands.control import POINTS_PER_CORRECTION
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.ratios import fitted_slope
from dqmc.studies.study import Findings
from dqmc.tasks import ExpectationTask, Quantities
from dqmc.transport import FlowTransport

SHOWN_IMAGES = 32


@dataclass(frozen=True)
class Convergence:
    """Rows at every power of two from `smallest_n` up to n. With a nested sampler, one pass gives them all."""

    smallest_n: int = 32

    def check(self, task: Any, plan: Plan) -> None:
        check_integer("study.smallest_n", self.smallest_n)
        if not isinstance(task, ExpectationTask):
            raise DqmcError(f"The {type(task).__name__} task has no expectation to converge to. Use study=stability.")
        if plan.estimator.weighted and task.density() is None:
            raise DqmcError(
                f"Importance weights need the target's density, and the {type(task).__name__} task has none. Use "
                "estimator=plain."
            )
        if plan.estimator.weighted and isinstance(plan.estimator, Importance) and not task.normalized:
            raise DqmcError(
                "estimator=importance needs a normalized density. Use estimator=self_normalized, or say "
                "task.normalized=true."
            )

    def run(self, task: Any, transport: FlowTransport, plan: Plan, runner: Runner, progress: bool) -> Findings:
        (record,) = runner("examples", 1, lambda _: {"samples": _examples(transport, plan)})
        examples = record["samples"].to(transport.device)
        quantities = task.quantities(examples)
        smallest = max(self.smallest_n, POINTS_PER_CORRECTION if plan.control_steps else 1)
        smaller = [2**power for power in range(plan.n.bit_length()) if smallest <= 2**power < plan.n]
        curve = run_plan(
            quantities.f, transport, task.density() if plan.estimator.weighted else None, plan, smaller, runner
        )

        rows = [row for index in range(len(quantities.names)) for row in _rows(curve.results, quantities, index)]
        exact = dict(zip(quantities.names, quantities.exact or [None] * len(quantities.names), strict=True))
        slopes = {}
        for name, value in exact.items():
            values = np.array([row["values"] for row in rows if row["quantity"] == name])
            slope = fitted_slope([result.n for result in curve.results], values, value)
            slopes[name] = slope and slope._asdict()
        last = curve.results[-1]
        summary = {
            "exact": exact,
            "slope": slopes,
            "log_normalizer": last.log_normalizer,
            "log_normalizer_stderr": last.log_normalizer_stderr,
            "pareto_k": last.pareto_k,
            "folded_steps": list(last.folded_steps) if plan.estimator.weighted else None,
            "stopped_by": last.stopped_by,
            "latent": last.latent,
            "pilot_evaluations": last.pilot_evaluations,
            "pilot_seconds": curve.pilot_seconds,
            "seconds": curve.seconds,
        }
        errors = [row["rsd" if quantities.exact is None else "rmse"] for row in rows if row["n"] == last.n]
        arrays = {"images": examples.cpu().numpy()} if examples.ndim == 4 else {}
        return Findings(rows, summary, arrays, None if None in errors else float(np.mean(errors)))


def _examples(transport: FlowTransport, plan: Plan) -> torch.Tensor:
    latents = replicate_points(plan, transport, replicate=0).normal(0, min(plan.n, SHOWN_IMAGES))
    return transport(latents.view(-1, *transport.latent_shape)).cpu()


def _rows(results: list[Result], quantities: Quantities, index: int) -> list[dict[str, Any]]:
    def component(value: Any) -> float:
        return torch.as_tensor(value, dtype=torch.float64).flatten()[index].item()

    rows = []
    for result in results:
        values = result.values.reshape(result.replicates, -1)[:, index]
        errors = None if quantities.exact is None else values - quantities.exact[index]
        row = {
            "quantity": quantities.names[index],
            "lead": None,
            "n": result.n,
            "mean": component(result.value),
            "stderr": None if result.stderr is None else component(result.stderr),
            "rsd": None if result.stderr is None else values.std().item(),
            "rmse": None if errors is None else errors.square().mean().sqrt().item(),
            "ess": result.ess,
            "values": values.tolist(),
        }
        rows.append(row)
    return rows
