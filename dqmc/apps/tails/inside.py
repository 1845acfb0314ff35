"""A shift's weights, seen from inside the event.

A proposal's own samples seldom hold its largest weights, since those lie where it seldom goes. Markov chains that
follow N(0, I) given the event go wherever the event's probability lies, whatever the proposal does.

Such a z lies close to the event's boundary, so a plain pCN chain takes hundreds of moves to follow a curved one. These
chains split z = a u + v, for the unit vector u of their route, and take turns as a Gibbs sampler does:

    across   a pCN move of v, with a fixed
    along    a new a from N(0, 1) beyond the boundary, which lies near a - (score - threshold) / slope

Each is accepted if it stays in the event. The second has no Hastings ratio, so it is exact only if the score is linear
along the route, with that one slope. The chains may be approximate, as they enter only the gate and the error bar.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.special import log_ndtr, ndtri

from dqmc.apps.tails.design_points import DesignPoints
from dqmc.apps.tails.evaluation import Evaluator
from dqmc.apps.tails.mixture import Mixture, ShiftedSamples
from dqmc.apps.tails.moves import CrankNicolson
from dqmc.apps.tails.population import Population
from dqmc.apps.tails.states import States
from dqmc.samplers.streams import spawn, torch_generator
from dqmc.transfers import CPU

CHAINS, SWEEPS = 32, 10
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
    rows = _resampled(inside.population.weights, CHAINS, generator)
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
                innovations = evaluator.fresh(1, CHAINS, spawn(seed, sweep, INNOVATIONS))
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
