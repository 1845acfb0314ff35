"""Fitting a `Warp` to weighted points, for a Gaussian of any mean and covariance after it.

The objective and its parameters are dqmc's own. Weights sum to 1, so sum w^2 is 1 / the effective sample size, which is
the level of noise in all the statistics here.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.posteriors.bijections import Warp, hinges
from dqmc.apps.posteriors.drivers import curve_basis, funnels, promising_drivers
from dqmc.ensembles.statistics import quantile_function
from dqmc.transfers import CPU

# L-BFGS's first step has length 1, which is far too long in the warp's own units.
FIRST_STEP = 0.1
OPTIONS = {"maxiter": 30, "ftol": 1e-5}
# Stands in for an infinite loss, from which L-BFGS could not back off.
HUGE_LOSS = 1e30
# The median, and about one and two standard deviations on each side.
KNOT_LEVELS = (0.02, 0.16, 0.5, 0.84, 0.98)
MIN_SCALE = 1e-150
# The misfit of the log-density counts this many times the likelihood, and more in the driver's tails by this power.
MISFIT_WEIGHT, TAIL_POWER = 4.0, 0.6
# A funnel's neck is followed to this many of the driver's standard deviations.
MAX_NECK = 6
# The parameters of each coordinate in a warp without curves.
STRAIGHT_PARAMETERS = 5
# Curves must lower the loss by this, beyond what noise would give them.
MIN_CURVE_GAIN = 0.05
# Parabolas are tried if the driver's square explains this share of another coordinate's variance.
MIN_BENT_SHARE = 0.1


def fit_warp(free: Tensor, weights: Tensor, log_densities: Tensor | None = None) -> Warp:
    """To points (n, dim) by maximum likelihood, and by matching the target's `log_densities` if they are known.

    A likelihood hardly feels the last thousandth of the mass, which is where weights go wrong. Densities show the
    shape there from a few points, so only with them may the driver bend the others along curves.
    """
    with torch.inference_mode(False), torch.enable_grad():
        sample = _Sample(free.clone(), weights.clone(), None if log_densities is None else log_densities.clone())
        drivers = promising_drivers(sample.standardized, sample.weights, sample.knots, sample.funnel_shares)
        warps = [_Family(sample, driver).fitted() for driver in drivers]
        if log_densities is not None:
            parabolas = [_Parabolas(sample, driver) for driver in drivers]
            warps += [family.fitted() for family in parabolas if family.is_notable]
        return min(warps, key=lambda warp: sample.loss(warp).item())


class _Sample:
    """Weighted points, and the same `standardized` by their quantiles. `knots` are (KNOT_LEVELS, dim), in that unit."""

    def __init__(self, free: Tensor, weights: Tensor, log_densities: Tensor | None) -> None:
        self.free, self.weights, self.log_densities = free, weights, log_densities
        quantile = quantile_function(free[None], weights[None])
        quantiles = torch.stack([quantile(free.new_full(free.shape[1:], level)) for level in KNOT_LEVELS])
        _, below, self.centre, above, _ = quantiles
        self.scale = ((above - below) / 2).clamp(min=MIN_SCALE)
        self.standardized = (free - self.centre) / self.scale
        self.knots = (quantiles - self.centre) / self.scale
        self.funnel_slopes, self.funnel_shares = funnels(self.standardized, weights)

    def loss(self, warp: Warp, misfit_weights: Tensor | None = None) -> Tensor:
        """The negative log-likelihood of the best Gaussian for u = warp(x), whose covariance is L L', and a misfit:

            log det L - E_w[log |det du/dx|] + sum_i misfit_weights_i rho(e_i),    up to a constant

        e is log p - log q for that model q, less its mean. Too little density does more harm than too much, so rho(e)
        is sqrt(1 + e^2) - 1 for e > 0, and log(1 + e^2) / 2 otherwise.
        """
        w = self.weights
        u, log_det = warp.encode(self.free)
        u = u - w @ u
        root, failed = torch.linalg.cholesky_ex(u.T @ (w[:, None] * u))
        total = root.diagonal().log().sum() - w @ log_det - self.scale.log().sum()
        if misfit_weights is not None and self.log_densities is not None:
            squared_distances = torch.linalg.solve_triangular(root, u.T, upper=False).square().sum(0)
            log_p = self.log_densities.where(misfit_weights > 0, 0.0)
            e = log_p - log_det + squared_distances / 2
            e = e - w @ e
            rho = torch.where(e > 0, (1 + e**2).sqrt() - 1, (e**2).log1p() / 2)
            total = total + misfit_weights @ rho
        if failed or not total.isfinite():
            return total.new_tensor(math.inf)
        return total


class _Family:
    """The warps with one driver, by unbounded parameters. All zeros give the funnel that a regression found."""

    def __init__(self, sample: _Sample, driver: int) -> None:
        self.sample, self.driver = sample, driver
        self.dim = sample.free.shape[1]
        s = sample.standardized[:, driver]
        self.slopes, self.knots = sample.funnel_slopes[driver], sample.knots[:, driver]
        self.curves = curve_basis(hinges(s, self.knots), sample.weights)
        self.misfit_weights = _misfit_weights(s, sample.weights)

        # A funnel's axis is set by the points in its neck, and must be found as finely as the neck is narrow.
        log_widths = self.slopes * s[:, None].clamp(-MAX_NECK, MAX_NECK)
        precision = sample.weights[:, None] * (-2 * log_widths).exp()
        axis = (precision * sample.free).sum(0) / precision.sum(0)
        self.centre = torch.where(self.slopes != 0, axis, sample.centre)
        self.centre_unit = sample.scale * precision.sum(0).rsqrt()

    def fitted(self) -> Warp:
        """Without curves first. They are guesses beyond the points, so they must earn more than noise would."""
        point, loss = self._minimized(np.zeros(STRAIGHT_PARAMETERS * self.dim))
        straight = self._warp(_parameters(point))
        added = (1 + 2 * self.curves.shape[1]) * self.dim
        price = MIN_CURVE_GAIN + added * self.sample.weights.square().sum()
        misfit = self.sample.loss(straight, self.misfit_weights) - self.sample.loss(straight)
        if misfit < price:
            return straight
        point, curved_loss = self._minimized(np.concatenate([point, np.zeros(added)]))
        return self._warp(_parameters(point)) if curved_loss < loss - price else straight

    def _warp(self, parameters: Tensor) -> Warp:
        """From rows of `dim` parameters: the five straight ones, and perhaps a slope and two sets of curves.

        The log-scale and the skew stay within 2 of 0. The tail stays from 1/4 to 5/4, since tails much lighter than a
        Gaussian's would be unsafe.
        """
        straight = parameters[: STRAIGHT_PARAMETERS * self.dim].view(STRAIGHT_PARAMETERS, self.dim)
        shift, log_scale, skew, tail, added_slopes = straight
        line = self.curves.new_zeros(len(self.curves), 1)
        line[1] = 1  # selects s itself among the hinges
        widths = line * (self.slopes + added_slopes) * (self.slopes != 0)
        shifts = torch.zeros_like(widths)

        is_driven = torch.arange(self.dim, device=CPU) != self.driver
        curved = parameters[STRAIGHT_PARAMETERS * self.dim :].view(-1, self.dim) * is_driven
        if len(curved):
            width_curves, shifts = self.curves @ curved[1:].view(2, -1, self.dim)
            widths = widths + line * curved[0] + width_curves

        return Warp(
            centre=self.centre + self.centre_unit * shift,
            scale=self.sample.scale * _within_two(log_scale).exp(),
            skew=_within_two(skew),
            tail=0.25 + (tail + math.log(3)).sigmoid(),
            widths=widths,
            shifts=shifts,
            knots=self.knots,
            driver=self.driver,
        )

    def _objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss plus a ridge, so that what the points cannot tell stays put; and its gradient."""
        parameters = _parameters(point).requires_grad_()
        loss = self.sample.loss(self._warp(parameters), self.misfit_weights)
        total = loss + parameters.square().sum() * self.sample.weights.square().sum()
        if not total.isfinite():
            return HUGE_LOSS, np.zeros_like(point)
        (gradient,) = torch.autograd.grad(total, parameters)
        return total.item(), FIRST_STEP * gradient.nan_to_num(0.0, 0.0, 0.0).numpy()

    def _minimized(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        from scipy.optimize import minimize  # importing torch's optimizers would take longer than the whole fit

        found = minimize(self._objective, start, jac=True, method="L-BFGS-B", options=OPTIONS)
        return found.x, found.fun


class _Parabolas(_Family):
    """The warps whose driver shifts the others along parabolas, starting from those that a regression found.

    The hinges' curves end in straight lines, so they lose a banana's ridge beyond the last points.
    """

    def __init__(self, sample: _Sample, driver: int) -> None:
        super().__init__(sample, driver)
        self.slopes, self.centre, self.centre_unit = torch.zeros_like(self.slopes), sample.centre, sample.scale
        self.is_driven = torch.arange(self.dim, device=CPU) != driver
        root_w = sample.weights.sqrt()[:, None]
        powers = root_w * torch.linalg.vander(sample.standardized[:, driver], N=3)
        q, r = torch.linalg.qr(powers)
        y = root_w * sample.standardized
        parts = q.T @ y  # along the constant, the line, and what the square adds to those
        self.coefficients = torch.linalg.solve_triangular(r, parts, upper=True) * self.is_driven
        explained = parts[2] ** 2 / (y.square().sum(0) - parts[0] ** 2) * self.is_driven
        self.is_notable = bool(explained.max() > MIN_BENT_SHARE and self.coefficients.isfinite().all())

    def fitted(self) -> Warp:
        point, _ = self._minimized(np.zeros((STRAIGHT_PARAMETERS + 2) * self.dim))
        return self._warp(_parameters(point))

    def _warp(self, parameters: Tensor) -> Warp:
        """From the five straight rows, and the changes of the slopes and of the bends."""
        straight, changes = parameters.split([STRAIGHT_PARAMETERS * self.dim, 2 * self.dim])
        warp = super()._warp(straight)
        slopes, bends = self.coefficients[1:] + changes.view(2, self.dim) * self.is_driven
        shifts = torch.cat([self.coefficients[:1], slopes[None], warp.shifts[2:]])
        return replace(warp, shifts=shifts, bends=bends)


def _parameters(point: np.ndarray) -> Tensor:
    return FIRST_STEP * torch.from_numpy(point)


def _within_two(value: Tensor) -> Tensor:
    return 2 * (value / 2).tanh()


def _misfit_weights(s: Tensor, weights: Tensor) -> Tensor:
    """In proportion to (r (1 - r))^-TAIL_POWER, (n,), for the rank r in (0, 1) of the driver's value s."""
    r = (s.argsort().argsort().double() + 0.5) / len(s)
    shares = (weights > 0) / (r * (1 - r)) ** TAIL_POWER
    return shares * (MISFIT_WEIGHT / shares.sum())
