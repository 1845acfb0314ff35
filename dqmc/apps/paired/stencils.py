"""For each point of a target, the four points of a source grid around it, and their bilinear weights."""

from typing import NamedTuple

import numpy as np

from dqmc.labelled.places import GAP, unwrapped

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


class Bracket(NamedTuple):
    """Along one axis, a point lies this `share` of the way from the node `low` to the node `high`."""

    low: np.ndarray
    high: np.ndarray
    share: np.ndarray
    is_covered: np.ndarray


class Stencil(NamedTuple):
    """`nodes` (*points, 4) are flat positions in the source, and `weights` sum to 1."""

    nodes: np.ndarray
    weights: np.ndarray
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
