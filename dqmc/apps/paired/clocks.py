"""What tells a variable's examples apart: valid times, or whatever stands in for them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dqmc.errors import DqmcError
from dqmc.labelled.roles import Role, role_of_dim, with_role
from dqmc.labelled.times import Dates, as_text, dates_of, valid_time
from dqmc.labelled.units import size_in, units_of
from dqmc.structure import PERIODS, Coordinate, Layout

TEXT, NUMBERS = "text", "numbers"
# cfgrib and WeatherBench call the lead so, and a forecast's start "time".
LEADS_OF_A_START = ("step", "prediction_timedelta")

HOUR = 3600


@dataclass(frozen=True, eq=False)
class Clock:
    """`stamps` has one entry for each example, in the order of `dims`.

    source       the coordinates that give them, or the dimension
    scale        their calendar, the units of their numbers, or TEXT; None if they are only positions
    precision    of dates, in seconds; None for anything else
    is_presumed  nothing says that the dimension is a time, but it comes first
    is_start     they are the starts of forecasts, whose leads stay an axis
    periods      (examples, 2): where each one's time bounds begin and end, in seconds after its stamp
    """

    source: str
    dims: tuple[str, ...]
    stamps: np.ndarray
    scale: str | None = None
    precision: float | None = None
    is_presumed: bool = False
    is_start: bool = False
    periods: np.ndarray | None = None

    @classmethod
    def of_dates(cls, source: str, dims: tuple[str, ...], dates: Dates, **more: Any) -> "Clock":
        return cls(source, dims, dates.stamps.ravel(), dates.calendar, dates.precision, **more)

    @classmethod
    def joined(cls, clocks: Sequence["Clock"]) -> "Clock":
        """Of files with one scale. xarray gives one calendar as NumPy's dates or as cftime's, by their range."""
        stamps = [clock.stamps for clock in clocks]
        if any(each.dtype == object for each in stamps):
            stamps = [
                each.astype("datetime64[us]").astype(object) if each.dtype.kind == "M" else each for each in stamps
            ]
        whole = np.concatenate(stamps)
        precision = clocks[0].precision and max(clock.precision or 0 for clock in clocks)
        bounded = [clock.periods for clock in clocks if clock.periods is not None]
        periods = np.concatenate(bounded) if len(bounded) == len(clocks) else None
        whole = whole if clocks[0].scale else np.arange(len(whole))
        return replace(clocks[0], stamps=whole, precision=precision, periods=periods)

    @property
    def dates(self) -> Dates | None:
        return None if self.precision is None else Dates(self.stamps, self.precision)

    def label(self, row: int) -> str:
        return as_text(self.stamps[row] if self.dates else np.asarray(self.stamps[row]).item())

    def coordinate(self, row: int) -> Coordinate:
        attrs: dict[str, Any] = {} if self.dates or self.scale in (TEXT, NUMBERS) else {"units": self.scale}
        if self.dates:
            attrs["standard_name"] = "forecast_reference_time" if self.is_start else "time"
        encoding = {} if self.periods is None else {PERIODS: self.periods[row]}
        return Coordinate((), self.stamps[row : row + 1].reshape(()), attrs, encoding)


def starts_of(layout: Layout) -> Clock | None:
    """Of a forecast with several leads."""
    valid = valid_time(layout)
    for name, each in (with_role(layout, Role.START) | with_role(layout, Role.TIME)).items() if valid else ():
        leads = [dim for dim in layout.dims if valid and dim in valid.dims and dim not in each.dims]
        leads = [dim for dim in leads if each.values.size > 1 or role_of_dim(dim, layout) is Role.LEAD]
        if len(each.dims) < 2 and any(layout.sizes[dim] > 1 for dim in leads) and (starts := dates_of(each)):
            return Clock.of_dates(name, each.dims, starts, is_start=True)
    return None


def clock_of(layout: Layout) -> Clock | None:
    """None for a constant field."""
    valid = valid_time(layout)
    if valid is not None:
        if valid.is_guess and valid.source[1] not in LEADS_OF_A_START:
            raise DqmcError(
                f"{layout.name} has {' and '.join(valid.source)}, so that time may be the forecast's start or the "
                "valid one. Give it the standard_name 'forecast_reference_time' or 'time'."
            )
        periods = None if valid.periods is None else valid.periods.reshape(-1, 2)
        return Clock.of_dates(valid.name, valid.dims, valid.dates, periods=periods)
    times = {name: each for name, each in with_role(layout, Role.TIME, Role.START).items() if len(each.dims) == 1}
    if times:
        name = min(times, key=lambda name: name not in layout.dims)
        return _along(name, times[name])
    if named := [dim for dim in layout.dims if role_of_dim(dim, layout) in (Role.TIME, Role.START)]:
        return Clock(named[0], (named[0],), np.arange(layout.sizes[named[0]]))
    if scalars := {name: each for name, each in with_role(layout, Role.TIME).items() if not each.dims}:
        return _along(*next(iter(scalars.items())))
    if len(layout.dims) < 3 or role_of_dim(first := layout.dims[0], layout) not in (None, Role.MEMBER, Role.LEAD):
        return None
    clock = _along(first, layout.coords[first]) if first in layout.coords else None
    return replace(clock or Clock(first, (first,), np.arange(layout.shape[0])), is_presumed=True)


def _along(name: str, coordinate: Coordinate) -> Clock:
    if (dates := dates_of(coordinate)) is not None:
        return Clock.of_dates(name, coordinate.dims, dates)
    values = coordinate.values.ravel()
    if values.dtype.kind in "fiu":
        return Clock(name, coordinate.dims, values, units_of(coordinate.attrs) or NUMBERS)
    return Clock(name, coordinate.dims, np.array([as_text(each) for each in values]), TEXT)


# How far a forecast's target lies after its condition.


class Lead(NamedTuple):
    """In hours; or, for files that have no dates, in the numbers or positions that stand in for them."""

    amount: float
    is_in_hours: bool

    @classmethod
    def parse(cls, given: Any) -> "Lead":
        lead = None
        if isinstance(given, Real) and not isinstance(given, bool):
            lead = cls(float(given), False)
        elif (parts := re.fullmatch(r"(\d+\.?\d*) ?([a-zA-Z]+)", str(given))) and (size := size_in(parts[2], "s")):
            lead = cls(float(parts[1]) * size / HOUR, True)
        if lead is None or not 0 < lead.amount < math.inf:
            raise DqmcError(
                f"task.lead is {given!r}. Give a positive time in min, h or D, as 6h, or a plain number for files "
                "without dates."
            )
        return lead

    def __str__(self) -> str:
        return f"{self.amount:.10g}{'h' if self.is_in_hours else ''}"

    def after(self, name: str, clock: Clock) -> Clock:
        """The times that the examples of the condition `name` are for."""
        if clock.dates is not None and self.is_in_hours:
            return replace(clock, stamps=clock.dates.later_by(np.array(self.amount * HOUR)).stamps)
        if clock.dates is not None:
            raise DqmcError(f"{name} has dates, so task.lead needs units, as {self.amount:g}h or {self.amount:g}D.")
        if clock.scale == TEXT:
            raise DqmcError(f"The times of {name} are text, to which no lead can be added. Convert them to dates.")
        if not self.is_in_hours:
            return replace(clock, stamps=clock.stamps + self.amount, scale=clock.scale or NUMBERS)
        if (size := size_in(clock.scale, "s")) is None:
            raise DqmcError(f"{name} has no dates, so task.lead cannot be {self}. Give a plain number.")
        return replace(clock, stamps=clock.stamps + self.amount * HOUR / size)

    def coordinates(self, start: Coordinate) -> dict[str, Coordinate]:
        """Those that CF gives a forecast beside its valid time."""
        if not self.is_in_hours:
            return {}
        period = Coordinate((), np.array(self.amount), {"standard_name": "forecast_period", "units": "hours"})
        start = replace(start, attrs={**start.attrs, "standard_name": "forecast_reference_time"})
        return {"forecast_reference_time": start, "forecast_period": period}
