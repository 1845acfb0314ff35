"""The proposal for importance sampling: a defensive mixture of shifted standard Gaussians."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.special import ndtri

from dqmc.apps.tails.evaluation import Evaluator
from dqmc.apps.tails.population import Population
from dqmc.apps.tails.states import Directions, States
from dqmc.estimators.uncertainty.influence import RULE_OF_THREE
from dqmc.samplers.streams import spawn, torch_generator
from dqmc.transfers import CPU

# Keeps the inverse normal CDF finite.
EPSILON = 1e-16
# The keys of streams below a sample's seed. The evaluator has 0.
POINTS, JITTER = 1, 2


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

    All three are (components,).
    """

    directions: Directions
    axes: Tensor
    lengths: Tensor
    shares: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Mixture"]) -> "Mixture":
        """All their components. They have the same directions."""
        columns = (torch.cat([getattr(part, name) for part in parts]) for name in ("axes", "lengths", "shares"))
        return cls(parts[0].directions, *columns)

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
