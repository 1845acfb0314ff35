"""Several step counts at once (Giles, 2008).

    E f(K steps) = E f(k_0 steps) + the sum over levels l of E [f(k_l steps) - f(k_(l-1) steps)]

The first term is cheap and takes most samples. Each difference uses the same noise for both of its terms, so it varies
little and takes few.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.averaging.batches import Batches
from dqmc.estimators.averaging.replicates import Curve, Record, Runner, batches_for, extend, run_here, until_met
from dqmc.estimators.averaging.summary import summarize
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.integrands.control import at_steps, coupled_values
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.uncertainty.differences import Differences, rare_errors
from dqmc.estimators.uncertainty.jumps import jump_sizes
from dqmc.estimators.uncertainty.scaling import excess, norm, standard_error
from dqmc.samplers.automatic import Automatic
from dqmc.samplers.points import is_extensible
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import Purpose, Seed, spawn
from dqmc.transport.noise import EvenNoise, InterleavedNoise

# Each step count, rising, with its points in a replicate.
Levels = dict[int, int]
# A level is saved, and shared among devices, in up to this many pieces of at least this many samples.
MAX_PIECES, MIN_PIECE = 16, 64


def cost_of(levels: Levels) -> int:
    """Solver steps for one replicate."""
    return sum(count * (steps + coarser) for (steps, count), coarser in zip(levels.items(), [0, *levels], strict=False))


def level_points(plan: Plan, stream: Seed, replicates: int, n: int, smallest: int) -> list[Randomization]:
    sampler = Automatic(smallest, smallest) if isinstance(plan.sampler, Automatic) else plan.sampler
    return [Randomization(sampler, n, spawn(stream, replicate), smallest) for replicate in range(replicates)]


def coupled_batches(
    integrand: Integrand, pair: tuple[int, int], points: list[Randomization], rows: range, batches: Batches
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For `rows` of all the replicates: each sample's replicate, and f at the two step counts."""
    count = len(points)
    if integrand.transport.shares_noise:
        for replicate, own in enumerate(points):

            def alone(start: int, stop: int, own: Randomization = own) -> tuple[Tensor, Tensor]:
                return coupled_values(integrand, *pair, EvenNoise(own, start, stop))

            for start, stop, values in batches.over(rows.start, rows.stop, alone):
                yield torch.full((stop - start,), replicate, device="cpu"), *values
        return

    def together(start: int, stop: int) -> tuple[Tensor, Tensor]:
        return coupled_values(integrand, *pair, InterleavedNoise(points, start, stop))

    for start, stop, values in batches.over(rows.start * count, rows.stop * count, together):
        yield torch.arange(start, stop, device="cpu") % count, *values


class Piece(NamedTuple):
    """Some rows of one level: of one replicate at the coarsest level, and of all replicates at the others."""

    steps: int
    coarser: int
    points: list[Randomization]
    rows: range
    replicate: int = 0


