"""`dqmc.predict` for anyone's function, and scores by region, saved, and against independent members."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import dqmc

GRID = {"lat": [-30.0, 0, 30, 60], "lon": [0.0, 90, 180, 270, 350]}
MEANS = xr.DataArray(
    np.random.default_rng(0).normal(size=(12, 4, 5)), {"time": pd.date_range("2000", periods=12), **GRID}, name="t"
)
TRUTHS = MEANS + np.random.default_rng(1).normal(size=MEANS.shape)
CASES = list(zip(MEANS, TRUTHS, strict=True))


def plain(n, mean):
    return torch.tensor(np.asarray(mean)) + torch.randn(n, *mean.shape)


def labelled(n, mean):
    return mean.expand_dims(member=n).copy(data=plain(n, mean).numpy())


@pytest.mark.parametrize("name", [None, "new folder/out.nc", "out.zarr"])
def test_each_case_has_even_members_from_noise_of_its_own(tmp_path, name):
    found = dqmc.predict(labelled, MEANS, sampler="auto", output=name and tmp_path / name)
    assert found.t.dims == ("case", "member", "lat", "lon") and (found.time.values == MEANS.time.values).all()
    errors = found.t.mean("member").values - MEANS.values
    assert errors.std() < 0.4 * 8**-0.5 and abs(np.corrcoef(errors[:-1].ravel(), errors[1:].ravel())[0, 1]) < 0.2
    assert {path.suffix for path in tmp_path.rglob(".*out*")} <= {".dqmc"}


def test_members_are_independent_unless_a_sampler_is_named():
    found = dqmc.predict(lambda n, _: torch.randn(n, 4000), [0.0], seed=0)
    assert float(found.x.mean("member").var()) == pytest.approx(1 / 8, rel=0.1)
    assert float(found.x.var("member", ddof=1).mean()) == pytest.approx(1, rel=0.03)
    assert found.member_dependence == "All members are independent."


def test_text_attributes_are_characters_and_an_older_file_survives_a_failure(tmp_path):
    dqmc.predict(plain, MEANS[:2], output=tmp_path / "out.nc").close()
    with pytest.raises(ZeroDivisionError):
        dqmc.predict(lambda n, day: torch.randn(n, 2) + 1 / day, [1, 0], output=tmp_path / "out.nc", overwrite=True)
    with h5py.File(tmp_path / "out.nc") as file:
        assert file.attrs["Conventions"] == b"CF-1.11" and file["x"].shape == (2, 8, 4, 5)
    assert (xr.load_dataset(tmp_path / "out.nc").condition_time.values == MEANS.time.values[:2]).all()


def test_more_members_than_the_memory_holds_need_a_file():
    with pytest.raises(dqmc.DqmcError, match="Give output="):
        dqmc.predict(lambda n, day: torch.randn(n, 2), range(10**12))


def test_units_are_not_mixed():
    with pytest.raises(dqmc.DqmcError, match="in K, and the first in degC"):
        dqmc.predict(labelled, [MEANS[0].assign_attrs(units=each) for each in ("degC", "K")])


def test_stations_that_differ_between_cases_are_pooled_by_name(tmp_path):
    days = [xr.DataArray([10.0 * ord(name) for name in names], {"station": list(names)}) for names in ("ab", "cb")]
    found = dqmc.predict(labelled, days, sampler="auto", output=tmp_path / "out.nc").x.mean("member")
    np.testing.assert_allclose(found.sel(station=list("abc")), [[970, 980, np.nan], [np.nan, 980, 990]], atol=0.5)


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        (iter([]), {}, "no conditions"),
        (3.0, {}, "Give a list"),
        (MEANS[0], {}, "no dimension of time"),
        (MEANS, {"output": "out.csv"}, r"\.nc or \.zarr"),
        ([np.zeros(3), np.zeros(4)], {}, "do not fit one file"),
    ],
)
def test_mistakes(conditions, options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.predict(plain, conditions, **options)


REGIONS = {"north": MEANS.lat > 0, "seam": {"lon": [-20, 20], "lat": [60, 0]}, "half": 0.5 * np.eye(4, 5), "all": None}
MASKS = [MEANS.lat > 0, (MEANS.lat >= 0) & MEANS.lon.isin([0, 350]), MEANS[0].copy(data=np.eye(4, 5)), 1]


@pytest.mark.parametrize("keep", [None, "lon"])
def test_a_region_scores_as_its_mask_does_as_weights(keep):
    options, weights = {"keep": keep, "thresholds": [0.5]}, np.cos(np.deg2rad(MEANS.lat))
    by_region = dqmc.score(labelled, CASES, 2, weights=weights, regions=REGIONS, **options).to_xarray()
    for name, mask in zip(REGIONS, MASKS, strict=True):
        alone = dqmc.score(labelled, CASES, 2, weights=mask * weights, **options)
        xr.testing.assert_allclose(by_region.sel(region=name, drop=True)[list(alone)], alone.to_xarray()[list(alone)])


def test_regions_are_compared_by_name_and_bad_ones_are_named():
    def scored(**regions):
        return dqmc.score(labelled, CASES, 2, regions=regions)

    east, west = MEANS.lon == 90, MEANS.lon == 270
    assert (scored(a=east, b=west) - scored(b=west, a=east))["crps"].value.tolist() == [0, 0]
    with pytest.raises(dqmc.DqmcError, match="Paired differences need"):
        scored(a=east, b=west) - scored(a=west, b=east)
    for mask, message in [(MEANS.lat > 80, "holds no point"), (MEANS.lon, "outside 0 to 1"), ({"level": 5}, "Unknown")]:
        with pytest.raises(dqmc.DqmcError, match=message):
            scored(a=mask)
    with pytest.raises(dqmc.DqmcError, match="Give the west first"):
        scored(a={"lon": [90, 0]})


def test_scores_are_saved_and_pickled_whole(tmp_path):
    even, iid = (dqmc.score(labelled, CASES, 2, sampler=each, keep="lat", regions=REGIONS) for each in ("lhs", "iid"))
    for scores in (even, even - iid):
        scores.save(tmp_path / "scores.npz", overwrite=True)
        for kept in (dqmc.Scores.load(tmp_path / "scores.npz"), pickle.loads(pickle.dumps(scores))):
            assert kept.rows() == scores.rows() and repr(kept) == repr(scores) and kept.run.cost == scores.run.cost
    even.save(tmp_path / "scores.npz", overwrite=True)
    assert (dqmc.Scores.load(tmp_path / "scores.npz") - iid).rows() == (even - iid).rows()
    np.savez(tmp_path / "later.npz", format_version=2)
    for name, message in [("later.npz", "Upgrade"), ("absent.npz", "Cannot read")]:
        with pytest.raises(dqmc.DqmcError, match=message):
            dqmc.Scores.load(tmp_path / name)


def test_the_improvement_is_over_a_run_of_independent_members():
    cases = [(np.zeros(4000), truth) for truth in np.random.default_rng(0).normal(size=(20, 4000))]
    even, iid = (dqmc.score(plain, cases, 4, 2, sampler=each) for each in ("lhs", "iid"))
    for key, found in even.improvement.items():
        assert found.value == pytest.approx(100 * (1 - even[key].value / iid[key].value), abs=0.3) and found.value > 3
        assert iid.improvement[key].value == pytest.approx(0, abs=1e-3)
