"""The Fréchet distance and KID between two sets of features, each with the pseudo-values of a jackknife.

Both sets come in the same number G of independent groups. Leaving out group g of both gives theta_(-g), and

    p_g = G theta - (G - 1) theta_(-g)

The mean of the p_g has lost any bias of order 1 / n, and their scatter has the sampling error of both sets. Models that
share their noise and their reference have paired p_g, whose differences give the error of the models' difference.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from dqmc.devices import CPU
from dqmc.estimators.ratios import Interval, jackknife

GROUPS = 16
# Of each group, so many rows are kept for KID, whose cost is quadratic.
KEPT_ROWS = 640
# With fewer rows for each dimension, the Fréchet distance has no interval.
ROWS_PER_DIMENSION = 2
# Where log x runs in `_root_trace`, from the largest eigenvalue's, and its step.
QUADRATURE = (-40.0, 14.0, 0.5)


class Group(NamedTuple):
    """Of some rows of d features: their mean (d,), the sum of their deviations' squares (d, d), and the first rows."""

    rows: int
    mean: Tensor
    scatter: Tensor
    kept: Tensor

    @classmethod
    def of(cls, features: Tensor) -> "Group":
        wide = features.double()
        deviations = wide - wide.mean(0)
        return cls(len(features), wide.mean(0), deviations.T @ deviations, features[:KEPT_ROWS].clone())

    def joined(self, other: "Group", sign: int = 1) -> "Group":
        """With the `other` rows added, or with a `sign` of -1 taken away (Chan, Golub and LeVeque, 1983)."""
        rows, gap = self.rows + sign * other.rows, other.mean - self.mean
        scatter = self.scatter.add(other.scatter, alpha=sign).addr_(
            gap, gap, alpha=sign * self.rows * other.rows / rows
        )
        kept = torch.cat([self.kept, other.kept[: KEPT_ROWS - len(self.kept)]]) if sign > 0 else self.kept
        return Group(rows, self.mean + sign * other.rows / rows * gap, scatter, kept)


class Distance(NamedTuple):
    """`plain` is the usual figure at this sample size. The `values` (G,) are None where there are too few rows."""

    plain: float
    values: Tensor | None


def frechet(ours: Sequence[Group], theirs: Sequence[Group]) -> Distance:
    """|m_1 - m_2|^2 + tr S_1 + tr S_2 - 2 tr (S_1 S_2)^(1/2), for the two sets' means m and covariances S."""
    wholes = [reduce(Group.joined, groups) for groups in (ours, theirs)]
    plain, whole = _frechet(*wholes)
    if min(each.rows for each in wholes) < ROWS_PER_DIMENSION * len(wholes[0].mean):
        return Distance(plain, None)
    pairs = zip(ours, theirs, strict=True)
    without_each = [_frechet(wholes[0].joined(a, -1), wholes[1].joined(b, -1))[1] for a, b in pairs]
    return Distance(
        plain, len(ours) * whole - (len(ours) - 1) * torch.tensor(without_each, dtype=torch.float64, device=CPU)
    )


def _frechet(first: Group, second: Group) -> tuple[float, float]:
    """The usual distance, and the one with `_root_trace`."""
    s_1, s_2 = first.scatter / (first.rows - 1), second.scatter / (second.rows - 1)
    variances, axes = torch.linalg.eigh(s_2)
    root = axes * variances.clamp(min=0).sqrt()
    eigenvalues = torch.linalg.eigvalsh(root.T @ s_1 @ root).clamp(min=0)
    rest = (first.mean - second.mean).square().sum() + s_1.trace() + s_2.trace()
    corrected = _root_trace(eigenvalues, first.rows - 1, second.rows - 1)
    return (rest - 2 * eigenvalues.sqrt().sum()).item(), (rest - 2 * corrected).item()