def _pieces(plan: Plan, levels: Levels, factor: int) -> list[Piece]:
    """The work that takes every level to `factor` times its points, from half of that. The dearest comes first."""
    pieces = []
    for (steps, first), coarser in zip(levels.items(), [0, *levels], strict=False):
        stream, rows = spawn(plan.seed, Purpose.LEVEL, steps), range(first * (factor // 2), first * factor)
        if not is_extensible(plan.sampler):  # an independent set joins the earlier ones
            stream, rows, first = spawn(stream, plan.replicates + factor), range(len(rows)), len(rows)
        points = level_points(plan, stream, plan.replicates, rows.stop, first)
        if not coarser:
            pieces += [Piece(steps, 0, points, rows, replicate) for replicate in range(plan.replicates)]
            continue
        size = max(len(rows) // MAX_PIECES, -(-max(MIN_PIECE, plan.batch_size or 0) // plan.replicates))
        pieces += [Piece(steps, coarser, points, rows[i : i + size]) for i in range(0, len(rows), size)]
    return pieces[::-1]


def _compute(integrand: Integrand, plan: Plan, batches: Batches, pieces: list[Piece], index: int) -> Record:
    piece, started = pieces[index], time.perf_counter()
    if piece.coarser:
        found = coupled_batches(integrand, (piece.coarser, piece.steps), piece.points, piece.rows, batches)
        parts = [Differences.of(owners, fine - coarse, plan.replicates) for owners, coarse, fine in found]
        content = vars(sum(parts[1:], parts[0]))
    else:
        coarsest, points = at_steps(integrand, piece.steps), piece.points[piece.replicate]
        (sums,) = extend(coarsest, plan, batches, points, Sums(piece.rows.start), [piece.rows.stop])
        content = vars(replace(sums, count=len(piece.rows)))
    return {"content": content, "seconds": time.perf_counter() - started}


def run_levels(integrand: Integrand, plan: Plan, levels: Levels, runner: Runner = run_here) -> Curve:
    batches = batches_for(integrand, plan)

    def rounds() -> Iterator[tuple[list[Result], float]]:
        coarsest, factor = [Sums()] * plan.replicates, 1
        differences: dict[int, Differences] = {}
        while True:
            pieces = _pieces(plan, levels, factor)
            stage = f"levels-n{plan.n * factor}-of{len(pieces)}"
            records = runner(stage, len(pieces), partial(_compute, integrand, plan, batches, pieces))
            for piece, record in zip(pieces, records, strict=True):
                if piece.coarser:
                    found = Differences(**record["content"])
                    differences[piece.steps] = differences[piece.steps] + found if piece.steps in differences else found
                else:
                    coarsest[piece.replicate] += Sums(**record["content"])
            grown = {steps: count * factor for steps, count in levels.items()}
            result = _combined(coarsest, [differences[steps] for steps in list(levels)[1:]], grown, plan, factor)
            yield [result], sum(record["seconds"] for record in records)
            factor *= 2

    return until_met(plan, rounds())


def _combined(coarsest: list[Sums], differences: list[Differences], levels: Levels, plan: Plan, factor: int) -> Result:
    base, n = summarize(coarsest, plan.estimator, 0.0), plan.n * factor
    means = [level.totals * (plan.replicates / level.count) for level in differences]
    unseen = rare_errors(differences, [coarser for coarser, _ in pairwise(levels)], *_sizes(coarsest, base))

    def result(terms: list[Tensor], hidden: list[Tensor], **more: object) -> Result:
        values = torch.stack(terms).sum(0)
        stderr = standard_error(values) if plan.replicates > 1 else None
        error = None if stderr is None else norm(torch.stack([stderr, *hidden]))
        return Result.of(values.mean(0), stderr, error, values, n, **more)

    bias = {steps: result([-mean for mean in means[i:]], unseen[i:]) for i, steps in enumerate(list(levels)[:-1])}
    in_base = [] if base.stderr is None else [excess(as_float64(base.error), as_float64(base.stderr))]
    kept = {name: getattr(base, name) for name in ("tail_index", "spread_share", "unspread")}
    cost = plan.replicates * cost_of(levels)
    return result([base.values, *means], [*in_base, *unseen], cost=cost, levels=levels, step_bias=bias, **kept)


def _sizes(coarsest: list[Sums], base: Result) -> tuple[Tensor, Tensor]:
    """The range of each component of f, and the largest gap between its values, as far as they are known."""
    span, jump = torch.zeros(2, *base.values.shape[1:], dtype=torch.float64, device="cpu")
    if (extremes := sum(coarsest, Sums()).extremes) is not None:
        high, low = extremes.chunk(2, dim=1)
        values = torch.cat([high, -low, *(sums.first[:, 2:] for sums in coarsest if sums.first is not None)])
        span.view(-1)[: high.shape[1]] = high[0] + low[0]
        jump.view(-1)[: high.shape[1]] = jump_sizes(values, torch.ones_like(values))
    return span, jump
