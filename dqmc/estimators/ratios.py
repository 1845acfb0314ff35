"""Statistics of replicates' estimates, each with a 95% interval: their RSD, variance ratios and convergence slopes.

All are weighted sums of the logarithms of mean squares, and get their error from the jackknife of those logarithms:

    over replicates   each mean square is taken for a scaled chi-square, with the degrees of freedom that this shows
    over contexts     Student's t

The two are independent, so they reach below and above the figure by the root of the sum of their squared reaches.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.estimators.result import norm, root_mean_square, standard_error, t_quantile

TAILS = (0.025, 0.975)
NORMAL_QUANTILE = 1.959964
# A few replicates of a heavy-tailed error mostly lack its largest values, and then look steadier than they are. So half
# of the degrees of freedom that they show are set aside, up to this many.
UNSEEN_TAIL = 10
# Of a logarithm. An interval that reaches further says nothing, and its limits may overflow.
MAX_REACH = 100
# A line through two sizes, or the jackknife of two replicates' variance, says nothing about its own error.
MIN_SLOPE_POINTS = 3


class Interval(NamedTuple):
    """A figure, and its 95% interval if one can be had."""

    value: float
    low: float | None = None
    high: float | None = None

    def times(self, factor: float) -> "Interval":
        return Interval(self.value * factor, self.low and self.low * factor, self.high and self.high * factor)


class Deviation(NamedTuple):
    """The root of a total variance, and the degrees of freedom with which it is known."""

    size: float
    degrees_of_freedom: float


class ReplicateDeviations(NamedTuple):
    """Distances d_r of R replicates' estimates, scaled so that mean d^2 is their total variance or mean square error.

    `distances` is (R,), or (contexts, R) where each replicate serves several contexts. Their squares sum at most this
    many independent `components`. The replicates may pool several `runs`, each about its own mean; distances from an
    exact value have none. Up to `unseen_tail` degrees of freedom are set aside for values that they may lack.
    """

    distances: np.ndarray
    components: float
    runs: int = 1
    unseen_tail: float = UNSEEN_TAIL

    @classmethod
    def of(cls, values: np.ndarray) -> "ReplicateDeviations":
        """d_r = sqrt(R / (R - 1)) |x_r - mean x|, from the estimates x, (R, ...)."""
        count = len(values)
        deviations = torch.from_numpy(values - values.mean(0)).reshape(count, -1)
        return cls(norm(deviations.T).numpy() * math.sqrt(count / (count - 1)), values[0].size)

    @classmethod
    def of_contexts(cls, values: np.ndarray) -> "ReplicateDeviations":
        """The same for each context, from scores (contexts, R)."""
        contexts, count = values.shape
        return cls(np.abs(values - values.mean(1, keepdims=True)) * math.sqrt(count / (count - 1)), contexts)

    @classmethod
    def of_errors(cls, errors: np.ndarray) -> "ReplicateDeviations":
        """d_r = |e_r|, from the errors against an exact value, (R,).

        A bias steadies the squares. With a share b of the mean square, it makes each worth 1 / (1 - b^2) normal ones.
        Only so much of the bias counts as lies beyond its own 95% interval.
        """
        e = errors / (np.abs(errors).max() or 1.0)
        bias = max(abs(e.mean()) - t_quantile(len(e)) * e.std(ddof=1) / len(e) ** 0.5, 0.0)
        b = bias**2 / (bias**2 + e.var(ddof=1)) if bias else 0.0
        return cls(np.abs(errors), 1 / (1 - b**2) if b < 1 else math.inf, runs=0)

    @classmethod
    def pooled(cls, distances: list[Any], components: float) -> "ReplicateDeviations":
        """From each run's own `distances`."""
        return cls(np.concatenate(distances, axis=-1), components, len(distances))

    @property
    def size(self) -> float:
        """The root of mean d^2."""
        return root_mean_square(torch.from_numpy(self.distances).flatten()).item()

    @property
    def shares(self) -> np.ndarray:
        """d^2 / mean d^2, (contexts, R)."""
        return np.atleast_2d(self.distances / self.size) ** 2

    @property
    def log_sums_of_squares(self) -> Tensor:
        """The jackknife's estimates of log v, (1 + R,), as those of the sum of squares in units of v.

        That sum is (R - runs) v, and leaving a replicate out takes d_r^2 from it.
        """
        shares = torch.from_numpy(self.shares.mean(0))
        return (leave_one_out(shares) - self.runs).clamp(min=0).log()

    @property
    def degrees_of_freedom(self) -> float:
        """The k at which the variance of log chi2_k, about 2 / (k - 1), is the jackknife's s^2; less the unseen tail.

        One normal component has f = R - runs, and k is at most f x components. More than f rest on s alone, which few
        replicates know poorly, so there s is widened by Student's t over the normal quantile.
        """
        f = self.distances.shape[-1] - self.runs
        s = jackknife(self.log_sums_of_squares).stderr.item()
        if f < 2 or not math.isfinite(s):  # without one of the replicates, no scatter is left
            return 1.0
        shown = 2 / max(s**2, 1e-30)
        k = 1 + shown - min(shown / 2, self.unseen_tail)
        return min(max(k * (NORMAL_QUANTILE / t_quantile(f)) ** 2, min(k, f)), f * self.components)


