"""Statistics of members x (replicates, n, components) with weights w (replicates, n) that sum to 1.

Members of one replicate are dependent, and members of different replicates are not. So whatever is built on pairs of
members takes its pairs across replicates, and error bars come from leaving out one replicate at a time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.estimators.result import t_quantile
from dqmc.estimators.uncertainty.scaling import standard_error


class Statistic(NamedTuple):
    """For each component: the value, each replicate's pseudo-value, and the standard error.

    `effects` has each member's own effect on the value, from which the error bar's allowance comes. A statistic to
    which no member can add more than any other has its whole `error` instead.
    """

    value: Tensor
    values: Tensor
    stderr: Tensor
    effects: Tensor | None = None
    error: Tensor | None = None


def _with_each_left_out(parts: Tensor) -> Tensor:
    """The sum over replicates, and below it the sums without each of them."""
    return torch.cat([parts.sum(0, keepdim=True), parts.sum(0) - parts])


def _pairs(parts: Tensor) -> Tensor:
    """The same for a sum over ordered pairs of replicates, from each replicate's share as the first of a pair."""
    return torch.cat([parts.sum(0, keepdim=True), parts.sum(0) - 2 * parts])


def _pair_weights(w: Tensor) -> Tensor:
    shares = w.sum(1, keepdim=True)
    return _pairs(shares * (shares.sum() - shares))


def jackknife(estimates: Tensor, effects: Tensor | None = None) -> Statistic:
    """From an estimate with the leave-one-out ones below it."""
    count, value = len(estimates) - 1, estimates[0]
    values = value + (count - 1) * (estimates[1:].mean(0) - estimates[1:])
    return Statistic(value, values, standard_error(values) if count > 1 else torch.full_like(value, math.nan), effects)


def mean(x: Tensor, w: Tensor) -> Statistic:
    estimates = _with_each_left_out((w[..., None] * x).sum(1)) / _with_each_left_out(w.sum(1, keepdim=True))
    return jackknife(estimates, x)


