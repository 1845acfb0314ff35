import numpy as np
import pytest
import torch
import xarray

import dqmc
from dqmc.networks import UNet
from dqmc.tasks import Paired
from dqmc.training.batches import make_batch

TIMES, LAT, LON = 30, np.linspace(50, 38, 13), np.linspace(-9, 9, 19)


def plane(lat, lon):
    """Linear in space, so that interpolation is exact."""
    times = xarray.date_range("2000-02-20", periods=TIMES, calendar="360_day", use_cftime=True)
    swing = np.random.default_rng(0).standard_normal(TIMES)[:, None, None]
    values = swing + 0.3 * lat[:, None] + 0.1 * ((lon + 180) % 360 - 180)
    return xarray.DataArray(values, {"time": times, "lat": lat, "lon": lon})


def by_year(data, first):
    return data.rename(time="year").assign_coords(year=first + np.arange(TIMES))


@pytest.fixture
def fine():
    x = plane(LAT, LON)
    return xarray.Dataset({"tas": (280 + 2 * x).assign_attrs(units="K"), "pr": (1e-5 * x).where(x.lat < 48)})


@pytest.fixture
def coarse():
    return plane(np.linspace(36, 52, 5), np.linspace(-12, 12, 7) % 360).rename("c", lat="latitude", lon="longitude")


@pytest.fixture
def task(tmp_path):
    def written(fine, coarse, **options):
        fine.to_netcdf(tmp_path / "fine.nc")
        coarse.to_netcdf(tmp_path / "coarse.nc")
        return Paired(str(tmp_path / "fine.nc"), str(tmp_path / "coarse.nc"), **options)

    return written


def assert_control_is_exact(task, fine):
    coordinates, case = task.training_data(0, False).coordinates, task.cases(None, False).read(2)
    control = coordinates.decode(torch.zeros(1, *task.shape), case.condition[None])[0]
    for channel, name in zip(control, ("pr", "tas"), strict=True):
        np.testing.assert_allclose(channel, fine[name][-1], atol=0.01 * float(fine[name].std()))
    np.testing.assert_allclose(case.truth.view(task.shape)[1], fine.tas[-1], atol=0.01)


def test_files_as_they_come(task, fine, coarse):
    fine.tas.encoding = {"dtype": "int16", "scale_factor": 0.002, "add_offset": 300.0, "_FillValue": -32767}
    fine.pr.encoding = {"_FillValue": -9999.0}
    terrain = coarse[0].drop_vars("time") ** 2
    shuffled = xarray.Dataset({"c": coarse[::-1].transpose("longitude", "time", "latitude"), "terrain": terrain})
    paired = task(fine.assign(land=fine.pr[0].notnull().drop_vars("time") * 1), shuffled)
    assert (paired.shape, paired.condition_shape) == ((2, 13, 19), (2, 13, 19))
    assert_control_is_exact(paired, fine)


def test_globs_of_netcdf_3_by_variable_and_time_and_a_zarr_store(tmp_path, fine, coarse):
    for name in fine:
        for part, times in (("9", slice(20)), ("10", slice(20, None))):
            fine[name][times].to_netcdf(tmp_path / f"[a] {name}_{part}.nc", engine="scipy")
    coarse.to_zarr(tmp_path / "coarse.zarr", consolidated=False)
    assert_control_is_exact(Paired(str(tmp_path / "*.nc"), str(tmp_path / "coarse.zarr")), fine)


def test_npy_files_are_matched_in_order_on_grids_of_one_extent(tmp_path):
    fine = np.arange(20)[:, None, None, None] + np.arange(8.0)[:, None] + np.zeros((20, 2, 8, 12))
    np.save(tmp_path / "coarse.npy", fine[:, 0].reshape(20, 4, 2, 6, 2).mean((2, 4)))
    for number in (2, 10):
        np.save(tmp_path / f"fine{number}.npy", np.asfortranarray(fine[:5] if number == 2 else fine[5:]))
    case = Paired(str(tmp_path / "fine*.npy"), str(tmp_path / "coarse.npy")).cases(None, False).read(1)
    np.testing.assert_allclose(case.truth, fine[-1])
    np.testing.assert_allclose(case.condition[0, 1:-1], fine[-1, 0, 1:-1], rtol=1e-6)


