"""How often nominal 95% intervals hold the truth, over 400 seeds of 16 replicates."""

import math
import multiprocessing
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import dqmc
from benchmarks.measuring import Line
from benchmarks.targets import TARGETS, squared_norm

SEEDS = 400
# The hardest case known is too close to its targets for 400 seeds to tell, so it is also reported on more.
HARDEST, FURTHER_SEEDS = "plain, exp(z / 2), 1-D", range(1000, 3000)
# Small, briefly trained models in few steps: the error bars must hold when the model is imperfect.
# Each has its steps, and n for the two estimators; from 1,024 up, the pilot runs too.
FITTED = {"gamma, 1-D": (4, (1024, 1024)), "mixture, 10-D": (8, (256, 256)), "unequal mixture, 2-D": (8, (256, 1024))}


def cosine(x: torch.Tensor) -> torch.Tensor:
    return (x.sum(1) / 3).cos()


def sum_exceeds(threshold: float, x: torch.Tensor) -> torch.Tensor:
    return x.sum(1) > threshold


def lognormal(spread: float, z: torch.Tensor) -> torch.Tensor:
    return (spread * z.sum(1) / z.shape[1] ** 0.5).exp()


# The plain estimator's truth is the model's own expectation, so here the model is exactly N(0, I).
EXACT = {
    "second moment, 2-D": (squared_norm, 2, 2.0),
    "half-plane, 2-D": (partial(sum_exceeds, 1), 2, math.erfc(0.5) / 2),
    "rare half-plane, 2-D": (partial(sum_exceeds, 4), 2, math.erfc(2) / 2),
    "cosine, 10-D": (cosine, 10, math.exp(-10 / 18)),
    "exp(z), 1-D": (partial(lognormal, 1), 1, math.exp(1 / 2)),
    "exp(z), 2-D": (partial(lognormal, 1), 2, math.exp(1 / 2)),
    "exp(1.5 z), 1-D": (partial(lognormal, 1.5), 1, math.exp(9 / 8)),
    "exp(z / 2), 1-D": (partial(lognormal, 0.5), 1, math.exp(1 / 8)),
}


def covers(job: tuple[dict[str, Any], float, int]) -> bool:
    options, truth, seed = job
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
        low, high = dqmc.estimate(**options, seed=seed).interval(0.95)
    return low <= truth <= high


def cases() -> Iterator[tuple[str, dict[str, Any], float]]:
    for name, (f, dim, truth) in EXACT.items():
        options = {"f": f, "transport": dqmc.from_callable(torch.clone, dim), "n": 256}
        yield f"plain, {name}", options, truth
        if name in ("exp(z), 1-D", "exp(z / 2), 1-D"):
            yield f"plain, {name}, 64 replicates", options | {"replicates": 64}, truth
    for name, (steps, sizes) in FITTED.items():
        target = TARGETS[name]
        transport = dqmc.fit(log_prob=target.log_prob, dim=target.dim, train_steps=1000, width=16)
        options = {"f": target.f, "transport": transport.using("euler", steps=steps), "log_prob": target.log_prob}
        yield f"importance, {name}", options | {"normalized": True, "n": sizes[0]}, target.truth
        yield f"self-normalized, {name}", options | {"n": sizes[1]}, target.truth


def run() -> Iterator[Line]:
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, options, truth in cases():
            # A tolerance that is typically met at the fixed n, approached from a quarter of it.
            with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
                tolerance = dqmc.estimate(**options, seed=SEEDS).half_width()
            budget = options["n"] * (2 if "log_prob" in options else 64)  # weighted samples are far dearer
            stopping = options | {"n": options["n"] // 4, "abs_tol": tolerance, "max_n": budget}
            for label, settings, target in ((name, options, 0.92), (f"{name}, stopping rule", stopping, 0.9)):
                share = sum(pool.map(covers, [(settings, truth, seed) for seed in range(SEEDS)])) / SEEDS
                yield Line(label, share, at_least=target)
                if name == HARDEST:
                    hits = pool.map(covers, [(settings, truth, seed) for seed in FURTHER_SEEDS])
                    yield Line(f"{label}, {len(hits):,} further seeds", sum(hits) / len(hits))
