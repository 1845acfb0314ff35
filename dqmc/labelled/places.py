"""Where a value lies on the sphere, however its file says so, and the area that it stands for."""

import json
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from dqmc.errors import DqmcError, optional_module
from dqmc.labelled.roles import Role, stated_role, with_role
from dqmc.labelled.units import conversion, size_in, units_of
from dqmc.structure import Coordinate, Layout

# A step between neighbours that is this many times the step on their other side is a gap in the grid, and no cell.
GAP = 3
# Degrees, for the rounding of float32.
ROUNDING = 1e-4
# In metres: half way around the globe.
FARTHEST = 2e7
# Versions of CF differ in which of these a projection has, and pyproj takes 0 where it misses its own.
CENTRAL_LONGITUDES = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)
OWN_MERIDIAN = r'longitude_of_prime_meridian": (?!0(\.0)?[,}])|PRIMEM\[\W*+(?!Greenwich)'


@dataclass(frozen=True, eq=False)
class Places:
    """In degrees, and NaN where a point has none. On a regular grid, each of the two has one dimension of its own.

    `kind` says how the file gave them, in words.
    """

    dims: tuple[str, ...]
    latitude: Coordinate
    longitude: Coordinate
    kind: str

    @property
    def is_regular(self) -> bool:
        return len(self.dims) == 2 and len(self.latitude.dims) == len(self.longitude.dims) == 1

    def degrees(self, dims: tuple[str, ...] | None = None) -> list[np.ndarray]:
        """The latitude and the longitude of every point, with the axes `dims`."""
        return list(np.broadcast_arrays(*(each.along(dims or self.dims) for each in (self.latitude, self.longitude))))

    def vectors(self, dims: tuple[str, ...] | None = None) -> np.ndarray:
        return unit_vectors(*self.degrees(dims))


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points (..., 3) on the unit sphere, which has neither a seam nor poles."""
    north, east = np.deg2rad(latitude), np.deg2rad(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """On a line that cuts the circle at its widest gap, so that neighbours differ by their distance."""
    around = longitudes % 360
    nodes = np.unique(around[~np.isnan(around)])
    last = nodes[np.diff(nodes, append=nodes[0] + 360).argmax()]
    return np.where(around > last, around - 360, around)


def places_of(layout: Layout) -> Places | None:
    """From latitudes and longitudes of any shape, or else from a grid mapping and its axes (CF 5.6)."""
    latitude, longitude = (degrees_of(layout, role) for role in (Role.LATITUDE, Role.LONGITUDE))
    mapping = grid_mapping_of(layout)
    kind = "" if mapping is None else str(mapping.attrs.get("grid_mapping_name", "projected"))
    if latitude is not None and longitude is not None:
        # Some models call the axes of a rotated grid "latitude" and "longitude".
        is_misnamed = kind.startswith("rotated") and len(latitude.dims) == 1 and not stated_role(latitude)
        has_own_meridian = kind == "latitude_longitude" and re.search(OWN_MERIDIAN, mapping_text(mapping))
        if not is_misnamed and not has_own_meridian:
            dims = tuple(dim for dim in layout.dims if dim in latitude.dims + longitude.dims)
            return _simplest(dims, latitude, longitude, kind)
    rows, columns = (_axis(layout, *roles) for roles in ((Role.ROW, Role.LATITUDE), (Role.COLUMN, Role.LONGITUDE)))
    if mapping is None or rows is None or columns is None or rows.dims == columns.dims:
        return None
    if _transformer(mapping_text(mapping)) is None:
        return None
    dims = tuple(dim for dim in layout.dims if dim in rows.dims + columns.dims)
    return _simplest(dims, *_unprojected(mapping, rows, columns, dims), kind)


def degrees_of(layout: Layout, role: Role) -> Coordinate | None:
    """The latitudes or the longitudes in float64. Where there are several, the variable's own list decides."""
    found, listed = with_role(layout, role), str(layout.encoding.get("coordinates", "")).split()
    for name in sorted(found, key=lambda name: (-len(found[name].dims), name not in listed)):
        each = found[name]
        if each.values.dtype.kind not in "fiu":
            continue
        degrees = np.asarray((conversion(units_of(each.attrs), "degree") or np.asarray)(each.values.astype(float)))
        is_outside = np.abs(degrees) > (90 + ROUNDING if role is Role.LATITUDE else 720)
        # An axis holds no fill values (CF 2.5.1), so such a one is something else, perhaps a count of cells.
        if not (is_outside.any() and each.dims == (name,)) and not is_outside.all():
            return Coordinate(each.dims, np.where(is_outside, np.nan, degrees), each.attrs)
    return None


