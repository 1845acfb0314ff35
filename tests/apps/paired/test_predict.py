"""What the owner of paired data does after training, with the training files gone."""

import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats

import dqmc
from dqmc.tasks import Paired
from tests.cli.test_cases import UNET
from tests.conftest import Commands

FINE = {"lat": np.linspace(40, 47, 8), "lon": np.linspace(-6, 5, 12)}
COARSE = {"lat": np.linspace(48, 39, 4), "lon": np.linspace(-8, 7, 6)}
TERRAIN = xr.DataArray(np.arange(96.0).reshape(8, 12), FINE, name="orog", attrs={"units": "m"})
FILES = ["experiment=paired", "task.target=fine.nc", "task.condition=[coarse.nc,terrain.nc]"]


def climate(time, seed):
    """Pressure on a coarse grid; on a fine one, rain, and a temperature with an error of 1 K that the sea lacks."""
    rng, dims = np.random.default_rng(seed), ("time", "lat", "lon")
    low, noise = rng.normal(size=(len(time), 1, 1)), rng.normal(size=(2, len(time), 8, 12))
    pressure = 1e5 - 900 * low + 10 * COARSE["lon"] + np.zeros((4, 1))
    coarse = xr.DataArray(pressure, {"time": time, **COARSE}, name="psl", attrs={"units": "Pa"})
    rain = 9 * np.maximum(0.8 * low + 0.6 * noise[0] - 0.25, 0) ** 2
    tas = np.where(FINE["lon"] > -6, 285 + 4 * low + noise[1], np.nan)
    return coarse, xr.Dataset(
        {"pr": (dims, rain, {"units": "mm"}), "tas": (dims, tas, {"units": "K"})}, {"time": time, **FINE}
    )


FUTURE, TRUTH = climate(xr.date_range("2090-02-27T12", periods=6, calendar="360_day", use_cftime=True), 1)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    commands = Commands(tmp_path_factory.mktemp("paired"))
    for name, content in zip(
        ("coarse", "fine", "terrain"), (*climate(pd.date_range("2000", periods=160), 0), TERRAIN), strict=True
    ):
        content.to_netcdf(commands.folder / f"{name}.nc")
    commands.here("train", *FILES, *UNET, "solver.steps=8", "task.test=0.04", "hydra.run.dir=model")
    return commands


@pytest.fixture
def model(home):
    return dqmc.load(home.folder / "model/checkpoints/best.ckpt")


@pytest.fixture
def job(home, commands):
    FUTURE.to_netcdf(commands.folder / "future.nc")
    shutil.copy(home.folder / "model/checkpoints/best.ckpt", commands.folder)
    return ["experiment=paired", "checkpoint=best.ckpt", "task.condition=future.nc", "solver.steps=8"]


