"""The time at which a value is valid, in any calendar, and the precision in which it was stored."""

import datetime
import itertools
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dqmc.errors import optional_module
from dqmc.labelled.roles import Role, holds_dates, role_of, stated_role, with_role
from dqmc.labelled.units import size_in, units_of
from dqmc.structure import PERIODS, Coordinate, Layout, is_xarray, laid_along

CALENDAR_NAMES = {
    "gregorian": "standard",
    "proleptic_gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}
CALENDAR_PARTS = ("dayofyear", "month", "season", "hour")
SECONDS_IN_A_YEAR = 365.25 * 86400
# Decoding "days since" a distant date leaves errors of a fraction of a second.
FINEST_PRECISION = 1.0
DAY = 86400
# Only text that begins with its year has one reading. WRF puts an underscore before the hour.
DATE_TEXT = re.compile(r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)(?:[T_ ]?(\d\d)(?::?(\d\d)(?::?(\d\d(?:\.\d+)?))?)?)?Z?")


@dataclass(frozen=True, eq=False)
class Dates:
    """`stamps` are NumPy's datetime64 in the standard calendar, or cftime's dates. `precision` is in seconds."""

    stamps: np.ndarray
    precision: float = FINEST_PRECISION

    @property
    def calendar(self) -> str:
        name = getattr(self.stamps.flat[0], "calendar", "standard")
        return CALENDAR_NAMES.get(name, name)

    def seconds(self, calendar: str) -> np.ndarray:
        """Since 1970, for the same year, month, day and hour in that `calendar`. NaN for a day that it lacks."""
        if self.stamps.dtype != object and calendar == "standard":
            return (self.stamps.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        cftime = optional_module("cftime", "paired")
        calendar = "proleptic_gregorian" if calendar == "standard" else calendar  # as NumPy counts
        epoch = cftime.datetime(1970, 1, 1, calendar=calendar, has_year_zero=True)

        def elapsed(date: Any) -> float:
            try:
                fields = date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond
                return (cftime.datetime(*fields, calendar=calendar, has_year_zero=True) - epoch).total_seconds()
            except (ValueError, AttributeError):
                return math.nan

        dates = self.stamps if self.stamps.dtype == object else self.stamps.astype("datetime64[us]").astype(object)
        return np.array([elapsed(date) for date in dates.flat]).reshape(dates.shape)

    def later_by(self, seconds: np.ndarray) -> "Dates":
        spans = np.asarray(np.round(seconds * 1e6)).astype("timedelta64[us]")
        later = self.stamps + (spans.astype(object) if self.stamps.dtype == object else spans)
        return Dates(np.asarray(later), self.precision)


@dataclass(frozen=True, eq=False)
class ValidTime:
    """`source` names the coordinates that give it. `is_guess` if it is a plain "time" plus a lead, since that time
    may be the valid one already. `periods` are those of PERIODS."""

    dims: tuple[str, ...]
    dates: Dates
    source: tuple[str, ...]
    is_guess: bool = False
    periods: np.ndarray | None = None

    @property
    def name(self) -> str:
        return " + ".join(self.source)

    @property
    def bounds(self) -> Dates:
        assert self.periods is not None
        return Dates(self.dates.stamps[..., None]).later_by(self.periods)


def dates_of(coordinate: Coordinate) -> Dates | None:
    """From dates of any library, from numbers "since" a date, or from text. None if they are not dates."""
    values, units = coordinate.values, units_of(coordinate.attrs) or ""
    if not values.size:
        return None
    if values.dtype.kind in "fiu":
        calendar = str(coordinate.attrs.get("calendar", "standard"))
        stamps = _decoded(values, units, calendar) if " since " in units else None
        return None if stamps is None else Dates(stamps, _precision(Dates(stamps), values.dtype, units))
    if values.dtype.kind == "M" or hasattr(values.flat[0], "calendar"):
        stored = np.dtype(coordinate.encoding.get("dtype", float)), coordinate.encoding.get("units", "")
        return Dates(values, _precision(Dates(values), *stored))
    parsed_dates = list(itertools.takewhile(lambda date: date is not None, map(_as_datetime64, values.flat)))
    return Dates(np.array(parsed_dates).reshape(values.shape)) if len(parsed_dates) == values.size else None


def seconds_of(coordinate: Coordinate) -> np.ndarray | None:
    """Of spans of time. None for numbers that have no unit of time."""
    values = coordinate.values
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind in "fiu" and (size := size_in(units_of(coordinate.attrs), "s")):
        return np.asarray(values * np.float64(size))
    return None


def valid_time(layout: Layout) -> ValidTime | None:
    """The coordinate that says so, or else a forecast's start plus its lead. None if there are no such dates."""
    starts, times = _dated(layout, Role.START), _dated(layout, Role.TIME)
    marked = [name for name in times if "valid" in name.lower()]
    marked += [name for name in times if stated_role(layout.coords[name]) is Role.TIME]
    leads = {name: each for name, each in with_role(layout, Role.LEAD).items() if seconds_of(each) is not None}
    if times and (marked or starts or not leads):
        name = (marked or sorted(times, key=lambda name: name not in layout.dims))[0]
        own = layout.coords[name]
        return ValidTime(own.dims, times[name], (name,), periods=_periods([own, *leads.values()], own.dims, layout))
    if not leads or not (starts or times):
        return None
    (start, dates), (lead, spans) = next(iter((starts or times).items())), next(iter(leads.items()))
    dims = tuple(dim for dim in layout.dims if dim in layout.coords[start].dims + spans.dims)
    stamps = Coordinate(layout.coords[start].dims, dates.stamps).along(dims)
    seconds = seconds_of(Coordinate(dims, spans.along(dims), spans.attrs))
    assert seconds is not None
    valid = Dates(stamps, dates.precision).later_by(seconds)
    return ValidTime(dims, valid, (start, lead), not starts and bool(seconds.any()), _periods([spans], dims, layout))


def _periods(coordinates: list[Coordinate], dims: tuple[str, ...], layout: Layout) -> np.ndarray | None:
    """(*sizes of `dims`, 2), from the first that has bounds. A lead's are those of the valid time too."""
    for each in coordinates:
        if PERIODS in each.encoding and set(each.dims) <= set(dims):
            ends = laid_along(each.encoding[PERIODS], (*each.dims, PERIODS), (*dims, PERIODS))
            return np.broadcast_to(ends, (*(layout.sizes[dim] for dim in dims), 2))
    return None


def are_equally_long(first: float, second: float) -> bool:
    """Of two periods in seconds. Months differ by up to 3 days, and seasons and years by up to 6."""
    shorter = min(first, second)
    slack = 0 if shorter < 27.9 * DAY else 3 * DAY if shorter < 32 * DAY else 6 * DAY
    return abs(first - second) <= slack + 0.01 * shorter


def with_calendar_parts(layout: Layout, dims: tuple[str, ...]) -> Layout:
    """With those of `dims` that its valid time gives, as xarray's groupby calls them. A climatology lies along one."""
    lacking = [dim for dim in dims if dim in CALENDAR_PARTS and dim not in layout.coords and dim not in layout.dims]
    if not lacking or (valid := valid_time(layout)) is None:
        return layout
    stamps = valid.dates.stamps
    dates = optional_module("xarray", "xarray").DataArray(stamps.ravel()).dt
    parts = {dim: Coordinate(valid.dims, getattr(dates, dim).values.reshape(stamps.shape)) for dim in lacking}
    return replace(layout, coords={**layout.coords, **parts})


def lone_time(value: Any) -> Any:
    """The one valid time of an object of xarray's. None for several, and for anything else."""
    if not is_xarray(value):
        return None
    scalars = {name: Layout.of(each).coords[name] for name, each in value.coords.items() if not each.ndim}
    found = valid_time(Layout((), (), scalars))
    return None if found is None else found.dates.stamps[()]


def as_text(stamp: Any) -> str:
    """A date to the nearest second, and anything else as it prints."""
    if isinstance(stamp, np.datetime64):
        return str((stamp + np.timedelta64(500, "ms")).astype("datetime64[s]"))
    if hasattr(stamp, "second") and hasattr(stamp, "isoformat"):
        return str(stamp.isoformat(timespec="seconds"))
    return stamp.decode(errors="replace") if isinstance(stamp, bytes) else str(stamp)


def is_about_time(name: str, coordinate: Coordinate) -> bool:
    return role_of(name, coordinate) in (Role.TIME, Role.START) or holds_dates(coordinate)


def _dated(layout: Layout, role: Role) -> dict[str, Dates]:
    found = {name: dates_of(each) for name, each in with_role(layout, role).items()}
    return {name: dates for name, dates in found.items() if dates is not None}


def _decoded(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray | None:
    try:
        return np.asarray(optional_module("cftime", "paired").num2date(numbers.astype(float), units, calendar))
    except (ValueError, OverflowError):  # such as "months since", whose length the standard calendar does not fix
        return None


def _precision(dates: Dates, stored: np.dtype, units: str) -> float:
    """float32 keeps 24 bits of the time since its reference date."""
    if stored != np.float32 or not (year := re.search(r"since\s+(-?\d+)", units)):
        return FINEST_PRECISION
    reference = (int(year[1]) - 1970) * SECONDS_IN_A_YEAR
    longest = np.nanmax(np.abs(dates.seconds("standard") - reference), initial=0)
    return max(float(longest * np.finfo(np.float32).eps), FINEST_PRECISION)


def _as_datetime64(value: Any) -> np.datetime64 | None:
    value = getattr(value, "start_time", value)  # of a pandas Period
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date):
        return np.datetime64(value, "us")
    if not isinstance(value, str | bytes) or not (fields := DATE_TEXT.fullmatch(as_text(value).strip())):
        return None
    try:
        return np.datetime64("{}-{}-{}T{}:{}:{}".format(*fields.groups("00")), "us")
    except ValueError:
        return None
