"""`dqmc.from_sampler`: a function that draws its own noise, as a transport."""

import copy
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from dqmc import limits
from dqmc.devices import CPU, is_out_of_memory, kernels_key
from dqmc.errors import DqmcError, check_integer
from dqmc.noise.coarse import DrawSchedule, nearest_divisor
from dqmc.noise.rqmc import Noise
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.checks import Rounding, as_rows
from dqmc.transport.model import FIXED_STEPS, Output, Traits, TraitsChanged, Transport
from dqmc.wrapping.calling import Call, Caller, Meant, TrialNoise
from dqmc.wrapping.interception import AxisRule, by_member, whole
from dqmc.wrapping.probes import Findings, Profile, Steps, after_call, interacts_in_a_run, probe
from dqmc.wrapping.trials import PRIVATE_GENERATOR, rounding_in

# The probes take about this many solver steps, if the function lets dqmc choose.
TRIAL_STEPS = 8
SIGNATURE_VALUES = 32


class SamplingFunctionTransport(Transport):
    """`function(n, *arguments)`, as its probes found it. Runs sample from a copy, so this one never changes.

    `checked_samples` counts, for each step count, the samples that were no part of any estimate.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        steps: int | None,
        batch_size: int | None,
        arguments: tuple[Any, ...] = (),
        meant: Meant | None = None,
    ) -> None:
        self.function, self.arguments = function, arguments
        self.steps = self._full_steps = steps
        self._trial_steps = steps and min(nearest_divisor(steps, TRIAL_STEPS), steps)
        self._caller = Caller(function, meant or Meant())
        self.checked_samples: Counter[Steps] = Counter()
        self._probed = self._probe(batch_size)

        first = self._probed.first
        values_a_draw = [math.prod(draw.shape) // len(first.samples) for draw in first.normal_draws]
        self.latent_shape = (max([1, *values_a_draw]),)
        self.latent_dtype = torch.float64 if first.samples.dtype == torch.float64 else torch.float32
        self.device = next(iter(self._caller.devices - {CPU}), CPU)
        self.sample_shape = first.samples.shape[1:]
        parameters = first.labels if first.labels is not None and first.labels.are_named else None
        self.output = Output(None, parameters, first.labels, first.libraries, self._caller.meant.allow_overflow)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"from_sampler({name}, steps={self.steps})" if self.steps else f"from_sampler({name})"

    def _trial_call(self, steps: Steps, n: int, noise: Noise, rule: AxisRule) -> Call:
        call = self._caller(n, self.arguments, steps, noise, rule)
        self.checked_samples[steps] += n
        return call

    def _probe(self, batch_size: int | None) -> Profile:
        """Code that fails may take gradients, as guidance does, or may make only one sample a call."""
        errors = []
        for limit in (batch_size, 1):
            for needs_gradients in (False, True):
                self._caller.needs_gradients = needs_gradients
                try:
                    return probe(partial(self._trial_call, self._trial_steps), self._caller, limit)
                except CALL_ERRORS as error:
                    if is_out_of_memory(error) or (isinstance(error, DqmcError) and "one row" not in str(error)):
                        raise
                    errors.append(error)
        raise errors[1]  # at the user's batch size, and not for want of gradients

    @property
    def profile(self) -> Profile:
        return self._probed

    @property
    def traits(self) -> Traits:
        profile = self.profile
        return Traits(
            self.steps,
            adds_noise=True,
            sample_bytes=profile.first.samples[0].nbytes,
            batch_limit=profile.batch_limit,
            by_calls=profile.patterns is None,
            interacts=profile.interacts,
            has_other_noise=profile.other_noise is not None or profile.has_call_noise,
            has_call_noise=profile.has_call_noise,
            has_inert_draws=bool(profile.inert),
            makes_choices=any(draw not in profile.inert for draw in profile.first.non_normal_draws),
        )

    @property
    def draw_schedule(self) -> DrawSchedule:
        """It takes one more trial, which only a run with levels needs."""
        return self.for_a_run().draw_schedule

    @property
    def draw_shape(self) -> tuple[int, ...]:
        """Of one sample's largest draw; or of a call's, if its draws have no axis of members."""
        patterns = self.profile.patterns
        if patterns:
            shapes = [shape[:axis] + shape[axis + 1 :] for axis, shape, is_normal in patterns if is_normal]
        else:
            shapes = [draw.shape for draw in self.profile.first.normal_draws]
        largest = max(sorted(shapes), key=math.prod, default=())
        return largest[1:] if not patterns and largest[:1] == (1,) else largest

    @property
    def trial(self) -> Rounding | None:
        """The first trial's samples and their rounding, if it ran at the model's own step count. Its noise is fixed."""
        return self._first_trial() if self._trial_steps == self.steps else None

    def _first_trial(self) -> Rounding:
        run = partial(self.for_a_run()._trial_call, self._trial_steps)
        return rounding_in(self.profile.first, run, self.profile.digit)

    @property
    def has_private_noise(self) -> bool:
        """Whether it has a generator that dqmc can neither replace nor seed."""
        return self.profile.other_noise == PRIVATE_GENERATOR

    @cached_property
    def signature(self) -> dict[str, Any] | None:
        """Some `values` of the first trial, which change with the weights.

        Other `kernels` than these may move them as far as `rounding`. There is no key for kernels that round by chance.
        """
        if self.has_private_noise:
            return None

        def values_of(samples: Tensor) -> Tensor:
            return as_rows(samples)[:1, :: math.ceil(samples[0].numel() / SIGNATURE_VALUES)]

        trial = self._first_trial()
        values = values_of(trial.samples)
        rounding = Rounding(values, lambda nudge: values_of(trial.again(nudge)), trial.digit)
        kernels = kernels_key(self.device, self.traits.batch_limit) if rounding.repeats(tries=1) else None
        return {"values": values[0].tolist(), "rounding": rounding.allowance(), "kernels": kernels}

    def with_steps(self, steps: int) -> Self:
        if self.steps is None:
            raise DqmcError(FIXED_STEPS)
        changed = copy.copy(self)
        changed.steps = limits.STEPS.check("steps", steps)
        return changed

    def given(self, condition: Any) -> Self:
        """For a function sample(n, condition): the same model for another condition, with no new trials."""
        changed = copy.copy(self)
        changed.arguments = (condition,)
        return changed

    def with_own_labels(self) -> "AuditedSampler":
        """The labels of a sample may follow its condition, so this draws one to see them."""
        changed = copy.copy(self.for_a_run())
        call = changed._trial_call(self.steps, 1, TrialNoise(1, seed=0), whole)
        changed.output = self.output._replace(labels=call.labels)
        return changed

    def for_a_run(self) -> "AuditedSampler":
        return AuditedSampler(self)

    def generate(self, noise: Noise) -> Tensor:
        """One call as a run of its own, for a caller that has not asked `for_a_run`. It has no way to start again."""
        try:
            return self.for_a_run().generate(noise)
        except TraitsChanged:
            raise DqmcError(
                "sample(n) behaves otherwise in a real call than in its trials, so the run must start again. Pass "
                "from_sampler's transport itself, or keep it as an attribute of the transport that calls it."
            ) from None


@dataclass
class _RunState:
    """Shared by one run's copies for other step counts and conditions."""

    findings: Findings
    draw_schedule: DrawSchedule | None = None


