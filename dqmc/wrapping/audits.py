"""What a run's real calls show of a sampling function, beyond its probes.

Probes have two or three members and few steps. A real call may make other draws, or its members may prove to interact.
Each function here takes the findings so far and returns the new ones. If those have another `profile`, the call's
samples are void, and the work starts again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from dqmc.noise.interface import Noise
from dqmc.transport.checks import differs_alone
from dqmc.transport.texts import are_texts, padding_after
from dqmc.wrapping.calling import Call
from dqmc.wrapping.layouts import AxisRule, of_normals, patterns_in
from dqmc.wrapping.probes import Profile

Steps = int | None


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