def grid_mapping_of(layout: Layout) -> Coordinate | None:
    found = with_role(layout, Role.GRID_MAPPING)
    name = str(layout.attrs.get("grid_mapping") or layout.encoding.get("grid_mapping")).partition(":")[0]
    return found.get(name) or (next(iter(found.values())) if len(found) == 1 else None)


def mapping_text(mapping: Coordinate | None) -> str:
    """The same for two mappings with the same attributes."""
    attrs = {} if mapping is None else mapping.attrs
    return json.dumps({key: np.asarray(value).tolist() for key, value in attrs.items()}, sort_keys=True, default=str)


def numeric_axis(grid: Layout, dim: str) -> Coordinate | None:
    found = grid.coords.get(dim)
    return found if found is not None and found.dims == (dim,) and found.values.dtype.kind in "fiu" else None


def north_up(fields: Tensor, layout: Layout) -> Tensor:
    """Fields (..., rows, columns) for a picture whose first row is on top."""
    return fields.flip(-2) if rows_rise(layout) else fields


def rows_rise(layout: Layout) -> bool:
    """Whether the rows' coordinate, or else the latitude, mostly rises. Then the last row is drawn on top."""
    if len(layout.dims) < 2:
        return False
    rows = layout.dims[-2]
    along = layout.coords.get(rows, degrees_of(layout, Role.LATITUDE))
    if along is None or rows not in along.dims or along.values.dtype.kind not in "fiu":
        return False
    first, last = (along.values.take(end, along.dims.index(rows)) for end in (0, -1))
    return bool(np.mean(first < last) > 0.5)


def check_mappings(first: Layout, second: Layout) -> None:
    """Of two grids that are compared by their axes alone, which is sound only under one mapping."""
    mappings = [mapping_text(mapping) for each in (first, second) if (mapping := grid_mapping_of(each)) is not None]
    if len(set(mappings)) > 1 and (unread := [each for each in mappings if _transformer(each) is None]):
        raise DqmcError(
            f"Two grids differ in their mapping, and pyproj cannot read {unread[0][:150]}. Mend it, or give the "
            "variable 2-D coordinates lat and lon."
        )


def area_weights(layout: Layout) -> Coordinate | None:
    """Each cell's relative area; None for stations, or with no latitude. On even steps, it is cos(latitude)."""
    places = places_of(layout)
    if places is not None and len(places.dims) == 2 and not places.is_regular:
        points = places.vectors()
        areas = np.linalg.norm(np.cross(_steps(points, 0), _steps(points, 1)), axis=-1)
        return Coordinate(places.dims, areas / np.nanmean(areas)) if (areas > 0).any() else None
    latitude = degrees_of(layout, Role.LATITUDE) if places is None else places.latitude
    if latitude is None or len(latitude.dims) != 1 or (places is not None and places.longitude.dims == latitude.dims):
        return None
    heights = np.cos(np.deg2rad(latitude.values)).clip(0) * _relative_widths(latitude.values)
    if places is None or not places.is_regular:
        return Coordinate(latitude.dims, heights)
    widths = _relative_widths(unwrapped(places.longitude.values))
    return Coordinate(latitude.dims + places.longitude.dims, heights[:, None] * widths)


def _relative_widths(degrees: np.ndarray) -> np.ndarray:
    """Of the cells along an axis in any order. Steps that differ only by their rounding count as even."""
    nodes, numbers = np.unique(degrees, return_inverse=True)
    widths = np.abs(_steps(nodes[:, None], 0))[numbers, 0]
    return widths / widths.mean() if np.ptp(widths) > ROUNDING else np.ones_like(widths)


def _steps(points: np.ndarray, axis: int) -> np.ndarray:
    """Central differences of points (..., components) along `axis`; one-sided at edges, gaps and missing points."""
    if points.shape[axis] < 2:
        return np.ones_like(points)
    edge = np.full_like(points.take([0], axis), np.nan)
    steps = np.diff(points, axis=axis)
    back, forth = np.concatenate([edge, steps], axis), np.concatenate([steps, edge], axis)
    behind, ahead = (np.nan_to_num(np.linalg.norm(each, axis=-1, keepdims=True), nan=np.inf) for each in (back, forth))
    return np.where(behind > GAP * ahead, forth, np.where(ahead > GAP * behind, back, (back + forth) / 2))


def _axis(layout: Layout, *roles: Role) -> Coordinate | None:
    return next((each for each in with_role(layout, *roles).values() if each.values.ndim == 1), None)


