"""What the tails of real networks share. With no truth to compare with, a gain is from the scatter of replicates."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import dqmc
from benchmarks.measuring import Line, mean_with_interval


def as_users_write_it(model: Any) -> dqmc.transport.Transport:
    """One of our own models, as a sampling function with gradients turned off."""

    @torch.no_grad()
    def sample(n: int) -> Tensor:
        return model(torch.randn(n, *model.latent_shape))

    return dqmc.from_sampler(sample)


def runs(score: Callable[[Tensor], Tensor], transport: Any, seeds: int, **options: Any) -> list[dqmc.Tail]:
    with warnings.catch_warnings(action="ignore"):
        return [dqmc.tail(score, transport, seed=seed, **options) for seed in range(seeds)]


def pooled(tails: Sequence[dqmc.Tail], threshold: float) -> tuple[float, float]:
    """The mean of all replicates, and its standard error."""
    values = torch.cat([tail.probability(threshold).values for tail in tails])
    return values.mean().item(), values.std().item() / len(values) ** 0.5


def pooled_gain(name: str, tails: Sequence[dqmc.Tail], threshold: float, at_least: float = -math.inf) -> Line:
    """p (1 - p) over the mean of variance x samples. Each replicate is measured from the mean of all the runs."""
    p = pooled(tails, threshold)[0]
    results = [(tail.probability(threshold), tail.samples) for tail in tails]
    squares = torch.cat([(each.values - p) ** 2 / each.replicates * samples for each, samples in results])
    gain, high, low = (p * (1 - p) / part for part in mean_with_interval(squares))
    methods = [tail.method for tail in tails]
    how = "; ".join(f"{methods.count(method)} x {method}" for method in dict.fromkeys(methods))
    samples = sum(tail.samples for tail in tails) / len(tails)
    return Line(f"{name}: gain at {p:.2g}", gain, f"[{low:.3g}, {high:.3g}], {samples:,.0f} samples; {how}", at_least)


def difference(name: str, first: tuple[float, float], second: tuple[float, float]) -> Line:
    """Of two estimates, each with its standard error."""
    gap = (first[0] - second[0]) / math.hypot(first[1], second[1])
    note = ", ".join(f"{value:.3g} ± {error:.2g}" for value, error in (first, second))
    return Line(f"{name}, in errors", gap, note, -3, 3)
