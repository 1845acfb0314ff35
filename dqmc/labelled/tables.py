"""Labels that a table keeps beside its values: in a DataFrame's columns, or in a Dataset's data variables."""

from typing import Any

import numpy as np

from dqmc.labelled.labels import Labels, field_of, is_pandas
from dqmc.labelled.layout import Coordinate, Field, Layout, is_xarray
from dqmc.labelled.roles import OF_A_PLACE, Role, role_of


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
