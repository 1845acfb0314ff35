"""Fitting a Warp to weighted points, for a Gaussian of any mean and covariance after it."""

import math

import numpy as np
import torch
from torch import Tensor

from dqmc.estimators.ensembles.statistics import quantile_function
from dqmc.transfers import CPU
from dqmc.transport.coordinates.bijections import Warp, hinges

FUNNEL_CORRELATION = 0.12
# L-BFGS's first step has length 1, which is far too long in the warp's own units.
FIRST_STEP = 0.1
OPTIONS = {"maxiter": 30, "ftol": 1e-5}
KNOT_LEVELS = (0.02, 0.16, 0.5, 0.84, 0.98)
# Keeps a curve from turning sharply where there are few points.
STIFFNESS = 1e-2
# A second driver is tried too if it explains this share of what the first does, and at least this much.
RIVAL_SHARE, NOTABLE = 0.3, 0.05
# The misfit of the log-density counts this many times the likelihood, and more in the driver's tails by this power.
MISFIT_WEIGHT, TAIL_POWER = 4.0, 0.6


def fit_warp(free: Tensor, weights: Tensor, log_densities: Tensor | None = None) -> Warp:
    """By maximum likelihood, and by matching the target's `log_densities` at the points if they are known.

    A likelihood hardly feels the last thousandth of the mass, which is where weights go wrong. Densities show the
    shape there from a few points, so only with them may the driver bend the others along curves.
    """
    with torch.inference_mode(False), torch.enable_grad():
        fit = _Fit(free.clone(), weights.clone(), None if log_densities is None else log_densities.clone())
        scores = fit.funnelling + fit.bending
        first, *others = scores.argsort(descending=True)[:2].tolist()
        rivals = [other for other in others if scores[other] > max(RIVAL_SHARE * scores[first].item(), NOTABLE)]
        return min(map(fit.with_driver, [first, *rivals]), key=lambda warp: fit.loss(warp).item())


class _Fit:
    def __init__(self, free: Tensor, weights: Tensor, log_densities: Tensor | None) -> None:
        self.free, self.weights, self.log_densities = free, weights, log_densities
        quantile = quantile_function(free[None], weights[None])
        knots = torch.stack([quantile(free.new_full(free.shape[1:], level)) for level in KNOT_LEVELS])
        self.centre, self.scale = knots[2], ((knots[3] - knots[1]) / 2).clamp(min=1e-150)
        self.standard, self.knots = (free - self.centre) / self.scale, (knots - self.centre) / self.scale
        self.slopes, self.funnelling = _funnels(self.standard, weights)
        self.bending = _bends(self.standard, weights, self.knots)

    def loss(self, warp: Warp, attention: Tensor | None = None) -> Tensor:
        values, log_det = warp.encode(self.free)
        values = values - self.weights @ values
        root, failed = torch.linalg.cholesky_ex(values.T @ (self.weights[:, None] * values))
        total = root.diagonal().log().sum() - self.weights @ log_det - self.scale.log().sum()
        if attention is not None and self.log_densities is not None:
            distances = torch.linalg.solve_triangular(root, values.T, upper=False).square().sum(0)
            misfit = self.log_densities.where(attention > 0, 0.0) - log_det + distances / 2
            misfit = misfit - self.weights @ misfit
            # Too little density does more harm than too much.
            total = total + attention @ torch.where(misfit > 0, (1 + misfit**2).sqrt() - 1, (misfit**2).log1p() / 2)
        return total if total.isfinite() and not failed else total.new_tensor(math.inf)

    def with_driver(self, driver: int) -> Warp:
        from scipy.optimize import minimize  # importing torch's optimizers would take longer than the whole fit

        (count, dim), weights, driving = self.free.shape, self.weights, self.standard[:, driver]
        slope, knots = self.slopes[driver], self.knots[:, driver]
        curves = _curves(hinges(driving, knots), weights)
        line, others = torch.eye(len(curves), device=CPU).to(curves)[:, 1:2], torch.arange(dim, device=CPU) != driver
        # A funnel's axis is set by the points in its neck, and must be found as finely as the neck is narrow.
        precision = weights[:, None] * (-2 * slope * driving[:, None].clamp(-6, 6)).exp()
        centre = torch.where(slope != 0, (precision * self.free).sum(0) / precision.sum(0), self.centre)
        fineness = self.scale * precision.sum(0).rsqrt()
        ranks = (driving.argsort().argsort().double() + 0.5) / count
        attention = (weights > 0) / (ranks * (1 - ranks)) ** TAIL_POWER
        attention *= MISFIT_WEIGHT / attention.sum()

        def warp(raw: Tensor) -> Warp:
            shift, log_scale, skew, tail, steeper = raw[: 5 * dim].view(5, dim)
            widths, shifts = line * (slope + steeper) * (slope != 0), line * torch.zeros_like(slope)
            if len(bends := raw[5 * dim :].view(-1, dim) * others):
                wider, moved = curves @ bends[1:].view(2, -1, dim)
                widths, shifts = widths + line * bends[0] + wider, moved
            tail = 0.25 + (tail + math.log(3)).sigmoid()  # tails much lighter than a Gaussian's would be unsafe
            scale = self.scale * (2 * (log_scale / 2).tanh()).exp()
            return Warp(centre + fineness * shift, scale, 2 * (skew / 2).tanh(), tail, widths, shifts, knots, driver)

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            raw = (FIRST_STEP * torch.from_numpy(point)).requires_grad_()
            # What the points cannot tell stays put.
            total = self.loss(warp(raw), attention) + raw.square().sum() * weights.square().sum()
            if not total.isfinite():
                return 1e30, np.zeros_like(point)
            return total.item(), FIRST_STEP * torch.autograd.grad(total, raw)[0].nan_to_num(0.0, 0.0, 0.0).numpy()

        def optimized(start: np.ndarray) -> tuple[np.ndarray, float]:
            found = minimize(objective, start, jac=True, method="L-BFGS-B", options=OPTIONS)
            return found.x, found.fun

        point, loss = optimized(np.zeros(5 * dim))
        straight, more = warp(FIRST_STEP * torch.from_numpy(point)), (1 + 2 * curves.shape[1]) * dim
        # Curves are guesses beyond the points, so they must earn more than noise would give them.
        price = NOTABLE + more * weights.square().sum()
        if self.loss(straight, attention) - self.loss(straight) < price:
            return straight
        point, bent_loss = optimized(np.concatenate([point, np.zeros(more)]))
        return warp(FIRST_STEP * torch.from_numpy(point)) if bent_loss < loss - price else straight


