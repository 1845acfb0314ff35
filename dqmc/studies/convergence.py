"""The error of an expectation against N."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import resident, upload, widest_float
from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.estimation import run_plan
from dqmc.estimators.integrand import Quantity
from dqmc.estimators.plan import POINTS_PER_CORRECTION, Importance, Plan, Runner
from dqmc.estimators.ratios import Deviation, ReplicateDeviations, fitted_slope
from dqmc.estimators.result import Result, as_float64, excess, root_mean_square, standard_deviation
from dqmc.estimators.rounds import Curve
from dqmc.samplers import IID, Antithetic
from dqmc.studies.examples import MIN_EXAMPLES, examples_of
from dqmc.studies.study import Findings, Study, costs, curve_summary
from dqmc.tasks import ExpectationTask, Quantities
from dqmc.transport import Transport
from dqmc.transport.adapters import Adapter
from dqmc.transport.model import Traits


@dataclass(frozen=True)
class Convergence(Study):
    """Rows at every power of two from `smallest_n` up to n. With an extensible sampler, one pass gives them all."""

    smallest_n: int = 32
    report = "dqmc.reporting.studies.ConvergenceReport"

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


# The mean and the spread of samples that are whole fields, estimated beside a task's own quantities.

MEAN, SPREAD = "mean field", "spread field"
# A report shows this many samples, within this many values.
MAX_SHOWN, MAX_SHOWN_VALUES = 16, 2**22
# Independent ones are kept up to these limits too, to measure their variance.
MAX_SINGLES, MAX_SINGLE_VALUES = 1024, 2**20


def with_field(f: Callable[[Tensor], Any], example: Tensor, transport: Transport) -> Callable[[Tensor], Tensor]:
    """The function x -> [f(x), d, d^2], (n, quantities + 2 values), for d = x - example.

    Its expectation gives the mean and the variance of every value. Taking d in place of x keeps them from cancelling.
    """
    quantity = Quantity(f, transport)

    def widened(x: Tensor) -> Tensor:
        dtype = widest_float(x.device)
        d = (x.to(dtype) - resident(example, x.device, dtype)).reshape(len(x), -1)
        quantities = upload(quantity(x), x.device, dtype).reshape(len(x), -1)
        return torch.cat([quantities, d, d**2], dim=1)

    return Adapter("f", widened, transport.device)


def size_of_bias(quantity: str, steps: int, bias: Result, columns: slice = slice(None)) -> dict[str, Any]:
    """The size of a field's bias b, without the estimate's own noise: sqrt(mean of b^2 - mean of stderr^2), or 0."""

    def size_of(field: Any) -> Tensor:
        return root_mean_square(as_float64(field).flatten()[columns].nan_to_num(0.0, math.inf))

    row = {"quantity": quantity, "steps": steps}
    if bias.stderr is None:
        return row | {"bias": size_of(bias.value).item(), "stderr": None}
    size = excess(size_of(bias.value), size_of(bias.stderr))
    return row | {"bias": size.item(), "stderr": size_of(bias.error).item()}


def independent_unit(plan: Plan, traits: Traits) -> int | None:
    """The number of consecutive samples that are independent of all others in their replicate, if there is one."""
    if traits.by_calls or traits.has_other_noise:
        return None
    if isinstance(plan.sampler, Antithetic):
        return None if plan.n % 2 else 2
    return 1 if isinstance(plan.sampler, IID) else None


def kept_count(example: Tensor, unit: int | None) -> int:
    """How many samples like `example` to keep: some to show, and more if they have an `independent_unit`."""
    shown = min(max(MAX_SHOWN_VALUES // example.numel(), 1), MAX_SHOWN)
    return shown if unit is None else max(shown, min(MAX_SINGLE_VALUES // example.numel(), MAX_SINGLES))


def single_deviations(curve: Curve, names: Sequence[str], unit: int | None) -> dict[str, Deviation]:
    """For each quantity and field, sqrt(n) times a replicate's deviation, from its independent samples or pairs.

    The mean of n / unit independent units has their variance times unit / n, so this is sqrt(unit) times a unit's
    deviation. A few replicates know their own variance only to a factor of several. Their samples know it far better.
    """
    values = curve.first_values
    if values is None or unit is None:
        return {}
    units = len(values) // unit
    if units <= max(curve.results[-1].replicates, 2):
        return {}
    values = values[: units * unit].double()
    field, _ = values[:, len(names) :].chunk(2, dim=1)
    field = field[:, ~field[0].isnan()]
    columns = {name: values[:, index, None] for index, name in enumerate(names)}
    columns |= {MEAN: field, SPREAD: (field - field.mean(0)).square()}

    found = {}
    for name, column in columns.items():
        of_units = ReplicateDeviations.of(column.reshape(units, unit, -1).mean(1).numpy())
        if 0 < of_units.size < math.inf:
            found[name] = Deviation(of_units.size * unit**0.5, of_units.degrees_of_freedom)
    return found


def _moments(result: Result, quantities: int) -> tuple[Tensor, Tensor]:
    """Each replicate's mean of d, and its mean of (d - m)^2 for the overall mean m, both (replicates, values)."""
    means, squares = result.values[:, quantities:].chunk(2, dim=1)
    m = means.mean(0)
    return means, squares - 2 * m * means + m**2


def _deviations_of_replicates(results: list[Result], quantities: int) -> dict[str, Any]:
    """How far the replicates' fields lie apart at the full size, and as `smaller` pairs of n and standard deviation.

    `smaller_distances` has the replicates of each pair, for its interval.
    """
    found: dict[str, Any] = {name: {"smaller": [], "smaller_distances": []} for name in (MEAN, SPREAD)}
    for result in results:
        for name, fields in zip((MEAN, SPREAD), _moments(result, quantities), strict=True):
            deviations = ReplicateDeviations.of(fields[:, ~fields[0].isnan()].numpy())
            if result is results[-1]:
                found[name] |= {"distances": deviations.distances.tolist(), "components": deviations.components}
            else:
                found[name]["smaller"].append([result.n, deviations.size / deviations.components**0.5])
                found[name]["smaller_distances"].append(deviations.distances.tolist())
    return found


def field_findings(curve: Curve, quantities: int, example: Tensor) -> tuple[dict[str, Any], dict[str, Any], list[Any]]:
    """How far the replicates' fields lie apart, the pictures, and the mean field's bias at each step count.

    The `curve` is of `with_field`, whose first so many columns are the task's `quantities`.
    """
    result = curve.results[-1]
    columns = slice(quantities, quantities + example.numel())
    has_error = result.replicates > 1
    means, mean_squares = _moments(result, quantities)
    # From the replicates' sums, since the members are not kept.
    variance_of_mean = means.var(0) / result.replicates if has_error else 0.0
    variance = mean_squares.mean(0) + variance_of_mean
    fields = {"mean": means.mean(0) + example.flatten(), "spread": variance.clamp(min=0).sqrt()}
    if has_error:
        fields["error"] = as_float64(result.error)[columns]
    arrays = {f"field_{name}": field.view(example.shape).float().numpy() for name, field in fields.items()}
    if curve.first_values is not None:
        shown = curve.first_values[:MAX_SHOWN, columns].view(-1, *example.shape)
        arrays["field_samples"] = (shown + example).float().numpy()
    deviations = _deviations_of_replicates(curve.results, quantities) if has_error else {}
    biases = [size_of_bias(MEAN, steps, bias, columns) for steps, bias in result.step_bias.items()]
    return deviations, arrays, biases
