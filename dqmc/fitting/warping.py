"""Fitting a Warp to weighted points, by maximum likelihood, for a Gaussian of any mean and covariance after it."""

import math

import numpy as np
import torch
from torch import Tensor

from dqmc.estimators.ensembles.statistics import quantile_function
from dqmc.transport.bijections import Warp

FUNNEL_CORRELATION = 0.12
ITERATIONS = 30


def fit_warp(free: Tensor, weights: Tensor) -> Warp:
    from scipy.optimize import minimize  # importing torch's optimizers would take longer than the whole fit

    with torch.inference_mode(False), torch.enable_grad():
        free, weights, dim = free.clone(), weights.clone(), free.shape[1]
        quantile = quantile_function(free[None], weights[None])
        low, centre, high = (quantile(free.new_full((dim,), level)) for level in (0.16, 0.5, 0.84))
        scale = ((high - low) / 2).clamp(min=1e-150)
        driver, slope = _funnel((free - centre) / scale, weights)
        # A funnel's axis is set by the points in its neck, and must be found as finely as the neck is narrow.
        precision = weights[:, None] * (-2 * slope * ((free - centre) / scale)[:, driver, None].clamp(-6, 6)).exp()
        centre = torch.where(slope != 0, (precision * free).sum(0) / precision.sum(0), centre)
        fineness = scale * precision.sum(0).rsqrt()

        def warp(raw: Tensor) -> Warp:
            shift, log_scale, skew, tail, more = raw.view(5, dim)
            tail = 0.25 + (tail + math.log(3)).sigmoid()  # tails much lighter than a Gaussian's would be unsafe
            wider = scale * (2 * (log_scale / 2).tanh()).exp()
            return Warp(
                centre + fineness * shift, wider, 2 * (skew / 2).tanh(), tail, (slope + more) * (slope != 0), driver
            )

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            raw = torch.from_numpy(point.copy()).requires_grad_()
            values, log_det = warp(raw).encode(free)
            values = (values - weights @ values) * weights.sqrt()[:, None]
            total = torch.linalg.slogdet(values.T @ values)[1] / 2 - weights @ log_det - scale.log().sum()
            total = total + raw.square().sum() * weights.square().sum()  # what the points cannot tell stays put
            if not total.isfinite():
                return 1e30, np.zeros_like(point)
            return total.item(), torch.autograd.grad(total, raw)[0].nan_to_num(0.0, 0.0, 0.0).numpy()

        found = minimize(
            loss, np.zeros(5 * dim), jac=True, method="L-BFGS-B", options={"maxiter": ITERATIONS, "ftol": 1e-5}
        )
        return warp(torch.from_numpy(found.x))


def _funnel(standard: Tensor, weights: Tensor) -> tuple[int, Tensor]:
    """The coordinate that best explains the others' log sizes, and their slopes on it; 0 where it explains little."""
    sizes = (standard.abs() + 1e-9).log()
    drivers, sizes = (part - weights @ part for part in (standard, sizes))
    covariance, variances = drivers.T @ (weights[:, None] * sizes), weights @ drivers**2
    correlation = (covariance / (variances[:, None] * (weights @ sizes**2)).sqrt()).fill_diagonal_(0)
    notable = correlation.abs() > FUNNEL_CORRELATION + 4 * weights.square().sum().sqrt()
    driver = int((correlation.square() * notable).sum(1).argmax())
    return driver, covariance[driver] / variances[driver] * notable[driver]
