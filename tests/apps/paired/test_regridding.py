"""Regridding and areas on the sphere, against smooth fields and closed forms."""

import iris_sample_data
import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dqmc
from dqmc.apps.paired.regridding import regridding
from dqmc.labelled.datasets import value_variables
from dqmc.labelled.places import area_weights, places_of
from dqmc.structure import Layout


def smooth(lat, lon):
    """Linear in space, and so smooth at the poles and the seam."""
    north, east = np.deg2rad(lat), np.deg2rad(lon)
    return np.sin(north) + np.cos(north) * (2 * np.cos(east) + 3 * np.sin(east))


def regular(lat, lon):
    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    return xr.DataArray(smooth(lat[:, None], lon), {"lat": lat, "lon": lon})


def rotated(centre_lat, centre_lon, rlat, rlon):
    (p, q), tilt = np.meshgrid(np.deg2rad(rlat), np.deg2rad(rlon), indexing="ij"), np.deg2rad(centre_lat)
    x, y, z = np.cos(p) * np.cos(q), np.cos(p) * np.sin(q), np.sin(p)
    lat = np.rad2deg(np.arcsin((x * np.sin(tilt) + z * np.cos(tilt)).clip(-1, 1)))
    lon = centre_lon + np.rad2deg(np.arctan2(y, x * np.cos(tilt) - z * np.sin(tilt)))
    grid = ("rlat", "rlon")
    return xr.DataArray(smooth(lat, lon), {"rlat": rlat, "rlon": rlon, "lat": (grid, lat), "lon": (grid, lon)}, grid)


def regridded(source, target):
    return regridding("c", Layout.of(source), Layout.of(target))(source.values[None])[0]


AXIS = np.linspace(-6, 6, 7)
GLOBE = regular(np.arange(88.5, -90, -3), np.arange(0, 360, 3))
TILTED_GLOBE = rotated(40, 100, np.arange(-90, 91, 3.0), np.arange(0, 360, 3.0))


@given(st.sampled_from([-90, -87, 0, 50, 84, 90]), st.integers(-180, 360), st.booleans(), st.booleans())
def test_any_grid_from_any_other_across_the_seam_and_at_the_poles(lat, lon, is_curvilinear, is_turned):
    source, target = TILTED_GLOBE if is_curvilinear else GLOBE, rotated(lat, lon, AXIS, AXIS)
    np.testing.assert_allclose(regridded(source.T if is_turned else source, target), target, atol=0.003)


def test_regular_grids_give_xarrays_interpolation_and_skip_missing_values():
    source = regular([60, 50, 45, 30], [350, 0, 10, 20]).copy(data=np.random.default_rng(0).random((4, 4)))
    target = regular([33, 47, 58], [-7, 3, 19])
    expected = source.assign_coords(lon=[-10, 0, 10, 20]).interp_like(target)
    np.testing.assert_allclose(regridded(source, target), expected, rtol=1e-6)
    np.testing.assert_allclose(regridded((0 * source + 7).where(source.lat > 30), target), 7, rtol=1e-6)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        (regular(AXIS, np.sort(np.arange(-100, 101, 5) % 360)), regular(AXIS, [90, 120, 150, 170]), "only 25% of"),
        (regular([-40, -38, -36, 36, 38, 40], AXIS), regular([0, 37], AXIS), "only 50% of"),
        (rotated(50, 18, AXIS, AXIS), rotated(50, 18, AXIS, np.array([0, 8.9, 9.1, 180])), "only 50% of"),
        (GLOBE, rotated(50, 18, AXIS, AXIS).drop_vars(["lat", "lon"]), "not in one coordinate system"),
    ],
)
def test_a_target_outside_the_condition_is_refused_with_the_share(source, target, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        regridded(source, target)


def test_a_grid_mapping_gives_the_places_that_a_file_leaves_out():
    whole = rotated(50, 18, AXIS, AXIS)
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -162.0}
    mapping = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    np.testing.assert_allclose(
        regridded(GLOBE, whole.drop_vars(["lat", "lon"]).assign_coords(crs=mapping)), whole, atol=0.003
    )


def test_grids_without_places_go_by_their_axes_or_warn():
    coarse = xr.DataArray(np.add.outer([0.0, 4], [0.0, 8]), {"y": ("y", [0, 4], {"units": "km"}), "x": [0, 8]})
    fine = xr.DataArray(np.zeros((2, 1)), {"x": [2, 6], "y": ("y", [1000], {"units": "m"})})
    np.testing.assert_allclose(regridded(coarse, fine), [[3], [7]])
    with pytest.warns(dqmc.DqmcWarning, match="target has no coordinates"):
        regridded(GLOBE, xr.DataArray(np.zeros((2, 2))))


