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
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from dqmc.apps.forecasts.scoring import Forecast
from dqmc.devices import CPU, full_precision, resident, upload
from dqmc.ensembles.statistics import moments
from dqmc.estimators.plan import Record
from dqmc.labelled.places import north_up, numeric_axis, rows_rise, unwrapped
from dqmc.labelled.roles import OF_A_TIME, Role, role_of_dim
from dqmc.labelled.times import as_text
from dqmc.labelled.units import units_of
from dqmc.samplers.cosine import cosines
from dqmc.samplers.points import thinned
from dqmc.structure import Labels, Layout, is_xarray
from dqmc.tasks.cases import Case

# Pictures are saved with their case, so only this many variables and cases get them.
MAX_VARIABLES, MAX_CASES = 4, 256
# With fewer points along a side, a field is not taken for a grid.
MIN_GRID_SIDE = 4
# A map has at most this many blocks of points along a side, since each case's is saved.
MAX_BLOCKS = 96
# The cosine transform is a dense product, so a spectrum is of a central part of at most this many points a side.
MAX_TRANSFORMED = 1024
# The first bin has what is negative, and the second what is 0. The rest have 20 to a decade, for rain in any unit.
EDGES = torch.cat([torch.tensor([-1e-30, 1e-30], device=CPU), torch.logspace(-12, 6, 361, device=CPU)])
SUMMED = ("errors", "spectrum", "histogram")

DEGREES: dict[Role | None, str] = {Role.LATITUDE: "°N", Role.LONGITUDE: "°E"}


def pictured_cases(count: int) -> set[int]:
    """The numbers of the cases that add to the pictures, out of `count`."""
    return set(thinned(count, MAX_CASES))


def case_pictures(forecast: Forecast, is_first: bool, sub_ensembles: int) -> dict[str, Tensor]:
    """One case's part of each picture, on its members' device. The first case is also shown itself."""
    labels = forecast.labels
    members = forecast.members.flatten(0, 1).float()
    truth = upload(forecast.truth, members.device, torch.float32)
    pictures: dict[str, Tensor] = {}
    for name in list(labels.shapes)[:MAX_VARIABLES]:
        x = _last_slice(labels.parts(members)[name])
        y = _last_slice(labels.parts(truth[None])[name])
        by_kind = {}
        if _is_on_a_grid(labels.layout(name)):
            y = y.where(~x[:1].isnan(), math.nan)
            by_kind["errors"] = _errors(x, y[0], sub_ensembles)
            by_kind["spectrum"] = _spectrum(x, y)
            by_kind["histogram"] = _histogram(x, y)
            if is_first:
                by_kind["example"] = torch.stack([y[0], x.mean(0), x[0], x[-1]])
        elif is_first:
            fields = torch.stack([y[0], x[0], x.mean(0), x.std(0, correction=0)])
            by_kind["case"] = north_up(fields, labels.layout(name)) if x.ndim == 3 else fields
        variable = name if labels.are_named else ""
        pictures |= {f"{kind}:{variable}": picture for kind, picture in by_kind.items()}
    return pictures


def pooled_pictures(records: Sequence[Record], labels: Labels, first: Case) -> dict[str, np.ndarray]:
    """The pictures of all cases' `records`. `labels` are those of the `first` case; other shapes are left out."""
    pictured = [record["pictures"] for record in records if "pictures" in record]
    arrays = {key: each.numpy() for key, each in records[0].get("shown", {}).items()}  # as earlier releases saved it
    for key, of_first in records[0].get("pictures", {}).items():
        kind, _, variable = key.partition(":")
        if kind in SUMMED:
            alike = [each[key].double() for each in pictured if key in each and each[key].shape == of_first.shape]
            arrays[key] = sum(alike[1:], alike[0]).numpy()
        else:
            arrays[key] = of_first.numpy()
        if kind == "example":
            layout = labels.layout(variable or next(iter(labels.shapes)))
            arrays |= describe_map(variable, layout, of_first.shape[1:], first, len(pictured))
    return arrays


def _is_on_a_grid(layout: Layout) -> bool:
    """Whether its last two axes are of space. Stations by leads have two axes too, and no spectrum."""
    sizes = [size for size in layout.shape if size > 1]
    dims = [dim for dim, size in layout.sizes.items() if size > 1]
    is_of_space = all(role_of_dim(dim, layout) not in (*OF_A_TIME, Role.LEVEL) for dim in dims[-2:])
    return len(sizes) > 1 and min(sizes[-2:]) >= MIN_GRID_SIDE and is_of_space


def _last_slice(fields: Tensor) -> Tensor:
    """Of (n, ...): (n, rows, columns), or (n, values) for what has one axis."""
    sizes = [size for size in fields.shape[1:] if size > 1] or [1]
    fields = fields.reshape(len(fields), *sizes)
    return fields.flatten(1, -3)[:, -1] if fields.ndim > 3 else fields


