"""The scores, stability and tail studies, from the command line."""

import json
import math
import sys

import numpy as np
import pytest
import torch
import xarray
from scipy import stats

import dqmc
from tests.apps.paired.test_paired import plane
from tests.cli.wandb_files import offline_runs

pytestmark = pytest.mark.slow

MINE = """
import pathlib, torch, xarray

def sample(n, mean):
    if pathlib.Path("stop").exists() and mean == 7:
        raise KeyboardInterrupt
    return {"t": mean + torch.randn(n, 2, 40), "p": 100 * torch.randn(n, 2, 40)}

def cases():
    for day in range(12):
        t, p = torch.randn(2, 2, 40, generator=torch.Generator().manual_seed(day)).numpy()
        p[0, day] = float("nan")
        fields = {"t": (("lead", "x"), day + t), "p": (("lead", "x"), 100 * p)}
        yield day, xarray.Dataset(fields, {"lead": [6, 12], "time": day})

def plain(n):
    return torch.randn(n, 5, 5)
"""
MODEL = ["experiment=pretrained", "task.sample=mine.sample", "task.cases=mine.cases"]
SCORES = [*MODEL, "study=scores", "n=4", "replicates=2", "study.keep=lead"]
TAIL = ["experiment=pretrained", "task.sample=mine.plain", "study=tail", "study.threshold=0.8", "n=64"]
UNET = ["network.width=8", "network.multipliers=[1,2]", "network.groups=4", "solver.steps=2", "training.steps=2"]
UNET += ["training.batch_size=4", "training.validation_examples=4", "trainer.precision=32-true"]


@pytest.fixture(autouse=True)
def mine(commands):
    (commands.folder / "mine.py").write_text(MINE)
    yield
    sys.modules.pop("mine", None)


def means(results, quantity):
    return [row["mean"] for row in results["rows"] if row["quantity"] == quantity]


def test_a_sweep_of_scores_is_the_librarys_and_says_what_even_members_are_worth(commands):
    commands.here("evaluate", "-m", *SCORES, "sampler=iid,auto", "study.output=out.zarr", "hydra.sweep.dir=s")
    module = sys.modules["mine"]
    scores = dqmc.score(module.sample, module.cases(), 4, 2, keep="lead")
    for key in scores:
        assert means(commands.results("s/1"), key) == pytest.approx(scores[key].value.flatten().tolist())
    rows = json.loads((commands.folder / "s/comparison.json").read_text())["rows"]
    even = [row for row in rows if (row["method"], row["quantity"]) == ("auto", "rmse")]
    assert len(even) == 4 and all(row["worth_low"] > 16 and row["difference_low"] < 0 for row in even)
    difference = (scores - dqmc.score(module.sample, module.cases(), 4, 2, keep="lead", sampler="iid"))["rmse"]
    assert [row["difference_high"] for row in even] == pytest.approx(difference.interval()[1].flatten().tolist())
    assert {path.stem for path in commands.folder.glob("s/*.png")} == {"scorecard", "examples"}
    written = xarray.open_zarr(commands.folder / "s/1/out.zarr")
    errors = written.t_mean - xarray.concat([truth.t for _, truth in module.cases()], "time")
    assert ((errors**2).mean(["time", "x"]) ** 0.5).values == pytest.approx(scores["rmse"]["t"].value, rel=1e-5)
    assert (written.p_spread**2).mean().values ** 0.5 == pytest.approx(100, rel=0.03)


def test_scores_resume_at_the_case_where_they_stopped(commands, without_drawing):
    job = [*SCORES, "study.output=out.nc", "study.members=true"]
    (commands.folder / "stop").touch()
    with pytest.raises(SystemExit):
        commands.here("evaluate", *job, "hydra.run.dir=stopped")
    saved = {path: path.stat().st_mtime_ns for path in commands.folder.glob("stopped/replicates/case-*")}
    (commands.folder / "stop").unlink()
    for name in ("stopped", "whole", "whole"):
        commands.here("evaluate", *job, f"hydra.run.dir={name}")
    assert len(saved) == 7 and saved == {path: path.stat().st_mtime_ns for path in saved}
    assert commands.results("stopped")["rows"] == commands.results("whole")["rows"]
    stopped, whole = (xarray.load_dataset(commands.folder / name / "out.nc") for name in ("stopped", "whole"))
    assert stopped.identical(whole) and whole.t.sizes == {"time": 12, "member": 8, "lead": 2, "x": 40}


