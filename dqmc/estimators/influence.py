"""The influence b of one point on a sum, which all N points together show far better than a few replicates do.

The error of an estimate is the mean of y = w (f - centre) over its points. The weight w has a mean of about 1, and the
centre is the estimate for a ratio and 0 otherwise. All tensors here have one column for each of f's C components.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# exp(-3) = 0.05: an event that never came may still have an expected count of 3.
RULE_OF_THREE = 3
# RQMC puts one point of each replicate in each of n strata, and cancels the error within the inner ones. So a tail is
# the outermost few strata, and at most a quarter of the points.
TAIL_STRATA, MAX_TAIL_SHARE = 4, 1 / 4
# From this many components on, they are a field, and share what they have met.
MIN_FIELD_COMPONENTS = 16
# A field is bounded if a quarter of its components reach at least this share of the largest one's extent.
CROWDED = 1 / 2
# The quartiles only set a scale, and sorting is dear in a large field, so they take about this many points.
QUARTILE_POINTS = 64


class Ends(NamedTuple):
    """The largest values of y, and the largest of -y. Both are (rows, C), and descending."""

    upper: Tensor
    lower: Tensor


class Sample(NamedTuple):
    """f - centre and w at some points, both (points, C)."""

    values: Tensor
    weights: Tensor

    def __add__(self, other: Sample) -> Sample:  # type: ignore[override]
        return Sample(torch.cat([self.values, other.values]), torch.cat([self.weights, other.weights]))


@dataclass(frozen=True)
class TailSummary:
    """What the `count` points of one term show. Each tensor is (C,).

    tail        the influence of a point in the tails
    jump        that of a point beside a jump
    extent      the largest y less the smallest
    deviation   the standard deviation of y
    iqr         its interquartile range, a scale that no rare value moves
    pareto      the Pareto index of its heavier tail
    """

    count: int
    tail: Tensor
    jump: Tensor
    extent: Tensor
    deviation: Tensor
    iqr: Tensor
    pareto: ParetoIndex

    @classmethod
    def of(cls, count: int, replicates: int, ends: Ends, typical: Sample, outer: Sample | None = None) -> TailSummary:
        """From the `ends` of all points, and a `typical` sample of them.

        That sample may have missed a rare value, so the search for a jump also takes any `outer` points.
        """
        unit = torch.maximum(ends.upper[0].abs(), ends.lower[0].abs()).clamp(min=1e-300)  # so that cubes stay finite
        ends = Ends(ends.upper / unit, ends.lower / unit)
        y = typical.weights * typical.values / unit
        return cls(
            count,
            tail=unit * tail_influence(ends, count, replicates),
            jump=largest_jump(*(typical if outer is None else typical + outer)),
            extent=unit * (ends.upper[0] + ends.lower[0]).clamp(min=0),
            deviation=unit * y.std(0, correction=0),
            iqr=unit * _interquartile_range(y),
            pareto=heavier_tail(ends.upper, ends.lower, count),
        )

    @classmethod
    def in_members(cls, values: Tensor, shares: Tensor, replicates: int, has_edge: bool = False) -> TailSummary:
        """From f - centre at all N points, (N, C), and their shares of the weight, (N,)."""
        count = len(values)
        weights = (count * shares)[:, None].expand_as(values)
        y = weights * values
        rows = min(max(MAX_GAPS, TAIL_STRATA * replicates) + 1, count)
        ends = Ends(y.topk(rows, dim=0).values, (-y).topk(rows, dim=0).values)
        everything = Sample(values, weights)
        summary = cls.of(count, replicates, ends, everything)
        return summary.with_edge(everything) if has_edge else summary

    @classmethod
    def joined(cls, parts: Sequence[TailSummary]) -> TailSummary:
        """From summaries of the same points, for successive runs of components."""
        return cls(
            parts[0].count,
            tail=torch.cat([part.tail for part in parts]),
            jump=torch.cat([part.jump for part in parts]),
            extent=torch.cat([part.extent for part in parts]),
            deviation=torch.cat([part.deviation for part in parts]),
            iqr=torch.cat([part.iqr for part in parts]),
            pareto=ParetoIndex(*map(torch.cat, zip(*(part.pareto for part in parts), strict=True))),
        )

    @property
    def components(self) -> int:
        return len(self.tail)

    @property
    def influence(self) -> Tensor:
        """b, (C,)."""
        own = torch.maximum(self.tail, self.jump)
        is_field = self.components >= MIN_FIELD_COMPONENTS
        return shared_in_field(own, self.iqr) if is_field and own.any() else own

    @property
    def bound(self) -> float:
        """How far a rare value may lie, if the components crowd at one extent as pixels do; or else infinity."""
        if self.components < MIN_FIELD_COMPONENTS:
            return math.inf
        largest = self.extent.max().item()
        return largest if (self.extent >= CROWDED * largest).double().mean() >= 1 / 4 else math.inf

    def times(self, unit: Tensor) -> TailSummary:
        """The summary of unit x y, for a positive unit (C,)."""
        sizes = ("tail", "jump", "extent", "deviation", "iqr")
        return replace(self, **{name: getattr(self, name) * unit for name in sizes})

    def in_pairs(self) -> TailSummary:
        """For antithetic points. An even f has the same value at z and -z, so only half of the points are evidence."""
        pareto = self.pareto._replace(stderr=math.sqrt(2) * self.pareto.stderr)
        return replace(self, count=max(self.count // 2, 2), pareto=pareto)

    def without_index(self) -> TailSummary:
        """For values that are mostly tiny or alike. The index ignores scale, and would fit only their wiggles."""
        return replace(self, pareto=self.pareto._replace(stderr=torch.full_like(self.tail, math.inf)))

    def with_jump(self, size: Tensor) -> TailSummary:
        """With a jump of at least this size, (C,)."""
        return replace(self, jump=torch.maximum(self.jump, size))

    def with_edge(self, typical: Sample) -> TailSummary:
        """For a density that is zero at some points. At the edge of its support y jumps to 0, by up to max |y|."""
        return self.with_jump((typical.weights * typical.values).abs().amax(0))


def tail_influence(ends: Ends, count: int, replicates: int) -> Tensor:
    """b = |sum u^3 - sum l^3| / (sum u^2 + sum l^2), (C,).

    Here u and l are the excesses of the upper and lower tails over their thresholds. For a compound Poisson sum of such
    excesses, this is the third cumulant over the second. It is the size of the excesses if they are all alike and on
    one side, and 0 for symmetric tails, which do not skew the error.
    """
    depth = min(TAIL_STRATA * replicates, max(int(MAX_TAIL_SHARE * count), 1), len(ends.upper) - 1)
    upper = ends.upper[:depth] - ends.upper[depth]
    lower = ends.lower[:depth] - ends.lower[depth]
    third_cumulant = (upper**3 - lower**3).sum(0)
    second_cumulant = (upper**2 + lower**2).sum(0)
    return (third_cumulant.abs() / second_cumulant).nan_to_num(0.0)


def shared_in_field(own: Tensor, iqr: Tensor) -> Tensor:
    """Each component's influence, (C,), raised to the root mean square of all of them.

    Suppose that a share p of the components have met a rare event of size b. In the others its Poisson mean is then
    -log(1 - p), and 3 times the root mean square influence, 3 b sqrt(p), bounds b times that until p is 0.95.

    Components may differ in their units or in their kind. So the root mean square is taken both as it is and in units
    of each interquartile range, and the smaller counts.
    """
    largest = own.max()
    absolute = largest * (own / largest).square().mean().sqrt()
    has_scale = iqr > 0
    relative = iqr * (own / iqr)[has_scale].square().mean().sqrt()
    shared = torch.where(has_scale, relative.clamp(max=absolute), absolute)
    return torch.maximum(own, shared)


def _interquartile_range(y: Tensor) -> Tensor:
    """Of each column of y (points, C)."""
    stride = max(len(y) // QUARTILE_POINTS, 1) | 1  # odd, since every second point of a net lies in one half
    ordered = y[::stride].sort(dim=0).values
    return ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]


# Samples that change their mode between two step counts.
#
# A level correction f(fine) - f(coarse) is usually tiny. Now and then the two samples end in different modes, and it is
# as large as the distance between those. A level's few points may all miss that, so its allowance expects it.

# A density is judged by the widths of this many bins of equal probability: deciles.
BINS = 10


def with_changes_of_mode(
    corrections: Sequence[TailSummary], coarse_steps: Sequence[int], distance: Tensor
) -> list[TailSummary]:
    """The summaries of the level corrections, coarsest first, each with a jump of at least J sqrt(min(m_l, 1)).

    J (C,) is the `distance` between f's modes, or the largest jump that any correction has met. The first correction
    changes mode with a probability of at most p = (its standard deviation / J)^2 + 1 / N_1. That probability is taken
    to fall like one over the coarse step count k_l, as a first-order solver's error does. So level l expects

        m_l = p N_l k_1 / k_l

    changes among its N_l points. A field needs none of this, since its components share what they have met.
    """
    size = torch.stack([distance, *(correction.jump for correction in corrections)]).amax(0)
    first = corrections[0]
    p = (first.deviation / size).square().nan_to_num(0.0, 0.0) + 1 / first.count
    widened = []
    for correction, steps in zip(corrections, coarse_steps, strict=True):
        m = p * correction.count * coarse_steps[0] / steps
        widened.append(correction.with_jump(size * m.clamp(max=1).sqrt()))
    return widened


def distance_between_modes(values: Tensor) -> Tensor:
    """For each column of a representative sample of f, (points, C), the distance between two modes; 0 if it has one.

    Two modes may show as a gap, as an atom at one end, or as a valley in the density. Chance wiggles lie closer than a
    standard deviation.
    """
    ordered = values.sort(dim=0).values
    deviation = values.std(0, correction=0)
    found = [_across_gap(ordered, deviation)]
    if len(values) // BINS >= NEIGHBOURS:
        found.append(_from_atom(ordered - ordered[0]))
        found.append(_from_atom((ordered[-1] - ordered).flip(0)))
        found.append(_across_valley(ordered, deviation))
    return torch.stack(found).amax(0)


def _across_gap(ordered: Tensor, deviation: Tensor) -> Tensor:
    """The largest jump. A rare mode's own points lie far apart, so a wide gap counts even if it is less isolated."""
    inner = ordered[1:-1]  # too few samples are like a lone outermost one for any to change mode
    weights = torch.ones_like(inner)
    isolated = largest_jump(inner, weights)
    wide = largest_jump(inner, weights, isolation=1)
    return torch.maximum(isolated, wide * (wide > deviation))


