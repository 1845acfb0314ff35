"""What a coordinate or a variable is. Its CF attributes decide (CF chapter 4), and its name is the last resort."""

import re
from collections.abc import Mapping
from enum import Enum
from itertools import dropwhile

import numpy as np

from dqmc.errors import DqmcError
from dqmc.labelled.units import are_like, units_of
from dqmc.structure import MEMBER_NAMES, Coordinate, Layout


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
    Role.LEVEL: r"p?lev(el)?|pressure(_level)?|isobaric\w*|depth[tuvw]?",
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


# Whether two variables are the same quantity, whatever their files call them.

# What cfgrib writes for a variable that has no standard name.
UNKNOWN = "unknown"
WIND_DIRECTION = r"wind.?dir|\bwdir"
DIRECTION = re.compile(
    r"(?<!na)dir(ection)?(\b|\d|[ps]w)|heading|bearing|azimuth|true|compass|degt|\b(dd|wd|mwd|drct|vmdr|wind deg\b)"
)
# These are on a line, though xarray lets them keep the direction's attributes.
COMPONENT = re.compile(r"(?<![a-z])(sine?|cos(ine)?)(?![a-z])")
METHOD_IN_TIME = r"\b(?:x?time\w*|valid_time|t):(?:\s*\w+:)*\s*(\w+)"
METHODS = {"max": "maximum", "min": "minimum", "instantaneous": "point", "average": "mean", "accumulation": "sum"}
# Standard names of one quantity: CF's aliases, and water by its mass or by its depth.
SYNONYMS = {r"^(lwe_)?(thickness_of_)?": "", "rainfall": "precipitation", "_rate$": "_flux", "mean_sea": "sea"}


def differing_names(first: Layout, second: Layout, by_name: bool) -> tuple[str, str] | None:
    """What each is called, if they are different variables. Standard names decide where both have one, and else,
    `by_name`, their own."""
    methods = [method_in_time(first), method_in_time(second)]
    if not (first.period and second.period):  # xarray's resample adds neither bounds nor its own method
        methods = [each and each.partition(",")[0] for each in methods]
    if methods[0] and methods[1] and methods[0] != methods[1]:
        return f"{methods[0]} in time", f"{methods[1]} in time"
    quantities = _quantity(first), _quantity(second)
    names = (first.name or "").lower(), (second.name or "").lower()
    if quantities[0] is None or quantities[1] is None:
        are_told_apart = by_name or {_extreme(first), _extreme(second)} == {"max", "min"}
        return names if are_told_apart and all(names) and names[0] != names[1] else None
    is_namesake = names[0] == names[1] and first.attrs["standard_name"] == second.attrs["standard_name"]
    return None if is_namesake or quantities[0] == quantities[1] else (quantities[0], quantities[1])


def matched_names(wanted: Mapping[str, Layout], given: Mapping[str, Layout]) -> dict[str, str]:
    """For each wanted variable that has one, the given one of its name, or else the only other one of its quantity."""
    matched = {name: name for name in wanted if name in given}
    own, other = ({n: _quantity(each) for n, each in side.items() if n not in matched} for side in (wanted, given))
    for name, quantity in own.items():
        alike = [each for each in other if other[each] == quantity]
        if quantity is not None and len(alike) == list(own.values()).count(quantity) == 1:
            matched[name] = alike[0]
    return matched


def method_in_time(layout: Layout) -> str | None:
    """Its cell methods in time (CF 7.3), from the first that is no mean, or else the last.

    A sum in mm/day is a mean.
    """
    text = str(layout.attrs.get("cell_methods", "")).lower()
    methods = [METHODS.get(each, each) for each in re.findall(METHOD_IN_TIME, text)]
    if "sum" in methods and any(are_like(units_of(layout.attrs), each) for each in ("m/s", "kg m-2 s-1")):
        methods = ["mean" if each == "sum" else each for each in methods]
    telling = list(dropwhile(lambda each: each in ("mean", "point"), methods)) or methods[-1:]
    return ", then ".join(dict.fromkeys(telling)) or None


def check_not_a_direction(what: str, layout: Layout) -> None:
    """Means, scores and interpolation would take 359 degrees to be far from 1."""
    units, standard_name = units_of(layout.attrs), str(layout.attrs.get("standard_name", ""))
    title = f"{layout.name} {layout.attrs.get('long_name', '')} {standard_name} {units}".lower().replace("_", " ")
    in_degrees = are_like(units, "degree") or (str(units).lower().startswith("deg") and not are_like(units, "K"))
    is_stated = standard_name.endswith("_direction") or (units is None and re.search(WIND_DIRECTION, title))
    is_component = COMPONENT.search(str(layout.name).lower())
    if not is_component and (is_stated or (in_degrees and DIRECTION.search(title))):
        raise DqmcError(
            f"{what} is a direction, which goes around a circle, and dqmc takes values to lie on a line. Use its "
            "components, such as u and v, or its sine and cosine."
        )


def _quantity(layout: Layout) -> str | None:
    """A day's highest and lowest temperature share a standard name, and differ in their cell methods (CF 7.3)."""
    standard_name = layout.attrs.get("standard_name", UNKNOWN)
    if standard_name == UNKNOWN:
        return None
    for spelling, usual in SYNONYMS.items():
        standard_name = re.sub(spelling, usual, str(standard_name))
    return f"{extreme}imum {standard_name}" if (extreme := _extreme(layout)) else str(standard_name)


def _extreme(layout: Layout) -> str | None:
    methods, name = str(layout.attrs.get("cell_methods", "")), (layout.name or "").lower()
    found = re.search(r":\s*(max|min)imum", methods) or re.search(r"(max|min)$", name)
    return found[1] if found else None
