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
from dqmc.transport.checks import as_rows, tolerance_of
from dqmc.transport.outside.calling import Call, Edit, TrialNoise, unedited
from dqmc.transport.outside.layouts import AxisRule, Pattern, by_member, whole
from dqmc.transport.texts import common_prefixes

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
# Where samples hardly vary, gaps are measured against this share of a sample's own size.
MIN_SCALE_SHARE = 1e-3
# Kernels may round differently from row to row, so two members of one call get this many times the tolerance.
ROW_TOLERANCE_FACTOR = 10


@dataclass(frozen=True)
class Trials:
    """Makes trial calls of `few` or `many` members. Two sizes show which axes of a draw grow with the call.

    `first` is the call that others are compared with: `few` members, with every draw replaced.
    """

    run: Run
    few: int
    many: int
    first: Call

    @classmethod
    def begin(cls, run: Run, many: int) -> "Trials":
        """Make the first call."""
        few = max(many - 1, 1)
        return cls(run, few, many, first=run(few, TrialNoise(1, FIRST_SEED), whole))

    @property
    def makes_choices(self) -> bool:
        return bool(self.first.non_normal_draws)

    def whole_call(self, n: int, seed: int, edit: Edit = unedited, variant: int = 0) -> Call:
        """n members, with every draw replaced from a single row of noise. `edit` gets z (1, values)."""
        return self.run(n, TrialNoise(1, seed, edit, variant), whole)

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


def distances(first: Call, second: Call) -> Tensor:
    """(members,): how far each one moved between two calls, in units of what rounding could do.

        |a_i - b_i| / (tolerance scale), for their samples a and b (members, values)

    The scale is that of both calls' samples together. A value of at most 1 means that the member stayed as it was.
    """
    a, b = rows_of(first, second)
    allowed = tolerance_of(first.samples.dtype) * _scale(torch.cat([a, b]))
    return ((a - b).norm(dim=1) / allowed).nan_to_num(0.0)


def are_same(first: Call, second: Call) -> bool:
    """Whether no member moved between two calls."""
    return bool(distances(first, second).max() <= 1)


def members_are_alike(call: Call, members: list[int]) -> bool:
    """Whether these members of one call equal its member 0: |x_i - x_0| <= ROW_TOLERANCE_FACTOR tolerance scale."""
    x = as_rows(call.samples)
    allowed = ROW_TOLERANCE_FACTOR * tolerance_of(call.samples.dtype) * _scale(x)
    return bool((x[members] - x[0]).norm(dim=1).max() <= allowed)


def _scale(x: Tensor) -> Tensor:
    """max(|std(x)|, MIN_SCALE_SHARE |x_0|), for samples x (members, values) and their standard deviation (values,)."""
    return x.std(0).norm().clamp(min=MIN_SCALE_SHARE * x[0].norm())
