"""Labelled checkpoints, longer trainings, scores and saved configs keep opening. record_labelled.py made them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import dqmc
from dqmc.reporting.report import write_report
from dqmc.reporting.results import find_runs
from dqmc.training.checkpoint import read_checkpoint
from tests.released import record_labelled as record

pytestmark = [pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning"), pytest.mark.usefixtures("without_drawing")]


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/labelled")), ids=lambda path: path.parent.name)
def figures(request, commands, monkeypatch):
    shutil.copytree(request.param, commands.folder, dirs_exist_ok=True)
    monkeypatch.chdir(commands.folder)
    return json.loads(Path("figures.json").read_text())


def means(results):
    return np.array([row["mean"] for row in results["rows"]], float)


@pytest.mark.parametrize("name", ["best.ckpt", "earlier-2/best.ckpt"])
def test_labels_bounds_and_a_calibration_give_the_same_members(figures, name):
    assert 0 in figures[name]
    np.testing.assert_allclose(record.members(f"model/checkpoints/{name}"), figures[name], rtol=1e-3, atol=1e-4)


def test_the_labels_still_know_the_conditions_units(figures):
    wind = xarray.load_dataset("coarse.nc")
    wind.tas.attrs["units"] = "m/s"
    with pytest.raises(dqmc.DqmcError, match="m/s"):
        dqmc.load("model/checkpoints/best.ckpt").given(wind.isel(time=0))


def test_a_callbacks_state_goes_on_into_a_longer_training(figures, commands):
    def patience_used():
        states = read_checkpoint("model/checkpoints/last.ckpt")["callbacks"]
        return next(state["wait_count"] for name, state in states.items() if name.startswith("EarlyStopping"))

    before = patience_used()
    commands.here("train", *record.TRAIN, "training.steps=6", "evaluate=false")
    assert patience_used() == before + 1 == 2  # so few steps improve nothing
    assert sorted(path.name for path in Path("model/checkpoints").glob("earlier-*")) == ["earlier-2", "earlier-4"]


def test_an_earlier_length_is_still_chosen(figures, commands):
    commands.here("evaluate", *record.RAIN, "training.steps=2", "study.cases=3", "hydra.run.dir=out")
    assert "earlier-2" in commands.results("out")["config"]["checkpoint"]
    then = commands.results("model/checkpoints/earlier-2")
    np.testing.assert_allclose(means(commands.results("out")), means(then), rtol=1e-3)


def test_saved_scores_load_and_subtract(figures):
    saved = dqmc.Scores.load("scores.npz")
    assert saved["crps"].value == pytest.approx(figures["crps"][0])
    assert saved["crps"].stderr >= figures["crps"][1] * (1 - 1e-6)
    assert (record.scores() - saved)["crps"].value == pytest.approx(0, abs=1e-6)


def test_scores_resume_from_their_saved_cases(figures, commands):
    then, kept = commands.results("scores"), Path("scores/replicates/case-0001.pt")
    before = kept.read_bytes()
    Path("scores/replicates/case-0002.pt").unlink()
    commands.here("evaluate", *record.SCORES)
    assert kept.read_bytes() == before
    np.testing.assert_allclose(means(commands.results("scores")), means(then), rtol=1e-3)


@pytest.mark.parametrize(
    ("command", "folder", "results"),
    [("evaluate", "scores", "scores"), ("train", "model", "model/checkpoints/earlier-2")],
)
def test_a_saved_config_runs_again(figures, commands, command, folder, results):
    saved = ["--config-path", str(Path(folder, ".hydra").absolute()), "--config-name", "config"]
    commands._arguments = list  # a saved config has no groups to choose from
    commands.here(command, *saved, "hydra.run.dir=again", *["training.steps=2"] * (command == "train"))
    np.testing.assert_allclose(means(commands.results("again")), means(commands.results(results)), rtol=0.02)


def test_a_stability_sweep_gives_the_same_reductions(figures):
    report = write_report(find_runs([Path("stability")]), [], Path("report"))
    then = json.loads(Path("stability/comparison.json").read_text())["rows"]
    for key in ("rsd", "vrf", "rsd_reduction"):
        assert [row[key] for row in report.records] == pytest.approx([row[key] for row in then])
