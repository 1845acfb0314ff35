"""Neither a trial nor an unfinished training stands in for the model."""

from contextlib import nullcontext

import pandas as pd
import pytest

import dqmc
from dqmc.cli.choosing import _refuse_a_trial
from dqmc.cli.trainings import Training
from dqmc.tasks import Paired
from dqmc.training.checkpoint import write_tensors
from tests.apps.paired.test_predict import climate
from tests.cli.test_cases import UNET
from tests.cli.test_trainings import TRAIN, chosen

pytestmark = pytest.mark.usefixtures("without_drawing")


def test_a_trial_is_not_taken_for_the_trained_model(commands, refused, capfd):
    for name, steps in (("proper", 10), ("trial", 1)):
        commands.here("train", *TRAIN, "network.width=8", f"training.steps={steps}", f"hydra.run.dir={name}")
    heading, trial, proper = refused("evaluate").splitlines()
    assert "cut short of this experiment's training.steps=2000" in heading
    assert "training.steps=1 " in trial and "training.steps=10 " in proper
    assert chosen(commands, "training.steps=1") == "trial"
    (named,) = (line for line in capfd.readouterr().out.splitlines() if line.startswith("It was trained with"))
    assert "network.width=8" in named and "task.examples=256" in named and "training.ema" not in named


@pytest.mark.parametrize(
    ("own", "newest", "older", "is_refused"),
    [
        ({"steps": 100}, {"steps": 99}, {"steps": 100}, True),
        ({"steps": 100}, {"steps": 100}, {"steps": 5000}, False),
        ({"steps": 100}, {"steps": 6}, {"steps": 50}, False),
        ({"steps": 100}, {"steps": 5}, {"steps": 50}, True),
        ({"steps": 100}, {"epochs": 9}, {"steps": 100}, True),
        ({"steps": 100}, {"epochs": 10}, {"steps": 100}, False),
        ({"epochs": 10}, {"epochs": 9}, {"epochs": 10}, True),
        ({"epochs": 10}, {"steps": 99, "epochs": 10}, {"epochs": 10}, True),
        ({"epochs": 10}, {"steps": 100, "epochs": 10}, {"epochs": 20}, False),
        ({"steps": 100}, {"steps": 1, "best": 0}, {"steps": 100}, False),  # no network was needed
        ({"steps": 100}, {"steps": 50}, {"steps": 100, "best": 0}, True),
        ({"steps": 100}, {}, {"steps": 100}, False),  # a lone checkpoint of an earlier release
        ({"steps": 100}, {"steps": 50}, {"best": 100}, True),
    ],
)
def test_lengths_are_compared_in_steps_or_epochs(tmp_path, own, newest, older, is_refused):
    """An epoch has ten steps."""

    def training(name, best=1, **recipe):
        (tmp_path / name).mkdir()
        if "epochs" in recipe:
            content = {"format": "dqmc-checkpoint", "format_version": 1, "total_steps": 10 * recipe["epochs"]}
            write_tensors(tmp_path / name / "last.ckpt", content)
        return Training(tmp_path / name / "best.ckpt", {"step": best}, {"training": recipe} if recipe else {}, {})

    trainings = [training("newest", **newest), training("older", **older)]
    with pytest.raises(dqmc.DqmcError, match="cut short") if is_refused else nullcontext():
        _refuse_a_trial(trainings, {"steps": None, "epochs": None} | own)


def test_a_model_whose_calibration_was_cut_off_predicts_only_once_it_is_finished(commands, refused, monkeypatch):
    coarse, fine = climate(pd.date_range("2000", periods=40), 0)
    coarse.to_netcdf(commands.folder / "coarse.nc")
    fine.to_netcdf(commands.folder / "fine.nc")
    files = ["experiment=paired", "task.target=fine.nc", "task.condition=coarse.nc", "solver.steps=1"]

    def interrupt(*arguments):
        raise KeyboardInterrupt

    def load(path):
        return dqmc.load(commands.folder / path)

    with monkeypatch.context() as patch:
        patch.setattr(Paired, "calibration", interrupt)
        for options in (
            ["hydra.run.dir=cut"],
            ["hydra.run.dir=plain", "task.calibrate=false", "training.init_from=cut"],
        ):
            with pytest.raises(SystemExit):
                commands.here("train", *UNET, *files, *options)
    for name in ("best", "last"):
        with pytest.raises(dqmc.DqmcError, match="finish the training"):
            dqmc.predict(load(f"cut/checkpoints/{name}.ckpt"), coarse[:1], n=2)
    for study in ("predict", "scores"):
        assert "finish the training" in refused("evaluate", *files, "checkpoint=cut", f"study={study}")
    load("cut/checkpoints/best.ckpt").uncalibrated().save(commands.folder / "meant.ckpt")
    commands.here("train", *UNET, *files, "hydra.run.dir=cut")
    for path in ("meant.ckpt", "plain/checkpoints/best.ckpt", "cut/checkpoints/best.ckpt"):
        assert dqmc.predict(load(path), coarse[:1], n=2).sizes["member"] == 2
        assert (load(path).calibration is not None) == path.startswith("cut")


def test_a_training_that_ran_out_of_time_is_as_long_as_it_came_to(commands, refused, capfd):
    commands.here("train", *TRAIN, "network.width=8", "training.steps=10", "hydra.run.dir=proper")
    timed = ["training.steps=2000", "trainer.max_time={microseconds:1}", "hydra.run.dir=timed"]
    commands.here("train", *TRAIN, "network.width=8", *timed)
    _, trial, proper = refused("evaluate").splitlines()
    assert "trainer.max_time.microseconds=1" in trial and "training.steps=10 " in proper
    capfd.readouterr()
    assert chosen(commands, "training.steps=2000") == "timed"
    assert "trainer.max_time.microseconds=1" in capfd.readouterr().out
