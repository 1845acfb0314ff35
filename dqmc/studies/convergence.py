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
from dqmc.studies.examples import MIN_EXAMPLES, examples_of
from dqmc.studies.fields import field_findings, independent_unit, kept_count, single_deviations, with_field
from dqmc.studies.study import Findings, Study, costs, curve_summary
from dqmc.tasks import ExpectationTask, Quantities
from dqmc.transport import Transport


@dataclass(frozen=True)
class Convergence(Study):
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
        examples = examples_of(transport, plan, task.shown_samples if may_be_images else MIN_EXAMPLES, runner)
        quantities = task.quantities_for(examples, transport)
        count = len(quantities.names)
        f = quantities.f
        if quantities.has_field:  # the field's columns follow the `count` quantities, which alone are watched
            f = with_field(f, examples[0], transport)
            plan = replace(plan, watched=count, kept=kept_count(examples[0], independent_unit(plan, transport.traits)))
        density = task.density() if plan.estimator.weighted else None
        curve = run_plan(f, transport, density, plan, self._smaller_sizes(plan, transport), runner, quantities.names)

        last = curve.results[-1]
        is_masked = as_float64(last.value).flatten()[:count].isnan().tolist()
        known = [index for index in range(count) if not is_masked[index]]
        rows = [_row(result, quantities, index) for index in known for result in curve.results]
        summary = curve_summary(curve) | _summary_of_quantities(curve.results, rows, quantities, known)
        summary |= {
            "log_normalizer": last.log_normalizer,
            "log_normalizer_stderr": last.log_normalizer_stderr,
            "pareto_k": last.pareto_k,
            "folded_steps": list(last.folded_steps) if plan.estimator.weighted else None,
        }

        arrays: dict[str, Any] = {}
        if quantities.has_field:
            summary["fields"], arrays, biases = field_findings(curve, count, examples[0])
            summary["step_bias"] += biases
            singles = single_deviations(curve, quantities.names, independent_unit(plan, transport.traits))
            summary["single_samples"] = {
                name: {"size": each.size, "freedom": each.degrees_of_freedom} for name, each in singles.items()
            }
        elif examples.ndim == 4:
            arrays = {"images": examples.float().numpy()}

        errors = [row["rsd" if quantities.exact is None else "rmse"] for row in rows if row["n"] == last.n]
        headline = None if None in errors else float(np.mean(errors))
        return Findings(rows, summary, arrays, headline)

    def _smaller_sizes(self, plan: Plan, transport: Transport) -> list[int]:
        if transport.traits.interacts:  # a part of a call's samples is not a smaller call
            return []
        smallest = max(self.smallest_n, POINTS_PER_CORRECTION if plan.control_steps else 1)
        return [2**power for power in range(plan.n.bit_length()) if smallest <= 2**power < plan.n]


def _summary_of_quantities(
    results: list[Result], rows: list[dict[str, Any]], quantities: Quantities, known: list[int]
) -> dict[str, Any]:
    """For each `known` one: its exact value, the slope of log error against log n, and the bias of fewer steps."""
    exact, slopes, biases = {}, {}, []
    for index in known:
        name = quantities.names[index]
        exact[name] = quantities.exact[index] if quantities.exact else None
        values = np.array([row["values"] for row in rows if row["quantity"] == name])  # (sizes, replicates)
        slope = fitted_slope([result.n for result in results], values, exact[name])
        slopes[name] = slope._asdict() if slope else None
        for steps, bias in results[-1].step_bias.items():
            biases.append(
                {"quantity": name, "steps": steps, "bias": _part(bias.value, index), "stderr": _part(bias.error, index)}
            )
    return {"exact": exact, "slope": slopes, "step_bias": biases}


def _part(value: Any, index: int) -> float | None:
    return None if value is None else as_float64(value).flatten()[index].item()


def _row(result: Result, quantities: Quantities, index: int) -> dict[str, Any]:
    """One quantity at one size. `rsd` is the replicates' standard deviation, and `rmse` their actual error."""
    values = result.values.reshape(result.replicates, -1)[:, index]
    has_error = result.stderr is not None
    return {
        "quantity": quantities.names[index],
        "lead": None,
        "n": result.n,
        **costs(result),
        "mean": _part(result.value, index),
        "stderr": _part(result.error, index),
        "allowance": _part(result.allowance, index) if has_error else None,
        "rsd": standard_deviation(values).item() if has_error else None,
        "rmse": None if quantities.exact is None else root_mean_square(values - quantities.exact[index]).item(),
        "ess": result.ess,
        "values": values.tolist(),
    }
