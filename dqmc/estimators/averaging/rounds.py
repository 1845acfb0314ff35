"""An estimate's terms, computed in rounds that double their rows until the error bar is narrow enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc import limits
from dqmc.estimators.averaging.saved import as_record, sums_in
from dqmc.estimators.averaging.summary import summarize
from dqmc.estimators.averaging.sums import RunningSums, Sums
from dqmc.estimators.averaging.terms import ByLevel, ByReplicate, Levels, Round, calls_of, cost_of
from dqmc.estimators.driver import Driver, driver_for
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Record, Runner, run_here
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result
from dqmc.samplers.mirrored import is_mirrored

Layout = ByReplicate | ByLevel


@dataclass(frozen=True)
class Curve:
    """The result at each size, rising; the seconds that all replicates took together; and the size of a batch.

    `first_values` are those of the samples that the plan wants kept, if it has one step count.
    """

    results: list[Result]
    seconds: float
    batch_size: int
    pilot_seconds: float = 0.0
    first_values: Tensor | None = None


class _Place(NamedTuple):
    """One replicate of the term at `steps`."""

    steps: int
    replicate: int


Totals = dict[_Place, Sums]
"""The sums of all terms, at one size of the run."""


def run_rounds(
    integrand: Integrand,
    plan: Plan,
    chosen: Levels | None = None,
    smaller: Sequence[int] = (),
    runner: Runner = run_here,
) -> Curve:
    """Estimate at the `smaller` sizes and at plan.n, and then at doubled sizes if there is a tolerance.

    Levels that a pilot has `chosen` are for plan.n, and have no smaller sizes.
    """
    driver = driver_for(integrand, plan, runner)
    sizes = [plan.n] if chosen else [*smaller, plan.n]
    layout = ByLevel(integrand, plan, chosen) if chosen else ByReplicate(integrand, plan, sizes[0])
    calls_per_sample = cache(integrand.transport.calls_per_sample)
    results: list[Result] = []
    earlier: Totals = {}
    discarded: list[Levels] = []  # the rounds of a sampler whose points cannot be extended
    first_values: list[Tensor] = []
    seconds = 0.0
    while True:
        work = layout.round(sizes)
        records = driver.stage(work.name, len(work.pieces), partial(_compute_piece, driver, plan, work))
        seconds += sum(record["seconds"] for record in records)
        first_values += [record["first_values"] for record in records if "first_values" in record]
        totals = _totals_by_size(layout, work, records, sizes, earlier)
        results += [_result_at(size, layout, totals[size], discarded, calls_per_sample) for size in sizes]
        if not plan.has_tolerance:
            break
        if reason := _reason_to_stop(plan, results[-1]):
            results[-1] = replace(results[-1], stopped_by=reason)
            break
        if layout.keeps_earlier_rounds:
            earlier = totals[sizes[-1]]
        else:
            discarded.append(layout.levels_at(sizes[-1]))
        sizes = [2 * sizes[-1]]
    return Curve(results, seconds, driver.batch_size(), first_values=torch.cat(first_values) if first_values else None)


def _compute_piece(driver: Driver, plan: Plan, work: Round, index: int) -> Record:
    """The sums of one piece: by segment, then by replicate, then by size."""
    sums: list[Sums] = []
    record: Record = {}
    for segment in work.pieces[index]:
        rows = segment.term.rows
        counts = [end - rows.start for end in segment.ends.values()]
        is_whole_replicate = rows == range(plan.n) and not plan.control_steps
        kept = max(plan.kept - index * plan.n, 0) if is_whole_replicate else 0
        new = partial(RunningSums, counts, plan.estimator, plan.watched, kept)
        for running in driver.accumulate(segment.term, new, on_device=True):
            sums += running.prefixes
            if running.first_values:
                record["first_values"] = torch.cat(running.first_values)
    record["sums"] = [as_record(each) for each in sums]
    if index == 0:  # only now is the size of f known
        tensors = [part for each in record["sums"] for part in each.values() if isinstance(part, Tensor)]
        needed = len(work.pieces) * sum(tensor.nbytes for tensor in tensors)
        cure = "Use fewer replicates, or an f of fewer values."
        limits.check_memory(f"The sums of {plan.replicates:,} replicates", needed, cure, may_fill=True)
    return record


def _totals_by_size(
    layout: Layout, work: Round, records: list[Record], sizes: list[int], earlier: Totals
) -> dict[int, Totals]:
    """The `earlier` rounds' sums, plus those of this round's pieces."""
    totals = {size: dict(earlier) for size in sizes}
    for segments, record in zip(work.pieces, records, strict=True):
        order = [
            (size, _Place(segment.steps, replicate))
            for segment in segments
            for replicate in segment.replicates
            for size in segment.ends
        ]
        counts = [layout.levels_at(size)[place.steps] for size, place in order]
        for (size, place), count, sums in zip(order, counts, sums_in(record, counts), strict=True):
            has_all_points = sums.count == count
            totals[size][place] = sums if has_all_points else totals[size].get(place, Sums()) + sums
    return totals


def _result_at(
    size: int, layout: Layout, totals: Totals, discarded: list[Levels], calls_per_sample: Callable[[int], int]
) -> Result:
    """Its cost includes the `discarded` rounds."""
    plan, levels = layout.plan, layout.levels_at(size)
    terms = [[totals[_Place(steps, replicate)] for replicate in range(plan.replicates)] for steps in levels]
    resolution = torch.finfo(layout.integrand.transport.latent_dtype).eps
    result = summarize(terms, plan.estimator, resolution, list(levels), is_mirrored(plan.sampler))
    rounds = [*discarded, levels]
    result = replace(
        result,
        n=size,
        cost=plan.replicates * sum(cost_of(each) for each in rounds),
        network_calls=plan.replicates * sum(calls_of(each, calls_per_sample) for each in rounds),
    )
    return replace(result, levels=levels) if isinstance(layout, ByLevel) else replace(result, step_bias={})


def _reason_to_stop(plan: Plan, result: Result) -> str | None:
    if plan.is_met_by(result):
        return "tolerance"
    return "budget" if 2 * result.n > plan.max_n else None
