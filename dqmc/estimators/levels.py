"""The pilot of multilevel Monte Carlo: the step counts, and the points at each, with the least variance for a budget.

The budget is what one level would cost, n full samples a replicate, and the pilot is paid from it.

1. Lay out a ladder of step counts, unless the user gave one.
2. Measure the variances at its coarsest pairs, and extend them to the others.
3. Share what is left of the budget among the levels. With `control_steps="auto"`, do that for
   every choice of rungs, and take the best, or a single level if that is nearly as good.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU, to_host
from dqmc.estimators.driver import Term, driver_for
from dqmc.estimators.integrand import Evaluated, Integrand, LevelCorrection, full_steps
from dqmc.estimators.plan import Plan, Record, Runner
from dqmc.estimators.rounds import Levels, cost_of, level_points
from dqmc.estimators.tuning import Tuned
from dqmc.noise.coarse import nearest_divisor
from dqmc.samplers import IID, LatinHypercube, Sampler
from dqmc.samplers.latin import Automatic
from dqmc.samplers.points import Purpose, spawn
from dqmc.transport import Transport
from dqmc.transport.adapters import CALL_ERRORS

MAX_PILOT_SHARE = 0.08
# Each rung has about this many times fewer steps than the next.
LADDER_RATIO = 3.0
# The ladder ends at about MIN_RUNG steps. A solver of up to FEW_STEPS would have few rungs, so it may go lower.
MIN_RUNG = 3
FEW_STEPS, MIN_RUNG_OF_FEW_STEPS = 32, 1.5
# Predicted variances are rough, so one level stays unless several are this many times better.
WINNING_MARGIN = 1.3
# Paying for the pilot with whole replicates must leave this many, for the error bar.
MIN_REPLICATES = 3

# A pair of step counts, and the size of each of its groups.
Trial = tuple[tuple[int, int], int]


class _Measured(NamedTuple):
    """The rungs at which the model works, and the variances of the first `pairs` of those."""

    ladder: list[int]
    pairs: list[PairVariances]


def choose_levels(tuned: Tuned, runner: Runner) -> tuple[Tuned, Levels | None]:
    """The run with its pilot paid for, and the levels: None where one is best."""
    (saved,) = runner("levels", 1, lambda _: _pilot(tuned.integrand, tuned.plan))
    record = _in_current_format(saved, tuned.integrand.transport)
    levels = dict(record["levels"]) or None
    outcome = f"{len(levels)} levels" if levels else "one level (more would not pay)"
    paid = replace(
        tuned,
        plan=replace(tuned.plan, **record["sizes"]),
        description=f"{tuned.description}, {outcome}",
        evaluations=tuned.evaluations + record["evaluations"],
        seconds=tuned.seconds + record["seconds"],
        cost=tuned.cost + record["cost"],
        network_calls=tuned.network_calls + record["network_calls"],
    )
    return paid, levels


def _in_current_format(record: Record, transport: Transport) -> Record:
    """A pilot that an earlier release saved may lack `sizes` and `network_calls`."""
    record = {"sizes": {}} | record
    if "network_calls" not in record:
        record["network_calls"] = record["cost"] * transport.calls_per_sample() // transport.cost
    return record


def _pilot(integrand: Integrand, plan: Plan) -> Record:
    """The `levels`; if there are none, the plan's new `sizes`; and what the pilot spent, on failed trials too."""
    started = time.perf_counter()
    transport = integrand.transport
    ladder = _ladder(transport, plan)
    steps = ladder[-1]
    budget = plan.n * plan.replicates * steps
    trials = list(zip(pairwise(ladder), group_sizes(ladder, MAX_PILOT_SHARE * budget), strict=False))
    measured = _measure(integrand, plan, ladder, trials)

    # Each point of a trial is one sample at each of its two step counts.
    spent = [(k, GROUPS * size) for pair, size in trials for k in pair]
    cost = sum(samples * k for k, samples in spent)
    levels = _best_levels(transport, plan, measured, budget - cost)
    return {
        "levels": list(levels.items()),
        "sizes": {} if levels else _single_level_sizes(plan, transport.dim, (budget - cost) // steps),
        "evaluations": sum(samples for _, samples in spent),
        "cost": cost,
        "network_calls": sum(samples * transport.calls_per_sample(k) for k, samples in spent),
        "seconds": time.perf_counter() - started,
    }


def _ladder(transport: Transport, plan: Plan) -> list[int]:
    """Rising step counts that end at the model's own."""
    steps = full_steps(transport)
    if isinstance(plan.control_steps, Sequence) and plan.control_steps != "auto":
        given = sorted({int(k) for k in plan.control_steps} - {steps})
        full_steps(transport, max(given, default=0))  # refuses more steps than the model's
        return [*given, steps]
    min_rung = MIN_RUNG_OF_FEW_STEPS if steps <= FEW_STEPS else MIN_RUNG
    ladder = [steps]
    while ladder[0] / LADDER_RATIO >= min_rung:
        ladder.insert(0, nearest_divisor(steps, ladder[0] / LADDER_RATIO))
    return ladder


def _measure(integrand: Integrand, plan: Plan, ladder: list[int], trials: list[Trial]) -> _Measured:
    """If the model fails on a pair of an automatic ladder, that has too few steps, and the ladder starts above it."""
    pairs: list[PairVariances] = []
    unit = None
    for (coarse, fine), size in trials:
        try:
            variances, unit = measure_pair(integrand, plan, (coarse, fine), size, unit)
        except (*CALL_ERRORS, ZeroDivisionError, AssertionError):
            if plan.control_steps != "auto":
                raise
            ladder = ladder[ladder.index(fine) :]
            pairs = []
        else:
            pairs.append(variances)
    return _Measured(ladder, pairs)


def _best_levels(transport: Transport, plan: Plan, measured: _Measured, budget: int) -> Levels:
    """For `budget` solver steps over all replicates. Empty if a single level should run."""
    ladder, pairs = measured
    is_automatic = plan.control_steps == "auto"
    if len(ladder) == 1 or (is_automatic and not pairs):
        return {}
    model = fit_variance_model(
        ladder,
        pairs,
        plan.n,
        adds_noise=transport.traits.adds_noise and transport.draw_schedule.per_step > 0,
        is_stratified=not isinstance(plan.sampler, IID),
    )

    def allocated(step_counts: list[int]) -> Levels:
        return allocate(model, step_counts, budget / plan.replicates, plan.sampler, transport.dim)

    if not is_automatic:
        return allocated(ladder)
    candidates = [allocated(step_counts) for step_counts in sub_ladders(ladder)]
    affordable = [levels for levels in candidates if plan.replicates * cost_of(levels) <= budget]
    if not affordable:
        return {}
    best = min(affordable, key=model.variance)
    baseline = {ladder[-1]: plan.n}
    if WINNING_MARGIN * model.variance(best) >= model.variance(baseline):
        return {}
    return best


def _single_level_sizes(plan: Plan, dim: int, samples: int) -> dict[str, int]:
    """The change to the plan's `n` or `replicates` that fits a single level into the `samples` that the pilot left."""
    if plan.has_tolerance or samples >= plan.n * plan.replicates:
        return {}
    if allows_any_size(plan.sampler, dim, plan.n):
        return {"n": max(samples // plan.replicates, 1)}
    if samples // plan.n >= MIN_REPLICATES:
        return {"replicates": samples // plan.n}
    return {"n": max(plan.n // 2, 1)}


# What the multilevel pilot measures: the variances at pairs of neighbouring step counts.
#
# A pair (k, k') gives f_k, which is f after k steps, and the level correction f_k' - f_k on the same noise. Its samples
# come in GROUPS independent RQMC point sets, so the scatter of the groups' means also shows what stratification gains.

GROUPS = 8
MIN_GROUP_SIZE, MAX_GROUP_SIZE = 2, 256
# The dearest pairs are left out until the others' smallest groups fit this many times, so that some groups can grow.
HEADROOM = 1.5
# A measured gain enters through its logarithm, so it is kept above this.
MIN_GAIN = 1e-3
# A floor on a divisor, for an f that is zero.
MIN_UNIT = 1e-300
# The key of this pilot's streams, below the pilots' seed.
PAIRS_STREAM = 2


class TermVariance(NamedTuple):
    """One sample's variance, summed over f's components; and how many times less a group has than independent ones."""

    variance: float
    gain: float


class PairVariances(NamedTuple):
    """Of f at a pair's coarser step count, and of its level correction, from GROUPS groups of `group_size`."""

    group_size: int
    coarse: TermVariance
    correction: TermVariance


def group_sizes(ladder: list[int], budget: float) -> list[int]:
    """A power of two for as many of the ladder's coarsest pairs as `budget` solver steps afford, which may be none.

    The pair that has cost least so far doubles next, so all end with about the same cost.
    """
    unit_costs = [GROUPS * (coarse + fine) for coarse, fine in pairwise(ladder)]
    while len(unit_costs) > 1 and MIN_GROUP_SIZE * sum(unit_costs) > budget / HEADROOM:
        unit_costs.pop()
    if not unit_costs or MIN_GROUP_SIZE * sum(unit_costs) > budget:
        return []
    sizes = [MIN_GROUP_SIZE] * len(unit_costs)
    while True:
        costs = [size * unit_cost for size, unit_cost in zip(sizes, unit_costs, strict=True)]
        may_grow = [pair for pair, size in enumerate(sizes) if size < MAX_GROUP_SIZE]
        cheapest = min(may_grow, key=costs.__getitem__, default=None)
        if cheapest is None or sum(costs) + costs[cheapest] > budget:
            return sizes
        sizes[cheapest] *= 2


def measure_pair(
    integrand: Integrand, plan: Plan, pair: tuple[int, int], group_size: int, unit: Tensor | None
) -> tuple[PairVariances, Tensor | None]:
    """The variances of f / `unit`, and that unit. The first pair finds one, and the others need it to be comparable."""
    coarse_steps, fine_steps = pair
    seed = spawn(plan.seed, Purpose.PILOT, PAIRS_STREAM, coarse_steps)
    points = level_points(plan, seed, GROUPS, group_size, group_size)
    both_terms = LevelCorrection(integrand, coarse_steps, fine_steps, with_coarse=True)
    term = Term(both_terms, points, range(group_size), together=True)
    scale = _Scale(unit)
    groups = driver_for(integrand, plan).accumulate(term, partial(_Moments, scale), on_device=True)
    totals = torch.stack([group.total for group in groups])
    squares = torch.stack([group.squares for group in groups]).sum(0)
    totals, squares = to_host(totals, squares)
    coarse, correction = _term_variances(totals, squares, group_size)
    return PairVariances(group_size, coarse, correction), scale.unit


def _term_variances(totals: Tensor, squares: Tensor, m: int) -> list[TermVariance]:
    """For both terms y, from G groups of m points: `totals` (G, 2, components) of y, and `squares` (2,) of all |y|^2.

        B = the sample variance of the groups' means
        V = mean |y|^2 - |mean y|^2 + B / G
        gain = V / (m B)

    B and V are summed over the components. B / G is the variance of the overall mean, so V is unbiased however the
    points within a group depend on each other. The gain is capped at m^2, which stratifying a smooth function of one
    variable reaches.
    """
    b = (totals / m).var(0).sum(1)
    mean = totals.mean(0) / m
    v = squares / (GROUPS * m) - mean.square().sum(1) + b / GROUPS
    gains = (v / (m * b)).nan_to_num(1.0).clamp(MIN_GAIN, m**2)
    return [TermVariance(max(variance, 0.0), gain) for variance, gain in zip(v.tolist(), gains.tolist(), strict=True)]


class _Scale:
    """y -> y / unit - centre, the same for all the groups of a pair. What is not given comes from the first batch.

    The unit, the largest |f_k| there, keeps squares finite. The centre, its first row, keeps a large mean from
    cancelling the variance's digits.
    """

    def __init__(self, unit: Tensor | None) -> None:
        self.unit = unit
        self.centre: Tensor | None = None

    def __call__(self, y: Tensor) -> Tensor:
        """y is (rows, 2, components)."""
        if self.unit is None:
            self.unit = y[:, 0].abs().max().clamp(min=MIN_UNIT)
        y = y / self.unit.to(y)
        if self.centre is None:
            self.centre = y[0]
        return y - self.centre.to(y)


class _Moments:
    """One group's accumulator: the `total` (2, components) of both scaled terms, and the sums (2,) of their squares."""

    def __init__(self, scale: _Scale) -> None:
        self.scale = scale
        self.total = self.squares = torch.zeros((), dtype=torch.float64, device=CPU)

    def add(self, batch: Evaluated) -> None:
        assert batch.values is not None
        y = self.scale(batch.values.nan_to_num(0.0).reshape(len(batch.values), 2, -1))
        self.total = self.total + y.sum(0)
        self.squares = self.squares + y.square().sum((0, 2))


# Predict the variance of multilevel Monte Carlo (Giles, 2008) on any levels from a ladder k_0 < k_1 < ... of steps.
#
# The levels are independent, so with n_l points at level l, one replicate has the variance
#
#     the sum over l of V_l / (n_l min(n_l, n)^r)
#
#     V_l = F_i                                at the first level, of k_i steps, where F_i = Var f(k_i steps)
#     V_l = (D_i^p + ... + D_(j-1)^p)^(1/p)    for a correction from k_i to k_j, where D_i is that from k_i to k_(i+1)
#
# The power r is what RQMC points gain, with one value for first levels and one for corrections. Nothing is assumed
# beyond the n points that a single level would have.
#
# The pilot measures F_i and D_i at the first few rungs only, and from few samples. The rest of this module turns those
# into values for the whole ladder. Its rules are dqmc's own heuristics, and most guard against a variance that came out
# too small: that level would get too few points. They affect the efficiency alone, and never the expectation.

# D_i falls like k_i^-1 where samples change mode between step counts, and like k_i^-2 where none does.
MIN_DECAY, MAX_DECAY = 1.0, 2.0
# Beyond the measured pairs, the fastest decay is not relied on.
MAX_EXTRAPOLATED_DECAY = (MIN_DECAY + MAX_DECAY) / 2
# The exponents of the power laws that are tried on the measured D_i. At few steps these may fall more slowly still.
FITTED_DECAYS = np.linspace(MIN_DECAY / 2, MAX_DECAY, 16)
# A law has two parameters, so fewer pairs say nothing about each other.
MIN_FITTED_PAIRS = 3
# A pair's own variance and the power law count equally at this many samples.
PRIOR_SAMPLES = 64
# With no pilot, D_0 / F_0 is taken to be this.
GUESSED_CORRECTION_SHARE = 0.1
# p. An ODE solver's errors line up, so standard deviations add. With added noise they are uncorrelated: variances add.
ALIGNED_POWER, UNCORRELATED_POWER = 0.5, 1.0


@dataclass(frozen=True)
class VarianceModel:
    """The module's formula: k_i is `ladder[i]`, F_i is `f_variances[i]`, and D_i is `correction_variances[i]`."""

    ladder: list[int]
    f_variances: list[float]
    correction_variances: list[float]
    p: float
    f_rate: float
    correction_rate: float
    n: int

    def variance(self, levels: Levels) -> float:
        """Of one replicate, in the pilot's units. The step counts of the `levels` are rungs of the ladder."""
        coarser = [None, *levels]
        return sum(map(self._level_variance, coarser, levels, levels.values()))

    def _level_variance(self, coarser: int | None, steps: int, n_l: int) -> float:
        """V_l / (n_l min(n_l, n)^r). V_l is F_j on the first level, and (sum of D_i^p)^(1 / p) on a later one."""
        j = self.ladder.index(steps)
        if coarser is None:
            v_l, r = self.f_variances[j], self.f_rate
        else:
            spanned = self.correction_variances[self.ladder.index(coarser) : j]
            v_l = sum(d**self.p for d in spanned) ** (1 / self.p)
            r = self.correction_rate
        return v_l / n_l / min(n_l, self.n) ** r


def fit_variance_model(
    ladder: list[int], pairs: list[PairVariances], n: int, *, adds_noise: bool, is_stratified: bool
) -> VarianceModel:
    """From the measured `pairs`, which are the ladder's first ones. With none, it rests on a guess."""
    p = UNCORRELATED_POWER if adds_noise else ALIGNED_POWER
    if not pairs:
        guessed = _corrections_along(ladder, [GUESSED_CORRECTION_SHARE], mode_change=0.0)
        return VarianceModel(ladder, [1.0] * len(ladder), guessed, p, f_rate=0.0, correction_rate=0.0, n=n)

    sizes = [pair.group_size for pair in pairs]
    f_terms = [pair.coarse for pair in pairs]
    correction_terms = [pair.correction for pair in pairs]
    f_variances = _f_along(ladder, [term.variance for term in f_terms])
    shrunk = _shrunk_to_power_law(ladder, [term.variance for term in correction_terms], sizes)
    # Had one more sample of the first pair changed mode, it would have added about F / samples to D_0.
    mode_change = f_variances[-1] / (GROUPS * sizes[0])
    return VarianceModel(
        ladder,
        f_variances,
        _corrections_along(ladder, shrunk, mode_change),
        p,
        f_rate=_rqmc_rate(f_terms, sizes) if is_stratified else 0.0,
        correction_rate=_rqmc_rate(correction_terms, sizes) if is_stratified else 0.0,
        n=n,
    )


def _f_along(ladder: list[int], measured: list[float]) -> list[float]:
    """F_i for every rung: the larger of its own and the finest measured one, which also stands for all beyond.

    Samples of very few steps can be nearly constant, which would make such a first level look free.
    """
    finest = measured[-1]
    unmeasured = len(ladder) - len(measured)
    return [max(variance, finest) for variance in measured] + [finest] * unmeasured


def _shrunk_to_power_law(ladder: list[int], measured: list[float], sizes: list[int]) -> list[float]:
    """(N_i D_i + PRIOR_SAMPLES L_i) / (N_i + PRIOR_SAMPLES), for pairs of N_i samples and a fitted law L_i.

    Whether one sample of a dear pair changes mode is luck, and would otherwise decide the levels.
    """
    if len(measured) < MIN_FITTED_PAIRS or min(measured) <= 0:
        return measured
    d = np.array(measured)
    samples = GROUPS * np.array(sizes)
    law = _power_law(ladder[: len(d)], d, samples)
    return list((samples * d + PRIOR_SAMPLES * law) / (samples + PRIOR_SAMPLES))


def _power_law(k: list[int], d: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The most likely L_i = c k_i^-beta, if the D_i have gamma errors about it. All are (pairs,).

    With weights w_i that are proportional to sqrt(N_i) and sum to 1, it minimizes sum w_i (D_i / L_i + log L_i). For
    each beta the best c is sum w_i D_i k_i^beta, which makes the first part 1. So the second part picks beta.
    """
    w = np.sqrt(samples) / np.sqrt(samples).sum()
    powers = np.exp(-FITTED_DECAYS[:, None] * np.log(k))  # (betas, pairs)
    c = (d / powers) @ w
    laws = powers * c[:, None]
    return laws[(np.log(laws) @ w).argmin()]


def _corrections_along(ladder: list[int], measured: list[float], mode_change: float) -> list[float]:
    """D_i for every pair of the ladder, as the largest of

    its measured value                  if it has one
    D_(i-1) (k_(i-1) / k_i)^beta        for beta = MAX_DECAY among the measured pairs, and extrapolated beyond them
    `mode_change` k_0 / k_i             for changes of mode that were too rare to be seen
    """
    extrapolated_decay = _extrapolated_decay(ladder, measured)
    d: list[float] = []
    for i, k in enumerate(ladder[:-1]):
        is_measured = i < len(measured)
        beta = MAX_DECAY if is_measured else extrapolated_decay
        own = measured[i] if is_measured else 0.0
        from_previous = d[-1] * (ladder[i - 1] / k) ** beta if i > 0 else 0.0
        d.append(max(own, from_previous, mode_change * ladder[0] / k))
    return d


def _extrapolated_decay(ladder: list[int], measured: list[float]) -> float:
    """beta = log(D_(i-1) / D_i) / log(k_i / k_(i-1)) at the last measured pair i, within cautious bounds."""
    i = len(measured) - 1
    if i == 0 or not (measured[i - 1] > 0 and measured[i] > 0):
        return MIN_DECAY
    beta = math.log(measured[i - 1] / measured[i]) / math.log(ladder[i] / ladder[i - 1])
    return min(max(beta, MIN_DECAY), MAX_EXTRAPOLATED_DECAY)


def _rqmc_rate(terms: list[TermVariance], sizes: list[int]) -> float:
    """r in gain = m^r for groups of m points, pooled over the pairs: sum log gain_i / sum log m_i, and at least 0."""
    log_gain = sum(math.log(term.gain) for term in terms)
    log_size = sum(math.log(size) for size in sizes)
    return max(log_gain / log_size, 0.0)


# Share a budget among levels.
#
# With independent points, the sum of V_l / n_l is least for a total cost, the sum of n_l C_l, at
#
#     n_l proportional to sqrt(V_l / C_l)        (Giles, 2008)
#
# There one more solver step removes the same variance, V_l / (n_l^2 C_l), at every level. The formula cannot be used as
# it is: RQMC points gain more than 1 / n_l, and most come only in powers of two. So `allocate` reaches that balance
# greedily. For independent points and a large budget, it approaches the formula.

# A set that can have any size grows by one part in this many at a time.
GROWTH_DIVISOR = 4


def allocate(model: VarianceModel, step_counts: list[int], budget: float, sampler: Sampler, dim: int) -> Levels:
    """n_l for each of the `step_counts`, within `budget` solver steps a replicate. Each gets 1, even beyond that.

    The level that removes the most variance for its added cost grows next, until none can.
    """
    levels = dict.fromkeys(step_counts, 1)
    while True:
        grown = [levels | {steps: _next_size(sampler, dim, n_l)} for steps, n_l in levels.items()]
        affordable = [option for option in grown if cost_of(option) <= budget]
        if not affordable:
            return levels
        levels = _most_profitable(model, levels, affordable)


def _most_profitable(model: VarianceModel, levels: Levels, options: list[Levels]) -> Levels:
    """The option with the largest (variance removed) / (cost added)."""
    variance, cost = model.variance(levels), cost_of(levels)

    def profit(option: Levels) -> float:
        return (variance - model.variance(option)) / (cost_of(option) - cost)

    return max(options, key=profit)


def sub_ladders(ladder: list[int]) -> Iterator[list[int]]:
    """Every choice of two or more rungs that has the last one, which fixes the expectation. Shorter ones come first."""
    *lower, full = ladder
    for count in range(1, len(ladder)):
        for chosen in combinations(lower, count):
            yield [*chosen, full]


def allows_any_size(sampler: Sampler, dim: int, n: int) -> bool:
    """A Latin hypercube can have any size, which wastes less of the budget. Other RQMC sets need a power of two."""
    is_latin = isinstance(sampler, Automatic) and not Automatic().prefers_sobol(n, dim)
    return is_latin or isinstance(sampler, IID | LatinHypercube)


def _next_size(sampler: Sampler, dim: int, n: int) -> int:
    slightly_more = n + max(n // GROWTH_DIVISOR, 1)
    if allows_any_size(sampler, dim, slightly_more):
        return slightly_more
    return 1 << n.bit_length()  # the next power of two