def test_an_ocean_models_tripolar_grid():
    with xr.open_dataset(f"{iris_sample_data.path}/orca2_votemper.nc", decode_times=False) as file:
        ocean = value_variables(file)["votemper"].squeeze(drop=True)
        source = ocean.copy(data=smooth(*places_of(Layout.of(ocean)).degrees()))
    target = regular(np.arange(-70, 89, 6), np.arange(0, 360, 5))
    is_sea = np.isfinite(regridded(ocean, target[:, 30:50]))
    assert np.abs(regridded(source, target[:, 30:50]) - target.values[:, 30:50])[is_sea].max() < 0.01


def test_areas_are_those_of_the_cells():
    rlat = np.linspace(-60, 60, 25)
    areas = area_weights(Layout.of(rotated(50, 18, rlat, AXIS))).values[1:-1, 1:-1]
    np.testing.assert_allclose(areas / areas.max(), np.cos(np.deg2rad(rlat[1:-1]))[:, None] + 0 * areas, rtol=1e-6)
    edges = np.array([0, 1, 2.1, 3.3, 4.6, 6]) + 50
    areas = area_weights(Layout.of(regular((edges[1:] + edges[:-1]) / 2, AXIS))).values[1:-1, 0]
    bands = np.diff(np.sin(np.deg2rad(edges)))[1:-1]
    np.testing.assert_allclose(areas / areas.sum(), bands / bands.sum(), rtol=1e-3)


@pytest.mark.parametrize("first", [-12, -6, 0, 168, 174, 348, 354])
def test_areas_are_the_same_wherever_a_region_lies(first):
    for longitudes in (first + 6 + AXIS, (first + 6 + AXIS) % 360):
        areas = area_weights(Layout.of(regular(AXIS, longitudes))).values
        np.testing.assert_allclose(areas, np.cos(np.deg2rad(AXIS))[:, None] + 0 * AXIS)


LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
LAMBERT |= {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 50.0}


def projected(mapping, x, y, units):
    axes = {name: (name, [first, first + 1.0], {"units": units}) for name, first in (("y", y), ("x", x))}
    return xr.DataArray(np.zeros((2, 2)), axes | {"crs": ((), 0, mapping)}, ("y", "x"))


@pytest.mark.parametrize(
    ("mapping", "origin", "units", "place"),
    [
        (LAMBERT | {"false_easting": 400.0, "false_northing": -100.0}, (400, -100), "km", (50, 10)),
        (LAMBERT | {"false_easting": 4e5, "false_northing": 2e5}, (400, 200), "km", (50, 10)),
        (LAMBERT | {"false_easting": 4e5}, (4e5, 0), "ft", (50, 10)),
        (LAMBERT | {"longitude_of_prime_meridian": 2.5}, (0, 0), "m", (50, 12.5)),
        (pyproj.CRS(27573).to_cf(), (600, 3200), "km", (44.1, 2.337)),
        (pyproj.CRS(4807).to_cf(), (10, 50), "grad", (45, 11.337)),
        (LAMBERT | {"standard_parallel": 40.0}, (0, 0), "m", (50, 10)),
        (LAMBERT | {"false_easting": 5e4}, (50, 0), "km", (50, 10)),
        ({"grid_mapping_name": "sinusoidal", "longitude_of_central_meridian": 15.0}, (0, 0), "m", (0, 15)),
    ],
    ids=[
        "kilometres",
        "metres beside kilometres",
        "feet",
        "a meridian",
        "Lambert III",
        "grads",
        "one parallel",
        "near",
        "an earlier spelling",
    ],
)
def test_the_origin_of_a_mapping_is_where_it_is_defined(mapping, origin, units, place):
    places = places_of(Layout.of(projected(mapping, *origin, units)))
    assert [each[0, 0] for each in places.degrees()] == pytest.approx(place, abs=0.002)


def test_a_mapping_that_cannot_be_read_serves_only_beside_itself():
    unread = projected({"grid_mapping_name": "lambert_conformal_conic"}, 0, 0, "m")
    assert regridded(unread + 1, unread) == pytest.approx(1)
    with pytest.raises(dqmc.DqmcError, match="pyproj cannot read"):
        regridded(unread, projected(LAMBERT, 0, 0, "m"))


def test_a_polar_mapping_lies_at_the_pole_of_its_origin():
    mapping = {"grid_mapping_name": "polar_stereographic", "straight_vertical_longitude_from_pole": 0.0}
    mapping |= {"latitude_of_projection_origin": -90.0, "standard_parallel": 71.0}
    assert places_of(Layout.of(projected(mapping, 0, 0, "m"))).latitude.values == pytest.approx(-90, abs=1e-3)
