"""Splitting, or subset simulation (Au and Beck, 2001), which needs only calls of the model.

    P(score > t) = P(score > b_1) x P(score > b_2 | score > b_1) x ... x P(score > t | score > b_k)

Each stage keeps the samples above its level b, and starts a Markov chain at each, which stays above b. The chain's
states share the weight of its start equally. All replicates have the same levels and moves, so choosing those biases a
stage by about 1 / N for all N samples, and all chains move in the same batches.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.estimators.extremes.evaluation import Evaluator, Scored
from dqmc.estimators.extremes.goal import Goal
from dqmc.estimators.extremes.moves import CrankNicolson, Kernel, Renewal, rank_correlation
from dqmc.estimators.extremes.population import Population
from dqmc.estimators.uncertainty.error_bars import UNSEEN
from dqmc.samplers.streams import spawn, torch_generator
from dqmc.transfers import CPU
from dqmc.transport.states import States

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
SURVEY_SIZE = 256
# The method of a run that ends at its first stage.
COUNTING = "even points"
INNOVATIONS, WINDOWS = 1, 2


class Survey(NamedTuple):
    """The first rows of a first stage, scored ahead of the others."""

    states: States
    scored: Scored


class Particles(NamedTuple):
    """A stage's samples, with their noise."""

    states: States
    population: Population

    def at(self, rows: Tensor) -> "Particles":
        return Particles(self.states[rows], self.population[rows])


class Mixing(NamedTuple):
    """The share of a stage's moves that were accepted, and the correlation of its chains' early and late ranks."""

    acceptance: float
    correlation: float


class Split(NamedTuple):
    population: Population
    method: str


