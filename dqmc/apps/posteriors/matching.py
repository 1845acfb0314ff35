"""Adaptive importance sampling: fit a model to weighted points, draw new points from it, and repeat.

The rules for stopping are dqmc's own. They compare the `quality` of one round's model with the best so far.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.apps.posteriors.assessing import Assessment, Points, assess, uncovered_among
from dqmc.apps.posteriors.peaks import Peak
from dqmc.apps.posteriors.target import Target, power_of_two_below
from dqmc.apps.posteriors.warping import fit_warp
from dqmc.apps.posteriors.whitening import Whitening
from dqmc.samplers.streams import Seed, spawn
from dqmc.transfers import CPU

# A round has at most so many points, and takes at most one part in so many of the calls that are left.
MAX_POINTS, ROUND_DIVISOR = 2**15, 8
# A step's weights are tempered until one point in so many is effective, and so many for each dimension.
EFFECTIVE_DIVISOR, EFFECTIVE_PER_DIMENSION = 16, 3

GAUSSIAN_ROUNDS, GAUSSIAN_POINTS, GAUSSIAN_POINTS_PER_DIMENSION = 5, 2048, 256
ABOUT_AS_GOOD = 0.99  # a later Gaussian replaces the best one at this ratio of quality
GAUSSIAN_PROGRESS = 1.03  # below this ratio, its round has stalled
USABLE_ESS = 0.2  # above this, a stalled round is the last
FINAL_ESS = 0.97  # above this, any round but the first is
CONTROL_ESS = 0.5  # above this, the model's own moments are worth using as a control variate
# Floors that keep a covariance positive definite.
MIN_STD, MIN_EIGENVALUE = 1e-150, 1e-11

MIN_SKEWED_ROUNDS, MAX_SKEWED_ROUNDS, SKEWED_POINTS, SKEWED_POINTS_PER_DIMENSION = 3, 15, 4096, 400
# A round of the skewed fit takes time in proportion to its points times their dimension. This bounds their sum.
WARPED_VALUES = 2**20
# Qualities that end its rounds: the first round's, and a later one's.
FINAL_FIRST_QUALITY, FINAL_QUALITY = 0.98, 0.95
# Without this ratio of quality a round has stalled. So many in a row are allowed, unless the fit is steady.
SKEWED_PROGRESS, MAX_STALLED = 1.05, 2
# It is steady at this share of the best quality, with no weight above this many times the mean.
STEADY_QUALITY, STEADY_WEIGHT = 0.9, 30


class Match(NamedTuple):
    """A model without a network, which is its coordinates alone."""

    coordinates: Whitening
    assessment: Assessment


def match_gaussian(target: Target, peak: Peak, seed: Seed) -> Match | None:
    """From the Laplace approximation at the peak to the target's own mean and covariance."""
    best = None
    coordinates = Whitening.with_moments(peak.x, _positive_definite(peak.frame @ peak.frame.T), target.box)
    for number in range(GAUSSIAN_ROUNDS):
        count = _round_size(target, GAUSSIAN_POINTS, GAUSSIAN_POINTS_PER_DIMENSION)
        found = assess(target, coordinates.to_free, count, spawn(seed, number))
        if found is None:
            break
        has_stalled = best is not None and found.quality <= GAUSSIAN_PROGRESS * best.assessment.quality
        if best is None or found.quality > ABOUT_AS_GOOD * best.assessment.quality:
            best = Match(coordinates, found)
        if number > 0 and found.ess > (USABLE_ESS if has_stalled else FINAL_ESS):
            break

        latent_mean, latent_covariance = _latent_moments(found)
        (mean,), _ = coordinates.to_free(latent_mean[None])
        matrix = latent_mean.new_tensor(coordinates.matrix)
        covariance = _positive_definite(matrix @ latent_covariance @ matrix.T)
        coordinates = Whitening.with_moments(mean, covariance, target.box)
    return best


