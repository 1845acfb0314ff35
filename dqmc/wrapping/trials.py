"""Small calls of a sampling function on chosen noise, and the questions that the probes ask with them."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from dqmc.devices import CPU, is_out_of_memory
from dqmc.noise.rqmc import Noise
from dqmc.samplers.points import FIRST_NON_NORMAL
from dqmc.transport.adapters import CALL_ERRORS, common_prefixes
from dqmc.transport.checks import (
    SAFETY_FACTOR,
    Nudge,
    NudgedNoise,
    Rounding,
    as_rows,
    gap_between,
    negligible_gap,
    persists,
    watching_arithmetic,
)
from dqmc.wrapping.calling import Call, Edit, TrialNoise, unedited
from dqmc.wrapping.interception import AxisRule, Draw, Pattern, by_member, patterns_in, whole

# Small calls of a sampling function on chosen noise, and comparing their samples.
#
# A trial has three sources of noise, which can be changed one at a time: an `edit` changes the draws that dqmc
# replaces, a `variant` renews the choices among those, and the `seed` renews all noise that is left alone.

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


# The questions that the probes ask of a sampling function. Each changes some noise, and sees which samples move.
#
# They are this project's own heuristics, since nothing can be proven of code that is seen only from outside. The real
# run is audited too: see `differs_alone`.

# Two kinds of noise outside PyTorch's operations, as results name them. The first follows the global seeds.
UNSEEN_THREAD = "a thread or a script, which dqmc cannot intercept"
PRIVATE_GENERATOR = "a generator that dqmc cannot see"

# A random choice, such as a resampling, can come out the same, or hide an interaction, in one trial.
TRIALS_WITH_CHOICES = 8
# Normals whose uniforms are within 3e-7 of 0 and 1, so that nearly any choice falls differently on the two.
EXTREMES = (-5.0, 5.0)
# A changed neighbour gets member 0's normals times this, which moves both their signs and their sizes.
CHANGE = -1.5
# A nudge to one member's noise must move another by this share of that one's move; an adaptive step does far less.
NUDGE, NOTABLE_PULL = 0.1, 0.05
# One to a choice must be large enough to change it.
CHOICE_NUDGE = 3.0
# Where no call repeats, a push must stand out from that noise. It stays small enough for exp(PUSH) in float16.
PUSH = 8.0
# The calls for each push are doubled while the outcome is in doubt.
PUSH_CALLS = (8, 16, 32, 64)
# The level of the F test of a push.
FALSE_ALARM = 1e-4
# The calls for the test of places are doubled while its ratio is above this, and a refusal needs this level.
PLACE_CALLS, SUSPECT_RATIO, SURE = (8, 16, 32, 64, 128), 1.5, 1e-6
# The search for one draw that reaches several members gives up after this many calls. Its nudge shrinks, down to this
# share, while that changes which draws are made.
MAX_SEARCH_CALLS, SMALLEST_SCALE = 32, 1 / 64
# A pool's other candidates become a z + b, for each (a, b). By most scores, one of these makes them the best.
RIVALS = ((1.0, 4.0), (1.0, -4.0), (0.1, 0.0), (-1.0, 0.0), (-1.0, 1.0), (-1.0, -1.0))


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
        return trials.has_stayed(1, before, after) and (not is_strict or trials.are_alike(after, slice(None, None, 2)))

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
    first = trials.first

    def gap_to(call: Call) -> float:
        return gap_between(call.samples, first.samples)

    tries = TRIALS_WITH_CHOICES if is_likely or first.has_other_draws else 1
    with_other_seeds = (trials.whole_call(trials.few, seed) for seed in range(NEXT_SEED, NEXT_SEED + tries))
    moved = next((call for call in with_other_seeds if not trials.is_negligible(gap_to(call), call, first)), None)
    if moved is None:
        return None
    with_same_seed = max((trials.whole_call(trials.few, FIRST_SEED) for _ in range(tries)), key=gap_to)
    if not gap_to(with_same_seed):
        return UNSEEN_THREAD
    if not trials.are_same(first, with_same_seed):
        return PRIVATE_GENERATOR
    return None if trials.are_same(first, moved) else UNSEEN_THREAD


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
        return trials.are_same(before, trials.whole_call(trials.many, FIRST_SEED, partial(pushed, extreme)))

    return not all(attempted(partial(stays, extreme)) for extreme in EXTREMES)


def members_interact(trials: Trials, second: Call, other_noise: str | None) -> bool:
    """Whether one value of the noise reaches several members. This needs no knowledge of the layout.

    One value of a draw that grows with the call gets a NUDGE, and member i moves by d_i = |after_i - before_i|. Members
    interact if the second largest d_i is above NOTABLE_PULL times the largest, and that one is not negligible. Code
    whose calls do not repeat, by a private generator or by its kernels, needs a statistical test instead.
    """
    number = _growing_draw(trials, second)
    if number is None:
        return False
    if other_noise == PRIVATE_GENERATOR:
        # A long particle filter forgets its first draw, and its last comes after all resampling.
        late = _growing_normals(trials.first, second)[1:-1][-1:]
        return any(_push_reaches_several(trials, second, each) for each in (number, *late))

    tries = TRIALS_WITH_CHOICES if other_noise or trials.makes_choices else 1
    for seed in range(FIRST_SEED, FIRST_SEED + tries):
        if seed == FIRST_SEED and trials.few > 1:
            before = trials.first
        else:
            before = trials.whole_call(trials.many, seed, variant=seed)
        # Each try has its own choices, and nudges another value: the first, and then from the end.
        edit = partial(_nudged, target=number, place=-seed)
        after = trials.whole_call(len(before.samples), seed, edit, variant=seed)
        if before.non_normal_draws != after.non_normal_draws:
            continue  # a changed choice has passed the later values to other members
        rows_before, rows_after = rows_of(before, after)
        d = (rows_after - rows_before).norm(dim=1).sort().values
        if d[-2] <= NOTABLE_PULL * d[-1] or trials.is_negligible(d[-1].item(), before, after):
            continue
        repeat = trials.whole_call(len(before.samples), seed, variant=seed)
        if trials.is_negligible(gap_between(repeat.samples, before.samples), before):
            return True
        return _push_reaches_several(trials, second, number)
    return False


def any_draw_reaches_several(trials: Trials, members: int) -> bool:
    """The question of `members_interact` for all draws that grow, in a call of this many members.

    A long particle filter forgets its first draw, and few of its members leave descendants. So k values of every draw
    are nudged at once, in each half of the members by turns. In independent members, one draw's k values move at most
    k. If more move, the draws are split until each part moves at most k, or a single draw moves more.
    """
    before = trials.larger_call(members)
    members = len(before.samples)
    if _selects_from_a_pool(trials, before):
        return True
    growing = _growing_normals(trials.first, before) or _growing_choices(trials.first, before)
    if not growing:
        return False
    by_chance = gap_between(trials.whole_call(members, FIRST_SEED).samples, before.samples)
    negligible = negligible_gap(before.samples) / math.sqrt(before.samples[0].numel())  # for one value
    calls = 0

    def moves_more(numbers: list[int], slots: range, scale: float = 1.0) -> bool | None:
        """None if a changed choice has passed later values to other members, or has moved a resampling."""
        nonlocal calls
        calls += 1

        def nudged(number: int, z: Tensor) -> Tensor:
            if number in numbers:
                each = max(z.shape[1] // members, 1)
                places = [(slot * each + slot % each) % z.shape[1] for slot in slots]
                z[0, places] += scale * (NUDGE if number < FIRST_NON_NORMAL else CHOICE_NUDGE)
            return z

        after = attempted(partial(trials.whole_call, members, FIRST_SEED, nudged))
        if after is None or after.draws != before.draws:
            return None
        rows_before, rows_after = rows_of(before, after)
        d = (rows_after - rows_before).norm(dim=1).sort(descending=True).values.tolist()
        # Only one draw's moves can be compared, as early ones fade. The largest may be that of a choice that tipped.
        pull = NOTABLE_PULL * d[len(slots) // 2] if len(numbers) == 1 else 0.0
        return d[len(slots)] > max(pull, abs(scale) * negligible, SAFETY_FACTOR * by_chance)

    def search(numbers: list[int], slots: range, scale: float = 1.0) -> bool:
        moves = calls < MAX_SEARCH_CALLS and moves_more(numbers, slots, scale)
        if moves is False:
            return False
        if moves is None and scale > SMALLEST_SCALE:
            return search(numbers, slots, scale / 4)
        if len(numbers) == 1:  # a rejection that tips shifts the later members too, but hardly for both signs
            return bool(moves) and all(moves_more(numbers, slots, scale * each) for each in (-0.5, 0.5))
        half = len(numbers) // 2
        return search(numbers[half:], slots, scale) or search(numbers[:half], slots, scale)

    # Where each member has draws of its own, in turn or in a run, one member's show that it is alone.
    if len(before.draws) * trials.few == len(trials.first.draws) * members:
        own = growing[::members], growing[: max(len(growing) // members, 1)]
        if any(moves_more(numbers, range(1)) is False for numbers in own):
            return False
    return any(search(growing, slots) for slots in (range(members // 2), range(members // 2, members)))


def _selects_from_a_pool(trials: Trials, large: Call) -> bool:
    """Whether the first member needs noise that cannot be its own, in draws with more rows than there are members.

    Most candidates of a pool reach no member, so a nudge shows nothing. Here independence must be shown instead. In
    runs of rows, in turns, or by rejection, the first member's rows lie in the first half, or at multiples of the
    number of members. It must stay as it was when all the others change.
    """
    members = len(large.samples)
    others = _rows_of_others(trials.first.normal_draws, large.normal_draws, trials.few, members, 0)
    others |= _rows_of_others(
        trials.first.non_normal_draws, large.non_normal_draws, trials.few, members, FIRST_NON_NORMAL
    )

    def call(turn: int, a: float = 1.0, b: float = 0.0) -> Call:
        def edit(number: int, z: Tensor) -> Tensor:
            if number not in others or z.shape[1] != len(others[number]):
                return z
            z = z.roll(turn * z.shape[1] // len(RIVALS), 1)  # the best candidate has another place in each turn
            return torch.where(others[number], a * z + b, z)

        return trials.whole_call(members, FIRST_SEED, edit)

    def has_moved(turn: int) -> bool:
        before, after = call(turn), call(turn, *RIVALS[turn])
        rows_before, rows_after = rows_of(before, after)
        d = (rows_after - rows_before).norm(dim=1)
        return bool(d[0] > NOTABLE_PULL * d.max()) and not trials.has_stayed(0, before, after)

    return bool(others) and any(attempted(partial(has_moved, turn)) for turn in range(len(RIVALS)))


def _rows_of_others(small: list[Draw], large: list[Draw], few: int, members: int, first: int) -> dict[int, Tensor]:
    """By the number of each draw that may be a pool, a flat mask. A loop of equal draws counts as their rows."""
    in_small, in_large, seen, masks = Counter(small), Counter(large), Counter[Draw](), {}
    for number, draw in enumerate(large, first):
        place, seen[draw] = seen[draw], seen[draw] + 1
        if draw.couples_last_axis:
            continue
        if in_small[draw]:
            is_a_pool = in_large[draw] > max(members, in_small[draw])
            if is_a_pool and 2 * place >= in_large[draw] and place % max(members // few, 1):
                masks[number] = torch.ones(math.prod(draw.shape), dtype=torch.bool, device=CPU)
            continue
        for axis, size in enumerate(draw.shape):
            rest = draw.shape[:axis], draw.shape[axis + 1 :]
            if size > members and any((each.shape[:axis], each.shape[axis + 1 :]) == rest for each in in_small):
                rows = torch.arange(size, device=CPU).view(-1, *[1] * len(rest[1]))
                masks[number] = ((2 * rows >= size) & (rows % members > 0)).expand(draw.shape).flatten()
    return masks


def _growing_normals(small: Call, large: Call) -> list[int]:
    """The numbers of the large call's normal draws, less the shared ones, which the small call makes as often."""
    in_small, in_large = Counter(small.normal_draws), Counter(large.normal_draws)
    return [number for number, draw in enumerate(large.normal_draws) if in_small[draw] != in_large[draw]]


