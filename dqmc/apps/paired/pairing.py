"""The examples that several variables share."""

import warnings
from collections.abc import Sequence

import numpy as np

from dqmc.apps.paired.clocks import TEXT, Clock
from dqmc.apps.paired.leads import Lead
from dqmc.apps.paired.variables import Variable
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.labelled.comparisons import STEP_SHARE, comparable_dates, compare
from dqmc.labelled.layout import Coordinate
from dqmc.labelled.times import are_equally_long

UNMATCHED = -1


def common_rows(variables: Sequence[Variable], whose: str = "target", lead: Lead | None = None) -> np.ndarray:
    """(examples in time order, variables): each variable's own row. The first variable leads.

    With a `lead`, it is no surprise that the first times, and those after a gap, have nothing to be forecast from.
    """
    clocks = {number: each.clock for number, each in enumerate(variables) if each.clock is not None}
    labelled = [number for number, clock in clocks.items() if clock.scale is not None]
    leader = labelled[0] if labelled else 0
    order = _time_order(variables[leader].name, clocks[leader])
    rows = np.zeros((len(order), len(variables)), int)
    for number, clock in clocks.items():
        name = variables[number].name
        rows[:, number] = order
        if number in labelled and number != leader:
            _time_order(name, clock)
            rows[:, number] = _looked_up(variables[leader].name, clocks[leader], name, clock)[order]
    if len(labelled) < len(clocks):
        _check_in_order([variables[number].name for number in clocks], list(clocks.values()))
        if (rows[:, list(clocks)] != order[:, None]).any():
            raise DqmcError("Some variables have no times, and the others' differ. Give them all a time coordinate.")
    is_matched = (rows != UNMATCHED).all(1)
    is_lacking = ~is_matched
    if lead is not None and 2 * is_matched.sum() >= len(rows):
        is_lacking &= _looked_up("", clocks[0], "", lead.after("", clocks[0]))[order] != UNMATCHED
    if is_lacking.any():
        first = int(np.argmax(is_lacking))
        lacking = int(np.argmax(rows[first] == UNMATCHED))
        message = (
            f"{is_lacking.sum()} of the {whose}'s {len(rows)} times have no match, first "
            f"{clocks[0].label(order[first])}: its {_span(variables[0].name, clocks[0])}, and the other "
            f"{_span(variables[lacking].name, clocks[lacking])}."
        )
        if 2 * is_matched.sum() < len(rows):
            cure = "Give both files the same time coordinate." if lead is None else "Give a lead of whole time steps."
            raise DqmcError(f"{message} {cure}")
        warnings.warn(f"{message} Those are left out.", DqmcWarning, stacklevel=2)
    return rows[is_matched]


def _time_order(name: str, clock: Clock) -> np.ndarray:
    dates = clock.dates
    keys = clock.stamps if dates is None else dates.seconds(dates.calendar).round()
    if keys.dtype.kind == "f" and np.isnan(keys).any():
        raise DqmcError(f"{name} has an example whose {clock.source} is missing. Drop it, or give it its time.")
    order = np.argsort(keys, kind="stable")
    if len(repeats := np.flatnonzero(keys[order][1:] == keys[order][:-1])):
        cure = (
            "It holds several forecasts of that time: select one lead."
            if len(clock.dims) > 1
            else "Give each time once."
        )
        raise DqmcError(f"{name} has the time {clock.label(order[repeats[0]])} twice. {cure}")
    return np.arange(len(keys)) if clock.scale == TEXT else order


def _looked_up(own_name: str, own: Clock, name: str, other: Clock) -> np.ndarray:
    """For each of the `own` times, the row of the `other` clock. Two calendars share the dates that both have."""
    # Each month of a 360-day year drifts against the same month of any other calendar.
    are_both_dates = own.dates is not None and other.dates is not None and "360_day" not in (own.scale, other.scale)
    if own.scale != other.scale and not are_both_dates:
        raise DqmcError(
            f"{own_name} has times in {own.scale!r}, such as {own.label(0)}, and {name} in {other.scale!r}, "
            f"such as {other.label(0)}. Convert them to dates of one calendar."
        )
    if own.dates is not None and other.dates is not None:
        ours, theirs, tolerance = comparable_dates(own.dates, other.dates)
    else:
        both = compare("", Coordinate(("",), own.stamps), "", Coordinate(("",), other.stamps))
        ours, theirs, tolerance = both.ours.points[:, 0], both.theirs.points[:, 0], both.tolerance
    if own.periods is not None and other.periods is not None:
        lengths = [float(np.median(np.diff(each.periods))) for each in (own, other) if each.periods is not None]
        if not are_equally_long(*lengths):
            raise DqmcError(
                f"{own_name} is over periods of {lengths[0] / 3600:g} h by its time bounds, and {name} of "
                f"{lengths[1] / 3600:g} h. Give both over the same periods, or drop one's bounds to pair equal stamps."
            )
        if (rows := _by_period(ours[:, None] + own.periods, theirs[:, None] + other.periods)) is not None:
            return rows
    else:
        _check_closing_stamps(own_name, own)
        _check_closing_stamps(name, other)
    return _within(tolerance, ours, theirs)


def _by_period(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray | None:
    """Means over periods (examples, 2) of one length pair where they mostly overlap, whatever their stamps (CF 7.1)."""
    if not _are_apart(theirs):
        return None
    rows = _within(STEP_SHARE * float(np.median(np.diff(ours))), ours.mean(1), theirs.mean(1))
    return rows if (rows != UNMATCHED).any() else None


def _are_apart(periods: np.ndarray) -> bool:
    """Those of running means are not, so several would match."""
    starts, ends = periods[np.argsort(periods[:, 0])].T
    return bool((starts[1:] >= (starts + (1 - STEP_SHARE) * (ends - starts))[:-1]).all())


def _check_closing_stamps(name: str, clock: Clock) -> None:
    """CESM stamps January's mean with the first of February."""
    if clock.periods is not None and (clock.periods[:, 0] < 0).all() and (clock.periods[:, 1] == 0).all():
        raise DqmcError(
            f"Each time of {name} is the end of its period, and another file has no time bounds, so they may be a "
            f"step apart. Give that file bounds, or drop those of {name} to pair equal stamps."
        )


def _within(tolerance: float, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    order = np.argsort(theirs)
    nearest = order[np.searchsorted(theirs[order], ours - tolerance).clip(max=len(order) - 1)]
    return np.where(np.abs(theirs[nearest] - ours) <= tolerance, nearest, UNMATCHED)


def _check_in_order(names: list[str], clocks: list[Clock]) -> None:
    if len({len(clock.stamps) for clock in clocks}) > 1:
        counts = " and ".join(f"{name} has {len(clock.stamps)}" for name, clock in zip(names, clocks, strict=True))
        raise DqmcError(f"Without times, examples are matched in order, but {counts}. Make them agree.")


def _span(name: str, clock: Clock) -> str:
    order = _time_order(name, clock)
    return f"{name} runs from {clock.label(order[0])} to {clock.label(order[-1])}"