def test_members_have_the_targets_labels_bounds_and_error(model):
    with warnings.catch_warnings(action="error", category=dqmc.DqmcWarning):
        found = dqmc.predict(model, FUTURE, n=4, replicates=2, sampler="auto")
    xr.align(found, TRUTH, join="exact")
    assert found.tas.dims == ("time", "member", "lat", "lon") and found.tas.units == "K"
    assert found.replicate.values.tolist() == [0] * 4 + [1] * 4 and "depend on each other" in found.member_dependence
    assert (found.tas.isnull() == TRUTH.tas.isnull()).all() and found.pr.min() == 0
    assert float(np.square(found.tas.mean("member") - TRUTH.tas).mean()) == pytest.approx(1, abs=0.2)
    assert float(found.tas.var("member").mean()) == pytest.approx(1, abs=0.2)
    scores = dqmc.score(model, [(FUTURE[day], TRUTH.isel(time=day)) for day in range(6)], 4, 2, weights="equal")
    assert scores["mae"]["pr"].value == pytest.approx(float(abs(found.pr.mean("member") - TRUTH.pr).mean()), rel=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c[:, ::-1].transpose().rename(lat="latitude", lon="longitude"),
        lambda c: c.assign_coords(lon=c.lon % 360).assign_attrs(units="pascal").rename(None),
        lambda c: c.interp(lon=np.linspace(-8, 7, 9)).chunk(time=1),
        lambda c: xr.merge(
            [c, (c / 2).rename("other"), TERRAIN.rename(lat="y", lon="x").rename(y="latitude", x="longitude")]
        ),
        list,
        lambda c: {"psl": c},
    ],
)
def test_the_form_of_a_condition_changes_no_member(model, change):
    expected = dqmc.predict(model, FUTURE[:2], n=2)
    xr.testing.assert_allclose(dqmc.predict(model, change(FUTURE[:2]), n=2), expected, atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.rename("tas"), "needs the condition psl, and was given tas"),
        (lambda c: (c / 100).assign_attrs(units="hPa"), "in hPa, and the model takes Pa"),
        (lambda c: c.assign_attrs(units="K"), "no exact conversion"),
        (lambda c: c.assign_coords(lon=c.lon + 90), "does not cover"),
        (lambda c: c.expand_dims(member=2), "select one"),
        (lambda c: c.where(c.lat < 44, -9999), "psl holds -9999 at 2090-02-27"),
        (lambda c: c[:0], "empty along time"),
        (lambda c: c[[0, 0]], "twice"),
        (lambda c: [], "no conditions"),
    ],
)
def test_a_condition_that_is_not_the_models_is_refused(model, change, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.predict(model, change(FUTURE), n=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: (c / 100).drop_attrs(), "psl at 2090-02-27T12:00:00 is far outside"),
        (lambda c: c.where(c.lat < 44), "psl is missing"),
    ],
)
def test_a_strange_condition_warns(model, change, message):
    with pytest.warns(dqmc.DqmcWarning, match=message):
        model.given(change(FUTURE[0]))


def test_a_time_without_its_condition_is_left_empty_or_refused(model):
    gappy = FUTURE[:3].where(FUTURE.time != FUTURE.time[1])
    with pytest.warns(dqmc.DqmcWarning, match="psl is missing at 2090-02-28"):
        found = dqmc.predict(model, gappy, n=2)
    assert found.pr[1].isnull().all()
    xr.testing.assert_equal(found.pr[::2], dqmc.predict(model, FUTURE[:3], n=2).pr[::2])
    for condition in (gappy[1], np.full((2, 8, 12), np.nan)):
        with pytest.raises(dqmc.DqmcError, match="Leave that time out"):
            model.given(condition)


def test_its_training_days_are_scored_only_if_that_is_meant(home, model):
    cases = [[xr.load_dataset(home.folder / f"{name}.nc").isel(time=3) for name in ("coarse", "fine")]] * 2
    with pytest.raises(dqmc.DqmcError, match=r"trained or validated on 2000-01-04.*allow_seen"):
        dqmc.score(model, cases, 2)
    with pytest.raises(dqmc.DqmcError, match="trained or validated on 2000-01-04"):
        dqmc.score(model, [(condition.drop_vars("time"), truth) for condition, truth in cases], 2)
    assert dqmc.score(model, cases, 2, allow_seen=True)["mae"]["tas"].value < 1.5


def test_one_day_for_the_other_estimators_and_a_saved_copy(model, tmp_path):
    today = model.given(FUTURE[0])
    members = dqmc.ensemble(today, 8, 2).to_xarray()
    assert members.time == FUTURE.time[0] and members.pr.dims[-2:] == ("lat", "lon")
    mean = dqmc.estimate(lambda x: x["tas"][:, 0, -1], today, n=16).value
    assert mean == pytest.approx(285 - 4 * float(FUTURE[0, 0, 0] + 80 - 1e5) / 900, abs=0.4)
    assert today.given(torch.zeros(2, 8, 12))(torch.zeros(1, 2, 8, 12)).shape == (1, 2, 8, 12)
    with pytest.raises(dqmc.DqmcError, match="6 times"):
        model.given(FUTURE)
    model.save(tmp_path / "copy.ckpt")
    xr.testing.assert_equal(*(dqmc.predict(each, FUTURE[0], 2) for each in (model, dqmc.load(tmp_path / "copy.ckpt"))))


