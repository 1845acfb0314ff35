"""The pilot of multilevel Monte Carlo: the step counts, and the points at each, with the least variance for a budget.

The budget is what one level would cost, n full samples a replicate, and the pilot is paid from it.

1. Lay out a ladder of step counts, unless the user gave one.
2. Measure the variances at its coarsest pairs (`level_pairs`), and extend them to the others (`level_model`).
3. Share what is left of the budget among the levels (`level_allocation`). With `control_steps="auto"`, do that for
   every choice of rungs, and take the best, or a single level if that is nearly as good.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from dqmc.estimators.averaging.terms import Levels, cost_of
from dqmc.estimators.integrands.corrections import full_steps
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Record, Runner
from dqmc.estimators.pilots.level_allocation import allocate, allows_any_size, sub_ladders
from dqmc.estimators.pilots.level_model import fit_variance_model
from dqmc.estimators.pilots.level_pairs import GROUPS, PairVariances, group_sizes, measure_pair
from dqmc.estimators.pilots.tuning import Tuned
from dqmc.estimators.plan import Plan
from dqmc.noise.coarse import nearest_divisor
from dqmc.samplers import IID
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
