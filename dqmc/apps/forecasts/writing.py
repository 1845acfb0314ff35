"""Results as xarray's objects that other tools read rightly."""

from dataclasses import replace
from typing import Any

import numpy as np

from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import Layout
from dqmc.labelled.places import grid_mapping_of, places_of
from dqmc.labelled.roles import Role, with_role
from dqmc.labelled.times import is_about_time, valid_time
from dqmc.labelled.units import are_like, units_of

COMPASS = {Role.LATITUDE: "degrees_north", Role.LONGITUDE: "degrees_east"}
# A time and its bounds must be stored in the same units.
BOUNDED_TIME = {"units": "seconds since 1970-01-01", "dtype": "float64"}
# These describe the stored numbers of the source, or name variables that are not written.
OF_THE_SOURCE = {
    *("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range"),
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("bounds", "climatology", "coordinates", "grid_mapping", "cell_measures", "ancillary_variables", "formula_terms"),
}


def as_new_values(labels: Labels) -> Labels:
    """For other values of the same variables, such as a forecast's."""
    return replace(labels, layouts={name: _without_source(layout) for name, layout in labels.layouts.items()})


def as_spread(labels: Labels) -> Labels:
    """A standard deviation has its variable's units, as a difference, and is not that variable."""

    def changed(layout: Layout) -> Layout:
        attrs = {key: value for key, value in layout.attrs.items() if key != "standard_name"}
        if described := layout.attrs.get("long_name", layout.attrs.get("standard_name")):
            attrs["long_name"] = f"standard deviation of {described}"
        if are_like(units_of(attrs), "K"):
            attrs["units_metadata"] = "temperature: difference"
        return replace(layout, attrs=attrs)

    return replace(labels, layouts={name: changed(layout) for name, layout in labels.layouts.items()})


def with_time_bounds(dataset: Any, labels: Labels) -> Any:
    """With the period that its one time stands for, if the `labels` know it."""
    valid = next((valid_time(each) for each in labels.layouts.values() if each.period), None)
    if valid is None or valid.periods is None or valid.dims or valid.name not in dataset.coords:
        return dataset
    bounds = f"{valid.name}_bnds"
    time = dataset[valid.name].variable.copy()
    time.attrs["bounds"], time.encoding = bounds, dict(BOUNDED_TIME)
    return dataset.assign_coords({valid.name: time, bounds: ("bnds", valid.bounds.stamps)})


def time_axes(dataset: Any) -> list[str]:
    """The dimensions that are indexed by dates."""
    axes = {str(dim): Layout.of(dataset[dim]).coords[str(dim)] for dim in dataset.dims if dim in dataset.coords}
    return [dim for dim, axis in axes.items() if is_about_time(dim, axis)]


def by_position(dataset: Any, dims: list[str]) -> Any:
    """Each of `dims` counts its steps, and keeps its labels as a coordinate that may differ between cases."""
    for dim in dims:
        steps = f"{dim}_index"
        dataset = dataset.assign_coords({steps: (dim, np.arange(dataset.sizes[dim]))}).swap_dims({dim: steps})
    return dataset


def _without_source(layout: Layout) -> Layout:
    coords = {name: replace(each, attrs=_storable(each.attrs), encoding={}) for name, each in layout.coords.items()}
    mapping = grid_mapping_of(layout)
    for role, units in COMPASS.items() if mapping is None and places_of(layout) else ():
        for name, each in with_role(layout, role).items():
            if units_of(each.attrs) is None:  # so that other tools know it too
                coords[name] = replace(
                    coords[name], attrs={"standard_name": role.value, **coords[name].attrs, "units": units}
                )
    names = [name for name, each in layout.coords.items() if each is mapping]
    named = {"grid_mapping": names[0]} if names else {}
    return replace(layout, coords=coords, attrs=_storable(layout.attrs) | named, encoding={})


def _storable(attrs: Any) -> dict[str, Any]:
    """netCDF holds numbers and text."""
    kept = {key: value for key, value in attrs.items() if key not in OF_THE_SOURCE}
    return {
        key: str(value) if value is None or isinstance(value, bool | dict) else value for key, value in kept.items()
    }
