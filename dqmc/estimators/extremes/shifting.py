"""Importance sampling from noise that is shifted toward the event.

1. A multistart search along the score's gradient finds the routes into the event.
2. Trial samples along each route show where its part of the event lies, and how large that part is.
3. Markov chains inside the event show how uneven the weights are. That sets the number of samples, or rules shifts out.
4. The samples are drawn once, and weighted by N(z) / q(z).

Only the last step enters the estimate, and the choice of method never sees it. So the estimate is unbiased, among the
runs that keep their shift too. A tolerance adds the small bias of any rule that stops on an error bar.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from dqmc.estimators.extremes.design_points import DesignPoints, find_design_points
from dqmc.estimators.extremes.evaluation import Evaluator
from dqmc.estimators.extremes.goal import Goal
from dqmc.estimators.extremes.gradients import ONLY_TORCH, Gradients, ShiftUnsuited
from dqmc.estimators.extremes.inside import chains_inside
from dqmc.estimators.extremes.mixture import Mixture, ShiftedSamples
from dqmc.estimators.extremes.population import Population, influence_of
from dqmc.estimators.extremes.splitting import FirstRows
from dqmc.samplers.streams import spawn
from dqmc.transfers import CPU

log = logging.getLogger(__name__)

SEARCHES = 64
# The trials take this many samples, doubled for every few routes, at these multiples of the event's distance.
TRIALS, ROUTES_TO_DOUBLE, TRIAL_DISTANCES = 256, 3, (0.6, 0.83, 1.07, 1.3)
# The shares of the samples that are not shifted, which bounds the weights and gives the lower part of the curve; and of
# those that follow the searches' own directions, in case two routes were merged.
DEFENSIVE_SHARE, SEARCHES_SHARE = 1 / 8, 1 / 8
# Of the routes' samples, this share is divided equally, since the trials may have underrated a route.
EQUAL_SHARE = 1 / 4
# The final samples must be worth this many of equal weight, and none should move the estimate by over this share of it.
# They may grow by this factor to get there, which is about what splitting costs. `tails_curved` benchmarks all three.
MIN_EFFECTIVE, MAX_INFLUENCE, MAX_GROWTH = 40, 0.2, 4
# Noise with no gradient is tried on this many samples.
CHECKED = 4
# The trials' slope and the gradients' may differ by this factor, as a score may bend along its route.
MAX_SLOPE_RATIO = 2.0
# The keys of the pilot's streams.
SEARCH, TRIAL, CHAINS, CHECK = range(1, 5)


class Shift(NamedTuple):
    """What the pilot settled. `chain_states` are from inside the event, and `n` is the size of a replicate."""

    mixture: Mixture
    routes: int
    chain_states: Population
    n: int


def plan_shift(gradients: Gradients, goal: Goal, first: FirstRows, seed: np.random.SeedSequence) -> Shift:
    """The pilot. It raises `ShiftUnsuited` if splitting should be used."""
    try:
        return _plan_shift(gradients, goal, first, seed)
    except ShiftUnsuited as unsuited:
        if gradients.reaches_numpy:
            raise ShiftUnsuited(f"NumPy may hide part of the gradient, and {unsuited}", ONLY_TORCH) from unsuited
        raise


def _plan_shift(gradients: Gradients, goal: Goal, first: FirstRows, seed: np.random.SeedSequence) -> Shift:
    evaluator, highest = gradients.evaluator, first.states[first.scored.scores.topk(SEARCHES).indices]
    points = find_design_points(gradients, goal, highest, spawn(seed, SEARCH))
    gradients.check_unseen(points.has_gradient, first.scored.timeline, highest[:CHECKED], spawn(seed, CHECK))

    count = TRIALS * 2 ** (points.routes // ROUTES_TO_DOUBLE)
    trials = _trial_mixture(points).sample(evaluator, 1, count, spawn(seed, TRIAL), floor=math.inf)
    threshold = trials.population.threshold_of(goal)
    is_inside = trials.population.scores > threshold
    inside = ShiftedSamples(trials.states[is_inside], trials.projections[is_inside], trials.population[is_inside])
    if not inside.population.mass:
        raise ShiftUnsuited("no shift along the gradient reached the event")
    _check_slope(points, trials)
    mixture = _fitted_mixture(points, inside)

    chain_states = chains_inside(mixture, points, inside, threshold, evaluator, spawn(seed, CHAINS))
    needed = _samples_needed(chain_states.weights / (goal.probability or inside.population.mass))
    plan = evaluator.plan
    if needed > MAX_GROWTH * plan.n * plan.replicates:
        raise ShiftUnsuited(f"the event is too curved: a shift would need about {needed:.2g} samples")
    return Shift(mixture, points.routes, chain_states, max(plan.n, math.ceil(needed / plan.replicates)))


def _check_slope(points: DesignPoints, trials: ShiftedSamples) -> None:
    """A finite difference of the trials' median scores, on both sides of the event's distance, tests the gradients."""
    along, scores = trials.projections[:, : points.routes].amax(1), trials.population.scores.double()
    offsets = along - points.distance
    near, far = (offsets > -1) & (offsets <= 0), (offsets > 0) & (offsets < 1)
    slope = (scores[far].median() - scores[near].median()) / (along[far].median() - along[near].median())
    ratio = slope.item() / points.slope
    if math.isfinite(ratio) and not 1 / MAX_SLOPE_RATIO < ratio < MAX_SLOPE_RATIO:
        raise ShiftUnsuited(f"the gradient misleads: the score rises {ratio:.2g} times as fast as it says")


def _samples_needed(w: Tensor) -> float:
    """From the chains' weights over the event's probability p.

    Under the proposal q, a sample contributes x = w 1[event] / p, and E_q[x^(k + 1)] = E[(w / p)^k | event]. N samples
    are worth N / E[x^2] of equal weight, and one of them can move the estimate by about E[x^3] / E[x^2] / N of itself.
    """
    second_moment = w.mean().item()
    influence = influence_of(w, power=1)
    log.info(f"A shifted sample's relative second moment is {second_moment:.3g}, and its influence {influence:.3g}.")
    return max(MIN_EFFECTIVE * second_moment, influence / MAX_INFLUENCE)


def draw_shifted(evaluator: Evaluator, goal: Goal, shift: Shift, n: int, seed: np.random.SeedSequence) -> Population:
    replicates = evaluator.plan.replicates
    floor = -math.inf if goal.threshold is None else goal.threshold
    population = shift.mixture.sample(evaluator, replicates, n, seed, floor).population
    return replace(population, chain_states=shift.chain_states.scaled(1 / (replicates * n)))


def _trial_mixture(points: DesignPoints) -> Mixture:
    """Equal shares at several distances along each route."""
    distances = points.distance * torch.tensor(TRIAL_DISTANCES, dtype=torch.float64, device=CPU)
    axes = torch.arange(points.routes, device=CPU).repeat_interleave(len(distances))
    lengths = distances.repeat(points.routes)
    return Mixture(points.directions, axes, lengths, torch.full_like(lengths, 1 / len(lengths)))


def _fitted_mixture(points: DesignPoints, inside: ShiftedSamples) -> Mixture:
    """By the cross-entropy rule, a route's mean and share are those of its part of the event."""
    along = inside.projections[:, : points.routes]
    weights = one_hot(along.argmax(1), points.routes) * inside.population.weights[:, None]  # (samples, routes)
    farthest = max(TRIAL_DISTANCES) * points.distance  # for a route on which no trial reached the event
    route_lengths = ((weights * along).sum(0) / weights.sum(0)).nan_to_num(farthest)
    route_shares = (1 - EQUAL_SHARE) * weights.sum(0) / weights.sum() + EQUAL_SHARE / points.routes

    unshifted = _components(points, axes=[0], lengths=0.0, shares=DEFENSIVE_SHARE)
    routes = _components(
        points, range(points.routes), route_lengths, (1 - DEFENSIVE_SHARE - SEARCHES_SHARE) * route_shares
    )
    own_axes = range(points.routes, points.routes + points.searches)
    searches = _components(points, own_axes, points.distance, SEARCHES_SHARE / points.searches)
    return Mixture.joined([unshifted, routes, searches])


def _components(points: DesignPoints, axes: Sequence[int], lengths: Tensor | float, shares: Tensor | float) -> Mixture:
    zeros = torch.zeros(len(axes), dtype=torch.float64, device=CPU)
    return Mixture(points.directions, torch.tensor(axes, device=CPU), zeros + lengths, zeros + shares)
