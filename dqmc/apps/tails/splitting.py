"""Splitting, or subset simulation (Au and Beck, 2001), which needs only calls of the model.

    P(score > t) = P(score > b_1) x P(score > b_2 | score > b_1) x ... x P(score > t | score > b_k)

Each stage keeps the samples above its intermediate threshold b, and starts a Markov chain at each, which stays above b.
The chain's states share the weight of its start equally. All replicates have the same thresholds and moves, so choosing
those biases a stage by about 1 / N for all N samples, and all chains move in the same batches.
"""

import logging
import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.tails.evaluation import Evaluator, Scored
from dqmc.apps.tails.population import Goal, Population
from dqmc.apps.tails.states import ENDLESS, States, Timeline
from dqmc.devices import CPU
from dqmc.estimators.influence import RULE_OF_THREE
from dqmc.formatting import format_number
from dqmc.samplers.points import spawn, torch_generator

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


def score_first_rows(evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence) -> FirstRows:
    """Ordinary samples for a pilot, which `split` can go on from if it gets the same n and seed."""
    rows = torch.arange(FIRST_ROWS, device=CPU)
    states = _first_states(evaluator, math.ceil(FIRST_ROWS / n), n, seed)[rows]
    scored = evaluator.scores(states, spawn(seed, FIRST_STAGE, AHEAD), rows // n, _floor(goal, -math.inf))
    return FirstRows(states, scored)


def split(
    evaluator: Evaluator, goal: Goal, n: int, seed: np.random.SeedSequence, known: FirstRows | None = None
) -> tuple[Population, str]:
    """Subset simulation from N = n x replicates RQMC points of weight 1 / N, the first of which may be `known`."""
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
    kernel = Kernel(CrankNicolson(), Renewal(parts[-1].timeline))
    return climb(evaluator, goal, Particles(states, population), kernel, count, seed)


def climb(
    evaluator: Evaluator, goal: Goal, now: Particles, kernel: "Kernel", count: int, seed: np.random.SeedSequence
) -> tuple[Population, str]:
    """From these particles to the goal, in stages of `count` samples: the weighted scores, and the method in words.

    A stage's samples at or below its threshold b join the result with their weights. Those above hand theirs to the
    chains. So the weights keep their sum, and those above any t sum to the module's product.
    """
    # A given probability adds the stages that it takes if each keeps its share.
    max_stages = MAX_STAGES + math.ceil(-math.log(goal.probability or 1, CHAIN_LENGTH))
    passed: list[Population] = []
    diagnostics: list[str] = []
    last_sound_probability, sound_up_to = 0.0, math.inf
    while not _is_reached(now.population, goal):
        scores = now.population.scores
        b = _intermediate_threshold(scores)
        if b is None or len(passed) + 1 == max_stages:
            reason = "All samples tie at" if b is None else f"After {max_stages} stages, the highest score is"
            cure = "If it has a ceiling or a plateau, use a score that keeps rising toward the event."
            diagnostics.append(f"The search ended early. {reason} {format_number(scores.max().item(), '.6g')}. {cure}")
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
        return population, COUNTING
    method = f"splitting in {len(passed) + 1} stages"
    return population, f"{method}, {kernel.description}" if kernel.description else method


def _first_states(evaluator: Evaluator, sets: int, n: int, seed: np.random.SeedSequence) -> States:
    """More `sets` only add rows."""
    return evaluator.fresh(sets, n, spawn(seed, FIRST_STAGE))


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
    evaluator: Evaluator, floor: float, chains: Chains, kernel: "Kernel", seed: np.random.SeedSequence
) -> "tuple[Particles, Kernel, Mixing]":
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
    evaluator: Evaluator, now: Particles, kernel: "Kernel", floor: float, seed: np.random.SeedSequence
) -> Particles:
    """One scored proposal for each chain. It has a new root, unless the move keeps the early noise."""
    innovations = evaluator.fresh(1, len(now.states), spawn(seed, INNOVATIONS))
    states = kernel.move.propose(now.states, innovations, spawn(seed, WINDOWS))
    scores, ids, _ = evaluator.scores(states, seed, now.population.replicates, floor)
    roots = now.population.roots if kernel.keeps_early_noise else ids
    return Particles(states, replace(now.population, scores=scores, ids=ids, roots=roots))


