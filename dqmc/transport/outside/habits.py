"""How a sampling function draws its noise, learned from a few trial calls of 2 and 5 samples.

Spreading a draw is exact only if each of its rows goes to one member. Shapes can suggest that by coincidence, so the
trials also change some members' noise and check that the others' samples stay as they were.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.samplers.streams import torch_generator
from dqmc.transport.bases import Base
from dqmc.transport.boundary import WRONG_FORM, uncompiled, unvalidated_distributions
from dqmc.transport.checks import as_rows, tolerance_of
from dqmc.transport.noise import SPREAD, STANDARD, Noise
from dqmc.transport.outside.answering import (
    ALONE,
    Answering,
    AxisRule,
    Draw,
    Site,
    counting_others,
    other_states,
    seeded,
)

Sample = Callable[[int], Tensor]
FEW, MANY = 2, 5
CHANGED, KEPT = [0, 2, 4], [1, 3]
# Random choices can hide an interaction in one trial.
FURTHER_TRIALS = 4
PRIVATE = "a generator that dqmc cannot see"


@dataclass(frozen=True)
class Habits:
    """`axes` holds the members' axis for each line that draws normals; a function that `loops` makes one at a time."""

    axes: dict[Site, int] = field(default_factory=dict)
    loops: bool = False
    interacts: bool = False
    has_private_noise: bool = False
    has_other_noise: bool = False
    dim: int = 1
    sample_bytes: int = 0
    devices: frozenset[torch.device] = frozenset()
    dtype: torch.dtype = torch.float32

    def rule(self, rows: int) -> AxisRule:
        def axis_of(site: Site, shape: tuple[int, ...]) -> int | None:
            if self.loops and rows == 1:
                return ALONE
            axis = self.axes.get(site)
            return axis if axis is not None and shape[axis] == rows else None

        return axis_of


class TrialNoise(Noise):
    """Independent normals, after `edit(number, z)`."""

    def __init__(self, rows: int, seed: int, edit: Callable[[int, Tensor], Tensor] = lambda number, z: z) -> None:
        super().__init__(rows, seed)
        self.edit = edit

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype, base: Base = STANDARD) -> Tensor:
        z = torch.randn(self.rows, dim, generator=torch_generator(self.seed, number), device="cpu", dtype=dtype)
        return self.edit(number, z).to(device)


class Trial(NamedTuple):
    samples: Tensor
    draws: list[Draw]
    sources: set[str]
    final_states: dict[str, int]


def run_trial(sample: Sample, n: int, noise: Noise, rule: AxisRule, devices: frozenset[torch.device]) -> Trial:
    draws: list[Draw] = []
    with seeded(noise.seed, devices):
        with torch.no_grad(), uncompiled(), counting_others(noise), Answering(noise, rule, log=draws):
            samples = sample(n)
        return Trial(samples, draws, set(noise.tally) - {SPREAD}, other_states())


def _axes_of_size(draws: list[Draw], n: int) -> dict[Site, set[int]]:
    axes: dict[Site, set[int]] = {}
    for draw in draws:
        if draw.is_normal:
            fitting = {axis for axis, size in enumerate(draw.shape) if size == n}
            axes[draw.site] = axes.get(draw.site, fitting) & fitting
    return axes


def _moved(first: Trial, second: Trial) -> Tensor:
    """Which members differ between two trials."""
    a, b = as_rows(first.samples), as_rows(second.samples)
    scale = torch.cat([a, b]).std(0).norm()
    return (a - b).norm(dim=1) > tolerance_of(first.samples.dtype) * scale


def _replaced(value: Callable[[Tensor], Tensor]) -> Callable[[int, Tensor], Tensor]:
    def edit(number: int, z: Tensor) -> Tensor:
        z[CHANGED] = value(z)
        return z

    return edit


def learn_habits(sample: Sample) -> Habits:
    try:
        few = run_trial(sample, FEW, TrialNoise(FEW, 0), lambda site, shape: None, frozenset())
    except WRONG_FORM as error:
        return _of_single_calls(sample, error)
    candidates = _axes_of_size(few.draws, FEW)
    devices = frozenset(draw.device for draw in few.draws) | {few.samples.device}

    def guess(site: Site, shape: tuple[int, ...]) -> int | None:
        fitting = [axis for axis in candidates.get(site, ()) if shape[axis] == MANY]
        return fitting[0] if len(fitting) == 1 else None

    many = run_trial(sample, MANY, TrialNoise(MANY, 1), guess, devices)
    confirmed = {site: axes & candidates.get(site, set()) for site, axes in _axes_of_size(many.draws, MANY).items()}
    habits = Habits({site: min(axes) for site, axes in confirmed.items() if len(axes) == 1}, devices=devices)
    counts = [sum(draw.is_normal for draw in trial.draws) for trial in (few, many)]
    if not habits.axes and counts[1] > counts[0]:
        habits, many = _check_loop(sample, replace(habits, loops=True))
    else:
        habits = _check_batch(sample, habits, many)
    return _finished(sample, habits, many)


