"""Fields with bounds, such as rain, as free ones that a normal residual can model.

With a `lower` bound the free value is u = (x - lower)^power, and without one it is x. Values on an atom, such as dry
days, are put a gap beyond their bound, and all that falls beyond it comes back as the bound. A bound with no atom
reflects. The recipe is dqmc's own: see "Bounds" in docs/paired.md.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.paired.variables import Variable
from dqmc.devices import CPU, resident
from dqmc.errors import DqmcError, DqmcWarning, check_choice
from dqmc.labelled.units import are_like, size_in, units_of
from dqmc.samplers.points import thinned

T = TypeVar("T")


@dataclass(frozen=True)
class Bounds:
    """The limits of one channel. Checkpoints store the fields under these names.

    Attributes:
        lower, upper: In the data's units; None is no bound.
        power: Below 1, it takes skew out of the values above `lower`.
        lower_gap, upper_gap: How far beyond its bound an atom is put, in units of u; 0 where there is no atom.
        rounding: Values this near to an atom, in the data's units, are on it.
        lower_shift, upper_shift: How far a calibration has moved an atom's border inwards, in units of u.
    """

    lower: float | None = None
    upper: float | None = None
    power: float = 1.0
    lower_gap: float = 0.0
    upper_gap: float = 0.0
    rounding: float = 0.0
    lower_shift: float = 0.0
    upper_shift: float = 0.0

    def free(self, x: float) -> float:
        """The u of a value that is on no atom."""
        return x if self.lower is None else float((x - self.lower) ** self.power)

    @property
    def borders(self) -> tuple[float, float]:
        """The u beyond which all comes back as the lower and the upper atom, with no shift. 0 where there is none."""
        low = high = 0.0
        if self.lower is not None and self.lower_gap:
            low = self.free(self.lower + self.rounding)
        if self.upper is not None and self.upper_gap:
            high = self.free(self.upper - self.rounding)
        return low, high

    def __str__(self) -> str:
        parts = []
        for words, bound, gap in (("at least", self.lower, self.lower_gap), ("at most", self.upper, self.upper_gap)):
            if bound is not None:
                note = " (an atom)" if gap else ""
                parts.append(f"{words} {bound:.6g}{note}")
        if self.power != 1:
            parts.append(f"modelled to the power {self.power:g}")
        return ", ".join(parts) or "no bounds"


class _Constants(NamedTuple, Generic[T]):
    """`Bounds` as numbers that need no branch: floats for one channel, or tensors (channels, 1, 1) for all.

    u = (x - origin)^power, and `bottom` and `top` are the u of `lower` and `upper`. A missing bound is infinite.
    """

    origin: T
    power: T
    lower: T
    upper: T
    bottom: T
    top: T
    lower_gap: T
    upper_gap: T
    rounding: T
    lower_border: T
    upper_border: T
    lower_shift: T
    upper_shift: T


def _constants_of(bounds: Bounds) -> _Constants[float]:
    lower = -math.inf if bounds.lower is None else bounds.lower
    upper = math.inf if bounds.upper is None else bounds.upper
    lower_border, upper_border = bounds.borders
    return _Constants(
        origin=bounds.lower or 0.0,
        power=bounds.power,
        lower=lower,
        upper=upper,
        bottom=bounds.free(lower),
        top=bounds.free(upper),
        lower_gap=bounds.lower_gap,
        upper_gap=bounds.upper_gap,
        rounding=bounds.rounding,
        lower_border=lower_border,
        upper_border=upper_border,
        lower_shift=bounds.lower_shift,
        upper_shift=bounds.upper_shift,
    )


class BoundsTransform:
    """Between fields x and free values u, both (..., channels, rows, columns). NaN stays NaN.

    `channels` holds the fields of each channel's `Bounds`.
    """

    def __init__(self, channels: Sequence[Mapping[str, Any]]) -> None:
        rows = [_constants_of(Bounds(**each)) for each in channels]
        self._is_shifted = any(each.lower_shift or each.upper_shift for each in rows)
        with torch.inference_mode(False):
            table = torch.tensor(rows, dtype=torch.float64, device=CPU)
            # (constants, channels, 1, 1): one tensor, so that a device gets them in one upload.
            self._constants = table.T[:, :, None, None].contiguous()

    def to_free(self, x: Tensor) -> Tensor:
        """u = (x - origin)^power, but bottom - lower_gap on the lower atom, and top + upper_gap on the upper."""
        c = self._constants_like(x)
        u = (x.clamp(c.lower, c.upper) - c.origin) ** c.power
        u = torch.where(_is_on_lower_atom(x, c), c.bottom - c.lower_gap, u)
        return torch.where(_is_on_upper_atom(x, c), c.top + c.upper_gap, u)

    def to_bounded(self, u: Tensor) -> Tensor:
        """x = origin + u^(1 / power), after any shift of the borders, and a reflection at each bound with no atom."""
        c = self._constants_like(u)
        if self._is_shifted:
            u = _shift_border(u, c.lower_border, c.lower_shift)
            u = -_shift_border(-u, -c.upper_border, c.upper_shift)
        u = torch.where((u < c.bottom) & (c.lower_gap == 0), 2 * c.bottom - u, u)
        u = torch.where((u > c.top) & (c.upper_gap == 0), 2 * c.top - u, u)
        x = c.origin + u.clamp(min=c.bottom) ** (1 / c.power)
        x = torch.where(_is_on_lower_atom(x, c), c.lower, x)
        x = torch.where(_is_on_upper_atom(x, c), c.upper, x)
        return x.clamp(c.lower, c.upper)

    def _constants_like(self, values: Tensor) -> _Constants[Tensor]:
        return _Constants(*resident(self._constants, values.device, values.dtype))


def _is_on_lower_atom(x: Tensor, c: _Constants[Tensor]) -> Tensor:
    return (x <= c.lower + c.rounding) & (c.lower_gap > 0)


def _is_on_upper_atom(x: Tensor, c: _Constants[Tensor]) -> Tensor:
    return (x >= c.upper - c.rounding) & (c.upper_gap > 0)


def _shift_border(u: Tensor, border: Tensor, shift: Tensor) -> Tensor:
    """A rising, piecewise linear map that takes border + shift to the border, and leaves values well above it alone.

        u -> u - shift clamp((end - u) / (end - start), 0, 1)

    The shift fades out between start = border + shift and end = max(start, border) + |shift|.
    """
    start = border + shift
    end = start.maximum(border) + shift.abs()
    share = (end - u) / (end - start).clamp(min=torch.finfo(u.dtype).tiny)  # a shift of 0 has end = start
    return u - shift * share.clamp(0, 1)


# Each target's bounds and power, chosen from its training data or given as `task.transform`.

NONE, AUTO = "none", "auto"
# Each channel is judged by about this many values, and by the extremes of all.
SAMPLED_VALUES = 2**19
# In standard deviations over time: how near a value is to count as at an edge, and as on an atom.
EDGE, ATOM = 1e-2, 1e-4
# A record is reached at one time. An atom is reached at this share of the times, and at no fewer than so many.
ATOM_TIMES_SHARE, MIN_TIMES = 0.05, 8
# Values beyond a bound are strays, and are clipped, if they are no more than this share of those within it.
STRAY_SHARE = 0.002
# Data that is never negative keeps that bound, unless it stays this many standard deviations above 0.
FAR_ABOVE_ZERO = 5
# A share, of 1 or of 100, has this many of its values in the top tenth of its range.
CROWDED = 0.01
# The mildest power that leaves less than this skewness. Daily rain has about 3 on wet days, and its root 1.
POWERS, MAX_SKEWNESS = (1.0, 0.5, 0.25), 1.5
# An atom lies this many standard deviations beyond its bound, so that the network's small errors stay on it.
GAP = 0.5


class ChannelValues(NamedTuple):
    """`values` (times, points) are of some points that vary, with NaN for gaps, and `extremes` of all of those.

    `constants` has the value of each point that never varies, such as land that is filled with 0.
    """

    values: np.ndarray
    extremes: tuple[float, float]
    constants: np.ndarray

    def negated(self) -> "ChannelValues":
        return ChannelValues(-self.values, (-self.extremes[1], -self.extremes[0]), -self.constants)


def check_transform(given: Any) -> None:
    if not isinstance(given, Mapping):
        if given not in (None, AUTO, NONE):
            raise DqmcError(f"task.transform is {given!r}. Give null, none, or by variable as {{pr:{{lower:0}}}}.")
        return
    for name, own in given.items():
        if not isinstance(own, Mapping):
            if own not in (None, AUTO, NONE):
                raise DqmcError(f"task.transform.{name} is {own!r}. Give null, none, or as {{lower:0,power:0.25}}.")
            continue
        for key, value in own.items():
            check_choice(f"option of task.transform.{name}", key, ("lower", "upper", "power"))
            if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
                raise DqmcError(f"task.transform.{name}.{key} is {value!r}. Give a number, or null.")
        if own.get("power") is not None and not 0 < own["power"] <= 1:
            raise DqmcError(f"task.transform.{name}.power must be above 0 and at most 1, as 0.5 for the square root.")


def chosen_bounds(targets: list[Variable], examples: Callable[[], Iterable[np.ndarray]], given: Any) -> list[Bounds]:
    """For each channel. `examples` gives the targets' fields (channels, rows, columns) at some times."""
    if given == NONE:
        return [Bounds() for target in targets for _ in target.channels]
    for name in given if isinstance(given, Mapping) else ():
        check_choice("variable in task.transform", name, [each.name for each in targets])
    samples, found = iter(channel_values(examples)), []
    for target in targets:
        own = given.get(target.name) if isinstance(given, Mapping) else given
        channels = [next(samples) for _ in target.channels]
        stated = own if isinstance(own, Mapping) else {}
        units = units_of(target.layout.attrs)
        found += [Bounds() if own == NONE else bounds_of(target.name, each, units, stated) for each in channels]
    return found


