"""`dqmc.tail` on 40 steps of a noisy Lorenz-96, from mild to strong chaos. The score is the first variable at the end.

The reference is a count over 4 million roll-outs, which is good to 5%.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import dqmc
from benchmarks.measuring import Line
from benchmarks.tails import Event, gain

VARIABLES, FORCING, NOISE, STEPS = 12, 8.0, 0.3, 40
# The time of one step, and the Runge-Kutta steps in it. Errors double in about 0.4.
DURATIONS = {0.05: 1, 0.1: 1, 0.2: 2}
PROBABILITY, COUNTED, BATCH, SEEDS = 1e-4, 4_000_000, 4000, 100


def tendency(x: Tensor) -> Tensor:
    return (x.roll(-1, 0) - x.roll(2, 0)) * x.roll(1, 0) - x + FORCING


def runge_kutta(x: Tensor, h: float) -> Tensor:
    a = tendency(x)
    b = tendency(x + h / 2 * a)
    c = tendency(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + tendency(x + h * c))


def roll_out(duration: float, n: int) -> Tensor:
    # An arbitrary state, in the range of the attractor.
    x = torch.tensor([2.1, 7.4, 3.9, -2.6, 1.2, 4.8, 6.3, -1.5, 0.4, 3.0, 8.2, -0.9])[:, None]
    for _ in range(STEPS):
        x = x + NOISE * torch.randn(VARIABLES, n)
        for _ in range(DURATIONS[duration]):
            x = runge_kutta(x, duration / DURATIONS[duration])
    return x[0]


def run() -> Iterator[Line]:
    for duration in DURATIONS:
        sample = partial(roll_out, duration)
        torch.manual_seed(0)
        counted = torch.cat([sample(BATCH) for _ in range(COUNTED // BATCH)])
        threshold = counted.topk(round(PROBABILITY * COUNTED) + 1).values[-1].item()
        transport, rows = dqmc.from_sampler(sample), []
        for seed in range(SEEDS):
            with warnings.catch_warnings(record=True, action="always") as said:
                tail = dqmc.tail(torch.clone, transport, threshold=threshold, seed=seed)
            low, high = tail.answer.interval()
            rows.append([tail.answer.value / PROBABILITY, low <= PROBABILITY <= high, bool(said), tail.samples])
        ratios, covers, warns, samples = torch.tensor(rows).T
        value, interval = gain(Event(torch.clone, 1, threshold, PROBABILITY), ratios, samples.mean().item())
        name = f"steps of {duration}"
        yield Line(f"{name}: gain", value, f"{interval}; the median is {ratios.median():.2f} of the truth", at_least=2)
        yield Line(f"{name}: coverage", covers.mean().item(), f"warns in {warns.mean():.0%}", at_least=0.9)
