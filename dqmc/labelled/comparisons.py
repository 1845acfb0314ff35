"""What two layouts both state, each as two sets of points that can be compared."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dqmc.labelled.places import (
    Places,
    check_mappings,
    degrees_of,
    grid_mapping_of,
    mapping_text,
    places_of,
    unit_vectors,
)
from dqmc.labelled.roles import OF_A_PLACE, OF_A_TIME, Role, is_plain_index, is_rotated, role_of, with_role
from dqmc.labelled.times import DAY, Dates, as_text, dates_of, seconds_of, valid_time
from dqmc.labelled.units import are_like, conversion, units_of
from dqmc.structure import Coordinate, Layout

# One side may have been stored in float32. A place may also have been rounded, by this share of a cell.
FLOAT32_ROUNDING, FLOAT64_ROUNDING, CELL_ROUNDING = 1e-6, 1e-12, 0.01
# No tolerance exceeds this share of the step between two labels.
STEP_SHARE = 0.3
# About 10 m, in radians, for stations.
PLACE_ROUNDING = np.deg2rad(1e-4)


@dataclass(frozen=True, eq=False)
class Statement:
    """One side's labels along `dims`: as `points` (*sizes, components) to compare, and as the user knows them."""

    name: str
    dims: tuple[str, ...]
    points: np.ndarray
    labels: np.ndarray
    units: str | None = None

    def label(self, number: int) -> str:
        """Of the point with this flat number."""
        parts = self.labels.reshape(self.points[..., 0].size, -1)[number]
        text = ", ".join(f"{part:.7g}" if isinstance(part, np.floating) else as_text(part) for part in parts)
        return f"{text} {self.units}" if self.units else text


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two points agree if no component differs by more than `tolerance`.

    `names` are the coordinates that it covers on their side. One that `only_orders` may put their values in our order,
    but need not agree: a forecast and an analysis of the same valid time have different starts.
    """

    ours: Statement
    theirs: Statement
    tolerance: float
    role: Role | None
    names: tuple[str, ...]
    only_orders: bool = False

    @property
    def is_of_points(self) -> bool:
        """Whether it compares latitude and longitude together."""
        return self.role is Role.LATITUDE and len(self.names) == 2

    @property
    def repeats_are_alike(self) -> bool:
        """A grid may hold one place twice, at its seam or its poles. Two stations at one place are different."""
        return self.role is Role.LONGITUDE or (self.role is Role.LATITUDE and len(self.theirs.dims) == 2)


def comparisons(ours: Layout, theirs: Layout) -> list[Comparison]:
    """Places and valid times first; then coordinates of one role, standard name or name, the most telling first."""
    if same := _shared_2d_places(ours, theirs):
        ours, theirs = ours.without(same), theirs.without(same)
    found = [*_of_places(ours, theirs), *_of_valid_times(ours, theirs)]
    compared = {role for each in found for role in _roles_covered(each)}
    others = []
    for own, other in _namesakes(ours, theirs):
        pair = ours.coords[own], theirs.coords[other]
        role = role_of(own, pair[0]) or role_of(other, pair[1])
        if role in (Role.GRID_MAPPING, Role.MEMBER) and not pair[0].dims:
            continue
        if (role in compared and role in OF_A_PLACE) or (all(map(is_plain_index, pair)) and own == other):
            continue
        others.append(replace(compare(own, pair[0], other, pair[1], role), only_orders=role in compared))
    # Stations are known by their names better than by their places, which may be those of the nearest cell.
    names = [each for each in others if each.theirs.labels.dtype.kind in "OUS" and each.role is None]
    axes = [each for each in others if each.theirs.dims == each.names and each not in names]
    is_station = [each.is_of_points and len(each.theirs.dims) == 1 for each in found]
    first = [each for each, station in zip(found, is_station, strict=True) if not station]
    return list(dict.fromkeys([*first, *axes, *names, *found, *others]))


def _shared_2d_places(ours: Layout, theirs: Layout) -> list[str]:
    """The names of identical 2-D latitudes and longitudes, which would be slow to compare on the sphere."""
    own, other = (with_role(each, Role.LATITUDE, Role.LONGITUDE) for each in (ours, theirs))
    are_same = own.keys() == other.keys() and all(len(own[n].dims) == 2 and own[n].equals(other[n]) for n in own)
    has_same_mapping = mapping_text(grid_mapping_of(ours)) == mapping_text(grid_mapping_of(theirs))
    return list(own) if are_same and has_same_mapping else []


def compare(own: str, ours: Coordinate, other: str, theirs: Coordinate, role: Role | None = None) -> Comparison:
    """Two coordinates as dates, spans of time, numbers in one unit, or text."""
    dates, spans = (dates_of(ours), dates_of(theirs)), (seconds_of(ours), seconds_of(theirs))
    convert = conversion(units_of(theirs.attrs), units_of(ours.attrs))
    if dates[0] is not None and dates[1] is not None:
        *points, tolerance = comparable_dates(dates[0], dates[1])
    elif spans[0] is not None and spans[1] is not None:
        *points, tolerance = _numbers(spans[0], spans[1], role, _rounding(ours, theirs))
    elif ours.values.dtype.kind in "fiub" and theirs.values.dtype.kind in "fiub":
        converted = convert(theirs.values.astype(float)) if convert else np.full(theirs.values.shape, np.inf)
        converted = converted * _sign(ours, theirs)
        *points, tolerance = _numbers(ours.values.astype(float), converted, role, _rounding(ours, theirs))
    else:
        *points, tolerance = _texts(ours.values, theirs.values)
    statements = (
        Statement(name, each.dims, values[..., None], each.values, units_of(each.attrs))
        for name, each, values in zip((own, other), (ours, theirs), points, strict=True)
    )
    return Comparison(next(statements), next(statements), tolerance, role, (other,))


def comparable_dates(ours: Dates, theirs: Dates) -> tuple[np.ndarray, np.ndarray, float]:
    """Both in seconds of our calendar, and the precision in which the coarser was stored."""
    own, other = ours.seconds(ours.calendar), theirs.seconds(ours.calendar)
    return own, other, min(max(ours.precision, theirs.precision), STEP_SHARE * min(_step(own), _step(other)))


def _rounding(*coordinates: Coordinate) -> float:
    """Values that float32 holds exactly may have been stored in it."""
    floats = [each.values for each in coordinates if each.values.dtype.kind == "f"]
    was_float32 = any(np.array_equal(values.astype(np.float32), values, equal_nan=True) for values in floats)
    return FLOAT32_ROUNDING if was_float32 else FLOAT64_ROUNDING


def _numbers(
    ours: np.ndarray, theirs: np.ndarray, role: Role | None, rounding: float = FLOAT32_ROUNDING
) -> tuple[np.ndarray, np.ndarray, float]:
    step, both = min(_step(ours), _step(theirs)), np.concatenate([ours.ravel(), theirs.ravel()])
    both = both[np.isfinite(both)]
    tolerance = rounding * np.abs(both).max(initial=0)
    if role in OF_A_PLACE and np.isfinite(step):
        tolerance = max(tolerance, CELL_ROUNDING * step)
    elif (both == both.round()).all():  # such as the numbers of stations
        tolerance = 0.0
    return ours, theirs, min(tolerance, STEP_SHARE * step)


def _texts(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    texts = [as_text(each).strip() for each in (*ours.flat, *theirs.flat)]
    codes = np.unique(texts, return_inverse=True)[1].astype(float)
    return codes[: ours.size].reshape(ours.shape), codes[ours.size :].reshape(theirs.shape), 0.0


def _step(values: np.ndarray) -> float:
    return float(np.diff(np.unique(values[np.isfinite(values)])).min(initial=np.inf))


def _sign(ours: Coordinate, theirs: Coordinate) -> int:
    """A depth of 5 m is a height of -5 m."""
    directions = {str(each.attrs.get("positive")).lower() for each in (ours, theirs)}
    return -1 if directions == {"up", "down"} and are_like(units_of(ours.attrs), "m") else 1


def _roles_covered(comparison: Comparison) -> tuple[Role | None, ...]:
    if comparison.role is Role.TIME:
        return OF_A_TIME
    return (Role.LATITUDE, Role.LONGITUDE) if comparison.is_of_points else (comparison.role,)


def _namesakes(ours: Layout, theirs: Layout) -> Iterator[tuple[str, str]]:
    """Pairs of coordinates that state the same thing: by name, or else as the only two of a standard name or role."""
    own, other = dict(ours.coords), dict(theirs.coords)
    for name in [name for name in own if name in other]:
        roles = {role_of(name, own[name]), role_of(name, other[name])} - {None}
        if len(roles) < 2 or roles <= set(OF_A_PLACE) or (valid_time(ours) and valid_time(theirs)):
            del own[name], other[name]
            yield name, name

    for kind_of in (_standard_name, _role_and_rotation):
        for kind in dict.fromkeys(kind_of(*item) for item in own.items()):
            mine, yours = ([name for name in side if kind_of(name, side[name]) == kind] for side in (own, other))
            if kind is not None and len(mine) == len(yours) == 1:
                del own[mine[0]], other[yours[0]]
                yield mine[0], yours[0]


def _standard_name(name: str, coordinate: Coordinate) -> object:
    return coordinate.attrs.get("standard_name")


def _role_and_rotation(name: str, coordinate: Coordinate) -> object:
    role = role_of(name, coordinate)
    return role and (role, is_rotated(name, coordinate))


def _of_valid_times(ours: Layout, theirs: Layout) -> Iterator[Comparison]:
    own, other = valid_time(ours), valid_time(theirs)
    if own is not None and other is not None:
        # A truth that was selected at a forecast's valid times keeps the forecast's leads beside them.
        if other.is_guess and (stamped := valid_time(theirs.without(other.source[1:]))) is not None:
            is_valid_already = np.isin(*comparable_dates(own.dates, stamped.dates)[:2]).all()
            other = stamped if is_valid_already else other
        mine, yours, tolerance = comparable_dates(own.dates, other.dates)
        points, suffix = (mine[..., None], yours[..., None]), ""
        if own.periods is not None and other.periods is not None:  # a month may be stamped at its start, middle or end
            points, suffix = (points[0] + own.periods, points[1] + other.periods), " bounds"
            length = float(np.diff(own.periods).min())
            have_other_months = length > 27 * DAY and own.dates.calendar != other.dates.calendar
            tolerance = max(tolerance, 0.01 * length + 2 * DAY * have_other_months)
        statements = (
            Statement(time.name + suffix, time.dims, seconds, (time.bounds if suffix else time.dates).stamps)
            for time, seconds in zip((own, other), points, strict=True)
        )
        yield Comparison(next(statements), next(statements), tolerance, Role.TIME, other.source)


def _of_places(ours: Layout, theirs: Layout) -> Iterator[Comparison]:
    mappings = [mapping_text(grid_mapping_of(each)) for each in (ours, theirs)]
    if mappings[0] == mappings[1] and not all(with_role(each, Role.LATITUDE) for each in (ours, theirs)):
        return  # the axes say all, and need no projection
    if not all(with_role(each, Role.LATITUDE, Role.LONGITUDE, Role.GRID_MAPPING) for each in (ours, theirs)):
        return
    own, other = places_of(ours), places_of(theirs)
    if own is None or other is None:
        check_mappings(ours, theirs)
    if own is not None and other is not None and not all(_has_two_axes(each) for each in (own, other)):
        yield _of_points(own, other)
        return
    for role in (Role.LATITUDE, Role.LONGITUDE):
        pair = [degrees_of(ours, role), degrees_of(theirs, role)]
        if own is not None and other is not None:
            pair = [each.latitude if role is Role.LATITUDE else each.longitude for each in (own, other)]
        if pair[0] is not None and pair[1] is not None:
            names = [next(iter(with_role(each, role)), role.value) for each in (ours, theirs)]
            yield _of_angles(names, pair[0], pair[1], role)


def _has_two_axes(places: Places) -> bool:
    """Or one and a scalar, as a transect has."""
    return not set(places.latitude.dims) & set(places.longitude.dims)


def _of_angles(names: list[str], ours: Coordinate, theirs: Coordinate, role: Role) -> Comparison:
    """On a circle, so that -10 and 350 degrees are the same."""
    tolerance = max(np.deg2rad(_numbers(ours.values, theirs.values, role)[2]), 0 if ours.dims else PLACE_ROUNDING)
    statements = (
        Statement(name, each.dims, unit_vectors(0 * each.values, each.values)[..., :2], each.values)
        for name, each in zip(names, (ours, theirs), strict=True)
    )
    return Comparison(next(statements), next(statements), tolerance + 1e-14, role, (names[1],))


def _of_points(ours: Places, theirs: Places) -> Comparison:
    own, other = (
        Statement("place", each.dims, each.vectors(), np.stack(each.degrees(), axis=-1)) for each in (ours, theirs)
    )
    tolerance = PLACE_ROUNDING
    if len(ours.dims) == 2 and min(own.points.shape[:2]) > 1:
        cell = min(np.nanmedian(np.linalg.norm(np.diff(own.points, axis=axis), axis=-1)) for axis in (0, 1))
        tolerance = min(max(tolerance, CELL_ROUNDING * cell), STEP_SHARE * cell)
    return Comparison(own, other, tolerance, Role.LATITUDE, ("latitude", "longitude"))