def _root_trace(eigenvalues: Tensor, n_1: int, n_2: int) -> Tensor:
    """tr (S_1 S_2)^(1/2) of the laws, from the `eigenvalues` l of that product of the samples' covariances.

    Sampling spreads them, and with d near n the bias has orders of d / n that a jackknife leaves. The count
    m(x) = sum l / (l + x) is what the laws' eigenvalues give at x / ((1 - m / n_1) (1 - m / n_2)), as in ridge
    regression. Since sqrt(l) = (2 / pi) integral of sqrt(x) l / (l + x)^2 dx,

        tr = (2 / pi) integral of sqrt(x / ((1 - m / n_1) (1 - m / n_2))) (-m'(x)) dx

    Tiomoko and Couillet (2019) derive such an estimator from random matrix theory.
    """
    if not eigenvalues[-1] > 0:
        return eigenvalues.sum()
    x = eigenvalues[-1] * torch.arange(*QUADRATURE, dtype=torch.float64, device=CPU).exp()
    shares = eigenvalues / (eigenvalues + x[:, None])
    m, slope = shares.sum(1), (shares * (1 - shares)).sum(1)  # the slope is -x m'(x)
    excess = ((1 - m / n_1) * (1 - m / n_2)).rsqrt() - 1
    return eigenvalues.sqrt().sum() + 2 / math.pi * QUADRATURE[2] * (x.sqrt() * excess * slope).sum()


def kid(ours: Sequence[Group], theirs: Sequence[Group]) -> Distance:
    """The unbiased squared MMD of all kept rows, with the kernel (x . y / d + 1)^3 (Bińkowski and others, 2018)."""
    estimates = _mean_kernels(ours, ours) + _mean_kernels(theirs, theirs) - 2 * _mean_kernels(ours, theirs)
    return Distance(estimates[0].item(), jackknife(estimates).pseudo_values)


def _mean_kernels(first: Sequence[Group], second: Sequence[Group]) -> Tensor:
    """(1 + G,): over all pairs of distinct rows, and then without each group."""
    table = torch.zeros(2, len(first), len(second), dtype=torch.float64, device=CPU)  # sums, and their numbers of terms
    for i, a in enumerate(first):
        for j, b in enumerate(second):
            if first is second and j < i:
                table[:, i, j] = table[:, j, i]
                continue
            kernel = (a.kept.double() @ b.kept.double().T).div_(len(a.mean)).add_(1).pow_(3)
            is_own = first is second and i == j
            table[0, i, j] = kernel.fill_diagonal_(0).sum() if is_own else kernel.sum()
            table[1, i, j] = kernel.numel() - is_own * len(kernel)
    whole = table.sum((1, 2))[:, None]
    sums, counts = torch.cat([whole, whole - table.sum(1) - table.sum(2) + table.diagonal(dim1=1, dim2=2)], dim=1)
    return sums / counts


def mean_interval(values: Tensor, rivals: int = 2) -> Interval:
    """Student's, for pseudo-values (G,). Those of all pairs of so many `rivals` hold together, by Bonferroni's rule.

    The best is chosen on the same data, so any pair might be the one that is compared.
    """
    mean, error = values.mean().item(), values.std().item() / len(values) ** 0.5
    reach = float(stats.t.isf(0.025 / math.comb(rivals, 2), len(values) - 1)) * error
    return Interval(mean, mean - reach, mean + reach)


def recipe_interval(terms: Sequence[Tensor], rivals: int = 2) -> Interval:
    """For the sum of the means of `terms`, each the pseudo-values (trainings, G) of independent trainings.

    The trainings' half-width is that of Games and Howell (1976), and the sampling's is that of the summed means. They
    are added in squares. With one training in a term, its scatter is unknown.
    """
    mean, _, high = mean_interval(torch.stack([each.mean(0) for each in terms]).sum(0), rivals)
    if min(map(len, terms)) < 2:
        return Interval(mean, -math.inf, math.inf)
    variances = [each.mean(1).var().item() / len(each) for each in terms]
    squares = sum(variance**2 / (len(each) - 1) for variance, each in zip(variances, terms, strict=True))
    freedom = sum(variances) ** 2 / squares if squares else 1  # Welch's
    assert high is not None
    reach = math.hypot(_range_quantile(rivals, round(freedom, 1)) * sum(variances) ** 0.5, high - mean)
    return Interval(mean, mean - reach, mean + reach)


@cache
def _range_quantile(rivals: int, freedom: float) -> float:
    """Of the studentized range, in standard errors of a difference. For two rivals it is Student's."""
    return float(stats.studentized_range.isf(0.05, rivals, freedom)) / math.sqrt(2)


def training_deviation(values: Tensor) -> float:
    """Between the trainings of `values` (trainings, G), less what sampling adds: a two-way analysis of variance."""
    trainings, groups = values.shape
    interaction = values - values.mean(0) - values.mean(1, keepdim=True) + values.mean()
    of_sampling = interaction.square().sum() / ((trainings - 1) * (groups - 1) * groups)
    return (values.mean(1).var() - of_sampling).clamp(min=0).sqrt().item()
