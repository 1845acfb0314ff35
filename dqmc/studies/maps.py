"""What a report pictures of a conditional model: one case, and maps, spectra and distributions over many.

Each picture is of one variable's last slice, and is an array named "KIND:VARIABLE":

    case           (4, ...)  of the first case, off a grid: the truth, one member, and the members' mean and spread
    example        (4, rows, columns)  the first case's truth, mean and two members, on a grid; beside it, `condition`
    errors         (4, blocks, blocks)  sums over the cases of 1, the mean's error, spread^2 and skill^2
    spectrum       (3, wavenumbers)  the summed power of the truth, the members and their mean, by cosine wavenumber
    histogram      (2, bins)  of the truth's and the members' values, between `EDGES`
    axes           JSON: the units, the axes' labels and the date, with `rows` and `columns` for their positions
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from dqmc.estimators.pieces import Record
from dqmc.estimators.scores.cases import Case
from dqmc.estimators.scores.scoring import Forecast
from dqmc.labelled.files.regridding import numeric_axis
from dqmc.labelled.labels import Labels
from dqmc.labelled.layout import Layout, is_xarray
from dqmc.labelled.places import degrees_of, unwrapped
from dqmc.labelled.roles import OF_A_TIME, Role, role_of_dim
from dqmc.labelled.times import as_text
from dqmc.labelled.units import units_of
from dqmc.samplers.thinning import thinned
from dqmc.transfers import CPU, resident, upload
from dqmc.transport.coordinates.calibration import cosine_basis

MAX_VARIABLES, MAX_CASES, SMALLEST_GRID = 4, 256, 4
# A map has at most this many blocks of points along a side, since each case's is saved.
MAX_BLOCKS = 96
# The cosine transform is a dense product, so a spectrum is of a central part of at most this many points a side.
MAX_TRANSFORMED = 1024
# The first bin has what is negative, and the second what is 0. The rest have 20 to a decade, for rain in any unit.
EDGES = torch.cat([torch.tensor([-1e-30, 1e-30], device=CPU), torch.logspace(-12, 6, 361, device=CPU)])
SUMMED = ("errors", "spectrum", "histogram")


def pictured_cases(count: int) -> set[int]:
    return set(thinned(count, MAX_CASES))


def case_pictures(forecast: Forecast, first: Case | None, groups: int) -> dict[str, Tensor]:
    """The `first` case is shown itself too."""
    labels, members, found = forecast.labels, forecast.members.flatten(0, 1).float(), dict[str, Tensor]()
    truth = upload(forecast.truth, members.device, torch.float32)
    for name in list(labels.shapes)[:MAX_VARIABLES]:
        x, y = (_last_slice(labels.parts(each)[name]) for each in (members, truth[None]))
        own, is_on_a_grid = {}, _is_on_a_grid(labels.layout(name))
        if is_on_a_grid:
            y = y.where(~x[:1].isnan(), math.nan)
            own = {"errors": _errors(x, y[0], groups), "spectrum": _spectrum(x, y), "histogram": _histogram(x, y)}
        if first is not None and is_on_a_grid:
            own["example"] = torch.stack([y[0], x.mean(0), x[0], x[-1]])
        elif first is not None:
            fields = torch.stack([y[0], x[0], x.mean(0), x.std(0, correction=0)])
            own["case"] = north_up(fields, labels.layout(name)) if x.ndim == 3 else fields
        found |= {f"{kind}:{name if labels.are_named else ''}": each for kind, each in own.items()}
    return found


def pooled_pictures(records: Sequence[Record], labels: Labels, first: Case) -> dict[str, np.ndarray]:
    """`labels` are those of the `first` case. Cases of another shape than it are left out."""
    pictured = [record["pictures"] for record in records if "pictures" in record]
    arrays = {key: each.numpy() for key, each in records[0].get("shown", {}).items()}  # as earlier releases saved it
    for key, own in records[0].get("pictures", {}).items():
        kind, _, variable = key.partition(":")
        alike = [each[key].double() for each in pictured if key in each and each[key].shape == own.shape]
        arrays[key] = (sum(alike[1:], alike[0]) if kind in SUMMED else own).numpy()
        if kind == "example":
            name = variable or next(iter(labels.shapes))
            arrays |= _described(variable, labels.layout(name), own.shape[1:], first, len(pictured))
    return arrays


def north_up(fields: Tensor, layout: Layout) -> Tensor:
    """Fields (..., rows, columns) for a picture whose first row is on top."""
    return fields.flip(-2) if _rows_rise(layout) else fields


def _is_on_a_grid(layout: Layout) -> bool:
    """Stations by leads have two axes too, and no spectrum."""
    sizes, dims = [size for size in layout.shape if size > 1], [dim for dim, size in layout.sizes.items() if size > 1]
    is_of_space = all(role_of_dim(dim, layout) not in (*OF_A_TIME, Role.LEVEL) for dim in dims[-2:])
    return len(sizes) > 1 and min(sizes[-2:]) >= SMALLEST_GRID and is_of_space


def _last_slice(fields: Tensor) -> Tensor:
    """Of (n, ...): (n, rows, columns), or (n, values) for what has one axis."""
    fields = fields.reshape(len(fields), *[size for size in fields.shape[1:] if size > 1] or [1])
    return fields.flatten(1, -3)[:, -1] if fields.ndim > 3 else fields


def _errors(x: Tensor, y: Tensor, groups: int) -> Tensor:
    """As in `case_sums`, the scatter of independent groups' means is the noise of the mean."""
    errors = (x - y).nan_to_num(0.0)
    mean, noise = errors.mean(0), errors.unflatten(0, (groups, -1)).mean(1).var(0, correction=0) / max(groups - 1, 1)
    terms = torch.stack([1.0 * ~y.isnan(), mean, errors.var(0, correction=0) + noise, mean**2 - noise])
    block = [math.ceil(size / MAX_BLOCKS) for size in y.shape]
    return avg_pool2d(terms, block, ceil_mode=True)