def survey(evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence) -> Survey:
    """Ordinary samples for a pilot, which `split` can go on from if it gets the same n and seed."""
    rows = torch.arange(SURVEY_SIZE, device=CPU)
    states = _first_states(evaluator, math.ceil(SURVEY_SIZE / n), n, seed)[rows]
    return Survey(states, evaluator.scores(states, spawn(seed, 0, 0), rows // n, _floor(goal, -math.inf)))


def split(evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence, known: Survey | None = None) -> Split:
    """From n first samples in each replicate."""
    count = n * evaluator.plan.replicates
    now, kernel = _first_stage(evaluator, goal, n, seed, known)
    passed, diagnostics = list[Population](), list[str]()
    max_stages = MAX_STAGES + (0 if goal.probability is None else math.ceil(-math.log(goal.probability, CHAIN_LENGTH)))
    while not _is_reached(now.population, goal):
        scores = now.population.scores
        level = _next_level(scores)
        if level is None or len(passed) + 1 == max_stages:
            diagnostics.append(_ended_early(scores, len(passed) + 1, are_tied=level is None))
            break
        passed.append(now.population[scores <= level])
        evaluator.forget_below(level)
        starts, stage_seed = now.at(scores > level), spawn(seed, len(passed))
        now, kernel, mixing = _run_chains(evaluator, goal, starts, level, kernel, count, stage_seed)
        log.info(f"Stage {len(passed) + 1}: a score above {level:.6g} has a probability of {now.population.mass:.2g}.")
        if not diagnostics and (stopped := _stopped_moving(mixing, level)):
            diagnostics.append(stopped)
    population = replace(Population.joined([*passed, now.population]), diagnostics=tuple(diagnostics))
    if not passed:
        return Split(population, COUNTING)
    method = f"splitting in {len(passed) + 1} stages"
    return Split(population, f"{method}, {kernel.description}" if kernel.description else method)


def _first_states(evaluator: Evaluator, sets: int, n: int, seed: np.random.SeedSequence) -> States:
    """More `sets` only add rows."""
    return evaluator.fresh(sets, n, spawn(seed, 0))


def _first_stage(
    evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence, known: Survey | None
) -> tuple[Particles, Kernel]:
    count = n * evaluator.plan.replicates
    states = _first_states(evaluator, evaluator.plan.replicates, n, seed)
    replicates = torch.arange(count, device=CPU) // n
    parts, start = ([], 0) if known is None else ([known.scored], len(known.states))
    if start < count:
        parts.append(evaluator.scores(states[start:], spawn(seed, 0, 1), replicates[start:], _floor(goal, -math.inf)))
    scores = torch.cat([part.scores for part in parts])[:count]
    ids = torch.cat([part.ids for part in parts])[:count]
    weights = torch.full((count,), 1 / count, dtype=torch.float64, device=CPU)
    population = Population(scores, weights, replicates, roots=ids, ids=ids, upper_bound=UNSEEN / count)
    return Particles(states, population), Kernel(CrankNicolson(), Renewal(parts[-1].timeline))


def _floor(goal: Goal, level: float) -> float:
    """Samples up to this score cannot become members."""
    return level if goal.threshold is None else goal.threshold


def _is_reached(population: Population, goal: Goal) -> bool:
    probability = goal.probability or population.above(population.threshold_of(goal)).mass
    return probability >= COMMON * population.mass


def _next_level(scores: Tensor) -> float | None:
    """Of the scores with any sample above them, the one that keeps the share nearest to 1 / CHAIN_LENGTH."""
    values, counts = scores.unique(return_counts=True)
    shares_above = 1 - counts.cumsum(0)[:-1] / len(scores)
    if not len(shares_above):
        return None
    return values[(CHAIN_LENGTH * shares_above).log().abs().argmin()].item()


def _ended_early(scores: Tensor, stages: int, are_tied: bool) -> str:
    reason = "All samples tie at" if are_tied else f"After {stages} stages, the highest score is"
    cure = "If it has a ceiling or a plateau, use a score that keeps rising toward the event."
    return f"The search ended early. {reason} {scores.max():.6g}. {cure}"


def _stopped_moving(mixing: Mixing, level: float) -> str | None:
    if mixing.acceptance < MIN_ACCEPTANCE:
        sign = f"{mixing.acceptance:.0%} of their moves were accepted"
    elif mixing.correlation > MAX_CORRELATION:
        sign = f"their first and last scores have a correlation of {mixing.correlation:.2f}"
    else:
        return None
    return (
        f"The chains stopped moving above a score of {level:.6g}: {sign}. Beyond it the interval may not cover, and "
        "counting with dqmc.estimate may do better. Use a score that changes smoothly with the noise, and in a "
        "roll-out, draw the noise in the order of time."
    )


def _thinned(particles: Particles, most: int, seed: np.random.SeedSequence) -> Particles:
    """At most this many, chosen at random, with the weight of all. Their weights are equal."""
    if (count := len(particles.states)) <= most:
        return particles
    states, population = particles.at(torch.randperm(count, generator=torch_generator(seed), device=CPU)[:most])
    return Particles(states, population.scaled(count / most))


def _run_chains(
    evaluator: Evaluator,
    goal: Goal,
    starts: Particles,
    level: float,
    kernel: Kernel,
    count: int,
    seed: np.random.SeedSequence,
) -> tuple[Particles, Kernel, Mixing]:
    """About `count` states above the level, the kernel for the next stage, and how well the chains mixed."""
    # Where ties leave few starts, each gets several chains. Where they leave too many, some are dropped.
    starts = _thinned(starts, count // 2, seed)
    kept, probability = len(starts.states), starts.population.mass
    copies = max(round(count / CHAIN_LENGTH / kept), 1)
    length = max(round(count / (copies * kept)), 2)
    by_replicate = starts.population.replicates.argsort(stable=True)
    visited, accepted = [starts.at(by_replicate.repeat_interleave(copies))], []
    for number in range(length - 1):
        move_seed, (states, population) = spawn(seed, number), visited[-1]
        innovations = evaluator.fresh(1, len(states), spawn(move_seed, INNOVATIONS))
        proposed = kernel.move.propose(states, innovations, spawn(move_seed, WINDOWS))
        scores, ids, _ = evaluator.scores(proposed, move_seed, population.replicates, _floor(goal, level))
        is_accepted = scores > level
        proposals = replace(
            population, scores=scores, ids=ids, roots=population.roots if kernel.keeps_early_noise else ids
        )
        visited.append(Particles(proposed.where(is_accepted, states), proposals.where(is_accepted, population)))
        accepted.append(is_accepted)
        kernel = kernel.after_move(is_accepted, scores != population.scores, probability)
    mixing = Mixing(torch.cat(accepted).double().mean().item(), correlation=0.0)
    if length >= MIN_JUDGED_LENGTH:
        correlation = rank_correlation(torch.stack([each.population.scores for each in visited]))
        kernel, mixing = kernel.after_stage(correlation), mixing._replace(correlation=correlation)
    population = Population.joined([each.population for each in visited]).scaled(1 / (copies * length))
    population = replace(population, upper_bound=probability * min(UNSEEN / kept, 1))
    grown = Particles(States.joined([each.states for each in visited]), population)
    return grown, kernel, mixing
