"""What a few trial calls of two or three samples can show of a sampling function, and so how to stratify its noise.

Stratifying over calls is exact for any code. Stratifying within a call gains more, and needs proof: every normal draw
has one axis that grows with n, and changing the other members' rows leaves a member as it was. Choices are stratified
with them if they pass the same test, and are otherwise left alone.

This module holds the decisions. The tests behind them are in `trials`.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError
from dqmc.noise.rqmc import Noise
from dqmc.transport.adapters import are_texts, padding_after
from dqmc.transport.checks import differs_alone
from dqmc.wrapping.calling import KEEP_SEEDS, Call, Caller, Constant, TrialNoise, seeds_itself
from dqmc.wrapping.interception import (
    WHOLE,
    AxisRule,
    Draw,
    Origin,
    Pattern,
    by_member,
    of_normals,
    patterns_in,
    untouched,
)
from dqmc.wrapping.state import Attributes
from dqmc.wrapping.trials import (
    FIRST_SEED,
    OTHER_VARIANT,
    PRIVATE_GENERATOR,
    SECOND_SEED,
    Run,
    Trials,
    any_draw_reaches_several,
    depends_on,
    depends_on_the_size,
    differs_by_place,
    find_other_noise,
    is_common_to_a_call,
    isolates_members,
    members_interact,
)

# The smallest call in which a member has a neighbour on each side.
TRIAL_MEMBERS = 3
# Enough for a particle filter to copy a member; and for the weights to collapse, in one that resamples only then.
PARTICLES, MANY_PARTICLES = 8, 32

Steps = int | None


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


def probe(run: Run, caller: Caller, limit: int | None) -> Profile:
    """The profile of the function that `run` calls through `caller`, from trials of at most `limit` members.

    Trials that run out of memory start again with fewer members, and that number becomes the limit.
    """
    members = min(limit or TRIAL_MEMBERS, TRIAL_MEMBERS)
    attributes = Attributes([caller.function])
    try:
        trials = _with_constants(run, caller, members)
        if caller.buffers.written and not caller.meant.allow_state:
            _refuse_state(trials, caller)
        profile = _profile(trials, limit, caller.meant.keep_seeds)
        if profile.other_noise == PRIVATE_GENERATOR:
            _refuse_drift(trials, attributes)
        if not caller.meant.keep_seeds:
            _refuse_fixed_seeds(trials, profile)
        return profile
    except Exception as error:
        if members == 1 or not is_out_of_memory(error):
            raise
    profile = probe(run, caller, members - 1)  # outside the handler, whose traceback holds the failed call's memory
    if profile.interacts:
        raise DqmcError(
            f"A sample depends on the others in its call, and a call of {members} does not fit in memory. Free the "
            "device, or pass the batch_size= that you mean."
        )
    return profile


def _with_constants(run: Run, caller: Caller, members: int) -> Trials:
    """Trials that leave the function's constants alone, as all of the `caller`'s calls do from here on."""
    hold = partial(setattr, caller, "constants")
    hold(None)  # the first call may make a seeded constant, and keep it
    trials = Trials.begin(run, members)
    if caller.buffers.keeps_a_setup(partial(Trials.begin, run, members)):
        trials = Trials.begin(run, members)
    hold(frozenset())
    if all(origin.follows_seed for origin in trials.first.origins):
        return trials
    trials = Trials.begin(run, members)
    constants = find_constants(trials, caller.meant.keep_seeds)
    if constants and not caller.meant.keep_seeds:
        constants = without_pools(trials, constants, hold)
    hold(constants)
    return Trials.begin(run, members) if constants else trials


def _refuse_state(trials: Trials, caller: Caller) -> None:
    """Refuse a norm that is still learning, and buffers by which one call moves the next. A cache may pass."""
    written = caller.buffers.written
    culprits: list[nn.Module] = [module for module in written if isinstance(module, _NormBase)]
    if not culprits:
        with caller.buffers.kept():
            calls = [trials.whole_call(trials.few, FIRST_SEED) for _ in range(2)]
        if trials.are_same(*calls):
            return
    module = (culprits or list(written))[0]
    cure = "Call .eval() on the network" if module.training else "Set it before, or reset it in each call"
    raise DqmcError(
        f"sample(n) changes the tensor {written[module]!r} of a {type(module).__name__}"
        f"{' in training mode' if module.training else ''}, so the model would change as it is sampled. {cure}. To "
        "start every call from the modules as they are now, pass allow_state=True with the function (in a "
        "command, task.allow_state=true)."
    )


def _refuse_drift(trials: Trials, attributes: Attributes) -> None:
    """Calls that never repeat may have no generator at all, but numbers that each one leaves changed for the next."""
    if not (names := attributes.restore()):
        return
    again = trials.whole_call(trials.few, FIRST_SEED)
    attributes.restore()
    if trials.are_same(trials.first, again):
        raise DqmcError(
            f"sample(n) changes {' and '.join(dict.fromkeys(names))}, which moves the next call's samples, so the "
            "model would change as it is sampled. Work on a copy, or reset it in each call."
        )


def interacts_in_a_run(run: Run, members: int) -> bool:
    """For code whose real call of this many members has shown draws that its trials did not make."""
    trials = Trials.begin(run, min(members, TRIAL_MEMBERS))
    return any_draw_reaches_several(trials, min(members, MANY_PARTICLES))


def _profile(trials: Trials, limit: int | None, keeps_seeds: bool) -> Profile:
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
    larger = trials.many if trials.many < TRIAL_MEMBERS else min(limit or PARTICLES, PARTICLES)
    interacts = members_interact(trials, second, other_noise)
    interacts = interacts or _follows_the_call(trials, larger, other_noise, keeps_seeds)
    by_calls = replace(by_calls, interacts=interacts, other_noise=other_noise)
    if interacts or other_noise == PRIVATE_GENERATOR:
        return by_calls

    proven = _with_all_patterns(trials, by_calls, patterns, second) if has_axes else None
    if proven is not None and other_noise is None:  # each run audits it
        return proven
    few_choices, many_choices = (len(call.non_normal_draws) for call in (trials.first, second))
    are_occasional = few_choices != many_choices and few_choices * trials.many != many_choices * trials.few
    largest = min(limit or MANY_PARTICLES, MANY_PARTICLES) if are_occasional and larger == PARTICLES else larger
    if any(any_draw_reaches_several(trials, size) for size in sorted({larger, largest})):
        return replace(by_calls, interacts=True)
    if proven is None and has_axes:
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


def _follows_the_call(trials: Trials, larger: int, other_noise: str | None, keeps_seeds: bool) -> bool:
    """Whether a member's law follows the size of its call, or its place there, which the user must have meant."""
    by_size = False if other_noise else depends_on_the_size(trials)
    if by_size:
        return True
    by_place = by_size is None or (bool(other_noise or trials.makes_choices) and differs_by_place(trials, larger))
    if by_place and not keeps_seeds:
        raise DqmcError(
            "The samples of sample(n) differ by their place in the call, alike in every call. If it makes a generator "
            "from a fixed seed, remove the seed: that noise would repeat in every replicate, and the error bar would "
            f"be too small. If members have different conditions, wrap one condition at a time. {KEEP_SEEDS}"
        )
    return by_place