class AuditedSampler(SamplingFunctionTransport):
    """One run's view of a sampling function: its `traits` follow the run's audits, and its `labels` the latest call."""

    def __init__(self, model: SamplingFunctionTransport) -> None:
        vars(self).update(vars(model))
        self._caller = model._caller.copy()
        self.checked_samples = model.checked_samples.copy()
        self._state = _RunState(Findings(model.profile))

    def for_a_run(self) -> Self:
        return self

    @property
    def profile(self) -> Profile:
        return self._state.findings.profile

    @property
    def traits(self) -> Traits:
        return replace(super().traits, padding=self._state.findings.padding)

    @property
    def draw_schedule(self) -> DrawSchedule:
        if self._state.draw_schedule is None:
            self._state.draw_schedule = self._learn_draw_schedule()
        return self._state.draw_schedule

    def _learn_draw_schedule(self) -> DrawSchedule:
        """draws = leading + per_step x steps, from the probes' step count and about twice that."""
        few, full = self._trial_steps, self._full_steps
        if few is None or full is None:
            return DrawSchedule()
        more = min(nearest_divisor(full, 2 * few), full)
        if more <= few:
            return DrawSchedule()
        first = self.profile.first
        second = self._trial_call(more, len(first.samples), TrialNoise(1, 0), whole)
        added_draws = len(second.normal_draws) - len(first.normal_draws)
        per_step = max(round(added_draws / (more - few)), 0)
        return DrawSchedule(leading=max(len(first.normal_draws) - per_step * few, 1), per_step=per_step)

    def generate(self, noise: Noise) -> Tensor:
        """One real call and its audit. `TraitsChanged` tells the driver that the work in hand is void."""
        before = self._state.findings
        # The first steps need not show every module that draws, so the first call at each step count is watched whole.
        call = self._real_call(noise, in_full=self.steps not in before.normal_draws)

        def make_again(own: Noise) -> Call:
            return self._trial_call(self.steps, own.members, own, self._rule(own.members))

        after = after_call(before, self.steps, noise, call, self._rule(noise.members), make_again)
        is_in_doubt = after.profile is not before.profile and not after.profile.interacts
        if is_in_doubt and interacts_in_a_run(partial(self._trial_call, self.steps), noise.members):
            after = after.over_calls(interacts=True)
        self._state.findings = after
        if after.profile is not before.profile:
            raise TraitsChanged
        self.output = self.output._replace(labels=call.labels)
        return call.samples

    def _rule(self, n: int) -> AxisRule:
        patterns = self.profile.patterns
        return whole if patterns is None else by_member(patterns, n, self.profile.inert)

    def _real_call(self, noise: Noise, in_full: bool) -> Call:
        rule = self._rule(noise.members)
        call = self._caller(noise.members, self.arguments, self.steps, noise, rule, in_full=in_full)
        other_noise = self.profile.other_noise
        if other_noise == PRIVATE_GENERATOR or (other_noise and not call.has_other_draws):
            noise.tally[other_noise] = 0  # it cannot be counted
        noise.tally[noise.source] += 0  # so that a function that draws nothing is reported too
        return call


