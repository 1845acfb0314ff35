"""The score's gradient in the noise, as cheaply as will do to aim a shift."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.special import ndtri

from dqmc.apps.tails.differentiating import (
    FEWER_STEPS,
    ONLY_TORCH,
    Backward,
    DrawGroup,
    ShiftUnsuited,
    Tape,
    TracedNoise,
    backpropagate,
    draw_groups,
)
from dqmc.apps.tails.evaluation import Evaluator, as_scores
from dqmc.apps.tails.population import Goal
from dqmc.apps.tails.states import Directions, StateNoise, States, Timeline
from dqmc.devices import CPU, is_out_of_memory, memory_of, to_host
from dqmc.estimators.driver import DoesNotFit, Driver, Kept, Stream, Term
from dqmc.estimators.integrand import Evaluated
from dqmc.estimators.plan import Record
from dqmc.noise.coarse import CoarseNoise, DrawSchedule, nearest_divisor
from dqmc.noise.rqmc import Noise
from dqmc.progress import advance
from dqmc.samplers.points import UNSTRATIFIED, spawn
from dqmc.transport import Transport
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.model import stepped

# In forward passes.
BACKWARD_COST = 2
# A model with more steps than this, which dqmc can change, is differentiated at about this many.
MAX_STEPS = 32
# What autograd may save at a time: these bytes on a CPU, and this share of a card.
CPU_TAPE_BYTES, TAPE_SHARE = 2**28, 1 / 8
# In standard deviations. It tips a choice whose probability is 3e-7 or more.
PUSH = 5.0
# Some kernels differ in their last digits from call to call.
SAME_SCORE = 1e-4


@dataclass(frozen=True)
class Gradients:
    """Differentiates the score in one shift for each of the `groups` of draws, `batch_size` samples at a time.

    `model` is the evaluator's, or the same with fewer steps. Its draws then follow the full model's by `schedule`.
    If some traced value `reaches_numpy`, the gradients may lack a part.
    """

    evaluator: Evaluator
    model: Transport
    schedule: DrawSchedule | None
    groups: list[DrawGroup]
    batch_size: int = 1
    reaches_numpy: bool = False

    @classmethod
    def probed(
        cls, evaluator: Evaluator, timeline: Timeline, state: States, seed: np.random.SeedSequence
    ) -> "Gradients":
        """One `state` shows which draws a gradient reaches, and how much memory it takes."""
        full = evaluator.model
        groups = draw_groups(timeline.sizes)
        if full.traits.has_other_noise:
            raise ShiftUnsuited("the model has noise that dqmc cannot shift", ONLY_TORCH)
        trial = cls(evaluator, full, None, groups)
        if (full.traits.steps or 0) > MAX_STEPS:
            fewer = stepped(full).with_steps(nearest_divisor(full.cost, MAX_STEPS))
            trial = cls(evaluator, fewer, full.draw_schedule, groups)
        (record,) = trial._records(state, seed)
        reached = [groups[index] for index in record["reached"]]
        samples_that_fit = max(trial._budget // max(record["bytes"], 1), 1)
        batch_size = min(samples_that_fit, evaluator.driver.batch_size())
        return replace(trial, groups=reached, batch_size=batch_size, reaches_numpy=record["reaches_numpy"])

    @property
    def dim(self) -> int:
        """The length of a gradient. The draws of one group share their entries."""
        return sum(group.size for group in self.groups)

    def __call__(self, states: States, seed: np.random.SeedSequence) -> tuple[Tensor, Tensor]:
        """The scores (samples,) and their gradients (samples, dim). A gradient that is not finite counts as 0."""
        values = torch.cat([record["values"] for record in self._records(states, seed)])
        return values[:, 0], values[:, 1:].nan_to_num(0.0, 0.0, 0.0)

    def as_directions(self, vectors: Tensor) -> Directions:
        """Vectors (count, dim) in the space of all the noise, with their lengths kept.

        Each of a group's m draws gets the group's part of the vector, over sqrt(m).
        """
        directions: dict[int, Tensor] = {}
        for group, part in zip(self.groups, vectors.split([group.size for group in self.groups], 1), strict=True):
            directions |= dict.fromkeys(group.numbers, part / math.sqrt(len(group.numbers)))
        return directions

    def check_unseen(self, is_seen: Tensor, timeline: Timeline, states: States, seed: np.random.SeedSequence) -> None:
        """Noise with no gradient, such as that of a rare choice, may hold a route that no shift would take.

        `is_seen` (dim,) marks the values that had one in some sample. The others are pushed far to either side, and
        must leave the scores of the `states` as they were.
        """
        unseen = {number: torch.ones(1, size, device=CPU) for number, size in timeline.sizes.items()}
        unseen_in_groups = self.as_directions((~is_seen).float()[None])
        unseen |= {number: part.sign() for number, part in unseen_in_groups.items()}
        if not any(part.any() for part in unseen.values()):
            return

        def scores(push: float, rows: range) -> Tensor:
            pushed = states.shifted(torch.full((len(states), 1), push, dtype=torch.float64, device=CPU), unseen)
            return self.evaluator.scores_here(pushed, seed, rows)

        def compute(rows: range) -> Record:
            try:
                before = scores(0.0, rows)
                pushed = torch.stack([scores(-PUSH, rows), scores(PUSH, rows)])
                return {"stay": torch.allclose(pushed, before, rtol=SAME_SCORE, atol=0)}
            except CALL_ERRORS as error:
                if is_out_of_memory(error):
                    raise
                return {"stay": False}

        records = self.evaluator.in_pieces("unseen", seed, len(states), compute)
        self.evaluator.samples += 3 * len(states)  # unpushed, and pushed to either side
        if not all(record["stay"] for record in records):
            raise ShiftUnsuited(
                "some noise had no gradient in the pilot and yet moves the score, as with another route to the event, "
                "a discrete choice or a step outside autograd",
                "Leave out gradient=True to save its pilot.",
            )

    @property
    def _budget(self) -> int:
        """The bytes that autograd may save at a time."""
        device = self.model.device
        return CPU_TAPE_BYTES if device == CPU else int(TAPE_SHARE * memory_of(device))

    def _records(self, states: States, seed: np.random.SeedSequence) -> list[Record]:
        """One for each piece of the `states`. The evaluator is charged for all, before any failure is raised."""
        driver = Driver(self.model, self.batch_size, self.batch_size, self.evaluator.plan.n)
        stream = partial(StateNoise, states, spawn(seed, UNSTRATIFIED))
        records = self.evaluator.in_pieces("gradients", seed, len(states), partial(self._piece, driver, stream))
        passes = sum(record["passes"] for record in records)
        self.evaluator.samples += math.ceil(passes * self.model.cost / self.evaluator.model.cost)
        for record in records:
            if "failure" in record:
                raise ShiftUnsuited(*record["failure"])
        return records

    def _piece(self, driver: Driver, stream: Stream, rows: range) -> Record:
        """The `passes` that these rows cost, what their last batch showed, and their `values` or a `failure`.

        A failure is a record too, so that every rank and every resumed job gives way alike.
        """
        passes = 0.0
        findings: Record = {}

        def differentiate(noise: Noise) -> Evaluated:
            nonlocal passes, findings
            tape = Tape(partial(self._forward, noise), self._budget)
            try:
                backward = backpropagate(tape)
            finally:  # a batch that fails, or that the driver repeats at half the size, has its cost too
                passes += noise.members * tape.passes
            passes += noise.members * BACKWARD_COST
            reached = [index for index, group in enumerate(self.groups) if group in backward.gradients]
            findings = {"bytes": backward.sample_bytes, "reaches_numpy": backward.reaches_numpy, "reached": reached}
            advance(round(noise.members * (tape.passes + BACKWARD_COST) * self.model.cost))
            return self._as_rows(backward)

        try:
            (kept,) = driver.accumulate(Term(differentiate, [stream], rows), Kept)
        except DoesNotFit:
            outcome: Record = {"failure": ("the gradient of one sample does not fit in memory", FEWER_STEPS)}
        except ShiftUnsuited as failure:
            outcome = {"failure": (str(failure), failure.cure)}
        else:
            outcome = {"values": kept.values}
        return {"passes": passes} | findings | outcome

    def _as_rows(self, backward: Backward) -> Evaluated:
        """(samples, 1 + dim) on the host, as a saved piece has them: each score, and then its gradient."""
        scores = backward.scores
        parts = [backward.gradients.get(group, scores.new_zeros(len(scores), group.size)) for group in self.groups]
        values = torch.cat([part.double() for part in to_host(scores[:, None], *parts)], 1)
        return Evaluated(values, values.new_zeros(len(values)))

    def _forward(self, noise: Noise) -> tuple[Tensor, TracedNoise]:
        """The scores (samples,), and the noise whose leaves they can be differentiated in."""
        traced = TracedNoise(noise, self.groups)
        own: Noise = traced
        if self.schedule is not None:
            own = CoarseNoise(traced, self.evaluator.model.cost, self.model.cost, self.schedule)
        return as_scores(self.evaluator.score(self.model.generate(own))), traced


# A multistart search for the event's design points: the most likely noise on each route into it.
#
# Each search takes the mean of the score's unit gradients around its own shift, and moves to that direction. At the
# end, searches that point the same way are one route. One that stays alone stands for routes that none has found.

ROUNDS = 4
# The weight of a search's first gradient, which was taken far from the event and only sends it off.
FIRST_WEIGHT = 0.1
# In standard deviations of the noise: the first guess at the event's distance, its lowest, and Newton's longest step.
FIRST_DISTANCE, MIN_DISTANCE, MAX_NEWTON_STEP = 3.0, 1.0, 1.5
# Searches within 60 degrees of each other are one route.
SAME_ROUTE_COSINE = 0.5
MAX_ROUTES = 8
# A floor on divisors.
TINY = 1e-300
# The key, below a round's seed, of the noise that the next round shifts.
NEXT_NOISE = 1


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
    """One search from each of the `starts`. With unit gradients g / |g|, each round does

        z = e + beta u          for new noise e; the first round takes the `starts` instead
        u = the direction of the sum of g(z) / |g(z)| over the rounds so far
        beta += (threshold - the median score) / (the median slope g.u)

    At a design point, z is parallel to the gradient and the score is the threshold. This is dqmc's own stochastic
    iteration for those two conditions: the noise e averages the gradient over the samples that a shift would draw. All
    searches share the `distance` beta. Given a probability p, it stays at -Phi^-1(p), as for a linear score.
    """
    count = len(starts)
    distance = FIRST_DISTANCE
    if goal.probability is not None:
        distance = -ndtri(torch.tensor(goal.probability, dtype=torch.float64, device=CPU)).item()
    sums = torch.zeros(count, gradients.dim, dtype=torch.float32, device=CPU)
    for number in range(ROUNDS):
        u = normalize(sums)  # (searches, dim)
        states = starts
        if number > 0:
            e = gradients.evaluator.fresh(1, count, spawn(seed, number - 1, NEXT_NOISE))
            states = e.shifted(distance * torch.eye(count, dtype=torch.float64, device=CPU), gradients.as_directions(u))
        scores, g = gradients(states, spawn(seed, number))
        slopes = (g * u).sum(1)
        rising = slopes[slopes > 0]  # a score with a plateau, such as rain, has no slope in some samples
        slope = rising.median().item() if len(rising) else TINY
        if number > 0 and goal.threshold is not None:
            step = ((goal.threshold - scores.nanmedian()) / slope).nan_to_num(0.0)
            distance = max(distance + step.clamp(-MAX_NEWTON_STEP, MAX_NEWTON_STEP).item(), MIN_DISTANCE)
        unit_gradients = normalize(normalize(g, math.inf, eps=TINY))  # the first keeps the squares finite
        sums += unit_gradients * (FIRST_WEIGHT if number == 0 else 1)
    if not sums.any(1).all():
        raise ShiftUnsuited("the score is flat in places")
    routes, sizes = _clustered(sums)
    if len(routes) > MAX_ROUTES:
        raise ShiftUnsuited(f"the event has many routes: {count} searches took {len(routes)}")
    if min(sizes) == 1:
        raise ShiftUnsuited(f"the event has many routes or a rare one: one of {count} searches took one alone")
    directions = gradients.as_directions(torch.cat([routes, normalize(sums)]))
    return DesignPoints(directions, len(routes), count, distance, slope, sums.any(0))


def _clustered(vectors: Tensor) -> tuple[Tensor, list[int]]:
    """Merges the two closest clusters of `vectors`, (count, dim), until none are close.

    A cluster points along the sum of its vectors. Gives those unit vectors, (clusters, dim), and the clusters' sizes.
    """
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
