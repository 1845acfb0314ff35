"""An ensemble's statistics with their standard errors, which come from leaving out one replicate at a time.

Throughout, the members x are (R, n, C): R replicates of n members with C components. Their weights w (R, n) sum to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU, upload
from dqmc.estimators.influence import TailSummary
from dqmc.estimators.plan import column_chunks
from dqmc.estimators.ratios import jackknife, leave_one_out, leave_one_out_of_pairs
from dqmc.estimators.result import t_quantile

# A statistic makes several float64 copies of its members. This keeps each within 16 MiB.
MAX_CHUNK_VALUES = 2**21
# On a CPU, up to this many members are subtracted pair by pair, in n^2 steps. More are sorted, in n log n.
MAX_UNSORTED_MEMBERS = 32


class Statistic(NamedTuple):
    """The `value` (C,), each replicate's `pseudo_values` (R, C), and the `stderr` (C,).

    `influence` (R, n, C) is each member's on the value, up to a constant. The error bar's allowance comes from it.
    A statistic to which no member can add more than any other has its whole `error` (C,) instead.
    """

    value: Tensor
    pseudo_values: Tensor
    stderr: Tensor
    influence: Tensor | None = None
    error: Tensor | None = None


def mean(x: Tensor, w: Tensor) -> Statistic:
    """The weighted mean m. A member's influence is x."""
    return Statistic(*jackknife(mean_estimates(x, w)), influence=x)


def variance(x: Tensor, w: Tensor) -> Statistic:
    """Half the mean of (x - x')^2 over independent pairs. A member's influence is (x - m)^2."""
    return Statistic(*jackknife(variance_estimates(x, w)), influence=centred(x, w) ** 2)


def spread(x: Tensor, w: Tensor) -> Statistic:
    """The root s of the variance. By the delta method, a member's influence is (x - m)^2 / 2s."""
    s = variance_estimates(x, w).sqrt()
    influence = (centred(x, w) ** 2 / (2 * s[0])).nan_to_num(0.0, 0.0)
    return Statistic(*jackknife(s), influence=influence)


def crps(x: Tensor, w: Tensor, y: Tensor) -> Statistic:
    """The fair CRPS for the truth y (C,)."""
    estimates, influence = crps_estimates(x, w, y)
    return Statistic(*jackknife(estimates), influence=influence)


def quantile_function(x: Tensor, w: Tensor) -> Callable[[Tensor], Tensor]:
    """Q, from one probability for each component (C,) to the quantiles (C,) of all members together.

    In rising order, member i stands at the probability w_1 + ... + w_i - w_i / 2. Q is linear between the members, and
    constant beyond the outermost.
    """
    ordered, order = x.flatten(0, 1).T.sort(dim=1)
    weights = w.flatten()[order]
    positions = (weights.cumsum(1) - weights / 2).contiguous()

    def quantile_at(probability: Tensor) -> Tensor:
        p = probability[:, None].contiguous()
        above = torch.searchsorted(positions, p).clamp(max=w.numel() - 1)
        below = (above - 1).clamp(min=0)
        p_below = positions.gather(1, below)
        p_above = positions.gather(1, above)
        fraction = ((p - p_below) / (p_above - p_below)).nan_to_num(0.0).clamp(0, 1)
        return torch.lerp(ordered.gather(1, below), ordered.gather(1, above), fraction)[:, 0]

    return quantile_at


def quantile(x: Tensor, w: Tensor, probability: float, together: int = 1, misweighted: float = 0.0) -> Statistic:
    """q = Q(p), with Woodruff's (1952) interval: that of the share F of members below q, mapped through Q.

        h     = t hypot(stderr of F, together x sum of w^2 / 2) + the `misweighted` share
        error = max(q - Q(p - h), Q(p + h) - q) / t

    t is Student's quantile. The second term of h is a correction for continuity, of half the weight that crosses q at
    once, where members cross `together` at a time. The standard error is F's, times the slope of Q from p - h to p + h.
    """
    replicates = len(x)
    quantile_at = quantile_function(x, w)
    p = x.new_full(x.shape[2:], probability)
    q = quantile_at(p)
    share_below = jackknife(mean_estimates((x <= q).double(), w))
    if replicates < 2:
        return Statistic(q, q[None], share_below.stderr)
    t = t_quantile(replicates)
    crossing_weight = together * w.square().sum()
    h = t * torch.hypot(share_below.stderr, crossing_weight / 2) + min(misweighted, 1.0)
    down = q - quantile_at(p - h)
    up = quantile_at(p + h) - q
    slope = (down + up) / (2 * h)
    pseudo_values = q - slope * (share_below.pseudo_values - share_below.value)
    return Statistic(q, pseudo_values, slope * share_below.stderr, error=torch.maximum(down, up) / t)


