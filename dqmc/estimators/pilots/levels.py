"""Choose the step counts, and the points at each, that give the least variance for a budget.

The budget is what one level would cost: n full samples a replicate. The pilot is paid from it and thrown away, so the
estimate stays unbiased.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.estimators.averaging.rounds import Levels, cost_of, level_points
from dqmc.estimators.driver import Term, driver_for
from dqmc.estimators.integrands.corrections import LevelCorrection, full_steps
from dqmc.estimators.integrands.integrand import Evaluated, Integrand
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.pilots.tuning import Tuned
from dqmc.estimators.plan import Plan
from dqmc.samplers import IID, LatinHypercube, Sampler
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.streams import Purpose, spawn
from dqmc.transfers import to_host
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.outside.sampling import nearest_divisor

PILOT_SHARE = 0.08
LADDER_RATIO = 3.0
GROUPS, MIN_GROUP, MAX_GROUP = 8, 2, 256
# Predicted variances are rough, so one level stays unless several are this many times better.
WINNING_MARGIN = 1.3
# The variance of a difference falls like steps^-1 where samples change mode, and like steps^-2 where none does.
SLOWEST_DECAY, FASTEST_DECAY = 1.0, 2.0
# With no pilot, the first difference is taken to have this share of f's variance.
GUESSED_SHARE = 0.1
# A pair's own variance and the other pairs' power law count equally at this many samples.
TRUSTED_SAMPLES = 64
# A difference that spans several pairs has the p-norm of their variances. An ODE solver's errors line up, which is
# p = 1/2. With added noise they are uncorrelated, so the variances add.
NOISY_POWER = 1.0


class Variance(NamedTuple):
    """The total variance of one sample, and how many times less a group of even points has than independent ones."""

    variance: float
    gain: float


def choose_levels(tuned: Tuned, runner: Runner) -> tuple[Tuned, Levels | None]:
    """The run with its pilot paid for, and the levels: None where one is best."""
    (record,) = runner("levels", 1, lambda _: _pilot(tuned.integrand, tuned.plan))
    levels = dict(record["levels"]) or None
    words = tuned.description + (f", {len(levels)} levels" if levels else ", one level (more would not pay)")
    if "network_calls" not in record:  # a pilot that an earlier release saved
        model = tuned.integrand.transport
        record = record | {"network_calls": record["cost"] * model.calls_per_sample() // model.cost}
    spent = {name: getattr(tuned, name) + record[name] for name in ("evaluations", "cost", "network_calls", "seconds")}
    return replace(tuned, plan=replace(tuned.plan, **record.get("sizes", {})), description=words, **spent), levels


def _within(plan: Plan, dim: int, samples: int) -> dict[str, int]:
    """Sizes for one level that cost at most this many samples. A set that needs a power of two keeps its size."""
    if plan.has_tolerance or samples >= plan.n * plan.replicates:
        return {}
    if _has_any_size(plan.sampler, dim, plan.n):
        return {"n": max(samples // plan.replicates, 1)}
    return {"replicates": samples // plan.n} if samples // plan.n > 2 else {"n": max(plan.n // 2, 1)}


def _ladder(integrand: Integrand, plan: Plan) -> list[int]:
    steps = full_steps(integrand.transport)
    if isinstance(plan.control_steps, Sequence) and plan.control_steps != "auto":
        given = sorted({int(level) for level in plan.control_steps} - {steps})
        return [*given, full_steps(integrand.transport, max(given, default=0))]
    ladder = [steps]
    while ladder[0] / LADDER_RATIO >= (1.5 if steps <= 32 else 3):
        ladder.insert(0, nearest_divisor(steps, ladder[0] / LADDER_RATIO))
    return ladder


def _group_sizes(ladder: list[int], allowed: float) -> list[int]:
    """For as many of the coarsest pairs as can be afforded, with about the same cost for each."""
    costs = [GROUPS * (low + high) for low, high in pairwise(ladder)]
    while MIN_GROUP * sum(costs) > allowed / 1.5 and len(costs) > 1:
        costs.pop()
    if not costs or MIN_GROUP * sum(costs) > allowed:
        return []
    sizes = [MIN_GROUP] * len(costs)
    while True:
        spent = [size * cost for size, cost in zip(sizes, costs, strict=True)]
        cheapest = min((i for i, size in enumerate(sizes) if size < MAX_GROUP), key=spent.__getitem__, default=None)
        if cheapest is None or sum(spent) + spent[cheapest] > allowed:
            return sizes
        sizes[cheapest] *= 2


class _Moments:
    """The sum of the values and of their squares, about the first value and in the first unit that `shared` was given.

    One unit for all pairs keeps squares finite.
    """

    def __init__(self, shared: dict[str, Tensor]) -> None:
        self.shared = shared
        self.total = self.squares = torch.zeros((), dtype=torch.float64, device="cpu")

    def add(self, batch: Evaluated) -> None:
        assert batch.values is not None
        values = batch.values.nan_to_num(0.0).reshape(len(batch.values), 2, -1)
        values = values / self.shared.setdefault("unit", values[:, 0].abs().max().clamp(min=1e-300)).to(values)
        values = values - self.shared.setdefault("centre", values[0]).to(values)
        self.total, self.squares = self.total + values.sum(0), self.squares + values.square().sum((0, 2))


def _measure(
    integrand: Integrand, plan: Plan, pair: tuple[int, int], size: int, shared: dict[str, Tensor]
) -> list[Variance]:
    """Of f at the coarser step count, and of the difference."""
    points = level_points(plan, spawn(plan.seed, Purpose.PILOT, 2, pair[0]), GROUPS, size, size)
    term = Term(LevelCorrection(integrand, *pair, beside=True), points, range(size), together=True)
    shared.pop("centre", None)
    groups = driver_for(integrand, plan).accumulate(term, partial(_Moments, shared), on_device=True)
    totals, squares = to_host(
        torch.stack([group.total for group in groups]),
        torch.stack([group.squares for group in groups]).sum(0),
    )
    between = (totals / size).var(0).sum(1)
    variances = squares / (GROUPS * size) - (totals.mean(0) / size).square().sum(1) + between / GROUPS
    gains = (variances / (size * between)).nan_to_num(1.0).clamp(1e-3, size**2)
    return [
        Variance(max(variance, 0.0), gain) for variance, gain in zip(variances.tolist(), gains.tolist(), strict=True)
    ]


def _pilot(integrand: Integrand, plan: Plan) -> Record:
    started, ladder, is_free = time.perf_counter(), _ladder(integrand, plan), plan.control_steps == "auto"
    steps, budget = ladder[-1], plan.n * plan.replicates * ladder[-1]
    measured: list[tuple[int, Variance, Variance]] = []
    evaluations, cost, calls, unit = 0, 0, 0, dict[str, Tensor]()
    for pair, size in zip(pairwise(list(ladder)), _group_sizes(ladder, PILOT_SHARE * budget), strict=False):
        evaluations, cost = evaluations + 2 * GROUPS * size, cost + GROUPS * size * sum(pair)
        calls += GROUPS * size * sum(map(integrand.transport.calls_per_sample, pair))
        try:
            alone, difference = _measure(integrand, plan, pair, size, unit)
            measured.append((size, alone, difference))
        except (*CALL_ERRORS, ZeroDivisionError, AssertionError):
            if not is_free:
                raise
            ladder, measured = ladder[ladder.index(pair[1]) :], []  # the model cannot work with so few steps
    levels: Levels = {}
    if len(ladder) > 1 and (measured or not is_free):
        transport, each = integrand.transport, (budget - cost) / plan.replicates
        model = _Model(ladder, measured, plan, transport.traits.adds_noise and transport.draw_schedule.per_step > 0)
        grown = partial(_next_size, plan.sampler, transport.dim)
        options = [_allocated(model, choice, each, grown) for choice in _choices(ladder, is_free)]
        affordable = [option for option in options if not is_free or plan.replicates * cost_of(option) <= budget - cost]
        levels = min(affordable, key=model.variance, default={})
        if is_free and levels and WINNING_MARGIN * model.variance(levels) >= model.variance({steps: plan.n}):
            levels = {}
    seconds = time.perf_counter() - started
    sizes = {} if levels else _within(plan, integrand.transport.dim, (budget - cost) // steps)
    return {
        "levels": list(levels.items()),
        "sizes": sizes,
        "evaluations": evaluations,
        "cost": cost,
        "network_calls": calls,
        "seconds": seconds,
    }


def _choices(ladder: list[int], is_free: bool) -> Iterator[list[int]]:
    for count in range(1, len(ladder)) if is_free else [len(ladder) - 1]:
        yield from ([*lower, ladder[-1]] for lower in combinations(ladder[:-1], count))


def _steadied(found: list[float], sizes: list[int], ladder: list[int]) -> list[float]:
    """The variances of few differences, drawn towards the power law that fits them all.

    Whether one sample of a dear pair changes mode is luck, and would otherwise decide the levels.
    """
    if len(found) < 3 or min(found) <= 0:
        return found
    logs, counts = np.log(ladder[: len(found)]), GROUPS * np.array(sizes)
    shapes = np.exp(-np.linspace(SLOWEST_DECAY / 2, FASTEST_DECAY, 16)[:, None] * logs)
    shares = np.sqrt(counts) / np.sqrt(counts).sum()
    laws = shapes * ((found / shapes) @ shares)[:, None]
    law = laws[(np.log(laws) @ shares).argmin()]  # the most likely one, for variances with gamma errors
    return list((counts * found + TRUSTED_SAMPLES * law) / (counts + TRUSTED_SAMPLES))


class _Model:
    """The variance of any choice of levels from the ladder, predicted from the pilot's pairs."""

    def __init__(
        self, ladder: list[int], measured: list[tuple[int, Variance, Variance]], plan: Plan, is_noisy: bool
    ) -> None:
        self.ladder, self.power = ladder, NOISY_POWER if is_noisy else 0.5
        sizes = [size for size, _, _ in measured] or [MIN_GROUP]
        alone = [term.variance for _, term, _ in measured] or [1.0]
        self.alone = [alone[min(i, len(alone) - 1)] for i in range(len(ladder))]
        self.alone = [max(variance, alone[-1]) for variance in self.alone]
        found = _steadied([term.variance for _, _, term in measured] or [GUESSED_SHARE], sizes, ladder)
        decay = SLOWEST_DECAY
        if len(found) > 1 and found[-1] > 0 and found[-2] > 0:
            decay = math.log(found[-2] / found[-1]) / math.log(ladder[len(found) - 1] / ladder[len(found) - 2])
            decay = min(max(decay, SLOWEST_DECAY), (SLOWEST_DECAY + FASTEST_DECAY) / 2)
        self.between: list[float] = []
        for i, steps in enumerate(ladder[:-1]):
            fall = FASTEST_DECAY if i < len(found) else decay
            followed = self.between[-1] * (ladder[i - 1] / steps) ** fall if i else 0.0
            # The next sample of the coarsest pair might have changed mode.
            unseen = alone[-1] / (GROUPS * sizes[0]) * ladder[0] / steps if measured else 0.0
            self.between.append(max(found[i] if i < len(found) else 0.0, followed, unseen))

        # Even points gain like a power of their number. Nothing is assumed beyond the sizes that one level would have.
        logs = sum(math.log(size) for size in sizes)
        self.rates = [max(sum(math.log(terms[part].gain) for _, *terms in measured) / logs, 0.0) for part in (0, 1)]
        self.rates = [0.0, 0.0] if isinstance(plan.sampler, IID) else self.rates
        self.largest = plan.n

    def level_variance(self, steps: int, coarser: int, count: int) -> float:
        high = self.ladder.index(steps)
        variance = self.alone[high]
        if coarser:
            spanned = self.between[self.ladder.index(coarser) : high]
            variance = sum(part**self.power for part in spanned) ** (1 / self.power)
        return variance / count / min(count, self.largest) ** self.rates[bool(coarser)]

    def variance(self, levels: Levels) -> float:
        terms = zip(levels.items(), [0, *levels], strict=False)
        return sum(self.level_variance(steps, coarser, count) for (steps, count), coarser in terms)


def _allocated(model: _Model, choice: list[int], budget: float, grown: Callable[[int], int]) -> Levels:
    """Keep growing the level that removes the most variance for its cost."""
    levels = dict.fromkeys(choice, 1)
    while True:
        options = [more for steps in choice if cost_of(more := levels | {steps: grown(levels[steps])}) <= budget]
        if not options:
            return levels
        variance, cost = model.variance(levels), cost_of(levels)
        levels = max(options, key=lambda more: (variance - model.variance(more)) / (cost_of(more) - cost))


def _has_any_size(sampler: Sampler, dim: int, count: int) -> bool:
    """A Latin hypercube can have any size, which wastes less of the budget. Other sets need a power of two."""
    is_latin = isinstance(sampler, Automatic) and not Automatic().prefers_sobol(count, dim)
    return is_latin or isinstance(sampler, IID | LatinHypercube)


def _next_size(sampler: Sampler, dim: int, count: int) -> int:
    more = count + max(count // 4, 1)
    return more if _has_any_size(sampler, dim, more) else 1 << count.bit_length()
