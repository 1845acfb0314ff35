"""One example of `experiment=paired` from compressed files of each ordinary chunking, beside a plain netCDF file."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray

from benchmarks.measuring import Line, as_aim, in_a_new_process, peak_memory
from dqmc.apps.paired.variables import Variable, read_variables

SIDE, TIMES, ROUNDS, FILE_TIMES = 96, 300, 3, 30
# The fit before a training makes five passes by itself.
PASSES = 5


def write_field(path: Path, field: xarray.Dataset, **encoding: object) -> None:
    with warnings.catch_warnings(action="ignore"):  # of zarr's consolidated metadata
        (field.to_zarr if path.suffix == ".zarr" else field.to_netcdf)(path, encoding={"tas": encoding})


def field_of(times: int) -> xarray.Dataset:
    values = np.random.default_rng(0).standard_normal((times, SIDE, SIDE), np.float32).round(2)
    grid = {"lat": np.linspace(40, 50, SIDE), "lon": np.linspace(0, 10, SIDE)}
    return xarray.DataArray(values, {"time": xarray.date_range("1950-01-01", periods=times), **grid}).to_dataset(
        name="tas"
    )


def write_all(folder: Path, times: int) -> dict[str, Path]:
    field, maps, series = field_of(times), (1, SIDE, SIDE), (times, 12, 12)
    encodings = {
        "plain.nc": {},
        "maps.nc": {"zlib": True, "chunksizes": maps},
        "default.nc": {"zlib": True},
        "series.nc": {"zlib": True, "chunksizes": series},
        "cubes.nc": {"zlib": True, "chunksizes": (32, 32, 32)},
        "maps.zarr": {"chunks": maps},
        "default.zarr": {},
        "series.zarr": {"chunks": series},
    }
    for name, encoding in encodings.items():
        write_field(folder / name, field, **encoding)
    for first in range(0, times, FILE_TIMES):
        write_field(folder / f"part{first}.nc", field.isel(time=slice(first, first + FILE_TIMES)), zlib=True)
    return {name: folder / name for name in [*encodings, "part*.nc"]}


def opened(path: Path) -> Variable:
    return read_variables("target", str(path), None)[0]


def seconds_each(variable: Variable, rows: Iterable[int]) -> float:
    """Of this process's time, in all its threads and in the kernel."""
    started = time.process_time()
    count = sum(variable.read(row) is not None for row in rows)
    return (time.process_time() - started) / count


def costs(path: Path, times: int) -> dict[str, float]:
    variable, rng = opened(path), np.random.default_rng(0)
    first, later = (seconds_each(variable, rng.permutation(times)[:count]) for count in (times, TIMES))
    return {
        "training": (first + (PASSES - 1) * later) / PASSES,
        "first pass": first,
        "later passes": later,
        "last tenth, once": seconds_each(opened(path), range(times - times // 10, times)),
    }


def memory_to_unpack(path: Path) -> int:
    opened(path).read(0)
    return peak_memory()


def run() -> Iterator[Line]:
    for times in (TIMES, 10 * TIMES):
        with tempfile.TemporaryDirectory() as folder:
            paths = write_all(Path(folder), times)
            rounds = [{name: costs(path, times) for name, path in paths.items()} for _ in range(ROUNDS)]
        plain = statistics.median(each["plain.nc"]["training"] for each in rounds)
        yield Line(f"{times:,} times, plain.nc: ms for an example", 1e3 * plain)
        for name in list(paths)[1:]:
            for use in rounds[0][name]:
                ratio = statistics.median(each[name][use] / each["plain.nc"][use] for each in rounds)
                line = Line(f"{times:,} times, {name}, {use}: time over plain.nc's", ratio, at_most=2)
                # A single pass is mostly the decompression itself.
                yield line if use in ("training", "later passes") else as_aim(line)
    peaks = []
    for times in (5 * TIMES, 50 * TIMES):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "series.nc"
            write_field(path, field_of(times), zlib=True, complevel=1, chunksizes=(times, 12, 12))
            peaks.append(in_a_new_process(memory_to_unpack, path))
    label = "series.nc of 553 MB: peak memory over that for 55 MB"
    yield Line(label, peaks[1] / peaks[0], f"{peaks[1] / 1e9:.2f} GB", at_most=1.2)
