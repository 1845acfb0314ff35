"""How often the error bar of a score over dates holds the truth, where the errors have a memory."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal

from benchmarks.measuring import Line
from dqmc.apps.forecasts.serial import over_cases

SEEDS = 400


def autoregression(rng: np.random.Generator, shape: tuple[int, int], correlation: float) -> np.ndarray:
    shocks = rng.standard_normal(shape)
    shocks[1:] *= (1 - correlation**2) ** 0.5
    return signal.lfilter([1], [1, -correlation], shocks, axis=0)


def drift(rng: np.random.Generator, shape: tuple[int, int], share: float) -> np.ndarray:
    """This `share` of the variance has a memory of 100 days."""
    return share**0.5 * autoregression(rng, shape, 0.99) + (1 - share) ** 0.5 * rng.standard_normal(shape)


def cycle(rng: np.random.Generator, shape: tuple[int, int], period: int) -> np.ndarray:
    """A quarter of the variance is a sine wave of random phase."""
    phases = np.arange(shape[0])[:, None] / period + rng.random(shape[1])
    return 0.5**0.5 * np.sin(2 * np.pi * phases) + 0.75**0.5 * rng.standard_normal(shape)


# Each gives independent series (dates, count) with a mean of 0 and a variance of 1.
SERIES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "100 independent dates": lambda rng, count: autoregression(rng, (100, count), 0),
    "100 dates with a lag-one correlation of 0.6": lambda rng, count: autoregression(rng, (100, count), 0.6),
    "a slow drift beneath daily noise": lambda rng, count: drift(rng, (365, count), 0.3),
    "a weekly cycle": lambda rng, count: cycle(rng, (365, count), 7),
    "two yearly cycles": lambda rng, count: cycle(rng, (730, count), 365),
    "half of a yearly cycle": lambda rng, count: cycle(rng, (180, count), 365),
    "100 dates with a lag-one correlation of 0.9": lambda rng, count: autoregression(rng, (100, count), 0.9),
}
# Too weak or too slow to be told from noise every time: these show the limit, and have no target.
HIDDEN_SERIES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "a weak drift, of a tenth of the variance": lambda rng, count: drift(rng, (365, count), 0.1),
    "100 dates with a lag-one correlation of 0.99": lambda rng, count: autoregression(rng, (100, count), 0.99),
    "a quarter of a yearly cycle": lambda rng, count: cycle(rng, (90, count), 365),
}


class Coverage(NamedTuple):
    """The shares of intervals that cover, that were widened, and of those that cover; and error bar over true error."""

    covered: float
    widened: float
    covered_if_widened: float
    width: float


def coverage(name: str, seeds: int = SEEDS) -> Coverage:
    """Of the RMSE's 95% intervals, for these squared errors."""
    squares = 6 + torch.from_numpy((SERIES | HIDDEN_SERIES)[name](np.random.default_rng(0), seeds))
    without_each = (squares.sum(0) - squares) / (len(squares) - 1)
    results = [over_cases(squares.mean(0)[[i]].sqrt(), without_each[:, [i]].sqrt(), 1, True) for i in range(seeds)]
    covers = np.array([bool((result.value - 6**0.5).abs() < result.half_width()) for result in results])
    widened = np.array([result.doubt is not None for result in results])
    width = math.hypot(*(result.error for result in results)) / math.hypot(*(r.value - 6**0.5 for r in results))
    return Coverage(covers.mean(), widened.mean(), covers[widened].mean() if widened.any() else 1.0, width)


def least_share(seeds: int) -> float:
    """The rule of all error bars here: 90%, less two standard errors of the count."""
    return 0.9 - 2 * math.sqrt(0.9 * 0.1 / seeds)


def run() -> Iterator[Line]:
    for name in SERIES | HIDDEN_SERIES:
        found = coverage(name)
        note = f"{found.widened:.0%} widened, of which {found.covered_if_widened:.0%} cover; width {found.width:.1f}"
        target = least_share(SEEDS) if name in SERIES else -math.inf
        yield Line(f"cover: {name}", found.covered, note, at_least=target)