def _refuse_fixed_seeds(trials: Trials, profile: Profile) -> None:
    """Refuse a fixed seed behind any choice that is not stratified over the members: it may be meant as a constant.

    Its generator state comes again in a call that has another seed and other choices.
    """
    axis_of = by_member(profile.patterns or frozenset(), trials.few)
    uses = trials.first.uses.items()
    suspects = {state: use for state, use in uses if use.draw is None or axis_of(use.draw) in (None, WHOLE)}
    if not (suspects and trials.makes_choices):
        return
    again = trials.whole_call(trials.few, SECOND_SEED, variant=OTHER_VARIANT)
    for state, use in suspects.items():
        if state in again.uses:
            raise seeds_itself(use)


# Telling a sampling function's constants from its noise, by watching it with nothing replaced.
#
# A draw that comes again in every call, whatever the global seed, is *seeded*. If it grows with n, it is noise that its
# author wanted to repeat. If not, it is a constant of the model, as random features are, unless it tells members apart.


def find_constants(trials: Trials, keeps_seeds: bool) -> frozenset[Constant]:
    """The seeded draws that do not grow with n; or all seeded draws, if the user `keeps_seeds`."""
    once, again = (_watch(trials, trials.few, seed) for seed in (FIRST_SEED, SECOND_SEED))
    seeded = {key: origins for key, origins in once.items() if origins == again.get(key) and origins[0].state}
    if keeps_seeds or not seeded:
        return _by_site_where_possible(set(seeded), set(once))

    if trials.many == 1:  # growth cannot be seen, so seeded draws are noise only if there is no other
        larger = {}
        is_all = len(seeded) == len(once) and not trials.first.has_other_draws
        unclear = [
            origins for origins in seeded.values() if not is_all or (origins[0].shape[:1] != (1,) and len(once) > 1)
        ]
    else:
        larger = _watch(trials, trials.many, SECOND_SEED)
        seeded = {key: origins for key, origins in seeded.items() if len(origins) == len(larger.get(key, ()))}
        unclear = [origins for key, origins in seeded.items() if origins != larger[key]]
    if unclear:
        reason = "and its numbers change with n" if larger else "and in calls of one sample"
        raise DqmcError(
            f"sample(n) seeds {unclear[0][0].place}, {reason}, so it may be noise or a constant. If it is noise, "
            f"remove the seed. If it is a constant, make it outside the function. {KEEP_SEEDS}"
        )
    return _by_site_where_possible(set(seeded) & set(larger), {*once, *larger})


