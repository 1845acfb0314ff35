"""A user's density as a fit sees it, how good a model's weights for it would be, and the mass that those may miss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.posteriors.whitening import Box, Edge, Whitening
from dqmc.devices import CPU, full_precision
from dqmc.errors import DqmcError, first_line
from dqmc.estimators.densities import Density, forgiving
from dqmc.noise.bases import FarLaw, Gaussian
from dqmc.progress import advance
from dqmc.samplers import BlockedSobol
from dqmc.samplers.points import Seed, spawn
from dqmc.transport.adapters import describe_sample, unvalidated_distributions

BATCH = 4096
# A point is far out if an unconstrained value is larger than this.
FAR_OUT = 5.0
# People write this or less for a density of zero.
NOTHING = -1e29
# Latents (n, dim) to unconstrained values, and log |det| of that map.
Model = Callable[[Tensor], tuple[Tensor, Tensor]]

STRETCH = 0.08
# A weight this many times the mean is met too seldom for an error bar to know of it.
OUT_OF_REACH = 300.0
# The model's effective sample size is believed up to this many times that of the points that measure it.
MAX_ESS_RATIO = 2
TEMPERING_FACTOR = 0.7


class OutOfCalls(DqmcError):
    pass


def power_of_two_below(limit: float) -> int:
    """The largest one that is at most `limit`, or else 1. Sobol' points come in such sizes."""
    return 2 ** (max(int(limit), 1).bit_length() - 1)


def min_finite_points(dim: int) -> int:
    """Twice the points that a covariance needs."""
    return 2 * (dim + 1)


