"""What a Dataset or a table holds: which parts are values, which only describe those, and how large they may be."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dqmc.errors import DqmcError, optional_module
from dqmc.labelled.roles import OF_A_PLACE, Role, method_in_time, role_of, stated_role
from dqmc.labelled.times import dates_of, seconds_of
from dqmc.limits import check_memory
from dqmc.structure import (
    PERIODS,
    Coordinate,
    Field,
    Labels,
    Layout,
    bounds_of,
    field_of,
    is_pandas,
    is_xarray,
    named_as,
)

BOUNDS_DIMS = {"bnds", "bounds", "nv"}


def value_variables(dataset: Any, wanted: Collection[str] = ()) -> dict[str, Any]:
    """Its numeric DataArrays, each with all that describes it as a coordinate.

    xarray leaves grid mappings and bounds among the data, and also places and dates that no attribute points to.
    Those that are `wanted` are values all the same, as the places of a storm's track are.
    """
    described = bounds_of(dataset)
    stated = {role_of_variable(str(name), each) for name, each in dataset.coords.variables.items()}
    dataset = dataset.set_coords(
        [name for name, each in dataset.data_vars.items() if name not in wanted and _describes(str(name), each, stated)]
    )
    return {
        str(name): array
        for name, array in dataset.data_vars.items()
        if name not in described and not BOUNDS_DIMS & set(array.dims) and array.dtype.kind in "biuf"
    }


def fields_of(named: Mapping[Any, Any], wanted: Collection[str] = ()) -> dict[str, Field]:
    """Of a dictionary or a Dataset, where a variable is what its key says. `wanted` is as for `value_variables`."""
    if is_xarray(named):
        return {name: Field(each, layout_in(named, each)) for name, each in value_variables(named, wanted).items()}
    fields = {str(name): field_of(value) for name, value in named.items()}
    return {name: each._replace(layout=named_as(each.layout, name)) for name, each in fields.items()}


def layout_in(dataset: Any, array: Any) -> Layout:
    """Of one of its variables, with what its time bounds state (CF 7.1), which a DataArray cannot hold."""
    layout = Layout.of(array)
    for name, times in layout.coords.items() if method_in_time(layout) != "point" else ():
        stated = {**times.encoding, **times.attrs}
        bounds = dataset.variables.get(stated.get("bounds") or stated.get("climatology"))
        if bounds is None or bounds.shape[-1:] != (2,) or role_of(name, times) not in (Role.TIME, Role.LEAD):
            continue
        bounds = bounds[{dim: 0 for dim in bounds.dims[:-1] if dim not in times.dims}]  # such as a member's
        ends = Coordinate(bounds.dims, bounds.values, {"units": stated.get("units")} | bounds.attrs | dict(times.attrs))
        if (stamps := dates_of(times)) is not None and (dates := dates_of(ends)) is not None:
            seconds = dates.seconds(stamps.calendar) - stamps.seconds(stamps.calendar)[..., None]
        elif (leads := seconds_of(times)) is not None and (spans := seconds_of(ends)) is not None:
            seconds = spans - leads[..., None]
        else:
            continue
        if (period := float(np.median(np.ptp(seconds, axis=-1)))) > 0:
            times = replace(times, encoding={**times.encoding, PERIODS: np.sort(seconds)})
            layout = replace(layout, coords={**layout.coords, name: times}, period=period)
    return layout


def with_periods(labels: Labels | None, output: Any) -> Labels | None:
    """Those of a function's `output`, with what its time bounds state if it is a Dataset."""
    if labels is None or not (is_xarray(output) and labels.are_named):
        return labels
    layouts = {name: layout_in(output, output[name]).only(each.dims) for name, each in labels.layouts.items()}
    return replace(labels, layouts=layouts)


def _describes(name: str, array: Any, stated: set[Role | None]) -> bool:
    """A latitude beside one that is a coordinate already is a field like any other."""
    if stated_role(array) is Role.GRID_MAPPING:
        return not array.dims
    role = role_of_variable(name, array)
    if role in (Role.LATITUDE, Role.LONGITUDE):
        return role not in stated
    if array.ndim > 1 or role not in (Role.TIME, Role.START):
        return False
    return dates_of(Coordinate(array.dims, array.values, array.attrs)) is not None


def role_of_variable(name: str, array: Any) -> Role | None:
    """Only objects need a value to say what kind they are. Reading one may unpack a large chunk."""
    first = array[(slice(1),) * array.ndim]
    values = first.values if first.dtype == object else np.empty(first.shape, first.dtype)
    return role_of(name, Coordinate(array.dims, values, array.attrs))