@pytest.mark.parametrize("job", [[*SCORES, "study.output=out.nc"], TAIL], ids=["scores", "tail"])
def test_ranks_share_the_work_and_wandb_gets_the_figures(commands, job):
    commands.run("evaluate", *job, "trainer=ddp", "logger=wandb", "hydra.run.dir=shared")
    commands.here("evaluate", *job, "hydra.run.dir=single")
    shared, single = ([row["mean"] for row in commands.results(name)["rows"]] for name in ("shared", "single"))
    assert shared == pytest.approx(single)
    (run,) = offline_runs(commands.folder / "shared")
    assert run.media.count(".png") == 2
    assert run.axes["average/probability" if job is TAIL else "crps/t/mean"] == ("threshold" if job is TAIL else "lead")


def test_stability_of_any_task_with_cases(commands):
    commands.here("evaluate", "-m", *MODEL, "study=stability", "n=16", "sampler=iid,auto", "hydra.sweep.dir=s")
    rows = {row["quantity"]: row for row in json.loads((commands.folder / "s/comparison.json").read_text())["rows"]}
    assert rows["rmse of p"]["mean"] == pytest.approx(100, rel=0.1) and rows["rmse of t"]["vrf_low"] > 5
    independent = {row["quantity"]: row for row in commands.results("s/0")["rows"]}
    assert independent["rmse of t"]["rsd"] == pytest.approx((16 * 80) ** -0.5, rel=0.35)


def test_a_tail_resumes_and_takes_a_named_quantity_of_one_case(commands, refused):
    commands.here("evaluate", *TAIL, "hydra.run.dir=run")
    before = commands.results("run")["rows"]
    assert before[-1]["low"] / 2 < stats.norm.sf(4) < 2 * before[-1]["high"]
    next(commands.folder.glob("run/replicates/scores.2.0.2.1-*")).unlink()
    commands.here("evaluate", *TAIL, "hydra.run.dir=run")
    assert commands.results("run")["rows"] == before
    assert {path.stem for path in commands.folder.glob("run/*.png")} == {"tail", "extremes"}
    job = [*MODEL, "study=tail", "study.probability=1e-3", "study.case=3", "n=64"]
    commands.here("evaluate", *job, "study.quantity=largest_t", "hydra.run.dir=case")
    assert commands.results("case")["summary"]["threshold"] == pytest.approx(3 + stats.norm.isf(1e-3 / 80), abs=0.25)
    assert "largest_t" in refused("evaluate", *job, "study.quantity=hottest")


def test_paired_files_are_trained_on_and_scored_beside_the_control(commands, refused, without_drawing):
    coarse = plane(np.linspace(36, 52, 5), np.linspace(-12, 12, 7))
    fine = 3 * plane(np.linspace(50, 38, 13), np.linspace(-9, 9, 19))
    fine = (fine + 0.5 * np.random.default_rng(1).standard_normal(fine.shape)).where(fine.lat < 49)
    fine.to_dataset(name="tas").to_netcdf(commands.folder / "fine.nc")
    levels = xarray.concat([coarse, coarse[::-1].assign_coords(time=coarse.time)], xarray.Variable("level", [500, 850]))
    levels.assign_attrs(units="Pa").to_dataset(name="tas").to_netcdf(commands.folder / "coarse.nc")
    job = ["experiment=paired", "task.target=fine.nc", "task.condition=coarse.nc", *UNET]
    commands.here("train", *job, "hydra.run.dir=model")
    commands.here("evaluate", *job, "study.output=out.nc", "hydra.run.dir=out")
    rows = {row["quantity"]: row for row in commands.results("out")["rows"]}
    assert rows["rmse"]["baseline"] == pytest.approx(0.5, rel=0.12)
    assert rows["crps"]["baseline"] == pytest.approx(0.5 / math.pi**0.5, rel=0.15)
    assert commands.results("out")["summary"]["left_out"] == 3 * 2 * 19
    written = xarray.load_dataset(commands.folder / "out/out.nc")
    assert (written.tas_mean.isnull() == fine[-3:].isnull()).sum() == fine[-3:].size
    task = dqmc.tasks.Paired(str(commands.folder / "fine.nc"), str(commands.folder / "coarse.nc"))
    model, weights = (
        dqmc.load(commands.folder / "model/checkpoints/best.ckpt"),
        torch.tensor(fine.lat.values).deg2rad().cos(),
    )
    scores = dqmc.score(model, task.cases(None, False), 4, 2, weights=weights[:, None])
    assert scores["crps"]["tas"].value == pytest.approx(rows["crps"]["mean"], rel=1e-5)
    for study in (
        ["study=stability", "study.contexts=2"],
        ["study=tail", "study.probability=0.02", "n=16", "replicates=4"],
    ):
        commands.here("evaluate", *job, *study)
    assert "another split" in refused("evaluate", *job, "task.test=0.3")
    said = (commands.folder / "model/train.log").read_text()
    assert said.index("15.4% missing") < said.index("2 x level") < said.index("Training ")
    (levels[::-1] / 100).assign_attrs(units="hPa").to_dataset(name="tas").to_netcdf(commands.folder / "hpa.nc")
    fine[:, ::-1].to_dataset(name="tas").to_netcdf(commands.folder / "flipped.nc")
    files = ["task.target=flipped.nc", "task.condition=hpa.nc", "checkpoint=model"]
    commands.here("evaluate", *job, *files, "hydra.run.dir=reordered")
    assert means(commands.results("reordered"), "crps") == pytest.approx([rows["crps"]["mean"]], rel=1e-4)
    levels.assign_coords(level=[500, 700]).to_dataset(name="tas").to_netcdf(commands.folder / "other.nc")
    assert "lacks 850" in refused("evaluate", *job, "task.condition=other.nc", "checkpoint=model")


