"""`dqmc.tail`."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from dqmc import limits
from dqmc.apps.tails.curve import Tail
from dqmc.apps.tails.differentiating import ONLY_TORCH, ShiftUnsuited
from dqmc.apps.tails.evaluation import Evaluator
from dqmc.apps.tails.gradients import Gradients
from dqmc.apps.tails.population import Goal, Population, checked_goal
from dqmc.apps.tails.shifting import DEFENSIVE_SHARE, draw_shifted, plan_shift
from dqmc.apps.tails.splitting import (
    CHAIN_LENGTH,
    COMMON,
    COUNTING,
    CrankNicolson,
    FirstRows,
    Kernel,
    Particles,
    Renewal,
    climb,
    run_chains,
    score_first_rows,
    split,
    start_chains,
    stopped_moving,
)
from dqmc.devices import CPU
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.estimators.driver import driver_for
from dqmc.estimators.error_bars import RULE_OF_THREE
from dqmc.estimators.estimation import (
    as_transport,
    check_f,
    planned_sampler,
    prepare,
    showing_work,
    warn_all,
    with_target,
)
from dqmc.estimators.integrand import Integrand
from dqmc.estimators.plan import Plain, Plan, Runner, run_here
from dqmc.estimators.result import standard_error, t_quantile
from dqmc.formatting import format_number
from dqmc.samplers import IID
from dqmc.samplers.points import Purpose, chosen_seed, spawn
from dqmc.transport import Transport

# Fewer samples leave a stage too few chains.
MIN_SAMPLES, MIN_REPLICATES = 64, 4
# The least that a stage keeps for each sample: its score, its weight and the recipe of its noise.
BYTES_PER_SAMPLE = 256
# The keys of the run's streams.
PILOT, SHIFTED, SPLIT, PROBE, AFRESH, SCOUT, RAYS = range(7)
# Draws one round of work, from its number and the size of a replicate. It gives the population and the method's name.
Round = Callable[[int, int], tuple[Population, str]]


def tail(
    score: Callable[[Any], Any],
    transport: Transport | Callable[[Tensor], Tensor],
    *,
    threshold: float | None = None,
    probability: float | None = None,
    n: int = 128,
    replicates: int = 16,
    seed: int | None = None,
    gradient: bool = False,
    estimator: str = "auto",
    rel_tol: float | None = None,
    max_n: int = 2**13,
    batch_size: int | None = None,
    latent_shape: int | Sequence[int] | None = None,
) -> Tail:
    """Estimate the model's odds of an extreme, `score(x) > threshold`, from far fewer samples than 1 / probability.

    By default this is splitting (subset simulation), which costs n x replicates samples for each factor of 8 in the
    probability. A common event needs only the first of those stages, which is a set of RQMC points.

    Args:
        score: Maps a batch of samples to one number each. It should keep rising toward the event: give the amount of
            rain, and not whether there was a flood. It may be -inf. For a lower tail, negate it.
        transport: As for `estimate`. Its noise may be of any kind, but its samples must not depend on each other.
        threshold: The score whose probability is wanted.
        probability: Or the probability whose threshold is wanted.
        n: Samples in a replicate, at each stage.
        replicates: Families of samples that share no ancestor, and whose scatter gives the error bar.
        seed: The same seed gives the same result. By default it comes from PyTorch's global generator.
        gradient: Shift the noise along the score's gradient, and weight the samples. It sees through `no_grad`,
            `inference_mode` and `detach`. If the graph is cut, as by NumPy, or a pilot finds the event too curved or
            its routes too many, splitting takes over, and `method` says why.
        estimator: A tail has no weights, so a model that was fitted to a density needs "plain", as for `estimate`.
        rel_tol: Double the work until both ends of the probability's 95% interval are within this share of it.
        max_n: The largest n that `rel_tol` may ask for.
        batch_size: Samples in one call of the model.
        latent_shape: The shape of one latent, if `transport` is a plain function.

    Examples:
        >>> walk = dqmc.from_sampler(lambda n: sum(torch.randn(n) for _ in range(9)))
        >>> low, high = dqmc.tail(lambda x: x, walk, threshold=12.0).probability().interval()
        >>> low < 3.17e-5 < high
        True
    """
    goal = checked_goal(threshold, probability)
    seed = chosen_seed(seed)
    plan = Plan(
        planned_sampler("auto"), Plain(), n, replicates, seed, batch_size=batch_size, rel_tol=rel_tol, max_n=max_n
    )
    check_f(score)
    transport, _ = with_target(as_transport(transport, latent_shape), None, estimator)
    with showing_work("Climbing", transport, None):
        return run_tail(score, transport, goal, plan, gradient)


def check_plan(plan: Plan) -> None:
    """Refuse sizes that leave too few chains, or too few replicates for an error bar, or that cannot be kept."""
    samples = plan.n * plan.replicates
    limits.check_memory(f"A stage of {samples:,} samples", samples * BYTES_PER_SAMPLE, "Lower n or replicates.")
    if plan.replicates < MIN_REPLICATES or samples < MIN_SAMPLES:
        raise DqmcError(
            f"A tail needs {MIN_REPLICATES} or more replicates, and n x replicates >= {MIN_SAMPLES}. Raise them."
        )


def run_tail(
    score: Callable[[Any], Any], transport: Transport, goal: Goal, plan: Plan, gradient: bool, runner: Runner = run_here
) -> Tail:
    """`tail` on checked arguments, for the library and the studies alike.

    Under a tolerance, each further round is an independent run as large as all before it, so the two are averaged.
    """
    check_plan(plan)
    warn_all(transport.doubts)
    integrand = prepare(Integrand(score, transport), replace(plan, sampler=IID(), rel_tol=None)).integrand
    evaluator = Evaluator(integrand, driver_for(integrand, plan, runner), plan, transport)
    seed = spawn(plan.seed, Purpose.TAIL)
    draw, n = _with_gradients(evaluator, goal, seed) if gradient else (_splitting(evaluator, goal, seed), plan.n)

    population, method = draw(0, n)
    threshold = population.threshold_of(goal)
    rays = Rays(evaluator, goal, threshold, population.above(threshold).mass or population.upper_bound)
    is_suspect = rays.suspects_a_route(spawn(seed, SCOUT))
    mended = rays.mended(population, plan.n, spawn(seed, RAYS, 0), MIN_EXCESS) if is_suspect else None
    if mended is not None:
        population, n = mended, plan.n
        method = f"shrinking inflated noise, since {method.partition(',')[0]} missed a route"
    for number in count(1):
        if population.threshold_of(goal) == -math.inf:
            assert goal.probability is not None
            finite = format_number(population.above(-math.inf).mass, ".2g")
            raise DqmcError(
                f"The score is above -inf with a probability of only {finite}, so no threshold has one of "
                f"{format_number(goal.probability, 'g')}. Ask for a smaller probability."
            )
        found = Tail(population, evaluator, goal, n, method)
        found.stopped_by = _stopped_by(found, population, plan)
        if plan.rel_tol is None or found.stopped_by:
            break
        more, _ = draw(number, n)
        if mended is not None:
            more = rays.mended(more, n, spawn(seed, RAYS, number), excess=0) or more
        population = Population.joined([population, more]).scaled(1 / 2)
        n *= 2
    warn_all([*population.diagnostics, *_diagnostics(found)])
    return found


def _splitting(
    evaluator: Evaluator, goal: Goal, seed: np.random.SeedSequence, known: FirstRows | None = None, reason: str = ""
) -> Round:
    """Rounds of subset simulation. The first goes on from any `known` rows, and `reason` says why not shifts."""

    def draw(number: int, n: int) -> tuple[Population, str]:
        population, method = split(evaluator, goal, n, spawn(seed, SPLIT, number), known if number == 0 else None)
        return population, f"{method}, since {reason}" if reason else method

    return draw


def _with_gradients(evaluator: Evaluator, goal: Goal, seed: np.random.SeedSequence) -> tuple[Round, int]:
    """Shifts if their pilot allows them, and else splitting; with the size of a replicate."""
    n = evaluator.plan.n
    if goal.probability is not None and goal.probability >= COMMON:
        return _splitting(evaluator, goal, seed, reason="the event is common"), n
    first = score_first_rows(evaluator, goal, n, spawn(seed, SPLIT, 0))
    reusable: FirstRows | None = first
    try:
        gradients = Gradients.probed(evaluator, first.scored.timeline, first.states[:1], spawn(seed, PROBE))
        if goal.threshold is not None:
            reusable = None  # once their count has decided something, they would bias the estimate
            if (first.scored.scores > goal.threshold).double().mean() >= COMMON:
                raise ShiftUnsuited("the event is common")
        try:
            shift = plan_shift(gradients, goal, first, spawn(seed, PILOT))
        except ShiftUnsuited as cause:
            if gradients.reaches_numpy:
                raise ShiftUnsuited(f"NumPy may hide part of the gradient, and {cause}", ONLY_TORCH) from cause
            raise
    except ShiftUnsuited as unsuited:
        if unsuited.cure:
            message = f"gradient=True has no effect, since {unsuited}. Splitting is used. {unsuited.cure}"
            warnings.warn(message, DqmcWarning, stacklevel=4)
        if reusable is None:
            evaluator.forget_below(math.inf)
            seed = spawn(seed, AFRESH)
        return _splitting(evaluator, goal, seed, reusable, str(unsuited)), n
    evaluator.forget_below(math.inf)
    method = "1 shift of the noise" if shift.routes == 1 else f"{shift.routes} shifts of the noise"

    def draw(number: int, n: int) -> tuple[Population, str]:
        return draw_shifted(evaluator, goal, shift, n, spawn(seed, SHIFTED, number)), method

    return draw, shift.n


def _stopped_by(found: Tail, population: Population, plan: Plan) -> str | None:
    """What ends the doubling, or None. The interval's upper side is its longer one, so that alone is tested."""
    if plan.rel_tol is None:
        return None
    chance = found.answer
    if chance.value and chance.interval()[1] <= (1 + plan.rel_tol) * chance.value:
        return "tolerance"
    is_hopeless = chance.ceiling or (population.diagnostics and not chance.value)
    return "budget" if 2 * chance.n > plan.max_n or is_hopeless else None


