"""`dqmc.from_sampler`: a function that draws its own noise, as a transport."""

import copy
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError, check_integer
from dqmc.noise.coarse import DrawSchedule
from dqmc.noise.interface import Noise
from dqmc.transfers import CPU
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.checks import as_rows, differs_alone
from dqmc.transport.model import Transport
from dqmc.transport.outside.calling import Call, Caller, TrialNoise
from dqmc.transport.outside.layouts import AxisRule, by_member, of_normals, patterns_in, whole
from dqmc.transport.outside.probes import PRIVATE, Profile, probe
from dqmc.transport.texts import are_texts, padding_after
from dqmc.transport.traits import FIXED_STEPS, Traits, TraitsChanged

TRIAL_STEPS = 8


def nearest_divisor(steps: int, wanted: float) -> int:
    """A step count near `wanted` that divides `steps` if one does, so that the two time grids nest."""
    near = [k for k in range(max(int(wanted / 1.35), 1), int(wanted * 1.35) + 1) if steps % k == 0]
    return min(near or [max(round(wanted), 1)], key=lambda k: abs(k - wanted))


@dataclass
class _Known:
    """Shared by a transport's copies. For each step count: its number of normal draws, its largest audited batch,
    and the longest sequence of sites at which it has made choices."""

    profile: Profile
    trial_steps: int | None
    full_steps: int | None
    draw_schedule: DrawSchedule | None = None
    draws: dict[int | None, int] = field(default_factory=dict)
    audited: dict[int | None, int] = field(default_factory=dict)
    sites: dict[int | None, list[int]] = field(default_factory=dict)
    text_lengths: set[int] = field(default_factory=set)
    padding: int | None = None


