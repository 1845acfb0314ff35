"""A multistart search for the event's design points: the most likely noise on each route into it.

Each search takes the mean of the score's unit gradients around its own shift, and moves to that direction. At the end,
searches that point the same way are one route. One that stays alone stands for routes that none has found.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.special import ndtri

from dqmc.apps.tails.backward import ShiftUnsuited
from dqmc.apps.tails.goal import Goal
from dqmc.apps.tails.gradients import Gradients
from dqmc.apps.tails.states import Directions, States
from dqmc.samplers.streams import spawn
from dqmc.transfers import CPU

ROUNDS = 4
# The weight of a search's first gradient, which was taken far from the event and only sends it off.
FIRST_WEIGHT = 0.1
# In standard deviations of the noise: the first guess at the event's distance, its lowest, and Newton's longest step.
FIRST_DISTANCE, MIN_DISTANCE, MAX_NEWTON_STEP = 3.0, 1.0, 1.5
# Searches within 60 degrees of each other are one route.
SAME_ROUTE_COSINE = 0.5
MAX_ROUTES = 8
# A floor on divisors.
TINY = 1e-300
# The key, below a round's seed, of the noise that the next round shifts.
NEXT_NOISE = 1


class DesignPoints(NamedTuple):
    """`directions` has a unit vector for each of the `routes`, and then one for each of the `searches`.

    The event begins at about `distance` along each, where the score rises at about this `slope`.
    `has_gradient` marks the values of the noise that had one in some sample.
    """

    directions: Directions
    routes: int
    searches: int
    distance: float
    slope: float
    has_gradient: Tensor


def find_design_points(gradients: Gradients, goal: Goal, starts: States, seed: np.random.SeedSequence) -> DesignPoints:
    """One search from each of the `starts`. With unit gradients g / |g|, each round does

        z = e + beta u          for new noise e; the first round takes the `starts` instead
        u = the direction of the sum of g(z) / |g(z)| over the rounds so far
        beta += (threshold - the median score) / (the median slope g.u)

    At a design point, z is parallel to the gradient and the score is the threshold. This is dqmc's own stochastic
    iteration for those two conditions: the noise e averages the gradient over the samples that a shift would draw. All
    searches share the `distance` beta. Given a probability p, it stays at -Phi^-1(p), as for a linear score.
    """
    count = len(starts)
    distance = FIRST_DISTANCE
    if goal.probability is not None:
        distance = -ndtri(torch.tensor(goal.probability, dtype=torch.float64, device=CPU)).item()
    sums = torch.zeros(count, gradients.dim, dtype=torch.float32, device=CPU)
    for number in range(ROUNDS):
        u = normalize(sums)  # (searches, dim)
        states = starts if number == 0 else _around(gradients, u, distance, spawn(seed, number - 1, NEXT_NOISE))
        scores, g = gradients(states, spawn(seed, number))
        slope = _median_slope((g * u).sum(1))
        if number > 0 and goal.threshold is not None:
            distance = _newton_step(distance, goal.threshold - scores.nanmedian(), slope)
        unit_gradients = normalize(normalize(g, math.inf, eps=TINY))  # the first keeps the squares finite
        sums += unit_gradients * (FIRST_WEIGHT if number == 0 else 1)
    if not sums.any(1).all():
        raise ShiftUnsuited("the score is flat in places")
    routes, sizes = _clustered(sums)
    if len(routes) > MAX_ROUTES:
        raise ShiftUnsuited(f"the event has many routes: {count} searches took {len(routes)}")
    if min(sizes) == 1:
        raise ShiftUnsuited(f"the event has many routes or a rare one: one of {count} searches took one alone")
    directions = gradients.as_directions(torch.cat([routes, normalize(sums)]))
    return DesignPoints(directions, len(routes), count, distance, slope, sums.any(0))


def _around(gradients: Gradients, u: Tensor, distance: float, seed: np.random.SeedSequence) -> States:
    """z_i = e_i + distance u_i, for each search's own unit vector in u, (searches, dim)."""
    e = gradients.evaluator.fresh(1, len(u), seed)
    own_shifts = distance * torch.eye(len(u), dtype=torch.float64, device=CPU)
    return e.shifted(own_shifts, gradients.as_directions(u))


def _median_slope(slopes: Tensor) -> float:
    """Of those that rise. A score with a plateau, such as rain, has none in some samples."""
    rising = slopes[slopes > 0]
    return rising.median().item() if len(rising) else TINY


def _newton_step(distance: float, shortfall: Tensor, slope: float) -> float:
    """Toward the distance at which the median score is the threshold."""
    step = (shortfall / slope).nan_to_num(0.0).clamp(-MAX_NEWTON_STEP, MAX_NEWTON_STEP)
    return max(distance + step.item(), MIN_DISTANCE)


def _clustered(vectors: Tensor) -> tuple[Tensor, list[int]]:
    """Merges the two closest clusters of `vectors`, (count, dim), until none are close.

    A cluster points along the sum of its vectors. Gives those unit vectors, (clusters, dim), and the clusters' sizes.
    """
    # A cluster's cosines follow from its row of `members` and the vectors' inner products.
    products = (vectors @ vectors.T).double()
    members = torch.eye(len(vectors), dtype=torch.float64, device=CPU)
    while len(members) > 1:
        inner = members @ products @ members.T
        lengths = inner.diagonal().sqrt()
        cosines = (inner / lengths.outer(lengths)).triu(1)
        if cosines.max() <= SAME_ROUTE_COSINE:
            break
        first, second = divmod(int(cosines.argmax()), len(members))
        members[first] += members[second]
        members = torch.cat([members[:second], members[second + 1 :]])
    return normalize(members.float() @ vectors), members.sum(1).long().tolist()