def _diagnostics(found: Tail) -> list[str]:
    """The warnings of a finished run."""
    chance = found.answer
    messages = [chance.doubt] if chance.doubt else []
    could_count = chance.value * found.samples > RULE_OF_THREE
    if could_count and found.gain is not None and found.gain < 1 and not found.method.startswith(COUNTING):
        messages.append(
            f"By its own error bar, this run did worse than counting: {found.gain * found.samples:,.0f} ordinary "
            f"samples would have done as well as its {found.samples:,}. Count the event with dqmc.estimate."
        )
    if found.stopped_by == "budget" and chance.value:
        messages.append(
            f"The budget ran out at n = {chance.n} before the interval was as narrow as asked. Raise max_n or loosen "
            "rel_tol."
        )
    return messages


# A second way into the event, which ignores the score below the threshold: noise that is inflated, and shrinks.
#
# Splitting and shifts both go where the score is high, and so miss a route on which it stays low until the last moment.
# With A_s the noise z for which score(s z) > t, a route at the distance beta is at beta / s, whatever the score does.
# So
#
#     P(A_1) >= P(A_s1) x P(A_s2 | A_s1) x ... x P(A_1 | A_sk, ...),    s1 > s2 > ... > 1
#
# with equality if noise in the event stays there as it grows. That is subset simulation over s. As a lower bound, it
# can only show that a route was missed. A model may fail on such noise, and those samples are not in the event.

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
