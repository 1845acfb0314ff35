"""How often nominal 95% intervals of 16 replicates hold the truth, and how much the allowance widens them."""

import math
import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch

import dqmc
from benchmarks.measuring import Line
from benchmarks.targets import TARGETS, squared_norm

# The hard cases need more seeds, to tell a point or two.
SEEDS, HARD_SEEDS = range(400), range(10_000, 12_000)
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


def standard_normal(x: torch.Tensor) -> torch.Tensor:
    return -(x.square() + math.log(2 * math.pi)).sum(1) / 2


def widened(z: torch.Tensor) -> torch.Tensor:
    return 1.5 * z


def first_exceeds(cut: float, x: torch.Tensor) -> torch.Tensor:
    return x[:, 0] > cut


def changing_mode(rate: float, n: int, steps: int) -> torch.Tensor:
    """Two modes, whose border the solver's error moves: about rate / (3 steps) of the samples are in the wrong one."""
    z = torch.randn(n, 64)[:, :8].sum(1).double() / 8**0.5
    return 4.0 * (z > 0.3 + rate / steps) + 0.1 * z * (1 + 1 / steps)


class Case(NamedTuple):
    """`varied` gives a seed's own options and truth, where they change with it."""

    options: dict[str, Any]
    truth: float = math.nan
    seeds: range = SEEDS
    targets: tuple[float, float] = (0.92, 0.9)
    is_smooth: bool = True
    varied: Callable[[int], tuple[dict[str, Any], float]] | None = None


def moving_cut(seed: int) -> tuple[dict[str, Any], float]:
    cut = 0.3 + seed % 200 / 100
    return {"f": partial(first_exceeds, cut)}, math.erfc(cut / 2**0.5) / 2


def outcome(case: Case, seed: int) -> tuple[bool, float, float]:
    """Whether the interval holds the truth, its half-width, and the half-width without the allowance."""
    torch.set_num_threads(1)
    own, truth = case.varied(seed) if case.varied else ({}, case.truth)
    with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
        result = dqmc.estimate(**case.options | own, seed=seed)
    half_width = result.half_width()
    return abs(result.value - truth) <= half_width, half_width, half_width and half_width * result.stderr / result.error


def cases() -> Iterator[tuple[str, Case]]:
    hard = {"seeds": HARD_SEEDS, "targets": (0.93, 0.91)}
    for name, (f, dim, truth) in EXACT.items():
        case = Case({"f": f, "transport": dqmc.from_callable(torch.clone, dim), "n": 256}, truth)
        case = case._replace(is_smooth=name.startswith(("second", "cosine", "exp(z / 2)")))
        yield f"plain, {name}", case._replace(**hard) if name.startswith("exp(z / 2)") else case
    for dim, normalized in ((1, False), (2, True)):
        transport = dqmc.from_callable(widened, dim, invertible=True)
        options = {"transport": transport, "log_prob": standard_normal, "normalized": normalized, "n": 256}
        name = f"{'importance' if normalized else 'self-normalized'}, a probability, {dim}-D"
        yield name, Case(options, is_smooth=False, varied=moving_cut, **hard)
    for rate in (0.05, 0.5):
        options = {"f": torch.clone, "transport": dqmc.from_sampler(partial(changing_mode, rate), 256), "n": 16}
        truth = 2 * math.erfc((0.3 + rate / 256) / 2**0.5)
        yield (
            f"levels, changes of mode at rate {rate}",
            Case(options | {"control_steps": "auto"}, truth, SEEDS, (0.92, 0.92), False),
        )
    for name, (steps, sizes) in FITTED.items():
        target = TARGETS[name]
        with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
            transport = dqmc.fit(log_prob=target.log_prob, dim=target.dim, train_steps=1000, width=16)
        options = {"f": target.f, "transport": transport.using("euler", steps=steps), "log_prob": target.log_prob}
        yield f"importance, {name}", Case(options | {"normalized": True, "n": sizes[0]}, target.truth)
        yield f"self-normalized, {name}", Case(options | {"n": sizes[1]}, target.truth)


def run() -> Iterator[Line]:
    with multiprocessing.get_context("spawn").Pool(torch.get_num_threads()) as pool:
        for name, case in cases():
            # A tolerance that is typically met at the fixed n, approached from a quarter of it.
            tolerance = statistics.median(outcome(case, seed)[1] for seed in range(5000, 5009))
            n, is_dear = case.options["n"], "log_prob" in case.options and case.varied is None
            stopping = case._replace(
                options=case.options | {"n": n // 4, "abs_tol": tolerance, "max_n": n * (2 if is_dear else 64)}
            )
            for label, settings, target in zip(
                (name, f"{name}, stopping rule"), (case, stopping), case.targets, strict=True
            ):
                held, widths, bare = map(sum, zip(*pool.map(partial(outcome, settings), case.seeds), strict=True))
                yield Line(label, held / len(case.seeds), f"{len(case.seeds):,} seeds", at_least=target)
                yield Line("  widened by the allowance", widths / bare, at_most=1.25 if case.is_smooth else math.inf)