def _latent_moments(found: Assessment) -> tuple[Tensor, Tensor]:
    """The target's mean m, (dim,), and covariance C, (dim, dim), in the model's latent space, by tempered weights.

    Under the model's own weights the same sums m0 and C0 estimate 0 and I, and share most of their noise if the model
    is good. The estimates are then m - m0 and C + I - C0.
    """
    y = found.latents
    weights = found.tempered(_effective_points(found))
    mean, covariance = weights @ y, _covariance(y, weights)
    if found.ess > CONTROL_ESS:
        mean = mean - found.model_weights @ y
        covariance += torch.eye(y.shape[1], device=CPU) - _covariance(y, found.model_weights)
    return mean, covariance


def _covariance(y: Tensor, weights: Tensor) -> Tensor:
    return torch.atleast_2d(torch.cov(y.T, aweights=weights, correction=0))


def _positive_definite(covariance: Tensor) -> Tensor:
    """S V |D| V' S, for the standard deviations S and the correlation matrix V D V', with floors on S and |D|."""
    std = covariance.diagonal().abs().sqrt().clamp(min=MIN_STD)
    d, v = torch.linalg.eigh(covariance / std / std[:, None])
    return std[:, None] * (v * d.abs().clamp(min=MIN_EIGENVALUE)) @ v.T * std


def match_skewed(target: Target, start: Points, to_cover: Points, seed: Seed) -> Match | None:
    """Fit a warp to the `start`, and again to the points of that model while it gets better.

    A model's own points cannot show mass that it has lost, so it must also cover `to_cover` and all earlier rounds.
    """
    affordable = WARPED_VALUES // (_round_size(target, SKEWED_POINTS, SKEWED_POINTS_PER_DIMENSION) * target.dim)
    best, stalled = None, 0
    points, earlier = start, [to_cover]
    tempered: list[Points] = []
    for number in range(min(max(affordable, MIN_SKEWED_ROUNDS), MAX_SKEWED_ROUNDS)):
        coordinates = Whitening.of(points.free, target.box, points.weights, fit_warp(*points))
        count = _round_size(target, SKEWED_POINTS, SKEWED_POINTS_PER_DIMENSION)
        found = assess(target, coordinates.to_free, count, spawn(seed, number))
        if found is None:
            break
        lost = max(uncovered_among(each, coordinates, found.log_normalizer) for each in earlier)
        found = replace(found, uncovered=max(found.uncovered, lost))
        earlier.append(found.points())

        has_stalled = best is not None and found.quality <= SKEWED_PROGRESS * best.assessment.quality
        stalled = stalled + 1 if has_stalled else 0
        if best is None or found.quality > best.assessment.quality:
            best = Match(coordinates, found)
        is_final = found.quality > (FINAL_QUALITY if number > 0 else FINAL_FIRST_QUALITY)
        if is_final or stalled > MAX_STALLED or (has_stalled and _is_steady(found, best.assessment)):
            break

        # The points of the last two rounds together steady a step that rests on a few large weights.
        tempered = [*tempered[-1:], found.points(_effective_points(found))]
        points = _pooled(tempered)
    return best


def _is_steady(found: Assessment, best: Assessment) -> bool:
    largest_weight = found.weights.max().item() * len(found.weights)
    return found.quality > STEADY_QUALITY * best.quality and largest_weight < STEADY_WEIGHT


def _pooled(sets: list[Points]) -> Points:
    """Each set counts in proportion to its effective sample size, 1 / sum w^2."""
    weights = torch.cat([each.weights / each.weights.square().sum() for each in sets])
    free = torch.cat([each.free for each in sets])
    log_densities = torch.cat([each.log_densities for each in sets])
    return Points(free, weights / weights.sum(), log_densities)


def _round_size(target: Target, at_least: int, per_dimension: int) -> int:
    wanted = max(at_least, per_dimension * target.dim)
    return power_of_two_below(min(wanted, MAX_POINTS, target.left / ROUND_DIVISOR))


def _effective_points(found: Assessment) -> float:
    count, dim = found.latents.shape
    return max(count / EFFECTIVE_DIVISOR, EFFECTIVE_PER_DIMENSION * dim)