def _interval(
    value: float, quantiles: np.ndarray, weights: Sequence[float], *deviations: ReplicateDeviations | Deviation
) -> Interval:
    """Around value = the product of v^w, from the `quantiles` of value / truth over replicates at the two TAILS.

    One context cannot show how others would differ, and gives no interval.
    """
    up, down = np.abs(np.log(quantiles))
    over_contexts = [
        w * leave_one_out(torch.from_numpy(each.shares.mean(1))).log()
        for w, each in zip(weights, deviations, strict=True)
        if isinstance(each, ReplicateDeviations) and each.distances.ndim == 2
    ]
    if over_contexts:
        down, up = np.hypot([down, up], _student_reach(torch.stack(over_contexts).sum(0)))
    if not (down < MAX_REACH and up < MAX_REACH):
        return Interval(value)
    return Interval(value, value * math.exp(-down), value * math.exp(up))


def _chi_square_quantiles(deviation: ReplicateDeviations | Deviation) -> np.ndarray:
    """Of chi2_k / k, at the two TAILS."""
    from scipy.special import chdtri

    k = deviation.degrees_of_freedom
    return np.asarray(chdtri(k, TAILS[::-1]) / k)


def _student_reach(estimates: Tensor) -> float:
    """t s, from the jackknife's estimates (1 + R,). It is NaN where they give no error."""
    return t_quantile(len(estimates) - 1) * jackknife(estimates).stderr.item()


def deviation_interval(deviation: ReplicateDeviations | Deviation) -> Interval:
    """An RSD or an RMSE: its size, with no interval if that is zero."""
    if not deviation.size:
        return Interval(0.0)
    return _interval(deviation.size, _chi_square_quantiles(deviation) ** 0.5, [0.5], deviation)


def deviation_ratio(
    baseline: ReplicateDeviations | Deviation, method: ReplicateDeviations | Deviation
) -> Interval | None:
    """The ratio of two mean squares, from independent replicates and the same contexts. None if either is zero.

    A baseline's replicates are means of independent points, and so nearly normal: it has no unseen tail. Methods that
    share their points, as an IID run with and without weights does, get a wider interval than they need.
    """
    from scipy.special import fdtri

    if not (baseline.size and method.size):
        return None
    if isinstance(baseline, ReplicateDeviations):
        baseline = baseline._replace(unseen_tail=0)
    quantiles = fdtri(baseline.degrees_of_freedom, method.degrees_of_freedom, TAILS)
    return _interval((baseline.size / method.size) ** 2, quantiles, [1, -1], baseline, method)


def variance_ratio(baseline: np.ndarray, method: np.ndarray) -> Interval | None:
    """The same from two methods' estimates, each (replicates, ...)."""
    return deviation_ratio(ReplicateDeviations.of(baseline), ReplicateDeviations.of(method))


def context_rsd(values: np.ndarray) -> Interval:
    """RSD = sqrt(mean over contexts of the variance over replicates), for scores (contexts, replicates)."""
    return deviation_interval(ReplicateDeviations.of_contexts(values))


