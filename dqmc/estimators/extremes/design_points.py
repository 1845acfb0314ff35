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

from dqmc.estimators.extremes.goal import Goal
from dqmc.estimators.extremes.gradients import Gradients, ShiftUnsuited
from dqmc.noise.states import Directions, States
from dqmc.samplers.streams import spawn
from dqmc.transfers import CPU

ROUNDS = 4
# The weight of a search's first gradient, which was taken far from the event and only sends it off.
FIRST_WEIGHT = 0.1
# In standard deviations of the noise: the first guess at the event's distance, its lowest, and Newton's longest step.
FIRST_DISTANCE, MIN_DISTANCE, MAX_NEWTON_STEP = 3.0, 1.0, 1.5
SAME_ROUTE_COSINE = 0.5
MAX_ROUTES = 8
TINY = 1e-300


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
    count, states = len(starts), starts
    distance = FIRST_DISTANCE
    if goal.probability is not None:  # exact for a linear score
        distance = -ndtri(torch.tensor(goal.probability, dtype=torch.float64, device=CPU)).item()
    sums = torch.zeros(count, gradients.dim, dtype=torch.float32, device=CPU)
    for number in range(ROUNDS):
        scores, found = gradients(states, spawn(seed, number))
        slope = _median_slope((found * normalize(sums)).sum(1))
        if number > 0 and goal.threshold is not None:
            distance = _newton_step(distance, goal.threshold - scores.nanmedian(), slope)
        unit_gradients = normalize(normalize(found, math.inf, eps=TINY))  # the first keeps the squares finite
        sums += unit_gradients * (FIRST_WEIGHT if number == 0 else 1)
        own_shifts = distance * torch.eye(count, dtype=torch.float64, device=CPU)
        states = gradients.evaluator.fresh(1, count, spawn(seed, number, 1))
        states = states.shifted(own_shifts, gradients.as_directions(normalize(sums)))
    if not sums.any(1).all():
        raise ShiftUnsuited("the score is flat in places")
    routes, sizes = _clustered(sums)
    if len(routes) > MAX_ROUTES:
        raise ShiftUnsuited(f"the event has many routes: {count} searches took {len(routes)}")
    if min(sizes) == 1:
        raise ShiftUnsuited(f"the event has many routes or a rare one: one of {count} searches took one alone")
    directions = gradients.as_directions(torch.cat([routes, normalize(sums)]))
    return DesignPoints(directions, len(routes), count, distance, slope, sums.any(0))


def _median_slope(slopes: Tensor) -> float:
    """Of those that rise. A score with a plateau, such as rain, has none in some samples."""
    rising = slopes[slopes > 0]
    return rising.median().item() if len(rising) else TINY


def _newton_step(distance: float, shortfall: Tensor, slope: float) -> float:
    """Toward the distance at which the median score is the threshold."""
    step = (shortfall / slope).nan_to_num(0.0).clamp(-MAX_NEWTON_STEP, MAX_NEWTON_STEP)
    return max(distance + step.item(), MIN_DISTANCE)


def _clustered(vectors: Tensor) -> tuple[Tensor, list[int]]:
    """Merges the two closest clusters until none are close. Gives their unit vectors, and their sizes."""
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
