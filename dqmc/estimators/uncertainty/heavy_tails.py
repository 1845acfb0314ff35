"""The Pareto index k of the values' tails: P(y > x) falls like x^(-1/k), so y has 1/k finite moments.

One vectorized fit serves all components of a field. The weights' own index is in `pareto`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.pareto import tail_length

# Above this index there is no variance, and no interval from a standard error alone holds.
NO_VARIANCE = 0.5
MIN_GAPS, MAX_GAPS = 12, 512
# An index counts as heavy at this many standard errors above that of a light tail.
SIGNIFICANT = 3
# Fisher scoring, damped and clipped since one far value can make a full step overshoot.
SCORING_STEPS, DAMPING, MAX_STEP = 10, 0.8, 0.5
# The outermost gaps, which tell an open tail from a bounded one, are one in this many.
OUTER_PART = 8
# A tail's mass beyond its points grows without bound as k nears 1, so from this index on it is taken for infinite.
# But a short fit, with a larger standard error, cannot tell that from a rare bounded value, and stops at this index.
MAX_INDEX, SURE_STDERR = 0.9, 0.1
# Such an index is checked against fits to only so many outermost gaps.
SHORT_FITS = (64, 32, 16, 8)
# So many points may be outliers of a light law.
FEW_POINTS = 5
# A short fit to the squares of a skewed law can pass 1. It stays below this.
STEEP_INDEX = 2.0


class ParetoIndex(NamedTuple):
    """For each component, (C,). `stderr` is infinite where the values are too few or too tied for a fit.

    Where a tail `is_open`, nothing bounds what lies beyond its points.
    """

    index: Tensor  # type: ignore[assignment]
    stderr: Tensor
    is_open: Tensor


def heavier_tail(upper: Tensor, lower: Tensor, count: int) -> ParetoIndex:
    """Of each component's two tails, the open one or the more significant. Both are (rows, C), and descending."""
    fit = ParetoIndex(*(part.view(2, -1) for part in fit_index(torch.cat([upper, lower], dim=1), count)))
    side = (fit.index / fit.stderr).masked_fill(fit.is_open, math.inf).argmax(0, keepdim=True)
    return ParetoIndex(*(part.gather(0, side)[0] for part in fit))


