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
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.special import log_ndtr, ndtri

from dqmc.apps.tails.differentiating import ShiftUnsuited
from dqmc.apps.tails.evaluation import Evaluator
from dqmc.apps.tails.gradients import DesignPoints, Gradients, find_design_points
from dqmc.apps.tails.population import Goal, Population, influence_of
from dqmc.apps.tails.splitting import CrankNicolson, FirstRows
from dqmc.apps.tails.states import Directions, States
from dqmc.devices import CPU
from dqmc.estimators.influence import RULE_OF_THREE
from dqmc.formatting import format_number
from dqmc.samplers.points import spawn, torch_generator

log = logging.getLogger(__name__)

# Keeps the inverse normal CDF finite.
EPSILON = 1e-16
# The keys of streams below a sample's seed. The evaluator has 0.
POINTS, JITTER = 1, 2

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


class ShiftedSamples(NamedTuple):
    """`projections` (samples, directions) are those of the `states` on the mixture's directions."""

    states: States
    projections: Tensor
    population: Population

    def at(self, rows: Tensor) -> "ShiftedSamples":
        return ShiftedSamples(self.states[rows], self.projections[rows], self.population[rows])


@dataclass(frozen=True)
class Mixture:
    """q(z) = sum over components j of shares[j] N(z; lengths[j] u_j, I), where u_j is the direction `axes[j]`.

    All three are (components,). It is the proposal for importance sampling, a defensive mixture of shifted Gaussians.
    """

    directions: Directions
    axes: Tensor
    lengths: Tensor
    shares: Tensor

    def weights(self, projections: Tensor) -> Tensor:
        """w = N(z) / q(z) = 1 / sum_j shares[j] exp(lengths[j] u_j.z - lengths[j]^2 / 2)

        It is (samples,), from the `projections` u.z, (samples, directions).
        """
        along = projections[:, self.axes]
        log_ratios = self.shares.log() + self.lengths * (along - self.lengths / 2)
        return (-log_ratios.logsumexp(1)).exp()

    def sample(
        self, evaluator: Evaluator, sets: int, n: int, seed: np.random.SeedSequence, floor: float
    ) -> ShiftedSamples:
        """`sets` replicates of n from q. The archive is offered those with a score above `floor`.

        A sample of component j is z = e + (a - u_j.e) u_j, for RQMC noise e and a stratified a from N(lengths[j], 1).
        """
        device = evaluator.model.device
        count = sets * n
        components, a = self._stratified(sets, n, torch_generator(seed, JITTER))
        e = evaluator.fresh(sets, n, spawn(seed, POINTS))
        e_along = e.projections(self.directions, device)  # (samples, directions)
        own_axis = one_hot(self.axes[components], e_along.shape[1])
        states = e.shifted(own_axis * (a[:, None] - e_along), self.directions)
        # From the shifted noise itself, so that the weights are those of z as float32 has rounded it.
        projections = states.projections(self.directions, device)
        replicates = torch.arange(count, device=CPU) // n
        scores, ids, _ = evaluator.scores(states, seed, replicates, floor)
        # No weight exceeds 1 / (the share that is not shifted), so the rule of three bounds what no sample has met.
        defensive_share = self.shares[self.lengths == 0].sum()
        upper_bound = (RULE_OF_THREE / (count * defensive_share)).item()
        population = Population(scores, self.weights(projections) / count, replicates, ids, ids, upper_bound)
        return ShiftedSamples(states, projections, population)

    def _stratified(self, sets: int, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Each sample's component j and its projection a = u_j.z, both (sets x n,), from one stratified uniform number.

        The shares cut (0, 1) into intervals. The one that holds the number gives j, and its place v in there gives
        a = lengths[j] + Phi^-1(v).
        """
        jitter = torch.rand(sets, n, generator=generator, dtype=torch.float64, device=CPU)
        uniforms = ((torch.arange(n, device=CPU) + jitter) / n).flatten()
        ends = self.shares.cumsum(0)
        components = torch.searchsorted(ends[:-1].contiguous(), uniforms)
        v = (ends[components] - uniforms) / self.shares[components]
        return components, self.lengths[components] + ndtri(v.clamp(EPSILON, 1 - EPSILON))


class Shift(NamedTuple):
    """What the pilot settled. `chain_states` are from inside the event, and `n` is the size of a replicate."""

    mixture: Mixture
    routes: int
    chain_states: Population
    n: int


def plan_shift(gradients: Gradients, goal: Goal, first: FirstRows, seed: np.random.SeedSequence) -> Shift:
    """The pilot: the module's steps 1 to 3, a paragraph each. It raises `ShiftUnsuited` if splitting should be used."""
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

    searches = points.searches
    axes = [0, *range(points.routes + searches)]
    lengths = [0.0, *route_lengths.tolist(), *[points.distance] * searches]
    route_shares *= 1 - DEFENSIVE_SHARE - SEARCHES_SHARE
    shares = [DEFENSIVE_SHARE, *route_shares.tolist(), *[SEARCHES_SHARE / searches] * searches]
    return Mixture(points.directions, torch.tensor(axes, device=CPU), w.new_tensor(lengths), w.new_tensor(shares))


# A shift's weights, seen from inside the event.
#
# A proposal's own samples seldom hold its largest weights, since those lie where it seldom goes. Markov chains that
# follow N(0, I) given the event go wherever the event's probability lies, whatever the proposal does.
#
# Such a z lies close to the event's boundary, so a plain pCN chain takes hundreds of moves to follow a curved one.
# These chains split z = a u + v, for the unit vector u of their route, and take turns as a Gibbs sampler does:
#
#     across   a pCN move of v, with a fixed
#     along    a new a from N(0, 1) beyond the boundary, which lies near a - (score - threshold) / slope
#
# Each is accepted if it stays in the event. The second has no Hastings ratio, so it is exact only if the score is
# linear along the route, with that one slope. The chains may be approximate, as they enter only the gate and the error
# bar.

CHAINS_INSIDE, SWEEPS = 32, 10
# The chains start from the trials, which hold the large weights no more than the final samples would.
BURN_IN = 2
# The keys of streams within a sweep. The first two also name its moves.
ACROSS, ALONG, INNOVATIONS = range(3)


def chains_inside(
    mixture: Mixture,
    points: DesignPoints,
    inside: ShiftedSamples,
    threshold: float,
    evaluator: Evaluator,
    seed: np.random.SeedSequence,
) -> Population:
    """The chains' states after each sweep, with the weight N(z) / q(z) that the `mixture` gives them."""
    generator = torch_generator(seed)
    device = evaluator.model.device
    rows = _resampled(inside.population.weights, CHAINS_INSIDE, generator)
    states, projections, now = inside.at(rows)
    # (chains, directions): 1 at each chain's own route
    own_route = one_hot(projections[:, : points.routes].argmax(1), projections.shape[1]).double()

    def along(states: States) -> Tensor:
        """a = u.z, (chains,)."""
        return (own_route * states.projections(points.directions, device)).sum(1)

    def at(states: States, a: Tensor) -> States:
        """The same v, with this a."""
        return states.shifted(states.shifts + own_route * (a - along(states))[:, None], points.directions)

    pcn = CrankNicolson()
    visited = []
    for sweep in range(SWEEPS):
        for kind in (ACROSS, ALONG):
            a = along(states)
            if kind == ACROSS:
                innovations = evaluator.fresh(1, CHAINS_INSIDE, spawn(seed, sweep, INNOVATIONS))
                proposed = at(states.pcn_proposal(pcn.step, innovations), a)
            else:
                boundary = a - (now.scores.double() - threshold) / points.slope
                proposed = at(states, _normal_beyond(boundary, generator))
            scores = evaluator.scores(proposed, spawn(seed, sweep, kind)).scores
            is_accepted = scores > threshold
            states = proposed.where(is_accepted, states)
            now = replace(now, scores=scores).where(is_accepted, now)
            if kind == ACROSS:
                pcn = pcn.adapted(is_accepted)
        weights = mixture.weights(states.projections(points.directions, device))
        visited.append(replace(now, weights=weights))
    return Population.joined(visited[BURN_IN:])


def _resampled(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Systematic resampling: the rows at `count` equally spaced points of the cumulative weights."""
    offset = torch.rand((), generator=generator, dtype=torch.float64, device=CPU)
    places = (torch.arange(count, device=CPU) + offset) / count * weights.sum()
    return torch.searchsorted(weights.cumsum(0)[:-1].contiguous(), places)


def _normal_beyond(bounds: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normals, each given that it exceeds its bound b: -Phi^-1(u Phi(-b)), for a uniform u."""
    u = 1 - torch.rand(bounds.shape, generator=generator, dtype=torch.float64, device=CPU)
    limits = torch.finfo(torch.float64)
    return -ndtri((u * log_ndtr(-bounds).exp()).clamp(limits.tiny, 1 - limits.eps))