def _simplest(dims: tuple[str, ...], latitude: Coordinate, longitude: Coordinate, kind: str) -> Places:
    """A regular grid is one, also where its file repeats each latitude along the row."""
    places = Places(dims, _varying(latitude), _varying(longitude), "regular")
    if places.is_regular:
        return places
    is_mapped = kind not in ("", "latitude_longitude")
    return Places(dims, latitude, longitude, kind if is_mapped else "curvilinear" if len(dims) == 2 else "points")


def _varying(coordinate: Coordinate) -> Coordinate:
    values = coordinate.values
    for axis in (0, 1) if values.ndim == 2 else ():
        if values.shape[axis] > 1 and (np.ptp(values, axis=axis) <= ROUNDING**2).all():
            return Coordinate((coordinate.dims[1 - axis],), values.take(0, axis), coordinate.attrs)
    return coordinate


def _unprojected(
    mapping: Coordinate, rows: Coordinate, columns: Coordinate, dims: tuple[str, ...]
) -> tuple[Coordinate, Coordinate]:
    transformer = _transformer(mapping_text(mapping))
    assert transformer is not None
    to_degrees, own_units = transformer

    def in_own_units(axis: Coordinate, origin: str) -> np.ndarray:
        units, values = units_of(axis.attrs), axis.along(dims).astype(float)
        if (radians := size_in(units, "radian")) and "perspective_point_height" in mapping.attrs:  # scan angles
            units = f"{radians * float(mapping.attrs['perspective_point_height'])!r} m"
        if (convert := conversion(units, own_units)) is None:
            raise DqmcError(f"The axis {axis.dims[0]} is in {units}, and its grid mapping in {own_units}. Mend one.")
        # CF has a false origin in the units of its axis (table F.1), and pyproj in metres. A WKT states its own.
        offset = 0.0 if {"crs_wkt", "spatial_ref"} & mapping.attrs.keys() else float(mapping.attrs.get(origin, 0))
        from_origin = convert(values - offset)
        is_in_metres = np.abs(from_origin).min() > FARTHEST  # as some files have it all the same
        return convert(values) if is_in_metres else from_origin + offset

    x, y = np.broadcast_arrays(in_own_units(columns, "false_easting"), in_own_units(rows, "false_northing"))
    longitude, latitude = (np.where(np.isfinite(each), each, np.nan) for each in to_degrees(x.copy(), y.copy()))
    return (
        Coordinate(dims, latitude, {"standard_name": "latitude", "units": "degrees_north"}),
        Coordinate(dims, longitude, {"standard_name": "longitude", "units": "degrees_east"}),
    )


@lru_cache(maxsize=8)
def _transformer(mapping: str) -> tuple[Any, str] | None:
    """A function from a mapping's (x, y) to degrees from Greenwich, and the units of x and y. None if it is unclear."""
    pyproj = optional_module("pyproj", "paired")
    attrs = json.loads(mapping)
    if stated := [attrs[key] for key in CENTRAL_LONGITUDES if key in attrs]:
        attrs = dict.fromkeys(CENTRAL_LONGITUDES, stated[0]) | attrs
    parallel, origin = np.ravel(attrs.get("standard_parallel", ())), attrs.get("latitude_of_projection_origin")
    if len(parallel) == 1 and origin is not None:
        if attrs.get("grid_mapping_name") == "lambert_conformal_conic":  # pyproj would take the parallel for the origin
            attrs["standard_parallel"] = [parallel.item()] * 2
        elif attrs.get("grid_mapping_name") == "polar_stereographic":  # and its sign for the pole's
            attrs["standard_parallel"] = float(np.copysign(parallel, origin).item())
    try:
        geographic = crs = pyproj.CRS.from_cf(attrs)
        while geographic.source_crs is not None:  # a rotated pole counts as geographic, so ask for its source
            geographic = geographic.source_crs
        # Its own datum is kept, since a file that names none could not be shifted alike.
        transformer = pyproj.Transformer.from_crs(crs, geographic, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError):
        return None
    degrees = round(float(np.rad2deg(geographic.axis_info[0].unit_conversion_factor)), 12)
    meridian = np.rad2deg(geographic.prime_meridian.longitude * geographic.prime_meridian.unit_conversion_factor)

    def to_degrees(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east, north = transformer.transform(x, y)
        return degrees * east + meridian, degrees * north

    return to_degrees, f"{crs.axis_info[0].unit_conversion_factor!r} {'m' if crs.is_projected else 'rad'}"
