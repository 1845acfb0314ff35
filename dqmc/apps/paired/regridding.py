"""A condition on its target's grid: one sparse matrix between two sets of points."""

import math
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dqmc.errors import DqmcError, DqmcWarning
from dqmc.labelled.alignment import Kind, align
from dqmc.labelled.places import GAP, Places, check_mappings, numeric_axis, places_of, unwrapped
from dqmc.labelled.roles import Role, is_plain_index, is_rotated, role_of, role_of_dim
from dqmc.labelled.units import are_like, conversion, units_of
from dqmc.structure import Coordinate, Layout

KEPT_MATRICES = 16
BY_PLACE = "interpolated by latitude and longitude"
BY_AXES = "interpolated by its axes, which are taken to be in the target's coordinate system"
BY_EXTENT = "taken to cover the same area as the target, in the same direction"
# A target may reach this many of the source's cells past its outermost point, as after trimming a coarser copy.
OVERHANG = 1.5
# A grid closes on itself if its ends are fewer than this many steps apart.
SEAM = 1.5
# A cell this many times longer than the usual one joins points that are no neighbours, such as filled-in coordinates.
OVERSIZE = 10
# A point's cell is sought among this many with the nearest centres, for so many points at a time.
CANDIDATES, CHUNK_POINTS = 8, 2**16
# Each step of Newton's method doubles the digits, and a cell is nearly a parallelogram, on which one is exact.
NEWTON_STEPS, CONVERGED = 5, 1e-4


class Stencil(NamedTuple):
    """`nodes` (*points, 4) are flat positions in the source, and `weights` sum to 1."""

    nodes: np.ndarray
    weights: np.ndarray
    is_covered: np.ndarray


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
    points = math.prod(target.shape), math.prod(source.shape)
    matrix = csr_array((weights, stencil.nodes.ravel(), starts), shape=points)
    matrix.eliminate_zeros()
    return Regridding(matrix, target.shape, how)


def extent(grid: Layout) -> str:
    if (places := places_of(grid)) is not None and not np.isnan(places.latitude.values).all():
        east = unwrapped(places.longitude.values[~np.isnan(places.longitude.values)])
        ends = [f"{(end + 180) % 360 - 180:.5g}" for end in (east.min(), east.max())]
        longitudes = "all longitudes" if goes_around(east) else f"longitudes {ends[0]} to {ends[1]}"
        north = places.latitude.values
        return f"latitudes {np.nanmin(north):.5g} to {np.nanmax(north):.5g} and {longitudes}"
    axes = {dim: axis.values for dim in grid.dims if (axis := numeric_axis(grid, dim)) is not None}
    spans = [f"{dim} {values.min():.6g} to {values.max():.6g}" for dim, values in axes.items()]
    return " and ".join(spans) or "no coordinates"


def _by_place(name: str, source: Layout, own: Places, target: Layout, wanted: Places) -> tuple[Stencil, str]:
    if sorted(source.shape) == sorted(target.shape) and not (own.is_regular and wanted.is_regular):
        with suppress(DqmcError):
            pair = [
                Layout(grid.shape, grid.dims, {"lat": at.latitude, "lon": at.longitude})
                for grid, at in ((source, own), (target, wanted))
            ]
            numbers = np.arange(math.prod(source.shape)).reshape(source.shape)
            nodes = align(name, pair[0], "", pair[1], Kind.FILE)(numbers)
            return Stencil(nodes[..., None], np.ones((*target.shape, 1)), np.array(True)), "on the target's points"
    if len(own.dims) != 2:
        raise DqmcError(f"The condition {name} lies on scattered points, and not on the target's. Put it on a grid.")
    if not own.is_regular:
        return on_the_sphere(own.vectors(source.dims), wanted.vectors(target.dims)), BY_PLACE
    latitudes, longitudes = (each.along(target.dims) for each in (wanted.latitude, wanted.longitude))
    rows = bracket(own.latitude.values, latitudes)
    columns = far_columns = bracket(own.longitude.values, longitudes, is_longitude=True)
    # A regular target keeps the last row's value up to the pole, since checkpoints were trained on that.
    if not wanted.is_regular and goes_around(own.longitude.values):
        rows, crosses = across_the_poles(own.latitude.values, latitudes, rows)
        far_columns = bracket(own.longitude.values, longitudes + 180 * crosses, is_longitude=True)
    strides = (source.shape[1], 1) if own.latitude.dims[0] == source.dims[0] else (1, source.shape[1])
    return _broadcast_to(target, from_brackets(rows, columns, far_columns, strides)), BY_PLACE


