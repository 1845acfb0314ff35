"""What a coordinate is. Its CF attributes decide (chapter 4 of the conventions), and its name is the last resort."""

import re
from enum import Enum

import numpy as np

from dqmc.labelled.labels import MEMBER_NAMES
from dqmc.labelled.layout import Coordinate, Layout
from dqmc.labelled.units import are_like, units_of


class Role(Enum):
    LATITUDE = "latitude"
    LONGITUDE = "longitude"
    ROW = "y"  # of a rotated or a projected grid
    COLUMN = "x"
    GRID_MAPPING = "grid mapping"
    TIME = "time"
    START = "start time"  # of a forecast
    LEAD = "lead"
    LEVEL = "level"
    MEMBER = "member"


OF_A_PLACE = (Role.LATITUDE, Role.LONGITUDE, Role.ROW, Role.COLUMN)
OF_A_TIME = (Role.TIME, Role.START, Role.LEAD)
STANDARD_NAMES = {
    "latitude": Role.LATITUDE,
    "longitude": Role.LONGITUDE,
    "grid_latitude": Role.ROW,
    "grid_longitude": Role.COLUMN,
    "projection_y_coordinate": Role.ROW,
    "projection_x_coordinate": Role.COLUMN,
    "time": Role.TIME,
    "forecast_reference_time": Role.START,
    "forecast_period": Role.LEAD,
    "air_pressure": Role.LEVEL,
    "height": Role.LEVEL,
    "depth": Role.LEVEL,
    "model_level_number": Role.LEVEL,
    "realization": Role.MEMBER,
}
COMPASS_UNITS = {Role.LATITUDE: r"degrees?[_ ]?n(orth)?", Role.LONGITUDE: r"degrees?[_ ]?e(ast)?"}
AXES = {"Y": Role.ROW, "X": Role.COLUMN, "T": Role.TIME, "Z": Role.LEVEL}
# Each is matched against a whole name in lower case, in this order.
NAMES = {
    Role.ROW: r"y|rlat|(grid|rot(ated)?)_?lat(itude)?|south_north",
    Role.COLUMN: r"x|rlon|(grid|rot(ated)?)_?lon(gitude)?|west_east",
    Role.LATITUDE: r"(?!.*(sin|cos))(\w+_|[xt])?lat(itude)?s?(_\w+|2d)?",
    Role.LONGITUDE: r"(?!.*(sin|cos))(\w+_|[xt])?(long|lon(gitude)?s?(_\w+|2d)?)",
    Role.LEAD: r"(\w+_)?(lead_?(time)?|timedelta|horizon)|(forecast_)?step|forecast_period",
    Role.START: r"(\w+_)?(init|initial|initialization|start|issue|base|ref|reference)(_?(time|date))?",
    Role.TIME: r"t|x?times?|(valid_?)?(time|date|datetime)|time_\w+|years?",
    Role.LEVEL: r"p?lev(el)?|pressure_level|isobaricinhpa|depth",
    Role.MEMBER: "|".join(MEMBER_NAMES),
}


def role_by_name(name: str) -> Role | None:
    return next((role for role, pattern in NAMES.items() if re.fullmatch(pattern, name.lower())), None)


def stated_role(coordinate: Coordinate) -> Role | None:
    """What the attributes leave no doubt about."""
    attrs = coordinate.attrs
    if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & attrs.keys():
        return Role.GRID_MAPPING
    if (role := STANDARD_NAMES.get(str(attrs.get("standard_name")))) is not None:
        return role
    units = (units_of(attrs) or "").lower()
    return next((role for role, pattern in COMPASS_UNITS.items() if re.fullmatch(pattern, units)), None)


def role_of(name: str, coordinate: Coordinate) -> Role | None:
    if (role := stated_role(coordinate)) is not None:
        return role
    role, units, kind = role_by_name(name), units_of(coordinate.attrs), coordinate.values.dtype.kind
    axis = AXES.get(str(coordinate.attrs.get("axis")).upper())
    if holds_dates(coordinate):
        if role is Role.START:
            return role
        # A lone date of another name may be anything, such as the day on which a model was run.
        return Role.TIME if coordinate.dims or Role.TIME in (role, axis) else None
    if kind == "m":
        return Role.LEAD if role in OF_A_TIME or coordinate.dims == (name,) else None
    if role in (Role.LATITUDE, Role.LONGITUDE):
        if kind in "fiu" and (units is None or are_like(units, "degree")):
            return role
        return AXES["Y" if role is Role.LATITUDE else "X"] if kind in "fiu" else None
    if str(coordinate.attrs.get("positive")).lower() in ("up", "down") or are_like(units, "Pa"):
        return Role.LEVEL
    if not coordinate.dims and name.lower().startswith("height"):  # a dimension of that name may be an image's rows
        return Role.LEVEL
    return axis or role


def role_of_dim(dim: str, layout: Layout) -> Role | None:
    return role_of(dim, layout.coords[dim]) if dim in layout.coords else role_by_name(dim)


def with_role(layout: Layout, *roles: Role) -> dict[str, Coordinate]:
    """Those whose attributes say so come first, then those with more dimensions."""
    found = {name: each for name, each in layout.coords.items() if role_of(name, each) in roles}
    return dict(sorted(found.items(), key=lambda item: (stated_role(item[1]) is None, -len(item[1].dims))))


def holds_dates(coordinate: Coordinate) -> bool:
    values = coordinate.values
    if values.dtype == object:
        return bool(values.size) and hasattr(values.flat[0], "year")
    return values.dtype.kind == "M" or " since " in (units_of(coordinate.attrs) or "")


def is_rotated(name: str, coordinate: Coordinate) -> bool:
    """Whether this row or column is an angle about another pole."""
    stated_name = str(coordinate.attrs.get("standard_name", name)).lower()
    has_rotated_name = re.search(r"^(r|grid_).*(lat|lon)", stated_name) is not None
    return has_rotated_name and role_of(name, coordinate) in (Role.ROW, Role.COLUMN)


def is_plain_index(coordinate: Coordinate) -> bool:
    """0, 1, 2 and so on, with no attribute that gives it a meaning, says nothing of where a value lies."""
    values = coordinate.values
    is_range = values.ndim == 1 and values.dtype.kind in "fiu" and np.array_equal(values, np.arange(len(values)))
    return is_range and stated_role(coordinate) is None and units_of(coordinate.attrs) is None