# A statistic of a whole field, a few components at a time and in units in which squares stay finite.


def in_chunks(
    statistic: Callable[..., Statistic],
    x: Tensor,
    w: Tensor,
    y: Tensor | None,
    is_missing: Tensor,
    *,
    power: int,
    wants_tails: bool,
    has_edge: bool,
) -> tuple[Statistic, TailSummary | None]:
    """`statistic(x, w)`, or `statistic(x, w, y)` with a truth y (C,), of members x (R, n, C).

    The statistic has the units of x to this `power`. Components that are missing (C,) are computed as zeros.
    The members' influences are as large as x, so only a summary of their tails is returned, and only if it is wanted.
    """
    replicates = len(x)
    values, pseudo_values, stderrs, errors, tails = [], [], [], [], []
    for columns in column_chunks(x.shape[2], w.numel(), MAX_CHUNK_VALUES):
        chunk = x[..., columns].double().where(~is_missing[columns], 0.0)
        size = chunk.abs().amax((0, 1))
        unit = torch.ldexp(torch.ones_like(size), torch.frexp(size).exponent)  # a power of two, which rounds nothing
        truth = () if y is None else (y[columns].nan_to_num(0.0) / unit,)
        found = statistic(chunk / unit, w, *truth)
        scale = unit**power
        values.append(found.value * scale)
        pseudo_values.append(found.pseudo_values * scale)
        stderrs.append(found.stderr * scale)
        errors.append((found.stderr if found.error is None else found.error) * scale)
        if wants_tails and found.influence is not None:
            influence = centred(found.influence, w).flatten(0, 1)
            tails.append(TailSummary.in_members(influence, w.flatten(), replicates, has_edge).times(scale))
    whole = Statistic(torch.cat(values), torch.cat(pseudo_values, dim=1), torch.cat(stderrs), error=torch.cat(errors))
    return whole, TailSummary.joined(tails) if tails else None


# The variance, the CRPS and the truth's rank, for members that are not all independent.
#
# Members x have the shape (R, n, C): R independent sub-ensembles, each of n members with C components. A sub-ensemble
# is usually one replicate of RQMC points. Its members are stratified, so they lie further apart than independent ones,
# and the usual formulas are biased on them. Whatever is built on pairs of members therefore takes its pairs from two
# different sub-ensembles. With n = 1 the usual unbiased formulas come back.
#
# Each quantity has two forms, which agree where the weights are equal:
#
#                  equal weights, on any device    weights w (R, n) that sum to 1, as `estimates` for the jackknife
#     variance     `moments`                       `variance_estimates`
#     CRPS         `crps_terms`                    `crps_estimates`
#     rank         `ranks`                         `shares_below` and `rank_frequencies`
#
# The first serves scores over cases, whose error bar is over the dates. The second serves one `Ensemble`, whose error
# bar is over its replicates.


def pair_sums(x: Tensor, w: Tensor | None = None) -> Tensor:
    """For each sub-ensemble of x (R, n, C), the sum of w_i w_j |x_i - x_j| over its pairs i < j, (R, C).

    In rising order, a member is added once for each member below it, and subtracted once for each above it:

        sum over i of w_i x_i (weight below i - weight above i)

    With no `w` (R, n), every weight is 1, and the bracket is 2 i - n + 1 for i counted from 0.
    """
    n = x.shape[1]
    if w is not None:
        ordered, order = x.sort(dim=1)
        w = w[..., None].expand_as(x).gather(1, order)
        up_to = w.cumsum(1)
        below = up_to - w
        above = up_to[:, -1:] - up_to
        return (w * ordered * (below - above)).sum(1)
    if x.is_cpu and n <= MAX_UNSORTED_MEMBERS:  # on a device, one sort takes fewer launches than this loop
        sums = torch.zeros_like(x[:, 0])
        for gap in range(1, n):
            sums += (x[:, gap:] - x[:, :-gap]).abs_().sum(1)
        return sums
    below_minus_above = 2 * torch.arange(n, device=x.device) - n + 1
    if not x.is_cpu:
        return (x.sort(1).values * below_minus_above[:, None]).sum(1)
    ordered = x.transpose(1, 2).clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort()  # in place, and without the indices that PyTorch's sort also makes
    return ordered @ below_minus_above.to(x)