def _spectrum(x: Tensor, y: Tensor) -> Tensor:
    """Gaps get their field's mean, so that coasts add the same power to the truth and to the members."""
    fields = torch.cat([y, x, x.mean(0, keepdim=True)]).where(~y.isnan(), math.nan)
    for axis in (1, 2):
        size = min(fields.shape[axis], MAX_TRANSFORMED)
        fields = fields.narrow(axis, (fields.shape[axis] - size) // 2, size)
    basis = cosine_basis(*fields.shape[1:])
    power = basis.coefficients((fields - fields.nanmean((1, 2), keepdim=True)).nan_to_num(0.0)).square().flatten(1)
    power = torch.stack([power[0], power[1:-1].mean(0), power[-1]])
    bins, longest = resident(basis.rings, x.device, torch.int64).flatten(), max(fields.shape[1:])
    return power.new_zeros(3, 2 * longest).index_add_(1, bins, power)[:, :longest]


def _histogram(x: Tensor, y: Tensor) -> Tensor:
    edges, is_known, counts = resident(EDGES, x.device, x.dtype), 1.0 * ~y.isnan(), []
    for fields in (y, x):
        bins = torch.bucketize(fields.nan_to_num(0.0).flatten(), edges)
        shares = (is_known / len(fields)).expand_as(fields).flatten()
        counts.append(x.new_zeros(len(edges) + 1).scatter_add_(0, bins, shares))
    return torch.stack(counts)


def _described(variable: str, layout: Layout, shape: Sequence[int], first: Case, cases: int) -> dict[str, np.ndarray]:
    dims = [dim for dim, size in layout.sizes.items() if size > 1]
    at = [f"{dim} = {as_text(layout.coords[dim].values[-1]) if dim in layout.coords else 'last'}" for dim in dims[:-2]]
    time = layout.coords.get("time")
    described: dict[str, Any] = {"units": units_of(layout.attrs), "slice": ", ".join(at), "cases": cases}
    described["time"] = as_text(time.values[()]) if time is not None and not time.dims else None
    described["rows_rise"] = _rows_rise(layout)
    described["is_transposed"] = bool(dims) and role_of_dim(dims[-2], layout) in (Role.LONGITUDE, Role.COLUMN)
    arrays = {}
    for key, dim, size in zip(("rows", "columns"), dims[-2:] or (None, None), shape, strict=True):
        described[key], arrays[f"{key}:{variable}"] = _axis(layout, dim, size)
    if (condition := _condition(first, layout)) is not None:
        described["condition"], described["condition_units"], arrays[f"condition:{variable}"] = condition
    return arrays | {f"axes:{variable}": np.array(json.dumps(described))}


def _axis(layout: Layout, dim: str | None, size: int) -> tuple[str | None, np.ndarray]:
    """Its label and its positions. With no label, the positions only count."""
    axis = None if dim is None else numeric_axis(layout, dim)
    if dim is None or axis is None:
        return None, np.arange(size)
    values, role = axis.values.astype(float), role_of_dim(dim, layout)
    if role is Role.LONGITUDE and not _is_monotonic(values):
        values = unwrapped(values)
    units = {Role.LATITUDE: "°N", Role.LONGITUDE: "°E"}.get(role) if role else None
    units = units or units_of(axis.attrs)
    return (f"{dim} ({units})" if units else dim, values) if _is_monotonic(values) else (None, np.arange(size))


def _is_monotonic(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _condition(case: Case, layout: Layout) -> tuple[str, str | None, np.ndarray] | None:
    """The name, the units and the field of the channel that is most like the variable, if it is on the same grid."""
    condition, grid = case.condition, tuple(size for size in layout.shape if size > 1)[-2:]
    if is_xarray(condition) or not isinstance(condition, Tensor | np.ndarray) or condition.shape[-2:] != grid:
        return None
    fields = torch.as_tensor(condition, device=CPU).detach().float().reshape(-1, *grid).numpy()
    channels = list(case.condition_channels) or [("", None)]

    def likeness(number: int) -> tuple[bool, bool]:
        name, units = channels[number]
        return name.partition(" at ")[0] == layout.name, units is not None and units == units_of(layout.attrs)

    best = max(reversed(range(len(channels))), key=likeness)
    return *channels[best], fields[best]


def _rows_rise(layout: Layout) -> bool:
    """Then a map is drawn with its last row on top."""
    if len(layout.dims) < 2:
        return False
    rows, latitude = layout.dims[-2], degrees_of(layout, Role.LATITUDE)
    along = layout.coords.get(rows, latitude)
    if along is None or rows not in along.dims or along.values.dtype.kind not in "fiu":
        return False
    first, last = (along.values.take(end, along.dims.index(rows)) for end in (0, -1))
    return bool(np.mean(first < last) > 0.5)
