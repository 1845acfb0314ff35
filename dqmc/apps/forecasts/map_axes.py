"""What a report needs to label a map: its axes, its orientation, its units and date, and the condition beside it."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.labelled.layout import Layout, is_xarray
from dqmc.labelled.places import numeric_axis, rows_rise, unwrapped
from dqmc.labelled.roles import Role, role_of_dim
from dqmc.labelled.times import as_text
from dqmc.labelled.units import units_of
from dqmc.tasks.cases import Case
from dqmc.transfers import CPU

DEGREES: dict[Role | None, str] = {Role.LATITUDE: "°N", Role.LONGITUDE: "°E"}


def describe_map(variable: str, layout: Layout, shape: Sequence[int], first: Case, cases: int) -> dict[str, np.ndarray]:
    """The arrays axes, rows, columns and condition of `dqmc.apps.forecasts.maps`, for a picture of this `shape`."""
    dims = [dim for dim, size in layout.sizes.items() if size > 1]
    row_dim, column_dim = dims[-2:] if dims else (None, None)
    row_label, rows = _axis(layout, row_dim, shape[0])
    column_label, columns = _axis(layout, column_dim, shape[1])
    time = layout.coords.get("time")
    described: dict[str, Any] = {
        "units": units_of(layout.attrs),
        "slice": ", ".join(_last_position(layout, dim) for dim in dims[:-2]),
        "cases": cases,
        "time": as_text(time.values[()]) if time is not None and not time.dims else None,
        "rows_rise": rows_rise(layout),
        "is_transposed": row_dim is not None and role_of_dim(row_dim, layout) in (Role.LONGITUDE, Role.COLUMN),
        "rows": row_label,
        "columns": column_label,
    }
    arrays = {f"rows:{variable}": rows, f"columns:{variable}": columns}
    condition = _condition(first, layout)
    if condition is not None:
        name, units, field = condition
        described |= {"condition": name, "condition_units": units}
        arrays[f"condition:{variable}"] = field
    return arrays | {f"axes:{variable}": np.array(json.dumps(described))}


def _last_position(layout: Layout, dim: str) -> str:
    position = as_text(layout.coords[dim].values[-1]) if dim in layout.coords else "last"
    return f"{dim} = {position}"


def _axis(layout: Layout, dim: str | None, size: int) -> tuple[str | None, np.ndarray]:
    """Its label and its positions. With no label, the positions only count."""
    axis = None if dim is None else numeric_axis(layout, dim)
    if dim is None or axis is None:
        return None, np.arange(size)
    positions = axis.values.astype(float)
    role = role_of_dim(dim, layout)
    if role is Role.LONGITUDE and not _is_monotonic(positions):
        positions = unwrapped(positions)
    if not _is_monotonic(positions):
        return None, np.arange(size)
    units = DEGREES.get(role) or units_of(axis.attrs)
    label = f"{dim} ({units})" if units else dim
    return label, positions


def _is_monotonic(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _condition(case: Case, layout: Layout) -> tuple[str, str | None, np.ndarray] | None:
    """The name, the units and the field of the channel that is most like the variable, if it is on the same grid."""
    condition = case.condition
    grid = tuple(size for size in layout.shape if size > 1)[-2:]
    if is_xarray(condition) or not isinstance(condition, Tensor | np.ndarray) or condition.shape[-2:] != grid:
        return None
    fields = torch.as_tensor(condition, device=CPU).detach().float().reshape(-1, *grid).numpy()
    channels = list(case.condition_channels) or [("", None)]

    def likeness(number: int) -> tuple[bool, bool]:
        name, units = channels[number]
        return name.partition(" at ")[0] == layout.name, units is not None and units == units_of(layout.attrs)

    best = max(reversed(range(len(channels))), key=likeness)  # of equals, the last
    return *channels[best], fields[best]
