"""The Pareto index k of importance weights, the diagnostic of Pareto-smoothed importance sampling (PSIS).

dqmc only reports k, and never smooths the weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MIN_TAIL_LENGTH = 20
# Weights whose tail spans less than this share of the largest are equal, up to rounding.
MIN_RELATIVE_EXCESS = 1e-4


class Pareto(NamedTuple):
    """P(excess > x) = (1 + shape x / scale)^(-1 / shape). A positive shape k leaves 1/k finite moments."""

    shape: float
    scale: float


def tail_length(count: int) -> int:
    """How many of N values are their tail: min(N / 5, 3 sqrt(N)), as in PSIS."""
    return min(count // 5, int(3 * math.sqrt(count)))


def fit_pareto(x: Tensor) -> Pareto | None:
    """Zhang and Stephens' estimate, from n ascending excesses x (n,). None if they are tied or too unequal.

    With theta = -shape / scale, the best shape is k(theta) = mean log(1 - theta x), and the profile log-likelihood is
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
    return Pareto(k.item(), (-k / theta).item()) if k.isfinite() else None


def pareto_index(largest: Tensor, count: int) -> float | None:
    """k for `count` weights, from their largest logarithms, (rows,) and descending. None if there is no tail to fit."""
    largest = largest[largest > -math.inf]
    length = min(tail_length(count), len(largest) - 1)
    if length < MIN_TAIL_LENGTH:
        return None
    weights = (largest[: length + 1] - largest[0]).exp()
    excess = (weights[:-1] - weights[-1]).flip(0)
    if excess[-1] < MIN_RELATIVE_EXCESS:
        return None
    fit = fit_pareto(excess)
    return None if fit is None else fit.shape
