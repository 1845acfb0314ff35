"""Importance sampling from noise that is shifted toward the event.

1. A multistart search along the score's gradient finds the routes into the event.
2. Trial samples along each route show where its part of the event lies, and how large that part is.
3. Markov chains inside the event show how unequal the weights are. That sets the sample size, or rules shifts out.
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

from dqmc.apps.tails.backward import ONLY_TORCH, ShiftUnsuited
from dqmc.apps.tails.design_points import DesignPoints, find_design_points
from dqmc.apps.tails.evaluation import Evaluator
from dqmc.apps.tails.goal import Goal
from dqmc.apps.tails.gradients import Gradients
from dqmc.apps.tails.inside import chains_inside
from dqmc.apps.tails.mixture import Mixture, ShiftedSamples
from dqmc.apps.tails.population import Population, influence_of
from dqmc.apps.tails.splitting import FirstRows
from dqmc.formatting import format_number
from dqmc.samplers.streams import spawn
from dqmc.transfers import CPU

log = logging.getLogger(__name__)

SEARCHES = 64
# The trials take this many samples, doubled for every few routes.
TRIALS, ROUTES_TO_DOUBLE = 256, 3
# They lie at these multiples of the event's distance, which is only roughly known.
TRIAL_DISTANCES = (0.6, 0.83, 1.07, 1.3)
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
# In standard deviations of the noise: that slope comes from the trials this near the event's distance.
SLOPE_WINDOW = 1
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
    """The module's steps 1 to 3, a paragraph each."""
    evaluator = gradients.evaluator
    highest = first.states[first.scored.scores.topk(SEARCHES).indices]
    points = find_design_points(gradients, goal, highest, spawn(seed, SEARCH))
    gradients.check_unseen(points.has_gradient, first.scored.timeline, highest[:CHECKED], spawn(seed, CHECK))

    count = TRIALS * 2 ** (points.routes // ROUTES_TO_DOUBLE)
    trials = _trial_mixture(points).sample(evaluator, 1, count, spawn(seed, TRIAL), floor=math.inf)
    threshold = trials.population.threshold_of(goal)
    inside = trials.at(trials.population.scores > threshold)
    if not inside.population.mass:
        raise ShiftUnsuited("no shift along the gradient reached the event")
    _check_slope(points, trials)
    mixture = _fitted_mixture(points, inside)

    chain_states = chains_inside(mixture, points, inside, threshold, evaluator, spawn(seed, CHAINS))
    probability = goal.probability or inside.population.mass
    needed = _samples_needed(chain_states.weights / probability)
    plan = evaluator.plan
    if needed > MAX_GROWTH * plan.n * plan.replicates:
        raise ShiftUnsuited(
            f"the event is too curved: a shift would need about {format_number(needed)} samples, which is over "
            f"{MAX_GROWTH} times n x replicates"
        )
    return Shift(mixture, points.routes, chain_states, max(plan.n, math.ceil(needed / plan.replicates)))


def _check_slope(points: DesignPoints, trials: ShiftedSamples) -> None:
    """A finite difference of the trials' median scores, on both sides of the event's distance, tests the gradients."""
    along = trials.projections[:, : points.routes].amax(1)
    scores = trials.population.scores.double()
    offsets = along - points.distance
    near = (offsets > -SLOPE_WINDOW) & (offsets <= 0)
    far = (offsets > 0) & (offsets < SLOPE_WINDOW)
    slope = (scores[far].median() - scores[near].median()) / (along[far].median() - along[near].median())
    ratio = slope.item() / points.slope
    if math.isfinite(ratio) and not 1 / MAX_SLOPE_RATIO < ratio < MAX_SLOPE_RATIO:
        factor = format_number(ratio, ".2g")
        raise ShiftUnsuited(f"the gradient misleads: the score rises {factor} times as fast as it says")


def _samples_needed(w: Tensor) -> float:
    """From the chains' weights over the event's probability p, (states,). The two limits are dqmc's own.

    Under the proposal q, a sample contributes x = w 1[event] / p, and E_q[x^(k + 1)] = E[(w / p)^k | event]. N samples
    are worth N / E[x^2] of equal weight, and one of them can move the estimate by about E[x^3] / E[x^2] / N of itself.
    """
    second_moment = w.mean().item()
    influence = influence_of(w, power=1)
    log.info(
        f"A shifted sample's relative second moment is {format_number(second_moment)}, and its influence "
        f"{format_number(influence)}."
    )
    return max(MIN_EFFECTIVE * second_moment, influence / MAX_INFLUENCE)


def draw_shifted(evaluator: Evaluator, goal: Goal, shift: Shift, n: int, seed: np.random.SeedSequence) -> Population:
    """The final samples, n in each replicate. The pilot's chain states come along, for the error bar."""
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
    """The defensive mixture: a part that is not shifted, one along each route, and one along each search.

    A trial in the event, of weight w_i, belongs to the route j on which its projection a_ij is largest. The
    cross-entropy rule then gives a route the mean and the share of its part of the event:

        length_j = sum_i w_i a_ij / sum_i w_i,    share_j proportional to sum_i w_i,    over its own trials i
    """
    a = inside.projections[:, : points.routes]
    w = one_hot(a.argmax(1), points.routes) * inside.population.weights[:, None]  # (samples, routes)
    farthest = max(TRIAL_DISTANCES) * points.distance  # for a route on which no trial reached the event
    route_lengths = ((w * a).sum(0) / w.sum(0)).nan_to_num(farthest)
    route_shares = (1 - EQUAL_SHARE) * w.sum(0) / w.sum() + EQUAL_SHARE / points.routes

    unshifted = _components(points, axes=[0], lengths=0.0, shares=DEFENSIVE_SHARE)
    routes = _components(
        points, range(points.routes), route_lengths, (1 - DEFENSIVE_SHARE - SEARCHES_SHARE) * route_shares
    )
    own_axes = range(points.routes, points.routes + points.searches)
    searches = _components(points, own_axes, points.distance, SEARCHES_SHARE / points.searches)
    return Mixture.joined([unshifted, routes, searches])


def _components(points: DesignPoints, axes: Sequence[int], lengths: Tensor | float, shares: Tensor | float) -> Mixture:
    """Part of a mixture, with one component on each of the `axes`. A single length or share holds for all."""
    zeros = torch.zeros(len(axes), dtype=torch.float64, device=CPU)
    return Mixture(points.directions, torch.tensor(axes, device=CPU), zeros + lengths, zeros + shares)
