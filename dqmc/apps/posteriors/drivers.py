"""Which coordinate should drive a `Warp`: the one that best explains the others' widths and shifts.

The driver and its hinges are defined beside `Warp`, in apps/posteriors/bijections.py. In a *funnel*, another
coordinate's log-width is linear in the driver.

Points s are standardized, (n, dim), and their weights w, (n,), sum to 1. The rules are dqmc's own heuristics.
"""

import torch
from torch import Tensor

from dqmc.apps.posteriors.bijections import hinges
from dqmc.transfers import CPU

# A funnel needs this correlation, beyond so many of its standard errors.
FUNNEL_CORRELATION, STANDARD_ERRORS = 0.12, 4
# Added to |s| inside a logarithm: for a funnel's slope, and for the curves, which single points must not decide.
FUNNEL_FLOOR, CURVE_FLOOR = 1e-9, 0.1
# A ridge that keeps a curve from turning sharply where there are few points, and one against rounding.
STIFFNESS, JITTER = 1e-2, 1e-12
# A second driver is tried too if it explains this share of what the first does, and at least this much.
SECOND_SHARE, MIN_EXPLAINED = 0.3, 0.05


def promising_drivers(s: Tensor, w: Tensor, knots: Tensor, funnel_shares: Tensor) -> list[int]:
    """The best coordinate, and perhaps the second best."""
    explained = funnel_shares + _curve_shares(s, w, knots)
    first, *others = explained.argsort(descending=True)[:2].tolist()
    needed = max(SECOND_SHARE * explained[first].item(), MIN_EXPLAINED)
    return [first, *(other for other in others if explained[other] > needed)]


def funnels(s: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes (i, j) of log |s_j| regressed on s_i, 0 where they are not notable; and each i's sum of R^2 over j."""
    log_sizes = (s.abs() + FUNNEL_FLOOR).log()
    x = s - w @ s
    y = log_sizes - w @ log_sizes
    covariance = x.T @ (w[:, None] * y)
    x_variance, y_variance = w @ x**2, w @ y**2
    correlation = covariance / (x_variance[:, None] * y_variance).sqrt()
    correlation = correlation.nan_to_num(0.0).fill_diagonal_(0)
    is_notable = correlation.abs() > FUNNEL_CORRELATION + STANDARD_ERRORS * w.square().sum().sqrt()
    return covariance / x_variance[:, None] * is_notable, (correlation.square() * is_notable).sum(1)


def curve_basis(h: Tensor, w: Tensor) -> Tensor:
    """Sums of the hinges h, (n, 2 + knots), with their straight parts taken out by a ridged Gram-Schmidt process.

    With R' R the Gram matrix under w plus its ridge, they are R^-1 without its first two columns, (2 + knots, knots).
    Without the ridge they would be orthonormal, and orthogonal to all lines. It shrinks those that few points support.
    """
    gram = h.T @ (w[:, None] * h)
    identity = torch.eye(len(gram), dtype=gram.dtype, device=CPU)
    root, _ = torch.linalg.cholesky_ex(gram + (STIFFNESS + JITTER * gram.trace()) * identity, upper=True)
    return torch.linalg.solve_triangular(root, identity, upper=True)[:, 2:]


def _curve_shares(s: Tensor, w: Tensor, knots: Tensor) -> Tensor:
    """For each i, the shrunken R^2 of asinh(s_j) and log |s_j| on the curves of s_i, less noise, summed over j."""
    y = torch.stack([s.asinh(), (s.abs() + CURVE_FLOOR).log()])  # (2, n, dim)
    y = y - (w @ y)[:, None]
    weighted_y = w[:, None] * y / (w @ y**2).sqrt()[:, None]
    squares = []
    for s_i, own_knots in zip(s.T, knots.T, strict=True):
        h = hinges(s_i, own_knots)
        curves = h @ curve_basis(h, w)
        squares.append((curves.T @ weighted_y).square())  # (2, knots, dim)
    explained = (torch.stack(squares) - w.square().sum()).sum((1, 2))
    return explained.nan_to_num(0.0).fill_diagonal_(0).sum(1)