def _from_atom(offsets: Tensor) -> Tensor:
    """The mean distance of the other values from an atom, given all distances from one end, (points, C) and rising.

    Ties that fill a bin, as on dry days, are a mode of their own unless the other values begin right at them. With the
    other distances d_1 <= d_2 <= ..., that takes d_1 > (d_9 - d_1) / 2. A tie is evidence in itself, so this asks for
    a far narrower gap than a jump has.
    """
    points = len(offsets)
    ties = (offsets == 0).sum(0, keepdim=True)
    nearest = offsets.gather(0, ties.clamp(max=points - 1))[0]
    further = offsets.gather(0, (ties + NEIGHBOURS).clamp(max=points - 1))[0]
    is_apart = (ties[0] >= points // BINS) & (ISOLATION * nearest > further - nearest)
    return is_apart * offsets.sum(0) / (points - ties[0]).clamp(min=1)


def _across_valley(ordered: Tensor, deviation: Tensor) -> Tensor:
    """The distance between two peaks of the density, (C,), from the sorted values (points, C).

    Bins of equal probability are narrow where the density is high. So each inner bin is tried as a valley, with the
    narrowest bin on each side as a peak. There are two modes if the valley and both outermost bins are wider than both
    peaks, by more than chance, and the peaks lie over a standard deviation apart.
    """
    points = len(ordered)
    edges = ordered[torch.linspace(0, points - 1, BINS + 1, device=ordered.device).long()]
    widths = edges.diff(dim=0)  # (BINS, C)
    by_chance = 1 + math.sqrt(2 / (points // BINS))  # one standard error of a ratio of two widths
    distance = torch.zeros_like(deviation)
    for valley in range(2, BINS - 2):
        left_width, left = widths[:valley].min(0, keepdim=True)
        right_width, right = widths[valley + 1 :].min(0, keepdim=True)
        wider_peak = torch.maximum(left_width, right_width)[0]
        has_two_peaks = widths[[0, valley, -1]].amin(0) > wider_peak * by_chance
        apart = (edges.gather(0, right + valley + 1) - edges.gather(0, left))[0]
        distance = torch.maximum(distance, has_two_peaks * apart * (apart > deviation))
    return distance


# The Pareto index k of importance weights, the diagnostic of Pareto-smoothed importance sampling (PSIS).
#
# dqmc only reports k, and never smooths the weights.

MIN_TAIL_LENGTH = 20
# Weights whose tail spans less than this share of the largest are equal, up to rounding.
MIN_RELATIVE_EXCESS = 1e-4


def tail_length(count: int) -> int:
    """How many of N values are their tail: min(N / 5, 3 sqrt(N)), as in PSIS."""
    return min(count // 5, int(3 * math.sqrt(count)))


def fit_pareto(x: Tensor) -> float | None:
    """Zhang and Stephens' estimate of k, from n ascending excesses x (n,). None if they are tied or too unequal.

    For P(excess > x) = (1 - theta x)^(-1 / k), the best k is mean log(1 - theta x), with the log-likelihood
    n (log(-theta / k) - k - 1). The estimate of theta is its posterior mean over m quantiles of a prior:

        theta_j = 1 / x_n + (1 - sqrt(m / (j - 1/2))) / (3 x_(n/4))        m = 30 + sqrt(n)
    """
    n = len(x)
    quartile = x[int(n / 4 + 0.5) - 1]
    if quartile <= 1e-300 * x[-1]:
        return None
    m = 30 + int(math.sqrt(n))
    j = torch.arange(1, m + 1, dtype=x.dtype, device=x.device)
    thetas = 1 / x[-1] + (1 - (m / (j - 0.5)).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-thetas[:, None] * x).mean(1)
    log_likelihoods = n * ((-thetas / shapes).log() - shapes - 1)
    posterior = log_likelihoods.nan_to_num(-math.inf).softmax(0)
    theta = (posterior * thetas).sum()
    k = torch.log1p(-theta * x).mean()
    return k.item() if k.isfinite() else None


def pareto_index(largest: Tensor, count: int) -> float | None:
    """k for `count` weights, from their largest logarithms, (rows,) and descending. None if there is no tail to fit."""
    largest = largest[largest > -math.inf]
    length = min(tail_length(count), len(largest) - 1)
    if length < MIN_TAIL_LENGTH:
        return None
    weights = (largest[: length + 1] - largest[0]).exp()
    excess = (weights[:-1] - weights[-1]).flip(0)
    return None if excess[-1] < MIN_RELATIVE_EXCESS else fit_pareto(excess)


# The Pareto index k of the values' tails: P(y > x) falls like x^(-1/k), so y has 1/k finite moments.
#
# One vectorized fit serves all components of a field.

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


# Discontinuities of f, found as gaps between its sorted values.
#
# Beside a jump, all replicates may put the same number of points on each side, and then agree on a wrong value.

# A gap is a jump if it is ISOLATION times the span of this many neighbouring gaps, on both sides. The gaps of a smooth
# law are nearly independent exponentials, of which 5 in a million pass that test. Such a false jump is a small one.
NEIGHBOURS, ISOLATION = 8, 2
# A step function with a jump of h has a standard deviation of at most h / 2.
MIN_STEP_IN_DEVIATIONS = 2


def largest_jump(values: Tensor, weights: Tensor, isolation: float = ISOLATION) -> Tensor:
    """The largest jump of w f in each component, (C,), from f and w at a sample of points, both (points, C).

    With the sorted values f_1 <= f_2 <= ..., it is the largest w (f_(i+1) - f_i) over the isolated gaps, or else 0.
    """
    points = len(values)
    if points < 2 * NEIGHBOURS:
        return values.new_zeros(values.shape[1])
    f, order = values.T.contiguous().sort(dim=1)  # (C, points)
    w = weights.T.gather(1, order)
    gaps = f.diff(dim=1)
    is_isolated = gaps > isolation * _spans_beside(f, isolation)
    # Both sides have points at the jump, so its weight is at most the smaller of their largest weights.
    largest_below = w.cummax(1).values[:, :-1]
    largest_above = w.flip(1).cummax(1).values.flip(1)[:, 1:]
    w_at_jump = torch.minimum(largest_below, largest_above)
    return (gaps * w_at_jump * is_isolated).amax(1)


def _spans_beside(f: Tensor, isolation: float) -> Tensor:
    """For each gap of the sorted f (C, points), the wider span of its neighbours below and above, (C, points - 1)."""
    padded = pad(f[None], (NEIGHBOURS, NEIGHBOURS), mode="replicate")[0]
    spans = padded[:, NEIGHBOURS:] - padded[:, :-NEIGHBOURS]
    below = spans[:, : f.shape[1] - 1]
    above = spans[:, NEIGHBOURS + 1 :]
    beside = torch.maximum(below, above)
    # Any tail has a lone outermost point. Its gap counts only if it is also as large as a step's would be.
    outermost = [0, -1]
    step = MIN_STEP_IN_DEVIATIONS * f.std(1, keepdim=True)
    beside[:, outermost] = torch.maximum(beside[:, outermost], step / isolation)
    return beside