@pytest.mark.parametrize("name", ["members.nc", "members.zarr"])
def test_the_study_resumes_and_writes_what_the_library_gives(commands, refused, monkeypatch, job, model, name):
    from dqmc.apps.forecasts import studies

    def stopping(forecaster, number, condition, original=studies.predict_case):
        drawn.append(number)
        if drawn == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return original(forecaster, number, condition)

    drawn, job = [], [*job, "study=predict", f"study.output={name}", "seed=3", "hydra.run.dir=run"]
    monkeypatch.setattr(studies, "predict_case", stopping)
    with pytest.raises(SystemExit):
        commands.here("evaluate", *job)
    (commands.folder / "future.nc").rename(commands.folder / "kept.nc")
    FUTURE.where(FUTURE.time != FUTURE.time[2], 1e5).assign_attrs(units="Pa").to_netcdf(commands.folder / "future.nc")
    assert "the content of task.condition has changed" in refused("evaluate", *job)
    (commands.folder / "kept.nc").replace(commands.folder / "future.nc")
    commands.here("evaluate", *job)
    written = xr.load_dataset(commands.folder / "run" / name)
    assert drawn == [0, 1, 2, 3, 3, 4, 5] and written.seed == 3 and written.lat.units == "degrees_north"
    assert written.checkpoint_sha256 == commands.results("run")["provenance"]["checkpoint_sha256"]
    xr.testing.assert_equal(written, dqmc.predict(model, commands.folder / "future.nc", 4, 2, seed=3))


@pytest.mark.filterwarnings("ignore:The spread was calibrated")
def test_a_tail_of_a_region_on_a_date(commands, refused, job, model):
    job += ["study=tail", "study.quantity=mean_tas", "study.probability=0.01", "n=64", "replicates=4", "solver.steps=2"]
    commands.here(
        "evaluate", *job, "study.case=2090-02-30", "study.region={lat:[43,41],lon:[354,-4]}", "hydra.run.dir=t"
    )
    members = dqmc.predict(model.using(steps=2), FUTURE[3], 1024, sampler="iid").tas.sel(
        lat=slice(41, 43), lon=slice(-6, -4)
    )
    means = members.weighted(np.cos(np.deg2rad(members.lat))).mean(["lat", "lon"])
    expected = float(means.mean() + stats.norm.isf(0.01) * means.std())
    assert commands.results("t")["summary"]["threshold"] == pytest.approx(expected, abs=0.4 * float(means.std()))
    assert "run from 2090-02-27" in refused("evaluate", *job, "study.case=2090-04-01")
    assert "holds no point" in refused("evaluate", *job, "study.region={lat:[0,9]}")
    assert "missing in all" in refused("evaluate", *job, "study.region={lon:-6}")


@pytest.mark.filterwarnings("ignore:The spread was calibrated")
def test_the_report_has_both_calibrations_regions_and_the_fields_pictures(home):
    regions = "study.regions={north:{lat:[44,47]},all:null}"
    home.here("evaluate", *FILES, "task.test=0.04", "solver.steps=2", regions, "hydra.run.dir=scores")
    model = dqmc.load(home.folder / "model/checkpoints/best.ckpt", steps=2)
    task = Paired(home.folder / "fine.nc", [home.folder / "coarse.nc", home.folder / "terrain.nc"], test=0.04)
    rows = [
        row for row in home.results("scores")["rows"] if (row["quantity"], row["at"]) == ("crps", {"region": "all"})
    ]
    for key, each in {"mean": model, "uncalibrated": model.uncalibrated()}.items():
        scores = dqmc.score(each, task.cases(None, False), 4, 2, weights="latitude")
        assert [row[key] for row in rows] == pytest.approx(scores["crps"].value.tolist(), rel=1e-5)
    figures = {path.stem for path in home.folder.glob("scores/*.png")}
    assert figures == {"scorecard", "examples", "errors", "spectra", "distributions"}
    arrays, truth = np.load(home.folder / "scores/arrays.npz"), xr.load_dataset(home.folder / "fine.nc").pr[-6:]
    assert arrays["histogram:pr"][0, :2].tolist() == [0, (truth == 0).sum()] and arrays["histogram:pr"][1, 0] == 0
    assert arrays["spectrum:pr"][0].sum() <= 96 * truth.var(["lat", "lon"]).sum() < 2 * arrays["spectrum:pr"][0].sum()
    assert json.loads(str(arrays["axes:pr"]))["time"] == "2000-06-03T00:00:00"
    assert dqmc.Scores.load(home.folder / "scores/arrays.npz")["crps"]["pr"].value[1] == pytest.approx(rows[0]["mean"])


