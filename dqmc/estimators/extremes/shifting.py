"""Importance sampling from noise that is shifted toward the event.

1. A multistart search along the score's gradient finds the routes into the event.
2. Trial samples along each route show where its part of the event lies, and how large that part is.
3. Markov chains inside the event show how uneven the weights are. That sets the number of samples, or rules shifts out.
4. The samples are drawn once, and weighted by N(z) / q(z).

Only the last step enters the estimate, and nothing is decided from it. So the estimate is unbiased, among the runs that
keep their shift too.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from dqmc.estimators.extremes.design_points import DesignPoints, find_design_points
from dqmc.estimators.extremes.evaluation import Evaluator
from dqmc.estimators.extremes.goal import Goal
from dqmc.estimators.extremes.gradients import Gradients, ShiftUnsuited
from dqmc.estimators.extremes.inside import witnesses_of
from dqmc.estimators.extremes.mixture import Mixture, ShiftedSamples
from dqmc.estimators.extremes.population import Population
from dqmc.estimators.extremes.splitting import Survey
from dqmc.samplers.streams import spawn
from dqmc.transfers import CPU

log = logging.getLogger(__name__)

STARTS = 64
# The trials take this many samples, and twice that for every three routes, at these multiples of the event's distance.
TRIALS, TRIAL_DISTANCES = 256, (0.6, 0.83, 1.07, 1.3)
# The shares of the samples that are not shifted, which bounds the weights and gives the lower part of the curve; and of
# those that follow the starts' own directions, in case two routes were merged.
DEFENSIVE_SHARE, STARTS_SHARE = 1 / 8, 1 / 8
# Of the routes' samples, this share is divided equally, since the trials may have underrated a route.
EQUAL_SHARE = 1 / 4
# The final samples must be worth this many of equal weight, and none should move the estimate by over this share of it.
# They may grow by this factor to get there, which is about what splitting costs. `tails_curved` benchmarks all three.
MIN_EFFECTIVE, MAX_INFLUENCE, MAX_GROWTH = 40, 0.2, 4
PROBE, SEARCH, TRIAL, CHAINS = range(4)


class Shift(NamedTuple):
    """What the pilot settled. `witnesses` are from inside the event, and `n` is the size of a replicate."""

    mixture: Mixture
    routes: int
    witnesses: Population
    n: int


def plan_shift(evaluator: Evaluator, goal: Goal, survey: Survey, seed: np.random.SeedSequence) -> Shift:
    """The pilot. It raises `ShiftUnsuited` if splitting should be used."""
    starts = survey.states[survey.scored.scores.topk(STARTS).indices]
    gradients = Gradients.probed(evaluator, survey.scored.timeline, starts[:1], spawn(seed, PROBE))
    points = find_design_points(gradients, goal, starts, spawn(seed, SEARCH))

    count = TRIALS * 2 ** (points.routes // 3)
    trials = _trial_mixture(points).sample(evaluator, 1, count, spawn(seed, TRIAL), floor=math.inf)
    threshold = trials.population.threshold_of(goal)
    is_inside = trials.population.scores > threshold
    inside = ShiftedSamples(trials.states[is_inside], trials.projections[is_inside], trials.population[is_inside])
    if not inside.population.mass:
        raise ShiftUnsuited("no shift along the gradient reached the event")
    mixture = _fitted_mixture(points, inside)

    witnesses = witnesses_of(mixture, points, inside, threshold, evaluator, spawn(seed, CHAINS))
    needed = _samples_needed(witnesses.weights / (goal.probability or inside.population.mass))
    plan = evaluator.plan
    if needed > MAX_GROWTH * plan.n * plan.replicates:
        raise ShiftUnsuited(f"the event is too curved: a shift would need {needed:,.0f} samples")
    return Shift(mixture, points.routes, witnesses, max(plan.n, math.ceil(needed / plan.replicates)))


def _samples_needed(w: Tensor) -> float:
    """From the witnesses' weights over the event's probability p.

    Under the proposal q, a sample contributes x = w 1[event] / p, and E_q[x^(k + 1)] = E[(w / p)^k | event]. N samples
    are worth N / E[x^2] of equal weight, and one of them can move the estimate by about E[x^3] / E[x^2] / N of itself.
    """
    second_moment = w.mean().item()
    influence = (w.square().sum() / w.sum()).item()
    log.info(f"A shifted sample's relative second moment is {second_moment:.3g}, and its influence {influence:.3g}.")
    return max(MIN_EFFECTIVE * second_moment, influence / MAX_INFLUENCE)


def draw_shifted(evaluator: Evaluator, goal: Goal, shift: Shift, n: int, seed: np.random.SeedSequence) -> Population:
    replicates = evaluator.plan.replicates
    floor = -math.inf if goal.threshold is None else goal.threshold
    population = shift.mixture.sample(evaluator, replicates, n, seed, floor).population
    return replace(population, witnesses=shift.witnesses.scaled(1 / (replicates * n)))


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

    one, for_each_start = route_lengths.new_ones(1), route_lengths.new_ones(points.starts)
    unshifted = 0 * one, DEFENSIVE_SHARE * one
    routes = route_lengths, (1 - DEFENSIVE_SHARE - STARTS_SHARE) * route_shares
    starts = points.distance * for_each_start, STARTS_SHARE / points.starts * for_each_start
    lengths, shares = (torch.cat(parts) for parts in zip(unshifted, routes, starts, strict=True))
    axes = torch.tensor([0, *range(points.routes + points.starts)], device=CPU)
    return Mixture(points.directions, axes, lengths, shares)