class Target:
    """log p(y) = log_prob(x) + log |det dx/dy|, (n,), for unconstrained values y, (n, dim), and x = box.decode(y).

    A search starts very wide. Far out, ordinary formulas overflow or raise, and that counts as zero density. Near the
    origin it is a mistake.

    doubts     the signs so far that a model would leave out mass
    failures   the number of points at which log_prob raised an error; `failure` describes the first
    """

    def __init__(self, density: Density, box: Box, budget: int, calls: int = 0) -> None:
        self.density, self.box, self.dim = density, box, box.free_dim
        self.budget, self.calls = budget, calls
        self.doubts: list[str] = []
        self.failures, self.failure = 0, ""

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def spend(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls(f"The fit needs more than {self.budget:,} evaluations of log_prob. Raise max_evaluations.")
        self.calls += calls
        advance(calls)

    @torch.no_grad()
    def __call__(self, free: Tensor) -> Tensor:
        with full_precision(CPU), unvalidated_distributions(), np.errstate(all="ignore"):
            return torch.cat([self._batch(part) for part in free.split(BATCH)])

    def _batch(self, free: Tensor) -> Tensor:
        x = self.box.decode(free)
        usable = (x.isfinite() & (x == self.box.inside(x))).all(1)
        values = free.new_full((len(free),), -math.inf)
        if usable.any():
            found = forgiving(self._counted, x[usable], free[usable].abs().amax(1) > FAR_OUT, self._note_failure)
            values[usable] = found.masked_fill(found <= NOTHING, -math.inf) + self.box.log_det(free[usable])
        return values.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _counted(self, x: Tensor) -> Tensor:
        self.spend(len(x))
        return self.density(x)

    def _note_failure(self, error: Exception, x: Tensor) -> None:
        if isinstance(error, OverflowError):  # that is only how plain Python says inf
            return
        if not self.failures:
            self.failure = f"{type(error).__name__}: {first_line(error)[:100]}, at {describe_sample(x)}"
        self.failures += 1


# How good a model's importance weights would be, from points that reach beyond the model's own.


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


# The mass that rounding loses where a density is infinite at a bound, as Beta(1/2, 1/2) is at 1.
#
# A sample that would round onto a bound is moved to the nearest number inside, a distance u away. Its weight then has
# the density there, in place of its own. For a density that goes as d^(a - 1) at a distance d from the bound, with 0 <
# a < 1, the weights lose the share 1 - a of the mass within u. All replicates lose it alike, so no error bar shows it.
#
# In the unconstrained value y, that pole is an exponential tail of rate a. So two points give a, and
#
#     lost = (1 - a) p(y at the edge) / (a Z)
#
# Both lie on the line through the highest known point, and Z is that line's mass by a Gaussian's formula. This is
# dqmc's own check, and gives an order of magnitude.

# float32 samples become float64 if that saves this share of the mass, which is about the smallest error bar in 1-D.
MIN_SAVED = 1e-9
# A larger loss is refused. A smaller one leaves six digits of a probability or of the log evidence.
NOTABLE_LOSS = 1e-6
# In units of y: how far the two points lie apart, and how far they stay from float64's own rounding.
SPACING, FLOAT64_MARGIN = 2.0, 7.0
# A slower rate may be that of an improper density. A faster one is that of a finite density, which has a = 1.
MIN_RATE, MAX_RATE = 0.01, 0.99


def precision_and_losses(
    target: Target, assessment: Assessment, dtype: torch.dtype
) -> tuple[torch.dtype, dict[Edge, float]]:
    """The samples' type, which becomes float64 if that saves mass, and the losses that are still notable."""
    edges = list(zip(target.box.edges(dtype), target.box.edges(torch.float64), strict=True))
    if target.left < 4 * len(edges):  # two points in each precision
        return dtype, {}
    losses, float64_losses = {}, {}
    for edge, float64_edge in edges:
        lost = _lost(target, assessment, edge, float64_edge)
        if not lost:
            continue
        in_float64 = _lost(target, assessment, float64_edge, float64_edge) if lost > MIN_SAVED else lost
        losses[edge] = lost
        float64_losses[edge] = math.inf if in_float64 is None else in_float64  # log_prob itself rounds to float32
    if sum(losses.values()) - sum(float64_losses.values()) > MIN_SAVED:
        dtype, losses = torch.float64, float64_losses
    return dtype, {edge: lost for edge, lost in losses.items() if lost > NOTABLE_LOSS}


def _lost(target: Target, assessment: Assessment, edge: Edge, float64_edge: Edge) -> float | None:
    """The formula above, at most 1. None if the density is zero or undefined that near to the bound."""
    depth = min(edge.depth, float64_edge.depth - FLOAT64_MARGIN)
    highest = assessment.log_densities.argmax()
    points = assessment.free[highest].repeat(2, 1)
    points[:, edge.axis] = edge.sign * points.new_tensor([depth, depth - SPACING])
    outer, inner = target(points).tolist()
    if not math.isfinite(outer + inner):
        return None
    a = max((inner - outer) / SPACING, MIN_RATE)
    if a > MAX_RATE:
        return 0.0

    y, w = assessment.free[:, edge.axis], assessment.weights
    variance = w @ (y - w @ y) ** 2
    log_z = assessment.log_densities[highest] + (2 * math.pi * variance).log() / 2
    log_p_at_edge = outer - a * (edge.depth - depth)
    log_lost = math.log((1 - a) / a) + log_p_at_edge - log_z.item()
    return math.exp(min(log_lost, 0.0))


# Where a model's points must also go: a search for mass that its Gaussian base would seldom or never meet.
#
# It looks along each parameter's axis, and in all directions at once, evenly over the logarithm of the distance. Then
# it follows the line on which the search in all directions found most. Each of those that shows such mass becomes a
# `FarLaw` of the model's defensive base. The rules are dqmc's own.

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


class _Found(NamedTuple):
    """Of one search: the `law` for the mass that counts, its second `moment`, and the `line` along which it lies."""

    law: FarLaw | None = None
    moment: float = 0.0
    line: tuple[float, ...] | None = None
    is_cut_off: bool = False


def defence(
    target: Target, model: Model, coordinates: Whitening, scale: float, log_normalizer: float, seed: Seed
) -> tuple[list[FarLaw], bool]:
    """The laws for a model whose base is N(0, scale^2 I), and whether log_prob raises errors beside mass that counts.

    It takes at most half of the calls that are left, but for a ridge.
    """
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
        sets = [BlockedSobol().points(count, dim, spawn(seed, number, key)) for key in range(len(searches))]
        normals = [points.normal(dtype=torch.float64) for points in sets]
        y = torch.cat([law.of_normals(z, scale) for law, z in zip(searches, normals, strict=True)])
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
    return [each.law for each in found if each.law], any(each.is_cut_off for each in found)


def _main_line(y: Tensor, moments: Tensor) -> tuple[float, ...]:
    """The first principal axis of the directions of y (n, dim), each counted by its term in the second moment."""
    scaled = y * ((moments / moments.max()).sqrt() / y.norm(dim=1))[:, None]
    return tuple(torch.linalg.eigh(scaled.T @ scaled).eigenvectors[:, -1].tolist())


def _second_moments(y: Tensor, log_p: Tensor, log_points: Tensor) -> Tensor:
    """Each point's term in the estimate of E |y|^2, for the points' log-density times their number."""
    return ((log_p - log_points).exp() * y.square().sum(1)).nan_to_num(0.0)