def paired_variance_ratio(baseline: np.ndarray, method: np.ndarray) -> Interval | None:
    """The paper's variance reduction factor (VRF): the ratio of the squared RSDs. Both are (contexts, replicates)."""
    return deviation_ratio(ReplicateDeviations.of_contexts(baseline), ReplicateDeviations.of_contexts(method))


def fitted_slope(sizes: list[int], values: np.ndarray, exact: float | None) -> Interval | None:
    """The least-squares slope sum(x y) / sum(x^2), for x = log n less its mean, and y = log RMSE.

    With no `exact` value, y = log RSD. `values` is (sizes, replicates). The jackknife leaves out a replicate's whole
    curve, since its sizes share points. It does not allow for unseen tails, so the interval is at least the one that
    independent sizes would have: the centres of their intervals add, and so do the squares of their half-widths.
    """
    if min(values.shape) < MIN_SLOPE_POINTS:
        return None
    curve = [ReplicateDeviations.of(v) if exact is None else ReplicateDeviations.of_errors(v - exact) for v in values]
    if not all(0 < each.size < math.inf for each in curve):
        return None
    x = np.log(sizes) - np.log(sizes).mean()
    w = x / (x**2).sum() / 2  # of the log mean squares
    slope = float(w @ np.log([each.size for each in curve]) * 2)
    reach = _student_reach(torch.stack([each.log_sums_of_squares for each in curve], dim=1) @ torch.from_numpy(w))
    if not math.isfinite(reach):
        return Interval(slope)
    lower, upper = w * np.log([_chi_square_quantiles(each) for each in curve]).T
    centre, half_width = slope - float((upper + lower).sum()) / 2, float(np.linalg.norm(upper - lower)) / 2
    return Interval(slope, min(slope - reach, centre - half_width), max(slope + reach, centre + half_width))


# The delete-one jackknife, over whatever is independent: an ensemble's replicates, or blocks of dates.
#
# Every statistic here is a smooth function of sums over R such units. So the sums are taken once with all units and
# once without each, along a first axis of length 1 + R, and the statistic's formula is applied to all rows at once. The
# rest of dqmc calls such a tensor (1 + R, ...) `estimates`:
#
#     estimates[0]       theta, from all units
#     estimates[1 + r]   theta_(r), without unit r


class Jackknife(NamedTuple):
    """A statistic's `value` (...), its `pseudo_values` (R, ...), and its `stderr` (...), which is NaN if R = 1."""

    value: Tensor
    pseudo_values: Tensor
    stderr: Tensor


def leave_one_out(parts: Tensor) -> Tensor:
    """From each unit's part a_r of a sum, (R, ...): the sum A, and below it each A - a_r, (1 + R, ...)."""
    total = parts.sum(0, keepdim=True)
    return torch.cat([total, total - parts])


def leave_one_out_of_pairs(parts: Tensor) -> Tensor:
    """The same for a sum of a_rs = a_sr over all r != s, from the parts a_r = sum over s != r of a_rs.

    A unit is the first of some pairs and the second of as many, so the sum without it is A - 2 a_r.
    """
    total = parts.sum(0, keepdim=True)
    return torch.cat([total, total - 2 * parts])


def influences(without_each: Tensor) -> Tensor:
    """Each unit's influence u_r = (R - 1) (mean of the theta_(s) - theta_(r)), from the theta_(r). Both are (R, ...).

    For a plain mean, u_r is unit r's deviation from it.
    """
    return (len(without_each) - 1) * (without_each.mean(0) - without_each)


def jackknife(estimates: Tensor) -> Jackknife:
    """From `estimates` (1 + R, ...): the pseudo-values theta + u_r, and stderr^2 = sum of u_r^2 / (R (R - 1)).

    The pseudo-values are centred on theta itself, so the jackknife's correction of bias is not applied.

    >>> x = torch.tensor([1.0, 2.0, 6.0])
    >>> jackknife(leave_one_out(x) / leave_one_out(torch.ones(3))).pseudo_values
    tensor([1., 2., 6.])
    """
    value = estimates[0]
    pseudo_values = value + influences(estimates[1:])
    if len(pseudo_values) < 2:
        return Jackknife(value, pseudo_values, torch.full_like(value, math.nan))
    return Jackknife(value, pseudo_values, standard_error(pseudo_values))
