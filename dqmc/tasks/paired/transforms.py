"""Each target's bounds and power, chosen from its training data or given as `task.transform`."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dqmc.errors import DqmcError, check_choice
from dqmc.labelled.files.variables import Variable
from dqmc.labelled.units import are_like, parsed, units_of
from dqmc.transport.bounds import Bounds

NONE, AUTO = "none", "auto"
# Each channel is judged by about this many values, and by the extremes of all.
SAMPLED_VALUES = 2**19
# In standard deviations over time: how near a value is to count as at an edge, and as on an atom.
EDGE, ATOM = 1e-2, 1e-4
# A record is reached at one time. An edge is reached at this share of the times, and at no fewer than so many.
EDGE_SHARE, FEWEST_TIMES = 0.05, 8
# Data that is never negative keeps that bound, unless it stays this many standard deviations above 0.
FAR = 5
# A share, of 1 or of 100, has this many of its values in the top tenth of its range.
CROWDED = 0.01
# The mildest power that leaves less than this skewness. Daily rain has about 3 on wet days, and its root 1.
POWERS, MAX_SKEWNESS = (1.0, 0.5, 0.25), 1.5
# An atom lies this many standard deviations beyond its bound, so that the network's small errors stay on it.
GAP = 0.5


class Sample(NamedTuple):
    """Of one channel: `values` (times, points) with NaN for gaps, and the extremes of all its points."""

    values: np.ndarray
    lowest: float
    highest: float


def check_transform(given: Any) -> None:
    if not isinstance(given, Mapping):
        if given not in (None, AUTO, NONE):
            raise DqmcError(f"task.transform is {given!r}. Give auto, none, or by variable as {{pr:{{lower:0}}}}.")
        return
    for name, own in given.items():
        if not isinstance(own, Mapping):
            check_transform(own)
            continue
        for key, value in own.items():
            check_choice(f"option of task.transform.{name}", key, ("lower", "upper", "power"))
            if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
                raise DqmcError(f"task.transform.{name}.{key} is {value!r}. Give a number, or null.")
        if own.get("power") is not None and not 0 < own["power"] <= 1:
            raise DqmcError(f"task.transform.{name}.power must be above 0 and at most 1, as 0.5 for the square root.")


def chosen_bounds(
    targets: list[Variable], examples: Callable[[], Iterable[np.ndarray]], given: Any
) -> dict[str, list[Bounds]]:
    """For each variable's channels. `examples` gives the targets' fields (channels, rows, columns) at some times."""
    for name in given if isinstance(given, Mapping) else ():
        check_choice("variable in task.transform", name, [each.name for each in targets])
    samples, found = iter(sampled(examples)), {}
    for target in targets:
        own = given.get(target.name) if isinstance(given, Mapping) else given
        channels = [next(samples) for _ in target.channels]
        stated = own if isinstance(own, Mapping) else {}
        units = units_of(target.layout.attrs)
        found[target.name] = [
            Bounds() if own == NONE else bounds_of(target.name, each, units, stated) for each in channels
        ]
    return found


def sampled(examples: Callable[[], Iterable[np.ndarray]]) -> list[Sample]:
    """At points that vary. A constant one, such as land filled with 0, says nothing of how the rest is bounded."""
    lowest: Any = np.nan
    highest: Any = np.nan
    times = 0
    for fields in examples():
        lowest, highest, times = np.fmin(lowest, fields), np.fmax(highest, fields), times + 1
    varying = [np.flatnonzero(high > low) for low, high in zip(lowest, highest, strict=True)]
    points = [each[:: len(each) * times // SAMPLED_VALUES + 1] for each in varying]
    rows = [[field.ravel()[own] for field, own in zip(fields, points, strict=True)] for fields in examples()]
    return [
        Sample(np.array(values, float), float(np.fmin.reduce(low, None)), float(np.fmax.reduce(high, None)))
        for values, low, high in zip(zip(*rows, strict=True), lowest, highest, strict=True)
    ]


def bounds_of(name: str, sample: Sample, units: str | None, stated: Mapping[str, Any]) -> Bounds:
    """What is `stated` of lower, upper and power takes the place of what the data shows."""
    x, deviation = sample.values, _deviation(sample.values)
    lower = stated["lower"] if "lower" in stated else _lower_bound(sample, deviation, units)
    upper = stated["upper"] if "upper" in stated else _upper_bound(sample, deviation, units)
    below = lower is not None and sample.lowest < lower - EDGE * deviation
    above = upper is not None and sample.highest > upper + EDGE * deviation
    if below or above or (lower is not None and upper is not None and lower >= upper):
        raise DqmcError(
            f"{name} runs from {sample.lowest:.6g} to {sample.highest:.6g}, which its bounds in task.transform do not "
            "hold. Widen them, or clip the data."
        )
    if lower is None and stated.get("power") not in (None, 1):
        raise DqmcError(f"task.transform.{name}.power needs a lower bound, and the data shows none. Give lower too.")
    if lower is None and upper is None:
        return Bounds()
    bounds = Bounds(lower and float(lower), upper and float(upper), rounding=ATOM * deviation)
    if lower is not None:
        off_the_bound = x[x > lower + bounds.rounding] - lower
        bounds = replace(bounds, power=float(stated.get("power") or _power(off_the_bound)))
        x_free = (x - lower).clip(0) ** bounds.power
    gap = GAP * _deviation(x if lower is None else x_free)
    distances = {side: np.abs(x - bound) for side, bound in (("lower", lower), ("upper", upper)) if bound is not None}
    atoms = {side: each for side, each in distances.items() if _is_atom(each, bounds.rounding)}
    # A gauge that counts in tenths reports all below half a tenth as dry, so members are rounded as the data was.
    steps = [each[each > bounds.rounding].min() for each in atoms.values() if (each > bounds.rounding).any()]
    rounding = max(bounds.rounding, float(min(steps, default=0)) / 2)
    return replace(bounds, lower_gap=gap * ("lower" in atoms), upper_gap=gap * ("upper" in atoms), rounding=rounding)


def _lower_bound(sample: Sample, deviation: float, units: str | None) -> float | None:
    if _is_edge(sample.values - sample.lowest, deviation):
        return _rounded(sample.lowest, deviation)
    # Packing leaves dry days a little below 0. And 0 degrees Celsius is no bound.
    is_near_zero = -ATOM * deviation <= sample.lowest <= FAR * deviation
    return 0.0 if is_near_zero and not are_like(units, "K") else None


def _upper_bound(sample: Sample, deviation: float, units: str | None) -> float | None:
    if _is_edge(sample.highest - sample.values, deviation):
        return _rounded(sample.highest, deviation)
    known = sample.values[~np.isnan(sample.values)]
    is_percentage = units is not None and parsed(units) == parsed("%")
    for whole in (100.0,) if is_percentage else (1.0, 100.0):
        is_share = sample.lowest >= -ATOM * deviation and sample.highest <= whole + ATOM * deviation
        is_crowded = known.size and np.mean(known > 0.9 * whole) >= CROWDED and not are_like(units, "K")
        if is_share and (is_percentage or is_crowded):
            return whole
    return None


def _rounded(edge: float, deviation: float) -> float:
    """An edge beside 0, 1 or 100 is at that number, which the data need not reach."""
    nearest = min((0.0, 1.0, 100.0), key=lambda number: abs(number - edge))
    return nearest if abs(nearest - edge) <= EDGE * deviation else edge


def _is_edge(distances: np.ndarray, deviation: float) -> bool:
    """From the distances (times, points) to the extreme. The outermost step of coarsely rounded data is no edge."""
    times = (distances <= EDGE * deviation).any(1)
    counts = np.unique(distances[~np.isnan(distances)], return_counts=True)[1]
    is_reached = times.sum() >= max(EDGE_SHARE * len(distances), FEWEST_TIMES)
    return bool(is_reached and counts[0] >= counts[1] / 2)


def _is_atom(distances: np.ndarray, rounding: float) -> bool:
    """Far more values lie on the bound than just beside it."""
    on, beside = (distances <= rounding).sum(), ((distances > rounding) & (distances <= 2 * rounding)).sum()
    return bool(on >= FEWEST_TIMES and on > 4 * beside)


def _power(values: np.ndarray) -> float:
    def skewness(x: np.ndarray) -> float:
        return float(np.mean((x - x.mean()) ** 3) / x.std() ** 3) if x.size and x.std() else 0.0

    return next((power for power in POWERS if skewness(values**power) < MAX_SKEWNESS), POWERS[-1])


def _deviation(values: np.ndarray) -> float:
    """Over time, pooled over the points."""
    return float(np.sqrt(np.nanvar(values, axis=0).mean())) if values.size else 0.0
