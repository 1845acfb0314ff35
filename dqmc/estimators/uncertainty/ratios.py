"""Statistics of replicates' estimates, each with a 95% interval: their RSD, variance ratios and convergence slopes."""

import math
from typing import NamedTuple

import numpy as np
import torch

from dqmc.estimators.uncertainty.scaling import norm, root_mean_square
from dqmc.samplers.streams import Purpose, spawn

RESAMPLES = 2000
TAILS = (0.025, 0.975)
# A line through two sizes, or a bootstrap of two replicates, says nothing about its own error.
MIN_SLOPE_POINTS = 3


class Interval(NamedTuple):
    """A figure, and its 95% interval if one can be had."""

    value: float
    low: float | None = None
    high: float | None = None

    def times(self, factor: float) -> "Interval":
        return Interval(self.value * factor, self.low and self.low * factor, self.high and self.high * factor)


def _bootstrap_rows(count: int) -> np.ndarray:
    """(RESAMPLES, count) indices, drawn with replacement. The seed is fixed, so a report is the same each time."""
    return np.random.default_rng(spawn(0, Purpose.BOOTSTRAP)).integers(count, size=(RESAMPLES, count))


def _percentile_interval(value: float, resampled: np.ndarray) -> Interval:
    """The bootstrap's percentile interval: the TAILS quantiles of the finite `resampled` values, (RESAMPLES,)."""
    finite = resampled[np.isfinite(resampled)]
    if not len(finite):
        return Interval(float(value))
    return Interval(float(value), *np.quantile(finite, TAILS).tolist())


def context_rsd(values: np.ndarray) -> Interval:
    """RSD = sqrt(mean over contexts of the variance over replicates), for values (contexts, replicates).

    The bootstrap resamples whole contexts, as in the paper's vorticity experiment.
    """
    variances = values.var(1, ddof=1)
    rsd = float(np.sqrt(variances.mean()))
    if len(values) == 1:
        return Interval(rsd)
    return _percentile_interval(rsd, np.sqrt(variances[_bootstrap_rows(len(values))].mean(1)))


def paired_ratio(above: np.ndarray, below: np.ndarray) -> Interval | None:
    """mean(above) / mean(below), both (contexts,), resampling the same contexts for both. None if any value is 0."""
    if not (above.all() and below.all()):
        return None
    ratio = float(above.mean() / below.mean())
    if len(above) == 1:
        return Interval(ratio)
    rows = _bootstrap_rows(len(above))
    return _percentile_interval(ratio, above[rows].mean(1) / below[rows].mean(1))


def paired_variance_ratio(baseline: np.ndarray, method: np.ndarray) -> Interval | None:
    """The paper's variance reduction factor (VRF): the ratio of the squared RSDs. Both are (contexts, replicates)."""
    return paired_ratio(baseline.var(1, ddof=1), method.var(1, ddof=1))


class ReplicateDeviations(NamedTuple):
    """d_r = sqrt(R / (R - 1)) |x_r - mean x| for R replicates, so that mean d^2 is the total variance of x.

    `distances` is (R,), and x has this many `components`. It may pool several `runs`, each about its own mean.
    """

    distances: np.ndarray
    components: int
    runs: int = 1

    @classmethod
    def of(cls, values: np.ndarray) -> "ReplicateDeviations":
        """From the estimates x, (R, ...)."""
        count = len(values)
        deviations = torch.from_numpy(values - values.mean(0)).reshape(count, -1)
        return cls(norm(deviations.T).numpy() * math.sqrt(count / (count - 1)), values[0].size)

    @property
    def size(self) -> float:
        """The root of the total variance."""
        return root_mean_square(torch.from_numpy(self.distances)).item()

    @property
    def degrees_of_freedom(self) -> float:
        """Satterthwaite's: (R - runs) x 2 mean(d^2)^2 / var(d^2), as if each d^2 were a scaled chi-square.

        The errors of scrambled nets have heavy tails, so the second factor is often below 1. It is at most the number
        of components, and at most 1 where two replicates a run cannot show it.
        """
        count = len(self.distances)
        relative_variance = ((self.distances / self.size) ** 2).var(ddof=1)
        most = self.components if count > 2 * self.runs else 1
        return float((count - self.runs) * min(2 / max(relative_variance, 1e-12), most))


class Deviation(NamedTuple):
    """The root of a total variance, and the degrees of freedom with which it is known."""

    size: float
    degrees_of_freedom: float


def deviation_interval(deviation: ReplicateDeviations | Deviation) -> Interval:
    """Its size s, within [s sqrt(k / chi2_0.975), s sqrt(k / chi2_0.025)] for k degrees of freedom."""
    from scipy.special import chdtri

    if not deviation.size:
        return Interval(0.0)
    k = deviation.degrees_of_freedom
    return Interval(deviation.size, *(deviation.size * float(k / chdtri(k, tail)) ** 0.5 for tail in TAILS))


def deviation_ratio(
    baseline: ReplicateDeviations | Deviation, method: ReplicateDeviations | Deviation
) -> Interval | None:
    """The ratio v of two independent total variances, with the interval [v / F_0.975, v / F_0.025].

    None if either is zero.
    """
    from scipy.special import fdtri

    if not (baseline.size and method.size):
        return None
    ratio = (baseline.size / method.size) ** 2
    f_low, f_high = (float(fdtri(baseline.degrees_of_freedom, method.degrees_of_freedom, tail)) for tail in TAILS)
    return Interval(ratio, ratio / f_high, ratio / f_low)


def variance_ratio(baseline: np.ndarray, method: np.ndarray) -> Interval | None:
    """The same from two methods' estimates, each (replicates, ...)."""
    return deviation_ratio(ReplicateDeviations.of(baseline), ReplicateDeviations.of(method))


def fitted_slope(sizes: list[int], values: np.ndarray, exact: float | None) -> Interval | None:
    """The least-squares slope sum(x y) / sum(x^2), for x = log n less its mean, and y = log RMSE.

    With no `exact` value, y = log RSD. `values` is (sizes, replicates). The bootstrap resamples a replicate's whole
    curve, since its sizes share points.
    """
    replicates = values.shape[1]
    if min(len(sizes), replicates) < MIN_SLOPE_POINTS:
        return None
    unit = np.abs(values).max() or 1.0  # so that squares stay finite
    x = np.log(sizes) - np.log(sizes).mean()

    def slope(sample: np.ndarray) -> np.ndarray:
        """(sizes, ..., replicates) to (...)."""
        squared_error = sample.var(-1) if exact is None else ((sample - exact / unit) ** 2).mean(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            y = np.log(squared_error) / 2
            return np.tensordot(x, y, 1) / (x**2).sum()

    scaled = values / unit
    value = float(slope(scaled))
    if not np.isfinite(value):
        return None
    return _percentile_interval(value, slope(scaled[:, _bootstrap_rows(replicates)]))
