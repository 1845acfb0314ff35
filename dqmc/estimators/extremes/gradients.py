"""The score's gradient in the noise, as cheaply as will do to aim a shift."""

import math
import textwrap
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import is_out_of_memory, memory_of
from dqmc.errors import first_line
from dqmc.estimators.driver import DoesNotFit, Driver, Kept, Term
from dqmc.estimators.extremes.evaluation import Evaluator, as_scores
from dqmc.estimators.integrands.integrand import Evaluated
from dqmc.estimators.pieces import Record
from dqmc.noise.coarse import CoarseNoise, DrawSchedule
from dqmc.noise.interface import Noise
from dqmc.noise.states import Directions, StateNoise, States, Timeline
from dqmc.progress import advance
from dqmc.samplers.streams import UNSTRATIFIED, spawn
from dqmc.transfers import CPU, to_host
from dqmc.transport import Transport
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.outside.differentiating import DrawGroup, Tape, TracedNoise, draw_groups
from dqmc.transport.outside.sampling import nearest_divisor
from dqmc.transport.traits import stepped

# In forward passes.
BACKWARD_COST = 2
# A model with more steps than this, which dqmc can change, is differentiated at about this many.
MAX_STEPS = 32
# What autograd may save at a time: these bytes on a CPU, and this share of a card.
CPU_TAPE_BYTES, TAPE_SHARE = 2**28, 1 / 8
# With more segments of the tape than this, the pilot's repeated passes would cost about as much as splitting.
MAX_SEGMENTS = 32
# In standard deviations. It tips a choice whose probability is 3e-7 or more.
PUSH = 5.0
# Some kernels differ in their last digits from call to call.
SAME_SCORE = 1e-4
ONLY_TORCH = "A shift needs differentiable PyTorch operations all the way from the noise to the score."
FEWER_STEPS = "Write the sampler as sample(n, steps), and pass steps= to from_sampler: a gradient then takes few steps."


