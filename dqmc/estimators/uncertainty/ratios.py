"""Statistics of replicate values: spreads, variance ratios and slopes, each with a 95% interval."""

import math
from typing import NamedTuple

import numpy as np
import torch

from dqmc.estimators.uncertainty.scaling import norm, root_mean_square
from dqmc.samplers.streams import Purpose, spawn

RESAMPLES = 2000


class Interval(NamedTuple):
    value: float
    low: float | None = None
    high: float | None = None

    def times(self, factor: float) -> "Interval":
        return Interval(self.value * factor, self.low and self.low * factor, self.high and self.high * factor)


def _resampled(count: int) -> np.ndarray:
    return np.random.default_rng(spawn(0, Purpose.BOOTSTRAP)).integers(count, size=(RESAMPLES, count))


def _percentiles(value: float, draws: np.ndarray) -> Interval:
    draws = draws[np.isfinite(draws)]
    return Interval(float(value), *(np.quantile(draws, [0.025, 0.975]).tolist() if len(draws) else ()))


def context_rsd(values: np.ndarray) -> Interval:
    """sqrt(mean over contexts of the variance over replicates) of (contexts, replicates), resampling whole contexts."""
    variances = values.var(1, ddof=1)
    rsd = float(np.sqrt(variances.mean()))
    return _percentiles(rsd, np.sqrt(variances[_resampled(len(values))].mean(1))) if len(values) > 1 else Interval(rsd)


def paired_ratio(above: np.ndarray, below: np.ndarray) -> Interval | None:
    """The ratio of two means over the same contexts, resampling the same contexts for both."""
    if not (above.all() and below.all()):
        return None
    ratio, picks = float(above.mean() / below.mean()), _resampled(len(above))
    return _percentiles(ratio, above[picks].mean(1) / below[picks].mean(1)) if len(above) > 1 else Interval(ratio)


def paired_variance_ratio(baseline: np.ndarray, method: np.ndarray) -> Interval | None:
    return paired_ratio(baseline.var(1, ddof=1), method.var(1, ddof=1))


class ReplicateDeviations(NamedTuple):
    """Each replicate's distance from their mean, scaled so that the mean square is their total variance."""

    distances: np.ndarray
    components: int
    runs: int = 1

    @classmethod
    def of(cls, values: np.ndarray) -> "ReplicateDeviations":
        count = len(values)
        deviations = torch.from_numpy(values - values.mean(0)).reshape(count, -1)
        return cls(norm(deviations.T).numpy() * math.sqrt(count / (count - 1)), values[0].size)

    @property
    def size(self) -> float:
        return root_mean_square(torch.from_numpy(self.distances)).item()

    @property
    def freedom(self) -> float:
        """Satterthwaite's degrees of freedom, since the errors of scrambled nets have heavy tails."""
        count, squares = len(self.distances), (self.distances / self.size) ** 2
        most = self.components if count > 2 * self.runs else 1
        return float((count - self.runs) * min(2 / max(squares.var(ddof=1), 1e-12), most))


class Deviation(NamedTuple):
    """The root of a total variance, and the degrees of freedom with which it is known."""

    size: float
    freedom: float


def deviation_ratio(
    baseline: ReplicateDeviations | Deviation, method: ReplicateDeviations | Deviation
) -> Interval | None:
    """The ratio of the total variances of independent replicates, with an F interval; None if either is zero."""
    from scipy.special import fdtri

    if not (baseline.size and method.size):
        return None
    ratio, freedoms = (baseline.size / method.size) ** 2, (baseline.freedom, method.freedom)
    return Interval(ratio, ratio / float(fdtri(*freedoms, 0.975)), ratio / float(fdtri(*freedoms, 0.025)))


def variance_ratio(baseline: np.ndarray, method: np.ndarray) -> Interval | None:
    return deviation_ratio(ReplicateDeviations.of(baseline), ReplicateDeviations.of(method))


def fitted_slope(sizes: list[int], values: np.ndarray, exact: float | None) -> Interval | None:
    """The least-squares slope of log RMSE, or of log RSD with no exact value, against log n.

    `values` is (sizes, replicates). A replicate's whole curve is resampled together, as its sizes share points.
    """
    if len(sizes) < 3 or values.shape[1] < 3:
        return None
    unit = np.abs(values).max() or 1.0
    values, exact = values / unit, exact and exact / unit
    centred = np.log(sizes) - np.log(sizes).mean()

    def slope(sample: np.ndarray) -> np.ndarray:
        squared = sample.var(-1) if exact is None else ((sample - exact) ** 2).mean(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.tensordot(centred, np.log(squared) / 2, 1) / (centred**2).sum()

    value = float(slope(values))
    return _percentiles(value, slope(values[:, _resampled(values.shape[1])])) if np.isfinite(value) else None
