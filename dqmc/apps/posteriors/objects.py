"""Arrays, frames, dictionaries and ArviZ's objects as tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.posteriors.table import MIN_ROWS, Table, check_size, column_label
from dqmc.errors import DqmcError, as_plain
from dqmc.labelled.parameters import component_names

SAMPLE_AXES = ("chain", "draw", "sample", "__sample__", "replicate", "member")
CHAINS_ADVICE = (
    "Say chains=True if the first two axes are chains and draws, in either order, or chains=False if the first axis "
    "alone counts the draws, as in a stack of images"
)


def as_table(source: Any, chains: bool | None = None) -> Table:
    if hasattr(source, "draws_pd"):  # a CmdStanPy fit
        source = source.draws_pd()
    elif hasattr(getattr(source, "posterior", None), "data_vars"):  # in a frame, it is only a column
        source = source.posterior
    elif type(source).__name__ == "InferenceData" or getattr(source, "children", None):
        raise DqmcError("it has no posterior group. Pass the group that holds the draws")
    if hasattr(source, "data_vars"):
        return _of_labelled(source.data_vars)
    if hasattr(source, "dims") and hasattr(source, "coords") and set(source.dims) & set(SAMPLE_AXES):
        return _of_labelled({source.name or "x": source})
    if isinstance(source, Mapping):
        return _of_mapping({str(name): _as_array(values) for name, values in source.items()}, chains)
    if hasattr(source, "column_names"):  # Arrow
        return _of_columns(source.column_names, [column.to_numpy() for column in source.columns])
    if hasattr(source, "columns"):
        columns = (
            [part for _, part in source.items()] if hasattr(source, "items") else [source[c] for c in source.columns]
        )
        return _of_columns([str(as_plain(name)) for name in source.columns], columns)
    values = _as_array(source)
    if values.dtype.names:
        return _of_mapping({name: values[name] for name in values.dtype.names}, chains)
    if not values.ndim or values.dtype.kind not in "fiub" or not values.size:
        raise DqmcError(f"it holds {values.dtype} of shape {values.shape}. Give real numbers of shape (draws, d)")
    check_size(values.size)
    if chains is None and values.ndim > 2 and not _are_plainly_chains(values.shape):
        raise DqmcError(f"it has shape {values.shape}. {CHAINS_ADVICE}")
    rows = math.prod(values.shape[:2]) if chains or (chains is None and values.ndim > 2) else len(values)
    return Table(np.array(values, _float_for([values]), order="C").reshape(rows, -1), None)


def _are_plainly_chains(shape: tuple[int, ...]) -> bool:
    """Whether (chains, draws, d) has too few chains or too many draws to be a stack of images."""
    chains, draws, *event = shape
    return len(event) == 1 and ((chains < MIN_ROWS and draws > event[0]) or draws >= 10 * max(chains, *event))


def _as_array(source: Any) -> np.ndarray:
    if isinstance(source, Tensor):
        source = source.detach().cpu().to(torch.promote_types(source.dtype, torch.float32))
    if np.ma.is_masked(source):
        raise DqmcError("it is a masked array, whose hidden values would be counted. Remove the masked rows")
    try:
        return np.asarray(source)
    except ValueError as error:
        raise DqmcError("the rows differ in length. Give an array of shape (draws, d)") from error


def _float_for(arrays: list[np.ndarray]) -> type:
    return np.float32 if all(array.dtype.kind == "f" and array.dtype.itemsize <= 4 for array in arrays) else np.float64


def _of_columns(names: list[str], columns: list[Any]) -> Table:
    arrays = [np.asarray(column) for column in columns]
    if not arrays:
        raise DqmcError("it has no columns. Add the draws")
    check_size(len(arrays) * len(arrays[0]))
    table = Table(np.empty((len(arrays[0]), len(arrays)), _float_for(arrays)), list(names))
    for column, array in enumerate(arrays):
        try:
            if array.dtype.kind not in "fiubO":
                raise TypeError
            table.values[:, column] = array
        except (TypeError, ValueError):
            table.values[:, column] = math.nan
            table.faults[column] = 0, f"{column_label(names, column)} is not all numbers. Leave it out with columns="
    return table


def _of_mapping(arrays: dict[str, np.ndarray], chains: int | None) -> Table:
    """Each array is (draws, ...), or has so many more axes of `chains`: one, if the first is too short for draws."""
    shapes = [array.shape for array in arrays.values()]
    if chains is None and len({shape[:2] for shape in shapes}) == 1 and len(shapes[0]) > 1:
        if MIN_ROWS <= shapes[0][0] < 2 * sum(math.prod(shape[1:]) for shape in shapes):
            raise DqmcError(f"its entries begin with axes {shapes[0][:2]}. {CHAINS_ADVICE}")
        chains = shapes[0][0] < MIN_ROWS
    leading = 1 + (chains or 0)
    if len({shape[:leading] for shape in shapes}) != 1 or not shapes[0]:
        listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise DqmcError(f"its entries ({listed}) must have the same number of draws, along their first axes")
    names = [label for name, array in arrays.items() for label in component_names(name, array.shape[leading:])]
    rows = math.prod(shapes[0][:leading])
    return _of_columns(names, [column for array in arrays.values() for column in array.reshape(rows, -1).T])


def _of_labelled(variables: Mapping[Any, Any]) -> Table:
    """xarray's variables, whose axes have names."""
    axes = [axis for axis in SAMPLE_AXES if any(axis in variable.dims for variable in variables.values())]
    drawn = {str(name): variable for name, variable in variables.items() if set(axes) <= set(variable.dims)}
    if not axes or not drawn:
        raise DqmcError("none of its variables has a `draw` dimension. Give ArviZ's posterior group")
    check_size(sum(variable.size for variable in drawn.values()))
    arrays = {name: variable.transpose(*axes, ...).values for name, variable in drawn.items()}
    table = _of_mapping(arrays, chains=len(axes) - 1)
    if "member" in axes and table.names and table.names[-1] in ("weight", "importance_weight"):  # dqmc's own
        table.names[-1] = ".weight"
    table.notes += [f"{name}, which has no draws" for name in variables if str(name) not in drawn]
    return table
