"""The delete-one jackknife, over whatever is independent: an ensemble's replicates, or blocks of dates.

Every statistic here is a smooth function of sums over R such units. So the sums are taken once with all units and once
without each, along a first axis of length 1 + R, and the statistic's formula is applied to all rows at once. The rest
of dqmc calls such a tensor (1 + R, ...) `estimates`:

    estimates[0]       theta, from all units
    estimates[1 + r]   theta_(r), without unit r
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.scaling import standard_error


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
