"""`experiment=paired` with a curvilinear target and a global quarter-degree condition, beside xarray's `interp`."""

import tempfile
from collections.abc import Iterator

import numpy as np
import xarray

import dqmc
from benchmarks.measuring import Line, in_a_new_process, peak_memory, side_by_side
from dqmc.apps.paired.regridding import regridding
from dqmc.structure import Layout

SIDE, TIMES = 1000, 12


def smooth(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return np.float32(np.sin(np.deg2rad(3 * lat)) + np.cos(np.deg2rad(lat)) * np.sin(np.deg2rad(2 * lon)))


def curvilinear(rows: int, columns: int, reach: float = 20) -> xarray.DataArray:
    """A sheared and bent grid across Greenwich, `reach` degrees from its centre to its edges."""
    y, x = np.meshgrid(np.linspace(-reach, reach, rows), np.linspace(-reach, reach, columns), indexing="ij")
    lat, lon = 45 + y + 0.2 * x - 0.005 * x**2, (x - 0.3 * y) * (1 + 0.01 * y)
    return xarray.DataArray(smooth(lat, lon), {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"))


def globe() -> xarray.DataArray:
    lat, lon = np.linspace(90, -90, 721), np.arange(0, 360, 0.25)
    return xarray.DataArray(smooth(lat[:, None], lon), {"lat": lat, "lon": lon})


def write_pairs(folder: str) -> None:
    times = xarray.date_range("2000-01-01", periods=TIMES)
    factors = xarray.DataArray(np.random.default_rng(0).standard_normal(TIMES, np.float32), {"time": times})
    for name, field in {"fine": curvilinear(SIDE, SIDE), "coarse": globe()}.items():
        (factors * field).to_dataset(name=name).to_netcdf(f"{folder}/{name}.nc")


def preparing_memory(folder: str) -> int:
    """All that precedes the first step of a training: reading, regridding, the overview and the control's fit."""
    dqmc.tasks.Paired(f"{folder}/fine.nc", f"{folder}/coarse.nc").training_data(0, False)
    return peak_memory()


def regridded(source: xarray.DataArray, target: xarray.DataArray) -> np.ndarray:
    return regridding("coarse", Layout.of(source), Layout.of(target))(source.values[None])[0]


def interpolated(source: xarray.DataArray, target: xarray.DataArray) -> np.ndarray:
    """`interp` leaves the seam's cell NaN, so the first column is repeated at 360 degrees."""
    closed = xarray.concat([source, source[:, :1].assign_coords(lon=[360.0])], "lon")
    return closed.interp(lat=target.lat.variable, lon=target.lon.variable % 360).values


def run() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        in_a_new_process(write_pairs, folder)
        gigabytes = in_a_new_process(preparing_memory, folder) / 1e9
    yield Line("peak memory of preparing a 1,000 x 1,000 target, in GB", gigabytes, at_most=2)

    source, regional = globe(), curvilinear(400, 400, reach=28)
    target, quarter = curvilinear(SIDE, SIDE), curvilinear(SIDE // 2, SIDE // 2)
    difference = np.abs(regridded(source, target) - interpolated(source, target)).max()
    yield Line("largest difference from interp, for values up to 2", difference, at_most=1e-6)
    matrix = regridding("coarse", Layout.of(source), Layout.of(target))
    calls = {
        "whole": lambda: regridded(source, target),
        "quarter": lambda: regridded(source, quarter),
        "further field": lambda: matrix(source.values[None]),
        "interp": lambda: interpolated(source, target),
        "curvilinear whole": lambda: regridded(regional, target),
        "curvilinear quarter": lambda: regridded(regional, quarter),
    }
    seconds = side_by_side(calls, 3)
    for label, kind in {"regular": "", "curvilinear": "curvilinear "}.items():
        whole = seconds[f"{kind}whole"]
        growth = whole / seconds[f"{kind}quarter"]
        yield Line(f"time for 4 times the points, from a {label} grid", growth, f"{whole:.2f} s", at_most=6)
    note = f"interp takes {seconds['interp']:.2f} s"
    yield Line("time for the matrix and one field, over interp's", seconds["whole"] / seconds["interp"], note)
    yield Line("time for each further field, over interp's", seconds["further field"] / seconds["interp"], at_most=1)