def fit_index(largest: Tensor, count: int) -> ParetoIndex:
    """From the largest of `count` values, y_1 >= y_2 >= ..., as (rows, C)."""
    size = max(min(tail_length(count), MAX_GAPS, len(largest) - 1), 1)
    i = torch.arange(1, size + 1, dtype=largest.dtype, device=largest.device)[:, None]
    g = -i * largest[: size + 1].diff(dim=0) if len(largest) > 1 else torch.zeros_like(largest)
    k, stderr, m = _fit(g)

    # A bounded peak, or a second mode, stands as far out as a heavy tail. But its values crowd at the top, so that its
    # outermost gaps are no larger than the mean one.
    outer_gap = g[: max(size // OUTER_PART, 1)].mean(0)
    is_crowded = (outer_gap * m <= g.sum(0)) & (k > 0)
    is_known = (m >= MIN_GAPS) & k.isfinite()
    k, stderr = k.where(is_known & ~is_crowded, 0.0), stderr.where(is_known, math.inf)

    is_open = torch.zeros_like(is_known)
    if (is_steep := is_known & (k + stderr >= MAX_INDEX)).any():
        k[is_steep], stderr[is_steep], is_open[is_steep] = _checked(g[:, is_steep], k[is_steep], stderr[is_steep])
    return ParetoIndex(k, stderr, is_open)


def _fit(g: Tensor, skipped: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """k, its standard error and the number m of gaps used: from after the `skipped` to the last that is not a tie.

    In a Pareto tail, the scaled gaps g_i = i (y_i - y_(i+1)) are nearly independent exponentials with the mean c i^-k.
    With x_i = log i less its mean, and e_i = g_i exp(k x_i), their likelihood has

        score = -m sum(e x) / sum(e)        information = sum(x^2)        standard error = 1 / sqrt(information)
    """
    i = torch.arange(1, len(g) + 1, dtype=g.dtype, device=g.device)[:, None]
    is_used = (i > skipped) & (i <= (i * (g > 0)).amax(0))
    m, g = is_used.sum(0), g * is_used
    mean_log = (is_used * i.log()).sum(0) / m.clamp(min=1)
    x = is_used * (i.log() - mean_log)
    information = x.square().sum(0)

    k = g.new_zeros(g.shape[1])
    for _ in range(SCORING_STEPS):
        e = g * (k * x).exp()
        damped_score = -DAMPING * m * (e * x).sum(0) / e.sum(0)
        k = k + (damped_score / information).clamp(-MAX_STEP, MAX_STEP)
    return k, information.rsqrt(), m


def _checked(g: Tensor, k: Tensor, stderr: Tensor) -> ParetoIndex:
    """For tails whose gaps g, taken all together, give an index that leaves no mean.

    Rare values above a bulk near zero give one too. Their outermost gaps are then clearly lighter, and that fit is
    taken. Or they are a few outliers, and the gaps below them are light. A tail is open if neither is so and the fit
    is sure. However short the fit, it is open if a few points carry the sum and the gaps below them are as steep.
    """
    inner, inner_stderr, _ = _fit(g, skipped=FEW_POINTS)
    is_sure, ceiling = stderr <= SURE_STDERR, k
    # Ratios and Cauchy's law have k = 1, so an index that may be 1 takes more to overrule.
    errors = SIGNIFICANT + (k - SIGNIFICANT * stderr <= 1).to(k.dtype)
    for gaps in SHORT_FITS:
        outer, outer_stderr, _ = _fit(g[:gaps])
        upper = outer + errors * outer_stderr
        is_lighter = is_sure & (outer < MAX_INDEX) & (upper < ceiling)
        k, stderr = outer.where(is_lighter, k), outer_stderr.where(is_lighter, stderr)
        ceiling = upper.where(is_lighter, ceiling)

    i = torch.arange(1, len(g) + 1, dtype=g.dtype, device=g.device)[:, None]
    excesses = (g / i).flip(0).cumsum(0)
    are_few = excesses.sum(0).square() < FEW_POINTS * excesses.square().sum(0)  # by Kish's number
    margin = SIGNIFICANT * inner_stderr
    is_open = (stderr <= SURE_STDERR) & (inner + margin >= MAX_INDEX) | are_few & (inner - margin > STEEP_INDEX)
    return ParetoIndex(k, stderr, is_open)


def significant_indices(fit: ParetoIndex, count: int, squared: bool) -> Tensor:
    """Each component's index, (C,), if it or the mean of all passes a one-sided test against a light tail; or else 0.

    A component's margin is (3 + sqrt(2 log C)) standard errors, since the largest of C normals is about sqrt(2 log C).
    With C > 1 it has 1/4 more, as the fit's errors have longer tails than a normal law.

    The mean's variance is s^2 / C, plus the part of s^2 that the components share. Their own scatter shows the rest.
    """
    is_known = fit.stderr.isfinite()
    k, stderr = fit.index[is_known], fit.stderr[is_known]
    components = len(k)
    if not components:
        return torch.zeros_like(fit.index)
    # At the depth that N points reach, the square of an exponential tail has an index of about 2 / log N.
    light = 2 / math.log(count) if squared else 0.0
    margin = (SIGNIFICANT + math.sqrt(2 * math.log(components))) * stderr
    if components > 1:
        margin = margin + NO_VARIANCE / 2
    found = k.where(k > light + margin, 0.0)

    s = stderr.mean()
    variance_of_mean = (s**2 * (1 + 1 / components) - k.var(correction=0)).clamp(0, s.item() ** 2)
    if k.mean() > light + SIGNIFICANT * variance_of_mean.sqrt():
        found = found.maximum(k.mean().minimum(k + SIGNIFICANT * stderr))  # a clearly lighter component is spared
    return torch.zeros_like(fit.index).masked_scatter(is_known, found)


def beyond_the_points(k: Tensor, fit: ParetoIndex, extent: Tensor) -> Tensor:
    """The influence b = extent k / (1 - k) of tails that leave no variance, and 0 for the others. All are (C,).

    That is the mean excess of a Pareto tail over its largest point, which lies `extent` from the smallest. The
    significant index k is taken one standard error higher, and b is infinite where the tail is open.
    """
    bounded = (k + fit.stderr).clamp(max=MAX_INDEX)
    b = (extent * bounded / (1 - bounded)).where(~fit.is_open, math.inf)
    return b.where(k > NO_VARIANCE, 0.0)