class ShiftUnsuited(Exception):
    """Why the event is left to splitting. If there is a `cure`, the user is warned."""

    def __init__(self, reason: str, cure: str = "") -> None:
        super().__init__(reason)
        self.cure = cure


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
        full, groups = evaluator.model, draw_groups(timeline.sizes)
        if full.traits.has_other_noise:
            raise ShiftUnsuited("the model has noise that dqmc cannot shift", ONLY_TORCH)
        trial = cls(evaluator, full, None, groups)
        if (full.traits.steps or 0) > MAX_STEPS:
            fewer = stepped(full).with_steps(nearest_divisor(full.cost, MAX_STEPS))
            trial = cls(evaluator, fewer, full.draw_schedule, groups)
        (record,) = trial._records(state, seed)
        reached = [groups[index] for index in record["reached"]]
        batch_size = min(max(trial._budget // max(record["bytes"], 1), 1), evaluator.driver.batch_size())
        return replace(trial, groups=reached, batch_size=batch_size, reaches_numpy=record["reaches_numpy"])

    @property
    def dim(self) -> int:
        return sum(group.size for group in self.groups)

    def __call__(self, states: States, seed: np.random.SeedSequence) -> tuple[Tensor, Tensor]:
        """The scores (samples,) and their gradients (samples, dim). A gradient that is not finite counts as 0."""
        values = torch.cat([record["values"] for record in self._records(states, seed)])
        return values[:, 0], values[:, 1:].nan_to_num(0.0, 0.0, 0.0)

    def as_directions(self, vectors: Tensor) -> Directions:
        """Vectors (count, dim) in the space of all the noise, with their lengths kept."""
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
        unseen |= {number: part.sign() for number, part in self.as_directions((~is_seen).float()[None]).items()}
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
        self.evaluator.samples += 3 * len(states)
        if not all(record["stay"] for record in records):
            raise ShiftUnsuited("some noise moves the score and has no gradient, as a discrete choice does", ONLY_TORCH)

    @property
    def _budget(self) -> int:
        device = self.model.device
        return CPU_TAPE_BYTES if device == CPU else int(TAPE_SHARE * memory_of(device))

    def _records(self, states: States, seed: np.random.SeedSequence) -> list[Record]:
        driver = Driver(self.model, self.batch_size, self.batch_size, self.evaluator.plan.n)
        stream = partial(StateNoise, states, spawn(seed, UNSTRATIFIED))

        def compute(rows: range) -> Record:
            """A failure is a record too, so that every rank and every resumed job gives way alike."""
            record: Record = {"passes": 0.0}
            try:
                (kept,) = driver.accumulate(Term(partial(self._differentiate, record), [stream], rows), Kept)
            except DoesNotFit:
                return record | {"failure": ("the gradient of one sample does not fit in memory", FEWER_STEPS)}
            except ShiftUnsuited as failure:
                return record | {"failure": (str(failure), failure.cure)}
            return record | {"values": kept.values}

        records = self.evaluator.in_pieces("gradients", seed, len(states), compute)
        passes = sum(record["passes"] for record in records)
        self.evaluator.samples += math.ceil(passes * self.model.cost / self.evaluator.model.cost)
        for record in records:
            if "failure" in record:
                raise ShiftUnsuited(*record["failure"])
        return records

    def _differentiate(self, record: Record, noise: Noise) -> Evaluated:
        """Each row has a score and then its gradient. What the pass showed and cost goes into `record`."""
        tape = Tape(partial(self._forward, noise), self._budget)
        try:
            scores, gradients = self._through(tape)
        except (*CALL_ERRORS, AssertionError) as error:
            if is_out_of_memory(error):
                raise
            cause = textwrap.shorten(first_line(error), 120)
            raise ShiftUnsuited(f"taking a gradient failed ({cause})", ONLY_TORCH) from error
        finally:
            tape.close()
            record["passes"] += noise.members * tape.passes
        record["passes"] += noise.members * BACKWARD_COST
        record["bytes"] = tape.total_bytes // noise.members if tape.is_bounded else self._budget
        record["reaches_numpy"] = tape.mode.reached_numpy
        record["reached"] = [index for index, group in enumerate(self.groups) if group in gradients]
        advance(round(noise.members * (tape.passes + BACKWARD_COST) * self.model.cost))
        parts = [gradients.get(group, scores.new_zeros(len(scores), group.size)) for group in self.groups]
        values = torch.cat([part.double() for part in to_host(scores[:, None], *parts)], 1)
        return Evaluated(values, values.new_zeros(len(values)))

    def _forward(self, noise: Noise) -> tuple[Tensor, TracedNoise]:
        traced = TracedNoise(noise, self.groups)
        own: Noise = traced
        if self.schedule is not None:
            own = CoarseNoise(traced, self.evaluator.model.cost, self.model.cost, self.schedule)
        return as_scores(self.evaluator.score(self.model.generate(own))), traced

    def _through(self, tape: Tape) -> tuple[Tensor, dict[DrawGroup, Tensor]]:
        scores, traced = tape.record()
        if tape.total_bytes > MAX_SEGMENTS * tape.budget:
            reason = f"the gradient of one sample needs {tape.total_bytes / len(scores) / 2**30:.1f} GiB"
            raise ShiftUnsuited(reason, FEWER_STEPS)
        gradients = {}
        if scores.requires_grad and traced.leaves:
            with torch.inference_mode(False), torch.enable_grad():
                found = torch.autograd.grad(scores.sum(), list(traced.leaves.values()), allow_unused=True)
            gradients = {group: part for group, part in zip(traced.leaves, found, strict=True) if part is not None}
        if not gradients and tape.mode.reached_numpy:
            raise ShiftUnsuited("NumPy cuts the score off from the noise", ONLY_TORCH)
        if not gradients:
            raise ShiftUnsuited("the score has no gradient in the noise", ONLY_TORCH)
        return scores.detach(), gradients
