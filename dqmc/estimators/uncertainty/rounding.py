"""Log-densities whose values carry too little information to be weights."""

import torch
from torch import Tensor

from dqmc.errors import DqmcError

# Steps of size s in a log-density shift an estimate by about s^1.5 / 3 of a standard deviation: 3e-5 at this size.
NOTABLE_ROUNDING = 2e-3
# Points this far below the largest log-density have no weight to speak of.
RELEVANT_DEPTH = 50.0
# So many points with one and the same log-density below this are taken to mean a zero density.
SENTINEL, MIN_SENTINEL_POINTS = -1e5, 16
FEW_VALUES, MANY_VALUES = 8, 32
# Significant binary digits.
BFLOAT16_BITS, HALF_BITS, FLOAT32_BITS, FLOAT64_BITS = 8, 11, 24, 53


def _relevant(log_densities: Tensor) -> Tensor:
    """The distinct values near the largest, ascending."""
    finite = log_densities[log_densities.isfinite()]
    return finite[finite >= finite.max() - RELEVANT_DEPTH].unique() if len(finite) else finite


def rounding_of(log_densities: Tensor) -> float:
    """The step of the grid on which these float64 values (points,) lie, whatever type they were computed in.

    A value m 2^e with an odd integer m lies on a grid of step 2^e at most. Half of a grid's points have an odd m, so
    the lower quartile of those steps is the grid's own.
    """
    values = _relevant(log_densities)
    if not values.any():
        return 0.0
    mantissa, exponent = torch.frexp(values[values != 0])
    digits = (mantissa.abs() * 2.0**FLOAT64_BITS).long()
    lowest_bit = digits & -digits
    steps = torch.ldexp(lowest_bit.double(), exponent - FLOAT64_BITS)
    step = steps.quantile(0.25, interpolation="lower").item()

    if len(values) <= FEW_VALUES:
        # A few round values may be a density with steps of its own, unless their size explains them.
        float32_step = values.abs().max().item() * 2.0 ** (1 - FLOAT32_BITS)
        return _half_precision_step(values) or min(step, float32_step)

    # Half precision leaves few digits, or few distinct values, though its steps are fine near zero.
    points = log_densities[log_densities >= values[0]]
    has_few_digits = lowest_bit.min() >= 2 ** (FLOAT64_BITS - HALF_BITS)
    has_many_ties = 4 * len(values) < len(points)
    if len(values) > MANY_VALUES and (has_few_digits or has_many_ties):
        gap_below_each = values.diff()[torch.searchsorted(values, points).clamp(min=1) - 1]
        return max(step, gap_below_each.quantile(0.9).item())
    return step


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
    """Code that returns -1e30 for a zero density would otherwise get equal weights where it has missed the target."""
    values = _relevant(log_densities)
    if len(values) == 1 and values[0] < SENTINEL and (log_densities == values[0]).sum() >= MIN_SENTINEL_POINTS:
        raise DqmcError(
            f"log_prob is never above {values[0].item():.3g}, and is flat there. If that value stands for zero "
            "density, no point has reached the target: return -inf, and fit the model with constraints. Otherwise, "
            "compute log_prob in float64."
        )