# Markov proposals that keep N(0, I), and the choice between them.
#
# Such a proposal needs no density ratio: a chain that accepts it whenever the score stays above a threshold follows
# N(0, I) given that event. Noise that dqmc cannot replace is drawn afresh in each proposal, which keeps its law too.
#
# The rules that choose between the moves are dqmc's own heuristics.

# Each move's size is tuned to accept this share, by factors of exp(GAIN x (accepted - ACCEPTANCE)).
ACCEPTANCE, GAIN = 0.4, 2.0
# At a step of 1, pCN would forget its state.
MAX_STEP = 0.99
# The standard deviation of the logarithm of a chain's own share, so that some windows reach further back.
SHARE_JITTER = 0.3
# The early window is tried once the late one has this share of ACCEPTANCE, and this many times a new trajectory's. Its
# acceptance over the late one's is then about 1 if all draws matter alike, and about 1 / MIN_CONTRAST or less in chaos.
NEARLY_TUNED, MIN_CONTRAST, EARLY_OVER_LATE = 0.8, 4, 0.6
# On a linear score, the tuned step at a threshold of probability p is near 1.2 / sqrt(-log p). Half of that is slow.
SLOW_STEP = 0.6
# The correlation of a chain's early and late ranks is about 0.2 for pCN on a smooth score, and 0.3 to 0.5 for a renewal
# on a roll-out. Well above that, a renewal reaches little of the noise that matters.
POOR_MIXING, FAILED_MIXING = 0.3, 0.6
# With fewer values of noise, a small step means a narrow event, and not chaos.
MIN_ROLL_OUT = 8


@dataclass(frozen=True)
class CrankNicolson:
    """The preconditioned Crank-Nicolson (pCN) proposal, z' = sqrt(1 - step^2) z + step e."""

    step: float = 0.8

    def propose(self, states: States, innovations: States, seed: np.random.SeedSequence) -> States:
        return states.pcn_proposal(self.step, innovations)

    def adapted(self, is_accepted: Tensor) -> "CrankNicolson":
        return CrankNicolson(min(self.step * _factor(is_accepted), MAX_STEP))


class Window(Enum):
    """Where a renewal acts."""

    LATE = auto()
    EARLY = auto()
    ANYWHERE = auto()


@dataclass(frozen=True)
class Renewal:
    """Takes about a `share` of the noise from e, in one window of the timeline, and keeps the rest.

    In a chaotic roll-out, any change to the early noise is a new trajectory, and pCN's step shrinks to nothing. So the
    window begins as the late one. Once its share is tuned, one move tries the early window. If that is accepted nearly
    as often, the small steps had another cause, such as discrete choices, and windows then lie anywhere.
    """

    timeline: Timeline
    share: float = 0.25
    window: Window = Window.LATE
    late_acceptance: float | None = None

    def propose(self, states: States, innovations: States, seed: np.random.SeedSequence) -> States:
        """z' = e in a window of share x length x exp(SHARE_JITTER x a normal) positions, and z elsewhere."""
        length = self.timeline.length
        generator = torch_generator(seed)
        jitter = torch.randn(len(states), generator=generator, dtype=torch.float64, device=CPU)
        widths = (length * self.share * (SHARE_JITTER * jitter).exp()).ceil().clamp(max=length).long()
        if self.window is Window.LATE:
            starts = length - widths
        elif self.window is Window.EARLY:
            starts = torch.zeros_like(widths)
        else:  # a window may hang over either end, so that every position is renewed equally often
            u = torch.rand(len(states), generator=generator, dtype=torch.float64, device=CPU)
            starts = (u * (length + widths - 1)).long() - (widths - 1)
        stops = (starts + widths).where(starts + widths < length, ENDLESS)
        return states.renewal_proposal(starts.clamp(min=0), stops, innovations, self.timeline)

    def is_too_coarse(self, is_accepted: Tensor) -> bool:
        """Whether even a window of one value is seldom accepted."""
        is_smallest = self.window is not Window.EARLY and self.share * self.timeline.length <= 1
        return is_smallest and is_accepted.double().mean().item() < ACCEPTANCE / 2

    def adapted(self, is_accepted: Tensor, probability: float) -> "Renewal":
        """`probability` is that of the chains' event, and so the chance that a new trajectory is accepted."""
        acceptance = is_accepted.double().mean().item()
        if self.window is Window.EARLY:
            assert self.late_acceptance is not None
            is_chaotic = acceptance < EARLY_OVER_LATE * self.late_acceptance
            return replace(self, window=Window.LATE if is_chaotic else Window.ANYWHERE)
        can_be_compared = acceptance >= max(NEARLY_TUNED * ACCEPTANCE, MIN_CONTRAST * probability)
        if self.late_acceptance is None and can_be_compared:
            return replace(self, window=Window.EARLY, late_acceptance=acceptance)
        return replace(self, share=min(self.share * _factor(is_accepted), 1.0))


