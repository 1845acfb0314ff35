"""Splitting, or subset simulation (Au and Beck, 2001), which needs only calls of the model.

    P(score > t) = P(score > b_1) x P(score > b_2 | score > b_1) x ... x P(score > t | score > b_k)

Each stage keeps the samples above its intermediate threshold b, and starts a Markov chain at each, which stays above b.
The chain's states share the weight of its start equally. All replicates have the same thresholds and moves, so choosing
those biases a stage by about 1 / N for all N samples, and all chains move in the same batches.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.tails.evaluation import Evaluator, Scored
from dqmc.apps.tails.goal import Goal
from dqmc.apps.tails.moves import CrankNicolson, Kernel, Renewal, rank_correlation
from dqmc.apps.tails.population import Population
from dqmc.apps.tails.states import States
from dqmc.estimators.uncertainty.influence import RULE_OF_THREE
from dqmc.formatting import format_number
from dqmc.samplers.streams import spawn, torch_generator
from dqmc.transfers import CPU

log = logging.getLogger(__name__)

# A stage keeps one sample in this many.
CHAIN_LENGTH = 8
# A further stage pays until the event has about half the share that a stage keeps.
COMMON = 1 / (2 * CHAIN_LENGTH)
# Beyond either, chains have stopped. Those that do worse than counting on a roll-out have a correlation of 0.7 to 0.9.
MIN_ACCEPTANCE, MAX_CORRELATION = 0.1, 0.7
# Ties can make chains shorter than this, and then their two ends are alike whatever the move.
MIN_JUDGED_LENGTH = 4
# With a threshold, the search ends at a probability of 8^-16 = 4e-15.
MAX_STAGES = 16
# The ordinary samples that a shift's pilot starts from.
FIRST_ROWS = 256
# The method of a run that ends at its first stage, which counts on RQMC points. Results store this text.
COUNTING = "RQMC points"
# The keys of streams: of the first stage and its two parts, and within a move.
FIRST_STAGE, AHEAD, REST = 0, 0, 1
INNOVATIONS, WINDOWS = 1, 2


class FirstRows(NamedTuple):
    """The first rows of a first stage, scored ahead of the others."""

    states: States
    scored: Scored


class Particles(NamedTuple):
    """A stage's samples, with their noise."""

    states: States
    population: Population

    def at(self, rows: Tensor) -> "Particles":
        return Particles(self.states[rows], self.population[rows])

    def where(self, is_chosen: Tensor, others: "Particles") -> "Particles":
        states = self.states.where(is_chosen, others.states)
        return Particles(states, self.population.where(is_chosen, others.population))


class Chains(NamedTuple):
    """Their `starts`, in the order of the replicates. Each will have `length` states above the threshold `b`.

    `upper_bound` is the rule of three for the probability of what none of their distinct starts has met.
    """

    starts: Particles
    b: float
    length: int
    upper_bound: float


class Mixing(NamedTuple):
    """The share of a stage's moves that were accepted, and the correlation of its chains' early and late ranks."""

    acceptance: float
    correlation: float


class Split(NamedTuple):
    """The weighted scores of all the stages, and how they were made, in words."""

    population: Population
    method: str


