"""An ensemble's statistics with their standard errors, which come from leaving out one replicate at a time.

Throughout, the members x are (R, n, C): R replicates of n members with C components. Their weights w (R, n) sum to 1.
The formulas for the variance and the CRPS are in `verification`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.ensembles.verification import centred, crps_estimates, mean_estimates, variance_estimates
from dqmc.estimators.result import t_quantile
from dqmc.estimators.uncertainty.jackknife import jackknife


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