def test_a_date_has_its_own_noise_however_the_series_is_cut(model):
    whole, last = dqmc.predict(model, FUTURE[:2], 2), dqmc.predict(model, [FUTURE[1], FUTURE[1]], 2)
    xr.testing.assert_equal(whole.isel(time=1), last.isel(time=0))
    departures = (last.tas - last.tas.mean("member")).fillna(0).values.reshape(2, -1)
    assert abs(np.corrcoef(departures)[0, 1]) < 0.4


def test_a_prediction_takes_the_calibrations_solver_and_checks_what_is_stated(commands, refused, job):
    job = [*job[:-1], "study=predict", "study.cases=1"]
    for folder, options in (("own", []), ("other", ["solver.steps=2"])):
        commands.here("evaluate", *job, *options, f"hydra.run.dir={folder}")
    own, other = commands.results("own"), commands.results("other")
    assert own["config"]["solver"]["steps"] == 8 and not own["summary"]["warnings"]
    assert "calibrated for DDIM(steps=8" in other["summary"]["warnings"][0]
    assert "the target pr, tas, and not wind" in refused("evaluate", *job, "task.variables=[wind]")
    assert "a lead of 0, and not 6h" in refused("evaluate", *job, "task.lead=6h")


def test_a_lead_pairs_each_time_with_an_earlier_one_and_dates_the_forecast(commands):
    days = pd.date_range("2000-01-01", periods=40).delete(slice(20, 25))
    state = xr.DataArray(days.day_of_year.values[:, None, None] + np.zeros((8, 12)), {"time": days, **FINE}, name="z")
    state.to_netcdf(path := commands.folder / "z.nc")
    np.save(steps := commands.folder / "z.npy", state.values[:20])
    with warnings.catch_warnings(action="error", category=dqmc.DqmcWarning):
        for task, count in ((Paired(path, path, lead="48h"), 31), (Paired(steps, steps, lead=2), 18)):
            cases = list(task.conditions(None, None, False))
            assert len(cases) == count and all((case.truth - case.condition == 2).all() for case in cases)
    for lead, message in [
        ("6h", "whole time steps"),
        (2, "needs units"),
        ("-1D", "positive"),
        ("1M", "in min, h or D"),
    ]:
        with pytest.raises(dqmc.DqmcError, match=message):
            Paired(path, path, lead=lead).traits()
    commands.here(
        "train",
        "experiment=paired",
        "task.target=z.nc",
        "task.condition=z.nc",
        "task.lead=2D",
        *UNET,
        "hydra.run.dir=m",
    )
    found = dqmc.predict(dqmc.load(commands.folder / "m/checkpoints/best.ckpt"), state[:3], 2)
    assert (found.time == days[2:5]).all() and (found.forecast_reference_time == days[:3]).all()
    np.testing.assert_allclose(found.z.mean(["member", "lat", "lon"]), [3, 4, 5], atol=0.1)


def test_a_released_checkpoint_predicts_and_says_what_it_cannot_check():
    folder = Path(__file__).parents[2] / "released/b0880ef/paired"
    model, task = dqmc.load(next(folder.rglob("best.ckpt"))), Paired(folder / "fine.nc", folder / "coarse.nc")
    with pytest.warns(dqmc.DqmcWarning, match="earlier release"):
        found = dqmc.predict(model, folder / "coarse.nc", 2)
        labelled = model.given(xr.load_dataset(folder / "coarse.nc").isel(time=-1))
    z, plain = dqmc.randn(2, model.latent_shape, seed=0), model.given(list(task.cases(None, False))[-1].condition)
    np.testing.assert_allclose(labelled(z), plain(z).flatten(1), atol=1e-3)
    xr.align(found, xr.load_dataset(folder / "fine.nc"), join="exact", exclude=["time"])