def channel_values(examples: Callable[[], Iterable[np.ndarray]]) -> list[ChannelValues]:
    lowest: Any = np.nan
    highest: Any = np.nan
    times = 0
    for fields in examples():
        lowest, highest, times = np.fmin(lowest, fields), np.fmax(highest, fields), times + 1
    varying = [np.flatnonzero(high > low) for low, high in zip(lowest, highest, strict=True)]
    points = [each[thinned(len(each), SAMPLED_VALUES // times + 1)] if len(each) else each for each in varying]
    rows = [[field.ravel()[own] for field, own in zip(fields, points, strict=True)] for fields in examples()]
    found = []
    for values, low, high in zip(zip(*rows, strict=True), lowest, highest, strict=True):
        extremes = float(low[high > low].min(initial=np.inf)), float(high[high > low].max(initial=-np.inf))
        found.append(ChannelValues(np.array(values, float), extremes, low[high == low]))
    return found


def bounds_of(name: str, channel: ChannelValues, units: str | None, stated: Mapping[str, Any]) -> Bounds:
    """What is `stated` of lower, upper and power takes the place of what the data shows."""
    x, deviation = channel.values, _deviation(channel.values)
    if not x.size:
        return Bounds()
    lower_atom, negated_atom = _lower_atom(channel, deviation), _lower_atom(channel.negated(), deviation)
    upper_atom = None if negated_atom is None else 0 - negated_atom
    lower = _natural_zero(channel, deviation, units) if lower_atom is None else _rounded(lower_atom, deviation)
    upper = _natural_whole(channel, deviation, units) if upper_atom is None else _rounded(upper_atom, deviation)
    lower, upper = stated.get("lower", lower), stated.get("upper", upper)
    _check_held(name, channel, lower, upper, EDGE * deviation)
    if lower is None and stated.get("power") not in (None, 1):
        raise DqmcError(f"task.transform.{name}.power needs a lower bound, and the data shows none. Give lower too.")
    if lower is None and upper is None:
        return Bounds()

    bounds, roundings, free = Bounds(lower, upper), {}, x
    for side, bound, atom, inwards in (("lower", lower, lower_atom, 1), ("upper", upper, upper_atom, -1)):
        if bound is not None and atom is not None and abs(atom - bound) <= EDGE * deviation:
            # A gauge that counts in tenths reports all below half a tenth as dry, and so will the members.
            depths = inwards * (x - atom)
            half_a_step = float(depths[depths > ATOM * deviation].min()) / 2
            roundings[side] = max(inwards * (atom - bound), 0) + max(half_a_step, ATOM * deviation)
    if lower is not None:
        off_the_bound = x[x > lower + roundings.get("lower", 0)] - lower
        bounds = replace(bounds, power=float(stated.get("power") or _power(off_the_bound)))
        free = (x - lower).clip(0) ** bounds.power
    gaps = {f"{side}_gap": GAP * _deviation(free) for side in roundings}
    return replace(bounds, **gaps, rounding=max(roundings.values(), default=0.0))


def _lower_atom(channel: ChannelValues, deviation: float) -> float | None:
    """The value at the lower end that very many share, wherever packing has put it."""
    x = channel.values
    distinct, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    commonest = distinct[counts.argmax()]
    strays, within = (x < commonest - EDGE * deviation).sum(), (x > commonest + EDGE * deviation).sum()
    atom = float(commonest if within and strays <= STRAY_SHARE * within else distinct[0])
    depths = x - atom
    is_on = np.abs(depths) <= ATOM * deviation
    further = depths[depths > ATOM * deviation]
    if not further.size or (channel.constants < atom - EDGE * deviation).any():
        return None
    is_often = is_on.any(1).sum() >= max(ATOM_TIMES_SHARE * len(x), MIN_TIMES)
    # A density that only rises towards its end has as many beside it, and rounded data has more at its next step.
    beside, at_the_next = (further <= 2 * ATOM * deviation).sum(), (further == further.min()).sum()
    return atom if is_often and is_on.sum() > 4 * beside and is_on.sum() >= at_the_next / 2 else None


def _range(channel: ChannelValues) -> tuple[float, float]:
    lowest, highest = channel.extremes
    return float(channel.constants.min(initial=lowest)), float(channel.constants.max(initial=highest))


def _natural_zero(channel: ChannelValues, deviation: float, units: str | None) -> float | None:
    """0 degrees Celsius is no bound."""
    is_near_zero = -ATOM * deviation <= _range(channel)[0] <= FAR_ABOVE_ZERO * deviation
    return 0.0 if is_near_zero and not are_like(units, "K") else None


def _natural_whole(channel: ChannelValues, deviation: float, units: str | None) -> float | None:
    """The 1 or 100 of a share, which has no dimension."""
    if units is not None and not are_like(units, "1"):
        return None
    (lowest, highest), known = _range(channel), channel.values[~np.isnan(channel.values)]
    is_percentage = size_in(units, "%") == 1
    for whole in (100.0,) if is_percentage else (1.0, 100.0):
        is_share = lowest >= -ATOM * deviation and highest <= whole + ATOM * deviation
        if is_share and (is_percentage or np.mean(known > 0.9 * whole) >= CROWDED):
            return whole
    return None


def _rounded(atom: float, deviation: float) -> float:
    """An atom beside 0, 1 or 100 stands for that number."""
    nearest = min((0.0, 1.0, 100.0), key=lambda number: abs(number - atom))
    return nearest if abs(nearest - atom) <= EDGE * deviation else atom


def _check_held(name: str, channel: ChannelValues, lower: float | None, upper: float | None, tolerance: float) -> None:
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    (lowest, highest), x = _range(channel), channel.values
    extent = f"{name} runs from {lowest:.6g} to {highest:.6g}"
    beyond = ((x < low - tolerance) | (x > high + tolerance)).sum()
    if low >= high or beyond > STRAY_SHARE * (~np.isnan(x)).sum():
        raise DqmcError(f"{extent}, which its bounds in task.transform do not hold. Widen them, or clip the data.")
    if lowest < low - tolerance or highest > high + tolerance:
        message = (
            f"{extent}, but nearly all of it lies within {low:.6g} and {high:.6g}. Training clips the rest. If those "
            f"values are real, give task.transform='{{{name}:none}}'."
        )
        warnings.warn(message, DqmcWarning, stacklevel=2)


def _power(values: np.ndarray) -> float:
    def skewness(x: np.ndarray) -> float:
        return float(np.mean((x - x.mean()) ** 3) / x.std() ** 3) if x.size and x.std() else 0.0

    return next((power for power in POWERS if skewness(values**power) < MAX_SKEWNESS), POWERS[-1])


def _deviation(values: np.ndarray) -> float:
    """Over time, pooled over the points."""
    return float(np.sqrt(np.nanvar(values, axis=0).mean())) if values.size else 0.0
