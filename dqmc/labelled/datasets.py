"""Which variables of an xarray Dataset hold values, and which only describe others."""

from collections.abc import Collection
from typing import Any

import numpy as np

from dqmc.errors import DqmcError
from dqmc.labelled.layout import Coordinate
from dqmc.labelled.roles import OF_A_PLACE, Role, role_of, stated_role
from dqmc.labelled.times import dates_of

BOUNDS_DIMS = {"bnds", "bounds", "nv"}


def value_variables(dataset: Any, wanted: Collection[str] = ()) -> dict[str, Any]:
    """Its numeric DataArrays, each with all that describes it as a coordinate.

    xarray leaves grid mappings and bounds among the data, and also places and dates that no attribute points to.
    Those that are `wanted` are values all the same, as the places of a storm's track are.
    """
    described = [
        each.attrs.get(key) or each.encoding.get(key)
        for each in dataset.variables.values()
        for key in ("bounds", "climatology")
    ]
    stated = {role_of_variable(str(name), each) for name, each in dataset.coords.variables.items()}
    dataset = dataset.set_coords(
        [name for name, each in dataset.data_vars.items() if name not in wanted and _describes(str(name), each, stated)]
    )
    return {
        str(name): array
        for name, array in dataset.data_vars.items()
        if name not in described and not BOUNDS_DIMS & set(array.dims) and array.dtype.kind in "biuf"
    }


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
