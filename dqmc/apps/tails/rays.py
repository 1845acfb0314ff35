"""A second way into the event, which ignores the score below the threshold: noise that is inflated, and shrinks.

Splitting and shifts both go where the score is high, and so miss a route on which it stays low until the last moment.
With A_s the noise z for which score(s z) > t, a route at the distance beta is at beta / s, whatever the score does. So

    P(A_1) >= P(A_s1) x P(A_s2 | A_s1) x ... x P(A_1 | A_sk, ...),    s1 > s2 > ... > 1

with equality if noise in the event stays there as it grows. That is subset simulation over s. As a lower bound, it can
only show that a route was missed. A model may fail on such noise, and those samples are not in the event.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from dqmc.apps.tails.evaluation import Evaluator
from dqmc.apps.tails.goal import Goal
from dqmc.apps.tails.moves import CrankNicolson, Kernel, Renewal
from dqmc.apps.tails.population import Population
from dqmc.apps.tails.shifting import DEFENSIVE_SHARE
from dqmc.apps.tails.splitting import CHAIN_LENGTH, Particles, climb, run_chains, start_chains, stopped_moving
from dqmc.estimators.result import t_quantile
from dqmc.estimators.uncertainty.error_bars import RULE_OF_THREE
from dqmc.estimators.uncertainty.scaling import standard_error
from dqmc.samplers.streams import spawn
from dqmc.transfers import CPU

# More takes a network so far from its training that its score says nothing.
MAX_INFLATION = 2.5
# A pilot has this share of a stage's samples, and so is only good to a factor of about 3.
PILOT_SHARE, MIN_PILOT = 1 / 16, 16
# It raises the alarm at this many times the run's probability. It gives up this far below a route of that size.
ALARM, HOPELESS = 4, 3
# A full run confirms the alarm from this factor on.
MIN_EXCESS = 2
# The keys of streams within a stage.
FIRST, RESCORED, CHAINS = range(3)


class _Inside(NamedTuple):
    """The samples in the event, their moves, and whether their chains `have_moved` at every inflation."""

    particles: Particles
    kernel: Kernel
    have_moved: bool


@dataclass(frozen=True)
class Rays:
    """Checks a run that has `found` this probability above `threshold`, and mends it."""

    evaluator: Evaluator
    goal: Goal
    threshold: float
    found: float

    def suspects_a_route(self, seed: np.random.SeedSequence) -> bool:
        """Whether a pilot finds the event far more likely."""
        count = self.evaluator.plan.n * self.evaluator.plan.replicates
        would_have_been_met = ALARM * self.found > RULE_OF_THREE / count
        # Inflated, the uniform number behind a choice would round to 1.
        if would_have_been_met or self.threshold == -math.inf or self.evaluator.model.traits.makes_choices:
            return False
        size = max(math.ceil(PILOT_SHARE * count), MIN_PILOT)
        inside = self._shrink(2, size, size, seed, is_pilot=True)
        return inside is not None and inside.particles.population.mass > ALARM * self.found

    def mended(self, population: Population, n: int, seed: np.random.SeedSequence, excess: float) -> Population | None:
        """With all above the threshold drawn anew; None unless that has `excess` times what was `found`."""
        count = n * self.evaluator.plan.replicates
        inside = self._shrink(self.evaluator.plan.replicates, n, count, spawn(seed, 0), is_pilot=False)
        if inside is None or (excess and not self._exceeds(inside.particles.population, excess)):
            return None
        above, _ = climb(self.evaluator, self.goal, inside.particles, inside.kernel, count, spawn(seed, 1))
        below = population[population.scores <= self.threshold]
        # Only the run's ordinary samples limit what the route adds below the threshold.
        missed = RULE_OF_THREE / (count if population.chain_states is None else DEFENSIVE_SHARE * count)
        if below.sound_up_to < self.threshold:
            missed += population.above(below.sound_up_to).mass
        # A run that was stuck keeps its ceiling if the new chains are too. Later rounds follow the first.
        if inside.have_moved or below.sound_up_to >= self.threshold or not excess:
            below = replace(below, diagnostics=(), sound_up_to=math.inf)
        return Population.joined([above, replace(below, upper_bound=1.0, missed=(self.threshold, missed))])

    def _exceeds(self, rows: Population, excess: float) -> bool:
        """In many dimensions, one replicate may be far too high. So the excess must also be beyond their error."""
        count = self.evaluator.plan.replicates
        values = count * rows.weights.new_zeros(count).index_add_(0, rows.replicates, rows.weights)
        return rows.mass > max(excess * self.found, self.found + t_quantile(count) * standard_error(values).item())

    def _shrink(self, sets: int, n: int, count: int, seed: np.random.SeedSequence, is_pilot: bool) -> _Inside | None:
        """The samples in the event at s = 1, if any, from `sets` of n first ones and stages of `count`."""
        evaluator, threshold, probability = self.evaluator, self.threshold, ALARM * self.found
        states = evaluator.fresh(sets, n, spawn(seed, 0, FIRST))
        replicates = torch.arange(sets * n, device=CPU) // n
        weights = torch.full((sets * n,), 1 / (sets * n), dtype=torch.float64, device=CPU)
        population = Population(weights, weights, replicates, replicates, replicates, upper_bound=1.0)
        kernel, have_moved = None, True
        for stage, inflation in enumerate(_inflations(probability)):
            with evaluator.inflated(inflation):
                floor = math.inf if is_pilot else threshold
                scores, ids, timeline = evaluator.scores(
                    states, spawn(seed, stage, RESCORED), population.replicates, floor
                )
                population = replace(population, scores=scores, ids=ids, roots=population.roots if stage else ids)
                inside = Particles(states, population).at(scores > threshold)
                expected = ndtr(ndtri(probability) / inflation)
                if not inside.population.mass or (is_pilot and HOPELESS * inside.population.mass < expected):
                    return None
                kernel = kernel or Kernel(CrankNicolson(), Renewal(timeline))
                if inflation > 1:
                    chains = start_chains(inside, threshold, count, spawn(seed, stage, CHAINS))
                    (states, population), kernel, mixing = run_chains(
                        evaluator, math.inf, chains, kernel, spawn(seed, stage, CHAINS)
                    )
                    have_moved = have_moved and not stopped_moving(mixing, threshold)
        return None if kernel is None else _Inside(inside, kernel, have_moved)


def _inflations(probability: float) -> list[float]:
    """Down to 1. Each keeps about an eighth of the one before, on a flat route of this probability."""
    beta, inflations = -ndtri(probability), [MAX_INFLATION]
    while inflations[-1] > 1:
        inflations.append(max(beta / -ndtri(ndtr(-beta / inflations[-1]) / CHAIN_LENGTH), 1.0))
    return inflations