def _by_axes(name: str, source: Layout, target: Layout) -> tuple[Stencil, str]:
    directions = [[_direction(grid, dim) for dim in grid.dims] for grid in (source, target)]
    is_turned = directions[0] == directions[1][::-1]
    brackets, how = [], BY_AXES
    for own, dim in zip(source.dims[:: -1 if is_turned else 1], target.dims, strict=True):
        pair = _comparable_axes(name, source, own, target, dim)
        if pair is None:
            nodes, points = ((np.arange(size) + 0.5) / size for size in (source.sizes[own], target.sizes[dim]))
            pair, how = (nodes, points, False), BY_EXTENT
        brackets.append(bracket(pair[0], Coordinate((dim,), pair[1]).along(target.dims), pair[2]))
    strides = (1, source.shape[1]) if is_turned else (source.shape[1], 1)
    return _broadcast_to(target, from_brackets(brackets[0], brackets[1], brackets[1], strides)), how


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


# For each point of a target, the four points of a source grid around it, and their bilinear weights.


class Bracket(NamedTuple):
    """Along one axis, a point lies this `share` of the way from the node `low` to the node `high`."""

    low: np.ndarray
    high: np.ndarray
    share: np.ndarray
    is_covered: np.ndarray


def bracket(nodes: np.ndarray, points: np.ndarray, is_longitude: bool = False) -> Bracket:
    """Of `points` of any shape among `nodes` in any order. Past an edge, the outermost node counts."""
    values, numbers = np.unique(unwrapped(nodes) if is_longitude else nodes, return_index=True)
    if len(values) == 1:
        first = np.zeros(points.shape, int)
        return Bracket(first, first, np.zeros(points.shape), ~np.isnan(points))
    if is_longitude:
        if goes_around(values):
            values, numbers = np.r_[values, values[0] + 360], np.r_[numbers, numbers[0]]
        middle = (values[0] + values[-1]) / 2
        points = (points - middle + 180) % 360 + middle - 180
    steps = np.diff(values)
    beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
    is_gap = (steps > GAP * beside) & (beside > 0)
    cells = (np.searchsorted(values, points) - 1).clip(0, len(steps) - 1)
    share = (points - values[cells]) / steps[cells]
    is_inside = (share >= 0) & (share <= 1) & ~is_gap[cells]
    distance = np.minimum(np.abs(share), np.abs(1 - share)) * steps[cells]
    is_covered = is_inside | (distance <= OVERHANG * steps[~is_gap].max())
    return Bracket(numbers[cells], numbers[cells + 1], np.nan_to_num(share).clip(0, 1), is_covered)


def goes_around(longitudes: np.ndarray) -> bool:
    """Whether the widest step around the circle is a cell like the others."""
    values = np.unique(longitudes % 360)
    steps = np.sort(np.diff(values, append=values[0] + 360))
    return len(values) > 1 and bool(steps[-1] < SEAM * steps[-2])


def from_brackets(rows: Bracket, low_columns: Bracket, high_columns: Bracket, strides: tuple[int, int]) -> Stencil:
    """The two rows may each have their own columns. `strides` turn a row and a column into a flat position."""
    nodes, weights = [], []
    for row, of_row, columns in ((rows.low, 1 - rows.share, low_columns), (rows.high, rows.share, high_columns)):
        nodes += [row * strides[0] + column * strides[1] for column in (columns.low, columns.high)]
        weights += [of_row * (1 - columns.share), of_row * columns.share]
    return Stencil(np.stack(nodes, -1), np.stack(weights, -1), rows.is_covered & low_columns.is_covered)


def across_the_poles(nodes: np.ndarray, latitudes: np.ndarray, rows: Bracket) -> tuple[Bracket, np.ndarray]:
    """Past the last row of a global grid, the next one is that row on the pole's far side. Also, where that is so."""
    crosses, cell = np.zeros(latitudes.shape, bool), np.diff(np.unique(nodes)).max(initial=0)
    for sign in (1, -1):
        edge = int((sign * nodes).argmax())
        cap = 90 - sign * nodes[edge]
        if 0 < cap <= OVERHANG * cell:
            past = sign * latitudes > sign * nodes[edge]
            low, high = (np.where(past, edge, each) for each in (rows.low, rows.high))
            share = np.where(past, sign * (latitudes - nodes[edge]) / (2 * cap), rows.share)
            rows, crosses = Bracket(low, high, share, rows.is_covered), crosses | past
    return rows, crosses


