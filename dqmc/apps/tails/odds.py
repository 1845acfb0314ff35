"""Small probabilities and their ratios, whose intervals are symmetric in the logarithm."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from dqmc.errors import DqmcError
from dqmc.estimators.diagnostics import warn_all
from dqmc.estimators.result import Result, t_quantile
from dqmc.estimators.uncertainty.scaling import standard_error
from dqmc.formatting import with_interval

# exp of this is near the largest float.
MAX_LOG_FACTOR = 700


def _log_interval(result: Result, level: float) -> tuple[float, float]:
    """p exp(-h / p) to p exp(h / p), for the value p and the half-width h: h / p is that of log p."""
    factor = math.exp(min(result.half_width(level) / result.value, MAX_LOG_FACTOR))
    return result.value / factor, result.value * factor


@dataclass(frozen=True, repr=False)
class Probability(Result):
    """For an event that was never met, the value is 0 and the interval ends at an upper bound. It is
    from a `floor` to a `ceiling` where the run's chains had stopped moving, or had missed a route.

    Runs with one `seed` share their noise, replicate by replicate.
    """

    ceiling: float = 0.0
    floor: float = 0.0

    def within(self, floor: float, ceiling: float) -> "Probability":
        """With these bounds for its interval, and an error that reaches both."""
        ceiling = min(max(ceiling, self.interval()[1]), 1.0)
        error = max(ceiling - self.value, self.value - floor) / t_quantile(self.replicates)
        return replace(self, floor=floor, ceiling=ceiling, allowance=max(error - self.stderr, self.allowance))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        if self.ceiling:
            return self.floor, self.ceiling
        low, high = _log_interval(self, level) if self.value else (0.0, self.half_width(level))
        return low, min(high, 1.0)

    def __truediv__(self, other: "Probability") -> "RiskRatio":
        if not isinstance(other, Probability):
            return NotImplemented
        ratio = risk_ratio(self, other)
        warn_all([ratio.doubt] if ratio.doubt else [])
        return ratio


@dataclass(frozen=True, repr=False)
class RiskRatio(Result):
    """If one of the two events was never met, the value is 0 or infinite, and the interval is a one-sided bound."""

    numerator: Probability | None = None
    denominator: Probability | None = None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Symmetric in the logarithm, or a_low / b_high to a_high / b_low if one of the two has only a bound."""
        assert self.numerator is not None and self.denominator is not None
        if 0 < self.value < math.inf and not (self.numerator.ceiling or self.denominator.ceiling):
            return _log_interval(self, level)
        a_low, a_high = self.numerator.interval(level)
        b_low, b_high = self.denominator.interval(level)
        return a_low / b_high, a_high / b_low if b_low else math.inf

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"RiskRatio({with_interval(self.value, low, high)})"


def risk_ratio(a: Probability, b: Probability) -> RiskRatio:
    """a / b, by the delta method: the variance of log(a / b) is that of a's relative error minus b's.

    relative stderr = the standard error of a_r / a - b_r / b over the replicates r      if the runs share their noise
                    = hypot(stderr_a / a, stderr_b / b)                                  if they do not
    """
    if not a.value and not b.value:
        raise DqmcError("Neither run met its event, so their ratio could be anything. Lower the threshold.")
    replicates = min(a.replicates, b.replicates)
    more: dict[str, Any] = {"numerator": a, "denominator": b, "doubt": a.doubt or b.doubt}
    more |= {"cost": a.cost + b.cost, "network_calls": a.network_calls + b.network_calls}
    if not a.value or not b.value:
        value = math.inf if a.value else 0.0
        return RiskRatio(value, math.inf, torch.full_like(a.values[:replicates], value), a.n, **more)
    value = a.value / b.value
    deviations = a.values[:replicates] / a.value - b.values[:replicates] / b.value
    if (a.seed, a.replicates) == (b.seed, b.replicates):
        relative_stderr = standard_error(deviations).item()
    else:
        relative_stderr = math.hypot(a.stderr / a.value, b.stderr / b.value)
    # What each run allows for the points that it may have missed does not cancel.
    relative_error = math.hypot(relative_stderr, _relative_allowance(a), _relative_allowance(b))
    allowance = value * (relative_error - relative_stderr)
    return RiskRatio(value, value * relative_stderr, value * (1 + deviations), a.n, allowance=allowance, **more)


def _relative_allowance(p: Probability) -> float:
    """sqrt(error^2 - stderr^2) / value: the part of the error that is not the replicates' scatter."""
    return math.sqrt(max(p.error**2 - p.stderr**2, 0)) / p.value