def from_sampler(
    sample: Callable[..., Any],
    steps: int | None = None,
    batch_size: int | None = None,
    *,
    keep_seeds: bool = False,
    allow_state: bool = False,
    allow_overflow: bool = False,
) -> Transport:
    """Wrap sampling code that draws its own noise, as its authors wrote it.

    PyTorch's random operations, from `randn` and `rand` to `multinomial` and dropout, get their results from RQMC
    points. Where each draw has rows for each sample, the rows of a call are stratified. With any other layout, the
    calls of a replicate are. Either way, a sample has exactly the law that the code gives it. Other noise is left
    alone, and results say how much was stratified. Trial calls, of 8 to 20 samples for most code, find out which way
    applies, and one member of each run is made twice. Seeded draws that do not grow with n stay constants, and the
    buffers of the function's modules are left as they were.

    Args:
        sample: `sample(n)` returns n samples: a tensor or array of shape (n, ...), a dictionary of them, or an xarray
            object. NaN on a fixed mask, such as land, is left out.
        steps: The full number of solver steps, if the function can be called as `sample(n, steps)` with fewer. That
            allows `control_steps`, and makes the trial calls cheap.
        batch_size: No call asks for more samples, the trials included. If the samples of a call depend on each other,
            every real call asks for exactly this many.
        keep_seeds: All numbers from fixed seeds are constants of the model, even NumPy's and those with a row for each
            sample. If samples then differ by their place in a call, no call is cut smaller.
        allow_state: Accept batch norm in training mode, and other buffers that one call changes for the next. Every
            call starts from the same buffers.
        allow_overflow: Accept an f that gives other values on the function's integers than on a wider type.

    Examples:
        >>> def random_walk(n):
        ...     return sum(torch.randn(n) for _ in range(4))
        >>> result = dqmc.estimate(torch.exp, dqmc.from_sampler(lambda n: random_walk(n) / 4))
        >>> round(result.value, 2), result.stratified_share
        (1.13, 1.0)
    """
    if not callable(sample) or isinstance(sample, Transport):
        raise DqmcError(f"from_sampler takes a function sample(n), not a {type(sample).__name__}.")
    steps = None if steps is None else limits.STEPS.check("steps", steps)
    batch_size = None if batch_size is None else check_integer("batch_size", batch_size)
    return SamplingFunctionTransport(sample, steps, batch_size, meant=Meant(keep_seeds, allow_state, allow_overflow))
