"""What the benchmarks share: their output lines, their clock and their trained models."""

import math
import multiprocessing
import re
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

import dqmc
from dqmc.cli.trainings import registered

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Line:
    """A figure and its bounds. Missing them fails the benchmark, unless they are only an aim."""

    label: str
    value: float
    note: str = ""
    at_least: float = -math.inf
    at_most: float = math.inf
    is_binding: bool = True

    @property
    def is_met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    @property
    def is_missed(self) -> bool:
        return self.is_binding and not self.is_met

    def __str__(self) -> str:
        bounds = [
            f"{sign} {bound:g}" for sign, bound in ((">=", self.at_least), ("<=", self.at_most)) if math.isfinite(bound)
        ]
        verdict = "met" if self.is_met else "MISSED" if self.is_binding else "aim"
        target = f"{verdict} {' and '.join(bounds)}" if bounds else ""
        return f"{self.label:<66}{self.value:>10.4g}  {target:<15} {self.note}".rstrip()


def as_aim(line: Line) -> Line:
    """For a speed that a slower machine may miss with no fault."""
    return replace(line, is_binding=False)


def side_by_side(calls: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Median seconds after a warm-up. The calls take turns, so that a busy moment slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            times[name].append(timed(call)[1])
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


class Stopwatches:
    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def running(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - started


def timed(call: Callable[[], object]) -> tuple[object, float]:
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def peak_memory() -> int:
    """In bytes. getrusage would report the parent's peak, which survives exec."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def mean_with_interval(squares: torch.Tensor) -> tuple[float, float, float]:
    """Their mean, and a 95% interval for it that is symmetric in the logarithm."""
    mean = squares.mean().item()
    factor = math.exp(1.96 * squares.std().item() / len(squares) ** 0.5 / mean)
    return mean, mean / factor, mean * factor


def in_a_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def rmse(result: dqmc.Result, truth: object) -> torch.Tensor:
    return (result.values - torch.as_tensor(truth, dtype=torch.float64)).square().mean(0).sqrt()


def trained(experiment: str, *overrides: str, model: str | None = None) -> dqmc.transport.FlowTransport:
    """The newest finished training under outputs/, which is made first if there is none."""
    config = {"output_dir": "outputs", "model": model or experiment}
    if next(registered(config), None) is None:
        options = [f"experiment={experiment}", f"model={config['model']}", "logger=none", *overrides]
        subprocess.run([sys.executable, ROOT / "train.py", *options], check=True, stdout=sys.stderr)
    return dqmc.load(next(registered(config)).checkpoint)
