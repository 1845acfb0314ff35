"""Small calls of a sampling function on chosen noise, and comparing their samples.

A trial has three sources of noise, which can be changed one at a time: an `edit` changes the draws that dqmc replaces,
a `variant` renews the choices among those, and the `seed` renews all noise that is left alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from dqmc.devices import is_out_of_memory
from dqmc.noise.interface import Noise
from dqmc.samplers.streams import FIRST_NON_NORMAL
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.rounding import (
    Nudge,
    NudgedNoise,
    Rounding,
    as_rows,
    gap_between,
    negligible_gap,
    persists,
    watching_arithmetic,
)
from dqmc.transport.texts import common_prefixes
from dqmc.wrapping.calling import Call, Edit, TrialNoise, unedited
from dqmc.wrapping.layouts import AxisRule, Pattern, by_member, whole

Run = Callable[[int, Noise, AxisRule], Call]
"""run(n, noise, rule) calls the sampling function once."""
T = TypeVar("T")

# Seeds of the noise that is left alone, where all that matters is which trials share one: those of the first call, of
# the second, and of a call that must differ from both. Trials that need still others count from NEXT_SEED.
FIRST_SEED, SECOND_SEED, THIRD_SEED, NEXT_SEED = range(4)
# The choices of a trial that must differ from those of the default variant, 0.
OTHER_VARIANT = 1
# What code may raise on a trial's unnatural noise.
FAILURES = (*CALL_ERRORS, AssertionError, ArithmeticError)
# Any value serves for the trials in which all members get the same, but for those with a symmetry, such as 0.
EQUAL_VALUE = 0.3
# A trial is given up once it has made this many times the first one's draws, and this many more.
DRAWS_FACTOR, DRAWS_MARGIN = 4, 16


@dataclass(frozen=True)
class Trials:
    """Makes trial calls of `few` or `many` members. Two sizes show which axes of a draw grow with the call.

    `first` is the call that others are compared with: `few` members, with every draw replaced. `digit` is the last
    one of its arithmetic.
    """

    run: Run
    few: int
    many: int
    first: Call
    digit: float

    @classmethod
    def begin(cls, run: Run, many: int) -> "Trials":
        """Make the first call."""
        few = max(many - 1, 1)
        with watching_arithmetic() as arithmetic:
            first = run(few, TrialNoise(1, FIRST_SEED), whole)
        return cls(run, few, many, first, arithmetic.digit)

    @property
    def makes_choices(self) -> bool:
        return bool(self.first.non_normal_draws)

    def whole_call(self, n: int, seed: int, edit: Edit = unedited, variant: int = 0) -> Call:
        """n members, with every draw replaced from a single row of noise. `edit` gets z (1, values)."""
        return self.run(n, TrialNoise(1, seed, edit, variant), whole)

    def larger_call(self, n: int) -> Call:
        """A whole call of n members; or of `many`, if the code or the memory does not allow n."""
        try:
            return self.whole_call(n, FIRST_SEED)
        except Exception as error:
            if not (isinstance(error, FAILURES) or is_out_of_memory(error)):
                raise
        return self.whole_call(self.many, FIRST_SEED)

    def member_call(self, patterns: frozenset[Pattern], seed: int, edit: Edit = unedited, variant: int = 0) -> Call:
        """`many` members, with the draws that fit the `patterns` replaced. `edit` gets z (members, values)."""
        return self.run(self.many, TrialNoise(self.many, seed, edit, variant), by_member(patterns, self.many))

    def with_equal_noise(self, n: int, seed: int, choices_vary: bool = False) -> Call | None:
        """With one value for all the noise, every member sees the same, whatever the layout. None if the code fails.

        If `choices_vary`, only the normal draws have that value, and each seed has its own choices.
        """

        def equal(number: int, z: Tensor) -> Tensor:
            if choices_vary and number >= FIRST_NON_NORMAL:
                return z
            return self.constant(EQUAL_VALUE, number, z)

        return attempted(partial(self.whole_call, n, seed, equal, variant=seed))

    def constant(self, value: float, number: int, z: Tensor) -> Tensor:
        """`value` in place of all of z, for the draw `number`. It fails the trial if there are far too many draws."""
        earlier_draws = number % FIRST_NON_NORMAL
        if earlier_draws > DRAWS_FACTOR * len(self.first.draws) + DRAWS_MARGIN:
            raise ArithmeticError  # code that rejects this value would ask for ever
        return torch.full_like(z, value)

    def is_negligible(self, gap: float, *calls: Call) -> bool:
        """For the samples of these calls together, or for the first call's, since theirs may all be equal."""
        together = torch.cat(common_prefixes(*(call.samples for call in calls)))
        return gap <= max(negligible_gap(together), negligible_gap(self.first.samples))

    def is_rounding(self, gap: float, *calls: Call) -> bool:
        """Whether a `gap` between samples of these calls is negligible, or within the rounding of one of them."""
        if self.is_negligible(gap, *calls):
            return True
        of_each_size = {len(call.samples): rounding_in(call, self.run, self.digit) for call in calls}
        return any(attempted(partial(rounding.explains, gap)) for rounding in of_each_size.values())

    def are_same(self, before: Call, after: Call) -> bool:
        """Whether no member moved between two calls."""
        return self.is_rounding(gap_between(before.samples, after.samples), after, before)

    def has_stayed(self, member: int, before: Call, after: Call) -> bool:
        """Whether this member is the same in two calls of one size."""
        own = slice(member, member + 1)

        def again(call: Call, nudge: Nudge) -> Tensor:
            return rounding_in(call, self.run, self.digit).again(nudge)[own]

        gap = gap_between(before.samples[own], after.samples[own])
        if self.is_negligible(gap, before, after):
            return True
        has_moved = partial(persists, partial(again, before), partial(again, after), self.digit)
        return self.is_rounding(gap, after, before) and attempted(has_moved) is False

    def are_alike(self, call: Call, members: slice = slice(None)) -> bool:
        """Whether these members of one call equal the first of them."""
        x = call.samples[members]
        return self.is_rounding(gap_between(x, x[:1].expand_as(x)), call)


def rounding_in(call: Call, run: Run, digit: float) -> Rounding:
    """That of a trial `call`, which `run` made."""

    def again(nudge: Nudge) -> Tensor:
        return run(len(call.samples), NudgedNoise(call.noise, nudge), call.rule).samples

    return Rounding(call.samples, again, digit)


def attempted(trial: Callable[[], T]) -> T | None:
    """The trial's result, or None if the code fails on its unnatural noise."""
    try:
        return trial()
    except FAILURES as error:
        if is_out_of_memory(error):
            raise
        return None


def rows_of(*calls: Call) -> list[Tensor]:
    """Each call's samples as a table (members, values). Texts are cut to the length that all of them have."""
    return [as_rows(samples) for samples in common_prefixes(*(call.samples for call in calls))]