def test_vorticity_is_scored_by_lead_and_has_a_tail(commands):
    job = ["experiment=vorticity", "task.grid=[32,17]", "task.frames=10", "task.train=2", "task.validation=1"]
    job += ["task.test=3", *UNET, "n=16", "replicates=4"]
    commands.here("train", *job)
    commands.here("evaluate", *job, "study=scores", "hydra.run.dir=scores")
    rows = [row for row in commands.results("scores")["rows"] if row["quantity"] == "rmse"]
    contexts = dqmc.tasks.vorticity.Vorticity(commands.folder / "data/vorticity", grid=(32, 17), frames=10).contexts(
        3, False
    )
    errors = torch.stack([each.baseline - each.truth for each in contexts]).square().mean((0, 2, 3)).sqrt()
    assert {row["lead"]: row["baseline"] for row in rows} == pytest.approx(
        dict(zip([0, 0.25, 0.5, 0.75, 1], errors.tolist(), strict=True))
    )
    commands.here("evaluate", *job, "study=tail", "study.probability=0.02", "hydra.run.dir=tail")
    summary = commands.results("tail")["summary"]
    assert np.load(commands.folder / "tail/arrays.npz")["extremes"].max((1, 2, 3)).min() > summary["threshold"] - 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*TAIL[:2], "study=scores"], "task.cases=module.function"),
        (TAIL[:3], "study.probability"),
        ([*SCORES, "study.output=out.csv"], ".nc or .zarr"),
        ([*SCORES, "study.members=true"], "study.output"),
        ([*SCORES, "study.weights=latitude"], "lacks"),
        ([*SCORES, "rel_tol=0.1"], "takes no rel_tol"),
        ([*MODEL, "study=stability", "study.contexts=13"], "has 12 cases"),
    ],
)
def test_mistakes(refused, arguments, message):
    assert message in refused("evaluate", *arguments)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_written_forecasts_replace_another_file_only_if_told_to(commands, refused, without_drawing, name):
    older, path = xarray.Dataset({"stale": ("x", [1.0])}), commands.folder / "job" / name
    path.parent.mkdir()
    older.to_zarr(path) if name.endswith("zarr") else older.to_netcdf(path)
    job = [*SCORES, "study.cases=2", f"study.output={name}", "hydra.run.dir=job"]
    assert "no record" in refused("evaluate", *job) and set(xarray.load_dataset(path)) == {"stale"}
    commands.here("evaluate", *job, "overwrite=true")
    assert set(xarray.load_dataset(path)) == {"t_mean", "t_spread", "p_mean", "p_spread"}
    path.rename(commands.folder / name)
    assert "it is gone" in refused("evaluate", *job)
