"""The questions that the probes ask of a sampling function. Each changes some noise, and sees which samples move.

They are this project's own heuristics, since nothing can be proven of code that is seen only from outside. The real run
is audited too: see `differs_alone`.
"""

import math
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.samplers.streams import FIRST_NON_NORMAL
from dqmc.transport.adapters import unvalidated_distributions
from dqmc.transport.checks import tolerance_of
from dqmc.transport.outside.calling import Call
from dqmc.transport.outside.layouts import Draw, Pattern
from dqmc.transport.outside.trials import (
    FAILURES,
    FIRST_SEED,
    NEXT_SEED,
    OTHER_VARIANT,
    SECOND_SEED,
    THIRD_SEED,
    Trials,
    are_same,
    attempted,
    distances,
    members_are_alike,
    rows_of,
)

# Two kinds of noise outside PyTorch's operations, as results name them. The first follows the global seeds.
UNSEEN_THREAD = "a thread or a script, which dqmc cannot intercept"
PRIVATE_GENERATOR = "a generator that dqmc cannot see"
SEEDED_GENERATOR = (
    "If it makes a generator from a fixed seed, remove the seed: that noise would repeat in every replicate, and the "
    "error bar would be too small."
)

# A random choice, such as a resampling, can come out the same, or hide an interaction, in one trial.
TRIALS_WITH_CHOICES = 8
# Normals whose uniforms are within 3e-7 of 0 and 1, so that nearly any choice falls differently on the two.
EXTREMES = (-5.0, 5.0)
# A changed neighbour gets member 0's normals times this, which moves both their signs and their sizes.
CHANGE = -1.5
# A nudge to one member's noise must move another by this share of that one's move; an adaptive step does far less.
NUDGE, NOTABLE_PULL = 0.1, 0.05
# The level of the F test in `differs_by_place`.
FALSE_ALARM = 1e-4
# A sample near 0 may differ by this much, where a relative tolerance would allow nothing.
ABSOLUTE_TOLERANCE = 1e-6


def isolates_members(trials: Trials, patterns: frozenset[Pattern], before: Call, is_strict: bool = False) -> bool:
    """Whether member 1 stays as it was `before` when its neighbours, members 0 and 2, get other noise.

    If that `is_strict`, the seed of all other noise changes too, and the two neighbours, whose rows are equal, must be
    alike. That also rules out other noise, and any effect of a member's place in the call.
    """

    def neighbours_changed(extreme: float | None, number: int, z: Tensor) -> Tensor:
        if extreme is None or number < FIRST_NON_NORMAL:
            z[::2] = CHANGE * z[0]
        else:
            z[::2] = trials.constant(extreme, number, z[0])
        return z

    def holds(before: Call, extreme: float | None = None, variant: int = 0) -> bool:
        seed = THIRD_SEED if is_strict else SECOND_SEED
        after = trials.member_call(patterns, seed, partial(neighbours_changed, extreme), variant)
        has_stayed = bool(distances(before, after)[1] <= 1)
        if is_strict:
            return has_stayed and members_are_alike(after, [0, 2])
        return has_stayed

    if not holds(before):
        return False
    if all(pattern.is_normal for pattern in patterns):
        return True
    # A discrete sample may stay as it was by chance, so choices are tried at both extremes, and from other values.
    for extreme in EXTREMES:
        if attempted(partial(holds, before, extreme)) is False:  # code that fails there has shown nothing
            return False
    with_other_choices = trials.member_call(patterns, SECOND_SEED, variant=OTHER_VARIANT)
    return holds(with_other_choices, variant=OTHER_VARIANT)


def find_other_noise(trials: Trials, is_likely: bool = False) -> str | None:
    """The kind of noise that still moves the samples when every draw is replaced, if any does.

    It may move a discrete sample only now and then, so there are more tries if it `is_likely`, or has left a trace.
    """

    def first_call_repeats(seeds: Iterable[int]) -> bool:
        return all(are_same(trials.first, trials.whole_call(trials.few, seed)) for seed in seeds)

    tries = TRIALS_WITH_CHOICES if is_likely or trials.first.has_other_draws else 1
    if first_call_repeats(range(NEXT_SEED, NEXT_SEED + tries)):
        return None
    if first_call_repeats([FIRST_SEED] * tries):
        return UNSEEN_THREAD
    return PRIVATE_GENERATOR


def depends_on(trials: Trials, choices: frozenset[Draw], second: Call) -> bool:
    """Whether the samples move, or the code fails, when these `choices` of the `second` call go to either extreme."""
    numbers = {number for number, draw in enumerate(second.non_normal_draws, FIRST_NON_NORMAL) if draw in choices}
    before = trials.whole_call(trials.many, FIRST_SEED)

    def pushed(extreme: float, number: int, z: Tensor) -> Tensor:
        if number not in numbers:
            return z
        # A ramp, and not a constant, so that a permutation changes too.
        ramp = torch.linspace(0, NUDGE, z.shape[1], dtype=z.dtype, device=z.device)
        return trials.constant(extreme, number, z) + extreme * ramp

    def stays(extreme: float) -> bool:
        return are_same(before, trials.whole_call(trials.many, FIRST_SEED, partial(pushed, extreme)))

    return not all(attempted(partial(stays, extreme)) for extreme in EXTREMES)


