"""What a few trial calls of two or three samples can show of a sampling function, and so how to stratify its noise.

Stratifying over calls is exact for any code. Stratifying within a call gains more, and needs proof: every normal draw
has one axis that grows with n, and changing the other members' rows leaves a member as it was. Choices are stratified
with them if they pass the same test, and are otherwise left alone.

This module holds the decisions. The tests behind them are in `experiments`.
"""

import warnings
from dataclasses import dataclass, replace

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcWarning
from dqmc.transport.outside.calling import Call, seeds_itself
from dqmc.transport.outside.experiments import (
    PRIVATE_GENERATOR,
    SEEDED_GENERATOR,
    depends_on,
    depends_on_the_size,
    differs_by_place,
    find_other_noise,
    is_common_to_a_call,
    isolates_members,
    members_interact,
)
from dqmc.transport.outside.layouts import WHOLE, Draw, Pattern, by_member, of_normals, patterns_in
from dqmc.transport.outside.trials import OTHER_VARIANT, SECOND_SEED, Run, Trials

# The smallest call in which a member has a neighbour on each side.
TRIAL_MEMBERS = 3


@dataclass(frozen=True)
class Profile:
    """What the probes found out.

    first            the first trial call
    digit            the last one of its arithmetic
    batch_limit      the most samples that one call may make: the user's limit, or the number that fitted in memory
    patterns         of the draws that are stratified over a call's members; None if all are stratified over calls
    interacts        a member's law depends on the others in its call
    other_noise      names the noise outside PyTorch's operations that moves the samples, if any does
    has_call_noise   some noise that moves the samples belongs to a call, and cannot be told apart by member
    inert            the draws of a fixed size that did not move the trials' samples
    """

    first: Call
    digit: float
    batch_limit: int | None
    patterns: frozenset[Pattern] | None = None
    interacts: bool = False
    other_noise: str | None = None
    has_call_noise: bool = False
    inert: frozenset[Draw] = frozenset()


def probe(run: Run, limit: int | None) -> Profile:
    """The profile of the function that `run` calls, from trials of at most `limit` members.

    Trials that run out of memory start again with fewer members, and that number becomes the limit.
    """
    members = min(limit or TRIAL_MEMBERS, TRIAL_MEMBERS)
    try:
        trials = Trials.begin(run, members)
        profile = _profile(trials, limit)
        _refuse_fixed_seeds(trials, profile)
        return profile
    except Exception as error:
        if members == 1 or not is_out_of_memory(error):
            raise
    return probe(run, members - 1)  # outside the handler, whose traceback holds the failed call's memory


def _profile(trials: Trials, limit: int | None) -> Profile:
    """The first of these cases that holds decides:

    1. A call has one member.                                     Stratify over calls.
    2. Every draw has an axis, and the strict test passes.        Stratify all draws over the members.
    3. A normal draw has no axis, members interact, or some
       noise never repeats.                                       Stratify over calls.
    4. Some kinds of draw isolate the members by themselves.      Stratify those over the members.
    5. Otherwise.                                                 Stratify over calls.
    """
    by_calls = Profile(trials.first, trials.digit, limit)
    if trials.many == 1:
        return replace(by_calls, other_noise=find_other_noise(trials))

    # An axis that has the members' length in calls of both sizes is taken to run over them.
    guessed = patterns_in(trials.first.draws, trials.few)
    second = trials.member_call(guessed, SECOND_SEED)
    patterns = guessed & patterns_in(second.draws, trials.many)
    axis_of = by_member(guessed, trials.many)
    has_axes = bool(patterns) and all(axis_of(draw) is not None for draw in second.normal_draws)

    # Most code is proven here, by trials that also change the seed of all other noise.
    seems_plain = has_axes and trials.many == TRIAL_MEMBERS and not second.has_other_draws
    if seems_plain and isolates_members(trials, guessed, second, is_strict=True):
        return replace(by_calls, patterns=patterns)

    other_noise = find_other_noise(trials, is_likely=seems_plain)
    interacts = members_interact(trials, second, other_noise)
    if not interacts and other_noise is None:
        interacts = depends_on_the_size(trials)
    if not interacts and (other_noise or trials.makes_choices):
        _warn_if_places_differ(trials)
    by_calls = replace(by_calls, interacts=interacts, other_noise=other_noise)
    if not has_axes or interacts or other_noise == PRIVATE_GENERATOR:
        return by_calls

    proven = _with_all_patterns(trials, by_calls, patterns, second)
    if proven is None:
        proven = _with_normals(trials, by_calls, patterns)
    return proven or by_calls


def _with_all_patterns(trials: Trials, by_calls: Profile, patterns: frozenset[Pattern], second: Call) -> Profile | None:
    """Stratify every draw that has an axis, if those isolate the members and the choices without one are inert."""
    if trials.makes_choices:  # a pattern that the second call ruled out may have made a draw ambiguous
        second = trials.member_call(patterns, SECOND_SEED)
    axis_of = by_member(patterns, trials.many)
    without_axis = frozenset(draw for draw in second.non_normal_draws if axis_of(draw) is None)
    if without_axis:
        have_fixed_sizes = without_axis <= set(trials.first.draws)
        if not have_fixed_sizes or depends_on(trials, without_axis, second):
            return None
    if not isolates_members(trials, patterns, second):
        return None
    has_call_noise = by_calls.other_noise is not None and is_common_to_a_call(trials)
    return replace(by_calls, patterns=patterns, has_call_noise=has_call_noise, inert=without_axis)


def _with_normals(trials: Trials, by_calls: Profile, patterns: frozenset[Pattern]) -> Profile | None:
    """Stratify only the normal draws, if those isolate the members.

    In the real run, a choice with no axis may fit another's pattern by chance. So all choices are left alone.
    """
    normals = of_normals(patterns)
    if not (trials.makes_choices and normals):
        return None
    before = trials.member_call(normals, SECOND_SEED)
    if not isolates_members(trials, normals, before):
        return None
    return replace(by_calls, patterns=normals, has_call_noise=True)


def _warn_if_places_differ(trials: Trials) -> None:
    if differs_by_place(trials):
        warnings.warn(
            f"The samples of sample(n) differ by their place in the call, alike in every call. {SEEDED_GENERATOR}",
            DqmcWarning,
            stacklevel=2,
        )


def _refuse_fixed_seeds(trials: Trials, profile: Profile) -> None:
    """Refuse a fixed seed behind any choice that is not stratified over the members: it may be meant as a constant.

    Its generator state comes again in a call that has another seed and other choices.
    """
    axis_of = by_member(profile.patterns or frozenset(), trials.few)
    suspects = {}
    for state, use in trials.first.uses.items():
        if use.draw is None or axis_of(use.draw) in (None, WHOLE):
            suspects[state] = use
    if not (suspects and trials.makes_choices):
        return
    again = trials.whole_call(trials.few, SECOND_SEED, variant=OTHER_VARIANT)
    for state, use in suspects.items():
        if state in again.uses:
            raise seeds_itself(use)
