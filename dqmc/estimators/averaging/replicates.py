"""Run independent randomizations, and grow them until the error bar is narrow enough."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from dqmc.estimators.averaging.batches import Batches
from dqmc.estimators.averaging.summary import summarize
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result
from dqmc.samplers.points import is_extensible
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import Purpose, spawn

Record = dict[str, Any]
Runner = Callable[[str, int, Callable[[int], Record]], list[Record]]
"""runner(stage, count, compute) is [compute(0), ..., compute(count - 1)]; it may store or share out that work."""


def run_here(stage: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
    return [compute(index) for index in range(count)]


def replicate_points(plan: Plan, replicate: int, n: int | None = None, smallest: int | None = None) -> Randomization:
    n, stream = n or plan.n, spawn(plan.seed, Purpose.REPLICATE, replicate)
    if is_extensible(plan.sampler):
        return Randomization(plan.sampler, n, stream, smallest)
    return Randomization(plan.sampler, n, spawn(stream, n))


def batches_for(integrand: Integrand, plan: Plan) -> Batches:
    return Batches(integrand.transport, plan.batch_size, integrand.default_batch_size, plan.n)


def extend(
    integrand: Integrand, plan: Plan, batches: Batches, points: Randomization, sums: Sums, sizes: Sequence[int]
) -> list[Sums]:
    """One replicate's sums at each of the rising `sizes`, going on from `sums`."""
    curve = []
    for start, stop, batch in batches.over(sums.count, sizes[-1], integrand.randomized(points)):
        for end in [*(size for size in sizes if start < size < stop), stop]:
            sums += Sums.of(batch.rows(sums.count - start, end - start), plan.estimator.weighted, plan.watched)
            if end in sizes:
                curve.append(sums)
    return curve


@dataclass(frozen=True)
class Curve:
    """The result at each size, rising, and the seconds that all replicates took together."""

    results: list[Result]
    seconds: float
    pilot_seconds: float = 0.0


def until_met(plan: Plan, rounds: Iterator[tuple[list[Result], float]]) -> Curve:
    """Take rounds, each of which doubles n, while a tolerance and the budget ask for more."""
    results, seconds = list[Result](), 0.0
    for found, took in rounds:
        results, seconds = results + found, seconds + took
        if not plan.has_tolerance:
            break
        met = plan.is_met_by(results[-1])
        if met or 2 * results[-1].n > plan.max_n:
            results[-1] = replace(results[-1], stopped_by="tolerance" if met else "budget")
            break
    return Curve(results, seconds)


def run_replicates(integrand: Integrand, plan: Plan, smaller: Sequence[int] = (), runner: Runner = run_here) -> Curve:
    """Estimate at the `smaller` sizes and at plan.n, and then at doubled sizes if there is a tolerance."""
    resolution, batches = torch.finfo(integrand.transport.latent_dtype).eps, batches_for(integrand, plan)
    smallest = min([*smaller, plan.n])

    def compute(sizes: list[int], latest: list[Sums], replicate: int) -> Record:
        started = time.perf_counter()
        runs = [(latest[replicate], sizes)] if is_extensible(plan.sampler) else [(Sums(), [size]) for size in sizes]
        curve = []
        for sums, wanted in runs:
            points = replicate_points(plan, replicate, wanted[-1], smallest)
            curve += extend(integrand, plan, batches, points, sums, wanted)
        return {"sums": [vars(sums) for sums in curve], "seconds": time.perf_counter() - started}

    def rounds() -> Iterator[tuple[list[Result], float]]:
        sizes, latest, discarded = [*smaller, plan.n], [Sums()] * plan.replicates, 0
        while True:
            records = runner(f"n{sizes[-1]}", plan.replicates, partial(compute, sizes, latest))
            results = []
            for index, size in enumerate(sizes):
                latest = [Sums(**record["sums"][index]) for record in records]
                cost = round((size + discarded) * plan.replicates * integrand.cost)
                results.append(replace(summarize(latest, plan.estimator, resolution), cost=cost))
            yield results, sum(record["seconds"] for record in records)
            discarded += 0 if is_extensible(plan.sampler) else sizes[-1]
            sizes = [2 * sizes[-1]]

    return until_met(plan, rounds())