def _of_single_calls(sample: Sample, error: Exception) -> Habits:
    """For code that can only make one sample a call."""
    habits = Habits(loops=True)
    try:
        first = run_trial(sample, 1, TrialNoise(1, 1), habits.rule(1), habits.devices)
    except WRONG_FORM:
        raise error from None
    again = run_trial(sample, 1, TrialNoise(1, 1), habits.rule(1), habits.devices)
    differs = (as_rows(first.samples) - as_rows(again.samples)).norm() > 1e-3 * as_rows(first.samples).norm()
    devices = frozenset(draw.device for draw in first.draws)
    return _finished(sample, replace(habits, devices=devices, has_private_noise=bool(differs)), first)


def _check_batch(sample: Sample, habits: Habits, first: Trial) -> Habits:
    def trial(seed: int, value: Callable[[Tensor], Tensor] | None = None) -> Trial:
        noise = TrialNoise(MANY, seed) if value is None else TrialNoise(MANY, seed, _replaced(value))
        return run_trial(sample, MANY, noise, habits.rule(MANY), habits.devices)

    def opposite(z: Tensor) -> Tensor:
        return -1.5 * z[0]

    second = trial(1, opposite)
    if _moved(first, second)[KEPT].any():
        if not _moved(first, trial(1)).any():
            return replace(habits, axes={}, interacts=True)
        # With noise that never repeats, only a value that cannot be mistaken shows where a row goes.
        habits = replace(habits, has_private_noise=True)
        try:
            with unvalidated_distributions():
                leaks = not trial(1, lambda z: z[0] * torch.nan).samples.cpu()[KEPT].isfinite().all()
        except (*WRONG_FORM, AssertionError):
            leaks = True
        return replace(habits, axes={}, interacts=True) if leaks else habits
    if not first.sources:
        _refuse_unless_alike(second, CHANGED)
    elif habits.axes and any(_moved(trial(s), trial(s, opposite))[KEPT].any() for s in range(2, 2 + FURTHER_TRIALS)):
        return replace(habits, axes={}, interacts=True)
    return habits


def _check_loop(sample: Sample, habits: Habits) -> tuple[Habits, Trial]:
    def trial(edit: Callable[[int, Tensor], Tensor]) -> Trial:
        return run_trial(sample, MANY, TrialNoise(1, 1, edit), habits.rule(1), habits.devices)

    def still(number: int, z: Tensor) -> Tensor:
        return torch.linspace(-0.02, 0.03, z.shape[1], dtype=z.dtype)[None]

    calm = trial(still)
    last = sum(draw.is_spread for draw in calm.draws) - 1
    # The first and the last draw belong to two members at most, whichever loop is the outer one.
    if _moved(calm, trial(lambda number, z: z if number in (0, last) else still(number, z))).sum() > 2:
        is_private = bool(_moved(calm, trial(still)).any())
        return replace(habits, loops=is_private, interacts=not is_private, has_private_noise=is_private), calm
    if not calm.sources:
        _refuse_unless_alike(calm, list(range(MANY)))
    return habits, calm


def _refuse_unless_alike(trial: Trial, members: list[int]) -> None:
    rows = as_rows(trial.samples)
    gaps = (rows[members] - rows[members[0]]).norm(dim=1)
    if gaps.max() > 10 * tolerance_of(trial.samples.dtype) * max(rows.std(0).norm(), 1e-3 * rows[0].norm()):
        raise DqmcError(
            "sample(n) gave different samples for the same noise, and gives the same ones in every call. If it makes "
            "a generator from a fixed seed, remove the seed: that noise would repeat in every replicate, and the error "
            "bar would be too small. If members have different conditions, wrap one condition at a time."
        )


def _finished(sample: Sample, habits: Habits, trial: Trial) -> Habits:
    n = len(trial.samples)
    rows = 1 if habits.loops else n
    if trial.sources or habits.interacts:
        other = run_trial(sample, n, TrialNoise(rows, 0), habits.rule(rows), habits.devices)
        earlier = {draw.state for draw in trial.draws} - {None}
        repeated = [draw.site[:2] for draw in other.draws if not draw.is_spread and draw.state in earlier]
        names = [name for name, state in other.final_states.items() if state and state == trial.final_states[name]]
        if repeated or names:
            where = names[0] if names else "the draw at {}:{}".format(*repeated[0])
            raise DqmcError(
                f"sample(n) seeds itself, and part of its noise cannot be spread ({where}). That part would repeat "
                "in every replicate, and the error bar would be too small. Remove the seeding from the function, or "
                "make those numbers once outside it if they are meant to be constants."
            )
    sizes = [torch.Size(draw.shape).numel() // rows for draw in trial.draws if draw.is_normal]
    return replace(
        habits,
        has_other_noise=bool(trial.sources) or habits.has_private_noise or habits.interacts,
        dim=max([1, *sizes]),
        sample_bytes=trial.samples[0].nbytes,
        dtype=torch.float64 if trial.samples.dtype == torch.float64 else torch.float32,
    )