def test_a_users_function_from_the_command_line(commands):
    source = "import torch\nlevels = [0.0, 10.0, 20.0]\ndef sample(n, level): return level + torch.randn(n, 5)"
    (commands.folder / "leveller.py").write_text(source)
    job = ["experiment=pretrained", "task.sample=leveller.sample", "task.cases=leveller.levels", "study=predict", "n=8"]
    commands.here("evaluate", "-m", *job, "replicates=1", "sampler=iid,auto", "hydra.sweep.dir=s")
    module = sys.modules.pop("leveller")
    xr.testing.assert_equal(
        xr.load_dataset(commands.folder / "s/1/members.nc"), dqmc.predict(module.sample, module.levels, sampler="auto")
    )
    assert "All members are independent" in xr.load_dataset(commands.folder / "s/0/members.nc").member_dependence


def test_only_the_users_own_choice_of_a_sampler_stratifies_written_members(commands):
    source = "import torch\npairs = [(0.0, torch.zeros(5))] * 2\ndef sample(n, level): return torch.randn(n, 5)"
    (commands.folder / "chooser.py").write_text(source)
    job = ["experiment=pretrained", "task.sample=chooser.sample", "task.cases=chooser.pairs", "n=4", "replicates=2"]
    saved = ["--config-path", str(commands.folder / "default/.hydra"), "--config-name", "config"]
    for folder, options, is_independent in [
        ("default", [*job, "study=predict"], True),
        ("repeated", saved, True),
        ("method", [*job, "study=predict", "method=rqmc"], False),
        ("scored", [*job, "study=scores", "study.members=true", "study.output=members.nc"], True),
    ]:
        commands.here("evaluate", *options, f"hydra.run.dir={folder}")
        written = xr.load_dataset(commands.folder / folder / "members.nc")
        assert (written.member_dependence == "All members are independent.") == is_independent, folder
        assert (commands.results(folder)["provenance"]["choices"]["sampler"] == "iid") == is_independent
    del sys.modules["chooser"]


def test_a_model_of_daily_means_knows_months_and_its_days_without_their_bounds(commands):
    def daily(data, name):
        data = data.assign_attrs(cell_methods="time: mean").to_dataset()
        data["bounds"] = data.time + xr.DataArray(pd.to_timedelta([0, 1], "D"), dims="nv")
        data.time.attrs["bounds"], data.time.encoding["units"] = "bounds", "days since 2000-01-01"
        data.to_netcdf(commands.folder / name)
        return data

    coarse, fine = climate(pd.date_range("2000", periods=100), 0)
    coarse, fine = daily(coarse, "coarse.nc"), daily(fine.tas, "fine.nc")
    files = ["experiment=paired", "task.condition=coarse.nc", "task.target=fine.nc", "task.test=0.1"]
    commands.here("train", *files, *UNET, "training.steps=1", "task.calibrate=false", "hydra.run.dir=model")
    model = dqmc.load(commands.folder / "model/checkpoints/best.ckpt", steps=2)
    with pytest.raises(dqmc.DqmcError, match="steps of 696 h and no time bounds"):
        dqmc.predict(model, coarse.psl.resample(time="MS").mean(keep_attrs=True), n=2)
    assert dqmc.predict(model, coarse.psl[:3], n=2).sizes["time"] == 3

    def score(day):
        return dqmc.score(model, [(coarse.psl[day].drop_vars("time"), fine.tas[day])] * 2, 2)

    assert score(90).cases == 2
    with pytest.raises(dqmc.DqmcError, match="no test"):
        score(50)
    with pytest.raises(dqmc.DqmcError, match="validated on 2000-01-01"):
        dqmc.score(model, [(coarse.psl[0], fine.tas[0])] * 2, 2)