def _funnels(standard: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """For each coordinate, the slopes of the others' log sizes on it, and the share of them that it explains."""
    sizes = (standard.abs() + 1e-9).log()
    drivers, sizes = (part - weights @ part for part in (standard, sizes))
    covariance, variances = drivers.T @ (weights[:, None] * sizes), weights @ drivers**2
    correlation = (covariance / (variances[:, None] * (weights @ sizes**2)).sqrt()).nan_to_num(0.0).fill_diagonal_(0)
    notable = correlation.abs() > FUNNEL_CORRELATION + 4 * weights.square().sum().sqrt()
    return covariance / variances[:, None] * notable, (correlation.square() * notable).sum(1)


def _curves(basis: Tensor, weights: Tensor) -> Tensor:
    """Sums of hinges that are orthonormal under the weights, and orthogonal to all straight lines."""
    gram = basis.T @ (weights[:, None] * basis)
    identity = torch.eye(len(gram), device=CPU).to(gram)
    root = torch.linalg.cholesky_ex(gram + (STIFFNESS + 1e-12 * gram.trace()) * identity, upper=True)[0]
    return torch.linalg.solve_triangular(root, identity, upper=True)[:, 2:]


def _bends(standard: Tensor, weights: Tensor, knots: Tensor) -> Tensor:
    """For each coordinate, the share of the others' places and sizes that its curves explain."""
    tamed = torch.stack([standard.asinh(), (standard.abs() + 0.1).log()])
    tamed = tamed - (weights @ tamed)[:, None]
    tamed = weights[:, None] * tamed / (weights @ tamed**2).sqrt()[:, None]
    bases = (hinges(column, own) for column, own in zip(standard.T, knots.T, strict=True))
    shares = torch.stack([((basis @ _curves(basis, weights)).T @ tamed).square() for basis in bases])
    return (shares - weights.square().sum()).sum((1, 2)).nan_to_num(0.0).fill_diagonal_(0).sum(1)