def _errors(x: Tensor, y: Tensor, sub_ensembles: int) -> Tensor:
    """From members x (M, rows, columns) and the truth y (rows, columns), averaged over blocks of points.

    As for `spread_skill`, skill^2 is the squared error of the members' mean, less that mean's own variance.
    """
    of_errors = moments((x - y).nan_to_num(0.0).unflatten(0, (sub_ensembles, -1)))
    is_observed = 1.0 * ~y.isnan()
    squared_skill = of_errors.mean**2 - of_errors.variance_of_mean
    terms = torch.stack([is_observed, of_errors.mean, of_errors.variance, squared_skill])
    block = [math.ceil(size / MAX_BLOCKS) for size in y.shape]
    return avg_pool2d(terms, block, ceil_mode=True)


def _spectrum(x: Tensor, y: Tensor) -> Tensor:
    """The squared cosine coefficients of y (1, rows, columns), of members x, and of their mean, summed by wavenumber.

    Gaps get their field's mean, so that coasts add the same power to the truth and to the members.
    """
    fields = torch.cat([y, x, x.mean(0, keepdim=True)]).where(~y.isnan(), math.nan)
    for axis in (1, 2):
        size = min(fields.shape[axis], MAX_TRANSFORMED)
        fields = fields.narrow(axis, (fields.shape[axis] - size) // 2, size)
    anomalies = (fields - fields.nanmean((1, 2), keepdim=True)).nan_to_num(0.0)
    basis = cosine_basis(*fields.shape[1:])
    power = basis.coefficients(anomalies).square().flatten(1)
    power = torch.stack([power[0], power[1:-1].mean(0), power[-1]])
    wavenumbers = resident(basis.rings, x.device, torch.int64).flatten()
    longest = max(fields.shape[1:])
    return power.new_zeros(3, 2 * longest).index_add_(1, wavenumbers, power)[:, :longest]


def _histogram(x: Tensor, y: Tensor) -> Tensor:
    """Of the observed points. A point counts 1 for the truth, and 1 / M for each of the M members."""
    edges = resident(EDGES, x.device, x.dtype)
    is_observed = 1.0 * ~y.isnan()
    counts = []
    for fields in (y, x):
        bins = torch.bucketize(fields.nan_to_num(0.0).flatten(), edges)
        shares = (is_observed / len(fields)).expand_as(fields).flatten()
        counts.append(x.new_zeros(len(edges) + 1).scatter_add_(0, bins, shares))
    return torch.stack(counts)


# What a report needs to label a map: its axes, its orientation, its units and date, and the condition beside it.


def describe_map(variable: str, layout: Layout, shape: Sequence[int], first: Case, cases: int) -> dict[str, np.ndarray]:
    """The arrays axes, rows, columns and condition above, for a picture of this `shape`."""
    dims = [dim for dim, size in layout.sizes.items() if size > 1]
    row_dim, column_dim = dims[-2:] if dims else (None, None)
    row_label, rows = _axis(layout, row_dim, shape[0])
    column_label, columns = _axis(layout, column_dim, shape[1])
    time = layout.coords.get("time")
    last = {dim: as_text(layout.coords[dim].values[-1]) if dim in layout.coords else "last" for dim in dims[:-2]}
    described: dict[str, Any] = {
        "units": units_of(layout.attrs),
        "slice": ", ".join(f"{dim} = {position}" for dim, position in last.items()),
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


# The cosine transform of fields, by wavenumber.


class CosineBasis:
    """The orthonormal DCT-II, C, over the last two axes of fields (..., rows, columns).

    Coefficient (i, j) has the wavenumber k = max(rows, columns) hypot(i / rows, j / columns). That is in half waves
    along the longer side, for square cells.

    Attributes:
        rings: (rows, columns), each coefficient's k, rounded.
        octaves: (rows, columns), each coefficient's floor(log2 k). The first octave has all k below 2, and the last
            takes in the corners beyond the shortest wave along an axis.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self._down = cosines(rows, rows)
        self._across = cosines(columns, columns)
        longer_side = max(rows, columns)
        frequencies_down = torch.arange(rows, device=CPU) / rows
        frequencies_across = torch.arange(columns, device=CPU) / columns
        k = longer_side * frequencies_down[:, None].hypot(frequencies_across)
        self.rings = k.round().long()
        last_octave = max(math.ceil(math.log2(longer_side)) - 1, 0)
        self.octaves = k.clamp(min=1).log2().floor().clamp(max=last_octave).long()

    def coefficients(self, fields: Tensor) -> Tensor:
        """C fields, of the same shape."""
        down, across = self._matrices_like(fields)
        with full_precision(fields.device):
            return down.T @ fields @ across

    def fields(self, coefficients: Tensor) -> Tensor:
        """C' coefficients, which is the inverse."""
        down, across = self._matrices_like(coefficients)
        with full_precision(coefficients.device):
            return down @ coefficients @ across.T

    def _matrices_like(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return resident(self._down, values.device, values.dtype), resident(self._across, values.device, values.dtype)


@lru_cache(maxsize=8)
def cosine_basis(rows: int, columns: int) -> CosineBasis:
    """One shared basis for each grid, so that its matrices go to a device once."""
    with torch.inference_mode(False):
        return CosineBasis(rows, columns)
