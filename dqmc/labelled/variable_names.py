"""Whether two variables are the same quantity, whatever their files call them."""

import re
from collections.abc import Mapping

from dqmc.labelled.layout import Layout

# What cfgrib writes for a variable that has no standard name.
UNKNOWN = "unknown"


def differing_names(first: Layout, second: Layout) -> tuple[str, str] | None:
    """What each is called, if they are different variables. Standard names decide where both have one."""
    if all("cell_methods" in each.attrs for each in (first, second)) and _extreme(first) != _extreme(second):
        return str(first.attrs["cell_methods"]), str(second.attrs["cell_methods"])
    quantities = _quantity(first), _quantity(second)
    names = (first.name or "").lower(), (second.name or "").lower()
    if quantities[0] is None or quantities[1] is None:
        return names if all(names) and names[0] != names[1] else None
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


def _quantity(layout: Layout) -> str | None:
    """A day's highest and lowest temperature share a standard name, and differ in their cell methods (CF 7.3)."""
    standard_name = layout.attrs.get("standard_name", UNKNOWN)
    if standard_name == UNKNOWN:
        return None
    return f"{extreme}imum {standard_name}" if (extreme := _extreme(layout)) else str(standard_name)


def _extreme(layout: Layout) -> str | None:
    methods, name = str(layout.attrs.get("cell_methods", "")), (layout.name or "").lower()
    found = re.search(r":\s*(max|min)imum", methods) or re.search(r"(max|min)$", name)
    return found[1] if found else None
