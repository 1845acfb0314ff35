"""Log-densities whose values carry too little information to be weights."""

import torch
from torch import Tensor

from dqmc.errors import DqmcError

# Steps of size s in a log-density shift an estimate by about s^1.5 / 3 of a standard deviation: 3e-5 at this size.
NOTABLE_ROUNDING = 2e-3
RELEVANT_DEPTH = 50.0
SENTINEL = -1e5
FEW_VALUES, MANY_VALUES = 8, 32
BFLOAT16_BITS, HALF_BITS = 8, 11


def _relevant(log_densities: Tensor) -> Tensor:
    finite = log_densities[log_densities.isfinite()]
    return finite[finite >= finite.max() - RELEVANT_DEPTH].unique() if len(finite) else finite


def rounding_of(log_densities: Tensor) -> float:
    """The step of the grid on which these float64 values lie, whatever type they were computed in."""
    values = _relevant(log_densities)
    if not values.any():
        return 0.0
    mantissa, exponent = torch.frexp(values[values != 0])
    digits = (mantissa.abs() * 2.0**53).long()
    step = torch.ldexp((digits & -digits).double(), exponent - 53).quantile(0.25, interpolation="lower").item()
    # Half precision leaves few digits, or few distinct values, though its steps are fine near zero.
    relevant = log_densities[log_densities >= values[0]]
    if len(values) > MANY_VALUES and (
        (digits & -digits).min() >= 2 ** (53 - HALF_BITS) or 4 * len(values) < len(relevant)
    ):
        step = max(step, values.diff()[torch.searchsorted(values, relevant).clamp(1) - 1].quantile(0.9).item())
    if len(values) > FEW_VALUES:
        return step
    # A few round values may be a density with steps of its own, unless their size explains them.
    return _half_precision_step(values) or min(step, values.abs().max().item() * 2.0**-23)


def _half_precision_step(values: Tensor) -> float:
    """The step of bfloat16 or float16 near these sorted values, if the two largest are neighbours there; or else 0."""
    top = values[-2:]
    exponent = int(torch.frexp(top.abs().min()).exponent)
    for bits in (BFLOAT16_BITS, HALF_BITS):
        step = 2.0 ** (exponent - bits)
        # One value alone is all that a step of several units would leave.
        are_neighbours = bool(top.diff() == step) if len(top) == 2 else step > 1
        if are_neighbours and not (top % step).any():
            return step
    return 0.0


def refuse_sentinel(log_densities: Tensor) -> None:
    values = _relevant(log_densities)
    if len(values) == 1 and values[0] < SENTINEL and (log_densities == values[0]).sum() >= 16:
        raise DqmcError(
            f"log_prob is never above {values[0].item():.3g}, and is flat there. If that value stands for zero "
            "density, no point has reached the target: return -inf, and fit the model with constraints. Otherwise, "
            "compute log_prob in float64."
        )