def test_only_the_first_times_are_fitted_and_gaps_are_masked(task, fine, coarse):
    fine.tas[3, :5] = np.nan
    before = task(fine, coarse).training_data(0, False)
    batch = make_batch(before.train, before.coordinates, torch.tensor([3, 4]), 0)
    assert (len(before.train), len(before.validation), int((~batch.is_known).sum())) == (24, 3, 5 * 19)
    assert batch.clean.isfinite().all()
    slopes = before.coordinates.slopes
    del before
    fine.tas[24:] += 100
    assert torch.equal(task(fine, coarse).training_data(0, False).coordinates.slopes, slopes)


def test_terrain_with_one_date_is_constant(tmp_path, task, fine, coarse):
    task(fine, coarse)
    coarse[:1].rename("height").to_netcdf(tmp_path / "coarse terrain.nc")
    assert_control_is_exact(Paired(str(tmp_path / "fine.nc"), str(tmp_path / "coarse*.nc")), fine)


def test_a_few_unmatched_times_are_left_out_with_a_warning(task, fine, coarse):
    with pytest.warns(dqmc.DqmcWarning, match="2 of the target's 30 times have no match, first 2000-02-20"):
        assert_control_is_exact(task(fine, coarse[2:]), fine)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f, c: (f, c.assign_coords(time=c.time.get_index("time").shift(12, "h"))), {}, "30 of the target's 30"),
        (lambda f, c: (f, c.assign_coords(time=xarray.date_range("2000-02-20", periods=TIMES))), {}, "one calendar"),
        (lambda f, c: (by_year(f, 0), by_year(c, 20)), {}, "20 of the target's 30"),
        (lambda f, c: (f, c[[0, 0, 1]]), {}, "twice"),
        (lambda f, c: (f, c[1:].drop_vars("time")), {}, "matched in order"),
        (lambda f, c: (f, c[:, :2]), {}, "does not cover"),
        (lambda f, c: (f.assign(c=c), c), {}, r"different grids.*task.variables"),
        (lambda f, c: (f, c), {"variables": "tass"}, "Did you mean 'tas'"),
        (lambda f, c: (f.isel(time=slice(9)), c), {}, "Give more data"),
        (lambda f, c: (f, c * np.nan), {}, "missing at all"),
        (lambda f, c: (f, c * np.inf), {}, "infinite"),
        (lambda f, c: (f, c[:, 0, 0]), {}, "no variable on a grid"),
    ],
)
@pytest.mark.filterwarnings("ignore:The whole condition is missing")
def test_mistakes_are_named(task, fine, coarse, change, options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        task(*change(fine, coarse), **options).training_data(0, False)


def test_one_file_needs_a_choice_and_a_broken_one_says_so(tmp_path, fine):
    fine.to_netcdf(both := str(tmp_path / "both.nc"))
    with pytest.raises(dqmc.DqmcError, match="both target and condition"):
        Paired(both, both).identity()
    assert Paired(both, both, "tas", "pr").condition_shape == (1, 13, 19)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "both.nc").read_bytes()[:3000])
    with pytest.raises(dqmc.DqmcError, match="Cannot read"):
        Paired(str(tmp_path / "cut.nc"), both).identity()


@pytest.mark.parametrize("grid", [(37, 49), (1, 5), (8, 8)])
def test_the_u_net_takes_any_grid(grid):
    network = UNet((1, *grid), (2, *grid), width=8, multipliers=(1, 2), blocks=1, groups=4, patch=2)
    assert network(torch.zeros(2, 1, *grid), torch.ones(2), torch.zeros(2, 2, *grid)).shape == (2, 1, *grid)


def test_times_without_a_condition_are_left_out_with_a_warning(task, fine, coarse):
    coarse[-2] = np.nan
    with pytest.warns(dqmc.DqmcWarning, match="whole condition is missing at 2000-03-18"):
        assert [bool(case.truth.isnan().all()) for case in task(fine, coarse).cases(None, False)] == [
            False,
            True,
            False,
        ]
