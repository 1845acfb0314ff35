"""How good a model's importance weights would be, from points that reach beyond the model's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.apps.posteriors.target import Target, min_finite_points
from dqmc.apps.posteriors.whitening import Whitening
from dqmc.samplers import BlockedSobol
from dqmc.samplers.streams import Seed

# Latents (n, dim) to unconstrained values, and log |det| of that map.
Model = Callable[[Tensor], tuple[Tensor, Tensor]]

STRETCH = 0.08
# A weight this many times the mean is met too seldom for an error bar to know of it.
OUT_OF_REACH = 300.0
# The model's effective sample size is believed up to this many times that of the points that measure it.
MAX_ESS_RATIO = 2
TEMPERING_FACTOR = 0.7


def base_width(dim: int) -> float:
    """The base of a model with no network. It covers the tails at about the same cost in any dimension."""
    return 1 + 1 / dim


class Points(NamedTuple):
    """Unconstrained values (n, dim), with weights (n,) that sum to 1, and the target's log-density at them, (n,)."""

    free: Tensor
    weights: Tensor
    log_densities: Tensor


@dataclass(frozen=True)
class Assessment:
    """The points of `assess`, in its symbols, and what they say of the model.

    latents, free    y and its image, (n, dim)
    log_densities    the target's at `free`, (n,)
    weights          w over its sum, which makes the points the target's; `log_weights` is log w
    model_weights    those that make them the model's: N(y) / r(y), over its sum
    """

    latents: Tensor
    free: Tensor
    log_densities: Tensor
    log_weights: Tensor
    weights: Tensor
    model_weights: Tensor
    log_normalizer: float
    ess: float
    uncovered: float

    @property
    def quality(self) -> float:
        """What ranks two models. It halves where the uncovered mass is 1 / OUT_OF_REACH."""
        return self.ess / (1 + OUT_OF_REACH * self.uncovered)

    def tempered(self, effective: float) -> Tensor:
        """w^power over its sum, at the largest power tried that leaves so many effective points: a cautious step."""
        wanted = min(effective, int(self.log_weights.isfinite().sum()) / 2)
        power, weights = 1.0, self.weights
        while 1 / weights.square().sum() < wanted:
            power *= TEMPERING_FACTOR
            weights = (power * self.log_weights).softmax(0)
        return weights

    def points(self, effective: float = 0.0) -> Points:
        return Points(self.free, self.tempered(effective), self.log_densities)


def assess(target: Target, model: Model, count: int, seed: Seed) -> Assessment | None:
    """Importance sampling with stretched tails. None if the density is zero at nearly all of the `count` points.

    For RQMC normals z, the latents y = z + a z^3 have the density r(y) = N(z) / prod(1 + 3 a z^2). With p(y) the target
    in the model's latent space, and B = N(0, base_width^2 I):

        w = p(y) / r(y),    normalizer Z = mean w
        ess = 1 / E_p[min(p / (Z N), OUT_OF_REACH)]          the effective share of the model's own points
        uncovered = P_p(p / (Z B) > OUT_OF_REACH)            the mass that an error bar would not know of

    ess is at most 1, and at most MAX_ESS_RATIO times the effective share of the w that measure it. The stretch
    a = STRETCH / sqrt(dim), and both measures, are dqmc's own.
    """
    dim = target.dim
    a = STRETCH / math.sqrt(dim)
    z = BlockedSobol().points(count, dim, seed).normal(dtype=torch.float64)
    y = z + a * z**3
    free, log_det = model(y)
    log_densities = target(free)

    # Every log-density below is in units of (2 pi)^(-dim / 2).
    log_p = (log_densities + log_det + dim / 2 * math.log(2 * math.pi)).nan_to_num(-math.inf, -math.inf, -math.inf)
    log_r = -(z**2 / 2 + (3 * a * z**2).log1p()).sum(1)
    log_normal = -y.square().sum(1) / 2
    log_weights = log_p - log_r
    if log_weights.isfinite().sum() < min_finite_points(dim):
        return None
    weights = log_weights.softmax(0)
    log_normalizer = log_weights.logsumexp(0).item() - math.log(count)

    ratio_to_normal = (log_p - log_normalizer - log_normal).exp().clamp(max=OUT_OF_REACH)
    model_ess = 1 / (weights @ ratio_to_normal).item()
    believable_ess = MAX_ESS_RATIO / count / weights.square().sum().item()
    width = base_width(dim)
    log_ratio_to_base = log_p - log_normalizer - log_normal / width**2 + dim * math.log(width)
    return Assessment(
        latents=y,
        free=free.where(weights[:, None] > 0, free[weights.argmax()]),  # an overflowed point would spoil a weighted sum
        log_densities=log_densities,
        log_weights=log_weights,
        weights=weights,
        model_weights=(log_normal - log_r).softmax(0),
        log_normalizer=log_normalizer,
        ess=min(model_ess, believable_ess, 1.0),
        uncovered=weights[log_ratio_to_base > math.log(OUT_OF_REACH)].sum().item(),
    )


def uncovered_among(points: Points, coordinates: Whitening, log_normalizer: float) -> float:
    """The `uncovered` share of `assess` for a model without a network, from `points` that another one drew."""
    y = coordinates.from_free(points.free)
    _, log_det = coordinates.to_free(y)
    width = base_width(y.shape[1])
    log_base = -((y / width).square() + math.log(2 * math.pi * width**2)).sum(1) / 2
    log_ratio_to_base = points.log_densities + log_det - log_base - log_normalizer
    is_covered = log_ratio_to_base <= math.log(OUT_OF_REACH)  # false for NaN
    return points.weights[~is_covered].sum().item()
