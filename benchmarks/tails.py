"""`dqmc.tail` on events of known probability: its gain, bias and coverage, and its memory.

A gain is p (1 - p) over the mean square error times all the samples spent.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from scipy import integrate, special, stats
from torch import Tensor

import dqmc
from benchmarks.measuring import Line, in_a_new_process, mean_with_interval, peak_memory

SEEDS = 200


class Event(NamedTuple):
    score: Callable[[Tensor], Tensor]
    dim: int
    threshold: float
    probability: float


def four_branches(x: Tensor) -> Tensor:
    along, across = (x[:, 0] + x[:, 1]).abs() / 2**0.5, (x[:, 0] - x[:, 1]).abs()
    return torch.maximum(along - 3 - 0.1 * across**2, across - 7 / 2**0.5)


def standard_events() -> dict[str, Event]:
    """From structural reliability. Each reference is a quadrature in one variable."""
    normal, chi2 = stats.norm, stats.chi2(99)
    rp63 = integrate.quad(lambda s: chi2.pdf(s) * normal.sf(0.1 * s - 4.5), 0, 200, points=[60, 99])[0]
    rp111 = 2 / math.pi * integrate.quad(special.k0, 12.5, 60, epsabs=0)[0]
    four = 2 * normal.sf(3.5) + integrate.quad(lambda v: 2 * normal.pdf(v) * normal.sf(3 + 0.2 * v**2), -3.5, 3.5)[0]
    return {
        "RP63": Event(lambda x: x[:, 0] + 4.5 - 0.1 * x[:, 1:].square().sum(1), 100, 0.0, rp63),
        "RP107": Event(lambda x: x.sum(1), 10, 5 * 10**0.5, normal.sf(5)),
        "RP111": Event(lambda x: (x[:, 0] * x[:, 1]).abs(), 2, 12.5, rp111),
        "four branches": Event(four_branches, 2, 0.0, four),
        "the maximum of 64": Event(lambda x: x.amax(1), 64, 5.0, 1 - normal.cdf(5) ** 64),
    }


def linear(dim: int, probability: float) -> Event:
    return Event(lambda x: x.sum(1) / x.shape[1] ** 0.5, dim, stats.norm.isf(probability), probability)


def with_added_noise(n: int) -> Tensor:
    """Standard normals, each from ten draws."""
    return sum(torch.randn(n, 100) for _ in range(10)) / 10**0.5


def outcomes(event: Event, transport: Any, **options: Any) -> Tensor:
    """For each seed: the estimate over the truth, whether its interval holds that, and the samples."""
    rows = []
    for seed in range(SEEDS):
        with warnings.catch_warnings(action="ignore"):
            tail = dqmc.tail(event.score, transport, threshold=event.threshold, seed=seed, **options)
        low, high = tail.answer.interval()
        rows.append([tail.answer.value / event.probability, low <= event.probability <= high, tail.samples])
    return torch.tensor(rows, dtype=torch.float64)


def gain(event: Event, ratios: Tensor, samples: float) -> tuple[float, str]:
    error, low, high = mean_with_interval((ratios - 1) ** 2)
    unit = (1 - event.probability) / event.probability / samples
    return unit / error, f"[{unit / high:.3g}, {unit / low:.3g}]"


def lines(name: str, event: Event, found: Tensor, at_least: float = -math.inf) -> Iterator[Line]:
    ratios, held, samples = found.T
    value, interval = gain(event, ratios, samples.mean().item())
    yield Line(
        f"{name}: gain at {event.probability:.3g}", value, f"{interval}, {samples.mean():,.0f} samples", at_least
    )
    yield Line(f"{name}: coverage", held.mean().item(), at_least=0.9)
    yield Line(f"{name}: bias", ratios.mean().item() - 1, f"± {ratios.std() / SEEDS**0.5:.2g}", -0.1, 0.1)


def extra_memory(steps: int, values: int, n: int) -> float:
    def sample(count: int) -> Tensor:
        x = torch.randn(count, values)
        for _ in range(steps):
            x = 0.99 * x + 0.14 * torch.randn_like(x)
        return x

    transport, before = dqmc.from_sampler(sample), peak_memory()
    dqmc.tail(lambda x: x.mean(1), transport, probability=1e-3, n=n, seed=0).members.mean()
    return (peak_memory() - before) / 2**30


def run() -> Iterator[Line]:
    for probability, target in {1e-4: 20, 1e-5: 100, 1e-6: 600}.items():
        event = linear(1000, probability)
        found = outcomes(event, dqmc.from_sampler(with_added_noise))
        yield from lines("linear, 1,000 dimensions", event, found, target)
    for name, event in standard_events().items():
        latents = dqmc.from_callable(torch.clone, event.dim)
        yield from lines(name, event, outcomes(event, latents))
        yield from lines(f"{name}, gradient=True", event, outcomes(event, latents, gradient=True))
    for label, case in {"1,000 steps of 3 x 32 x 32": (1000, 3072, 16), "40,960 dimensions": (5, 40960, 128)}.items():
        yield Line(f"GiB beside the model, {label}", in_a_new_process(extra_memory, *case), at_most=2)