def _watch(trials: Trials, n: int, seed: int) -> dict[Constant, list[Origin]]:
    """The distinct random operations of an untouched call, by site and shape. A loop may make one constant often."""
    found = defaultdict(list)
    for origin in dict.fromkeys(trials.run(n, TrialNoise(1, seed), untouched).origins):
        found[Constant(origin.site, origin.shape)].append(origin)
    return found


def _by_site_where_possible(constants: set[Constant], seen: set[Constant]) -> frozenset[Constant]:
    """A site that makes only constants does so at any shape, which may follow the step count or the condition."""
    mixed = {each.site for each in seen - constants}
    return frozenset(each if each.site in mixed else Constant(each.site, None) for each in constants)


def without_pools(
    trials: Trials, constants: frozenset[Constant], hold: Callable[[frozenset[Constant]], None]
) -> frozenset[Constant]:
    """Less those that give each member its own part, as a seeded chunk of a fixed size does. Those are noise.

    `hold` sets the draws that later trials leave alone.
    """

    def are_alike_with(held: frozenset[Constant]) -> bool | None:
        hold(held)
        call = trials.with_equal_noise(trials.many, FIRST_SEED)
        return None if call is None else trials.are_alike(call)

    if are_alike_with(constants) is not False or not are_alike_with(frozenset()):
        return constants
    return frozenset(each for each in constants if are_alike_with(frozenset([each])))


# What a run's real calls show of a sampling function, beyond its probes.
#
# Probes have two or three members and few steps. A real call may make other draws, or its members may prove to
# interact. Each function here takes the findings so far and returns the new ones. If those have another `profile`, the
# call's samples are void, and the work starts again.


@dataclass(frozen=True)
class Findings:
    """
    profile        the probes' result, as the run has corrected it
    normal_draws   for each step count, how many normal draws its first call made
    audited        for each step count, the largest batch whose last member was made again
    sites          for each step count, the longest sequence of places in the code that made other draws
    text_lengths   those of the audited batches of texts
    padding        the token that follows the end of a text, once one has been seen to end early
    """

    profile: Profile
    normal_draws: Mapping[Steps, int] = field(default_factory=dict)
    audited: Mapping[Steps, int] = field(default_factory=dict)
    sites: Mapping[Steps, list[int]] = field(default_factory=dict)
    text_lengths: frozenset[int] = frozenset()
    padding: int | None = None

    def over_calls(self, interacts: bool = False) -> "Findings":
        """The safe way for any code: a whole call is one point. That replaces a call's own noise too."""
        return replace(self, profile=replace(self.profile, patterns=None, interacts=interacts, has_call_noise=False))


