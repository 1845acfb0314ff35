"""Where a model's points must also go: a search for mass that its Gaussian base would seldom or never meet.

It looks along each parameter's axis, and in all directions at once, evenly over the logarithm of the distance. Then it
follows the line on which the search in all directions found most. Each of those that shows such mass becomes a `FarLaw`
of the model's defensive base. The rules are dqmc's own.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.posteriors.assessing import Model
from dqmc.apps.posteriors.target import Target, power_of_two_below
from dqmc.apps.posteriors.whitening import Whitening
from dqmc.noise.bases import Gaussian
from dqmc.noise.defensive import FarLaw
from dqmc.samplers import BlockedSobol
from dqmc.samplers.streams import Seed, spawn
from dqmc.transfers import CPU

# In the model's standard deviations. Half of a search's points stay within the first, where a tail would begin.
REACHES = (50.0, 1e8)
# For each reach: in all directions, and along one axis. A search with fewer than the last is not made.
WIDE_POINTS, AXIS_POINTS, MIN_POINTS = 2048, 128, 8
# A point is left out by the Gaussian base if its weight there is this many times the mean.
LARGE_WEIGHT = 30.0
# Mass that is left out counts if its second moment is above NOTABLE dim^3, or above the second number. That stays below
# the error bars of a default run, which grow with the dimension, and spares it a part that it does not need.
NOTABLE, ALWAYS_NOTABLE = 1e-8, 1e-4
# A law reaches this many times as far as the mass that counts, since its own points thin out towards its end.
MARGIN = 3.0
# A point at which log_prob raised an error is judged by the density at this share of its distance.
NEARER = 0.8
# A line is searched so many times, and turned each time towards the mass that it found. It is a ridge if it then holds
# this share of what the search in all directions found, and its cosine with each axis that has a law is below the last.
TURNS, RIDGE_SHARE, SAME_LINE = 8, 0.2, 0.9999


class Defence(NamedTuple):
    """`is_cut_off` if log_prob raises errors right beside mass that counts."""

    laws: list[FarLaw]
    is_cut_off: bool


class _Found(NamedTuple):
    """Of one search: the `law` for the mass that counts, its second `moment`, and the `line` along which it lies."""

    law: FarLaw | None = None
    moment: float = 0.0
    line: tuple[float, ...] | None = None
    is_cut_off: bool = False


def defence(
    target: Target, model: Model, coordinates: Whitening, scale: float, log_normalizer: float, seed: Seed
) -> Defence:
    """For a model whose base is N(0, scale^2 I). It takes at most half of the calls that are left, but for a ridge."""
    dim = target.dim
    notable = min(NOTABLE * dim**3, ALWAYS_NOTABLE)
    axes = torch.linalg.inv(torch.tensor(coordinates.matrix, dtype=torch.float64, device=CPU)).T
    directions = [None, *(tuple((axis / axis.norm()).tolist()) for axis in axes if dim > 1)]
    share = min(target.left / (2 * len(REACHES) * (WIDE_POINTS + dim * AXIS_POINTS)), 1)

    def log_p(y: Tensor) -> Tensor:
        """The normalized target in the model's latent space."""
        free, log_det = model(y)
        return (target(free) + log_det - log_normalizer).nan_to_num(-math.inf, -math.inf, -math.inf)

    def search(number: int, direction: tuple[float, ...] | None) -> _Found:
        count = power_of_two_below(share * (WIDE_POINTS if direction is None else AXIS_POINTS))
        if count < MIN_POINTS or target.left < len(REACHES) * count:
            return _Found()
        searches = [FarLaw(reach * math.sqrt(dim if direction is None else 1), direction) for reach in REACHES]
        y = torch.cat([_points(law, count, dim, scale, spawn(seed, number, key)) for key, law in enumerate(searches)])
        log_points = torch.stack([law.log_prob(y, scale) for law in searches]).logsumexp(0) + math.log(count)
        failures, values = target.failures, log_p(y)

        is_zero, is_cut_off = values == -math.inf, False
        if target.failures > failures and is_zero.any() and target.left > 2 * len(y):
            edge = y[is_zero][_second_moments(y[is_zero], log_p(NEARER * y[is_zero]), log_points[is_zero]) > notable]
            failures = target.failures
            if len(edge):
                log_p(edge)  # again, to tell the errors from a density of zero
            is_cut_off = target.failures > failures

        radii, order = searches[0].radius(y).sort(descending=True)
        is_left_out = values - Gaussian(scale).log_prob(y) > math.log(LARGE_WEIGHT)
        moments = _second_moments(y, values, log_points) * is_left_out
        counts = moments[order].cumsum(0) > notable
        if not counts.any():
            return _Found(is_cut_off=is_cut_off)
        law = FarLaw(MARGIN * radii[counts][0].item(), direction)
        return _Found(law, moments.sum().item(), _main_line(y, moments), is_cut_off)

    found = [search(number, direction) for number, direction in enumerate(directions)]
    wide = ridge = found[0]
    for turn in range(TURNS if dim > 1 else 0):
        if ridge.law:
            ridge = search(len(directions) + turn, ridge.line)
    if ridge.law and (line := ridge.law.direction) and ridge.moment > RIDGE_SHARE * wide.moment:
        known = [each.law.direction for each in found if each.law and each.law.direction]
        if all(abs(np.dot(line, axis)) < SAME_LINE for axis in known):
            found.append(ridge)
    return Defence([each.law for each in found if each.law], any(each.is_cut_off for each in found))


def _main_line(y: Tensor, moments: Tensor) -> tuple[float, ...]:
    """The first principal axis of the directions of y (n, dim), each counted by its term in the second moment."""
    scaled = y * ((moments / moments.max()).sqrt() / y.norm(dim=1))[:, None]
    return tuple(torch.linalg.eigh(scaled.T @ scaled).eigenvectors[:, -1].tolist())


def _points(law: FarLaw, count: int, dim: int, scale: float, seed: Seed) -> Tensor:
    return law.of_normals(BlockedSobol().points(count, dim, seed).normal(dtype=torch.float64), scale)


def _second_moments(y: Tensor, log_p: Tensor, log_points: Tensor) -> Tensor:
    """Each point's term in the estimate of E |y|^2, for the points' log-density times their number."""
    return ((log_p - log_points).exp() * y.square().sum(1)).nan_to_num(0.0)