def on_the_sphere(source: np.ndarray, target: np.ndarray) -> Stencil:
    """Between unit vectors: (rows, columns, 3) of any grid, and (*points, 3). A point without a place is NaN."""
    from scipy.spatial import KDTree

    corners, vectors, points = _cells(source), source.reshape(-1, 3), target.reshape(-1, 3)
    nodes, weights, outside = np.zeros((len(points), 4), int), np.zeros((len(points), 4)), np.full(len(points), np.inf)
    tree = KDTree(sum(vectors[corners[:, corner]] for corner in range(4)) / 4, balanced_tree=False)
    known = np.flatnonzero(~np.isnan(points).any(1))
    for start in range(0, len(known) if len(corners) else 0, CHUNK_POINTS):
        rest = known[start : start + CHUNK_POINTS]
        for rank in range(1, min(CANDIDATES, len(corners)) + 1):
            cells = corners[tree.query(points[rest], k=[rank])[1][:, 0]]
            u, v = _inverse_bilinear(vectors[cells], points[rest])
            beyond = np.maximum(np.abs(u - 0.5), np.abs(v - 0.5)) - 0.5
            is_better = beyond < outside[rest]
            chosen, u, v = rest[is_better], u[is_better].clip(0, 1), v[is_better].clip(0, 1)
            nodes[chosen], outside[chosen] = cells[is_better], beyond[is_better]
            weights[chosen] = np.stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v], -1)
            rest = rest[outside[rest] > CONVERGED]
        # At a grid's own pole the bilinear map is singular, so a node within one diagonal stands in.
        rest = rest[outside[rest] > OVERHANG]
        cells = corners[tree.query(points[rest])[1]]
        distances = np.linalg.norm(vectors[cells] - points[rest, None], axis=-1)
        is_beside = distances.min(1) <= np.linalg.norm(vectors[cells[:, 0]] - vectors[cells[:, 3]], axis=-1)
        chosen = rest[is_beside]
        nodes[chosen], outside[chosen] = cells[is_beside], 0.0
        weights[chosen] = np.eye(4)[distances[is_beside].argmin(1)]
    shape = target.shape[:-1]
    return Stencil(nodes.reshape(*shape, 4), weights.reshape(*shape, 4), (outside <= OVERHANG).reshape(shape))


def _cells(source: np.ndarray) -> np.ndarray:
    """The flat positions (cells, 4) of each cell's corners, with the cells that close a seam."""
    vectors, numbers = source.reshape(-1, 3), np.arange(source[..., 0].size).reshape(source.shape[:2])
    for axis in (axis for axis in (0, 1) if source.shape[axis] > 2):
        last, before, first = (source.take(place, axis) for place in (-1, -2, 0))
        seam, step = (np.linalg.norm(last - other, axis=-1) for other in (first, before))
        if np.mean(seam < SEAM * step) > 0.5:
            numbers = np.concatenate([numbers, numbers.take([0], axis)], axis)
    corners = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, :-1], numbers[1:, 1:]], -1).reshape(-1, 4)
    diagonals = [np.linalg.norm(vectors[corners[:, i]] - vectors[corners[:, 3 - i]], axis=-1) for i in (0, 1)]
    sizes = np.maximum(*diagonals)
    return corners[(sizes > 0) & (sizes < OVERSIZE * np.median(sizes[sizes > 0]))] if (sizes > 0).any() else corners[:0]


def _inverse_bilinear(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (u, v) at which x = a + u b + v c + u v d, the bilinear map of `corners` (n, 4, 3), is at `points` (n, 3).

    Seen from the sphere's centre that is where x is parallel to the point, so x is projected on the point's tangent
    plane. NaN where Newton's method does not converge.
    """
    heights = np.einsum("nkj,nj->nk", corners, points)
    flat = corners - heights[..., None] * points[:, None]
    a, b, c = flat[:, 0], flat[:, 2] - flat[:, 0], flat[:, 1] - flat[:, 0]
    d = flat[:, 3] - a - b - c

    def area(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("nj,nj->n", np.cross(first, second), points)

    # The determinants of Cramer's rule are polynomials in u and v, with these coefficients.
    ab, ac, ad, bc, bd, cd = area(a, b), area(a, c), area(a, d), area(b, c), area(b, d), area(c, d)
    u = v = np.full(len(points), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            jacobian = bc + u * bd - v * cd
            du = (ac + u * (ad + bc + u * bd)) / jacobian
            dv = -(ab + v * (ad - bc + v * cd)) / jacobian
            u, v = u - du, v - dv
        is_found = (np.abs(du) + np.abs(dv) < CONVERGED) & (heights.min(1) > 0)
    return np.where(is_found, u, np.nan), np.where(is_found, v, np.nan)