def _variances(x: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """Half the mean of (x - x')^2 over pairs, in the form that `jackknife` takes, and the squared deviations."""
    x = x - (w[..., None] * x).sum((0, 1))
    shares, firsts, seconds = w.sum(1, keepdim=True), (w[..., None] * x).sum(1), (w[..., None] * x**2).sum(1)
    own = (
        seconds * (shares.sum() - shares) + shares * (seconds.sum(0) - seconds) - 2 * firsts * (firsts.sum(0) - firsts)
    )
    return (_pairs(own) / (2 * _pair_weights(w))).clamp(min=0), x**2


def variance(x: Tensor, w: Tensor) -> Statistic:
    return jackknife(*_variances(x, w))


def deviation(x: Tensor, w: Tensor) -> Statistic:
    estimates, squares = _variances(x, w)
    return jackknife(estimates.sqrt(), (squares / (2 * estimates[0].sqrt())).nan_to_num(0.0, 0.0))


def _distances(x: Tensor, w: Tensor) -> Tensor:
    """For each member along the second last axis, the sum of w' |x - x'| over all members, by sorting."""
    ordered, order = x.sort(dim=-2)
    weights = w[..., None].expand_as(x).gather(-2, order)
    below, moment = weights.cumsum(-2), (weights * ordered).cumsum(-2)
    sums = ordered * (2 * below - below[..., -1:, :]) + moment[..., -1:, :] - 2 * moment
    return torch.empty_like(x).scatter_(-2, order, sums)


def crps_estimates(x: Tensor, w: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """E|x - truth| - E|x - x'| / 2 (Gneiting and Raftery, 2007) for `jackknife`, and each member's effect on it."""
    x = x - truth
    to_all = _distances(x.flatten(0, 1), w.flatten()).view_as(x)
    across = (w[..., None] * (to_all - _distances(x, w))).sum(1)
    miss = _with_each_left_out((w[..., None] * x.abs()).sum(1)) / _with_each_left_out(w.sum(1, keepdim=True))
    return miss - _pairs(across) / (2 * _pair_weights(w)), x.abs() - to_all


def crps(x: Tensor, w: Tensor, truth: Tensor) -> Statistic:
    return jackknife(*crps_estimates(x, w, truth))


def spread_skill_estimates(x: Tensor, w: Tensor, truth: Tensor) -> Tensor:
    """The root mean variance over the root mean square error of the model's mean, pooled over the components.

    Both are free of the ensemble's size: E (x - truth)^2 is the variance plus the squared error of the mean.
    """
    variances = _variances(x, w)[0].mean(1)
    squares = (w[..., None] * (x - truth) ** 2).sum(1).mean(1)
    errors = _with_each_left_out(squares) / _with_each_left_out(w.sum(1)) - variances
    return (variances / errors.clamp(min=0)).sqrt()


def quantile_function(x: Tensor, w: Tensor) -> Callable[[Tensor], Tensor]:
    """Of all members together, for one probability in each component; linear between the members."""
    ordered, order = x.flatten(0, 1).T.sort(dim=1)
    weights = w.flatten()[order]
    positions = (weights.cumsum(1) - weights / 2).contiguous()

    def at(probability: Tensor) -> Tensor:
        above = torch.searchsorted(positions, probability[:, None].contiguous()).clamp(max=w.numel() - 1)
        below = (above - 1).clamp(min=0)
        low, high = positions.gather(1, below), positions.gather(1, above)
        share = ((probability[:, None] - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
        return torch.lerp(ordered.gather(1, below), ordered.gather(1, above), share)[:, 0]

    return at


def quantile(x: Tensor, w: Tensor, probability: float, together: int = 1) -> Statistic:
    """Woodruff's (1952) error bar: that of the share of members below the quantile, mapped through their quantiles.

    Members may cross the quantile `together` at a time.
    """
    at, level = quantile_function(x, w), x.new_full(x.shape[2:], probability)
    value, count = at(level), len(x)
    below = (x <= value).double()
    share = jackknife(_with_each_left_out((w[..., None] * below).sum(1)) / _with_each_left_out(w.sum(1, keepdim=True)))
    if count < 2:
        return Statistic(value, value[None], share.stderr)
    t, typical_weight = t_quantile(count), together * w.square().sum()
    reach = t * torch.hypot(share.stderr, typical_weight / 2)  # half a member is the correction for continuity
    down, up = value - at(level - reach), at(level + reach) - value
    slope = (down + up) / (2 * reach)
    values = value - slope * (share.values - share.value)
    return Statistic(value, values, slope * share.stderr, error=torch.maximum(down, up) / t)


def shares_below(x: Tensor, w: Tensor, truth: Tensor, generator: torch.Generator) -> Tensor:
    """Each replicate's share of members below the truth, (replicates, components). Ties are split at random.

    They are judged in the coarser of the two precisions, since one detection limit rounds differently in each.
    """
    if x.is_floating_point() and truth.is_floating_point():
        coarser = min(x.dtype, truth.dtype, key=lambda dtype: -torch.finfo(dtype).eps)
        x, truth = x.to(coarser), truth.to(coarser)
    split = torch.rand(truth.shape, generator=generator, dtype=torch.float64, device="cpu")
    return (w[..., None] * ((x < truth) + split * (x == truth))).sum(1) / w.sum(1, keepdim=True)


def rank_chances(shares: Tensor) -> Tensor:
    """For each component, the chance of each rank among one random member of each replicate."""
    chances = shares.new_zeros(len(shares) + 1, shares.shape[1])
    chances[0] = 1
    for share in shares:
        chances = chances * (1 - share) + chances.roll(1, 0) * share
    return chances


def rank_frequencies(shares: Tensor, members: int) -> Tensor:
    """How often the truth has each rank among `members` members of different replicates, averaged over components."""
    from scipy.stats import hypergeom

    count, among_all = len(shares), rank_chances(shares)
    thinning = hypergeom.pmf(np.arange(members + 1)[:, None], count, np.arange(count + 1), members)
    return torch.from_numpy(thinning) @ among_all.mean(1)
