"""The score's gradient in the noise, as cheaply as will do to aim a shift."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.tails.backward import FEWER_STEPS, ONLY_TORCH, Backward, ShiftUnsuited, backpropagate
from dqmc.apps.tails.differentiating import DrawGroup, Tape, TracedNoise, draw_groups
from dqmc.apps.tails.evaluation import Evaluator, as_scores
from dqmc.apps.tails.states import Directions, StateNoise, States, Timeline
from dqmc.devices import is_out_of_memory, memory_of
from dqmc.estimators.driver import DoesNotFit, Driver, Kept, Stream, Term
from dqmc.estimators.integrands.evaluated import Evaluated
from dqmc.estimators.pieces import Record
from dqmc.noise.coarse import CoarseNoise, DrawSchedule, nearest_divisor
from dqmc.noise.interface import Noise
from dqmc.progress import advance
from dqmc.samplers.streams import UNSTRATIFIED, spawn
from dqmc.transfers import CPU, to_host
from dqmc.transport import Transport
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.traits import stepped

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
            findings = self._findings(backward)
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

    def _findings(self, backward: Backward) -> Record:
        """What `probed` needs, as plain data."""
        reached = [index for index, group in enumerate(self.groups) if group in backward.gradients]
        return {"bytes": backward.sample_bytes, "reaches_numpy": backward.reaches_numpy, "reached": reached}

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
