"""Small probabilities and their ratios, whose intervals are symmetric in the logarithm."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from dqmc.errors import DqmcError
from dqmc.estimators.diagnostics import warn_all
from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.scaling import standard_error
from dqmc.formatting import with_interval

# exp of this is near the largest float.
MAX_LOG_FACTOR = 700


def _log_interval(result: Result, level: float) -> tuple[float, float]:
    factor = math.exp(min(result.half_width(level) / result.value, MAX_LOG_FACTOR))
    return result.value / factor, result.value * factor


@dataclass(frozen=True, repr=False)
class Probability(Result):
    """For an event that was never met, the value is 0 and the interval ends at an upper bound.

    Runs with one `seed` share their noise, replicate by replicate.
    """

    seed: int = 0

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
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
        if 0 < self.value < math.inf:
            return _log_interval(self, level)
        assert self.numerator is not None and self.denominator is not None
        (a_low, a_high), (b_low, b_high) = self.numerator.interval(level), self.denominator.interval(level)
        return a_low / b_high, a_high / b_low if b_low else math.inf

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"RiskRatio({with_interval(self.value, low, high)})"


def risk_ratio(a: Probability, b: Probability) -> RiskRatio:
    """a / b, by the delta method: the variance of log(a / b) is that of a's relative error minus b's."""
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
    unseen = [math.sqrt(max(each.error**2 - each.stderr**2, 0)) / each.value for each in (a, b)]
    allowance = value * (math.hypot(relative_stderr, *unseen) - relative_stderr)
    return RiskRatio(value, value * relative_stderr, value * (1 + deviations), a.n, allowance=allowance, **more)
