"""Run independent randomizations, and grow them until the error bar is narrow enough."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result, summarize
from dqmc.samplers import PointSet
from dqmc.samplers.streams import Purpose, Seed, spawn
from dqmc.transport import Transport

Record = dict[str, Any]
Runner = Callable[[str, int, Callable[[int], Record]], list[Record]]
"""runner(stage, count, compute) is [compute(0), ..., compute(count - 1)]; it may store or share out that work."""


def run_here(stage: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
    return [compute(index) for index in range(count)]


def replicate_stream(plan: Plan, replicate: int, n: int) -> Seed:
    stream = spawn(plan.seed, Purpose.REPLICATE, replicate)
    return stream if plan.sampler.nested else spawn(stream, n)


def replicate_points(plan: Plan, transport: Transport, replicate: int) -> PointSet:
    return plan.sampler.points(plan.n, transport.dim, replicate_stream(plan, replicate, plan.n), transport.device)


def extend(integrand: Integrand, plan: Plan, replicate: int, sums: Sums, sizes: Sequence[int]) -> list[Sums]:
    """One replicate's sums at each of the rising `sizes`, going on from `sums` if the sampler is nested."""
    if not plan.sampler.nested and (len(sizes) > 1 or sums.count):
        return [extend(integrand, plan, replicate, Sums(), [size])[0] for size in sizes]
    n = sizes[-1]
    evaluate = integrand.randomized(plan.sampler, n, replicate_stream(plan, replicate, n))
    batch_size, curve = plan.batch_size or integrand.default_batch_size, []
    for start in range(sums.count, n, batch_size):
        stop = min(start + batch_size, n)
        batch = evaluate(start, stop)
        for end in [*(size for size in sizes if start < size < stop), stop]:
            sums += Sums.of(batch.rows(sums.count - start, end - start), plan.estimator.weighted)
            if end in sizes:
                curve.append(sums)
    return curve


@dataclass(frozen=True)
class Curve:
    """The result at each size, rising, and the seconds that all replicates took together."""

    results: list[Result]
    seconds: float
    pilot_seconds: float = 0.0


def run_replicates(integrand: Integrand, plan: Plan, smaller: Sequence[int] = (), runner: Runner = run_here) -> Curve:
    """Estimate at the `smaller` sizes and at plan.n, and then double n while a tolerance and the budget ask for it."""
    resolution = torch.finfo(integrand.transport.latent_dtype).eps
    latest = [Sums()] * plan.replicates
    sizes, results, seconds = [*smaller, plan.n], [], 0.0

    def compute(sizes: list[int], latest: list[Sums], replicate: int) -> Record:
        started = time.perf_counter()
        curve = extend(integrand, plan, replicate, latest[replicate], sizes)
        return {"sums": [vars(sums) for sums in curve], "seconds": time.perf_counter() - started}

    while True:
        records = runner(f"n{sizes[-1]}", plan.replicates, partial(compute, sizes, latest))
        seconds += sum(record["seconds"] for record in records)
        for index in range(len(sizes)):
            latest = [Sums(**record["sums"][index]) for record in records]
            results.append(summarize(latest, plan.estimator, resolution))
        if not plan.has_tolerance:
            return Curve(results, seconds)
        met = plan.is_met_by(results[-1])
        if met or 2 * sizes[-1] > plan.max_n:
            results[-1] = replace(results[-1], stopped_by="tolerance" if met else "budget")
            return Curve(results, seconds)
        sizes = [2 * sizes[-1]]