def case_dim(whole: Any) -> str:
    """Of a DataArray or a Dataset: its start time or its time, or else the first dimension of an array."""
    roles = {dim: role_of_variable(dim, whole[dim]) for dim in map(str, whole.dims)}
    for wanted in (Role.START, Role.TIME):
        if found := [dim for dim in roles if roles[dim] is wanted]:
            return found[0]
    first = "case" if "case" in roles else None if hasattr(whole, "data_vars") else next(iter(roles), None)
    if first is None or roles[first] in (*OF_A_PLACE, Role.LEVEL):
        raise DqmcError("The conditions have no dimension of time. Give a list of them, as [condition].")
    return first


# Labels that a table keeps beside its values: in a DataFrame's columns, or in a Dataset's data variables.


def with_labels_as_coordinates(truth: Any, labels: Labels) -> Any:
    """A table of pandas' that holds the samples' variables becomes a dictionary. What is no table is left as it is."""
    if is_xarray(truth) and hasattr(truth, "data_vars"):
        columns = {name: each for name, each in truth.data_vars.items() if each.ndim <= 1}
        return truth.set_coords([name for name, each in columns.items() if _is_label(str(name), each, labels)])
    if not is_pandas(truth) or not set(labels.shapes) <= set(map(str, truth.keys())):
        return truth
    if truth.ndim == 1:
        return dict(truth.items()) if labels.are_named else truth
    columns = {str(name): each for name, each in truth.items()}
    found = {name: each for name, each in columns.items() if _is_label(name, each, labels)}
    return {name: _with_columns(field_of(columns[name]), found, labels.layout(name)) for name in labels.shapes}


def _is_label(name: str, column: Any, labels: Labels) -> bool:
    """Whether it states what one of the samples' coordinates does: by its name, its role or its text."""
    if name in labels.shapes:
        return False
    theirs = Coordinate((name,), np.ravel(column), getattr(column, "attrs", {}))
    role = role_of(name, theirs)
    for own, ours in (item for layout in labels.layouts.values() for item in layout.coords.items()):
        is_namesake = name == own or name.startswith(f"{own}_") or own.startswith(f"{name}_")
        has_same_role = role is role_of(own, ours) and role in (*OF_A_PLACE, Role.TIME)
        is_text = ours.values.dtype.kind in "OUS" and theirs.values.dtype.kind in "OUS"
        shares_text = is_text and np.isin(theirs.values.astype(str), ours.values.astype(str)).any()
        if is_namesake or has_same_role or shares_text or "cf_role" in theirs.attrs:
            return True
    return False


def _with_columns(field: Field, columns: dict[str, Any], wanted: Layout) -> Field:
    """Rows that no index names are taken to lie along the samples' dimension, unless the `columns` say otherwise."""
    if not columns:
        return field
    dims = field.layout.dims or (wanted.dims if len(wanted.dims) == 1 else ("index",))
    coords = {name: Coordinate(dims, np.asarray(each)) for name, each in columns.items()}
    return Field(field.values, Layout(field.layout.shape, dims, {**field.layout.coords, **coords}))


# A file of a few bytes can declare any size. xarray loads its labels as it opens it, so they are checked before.

# What one label may take: a date or a text is an object, and is sorted and matched.
LABEL_BYTES = 256
# What one value takes while it is read, checked and converted in float64.
VALUE_BYTES = 32
CURE = "Check that the file declares the right sizes, and select a part of it."


def check_declared(path: Path, group: str = "/") -> None:
    """Of a netCDF file or a zarr store. A `group` that it lacks is left for xarray to name."""
    xarray, h5py = (optional_module(name, "netcdf") for name in ("xarray", "h5py"))
    is_hdf5 = path.is_file() and h5py.is_hdf5(path)  # xarray loads its text whole, even if it decodes nothing
    undecoded = {"engine": "zarr" if path.is_dir() else None, "decode_cf": False, "create_default_indexes": False}
    with h5py.File(path, "r") if is_hdf5 else xarray.open_dataset(path, **undecoded) as file:
        for name, each in (file.get(group, {}) if is_hdf5 else file.variables).items():
            if shape := getattr(each, "shape", None):
                check_labels(f"{name} in {path}", math.prod(shape) if each.dtype.kind in "OUT" else max(shape))


def check_labels(what: str, count: int) -> None:
    check_memory(f"The {count:,} labels of {what}", count * LABEL_BYTES, CURE)


def check_values(what: str, shape: tuple[int, ...]) -> None:
    check_memory(f"The {math.prod(shape):,} values of {what}", math.prod(shape) * VALUE_BYTES, CURE)