def _growing_choices(small: Call, large: Call) -> list[int]:
    """The same for choices. A permutation is left out, since it may only put the members in another order."""
    in_small, in_large = Counter(small.draws), Counter(large.draws)
    choices = enumerate(large.non_normal_draws, FIRST_NON_NORMAL)
    return [number for number, draw in choices if in_small[draw] != in_large[draw] and not draw.couples_last_axis]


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
    return next((index for index, (this, that) in enumerate(zip(these, those, strict=False)) if this != that), None)


def _nudged(number: int, z: Tensor, *, target: int, place: int) -> Tensor:
    """An `Edit` that adds NUDGE to one value of the draw `target`."""
    if number == target:
        z[0, place % z.shape[1]] += NUDGE
    return z


def _push_reaches_several(trials: Trials, second: Call, number: int) -> bool:
    """Whether pushing one member's part of the normal draw `number` changes the law of two members, or the code fails.

    That part is its row if the draw has one axis of members, and else one value. It goes to -PUSH, stays, and goes to
    PUSH, for several calls each. Each value of the samples x (calls, pushes, members, values), and of |x|, is tested by

        between  = calls (the variance over the pushes of the mean over the calls)
        residual = the mean over the pushes of the variance over the calls

    Their ratio has the F law, and the level is Bonferroni's. A residual is raised to the mean of its member's, since
    that of a discrete value can be 0 by chance.
    """
    from scipy.special import fdtrc

    if number >= len(second.normal_draws):
        return False
    draw, n = second.normal_draws[number], trials.many
    axis = by_member(patterns_in(trials.first.draws, trials.few), n)(draw)

    def pushed(push: float, drawn: int, z: Tensor) -> Tensor:
        if drawn == number and push:
            part = z[0, :1] if axis is None else z.view(*draw.shape, -1).select(axis, 0)
            part.copy_(push * part.sign())
        return z

    pushes = (-PUSH, 0.0, PUSH)
    made: list[Call] = []

    def p_value(calls: int) -> float:
        """Of the member that is moved second most surely, once there are this many calls for each push."""
        for seed in range(len(made) // len(pushes), calls):
            made.extend(trials.whole_call(n, seed, partial(pushed, push)) for push in pushes)
        x = torch.stack(rows_of(*made)).unflatten(0, (calls, len(pushes)))
        x = torch.cat([x, x.abs()], -1)
        between = calls * x.mean(0).var(0)
        residual = x.var(0).mean(0)
        ratios = (between / residual.clamp(min=residual.mean(1, keepdim=True))).nan_to_num(0.0)
        second_largest = ratios.amax(1).sort().values[-2].item()
        return float(ratios.numel() * fdtrc(len(pushes) - 1, len(pushes) * (calls - 1), second_largest))

    for calls in PUSH_CALLS:
        p = attempted(partial(p_value, calls))
        if p is None or p < FALSE_ALARM:
            return True
        if p >= 1:
            break
    return False


def depends_on_the_size(trials: Trials) -> bool | None:
    """Whether a member changes with the number of members, when all noise has one value.

    For code with no other noise, whose members must then be equal. None if they differ by their place.
    """
    small = trials.with_equal_noise(trials.few, FIRST_SEED)
    if small is None or (large := trials.with_equal_noise(trials.many, FIRST_SEED)) is None:
        return False
    if not trials.are_alike(large):
        return False if trials.makes_choices else None  # picking without replacement tells members apart
    return not trials.is_rounding(gap_between(small.samples[:1], large.samples[:1]), small, large)


def is_common_to_a_call(trials: Trials) -> bool:
    """Whether the other noise is the same for all members, as one scalar from NumPy is."""
    call = trials.with_equal_noise(trials.many, FIRST_SEED)
    return call is not None and trials.are_alike(call)


def differs_by_place(trials: Trials, places: int) -> bool:
    """Whether a member's place in the call has an effect that comes again in every call, as a fixed seed's would.

    The normal draws are held at one value, and all else is renewed. The test is a two-way analysis of variance, by call
    and by place, of the samples x (calls, places, values). With d = x - its mean over the places:

        between  = calls mean((the mean of d over the calls)^2)
        residual = mean(the variance of d over the calls)

    For one normal value and no such effect, between / residual has the F law with places - 1 and (places - 1)
    (calls - 1) degrees of freedom. The means pool all the values, and the degrees stay those of one, since the values
    may be fully correlated. The places' effect must also be more than rounding.
    """
    from scipy.special import fdtrc

    made: list[Call] = []
    places = len(trials.larger_call(places).samples)
    for calls in PLACE_CALLS:
        for seed in range(FIRST_SEED + len(made), FIRST_SEED + calls):
            call = trials.with_equal_noise(places, seed, choices_vary=True)
            if call is None:
                return False
            made.append(call)
        x = torch.stack(rows_of(*made))
        d = x - x.mean(1, keepdim=True)
        ratio = (calls * d.mean(0).square().mean() / d.var(0).mean()).item()
        if not ratio > SUSPECT_RATIO:
            return False
        if fdtrc(places - 1, (places - 1) * (calls - 1), ratio) < SURE:
            return not trials.is_rounding(d.mean(0).norm(dim=1).max().item(), made[0])
    return False