def score_first_rows(evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence) -> FirstRows:
    """Ordinary samples for a pilot, which `split` can go on from if it gets the same n and seed."""
    rows = torch.arange(FIRST_ROWS, device=CPU)
    states = _first_states(evaluator, math.ceil(FIRST_ROWS / n), n, seed)[rows]
    scored = evaluator.scores(states, spawn(seed, FIRST_STAGE, AHEAD), rows // n, _floor(goal, -math.inf))
    return FirstRows(states, scored)


def split(
    evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence, known: FirstRows | None = None
) -> Split:
    """Subset simulation from n first samples in each replicate, some of which may be `known`."""
    first, kernel = _first_stage(evaluator, goal, n, seed, known)
    return climb(evaluator, goal, first, kernel, n * evaluator.plan.replicates, seed)


def climb(
    evaluator: Evaluator, goal: Goal, now: Particles, kernel: Kernel, count: int, seed: np.random.SeedSequence
) -> Split:
    """From these particles to the goal, in stages of `count` samples.

    A stage's samples at or below its threshold b join the result with their weights. Those above hand theirs to the
    chains. So the weights keep their sum, and those above any t sum to the module's product.
    """
    passed: list[Population] = []
    diagnostics: list[str] = []
    last_sound_probability, sound_up_to = 0.0, math.inf
    while not _is_reached(now.population, goal):
        scores = now.population.scores
        b = _intermediate_threshold(scores)
        if b is None or len(passed) + 1 == _max_stages(goal):
            diagnostics.append(_ended_early(scores, len(passed) + 1, are_tied=b is None))
            break
        passed.append(now.population[scores <= b])
        evaluator.forget_below(b)
        stage_seed = spawn(seed, len(passed))
        chains = start_chains(now.at(scores > b), b, count, stage_seed)
        now, kernel, mixing = run_chains(evaluator, _floor(goal, b), chains, kernel, stage_seed)
        chance = format_number(now.population.mass, ".2g")
        log.info(f"Stage {len(passed) + 1}: a score above {format_number(b, '.6g')} has a probability of {chance}.")
        stopped = stopped_moving(mixing, b)
        if stopped and not diagnostics:
            diagnostics.append(stopped)
            last_sound_probability, sound_up_to = now.population.mass, b
    population = Population.joined([*passed, now.population])
    upper_bound = max(population.upper_bound, last_sound_probability)  # chains that have stopped bound nothing
    population = replace(population, upper_bound=upper_bound, diagnostics=tuple(diagnostics), sound_up_to=sound_up_to)
    if not passed:
        return Split(population, COUNTING)
    method = f"splitting in {len(passed) + 1} stages"
    return Split(population, f"{method}, {kernel.description}" if kernel.description else method)


def _max_stages(goal: Goal) -> int:
    """A given probability adds the stages that it takes if each keeps its share."""
    if goal.probability is None:
        return MAX_STAGES
    return MAX_STAGES + math.ceil(-math.log(goal.probability, CHAIN_LENGTH))


def _first_states(evaluator: Evaluator, sets: int, n: int, seed: np.random.SeedSequence) -> States:
    """More `sets` only add rows."""
    return evaluator.fresh(sets, n, spawn(seed, FIRST_STAGE))


def _first_stage(
    evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence, known: FirstRows | None
) -> tuple[Particles, Kernel]:
    """N = n x replicates RQMC points of weight 1 / N, and the kernel that the first chains start with."""
    count = n * evaluator.plan.replicates
    states = _first_states(evaluator, evaluator.plan.replicates, n, seed)
    replicates = torch.arange(count, device=CPU) // n
    parts = [] if known is None else [known.scored]
    start = 0 if known is None else len(known.states)
    if start < count:
        own_seed = spawn(seed, FIRST_STAGE, REST)
        parts.append(evaluator.scores(states[start:], own_seed, replicates[start:], _floor(goal, -math.inf)))
    scores = torch.cat([part.scores for part in parts])[:count]
    ids = torch.cat([part.ids for part in parts])[:count]
    weights = torch.full((count,), 1 / count, dtype=torch.float64, device=CPU)
    population = Population(scores, weights, replicates, roots=ids, ids=ids, upper_bound=RULE_OF_THREE / count)
    return Particles(states, population), Kernel(CrankNicolson(), Renewal(parts[-1].timeline))


def _floor(goal: Goal, b: float) -> float:
    """Samples up to this score cannot become members."""
    return b if goal.threshold is None else goal.threshold


def _is_reached(population: Population, goal: Goal) -> bool:
    """Whether the event is common enough among this stage's samples to be counted there."""
    probability = goal.probability or population.above(population.threshold_of(goal)).mass
    return probability >= COMMON * population.mass


def _intermediate_threshold(scores: Tensor) -> float | None:
    """Of the scores with any sample above them, the one that keeps the share nearest to 1 / CHAIN_LENGTH.

    Nearness is by ratio. It is None if all the scores tie.
    """
    values, counts = scores.unique(return_counts=True)
    shares_above = 1 - counts.cumsum(0)[:-1] / len(scores)
    if not len(shares_above):
        return None
    return values[(CHAIN_LENGTH * shares_above).log().abs().argmin()].item()


def _ended_early(scores: Tensor, stages: int, are_tied: bool) -> str:
    reason = "All samples tie at" if are_tied else f"After {stages} stages, the highest score is"
    cure = "If it has a ceiling or a plateau, use a score that keeps rising toward the event."
    return f"The search ended early. {reason} {format_number(scores.max().item(), '.6g')}. {cure}"


def stopped_moving(mixing: Mixing, b: float) -> str | None:
    """The diagnostic for chains that hardly moved above b, or None."""
    if mixing.acceptance < MIN_ACCEPTANCE:
        sign = f"{mixing.acceptance:.0%} of their moves were accepted"
    elif mixing.correlation > MAX_CORRELATION:
        sign = f"their first and last scores have a correlation of {format_number(mixing.correlation, '.2f')}"
    else:
        return None
    return (
        f"The chains stopped moving above a score of {format_number(b, '.6g')}: {sign}. Beyond it there is only an "
        "upper bound, and counting with dqmc.estimate may do better. Use a score that changes smoothly with the noise, "
        "and in a roll-out, draw the noise in the order of time."
    )


def start_chains(kept: Particles, b: float, count: int, seed: np.random.SeedSequence) -> Chains:
    """Chains that make about `count` states from the `kept` ones, whose weights are equal.

    Where ties leave few, each starts several chains. Where they leave too many for one move each, some are dropped.
    """
    probability = kept.population.mass
    rows = torch.arange(len(kept.states), device=CPU)
    if len(rows) > count // 2:
        rows = torch.randperm(len(rows), generator=torch_generator(seed), device=CPU)[: count // 2]
    upper_bound = probability * min(RULE_OF_THREE / len(rows), 1)
    copies = max(round(count / CHAIN_LENGTH / len(rows)), 1)
    rows = rows[kept.population.replicates[rows].argsort(stable=True)].repeat_interleave(copies)
    states, population = kept.at(rows)
    first = Particles(states, population.scaled(len(kept.states) / len(rows)))
    length = max(round(count / len(rows)), 2)  # a start and at least one move
    return Chains(first, b, length, upper_bound)


def run_chains(
    evaluator: Evaluator, floor: float, chains: Chains, kernel: Kernel, seed: np.random.SeedSequence
) -> tuple[Particles, Kernel, Mixing]:
    """All the chains' states, the kernel for the next stage, and how well they mixed. Above `floor` are members."""
    probability = chains.starts.population.mass
    visited = [chains.starts]
    accepted = []
    for number in range(chains.length - 1):
        now = visited[-1]
        proposed = _propose(evaluator, now, kernel, floor, spawn(seed, number))
        is_accepted = proposed.population.scores > chains.b
        visited.append(proposed.where(is_accepted, now))
        accepted.append(is_accepted)
        has_changed = proposed.population.scores != now.population.scores
        kernel = kernel.after_move(is_accepted, has_changed, probability)

    mixing = Mixing(torch.cat(accepted).double().mean().item(), correlation=0.0)
    if chains.length >= MIN_JUDGED_LENGTH:
        correlation = rank_correlation(torch.stack([each.population.scores for each in visited]))
        kernel = kernel.after_stage(correlation)
        mixing = mixing._replace(correlation=correlation)
    population = Population.joined([each.population for each in visited]).scaled(1 / chains.length)
    states = States.joined([each.states for each in visited])
    return Particles(states, replace(population, upper_bound=chains.upper_bound)), kernel, mixing


def _propose(
    evaluator: Evaluator, now: Particles, kernel: Kernel, floor: float, seed: np.random.SeedSequence
) -> Particles:
    """One scored proposal for each chain. It has a new root, unless the move keeps the early noise."""
    innovations = evaluator.fresh(1, len(now.states), spawn(seed, INNOVATIONS))
    states = kernel.move.propose(now.states, innovations, spawn(seed, WINDOWS))
    scores, ids, _ = evaluator.scores(states, seed, now.population.replicates, floor)
    roots = now.population.roots if kernel.keeps_early_noise else ids
    return Particles(states, replace(now.population, scores=scores, ids=ids, roots=roots))