class SamplingFunctionTransport(Transport):
    """`checked_samples` counts, for each step count, the samples that its trials and audits have made."""

    def __init__(
        self, function: Callable[..., Any], steps: int | None, batch_size: int | None, arguments: tuple[Any, ...] = ()
    ) -> None:
        self.function, self.arguments, self._caller = function, arguments, Caller(function)
        self.checked_samples: Counter[int | None] = Counter()
        self.steps = steps and min(nearest_divisor(steps, TRIAL_STEPS), steps)
        self._known = _Known(self._learn(batch_size), self.steps, steps)
        first = self._known.profile.first
        self.steps = steps
        self.latent_shape = (max([1, *(math.prod(draw.shape) // len(first.samples) for draw in first.normal_draws)]),)
        self.latent_dtype = torch.float64 if first.samples.dtype == torch.float64 else torch.float32
        self.device = next(iter(self._caller.devices - {CPU}), CPU)
        self.labels, self.sample_shape = first.labels, first.samples.shape[1:]
        self.named_parameters = first.labels if first.labels is not None and first.labels.are_named else None

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"from_sampler({name}{f', steps={self.steps}' if self.steps else ''})"

    def _check_call(self, n: int, noise: Noise, rule: AxisRule) -> Call:
        """A call whose samples are no part of any estimate."""
        call = self._caller(n, self.arguments, self.steps, noise, rule)
        self.checked_samples[self.steps] += n
        return call

    def _learn(self, batch_size: int | None) -> Profile:
        """Code that fails may take gradients, as guidance does, or may make only one sample a call."""
        errors = []
        for limit, self._caller.needs_gradients in ((batch_size, False), (batch_size, True), (1, False), (1, True)):
            try:
                return probe(self._check_call, limit)
            except CALL_ERRORS as error:
                if is_out_of_memory(error) or (isinstance(error, DqmcError) and "one row" not in str(error)):
                    raise
                errors.append(error)
        raise errors[1]

    @property
    def draw_schedule(self) -> DrawSchedule:
        """It takes one more trial, so it is learned only if levels ask for it."""
        if self._known.draw_schedule is None:
            self._known.draw_schedule = self._learn_draw_schedule()
        return self._known.draw_schedule

    rhythm = draw_schedule  # its released name

    def _learn_draw_schedule(self) -> DrawSchedule:
        first, few, steps = self._known.profile.first, self._known.trial_steps, self._known.full_steps
        if few is None or steps is None or (more := min(nearest_divisor(steps, 2 * few), steps)) <= few:
            return DrawSchedule()
        draws = len(self.with_steps(more)._check_call(len(first.samples), TrialNoise(1, 0), whole).normal_draws)
        per_step = max(round((draws - len(first.normal_draws)) / (more - few)), 0)
        return DrawSchedule(max(len(first.normal_draws) - per_step * few, 1), per_step)

    @property
    def traits(self) -> Traits:
        profile = self._known.profile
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
    def draw_shape(self) -> tuple[int, ...]:
        profile = self._known.profile
        if profile.patterns:
            shapes = [shape[:axis] + shape[axis + 1 :] for axis, shape, is_normal in profile.patterns if is_normal]
        else:
            shapes = [draw.shape for draw in profile.first.normal_draws]
        largest = max(sorted(shapes), key=math.prod, default=())
        return largest[1:] if not profile.patterns and largest[:1] == (1,) else largest

    @property
    def trial_samples(self) -> Tensor | None:
        """Those of the first trial, whose noise is fixed, if it ran at the model's own step count."""
        return self._known.profile.first.samples if self._known.trial_steps == self.steps else None

    @property
    def padding(self) -> int | None:  # type: ignore[override]
        return self._known.padding

    @property
    def has_private_noise(self) -> bool:
        return self._known.profile.other_noise == PRIVATE

    @property
    def signature(self) -> list[float] | None:
        """Some values of the first trial, whose noise is fixed. They change with the weights."""
        values = as_rows(self._known.profile.first.samples)[0]
        return None if self.has_private_noise else values[:: math.ceil(len(values) / 32)].tolist()

    def with_steps(self, steps: int) -> Self:
        if self.steps is None:
            raise DqmcError(FIXED_STEPS)
        changed = copy.copy(self)
        changed.steps = check_integer("steps", steps)
        return changed

    def given(self, condition: Any) -> Self:
        """For a function sample(n, condition): the same model for another condition, with no new trials."""
        changed = copy.copy(self)
        changed.arguments = (condition,)
        return changed

    def with_own_labels(self) -> Self:
        """The labels of a sample may follow its condition, so this draws one to see them."""
        changed = copy.copy(self)
        changed.labels = self._check_call(1, TrialNoise(1, seed=0), whole).labels
        return changed

    def generate(self, noise: Noise) -> Tensor:
        known, profile, n = self._known, self._known.profile, noise.members
        rule = whole if profile.patterns is None else by_member(profile.patterns, n, profile.inert)
        # The first steps need not show every module that draws, so the first call at each step count is watched whole.
        call = self._caller(n, self.arguments, self.steps, noise, rule, in_full=self.steps not in known.draws)
        known.draws.setdefault(self.steps, len(call.normal_draws))
        if profile.patterns is not None and n > 1:
            self._check_layout(call, rule)
            # At this size, a member's draw may have been taken for an inert one, and left alone.
            is_ambiguous = bool(patterns_in(profile.inert, n) & profile.patterns)
            is_repeatable = not (self.traits.has_other_noise or is_ambiguous or noise.is_differentiable)
            if is_repeatable and self._needs_audit(call):
                self._audit(noise, call)
        if profile.other_noise == PRIVATE or (profile.other_noise and not call.has_other_draws):
            noise.tally[profile.other_noise] = 0
        noise.tally[noise.source] += 0  # so that a function that draws nothing is reported too
        self.labels = call.labels
        return call.samples

    def _check_layout(self, call: Call, rule: AxisRule) -> None:
        """The real run may make draws that the trials did not."""
        known, profile = self._known, self._known.profile
        assert profile.patterns is not None
        unplaced = {draw for draw in call.draws if rule(draw) is None} - profile.inert
        if any(draw.is_normal for draw in unplaced) or len(call.normal_draws) != known.draws[self.steps]:
            self._revise(patterns=None)
        normals = of_normals(profile.patterns)
        if profile.has_call_noise and profile.patterns == normals:  # all choices are left alone already
            return
        # Choices may end early, as texts do. One that comes only now and then would renumber all members' later ones.
        shorter, longer = sorted([call.sites, known.sites.get(self.steps, [])], key=len)
        known.sites[self.steps] = longer
        if unplaced or shorter != longer[: len(shorter)]:
            self._revise(patterns=normals or None, has_call_noise=bool(normals))

    def _needs_audit(self, call: Call) -> bool:
        """For the largest batch so far; and for texts of a new length, until one has shown its padding."""
        known, samples = self._known, call.samples
        is_new_length = are_texts(samples) and known.padding is None and samples.shape[-1] not in known.text_lengths
        return is_new_length or len(samples) > known.audited.get(self.steps, 1)

    def _audit(self, noise: Noise, call: Call) -> None:
        known, repeats = self._known, list[Call]()

        def alone(own: Noise) -> Tensor:
            repeats.append(self._check_call(1, own, whole))
            if len(repeats[-1].normal_draws) != len(call.normal_draws):
                self._revise(patterns=None)
            return repeats[-1].samples

        if differs_alone(alone, noise, call.samples):
            # If another member's choices took more draws, this one's later draws only had other numbers.
            self._revise(patterns=None, interacts=len(repeats[0].draws) == len(call.draws))
        known.audited[self.steps] = max(noise.members, known.audited.get(self.steps, 1))
        if repeats and are_texts(call.samples) and known.padding is None:
            known.text_lengths.add(call.samples.shape[-1])
            known.padding = padding_after(repeats[0].samples, call.samples[-1:])

    def _revise(self, **findings: Any) -> NoReturn:
        findings.setdefault("has_call_noise", False)  # stratifying over calls replaces such noise too
        self._known.profile = replace(self._known.profile, **findings)
        raise TraitsChanged


def from_sampler(sample: Callable[..., Any], steps: int | None = None, batch_size: int | None = None) -> Transport:
    """Wrap sampling code that draws its own noise, as its authors wrote it.

    PyTorch's random operations, from `randn` and `rand` to `multinomial` and dropout, get their results from RQMC
    points. Where each draw has rows for each sample, the rows of a call are stratified. With any other layout, the
    calls of a replicate are. Either way, a sample has exactly the law that the code gives it. Other noise is left
    alone, and results say how much was stratified. Trial calls, of 8 to 20 samples for most code, find out which way
    applies, and one member of the real run is made twice.

    Args:
        sample: `sample(n)` returns n samples: a tensor or array of shape (n, ...), a dictionary of them, or an xarray
            object. NaN on a fixed mask, such as land, is left out.
        steps: The full number of solver steps, if the function can be called as `sample(n, steps)` with fewer. That
            allows `control_steps`, and makes the trial calls cheap.
        batch_size: No call asks for more samples, the trials included. If the samples of a call depend on each other,
            every real call asks for exactly this many.

    Examples:
        >>> def random_walk(n):
        ...     return sum(torch.randn(n) for _ in range(4))
        >>> result = dqmc.estimate(torch.exp, dqmc.from_sampler(lambda n: random_walk(n) / 4))
        >>> round(result.value, 2), result.stratified_share
        (1.13, 1.0)
    """
    if not callable(sample) or isinstance(sample, Transport):
        raise DqmcError(f"from_sampler takes a function sample(n), not a {type(sample).__name__}.")
    steps = None if steps is None else check_integer("steps", steps)
    return SamplingFunctionTransport(
        sample, steps, None if batch_size is None else check_integer("batch_size", batch_size)
    )