def members_interact(trials: Trials, second: Call, other_noise: str | None) -> bool:
    """Whether one value of the noise reaches several members. This needs no knowledge of the layout.

    One value of a draw that grows with the call gets a NUDGE, and member i moves by d_i = |after_i - before_i|. Members
    interact if the second largest d_i is above NOTABLE_PULL times the largest, and that one is beyond rounding.
    """
    number = _growing_draw(trials, second)
    if number is None:
        return False
    if (
        other_noise == PRIVATE_GENERATOR
    ):  # with noise that never repeats, only a value that cannot be mistaken shows its way
        return number < FIRST_NON_NORMAL and _nan_reaches_several(trials, number)

    tries = TRIALS_WITH_CHOICES if other_noise or trials.makes_choices else 1
    for seed in range(FIRST_SEED, FIRST_SEED + tries):
        if seed == FIRST_SEED and trials.few > 1:
            before = trials.first
        else:
            before = trials.whole_call(trials.many, seed, variant=seed)
        # Each try has its own choices, and nudges another value: the first, and then from the end.
        edit = partial(_nudged, target=number, place=-seed, amount=NUDGE)
        after = trials.whole_call(len(before.samples), seed, edit, variant=seed)
        if before.non_normal_draws != after.non_normal_draws:
            continue  # a changed choice has passed the later values to other members
        rows_before, rows_after = rows_of(before, after)
        d = (rows_after - rows_before).norm(dim=1).sort().values
        if d[-2] > NOTABLE_PULL * d[-1] and not are_same(before, after):
            return True
    return False


def _growing_draw(trials: Trials, second: Call) -> int | None:
    """The number of the first normal draw that differs between the two sizes of call, or else 0.

    For code that makes only choices, that of the first such choice, or else None.
    """
    first = trials.first
    if first.normal_draws or not trials.makes_choices:
        return _first_difference(first.normal_draws, second.normal_draws) or 0
    index = _first_difference(first.draws, second.draws)
    return None if index is None else FIRST_NON_NORMAL + index


def _first_difference(these: list[Draw], those: list[Draw]) -> int | None:
    for index, (this, that) in enumerate(zip(these, those, strict=False)):
        if this != that:
            return index
    return None


def _nudged(number: int, z: Tensor, *, target: int, place: int, amount: float) -> Tensor:
    """An `Edit` that adds `amount` to one value of the draw `target`."""
    if number == target:
        z[0, place % z.shape[1]] += amount
    return z


def _nan_reaches_several(trials: Trials, number: int) -> bool:
    """Whether one NaN in the draw `number` gives two members more NaN than is usual, or makes the code fail."""
    edit = partial(_nudged, target=number, place=0, amount=math.nan)
    try:
        with unvalidated_distributions():
            samples = trials.whole_call(trials.many, FIRST_SEED, edit).samples
    except FAILURES:
        return True
    nan_counts = samples.isnan().reshape(trials.many, -1).sum(1).sort().values
    usual_count = trials.first.samples[0].isnan().sum()
    return bool(nan_counts[-2] > usual_count)


def depends_on_the_size(trials: Trials) -> bool:
    """Whether a member changes with the number of members, when all noise has one value.

    For code with no other noise, whose members must then be equal. If they are not, the code is refused.
    """
    small = trials.with_equal_noise(trials.few, FIRST_SEED)
    if small is None:
        return False
    large = trials.with_equal_noise(trials.many, FIRST_SEED)
    if large is None:
        return False
    if not members_are_alike(large, list(range(trials.many))):
        if trials.makes_choices:  # picking without replacement tells members apart
            return False
        raise DqmcError(
            "sample(n) gave different samples for the same noise, and gives the same ones in every call. "
            f"{SEEDED_GENERATOR} If members have different conditions, wrap one condition at a time."
        )
    a, b = rows_of(small, large)
    allowed = tolerance_of(small.samples.dtype) * a[0].norm() + ABSOLUTE_TOLERANCE
    return bool((a[0] - b[0]).norm() > allowed)


def is_common_to_a_call(trials: Trials) -> bool:
    """Whether the other noise is the same for all members, as one scalar from NumPy is."""
    call = trials.with_equal_noise(trials.many, FIRST_SEED)
    return call is not None and members_are_alike(call, list(range(trials.many)))


def differs_by_place(trials: Trials) -> bool:
    """Whether a member's place in the call has an effect that comes again in every call, as a fixed seed's would.

    The normal draws are held at one value, and all else is renewed. The test is a two-way analysis of variance, by call
    and by place, of the samples x (calls, places, values). With d = x - its mean over the places:

        between  = calls mean((the mean of d over the calls)^2)
        residual = mean(the variance of d over the calls)

    For one normal value and no such effect, between / residual has the F law with places - 1 and (places - 1)
    (calls - 1) degrees of freedom. The means pool all the values, and the degrees stay those of one, since the values
    may be fully correlated. `between` must exceed the critical value by more than rounding could add.
    """
    from scipy.special import fdtri

    made = []
    for seed in range(FIRST_SEED, FIRST_SEED + TRIALS_WITH_CHOICES):
        call = trials.with_equal_noise(trials.many, seed, choices_vary=True)
        if call is None:
            return False
        made.append(call)
    x = torch.stack(rows_of(*made))
    calls, places = len(made), trials.many

    d = x - x.mean(1, keepdim=True)
    between = calls * d.mean(0).square().mean()
    residual = d.var(0).mean()
    critical = fdtri(places - 1, (places - 1) * (calls - 1), 1 - FALSE_ALARM)
    rounding = calls * (tolerance_of(made[0].samples.dtype) * x).square().mean()
    return bool(between > critical * residual + rounding)
