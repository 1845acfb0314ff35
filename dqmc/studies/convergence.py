"""The error of an expectation against N."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.estimation import run_plan
from dqmc.estimators.pieces import Runner
from dqmc.estimators.plan import POINTS_PER_CORRECTION, Plan
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.rules import Importance
from dqmc.estimators.uncertainty.ratios import fitted_slope
from dqmc.estimators.uncertainty.scaling import root_mean_square, standard_deviation
from dqmc.studies.examples import FEWEST_EXAMPLES, examples_of
from dqmc.studies.fields import field_findings, independent_unit, kept_count, single_deviations, with_field
from dqmc.studies.study import Findings, run_summary
from dqmc.tasks import ExpectationTask, Quantities
from dqmc.transport import Transport


@dataclass(frozen=True)
class Convergence:
    """Rows at every power of two from `smallest_n` up to n. With an extensible sampler, one pass gives them all."""

    smallest_n: int = 32

    def check(self, task: Any, plan: Plan) -> None:
        check_integer("study.smallest_n", self.smallest_n)
        if not isinstance(task, ExpectationTask):
            raise DqmcError(
                f"The {type(task).__name__} task has no expectation to converge to. Use study=scores or stability."
            )
        if plan.estimator.weighted and task.density() is None:
            raise DqmcError(
                f"Importance weights need the target's density, and the {type(task).__name__} task has none. Use "
                "estimator=plain."
            )
        if isinstance(plan.estimator, Importance) and not task.normalized:
            raise DqmcError(
                "estimator=importance needs a normalized density. Use estimator=self_normalized, or say "
                "task.normalized=true."
            )

    def run(self, task: Any, transport: Transport, plan: Plan, runner: Runner, progress: bool) -> Findings:
        may_be_images = len(transport.latent_shape) == 3
        examples = examples_of(transport, plan, task.shown_samples if may_be_images else FEWEST_EXAMPLES, runner)
        quantities = task.quantities_for(examples, transport)
        f, count = quantities.f, len(quantities.names)
        if quantities.has_field:
            f, plan = with_field(f, examples[0], transport), replace(plan, watched=count)
            plan = replace(plan, kept=kept_count(examples[0], independent_unit(plan, transport.traits)))
        smallest = max(self.smallest_n, POINTS_PER_CORRECTION if plan.control_steps else 1)
        smaller = [2**power for power in range(plan.n.bit_length()) if smallest <= 2**power < plan.n]
        if transport.traits.interacts:  # a part of a call's samples is not a smaller call
            smaller = []
        curve = run_plan(f, transport, task.density() if plan.estimator.weighted else None, plan, smaller, runner)

        known = (~as_float64(curve.results[-1].value).flatten()[:count].isnan()).nonzero()[:, 0].tolist()
        rows = [row for index in known for row in _rows(curve.results, quantities, index)]
        exact = {quantities.names[index]: quantities.exact[index] if quantities.exact else None for index in known}
        slopes = {}
        for name, value in exact.items():
            values = np.array([row["values"] for row in rows if row["quantity"] == name])
            slope = fitted_slope([result.n for result in curve.results], values, value)
            slopes[name] = slope and slope._asdict()
        last = curve.results[-1]
        summary: dict[str, Any] = run_summary(curve) | {
            "exact": exact,
            "slope": slopes,
            "log_normalizer": last.log_normalizer,
            "log_normalizer_stderr": last.log_normalizer_stderr,
            "pareto_k": last.pareto_k,
            "folded_steps": list(last.folded_steps) if plan.estimator.weighted else None,
            "step_bias": [
                {"quantity": name, "steps": steps, "bias": _part(bias.value, i), "stderr": _part(bias.error, i)}
                for i, name in zip(known, exact, strict=True)
                for steps, bias in last.step_bias.items()
            ],
        }
        arrays = {"images": examples.float().numpy()} if examples.ndim == 4 and not quantities.has_field else {}
        if quantities.has_field:
            summary["fields"], arrays, biases = field_findings(curve, count, examples[0])
            summary["step_bias"] += biases
            singles = single_deviations(curve, quantities.names, independent_unit(plan, transport.traits))
            summary["single_samples"] = {name: deviation._asdict() for name, deviation in singles.items()}
        errors = [row["rsd" if quantities.exact is None else "rmse"] for row in rows if row["n"] == last.n]
        return Findings(rows, summary, arrays, None if None in errors else float(np.mean(errors)))


def _part(value: Any, index: int) -> float | None:
    return None if value is None else as_float64(value).flatten()[index].item()


def _rows(results: list[Result], quantities: Quantities, index: int) -> list[dict[str, Any]]:
    rows = []
    for result in results:
        values = result.values.reshape(result.replicates, -1)[:, index]
        has_error = result.stderr is not None
        row = {
            "quantity": quantities.names[index],
            "lead": None,
            "n": result.n,
            "cost": result.cost,
            "network_calls": result.network_calls,
            "mean": _part(result.value, index),
            "stderr": _part(result.error, index),
            "allowance": _part(result.allowance, index) if has_error else None,
            "rsd": standard_deviation(values).item() if has_error else None,
            "rmse": None if quantities.exact is None else root_mean_square(values - quantities.exact[index]).item(),
            "ess": result.ess,
            "values": values.tolist(),
        }
        rows.append(row)
    return rows
