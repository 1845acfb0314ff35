"""An estimate as a sum of terms, grown in rounds until its error bar is narrow enough.

With several step counts (Giles, 2008), the terms are

    E f(K steps) = E f(k_0 steps) + the sum over levels l of E [f(k_l steps) - f(k_(l-1) steps)]

The first is cheap and takes most samples. Each difference uses the same noise for both of its halves, so it varies
little and takes few. With one step count there is only the first term.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.averaging.summary import summarize
from dqmc.estimators.averaging.sums import RunningSums, Sums, sums_in
from dqmc.estimators.driver import Term, driver_for
from dqmc.estimators.integrands.corrections import LevelCorrection
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pieces import Record, Runner, run_here
from dqmc.estimators.plan import POINTS_PER_CORRECTION, Plan
from dqmc.estimators.result import Result
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.mirrored import is_mirrored
from dqmc.samplers.points import is_extensible
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import CORRECTION, Purpose, Seed, spawn

# Each step count, rising, with its points in a replicate.
Levels = dict[int, int]
# A level is saved, and shared among devices, in up to this many pieces of at least this many samples.
MAX_PIECES, MIN_PIECE = 16, 64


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


class Piece(NamedTuple):
    """Rows of the term at `steps`, for some replicates. `ends` has its last row at some sizes of the run."""

    steps: int
    replicates: Sequence[int]
    term: Term
    ends: dict[int, int]


def cost_of(levels: Levels) -> int:
    """Solver steps for one replicate."""
    return sum(count * (steps + coarser) for (steps, count), coarser in zip(levels.items(), [0, *levels], strict=False))


def calls_of(levels: Levels, calls_per_sample: Callable[[int], int]) -> int:
    """Network calls for one replicate, where a sample of k steps takes `calls_per_sample(k)`."""
    fine = [calls_per_sample(steps) for steps in levels]
    coarse = [0, *fine[:-1]]
    return sum(count * (own + coarser) for count, own, coarser in zip(levels.values(), fine, coarse, strict=True))


def fixed_levels(plan: Plan, steps: int, n: int) -> Levels:
    """Of a run with no chosen levels."""
    return (
        {plan.control_steps: n, steps: n // POINTS_PER_CORRECTION}
        if isinstance(plan.control_steps, int)
        else {steps: n}
    )


def level_points(plan: Plan, stream: Seed, replicates: int, n: int, smallest: int) -> list[Randomization]:
    sampler = Automatic(smallest, smallest) if isinstance(plan.sampler, Automatic) else plan.sampler
    return [Randomization(sampler, n, spawn(stream, replicate), smallest) for replicate in range(replicates)]


def _by_replicate(integrand: Integrand, plan: Plan, smallest: int, sizes: list[int]) -> list[list[Piece]]:
    """The work that reaches `sizes`, in one job for each replicate."""
    fewer, steps, share = plan.control_steps, integrand.transport.cost, POINTS_PER_CORRECTION
    start = sizes[-1] // 2 if sizes[-1] > plan.n and is_extensible(plan.sampler) else 0
    runs, jobs = [sizes] if is_extensible(plan.sampler) else [[size] for size in sizes], []
    for replicate in range(plan.replicates):
        mains, corrections = [], []
        for run in runs:
            points = plan.replicate_points(replicate, run[-1], smallest)
            main = Term(integrand.at(fewer) if isinstance(fewer, int) else integrand, [points], range(start, run[-1]))
            mains.append(Piece(fewer if isinstance(fewer, int) else steps, [replicate], main, {n: n for n in run}))
            if isinstance(fewer, int):
                few = [points.thinned(share, spawn(points.stream, CORRECTION))]
                term = Term(LevelCorrection(integrand, fewer, steps), few, range(start // share, run[-1] // share))
                corrections.append(Piece(steps, [replicate], term, {n: n // share for n in run}))
        jobs.append(mains + corrections)
    return jobs


def _by_level(integrand: Integrand, plan: Plan, levels: Levels, size: int) -> list[list[Piece]]:
    """The work that takes every level to its points at this size, from half of them. The dearest comes first."""
    pieces, factor, everyone = [], size // plan.n, range(plan.replicates)
    for (steps, first), coarser in zip(levels.items(), [0, *levels], strict=False):
        stream, rows = spawn(plan.seed, Purpose.LEVEL, steps), range(first * (factor // 2), first * factor)
        if not is_extensible(plan.sampler):  # an independent set joins the earlier ones
            stream, rows, first = spawn(stream, plan.replicates + factor), range(len(rows)), len(rows)
        points = level_points(plan, stream, plan.replicates, rows.stop, first)
        if not coarser:
            pieces += [
                Piece(steps, [r], Term(integrand.at(steps), [points[r]], rows), {size: rows.stop}) for r in everyone
            ]
            continue
        length = max(len(rows) // MAX_PIECES, -(-max(MIN_PIECE, plan.batch_size or 0) // plan.replicates))
        for part in (rows[i : i + length] for i in range(0, len(rows), length)):
            term = Term(LevelCorrection(integrand, coarser, steps), points, part, together=True)
            pieces.append(Piece(steps, everyone, term, {size: part.stop}))
    return [[piece] for piece in reversed(pieces)]


def run_rounds(
    integrand: Integrand,
    plan: Plan,
    chosen: Levels | None = None,
    smaller: Sequence[int] = (),
    runner: Runner = run_here,
) -> Curve:
    """Estimate at the `smaller` sizes and at plan.n, and then at doubled sizes if there is a tolerance."""
    driver, resolution = driver_for(integrand, plan, runner), torch.finfo(integrand.transport.latent_dtype).eps
    sizes = [plan.n] if chosen else [*smaller, plan.n]
    smallest, results, seconds = sizes[0], list[Result](), 0.0
    discarded: list[Levels] = []  # the rounds of a sampler whose points cannot be extended
    calls_per_sample = cache(integrand.transport.calls_per_sample)
    totals: dict[tuple[int, int, int], Sums] = {}
    first_values: list[Tensor] = []

    def levels_at(size: int) -> Levels:
        if chosen:
            return {steps: count * size // plan.n for steps, count in chosen.items()}
        return fixed_levels(plan, integrand.transport.cost, size)

    def compute(jobs: list[list[Piece]], index: int) -> Record:
        found: list[Sums] = []
        record: Record = {}
        for piece in jobs[index]:
            counts = [end - piece.term.rows.start for end in piece.ends.values()]
            is_whole_replicate = piece.term.rows == range(plan.n) and not plan.control_steps
            wanted = max(plan.kept - index * plan.n, 0) if is_whole_replicate else 0
            new = partial(RunningSums, counts, plan.estimator.weighted, plan.watched, wanted)
            for kept in driver.accumulate(piece.term, new, on_device=True):
                found += kept.noted
                if kept.first_values:
                    record["first_values"] = torch.cat(kept.first_values)
        return record | {"sums": [vars(sums) for sums in found]}

    while True:
        jobs = (
            _by_level(integrand, plan, chosen, sizes[-1]) if chosen else _by_replicate(integrand, plan, smallest, sizes)
        )
        stage = f"levels-n{sizes[-1]}-of{len(jobs)}" if chosen else f"n{sizes[-1]}"
        totals = {
            (steps, replicate, sizes[0]): sums
            for (steps, replicate, size), sums in totals.items()
            if 2 * size == sizes[0]
        }
        for job, record in zip(jobs, driver.stage(stage, len(jobs), partial(compute, jobs)), strict=True):
            places = [
                (piece.steps, replicate, size) for piece in job for replicate in piece.replicates for size in piece.ends
            ]
            wanted = [levels_at(size)[steps] for steps, _, size in places]
            for place, count, sums in zip(places, wanted, sums_in(record, wanted), strict=True):
                totals[place] = sums if sums.count == count else totals.get(place, Sums()) + sums
            seconds += record["seconds"]
            first_values += [record["first_values"]] if "first_values" in record else []
        for size in sizes:
            levels = levels_at(size)
            terms = [[totals[steps, replicate, size] for replicate in range(plan.replicates)] for steps in levels]
            result = summarize(terms, plan.estimator, resolution, list(levels), is_mirrored(plan.sampler))
            cost = plan.replicates * sum(map(cost_of, [*discarded, levels]))
            calls = plan.replicates * sum(calls_of(each, calls_per_sample) for each in [*discarded, levels])
            result = replace(result, n=size, cost=cost, network_calls=calls)
            results.append(replace(result, levels=chosen and levels, step_bias=result.step_bias if chosen else {}))
        if plan.has_tolerance and ((met := plan.is_met_by(results[-1])) or 2 * sizes[-1] > plan.max_n):
            results[-1] = replace(results[-1], stopped_by="tolerance" if met else "budget")
        if results[-1].stopped_by or not plan.has_tolerance:
            return Curve(
                results, seconds, driver.batch_size(), first_values=torch.cat(first_values) if first_values else None
            )
        if not chosen and not is_extensible(plan.sampler):
            discarded.append(levels)
        sizes = [2 * sizes[-1]]
