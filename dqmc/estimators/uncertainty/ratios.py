"""Statistics of replicate values: spreads, variance ratios and slopes, each with a 95% interval."""

from typing import NamedTuple

import numpy as np

from dqmc.samplers.streams import Purpose, spawn

RESAMPLES = 2000


class Interval(NamedTuple):
    value: float
    low: float | None = None
    high: float | None = None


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


def variance_ratio(baseline: np.ndarray, method: np.ndarray) -> Interval | None:
    """The ratio of the total variances of independent replicates (replicates, ...); None if either is zero.

    The F interval's degrees of freedom are Satterthwaite's, since the errors of scrambled nets have heavy tails.
    """
    from scipy.special import fdtri

    variances, freedoms = [], []
    for values in (baseline, method):
        count = len(values)
        squares = ((values - values.mean(0)).reshape(count, -1) ** 2).sum(1)
        if not squares.any():
            return None
        variances.append(squares.sum() / (count - 1))
        scatter = max((squares / squares.mean()).var(ddof=1), 1e-12)
        freedoms.append((count - 1) * min(2 / scatter, values[0].size if count > 2 else 1))
    ratio = float(variances[0] / variances[1])
    return Interval(ratio, ratio / float(fdtri(*freedoms, 0.975)), ratio / float(fdtri(*freedoms, 0.025)))


def fitted_slope(sizes: list[int], values: np.ndarray, exact: float | None) -> Interval | None:
    """The least-squares slope of log RMSE, or of log RSD with no exact value, against log n.

    `values` is (sizes, replicates). A replicate's whole curve is resampled together, as its sizes share points.
    """
    if len(sizes) < 3 or values.shape[1] < 3:
        return None
    centred = np.log(sizes) - np.log(sizes).mean()

    def slope(sample: np.ndarray) -> np.ndarray:
        squared = sample.var(-1) if exact is None else ((sample - exact) ** 2).mean(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.tensordot(centred, np.log(squared) / 2, 1) / (centred**2).sum()

    value = float(slope(values))
    return _percentiles(value, slope(values[:, _resampled(values.shape[1])])) if np.isfinite(value) else None