class _OtherDraws(Exception):
    """A member made alone has another number of normal draws than its batch had."""


def after_call(
    findings: Findings, steps: Steps, noise: Noise, call: Call, rule: AxisRule, make_again: Callable[[Noise], Call]
) -> Findings:
    """Given a real `call`, made from `noise` with this `rule` for its draws. `make_again` makes some of its members."""
    profile = findings.profile
    findings = replace(findings, normal_draws={steps: len(call.normal_draws), **findings.normal_draws})
    if profile.patterns is None or noise.members == 1:  # exact for any code
        return findings
    findings = _after_layout(findings, steps, call, rule)
    if findings.profile is profile and _is_repeatable(profile, noise) and _needs_audit(findings, steps, call.samples):
        return _after_audit(findings, steps, noise, call, make_again)
    return findings


def _after_layout(findings: Findings, steps: Steps, call: Call, rule: AxisRule) -> Findings:
    """Every draw must have the members' axis, and a member's draws must have the same numbers in every batch."""
    profile = findings.profile
    assert profile.patterns is not None
    unplaced = {draw for draw in call.draws if rule(draw) is None} - profile.inert
    if any(draw.is_normal for draw in unplaced) or len(call.normal_draws) != findings.normal_draws[steps]:
        return findings.over_calls()
    normals = of_normals(profile.patterns)
    if profile.has_call_noise and profile.patterns == normals:  # all choices are left alone already
        return findings
    # Choices may end early, as texts do. One that comes only now and then would renumber all members' later ones.
    shorter, longer = sorted([call.sites, findings.sites.get(steps, [])], key=len)
    findings = replace(findings, sites={**findings.sites, steps: longer})
    if not unplaced and shorter == longer[: len(shorter)]:
        return findings
    if not normals:
        return findings.over_calls()
    return replace(findings, profile=replace(profile, patterns=normals, has_call_noise=True))


def _is_repeatable(profile: Profile, noise: Noise) -> bool:
    """Whether a member of this batch is a function of its rows of `noise` alone."""
    assert profile.patterns is not None
    # At this size, a member's draw may have been taken for an inert one, and left alone.
    is_ambiguous = bool(patterns_in(profile.inert, noise.members) & profile.patterns)
    has_other_noise = profile.other_noise is not None or profile.has_call_noise
    return not (has_other_noise or is_ambiguous or noise.is_differentiable)


def _needs_audit(findings: Findings, steps: Steps, samples: Tensor) -> bool:
    """For the largest batch so far; and for texts of a new length, until one has shown its padding."""
    if are_texts(samples) and findings.padding is None and samples.shape[-1] not in findings.text_lengths:
        return True
    return len(samples) > findings.audited.get(steps, 1)


def _after_audit(
    findings: Findings, steps: Steps, noise: Noise, call: Call, make_again: Callable[[Noise], Call]
) -> Findings:
    """The batch's last member is made again, alone and from its own noise. It must come out the same."""
    repeats: list[Call] = []

    def alone(own: Noise) -> Tensor:
        repeats.append(make_again(own))
        if len(repeats[-1].normal_draws) != len(call.normal_draws):
            raise _OtherDraws
        return repeats[-1].samples

    try:
        differs = differs_alone(alone, noise, call.samples)
    except _OtherDraws:
        return findings.over_calls()
    if differs:
        # If another member's choices took more draws, this one's later draws only had other numbers.
        return findings.over_calls(interacts=len(repeats[0].draws) == len(call.draws))
    largest = max(noise.members, findings.audited.get(steps, 1))
    findings = replace(findings, audited={**findings.audited, steps: largest})
    if not repeats or not are_texts(call.samples) or findings.padding is not None:
        return findings
    padding = padding_after(repeats[0].samples, call.samples[-1:])
    return replace(findings, text_lengths=findings.text_lengths | {call.samples.shape[-1]}, padding=padding)