# Those three with equal weights.


class Moments(NamedTuple):
    """The members' `mean`, the model's `variance`, and the `variance_of_mean` from one draw of them to the next."""

    mean: Tensor
    variance: Tensor
    variance_of_mean: Tensor


def moments(x: Tensor) -> Moments:
    """Of members x (R, n, ...), whose sub-ensembles have the means m_r and whose overall mean is m:

        variance_of_mean = sum over r of (m_r - m)^2 / (R (R - 1))
        variance         = mean of (x - m)^2 + variance_of_mean

    Both are unbiased. The second equals half the mean of (x - x')^2 over pairs from different sub-ensembles.
    With R = 1 the first cannot be known, and is taken as 0.
    """
    sub_ensembles = len(x)
    m_r = x.mean(1)
    m = m_r.mean(0)
    variance_of_mean = (m_r - m).square_().sum(0) / (sub_ensembles * max(sub_ensembles - 1, 1))
    variance = (x.flatten(0, 1) - m).square_().mean(0) + variance_of_mean
    return Moments(m, variance, variance_of_mean)


class CrpsTerms(NamedTuple):
    """The `member_error` E|x - y|, the `crps` of the members as drawn, and the `fair_crps` of the model."""

    member_error: Tensor
    crps: Tensor
    fair_crps: Tensor


def crps_terms(d: Tensor) -> CrpsTerms:
    """CRPS = E|x - y| - E|x - x'| / 2 (Gneiting and Raftery, 2007), (C,), from the errors d = x - y, (R, n, C).

    For `crps`, x and x' run over all M^2 ordered pairs of the M = R n members. For `fair_crps` they run over the
    M (M - n) pairs from different sub-ensembles, which makes it unbiased for an endless ensemble's. That needs R > 1.
    """
    n = d.shape[1]
    pooled = d.flatten(0, 1)
    members = len(pooled)
    member_error = pooled.abs().mean(0)
    # These count each pair once, so they are already half of the sums over ordered pairs.
    all_pairs = pair_sums(pooled[None])[0]
    independent_pairs = all_pairs - pair_sums(d).sum(0) if n > 1 else all_pairs
    crps = member_error - all_pairs / members**2
    fair_crps = member_error - independent_pairs / max(members * (members - n), 1)
    return CrpsTerms(member_error, crps, fair_crps)


def coarser_dtype(x: Tensor, y: Tensor) -> torch.dtype:
    """The precision in which members and truth are compared, since one detection limit rounds differently in each."""
    floats = [each.dtype for each in (x, y) if each.is_floating_point()]
    return max(floats, key=lambda dtype: torch.finfo(dtype).eps, default=torch.float64)


