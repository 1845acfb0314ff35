"""Scores as rows, as text and as an xarray Dataset."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dqmc.errors import optional_module
from dqmc.estimators.result import Result, as_float64
from dqmc.formatting import with_error

Row = dict[str, Any]


class VariableScore(NamedTuple):
    """One score of one variable, with the name of each axis of its `result` and the positions along it."""

    score: str
    variable: str
    is_named: bool
    axes: dict[str, list[Any]]
    result: Result


def as_rows(found: VariableScore) -> list[Row]:
    """One row for each position along the axes. What is not known is None, and only an error bar may be infinite."""
    result = found.result
    columns = {"mean": _finite(as_float64(result.value).flatten().tolist())}
    if result.stderr is not None:
        for key, column in zip(("stderr", "low", "high"), (result.error, *result.interval()), strict=True):
            columns[key] = [None if math.isnan(each) else each for each in as_float64(column).flatten().tolist()]
    block_scores = result.values.reshape(result.replicates, -1).T.tolist()

    rows = []
    for index, position in enumerate(itertools.product(*found.axes.values())):
        row: Row = {"quantity": found.score, "variable": found.variable if found.is_named else None}
        row["at"] = dict(zip(found.axes, map(_plain, position), strict=True))
        for key in ("mean", "stderr", "low", "high"):
            row[key] = columns[key][index] if key in columns else None
        row["values"] = _finite(block_scores[index])
        rows.append(row)
    return rows


def as_lines(rows: Sequence[Row]) -> list[str]:
    """Such as "mae t lead=12  0.2284 ± 0.0047", with the numbers in one column."""
    titles = []
    for row in rows:
        positions = [f"{axis}={position}" for axis, position in row["at"].items()]
        titles.append(" ".join([row["quantity"], row["variable"] or "", *positions]))
    width = max(map(len, titles))
    numbers = ["-" if row["mean"] is None else with_error(row["mean"], row["stderr"]) for row in rows]
    return [f"{title:<{width}}  {number}" for title, number in zip(titles, numbers, strict=True)]


def as_dataset(scores: Iterable[VariableScore], variables: Sequence[str], are_named: bool) -> Any:
    """Each score and its `_error`. Named `variables` lie along a dimension of their own."""
    xarray = optional_module("xarray", "xarray")
    datasets = {variable: xarray.Dataset() for variable in variables}
    for found in scores:
        shape = [len(positions) for positions in found.axes.values()]
        for title, numbers in ((found.score, found.result.value), (f"{found.score}_error", found.result.error)):
            if numbers is not None:
                array = as_float64(numbers).reshape(shape).numpy()
                datasets[found.variable][title] = xarray.DataArray(array, found.axes, list(found.axes))
    if not are_named:
        return datasets[variables[0]]
    joined = xarray.concat(datasets.values(), "variable", data_vars="all", join="outer")
    return joined.assign_coords(variable=list(variables))


def _finite(numbers: Iterable[float]) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers]


def _plain(position: Any) -> Any:
    """A coordinate as JSON can hold it; a span of time in hours."""
    if isinstance(position, np.timedelta64):
        return float(position / np.timedelta64(1, "h"))
    value = position.item() if isinstance(position, np.number) else position
    return value if isinstance(value, int | float) else str(value)
