"""The proposal for importance sampling: a mixture of shifted standard Gaussians."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.special import ndtri

from dqmc.estimators.extremes.evaluation import Evaluator
from dqmc.estimators.extremes.population import Population
from dqmc.estimators.uncertainty.error_bars import RULE_OF_THREE
from dqmc.noise.states import Directions, States
from dqmc.samplers.streams import spawn, torch_generator
from dqmc.transfers import CPU

EPSILON = 1e-16
POINTS, JITTER = 1, 2


class ShiftedSamples(NamedTuple):
    """`projections` (samples, directions) are those of the `states` on the mixture's directions."""

    states: States
    projections: Tensor
    population: Population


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
        """w = N(z) / q(z) = 1 / sum_j shares[j] exp(lengths[j] u_j.z - lengths[j]^2 / 2), for each sample."""
        along = projections[:, self.axes]
        log_ratios = self.shares.log() + self.lengths * (along - self.lengths / 2)
        return (-log_ratios.logsumexp(1)).exp()

    def sample(
        self, evaluator: Evaluator, sets: int, n: int, seed: np.random.SeedSequence, floor: float
    ) -> ShiftedSamples:
        """`sets` replicates of n. The archive is offered those with a score above `floor`."""
        device, count = evaluator.model.device, sets * n
        components, wanted = self._stratified(sets, n, torch_generator(seed, JITTER))
        unshifted = evaluator.fresh(sets, n, spawn(seed, POINTS))
        before = unshifted.projections(self.directions, device)
        # The shift replaces the noise's own part along its direction.
        shifts = one_hot(self.axes[components], before.shape[1]) * (wanted[:, None] - before)
        states = unshifted.shifted(shifts, self.directions)
        projections = states.projections(self.directions, device)
        replicates = torch.arange(count, device=CPU) // n
        scores, ids, _ = evaluator.scores(states, seed, replicates, floor)
        # No weight exceeds 1 / (the share that is not shifted), so the rule of three bounds what no sample has met.
        upper_bound = (RULE_OF_THREE / (count * self.shares[self.lengths == 0].sum())).item()
        population = Population(scores, self.weights(projections) / count, replicates, ids, ids, upper_bound)
        return ShiftedSamples(states, projections, population)

    def _stratified(self, sets: int, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """One stratified uniform number picks both a sample's component and its projection u_j.z."""
        jitter = torch.rand(sets, n, generator=generator, dtype=torch.float64, device=CPU)
        u = ((torch.arange(n, device=CPU) + jitter) / n).flatten()
        ends = self.shares.cumsum(0)
        components = torch.searchsorted(ends[:-1].contiguous(), u)
        within = (ends[components] - u) / self.shares[components]
        return components, self.lengths[components] + ndtri(within.clamp(EPSILON, 1 - EPSILON))
