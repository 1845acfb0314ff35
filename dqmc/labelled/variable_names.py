"""Whether two variables are the same quantity, whatever their files call them."""

import re
from collections.abc import Mapping

from dqmc.errors import DqmcError
from dqmc.labelled.layout import Layout
from dqmc.labelled.units import are_like, units_of

# What cfgrib writes for a variable that has no standard name.
UNKNOWN = "unknown"
WIND_DIRECTION = r"wind.?dir|\bwdir"
DIRECTION = re.compile(r"direction\b|heading|bearing|azimuth|\b(dd|wdf?|mwd|[a-z]?dir|w\w+dir)\d*\b|true|compass|degt")
METHODS = {"max": "maximum", "min": "minimum", "instantaneous": "point", "average": "mean", "accumulation": "sum"}
# Standard names of one quantity: CF's aliases, and water by its mass or by its depth.
SYNONYMS = {r"^(lwe_)?(thickness_of_)?": "", "rainfall": "precipitation", "_rate$": "_flux", "mean_sea": "sea"}


def differing_names(first: Layout, second: Layout, by_name: bool) -> tuple[str, str] | None:
    """What each is called, if they are different variables. Standard names decide where both have one, and else,
    `by_name`, their own."""
    methods = method_in_time(first), method_in_time(second)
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
    """Of its cell methods in time (CF 7.3), the first that is no mean, or else the last. A sum in mm/day is a mean."""
    text = str(layout.attrs.get("cell_methods", "")).lower()
    methods = [
        METHODS.get(each, each) for each in re.findall(r"\b(?:x?time\w*|valid_time|t):(?:\s*\w+:)*\s*(\w+)", text)
    ]
    method = next((each for each in methods if each not in ("mean", "point")), methods[-1] if methods else None)
    is_rate = method == "sum" and any(are_like(units_of(layout.attrs), each) for each in ("m/s", "kg m-2 s-1"))
    return "mean" if is_rate else method


def check_not_a_direction(what: str, layout: Layout) -> None:
    """Means, scores and interpolation would take 359 degrees to be far from 1."""
    units, standard_name = units_of(layout.attrs), str(layout.attrs.get("standard_name", ""))
    title = f"{layout.name} {layout.attrs.get('long_name', '')} {units}".lower().replace("_", " ")
    in_degrees = are_like(units, "degree") or (str(units).lower().startswith("deg") and not are_like(units, "K"))
    is_stated = standard_name.endswith("_direction") or (units is None and re.search(WIND_DIRECTION, title))
    if is_stated or (in_degrees and DIRECTION.search(title)):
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
