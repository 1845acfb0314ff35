"""What a few trial calls of two or three samples can show of a sampling function.

Stratifying over calls is exact for any code. Stratifying within a call gains more, and needs proof: every normal draw
has one axis that grows with n, and changing the other members' rows leaves a member as it was. Draws of other kinds are
stratified with them if they pass the same test, and are otherwise left alone.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.noise.interface import Noise
from dqmc.samplers.streams import FIRST_NON_NORMAL
from dqmc.transport.adapters import CALL_ERRORS, unvalidated_distributions
from dqmc.transport.checks import as_rows, tolerance_of
from dqmc.transport.outside.calling import Call, Edit, TrialNoise, seeds_itself, unedited
from dqmc.transport.outside.layouts import WHOLE, AxisRule, Draw, Pattern, by_member, of_normals, patterns_in, whole
from dqmc.transport.texts import common_prefixes

Run = Callable[[int, Noise, AxisRule], Call]
T = TypeVar("T")

UNSEEN_THREAD, PRIVATE = "a thread or a script, which dqmc cannot intercept", "a generator that dqmc cannot see"
FAILURES = (*CALL_ERRORS, AssertionError, ArithmeticError)
# A random choice, such as a resampling, can come out the same, or hide an interaction, in one trial.
TRIALS_WITH_CHOICES = 8
# Normals whose uniforms are within 3e-7 of 0 and 1, so that nearly any choice falls differently on the two.
EXTREMES = (-5.0, 5.0)
# A nudge to one member's noise must move another by this share of that one's move; an adaptive step does far less.
NUDGE, NOTABLE_PULL = 0.1, 0.05
# Any value serves for the trials in which all members get the same, but for those with a symmetry, such as 0.
EQUAL_VALUE = 0.3
FALSE_ALARM = 1e-4
# A changed neighbour gets its own normals times this, which moves both their signs and their sizes.
CHANGE = -1.5
# A trial is given up once it has made this many times the first one's draws, and this many more.
DRAWS_FACTOR, DRAWS_MARGIN = 4, 16
SEEDED_GENERATOR = (
    "If it makes a generator from a fixed seed, remove the seed: that noise would repeat in every replicate, and the "
    "error bar would be too small."
)


@dataclass(frozen=True)
class Profile:
    """What the probes found out.

    first            the first trial call
    patterns         of the draws that are stratified over a call's members; None if all are stratified over calls
    interacts        a member's law depends on the others in its call
    other_noise      names the noise outside PyTorch's operations that moves the samples, if any does
    has_call_noise   some noise that moves the samples belongs to a call, and cannot be told apart by member
    inert            the draws of a fixed size that did not move the trials' samples
    """

    first: Call
    batch_limit: int | None
    patterns: frozenset[Pattern] | None = None
    interacts: bool = False
    other_noise: str | None = None
    has_call_noise: bool = False
    inert: frozenset[Draw] = frozenset()


def probe(run: Run, limit: int | None) -> Profile:
    """Trials that run out of memory start again with fewer samples, and that number becomes the limit."""
    size = min(limit or 3, 3)
    try:
        probes = _Probes(run, size, limit)
        return probes.checked_for_seeds(probes.profile())
    except Exception as error:
        if size == 1 or not is_out_of_memory(error):
            raise
    return probe(run, size - 1)


def _distances(first: Call, second: Call) -> Tensor:
    """(members,): how far each one moved between two calls, in units of what rounding could do."""
    a, b = map(as_rows, common_prefixes(first.samples, second.samples))
    scale = torch.cat([a, b]).std(0).norm().clamp(min=1e-3 * a[0].norm())
    return ((a - b).norm(dim=1) / (tolerance_of(first.samples.dtype) * scale)).nan_to_num(0.0)


def _are_same(first: Call, second: Call) -> bool:
    return bool(_distances(first, second).max() <= 1)


def _are_alike(call: Call, members: list[int]) -> bool:
    rows = as_rows(call.samples)
    scale = max(rows.std(0).norm(), 1e-3 * rows[0].norm())
    return bool((rows[members] - rows[0]).norm(dim=1).max() <= 10 * tolerance_of(call.samples.dtype) * scale)


class _Probes:
    """The first call has `few` members and the second `many`, which shows the axes that grow."""

    def __init__(self, run: Run, many: int, limit: int | None) -> None:
        self.run, self.few, self.many, self.limit = run, max(many - 1, 1), many, limit
        self.first = self.whole_call(self.few, seed=0)
        self.makes_choices = bool(self.first.non_normal_draws)

    def whole_call(self, n: int, seed: int, edit: Edit = unedited, variant: int = 0) -> Call:
        """With every draw replaced."""
        return self.run(n, TrialNoise(1, seed, edit, variant), whole)

    def member_call(self, patterns: frozenset[Pattern], seed: int, edit: Edit = unedited, variant: int = 0) -> Call:
        """With the draws that fit the `patterns` replaced, from one row of noise for each member."""
        return self.run(self.many, TrialNoise(self.many, seed, edit, variant), by_member(patterns, self.many))

    def profile(self) -> Profile:
        """
        every draw has an axis, and members are isolated      all are stratified over the members
        else, members interact, or some noise never repeats   all are stratified over calls
        else, some kinds of draw pass the test by themselves  those are stratified over the members
        else                                                  all are stratified over calls
        """
        unproven = Profile(self.first, self.limit)
        if self.many == 1:
            return replace(unproven, other_noise=self.other_noise())
        guessed = patterns_in(self.first.draws, self.few)
        second = self.member_call(guessed, seed=1)
        patterns = guessed & patterns_in(second.draws, self.many)
        axis_of = by_member(guessed, self.many)
        has_axes = bool(patterns) and all(axis_of(draw) is not None for draw in second.normal_draws)

        # Most code is proven here, by trials that also change the seed of all other noise.
        seems_plain = has_axes and self.many > 2 and not second.has_other_draws
        if seems_plain and self.isolates_members(guessed, second, is_strict=True):
            return replace(unproven, patterns=patterns)

        other = self.other_noise(is_likely=seems_plain)
        interacts = self.interacts(second, other) or (other is None and self.follows_the_size())
        if (other or self.makes_choices) and not interacts and self.differs_by_place():
            said = "The samples of sample(n) differ by their place in the call, alike in every call."
            warnings.warn(f"{said} {SEEDED_GENERATOR}", DqmcWarning, stacklevel=2)
        by_calls = replace(unproven, interacts=interacts, other_noise=other)
        if not has_axes or interacts or other == PRIVATE:
            return by_calls
        return self.proven_profile(by_calls, patterns, second) or by_calls

    def proven_profile(self, by_calls: Profile, patterns: frozenset[Pattern], second: Call) -> Profile | None:
        """Stratifies over the members all draws that have an axis, or else only the normals; None if neither holds."""
        if self.makes_choices:  # a pattern that the second call ruled out may have made a draw ambiguous
            second = self.member_call(patterns, seed=1)
        axis_of = by_member(patterns, self.many)
        unplaced = frozenset(draw for draw in second.non_normal_draws if axis_of(draw) is None)
        are_inert = not unplaced or (unplaced <= set(self.first.draws) and not self.depends_on(unplaced, second))
        if are_inert and self.isolates_members(patterns, second):
            is_common = by_calls.other_noise is not None and self.is_common_to_a_call()
            return replace(by_calls, patterns=patterns, has_call_noise=is_common, inert=unplaced)
        # In the real run, a draw with no axis may fit another's pattern by chance. So all of them are left alone.
        normals = of_normals(patterns)
        if self.makes_choices and normals and self.isolates_members(normals, self.member_call(normals, seed=1)):
            return replace(by_calls, patterns=normals, has_call_noise=True)
        return None

    def checked_for_seeds(self, profile: Profile) -> Profile:
        """Refuses a fixed seed behind any draw that is not stratified over the members: it may be a constant."""
        axis_of = by_member(profile.patterns or frozenset(), self.few)
        suspects = {
            state: use
            for state, use in self.first.uses.items()
            if use.draw is None or axis_of(use.draw) in (None, WHOLE)
        }
        if suspects and self.makes_choices:
            other = self.whole_call(self.few, seed=1, variant=1)
            if repeated := [use for state, use in suspects.items() if state in other.uses]:
                raise seeds_itself(repeated[0])
        return profile

    def isolates_members(self, patterns: frozenset[Pattern], before: Call, is_strict: bool = False) -> bool:
        """Whether member 1 stays as it was `before` when its neighbours get other noise.

        If that `is_strict`, the seed of all other noise changes too, and two neighbours with equal rows must be alike.
        """

        def neighbours_changed(extreme: float | None, number: int, z: Tensor) -> Tensor:
            if extreme is None or number < FIRST_NON_NORMAL:
                z[::2] = CHANGE * z[0]
            else:
                z[::2] = self.constant(extreme, number, z[0])
            return z

        def holds(before: Call, extreme: float | None = None, variant: int = 0) -> bool:
            after = self.member_call(patterns, 2 if is_strict else 1, partial(neighbours_changed, extreme), variant)
            return bool(_distances(before, after)[1] <= 1) and (not is_strict or _are_alike(after, [0, 2]))

        if not holds(before):
            return False
        if all(pattern.is_normal for pattern in patterns):
            return True
        # A discrete sample may stay as it was by chance, so choices are tried at both extremes, and from other values.
        for extreme in EXTREMES:
            if _attempted(partial(holds, before, extreme)) is False:
                return False
        return holds(self.member_call(patterns, seed=1, variant=1), variant=1)

    def constant(self, value: float, number: int, z: Tensor) -> Tensor:
        if number % FIRST_NON_NORMAL > DRAWS_FACTOR * len(self.first.draws) + DRAWS_MARGIN:
            raise ArithmeticError  # code that rejects this value would ask for ever
        return torch.full_like(z, value)

    def other_noise(self, is_likely: bool = False) -> str | None:
        def repeats(seeds: Iterable[int]) -> bool:
            return all(_are_same(self.first, self.whole_call(self.few, seed)) for seed in seeds)

        tries = TRIALS_WITH_CHOICES if is_likely or self.first.has_other_draws else 1
        if repeats(range(3, 3 + tries)):
            return None
        return UNSEEN_THREAD if repeats([0] * tries) else PRIVATE

    def depends_on(self, draws: frozenset[Draw], second: Call) -> bool:
        """Whether the samples move with these draws, which the `second` call made."""
        numbers = {FIRST_NON_NORMAL + i for i, draw in enumerate(second.non_normal_draws) if draw in draws}

        def changed(extreme: float, number: int, z: Tensor) -> Tensor:
            # A ramp, and not a constant, so that a permutation changes too.
            ramp = torch.linspace(0, NUDGE, z.shape[1], dtype=z.dtype, device=z.device)
            return self.constant(extreme, number, z) + extreme * ramp if number in numbers else z

        def stays(extreme: float) -> bool:
            return _are_same(before, self.whole_call(self.many, 0, partial(changed, extreme)))

        before = self.whole_call(self.many, seed=0)
        return not all(_attempted(partial(stays, extreme)) for extreme in EXTREMES)

    def interacts(self, second: Call, other: str | None) -> bool:
        """Whether one value of the noise reaches several members. It is taken from a draw that grows with the call."""
        if self.first.normal_draws or not self.makes_choices:
            number = _first_difference(self.first.normal_draws, second.normal_draws) or 0
        elif (index := _first_difference(self.first.draws, second.draws)) is not None:
            number = FIRST_NON_NORMAL + index
        else:
            return False

        def nudged(amount: float, place: int, current: int, z: Tensor) -> Tensor:
            if current == number:
                z[0, place % z.shape[1]] += amount
            return z

        if other == PRIVATE:  # with noise that never repeats, only a value that cannot be mistaken shows where it goes
            return number < FIRST_NON_NORMAL and self.nan_propagates(partial(nudged, math.nan, 0))
        for trial in range(TRIALS_WITH_CHOICES if other or self.makes_choices else 1):
            is_known = self.few > 1 and trial == 0
            before = self.first if is_known else self.whole_call(self.many, trial, variant=trial)
            after = self.whole_call(len(before.samples), trial, partial(nudged, NUDGE, -trial), variant=trial)
            if before.non_normal_draws != after.non_normal_draws:
                continue  # a changed choice has passed the later values to other members
            a, b = map(as_rows, common_prefixes(before.samples, after.samples))
            *_, runner_up, largest = (b - a).norm(dim=1).sort().values
            if runner_up > NOTABLE_PULL * largest and not _are_same(before, after):
                return True
        return False

    def nan_propagates(self, edit: Edit) -> bool:
        try:
            with unvalidated_distributions():
                samples = self.whole_call(self.many, 0, edit).samples
        except FAILURES:
            return True
        nans = samples.isnan().reshape(self.many, -1).sum(1).sort().values
        return bool(nans[-2] > self.first.samples[0].isnan().sum())

    def with_equal_noise(self, n: int, seed: int, choices_vary: bool = False) -> Call | None:
        """With one value for all the noise, every member sees the same, whatever the layout. None if the code fails."""

        def equal(number: int, z: Tensor) -> Tensor:
            return z if choices_vary and number >= FIRST_NON_NORMAL else self.constant(EQUAL_VALUE, number, z)

        return _attempted(partial(self.whole_call, n, seed, equal, variant=seed))

    def is_common_to_a_call(self) -> bool:
        """Whether the other noise is the same for all members, as one scalar from NumPy is."""
        call = self.with_equal_noise(self.many, seed=0)
        return call is not None and _are_alike(call, list(range(self.many)))

    def differs_by_place(self) -> bool:
        """An analysis of variance, by call and by place in the call, of what the noise other than normals does."""
        from scipy.special import fdtri

        samples = []
        for seed in range(TRIALS_WITH_CHOICES):
            if (call := self.with_equal_noise(self.many, seed, choices_vary=True)) is None:
                return False
            samples.append(call.samples)
        x = torch.stack([as_rows(each) for each in common_prefixes(*samples)])  # (calls, places, values)
        rounding = (tolerance_of(samples[0].dtype) * x).square().mean()
        deviations = x - x.mean(1, keepdim=True)
        between_places = len(x) * deviations.mean(0).square().mean()
        residual = deviations.var(0).mean()
        critical = fdtri(self.many - 1, (self.many - 1) * (len(x) - 1), 1 - FALSE_ALARM)
        return bool(between_places > critical * residual + len(x) * rounding)

    def follows_the_size(self) -> bool:
        """Whether a member changes with the number of members."""
        few = self.with_equal_noise(self.few, seed=0)
        many = None if few is None else self.with_equal_noise(self.many, seed=0)
        if few is None or many is None:
            return False
        if not _are_alike(many, list(range(self.many))):
            if self.makes_choices:  # picking without replacement tells members apart
                return False
            raise DqmcError(
                "sample(n) gave different samples for the same noise, and gives the same ones in every call. "
                f"{SEEDED_GENERATOR} If members have different conditions, wrap one condition at a time."
            )
        a, b = (as_rows(each)[0] for each in common_prefixes(few.samples, many.samples))
        return bool((a - b).norm() > tolerance_of(few.samples.dtype) * a.norm() + 1e-6)


def _first_difference(these: list[Draw], those: list[Draw]) -> int | None:
    return next((index for index, (a, b) in enumerate(zip(these, those, strict=False)) if a != b), None)


def _attempted(trial: Callable[[], T]) -> T | None:
    """None if the code fails on the trial's unnatural noise."""
    try:
        return trial()
    except FAILURES as error:
        if is_out_of_memory(error):
            raise
        return None