def ranks(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
    """The rank of the truth y (C,) among the i-th members of all sub-ensembles, from 0 to R, for each i: (n, C).

    Those members are independent, so a calibrated model's ranks are uniform. Among ties, y takes a random place.
    """
    dtype = coarser_dtype(x, y)
    x, y = x.to(dtype), y.to(dtype)
    below = (x < y).sum(0)
    is_tied = x == y
    if x.is_cpu and not is_tied.any():  # only on the host is it free to look first
        return below
    uniform = upload(torch.rand(below.shape, generator=generator, device=CPU), x.device)
    return below + (uniform * (is_tied.sum(0) + 1)).long()


# The same with any weights.


def mean_estimates(x: Tensor, w: Tensor) -> Tensor:
    """Sum of w x over sum of w, with all sub-ensembles and without each, (1 + R, C)."""
    return leave_one_out((w[..., None] * x).sum(1)) / leave_one_out(w.sum(1, keepdim=True))


def centred(x: Tensor, w: Tensor) -> Tensor:
    """x (R, n, C) minus its weighted mean."""
    return x - (w[..., None] * x).sum((0, 1))


def _half_mean_over_pairs(parts: Tensor, w: Tensor) -> Tensor:
    """Half the weighted mean of some g(x, x') over pairs from different sub-ensembles, (1 + R, C).

    `parts[r]` is the sum of w w' g(x, x') over x in sub-ensemble r and x' in any other.
    """
    own_weight = w.sum(1, keepdim=True)
    pair_weight = own_weight * (own_weight.sum() - own_weight)
    return leave_one_out_of_pairs(parts) / (2 * leave_one_out_of_pairs(pair_weight))


def variance_estimates(x: Tensor, w: Tensor) -> Tensor:
    """Half the weighted mean of (x - x')^2 over pairs from different sub-ensembles, (1 + R, C).

    Let s_k be the sum of w x^k over one sub-ensemble, and o_k that over the others. Then its pairs add up to
    s_2 o_0 + s_0 o_2 - 2 s_1 o_1.
    """
    x = centred(x, w)  # so that little cancels
    s0 = w.sum(1, keepdim=True)
    s1 = (w[..., None] * x).sum(1)
    s2 = (w[..., None] * x**2).sum(1)
    o0 = s0.sum() - s0
    o1 = s1.sum(0) - s1
    o2 = s2.sum(0) - s2
    return _half_mean_over_pairs(s2 * o0 + s0 * o2 - 2 * s1 * o1, w).clamp(min=0)


def crps_estimates(x: Tensor, w: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The fair CRPS of `crps_terms` with weights, (1 + R, C), for the truth y (C,); and each member's influence on it.

    Up to a constant, the influence of x_i is |x_i - y| - E|x_i - x'|, (R, n, C).
    """
    d = x - y
    to_all = _mean_distances(d.flatten(0, 1), w.flatten()).view_as(d)
    # Summed over a sub-ensemble, the distances to all members hold each of its own pairs twice.
    to_others = (w[..., None] * to_all).sum(1) - 2 * pair_sums(d, w)
    estimates = mean_estimates(d.abs(), w) - _half_mean_over_pairs(to_others, w)
    return estimates, d.abs() - to_all


def _mean_distances(x: Tensor, w: Tensor) -> Tensor:
    """For each of the members x (M, C), the sum over j of w_j |x_i - x_j|, (M, C).

    In rising order, with the running sums W_i of w and S_i of w x, that is x_i (2 W_i - W_M) + S_M - 2 S_i.
    """
    ordered, order = x.sort(dim=0)
    w = w[order]
    running_w = w.cumsum(0)
    running_wx = (w * ordered).cumsum(0)
    distances = ordered * (2 * running_w - running_w[-1]) + running_wx[-1] - 2 * running_wx
    return torch.empty_like(x).scatter_(0, order, distances)


def spread_skill_estimates(x: Tensor, w: Tensor, y: Tensor) -> Tensor:
    """The spread over the RMSE of the model's own mean, pooled over the components, (1 + R,):

        sqrt(variance / (E (x - y)^2 - variance))

    Neither depends on the ensemble's size, since E (x - y)^2 is the variance plus the squared error of that mean.
    """
    variance = variance_estimates(x, w).mean(1)
    squares = (w[..., None] * (x - y) ** 2).sum(1).mean(1)
    squared_error_of_mean = leave_one_out(squares) / leave_one_out(w.sum(1)) - variance
    return (variance / squared_error_of_mean.clamp(min=0)).sqrt()


def shares_below(x: Tensor, w: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
    """p_r, the chance that a member of sub-ensemble r, drawn by weight, lies below the truth y (C,): (R, C).

    A random share of the ties counts as below, the same in all sub-ensembles.
    """
    dtype = coarser_dtype(x, y)
    x, y = x.to(dtype), y.to(dtype)
    share_of_ties = torch.rand(y.shape, generator=generator, dtype=torch.float64, device=CPU)
    is_below = (x < y) + share_of_ties * (x == y)
    return (w[..., None] * is_below).sum(1) / w.sum(1, keepdim=True)


def rank_frequencies(p: Tensor, members: int) -> Tensor:
    """How often the truth has each rank among `members` independent members, (members + 1,), over all components.

    Among one member of each sub-ensemble, the rank is a sum of R Bernoulli variables with the chances p (R, C) of
    `shares_below`. Keeping a random `members` of those R thins it hypergeometrically.
    """
    from scipy.stats import hypergeom

    sub_ensembles, components = p.shape
    chances = p.new_zeros(sub_ensembles + 1, components)
    chances[0] = 1
    for p_r in p:
        chances = chances * (1 - p_r) + chances.roll(1, 0) * p_r
    thinning = hypergeom.pmf(np.arange(members + 1)[:, None], sub_ensembles, np.arange(sub_ensembles + 1), members)
    return torch.from_numpy(thinning) @ chances.mean(1)
