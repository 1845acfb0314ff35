"""The Pareto index k of the values' tails: P(y > x) falls like x^(-1/k), so y has 1/k finite moments.

One vectorized fit serves all components of a field. The weights' own index is in `pareto`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.pareto import tail_length

# Above this index there is no variance, and no interval from a standard error holds.
NO_VARIANCE = 0.5
MIN_GAPS, MAX_GAPS = 12, 512
# An index counts as heavy at this many standard errors above that of a light tail.
SIGNIFICANT = 3
# Fisher scoring, damped and clipped since one far value can make a full step overshoot.
SCORING_STEPS, DAMPING, MAX_STEP = 10, 0.8, 0.5
# The outermost gaps, which tell an open tail from a bounded one, are one in this many.
OUTER_PART = 8
# The advice on a size raises log N by at most the square of this, since it extrapolates.
MAX_INDEX_RATIO = 1.6


class ParetoIndex(NamedTuple):
    """For each component, (C,). `stderr` is infinite where the values are too few or too tied for a fit."""

    index: Tensor  # type: ignore[assignment]
    stderr: Tensor


def heavier_tail(upper: Tensor, lower: Tensor, count: int) -> ParetoIndex:
    """Of each component's two tails, the one whose index is more significant. Both are (rows, C), and descending."""
    fit = fit_index(torch.cat([upper, lower], dim=1), count)
    index, stderr = fit.index.view(2, -1), fit.stderr.view(2, -1)
    side = (index / stderr).argmax(0, keepdim=True)
    return ParetoIndex(index.gather(0, side)[0], stderr.gather(0, side)[0])


def fit_index(largest: Tensor, count: int) -> ParetoIndex:
    """From the largest of `count` values, y_1 >= y_2 >= ..., as (rows, C).

    In a Pareto tail, the scaled gaps g_i = i (y_i - y_(i+1)) are nearly independent exponentials with the mean c i^-k.
    With x_i = log i less its mean, and e_i = g_i exp(k x_i), the likelihood of m gaps has

        score = -m sum(e x) / sum(e)        information = sum(x^2)        standard error = 1 / sqrt(information)

    Gaps are used down to the last that is not a tie.
    """
    size = max(min(tail_length(count), MAX_GAPS, len(largest) - 1), 1)
    i = torch.arange(1, size + 1, dtype=largest.dtype, device=largest.device)[:, None]
    g = -i * largest[: size + 1].diff(dim=0) if len(largest) > 1 else torch.zeros_like(largest)
    last_untied = (i * (g > 0)).amax(0)
    is_used = i <= last_untied
    m = is_used.sum(0)
    mean_log = (is_used * i.log()).sum(0) / m.clamp(min=1)
    x = is_used * (i.log() - mean_log)
    information = x.square().sum(0)

    k = largest.new_zeros(largest.shape[1])
    for _ in range(SCORING_STEPS):
        e = g * (k * x).exp()
        damped_score = -DAMPING * m * (e * x).sum(0) / e.sum(0)
        k = k + (damped_score / information).clamp(-MAX_STEP, MAX_STEP)

    # A bounded peak, or a second mode, stands as far out as a heavy tail. But its values crowd at the top, so that its
    # outermost gaps are no larger than the mean one.
    outer_gap = g[: max(size // OUTER_PART, 1)].mean(0)
    is_crowded = (outer_gap * m <= g.sum(0)) & (k > 0)
    is_known = (m >= MIN_GAPS) & k.isfinite()
    return ParetoIndex(k.where(is_known & ~is_crowded, 0.0), information.rsqrt().where(is_known, math.inf))


def diagnose_tail(fit: ParetoIndex, count: int, replicates: int, squared: bool) -> tuple[float | None, str | None]:
    """The heaviest significant index, if there is one; and a warning if it leaves no variance."""
    is_known = fit.stderr.isfinite()
    if not is_known.any():
        return None, None
    # At the depth that N points reach, the square of an exponential tail has an index of about 2 / log N.
    light = 2 / math.log(count) if squared else 0.0
    heaviest = max(_significant_indices(fit.index[is_known], fit.stderr[is_known], light), default=None)
    if heaviest is None or heaviest <= NO_VARIANCE:
        return heaviest, None
    enough = _size_that_would_do(heaviest - light, count) // replicates
    return heaviest, (
        f"The values have a heavy tail (Pareto k = {heaviest:.2f}), so the interval may not cover. If the tail is a "
        f"lognormal's or lighter, about n = {enough:,} would do. If it is a power law, no size will, and above 1 the "
        "mean may not exist: use a quantile, or average a bounded f or its logarithm."
    )


def _significant_indices(k: Tensor, stderr: Tensor, light: float) -> list[float]:
    """Those of C components' indices, and their mean, that pass a one-sided test against a `light` tail.

    A component's margin is (3 + sqrt(2 log C)) standard errors, since the largest of C normals is about sqrt(2 log C).
    With C > 1 it has 1/4 more, as the fit's errors have longer tails than a normal law.

    The mean's variance is s^2 / C, plus the part of s^2 that the components share. Their own scatter shows the rest.
    """
    components = len(k)
    margin = (SIGNIFICANT + math.sqrt(2 * math.log(components))) * stderr
    if components > 1:
        margin = margin + NO_VARIANCE / 2
    found = k[k > light + margin].tolist()

    s = stderr.mean()
    variance_of_mean = (s**2 * (1 + 1 / components) - k.var(correction=0)).clamp(0, s.item() ** 2)
    if k.mean() > light + SIGNIFICANT * variance_of_mean.sqrt():
        found.append(k.mean().item())
    return found


def _size_that_would_do(index: float, count: int) -> int:
    """The power of two N' at which a lognormal's index would fall to 1/2, and at least twice the count N.

    That index falls like 1 / sqrt(log N) or faster, so log N' = (2 index)^2 log N.
    """
    ratio = min(index / NO_VARIANCE, MAX_INDEX_RATIO)
    doublings = math.ceil(math.log2(count) * ratio**2)
    return 2 ** max(doublings, count.bit_length() + 1)
