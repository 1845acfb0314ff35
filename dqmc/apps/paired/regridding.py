"""A condition on its target's grid: one sparse matrix between two sets of points."""

import math
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dqmc.apps.paired import stencils
from dqmc.apps.paired.stencils import Stencil
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.labelled.alignment import Kind, align
from dqmc.labelled.layout import Coordinate, Layout
from dqmc.labelled.places import Places, check_mappings, numeric_axis, places_of, unwrapped
from dqmc.labelled.roles import Role, is_plain_index, is_rotated, role_of, role_of_dim
from dqmc.labelled.units import are_like, conversion, units_of

KEPT_MATRICES = 16
BY_PLACE = "interpolated by latitude and longitude"
BY_AXES = "interpolated by its axes, which are taken to be in the target's coordinate system"
BY_EXTENT = "taken to cover the same area as the target, in the same direction"


@dataclass(frozen=True, eq=False)
class Regridding:
    """Bilinear interpolation that skips missing values. `matrix` is (target points, source points), and `how` says
    what it rests on."""

    matrix: Any
    shape: tuple[int, ...]
    how: str

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Of (channels, rows, columns). A point is NaN if all that lie around it are."""
        columns = values.reshape(len(values), -1).T
        is_missing = np.isnan(columns)
        total, weight = self.matrix @ np.where(is_missing, 0, columns), self.matrix @ (~is_missing).astype(values.dtype)
        with np.errstate(invalid="ignore"):
            return np.ascontiguousarray((total / weight).T).reshape(-1, *self.shape)


@dataclass(frozen=True, eq=False)
class Regriddings:
    """To one `target` grid. Conditions on one grid share a matrix, and the latest few are kept."""

    target: Layout
    has_values_at: Callable[[np.ndarray], bool]
    made: deque[tuple[Layout, Regridding]] = field(default_factory=lambda: deque(maxlen=KEPT_MATRICES))

    def of(self, name: str, source: Layout) -> Regridding:
        found = next((made for grid, made in self.made if grid is source or grid.equals(source)), None)
        if found is None:
            self.made.append((source, found := regridding(name, source, self.target, self.has_values_at)))
        return found


def regridding(
    name: str, source: Layout, target: Layout, has_values_at: Callable[[np.ndarray], bool] = lambda points: True
) -> Regridding:
    """From the grid of the condition `name` to the target's. Each layout has two dimensions.

    Points outside the condition are refused if the target `has_values_at` them: an ocean's grid leaves out some land.
    """
    from scipy.sparse import csr_array

    own, wanted = places_of(source), places_of(target)
    are_counters = all(
        dim in each.coords and is_plain_index(each.coords[dim]) for each in (source, target) for dim in each.dims
    )
    if own is not None and wanted is not None and not (are_counters and own.is_regular and wanted.is_regular):
        stencil, how = _by_place(name, source, own, target, wanted)
        has_place = np.broadcast_to(~np.isnan(sum(wanted.degrees(target.dims))), target.shape)
    else:
        check_mappings(source, target)
        stencil, how = _by_axes(name, source, target)
        has_place = np.ones(target.shape, bool)
        if how == BY_EXTENT and (own is None) != (wanted is None):
            lacking = f"The condition {name}" if own is None else "The target"
            message = f"{lacking} has no coordinates, so {name} is {BY_EXTENT}. If it does not, give both lat and lon."
            warnings.warn(message, DqmcWarning, stacklevel=2)
    is_covered = np.broadcast_to(stencil.is_covered, target.shape)
    is_outside = has_place & ~is_covered
    if is_outside.any() and has_values_at(is_outside):
        cure = "Crop the target, or mask it there." if is_covered[has_place].any() else "Check their coordinates."
        raise DqmcError(
            f"The condition {name} does not cover the target: only {math.floor(100 * is_covered[has_place].mean())}% "
            f"of the target's points lie within it. It spans {extent(source)}, and the target {extent(target)}. {cure}"
        )
    weights = (stencil.weights * is_covered[..., None]).astype(np.float32).ravel()
    starts = np.arange(0, len(weights) + 1, stencil.weights.shape[-1])
    matrix = csr_array(
        (weights, stencil.nodes.ravel(), starts), shape=(math.prod(target.shape), math.prod(source.shape))
    )
    matrix.eliminate_zeros()
    return Regridding(matrix, target.shape, how)


def extent(grid: Layout) -> str:
    if (places := places_of(grid)) is not None and not np.isnan(places.latitude.values).all():
        east = unwrapped(places.longitude.values[~np.isnan(places.longitude.values)])
        ends = [f"{(end + 180) % 360 - 180:.5g}" for end in (east.min(), east.max())]
        longitudes = "all longitudes" if stencils.goes_around(east) else f"longitudes {ends[0]} to {ends[1]}"
        return (
            f"latitudes {np.nanmin(places.latitude.values):.5g} to {np.nanmax(places.latitude.values):.5g} and "
            f"{longitudes}"
        )
    axes = {dim: axis.values for dim in grid.dims if (axis := numeric_axis(grid, dim)) is not None}
    return (
        " and ".join(f"{dim} {values.min():.6g} to {values.max():.6g}" for dim, values in axes.items())
        or "no coordinates"
    )


def _by_place(name: str, source: Layout, own: Places, target: Layout, wanted: Places) -> tuple[Stencil, str]:
    if sorted(source.shape) == sorted(target.shape) and not (own.is_regular and wanted.is_regular):
        with suppress(DqmcError):
            pair = [
                Layout(grid.shape, grid.dims, {"lat": at.latitude, "lon": at.longitude})
                for grid, at in ((source, own), (target, wanted))
            ]
            nodes = align(name, pair[0], "", pair[1], Kind.FILE)(
                np.arange(math.prod(source.shape)).reshape(source.shape)
            )
            return Stencil(nodes[..., None], np.ones((*target.shape, 1)), np.array(True)), "on the target's points"
    if len(own.dims) != 2:
        raise DqmcError(f"The condition {name} lies on scattered points, and not on the target's. Put it on a grid.")
    if not own.is_regular:
        return stencils.on_the_sphere(own.vectors(source.dims), wanted.vectors(target.dims)), BY_PLACE
    latitudes, longitudes = (each.along(target.dims) for each in (wanted.latitude, wanted.longitude))
    rows = stencils.bracket(own.latitude.values, latitudes)
    columns = far_columns = stencils.bracket(own.longitude.values, longitudes, is_longitude=True)
    # A regular target keeps the last row's value up to the pole, since checkpoints were trained on that.
    if not wanted.is_regular and stencils.goes_around(own.longitude.values):
        rows, crosses = stencils.across_the_poles(own.latitude.values, latitudes, rows)
        far_columns = stencils.bracket(own.longitude.values, longitudes + 180 * crosses, is_longitude=True)
    strides = (source.shape[1], 1) if own.latitude.dims[0] == source.dims[0] else (1, source.shape[1])
    return _broadcast_to(target, stencils.from_brackets(rows, columns, far_columns, strides)), BY_PLACE


def _by_axes(name: str, source: Layout, target: Layout) -> tuple[Stencil, str]:
    directions = [[_direction(grid, dim) for dim in grid.dims] for grid in (source, target)]
    is_turned = directions[0] == directions[1][::-1]
    brackets, how = [], BY_AXES
    for own, dim in zip(source.dims[:: -1 if is_turned else 1], target.dims, strict=True):
        pair = _comparable_axes(name, source, own, target, dim)
        if pair is None:
            nodes, points = ((np.arange(size) + 0.5) / size for size in (source.sizes[own], target.sizes[dim]))
            pair, how = (nodes, points, False), BY_EXTENT
        brackets.append(stencils.bracket(pair[0], Coordinate((dim,), pair[1]).along(target.dims), pair[2]))
    strides = (1, source.shape[1]) if is_turned else (source.shape[1], 1)
    return _broadcast_to(target, stencils.from_brackets(brackets[0], brackets[1], brackets[1], strides)), how


def _direction(grid: Layout, dim: str) -> object:
    role = role_of_dim(dim, grid)
    return {Role.LATITUDE: Role.ROW, Role.LONGITUDE: Role.COLUMN, None: dim}.get(role, role)


def _comparable_axes(
    name: str, source: Layout, own: str, target: Layout, dim: str
) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """The two in one unit, and whether they go around a circle. None if they do not say where they lie."""
    nodes, points = numeric_axis(source, own), numeric_axis(target, dim)
    if nodes is None or points is None:
        return None
    kinds = {_kind_of_axis(*each) for each in ((own, nodes), (dim, points))}
    # A coarser copy of a counter has real positions on it, such as 1.5, 5.5 and so on.
    counters = [is_plain_index(nodes), is_plain_index(points)]
    if all(counters) or (any(counters) and len(kinds) > 1):
        return None
    convert = conversion(units_of(nodes.attrs), units_of(points.attrs))
    if convert is None or len(kinds - {None}) > 1:
        raise DqmcError(
            f"The condition {name} lies along {own} and the target along {dim}, which are not in one coordinate "
            "system. Give each 2-D coordinates lat and lon, or its grid_mapping."
        )
    has_units, steps = units_of(nodes.attrs) and units_of(points.attrs), np.diff(np.unique(nodes.values))
    if not has_units and steps.size and 0 < 100 * np.ptp(points.values) < steps.min():
        raise DqmcError(f"The target's whole {dim} lies within a hundredth of one cell of {name}. Give both units.")
    is_longitude = bool(kinds & {"geographic", "rotated"}) and _direction(target, dim) is Role.COLUMN
    return convert(nodes.values.astype(float)), points.values.astype(float), is_longitude


def _kind_of_axis(name: str, axis: Coordinate) -> str | None:
    if role_of(name, axis) in (Role.LATITUDE, Role.LONGITUDE):
        return "geographic"
    return "rotated" if is_rotated(name, axis) else "projected" if are_like(units_of(axis.attrs), "m") else None


def _broadcast_to(target: Layout, stencil: Stencil) -> Stencil:
    """A target of stations has a further axis, along which its places do not vary."""
    nodes, weights = (np.broadcast_to(each, (*target.shape, 4)) for each in stencil[:2])
    return Stencil(nodes.copy(), weights, stencil.is_covered)