def _factor(is_accepted: Tensor) -> float:
    """exp(GAIN (the share accepted - ACCEPTANCE)), by which a move's size changes. `is_accepted` is (chains,)."""
    return math.exp(GAIN * (is_accepted.double().mean().item() - ACCEPTANCE))


@dataclass(frozen=True)
class Kernel:
    """Both moves, as they have been tuned so far, and the one in use.

    It begins with pCN, and turns to renewals if pCN's step collapses while its chains mix poorly. It turns back if the
    renewals fail. Each `..._correlation` is that of the latest stage that the move ran, if there was one.
    """

    pcn: CrankNicolson
    renewal: Renewal
    is_renewing: bool = False
    pcn_correlation: float | None = None
    renewal_correlation: float | None = None

    @property
    def move(self) -> CrankNicolson | Renewal:
        return self.renewal if self.is_renewing else self.pcn

    @property
    def keeps_early_noise(self) -> bool:
        return self.is_renewing and self.renewal.window is Window.LATE

    @property
    def description(self) -> str:
        """Empty for plain pCN."""
        if not self.is_renewing and self.renewal.late_acceptance is None:
            return ""
        return "renewing parts of the noise" if self.renewal.window is Window.ANYWHERE else "renewing the late noise"

    def after_move(self, is_accepted: Tensor, has_changed: Tensor, probability: float) -> "Kernel":
        """`has_changed` marks the proposals with a new score, and `probability` is that of the chains' event."""
        if self.is_renewing and self.renewal_correlation is None and not has_changed.any():
            return replace(self, is_renewing=False, renewal_correlation=1.0)  # the late noise does not matter
        if self.is_renewing and self.pcn_correlation is None and self.renewal.is_too_coarse(is_accepted):
            return replace(self, is_renewing=False, renewal_correlation=1.0)  # the event is narrow, and not chaotic
        if self.is_renewing:
            return replace(self, renewal=self.renewal.adapted(is_accepted, probability))
        pcn = self.pcn.adapted(is_accepted)
        is_slow = pcn.step < SLOW_STEP / math.sqrt(max(-math.log(probability), 1))
        return replace(self, pcn=pcn, is_renewing=is_slow and self._may_renew())

    def after_stage(self, correlation: float) -> "Kernel":
        """The kernel for the next stage, given the `rank_correlation` of this one's chains."""
        if not self.is_renewing:
            return replace(self, pcn_correlation=correlation)
        renewal = self.renewal
        if renewal.window is Window.EARLY:  # at the next stage, its trial could not be compared
            renewal = replace(renewal, window=Window.LATE, late_acceptance=None)
        has_failed = correlation > max(FAILED_MIXING, self.pcn_correlation or 0)
        return replace(self, renewal=renewal, renewal_correlation=correlation, is_renewing=not has_failed)

    def _may_renew(self) -> bool:
        """Whether the noise is long enough for a roll-out, and pCN is not known to mix better than renewals."""
        if self.renewal.timeline.length < MIN_ROLL_OUT:
            return False
        if self.pcn_correlation is None:
            return self.renewal_correlation is None
        return self.pcn_correlation > (self.renewal_correlation or POOR_MIXING)


def rank_correlation(scores: Tensor) -> float:
    """Of a chain's early and late states, from `scores` (states, chains). It is 1 if no chain has moved.

    With r the centred ranks among all the scores, it is the mean over the chains of

        (the mean r of the chain's first third) (the mean r of its last third) / (the mean of all r^2)
    """
    _, which, counts = scores.unique(return_inverse=True, return_counts=True)
    r = (counts.cumsum(0) - counts / 2)[which].double()  # ties share their mean rank
    r -= r.mean()
    third = math.ceil(len(scores) / 3)
    covariance = (r[:third].mean(0) * r[-third:].mean(0)).mean()
    return (covariance / r.square().mean()).nan_to_num(0.0).item()
