"""An estimate's terms, computed in rounds that double their rows until the error bar is narrow enough."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc import limits
from dqmc.estimators.driver import Driver, Term, driver_for, finished_piece
from dqmc.estimators.integrand import Integrand, LevelCorrection
from dqmc.estimators.plan import POINTS_PER_CORRECTION, Plan, Record, Runner, pieces_across_replicates, run_here
from dqmc.estimators.result import Result
from dqmc.estimators.summary import summarize
from dqmc.estimators.sums import RunningSums, Sums, as_record, sums_in
from dqmc.samplers.latin import Automatic
from dqmc.samplers.points import CORRECTION, Purpose, Seed, is_extensible, spawn
from dqmc.samplers.randomization import Randomization, is_mirrored

# An estimate as a sum of terms, and the rows of points on which each is computed.
#
# With several step counts k_0 < k_1 < ... < K, this is multilevel Monte Carlo (Giles, 2008):
#
#     E f(K steps) = E f(k_0 steps) + the sum over levels l of E [f(k_l steps) - f(k_(l-1) steps)]
#
# The first term is cheap and takes most samples. Each correction uses the same noise for both of its halves, so it
# varies little and takes few. With one step count there is only the first term.

Levels = dict[int, int]
"""Each step count k_l, rising, with its points n_l in a replicate."""


def calls_of(levels: Levels, calls_per_sample: Callable[[int], int]) -> int:
    """One replicate's network calls: n_0 c(k_0) + the sum over l of n_l (c(k_l) + c(k_(l-1)))."""
    fine = [calls_per_sample(steps) for steps in levels]
    coarse = [0, *fine[:-1]]
    return sum(count * (own + coarser) for count, own, coarser in zip(levels.values(), fine, coarse, strict=True))


def cost_of(levels: Levels) -> int:
    """The same in solver steps."""
    return calls_of(levels, lambda steps: steps)


def fixed_levels(plan: Plan, steps: int, n: int) -> Levels:
    """Those of a run for which no pilot has chosen any."""
    if isinstance(plan.control_steps, int):
        return {plan.control_steps: n, steps: n // POINTS_PER_CORRECTION}
    return {steps: n}


def level_points(plan: Plan, stream: Seed, replicates: int, n: int, smallest: int) -> list[Randomization]:
    """Independent randomizations of one level's `n` points, whose first `smallest` are balanced too."""
    sampler = Automatic(smallest, smallest) if isinstance(plan.sampler, Automatic) else plan.sampler
    return [Randomization(sampler, n, spawn(stream, replicate), smallest) for replicate in range(replicates)]


class Segment(NamedTuple):
    """Some rows of the term at `steps`, for some replicates.

    `ends` has, for each size of the run that these rows serve, the row at which they end for it.
    """

    steps: int
    replicates: Sequence[int]
    term: Term
    ends: dict[int, int]


class Round(NamedTuple):
    """The work that reaches some sizes: the name under which it is saved, and each piece's segments."""

    name: str
    pieces: list[list[Segment]]


@dataclass(frozen=True)
class ByReplicate:
    """For one step count, or a fixed control with fewer steps: each replicate is one piece.

    `smallest` is the run's first size.
    """

    integrand: Integrand
    plan: Plan
    smallest: int

    @property
    def keeps_earlier_rounds(self) -> bool:
        return is_extensible(self.plan.sampler)

    def levels_at(self, size: int) -> Levels:
        return fixed_levels(self.plan, self.integrand.transport.cost, size)

    def round(self, sizes: list[int]) -> Round:
        """Extensible points reach all `sizes` in one pass, from where the last round ended. Others take a set each."""
        is_extension = self.keeps_earlier_rounds and sizes[-1] > self.plan.n
        start = sizes[-1] // 2 if is_extension else 0
        passes = [sizes] if self.keeps_earlier_rounds else [[size] for size in sizes]
        pieces = []
        for replicate in range(self.plan.replicates):
            sets = [(self.plan.replicate_points(replicate, each[-1], self.smallest), each) for each in passes]
            segments = [self._main(replicate, points, start, each) for points, each in sets]
            if isinstance(self.plan.control_steps, int):
                control = self.plan.control_steps
                segments += [self._correction(replicate, points, start, each, control) for points, each in sets]
            pieces.append(segments)
        return Round(f"n{sizes[-1]}", pieces)

    def _main(self, replicate: int, points: Randomization, start: int, sizes: list[int]) -> Segment:
        control = self.plan.control_steps
        integrand = self.integrand.at(control) if isinstance(control, int) else self.integrand
        term = Term(integrand, [points], range(start, sizes[-1]))
        return Segment(integrand.transport.cost, [replicate], term, {size: size for size in sizes})

    def _correction(self, replicate: int, points: Randomization, start: int, sizes: list[int], control: int) -> Segment:
        """On points of its own, fewer than the main term's."""
        steps = self.integrand.transport.cost
        own_points = points.thinned(POINTS_PER_CORRECTION, spawn(points.stream, CORRECTION))
        ends = {size: size // POINTS_PER_CORRECTION for size in sizes}
        rows = range(start // POINTS_PER_CORRECTION, ends[sizes[-1]])
        term = Term(LevelCorrection(self.integrand, control, steps), [own_points], rows)
        return Segment(steps, [replicate], term, ends)


@dataclass(frozen=True)
class ByLevel:
    """For `levels` that a pilot chose. A fine level has few rows, so its pieces take some from every replicate."""

    integrand: Integrand
    plan: Plan
    levels: Levels
    keeps_earlier_rounds = True

    def levels_at(self, size: int) -> Levels:
        return {steps: count * size // self.plan.n for steps, count in self.levels.items()}

    def round(self, sizes: list[int]) -> Round:
        """Takes every level to its points at this one size, from half of them. The dearest pieces come first."""
        (size,) = sizes
        replicates = range(self.plan.replicates)
        main_steps, *finer = self.levels
        points, rows = self._new_rows(main_steps, size)
        main = self.integrand.at(main_steps)
        segments = [Segment(main_steps, [r], Term(main, [points[r]], rows), {size: rows.stop}) for r in replicates]
        for coarse_steps, steps in zip(self.levels, finer, strict=False):
            points, rows = self._new_rows(steps, size)
            correction = LevelCorrection(self.integrand, coarse_steps, steps)
            for part in pieces_across_replicates(rows, len(replicates), self.plan.batch_size):
                term = Term(correction, points, part, together=True)
                segments.append(Segment(steps, replicates, term, {size: part.stop}))
        return Round(f"levels-n{size}-of{len(segments)}", [[segment] for segment in reversed(segments)])

    def _new_rows(self, steps: int, size: int) -> tuple[list[Randomization], range]:
        """A level's points for each replicate, and the rows of them that this size adds."""
        plan, at_first = self.plan, self.levels[steps]
        factor = size // plan.n
        stream = spawn(plan.seed, Purpose.LEVEL, steps)
        rows = range(at_first * (factor // 2), at_first * factor)
        if is_extensible(plan.sampler):
            return level_points(plan, stream, plan.replicates, rows.stop, at_first), rows
        # An independent set joins the earlier ones. Its key lies beyond those of the replicates.
        own_stream = spawn(stream, plan.replicates + factor)
        return level_points(plan, own_stream, plan.replicates, len(rows), len(rows)), range(len(rows))


# An estimate's terms, computed in rounds that double their rows until the error bar is narrow enough.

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
        records = runner(work.name, len(work.pieces), partial(_compute_piece, driver, plan, work))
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
    started = time.perf_counter()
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
    return finished_piece(started, record)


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
