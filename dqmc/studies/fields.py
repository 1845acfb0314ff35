"""The mean and the spread of samples that are whole fields, estimated beside a task's own quantities."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dqmc.devices import widest_float
from dqmc.estimators.averaging.rounds import Curve
from dqmc.estimators.integrands.integrand import Quantity
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.uncertainty.ratios import Deviation, ReplicateDeviations
from dqmc.estimators.uncertainty.scaling import excess, root_mean_square
from dqmc.samplers import IID, Antithetic
from dqmc.transfers import resident, upload
from dqmc.transport import Transport
from dqmc.transport.adapters import Adapter
from dqmc.transport.traits import Traits

MEAN, SPREAD = "mean field", "spread field"
# A report shows this many samples, within this many values.
MAX_SHOWN, SHOWN_VALUES = 16, 2**22
# Independent ones are kept up to these limits too, to measure their variance.
MAX_SINGLES, SINGLE_VALUES = 1024, 2**20


def with_field(f: Callable[[Tensor], Any], example: Tensor, transport: Transport) -> Callable[[Tensor], Tensor]:
    """f, then each value of the sample, then its square. Both are taken from `example`, so that little cancels."""
    quantity = Quantity(f, transport)

    def widened(x: Tensor) -> Tensor:
        dtype = widest_float(x.device)
        field = (x.to(dtype) - resident(example, x.device, dtype)).reshape(len(x), -1)
        return torch.cat([upload(quantity(x), x.device, dtype).reshape(len(x), -1), field, field**2], dim=1)

    return Adapter("f", widened, transport.device)


def size_of_bias(quantity: str, steps: int, bias: Result, columns: slice = slice(None)) -> dict[str, Any]:
    """The root mean square of a field's bias, without the part that is only the estimate's own noise."""
    size = root_mean_square(as_float64(bias.value).flatten()[columns].nan_to_num(0.0))
    if bias.stderr is None:
        return {"quantity": quantity, "steps": steps, "bias": size.item(), "stderr": None}
    noise, error = (
        root_mean_square(as_float64(part).flatten()[columns].nan_to_num(0.0)) for part in (bias.stderr, bias.error)
    )
    return {"quantity": quantity, "steps": steps, "bias": excess(size, noise).item(), "stderr": error.item()}


def independent_unit(plan: Plan, traits: Traits) -> int | None:
    """The number of consecutive samples that are independent of all others in their replicate, if there is one."""
    if traits.by_calls or traits.has_other_noise:
        return None
    if isinstance(plan.sampler, Antithetic):
        return None if plan.n % 2 else 2
    return 1 if isinstance(plan.sampler, IID) else None


def kept_count(example: Tensor, unit: int | None) -> int:
    shown = min(max(SHOWN_VALUES // example.numel(), 1), MAX_SHOWN)
    return shown if unit is None else max(shown, min(SINGLE_VALUES // example.numel(), MAX_SINGLES))


def single_deviations(curve: Curve, names: Sequence[str], unit: int | None) -> dict[str, Deviation]:
    """For each quantity and field, sqrt(n) times a replicate's deviation, from its independent samples or pairs.

    A few replicates know their own variance only to a factor of several. Their samples know it far better.
    """
    values, result = curve.first_values, curve.results[-1]
    if values is None or unit is None or (count := len(values) // unit) <= max(result.replicates, 2):
        return {}
    values = values[: count * unit].double()
    field = values[:, len(names) :].chunk(2, dim=1)[0]
    field = field[:, ~field[0].isnan()]
    columns = dict(zip(names, values.T[: len(names), :, None], strict=True))
    columns |= {MEAN: field, SPREAD: (field - field.mean(0)).square()}
    scatters = {
        name: ReplicateDeviations.of(part.reshape(count, unit, -1).mean(1).numpy()) for name, part in columns.items()
    }
    return {
        name: Deviation(scatter.size * unit**0.5, scatter.freedom)
        for name, scatter in scatters.items()
        if 0 < scatter.size < math.inf
    }


def _moments(result: Result, skipped: int) -> tuple[Tensor, Tensor]:
    """Each replicate's mean, and its mean square distance from the overall mean, both (replicates, values)."""
    means, squares = result.values[:, skipped:].chunk(2, dim=1)
    mean = means.mean(0)
    return means, squares - 2 * mean * means + mean**2


def _scatters(results: list[Result], skipped: int) -> dict[str, Any]:
    """How far the replicates' fields lie apart at the full size, and as `smaller` pairs of n and RSD."""
    found: dict[str, Any] = {MEAN: {"smaller": []}, SPREAD: {"smaller": []}}
    for result in results:
        for name, values in zip(found, _moments(result, skipped), strict=True):
            scatter = ReplicateDeviations.of(values[:, ~values[0].isnan()].numpy())
            if result is results[-1]:
                found[name] |= {"distances": scatter.distances.tolist(), "components": scatter.components}
            else:
                found[name]["smaller"].append([result.n, scatter.size / scatter.components**0.5])
    return found


def field_findings(curve: Curve, skipped: int, example: Tensor) -> tuple[dict[str, Any], dict[str, Any], list[Any]]:
    """How much the replicates' fields scatter, the pictures, and the mean field's bias at each step count."""
    result, columns = curve.results[-1], slice(skipped, skipped + example.numel())
    means, variances = _moments(result, skipped)
    error = means.var(0) / len(means) if len(means) > 1 else 0.0
    fields = {"mean": means.mean(0) + example.flatten(), "spread": (variances.mean(0) + error).clamp(min=0).sqrt()}
    if len(means) > 1:
        fields["error"] = as_float64(result.error)[columns]
    arrays = {f"field_{name}": field.view(example.shape).float().numpy() for name, field in fields.items()}
    if curve.first_values is not None:
        shown = curve.first_values[:MAX_SHOWN, columns].view(-1, *example.shape)
        arrays["field_samples"] = (shown + example).float().numpy()
    biases = [size_of_bias(MEAN, k, bias, columns) for k, bias in result.step_bias.items()]
    return _scatters(curve.results, skipped) if len(means) > 1 else {}, arrays, biases
