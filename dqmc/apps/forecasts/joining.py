"""The Datasets of many cases as one, with no more than one case's values in memory."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from dqmc.apps.forecasts.writing import BOUNDED_TIME, by_position, time_axes
from dqmc.errors import DqmcError, optional_module
from dqmc.labelled.units import units_of, values_conversion

Opener = Callable[[int], Any]


def concat_cases(opened: Opener, count: int, by_time: bool, lazily: bool) -> Any:
    """Along `time` if that is wanted and each case has one, and else along `case`.

    A coordinate that differs between the cases gets that dimension too. `lazily` leaves the values to dask.
    """
    xarray = optional_module("xarray", "xarray")
    first, changing = _coordinates(opened, count)
    if axes := [dim for dim in first.dims if dim in changing]:
        moving = [dim for dim in axes if dim in time_axes(first)]
        labels = {dim: _union(changing[dim]) for dim in axes if dim not in moving}
        opened = partial(_on_common_axes, opened, moving, labels)
        first, changing = _coordinates(opened, count)
    has_one_time = "time" in first.coords and not first["time"].ndim
    along = "time" if by_time and has_one_time else "case"
    coords = dict(first.coords.variables) | {"case": np.arange(count)}
    if along == "time":
        del coords["case"]
        changing.setdefault("time", [first["time"].variable] * count)
    coords |= {name: xarray.Variable.concat(each, along) for name, each in changing.items()}
    variables = {
        name: ((along, *each.dims), _stacked(opened, count, name, each, lazily), each.attrs)
        for name, each in first.data_vars.items()
    }
    whole = xarray.Dataset(variables, coords).drop_encoding()
    for each in whole.coords.variables.values():
        if each.dtype.kind == "f" and not np.isnan(each.values).any():
            each.encoding["_FillValue"] = None  # a coordinate has no missing values (CF 2.5.1)
        if each.attrs.get("bounds") in whole.coords:
            each.encoding |= BOUNDED_TIME
    return whole


def _coordinates(opened: Opener, count: int) -> tuple[Any, dict[str, list[Any]]]:
    """The first case, and each case's copy of the coordinates that change."""
    with opened(0) as dataset:
        first = dataset.compute()
    changing: dict[str, list[Any]] = {}
    for number in range(1, count):
        with opened(number) as dataset:
            check_alike(number, dataset, first)
            for name, each in dataset.coords.variables.items():
                if name in changing or not each.equals(first.variables[name]):
                    earlier = changing.setdefault(name, [first.variables[name].to_base_variable()] * number)
                    earlier.append(each.to_base_variable().compute())
    return first, changing


def check_alike(number: int, dataset: Any, first: Any) -> None:
    def outline(each: Any) -> str:
        """Dimensions that have labels may differ in length."""
        sizes = {dim: dim if dim in each.indexes else f"{dim}: {size}" for dim, size in each.sizes.items()}
        return "; ".join(
            f"{name} ({', '.join(sizes[dim] for dim in each[name].dims)})" for name in sorted(each.variables)
        )

    if outline(dataset) != outline(first):
        raise DqmcError(
            f"The cases do not fit one file: case {number} has {outline(dataset)}, and the first {outline(first)}. "
            "Give them the same variables and dimensions."
        )
    for name, each in first.data_vars.items():
        convert = values_conversion(dataset[name].attrs, each.attrs)
        if convert is None or not convert.is_identity:
            units = units_of(dataset[name].attrs), units_of(each.attrs)
            raise DqmcError(
                f"Case {number} has {name} in {units[0]}, and the first in {units[1]}. Give all in one unit."
            )


def _union(axes: list[Any]) -> Any:
    return reduce(lambda union, index: union.union(index), (each.to_index() for each in axes))


def _on_common_axes(opened: Opener, moving: list[str], labels: dict[str, Any], number: int) -> Any:
    """Dates along an axis move with the case, so they go by position. Other labels are pooled."""
    with opened(number) as dataset:
        return by_position(dataset, moving).reindex(labels).compute()


def _stacked(opened: Opener, count: int, name: str, like: Any, lazily: bool) -> Any:
    def values(number: int) -> np.ndarray:
        with opened(number) as dataset:
            return np.asarray(dataset[name].values)[None]

    if not lazily:
        return np.concatenate([values(number) for number in range(count)])
    chunks = ((1,) * count, *((size,) for size in like.shape))
    return optional_module("dask.array", "paired").map_blocks(
        lambda block_id: values(block_id[0]), chunks=chunks, meta=like.values[None][:0], name=f"joined-{name}"
    )
