"""Chunked files give the numbers of plain ones, and each of their chunks is read once."""

import errno
import itertools
import multiprocessing
import os
import pickle
import shutil
from collections import Counter
from types import SimpleNamespace

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

from dqmc import DqmcError, DqmcWarning, limits
from dqmc.apps.paired import opening
from dqmc.apps.paired.conditions import condition_variables
from dqmc.apps.paired.variables import read_variables
from dqmc.tasks import Paired

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

VALUES = np.random.default_rng(0).normal(size=(23, 7, 10)).astype("f4")
VALUES[3, 2, 1] = np.nan
COORDS = {"time": xr.date_range("2000-01-01", periods=23), "lat": np.arange(7.0), "lon": np.arange(10.0)}
FIELD = xr.DataArray(VALUES, COORDS, name="tas")
SHUFFLED = np.random.default_rng(1).permutation(23)
MAPS, SERIES, CUBES = (1, 7, 10), (23, 2, 3), (5, 4, 4)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """With a buffer of a few examples, so that slabs have several tiles and bands."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(opening, "BUFFER", 1200)
    monkeypatch.setattr(opening, "RESERVE", 0)
    return folder


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """Gives how often each chunk of `tas` was asked of the library, in this process and its forks."""
    (log := tmp_path / "reads").touch()

    def spy(kind):
        original = kind.__getitem__

        def read(array, key):
            if array.name.endswith("tas") and array.chunks:
                touched = zip(array.shape, key, array.chunks, strict=True)
                chunks = itertools.product(*(np.unique(np.arange(n)[at] // step) for n, at, step in touched))
                with log.open("a") as file:
                    file.write("".join(f"{chunk}\n" for chunk in chunks))
            return original(array, key)

        monkeypatch.setattr(kind, "__getitem__", read)

    spy(h5netcdf.Variable)
    spy(zarr.Array)
    return lambda: list(Counter(log.read_text().splitlines()).values())


def written(path, chunks, field=FIELD, **more):
    if path.suffix == ".zarr":
        field.to_dataset().to_zarr(path, mode="w", encoding={"tas": {"chunks": chunks, **more}})
    else:
        field.to_netcdf(path, engine="h5netcdf", encoding={"tas": {"zlib": True, "chunksizes": chunks, **more}})
    return str(path)


def opened(path):
    return read_variables("target", str(path), None)[0]


def assert_reads(variable, values=VALUES, rows=SHUFFLED):
    for row in rows:
        np.testing.assert_array_equal(variable.read(row), values[row].reshape(-1, 7, 10))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize(("chunks", "count"), [(MAPS, 23), (SERIES, 16), (CUBES, 30), ((23, 7, 10), 1)])
def test_each_chunk_is_read_once(tmp_path, reads, scratch, suffix, chunks, count):
    variable = opened(written(tmp_path / f"a{suffix}", chunks))
    assert_reads(variable, rows=[*SHUFFLED, *range(23)])
    assert reads() == [1] * count
    assert not list(scratch.iterdir())


def test_one_example_reads_only_its_own_chunks(tmp_path, reads):
    assert_reads(opened(written(tmp_path / "a.nc", CUBES)), rows=[12])
    assert reads() == [1] * 6


def test_a_dataset_that_the_user_opened_is_unpacked_unless_it_is_loaded(tmp_path, reads, monkeypatch):
    with xr.open_dataset(written(tmp_path / "a.nc", SERIES), engine="h5netcdf") as dataset:
        assert_reads(condition_variables(dataset.isel(time=slice(2, None)), None)[0], VALUES[2:], range(21))
        assert reads() == [1] * 16
        monkeypatch.setenv("TMPDIR", str(tmp_path / "absent"))
        assert_reads(condition_variables(dataset.load(), None)[0])


def test_a_forecast_from_one_file_reads_each_chunk_once_for_the_fit_and_the_cases(tmp_path, reads):
    path = written(tmp_path / "a.nc", CUBES)
    task = Paired(path, path, lead="1D")
    task.training_data(0, False)
    case = list(task.cases(None, False))[-1]
    np.testing.assert_array_equal(case.truth, VALUES[-1])
    np.testing.assert_allclose(case.condition[0], VALUES[-2], atol=1e-6)
    assert reads() == [1] * 30


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_share_what_is_unpacked_and_others_begin_anew(tmp_path, reads):
    variable = opened(written(tmp_path / "a.nc", CUBES))
    variable.read(0)
    workers = [multiprocessing.get_context("fork").Process(target=assert_reads, args=[variable]) for _ in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
    assert [worker.exitcode for worker in workers] == [0, 0, 0]
    assert_reads(variable)
    assert reads() == [1] * 30
    assert_reads(pickle.loads(pickle.dumps(variable)))


def test_many_files_may_each_have_their_own_chunks_order_and_packing(tmp_path):
    whole = (FIELD * 8).round() / 8
    written(tmp_path / "a0.nc", (4, 3, 3), whole[:9], dtype="int16", scale_factor=0.125, _FillValue=-999)
    written(tmp_path / "a1.nc", (4, 2, 5), whole[9:17].transpose("lon", "lat", "time"))
    whole[17:].to_netcdf(tmp_path / "a2.nc")
    assert_reads(opened(tmp_path / "a*.nc"), whole.values)


def test_examples_may_lie_along_two_dimensions(tmp_path):
    coords = {"start": COORDS["time"][:15:3], "step": ("step", [0, 24, 48], {"units": "hours"})}
    field = xr.DataArray(VALUES[:15].reshape(5, 3, 7, 10), coords, ("start", "step", "y", "x"), "tas")
    (variable,) = condition_variables(written(tmp_path / "a.nc", (2, 2, 7, 4), field), None)
    assert_reads(variable, rows=SHUFFLED[SHUFFLED < 15])


def test_a_file_that_is_written_anew_is_unpacked_anew(tmp_path):
    variable = opened(written(tmp_path / "a.zarr", SERIES))
    assert_reads(variable)
    written(tmp_path / "a.zarr", SERIES, FIELD + 1)
    assert_reads(variable, VALUES + 1)


def test_a_full_disk_is_named_and_leaves_no_half_slab_to_be_read(tmp_path, monkeypatch):
    variable, write, calls = opened(written(tmp_path / "a.nc", SERIES)), os.pwrite, itertools.count()

    def filling(file, content, place):
        if next(calls) == 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(file, content[:100], place)

    monkeypatch.setattr(os, "pwrite", filling)
    with pytest.raises(DqmcError, match=r"^Cannot unpack .*No space left.*TMPDIR"):
        variable.read(0)
    assert_reads(variable)


def test_what_would_fill_the_disk_is_read_from_the_file(tmp_path, monkeypatch):
    variable = opened(written(tmp_path / "a.nc", SERIES))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**6, free=1000))
    monkeypatch.delattr(os, "pwrite")
    with pytest.warns(DqmcWarning, match="no room.*TMPDIR") as warned:
        assert_reads(variable)
    assert len(warned) == 1


@pytest.mark.parametrize(
    ("sizes", "coordinate", "message"),
    [
        ((2 * 10**9, 4, 4), (("time",), "f8"), "2,000,000,000 labels"),
        ((2 * 10**9, 4, 4), (("time",), h5py.string_dtype()), "2,000,000,000 labels"),
        ((2 * 10**9, 4, 4), None, "2,000,000,000 labels"),
        ((20, 10**5, 10**5), None, "10,000,000,000 values of one example"),
        ((20, 10**5, 10**5), (("y", "x"), "f4"), "10,000,000,000 values of lat"),
    ],
)
def test_sizes_that_a_small_file_declares_are_refused_unread(tmp_path, monkeypatch, sizes, coordinate, message):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = dict(zip(("time", "y", "x"), sizes, strict=True))
        file.create_variable("tas", ("time", "y", "x"), "f4", chunks=(1, 4, 4))
        if coordinate:
            dims, dtype = coordinate
            file.create_variable("time" if len(dims) == 1 else "lat", dims, dtype, chunks=(4,) * len(dims))
    monkeypatch.setattr(limits, "host_memory", lambda: 2**36)
    monkeypatch.setattr(h5netcdf.Variable, "__getitem__", lambda *_: pytest.fail("It was read."))
    with pytest.raises(DqmcError, match=message):
        opened(tmp_path / "a.nc")


@pytest.mark.parametrize("name", ["classic.nc", "a.zarr"])
def test_other_formats_are_checked_before_their_labels_are_loaded(tmp_path, monkeypatch, name):
    if name == "classic.nc":
        FIELD.to_netcdf(tmp_path / name, engine="scipy", unlimited_dims=["time"])
    else:
        written(tmp_path / name, MAPS)
    monkeypatch.setattr(limits, "host_memory", lambda: 2**14)
    monkeypatch.delattr(xr.indexes.PandasIndex, "from_variables")
    with pytest.raises(DqmcError, match="23 labels"):
        opened(tmp_path / name)
