"""The three estimators: from each replicate's means to an estimate, and the deviations that give its standard error.

Below, a_r is replicate r's mean of w f, and b_r its mean of w. With RQMC points, `Plain` is the RQMC estimator of Chen
and Yu's experiments, and `Importance` their ISRQMC ("Diffusion-ISRQMC estimator", in section 3).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from dqmc.errors import DqmcError

# The square of a weight beyond exp(300) would soon leave float64, and no normalized density gives one.
MAX_LOG_WEIGHT = 300


class Combined(NamedTuple):
    """One estimate for each replicate (R, ...), the overall estimate (...), and each replicate's deviation (R, ...)."""

    values: Tensor
    value: Tensor
    deviations: Tensor


def _mean_of(values: Tensor) -> Combined:
    value = values.mean(0)
    return Combined(values, value, values - value)


class Estimator(ABC):
    """How replicates' means become an estimate. A `weighted` one needs a target density."""

    weighted: ClassVar[bool] = True

    @abstractmethod
    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """From a (R, ...) and b (R,), whose weights are in units of exp(`log_unit`)."""


@dataclass(frozen=True)
class Importance(Estimator):
    """The mean of w f: unbiased at any step count, for a normalized density."""

    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """exp(log_unit) mean(a)."""
        if abs(log_unit) > MAX_LOG_WEIGHT:
            raise DqmcError(
                f"The largest weight is exp({log_unit:.0f}), so log_prob is not normalized or the model misses the "
                "target. Use the self-normalized estimator (normalized=False)."
            )
        return _mean_of(means * math.exp(log_unit))


@dataclass(frozen=True)
class Plain(Estimator):
    """The mean of f, which keeps the bias of the model and the solver."""

    weighted: ClassVar[bool] = False

    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """mean(a), where every w is 1."""
        if log_unit or not mean_weights.allclose(mean_weights.new_ones(())):
            raise DqmcError("The noise has weights, which the plain estimator would get wrong. Use Importance().")
        return _mean_of(means)


@dataclass(frozen=True)
class SelfNormalized(Estimator):
    """sum w f / sum w, for a density known up to a constant.

    The sums run over all replicates, so that the ratio's bias shrinks as replicates are added, which the mean of
    their own ratios' would not.
    """

    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """mu = sum(a) / sum(b), with the delta method's deviations (a_r - mu b_r) / mean(b)."""
        if not mean_weights.all():
            raise DqmcError(
                "In one replicate every weight is zero or negligible, so its ratio is undefined. Raise n, or fit a "
                "model that is closer to the target."
            )
        a = means
        b = mean_weights.view(-1, *[1] * (a.ndim - 1))
        mu = a.sum(0) / b.sum()
        return Combined(a / b, mu, (a - mu * b) / b.mean())
