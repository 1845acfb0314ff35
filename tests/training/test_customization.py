"""Others' optimizers, schedulers and callbacks in the training loop."""

import dataclasses
import os
import signal
from collections import deque

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint

import dqmc
from dqmc.reporting.trackers import Tracker
from dqmc.training.checkpoint import read_checkpoint
from dqmc.training.hardware import Hardware
from dqmc.training.loop import Customization
from dqmc.training.recipe import Optimization, Recipe
from tests.training.test_loop import run

RECIPE = Recipe(steps=24, batch_size=8, learning_rate=0.05, validate_every=4, validation_examples=8)
LR = "torch.optim.lr_scheduler."
SCHEDULERS = {
    "one cycle": {"_target_": f"{LR}OneCycleLR"},
    "milestones": {"_target_": f"{LR}MultiStepLR", "milestones": [3, 7], "frequency": 2},
    "plateau": {"_target_": f"{LR}ReduceLROnPlateau", "patience": 0, "threshold": 0.5},
    "sequence": {
        "_target_": f"{LR}SequentialLR",
        "milestones": [5],
        "schedulers": [{"_target_": f"{LR}LinearLR"}, {"_target_": f"{LR}CosineAnnealingLR", "_partial_": True}],
    },
}


class Rates(Callback):
    """Its state has objects that `weights_only` refuses."""

    def __init__(self):
        self.seen = deque()

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append(np.float64(optimizer.param_groups[0]["lr"]))

    def state_dict(self):
        return {"seen": self.seen}

    def load_state_dict(self, state):
        self.seen = state["seen"]


def rates_of(recipe, scheduler, callbacks=list, **options):
    rates = Rates()
    custom = Customization(Optimization(lr_scheduler=scheduler), lambda: [rates, *callbacks()])
    run(recipe, custom=custom, **options)
    return list(rates.seen)


def interrupt_at(step):
    return lambda metrics: metrics["step"] == step and os.kill(os.getpid(), signal.SIGUSR2)


def assert_same_weights(first, second):
    states = (read_checkpoint(folder / "last.ckpt")["state_dict"] for folder in (first, second))
    torch.testing.assert_close(*states, atol=0, rtol=0)


@pytest.mark.parametrize("accumulate", [1, 2])
def test_schedulers_step_with_the_optimizer(accumulate):
    recipe, steps = dataclasses.replace(RECIPE, accumulate=accumulate), np.arange(24)
    cosine = rates_of(recipe, {"_target_": f"{LR}CosineAnnealingLR", "T_max": None})
    assert cosine == pytest.approx(0.05 * (1 + np.cos(np.pi * steps / 24)) / 2)
    assert rates_of(recipe, {}) == pytest.approx(cosine)
    assert rates_of(recipe, SCHEDULERS["milestones"]) == pytest.approx([0.05] * 6 + [0.005] * 8 + [0.0005] * 10)
    by_epoch = {"_target_": f"{LR}ExponentialLR", "gamma": 0.5, "interval": "epoch"}
    assert rates_of(dataclasses.replace(recipe, batch_size=512), by_epoch) == pytest.approx(0.05 / 2 ** (steps // 8))


def test_a_plateau_is_judged_at_each_validation():
    scheduler = SCHEDULERS["plateau"] | {"threshold": 0.999}  # only the first validation counts as better
    assert rates_of(RECIPE, scheduler) == pytest.approx(0.05 * 0.1 ** np.maximum(np.arange(24) // 4 - 1, 0))


@pytest.mark.parametrize("interrupted_at", [8, 10])
@pytest.mark.parametrize("name", SCHEDULERS)
def test_resuming_is_exact_with_a_schedulers_and_a_callbacks_state(tmp_path, name, interrupted_at):
    whole = rates_of(RECIPE, SCHEDULERS[name], folder=tmp_path / "whole")
    with pytest.raises(dqmc.DqmcError, match="SIGUSR2"):
        rates_of(RECIPE, SCHEDULERS[name], folder=tmp_path / "parts", sink=interrupt_at(interrupted_at))
    assert dqmc.load(tmp_path / "parts/last.ckpt").origin["step"] == interrupted_at
    assert rates_of(RECIPE, SCHEDULERS[name], folder=tmp_path / "parts") == whole
    assert_same_weights(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.parametrize("interrupted_at", [8, 10, 16])
def test_early_stopping_resumes_to_the_same_stop_and_stays_stopped(tmp_path, interrupted_at):
    def stopper():
        return [EarlyStopping("val/loss", min_delta=100, patience=3)]

    assert len(rates_of(RECIPE, {}, stopper, folder=tmp_path / "whole")) == 16
    with pytest.raises(dqmc.DqmcError, match="SIGUSR2"):
        rates_of(RECIPE, {}, stopper, folder=tmp_path / "parts", sink=interrupt_at(interrupted_at))
    for _ in range(2):
        rates_of(RECIPE, {}, stopper, folder=tmp_path / "parts")
        assert_same_weights(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.parametrize("accumulate", [1, 2])
@pytest.mark.parametrize("first", [8, 10])
def test_at_a_constant_rate_a_longer_training_is_the_same_as_one_of_that_length(tmp_path, first, accumulate):
    recipe, validated = dataclasses.replace(RECIPE, decay="none", accumulate=accumulate), []
    run(recipe, folder=tmp_path / "whole")
    run(dataclasses.replace(recipe, steps=first), folder=tmp_path / "parts")
    run(recipe, folder=tmp_path / "parts", sink=validated.append)
    assert_same_weights(tmp_path / "whole", tmp_path / "parts")
    assert [point["step"] for point in validated if "validation_loss" in point] == [12, 16, 20, 24]


@pytest.mark.parametrize("name", ["default", "one cycle", "milestones", "sequence"])
def test_a_longer_training_goes_on_at_the_rates_of_its_new_length(tmp_path, name):
    scheduler = SCHEDULERS.get(name, {})
    rates_of(dataclasses.replace(RECIPE, steps=11), scheduler, folder=tmp_path)
    assert rates_of(RECIPE, scheduler, folder=tmp_path)[11:] == rates_of(RECIPE, scheduler)[11:]


class Own:
    pass


class KeepsAnObject(Callback):
    def state_dict(self):
        return {"kept": Own()}


def test_a_state_of_any_class_needs_trust_to_resume_and_none_to_load(tmp_path, monkeypatch):
    custom = Customization(callbacks=lambda: [KeepsAnObject()])
    with pytest.warns(dqmc.DqmcWarning, match="trust_checkpoint=true"):
        run(dataclasses.replace(RECIPE, steps=4), folder=tmp_path, custom=custom)
    with monkeypatch.context() as patch:
        patch.delitem(globals(), "Own")
        assert dqmc.load(tmp_path / "last.ckpt").origin["step"] == 4
    with pytest.raises(dqmc.DqmcError, match=r"Own.*trust_checkpoint=true"):
        run(RECIPE, folder=tmp_path, custom=custom)
    run(RECIPE, folder=tmp_path, custom=dataclasses.replace(custom, trust=True))
    assert read_checkpoint(tmp_path / "last.ckpt")["global_step"] == 24


class Listing(Tracker):
    def __init__(self, points):
        self.log_point = lambda metrics, axis: points.append(metrics)


def test_lightnings_own_callbacks_log_and_save(tmp_path):
    def callbacks():
        return [ModelCheckpoint(monitor="val_loss", save_last=True), LearningRateMonitor()]

    logged = []
    run(RECIPE, folder=tmp_path / "with", custom=Customization(callbacks=callbacks, loggers=[Listing(logged)]))
    run(RECIPE, folder=tmp_path / "without")
    assert_same_weights(tmp_path / "with", tmp_path / "without")
    assert {point["step"]: point["lr-Adam"] for point in logged}[9] == RECIPE.rate_at(9, 24)
    (kept,) = tmp_path.glob("with/callbacks/**/epoch*.ckpt")
    assert dqmc.load(kept).origin == dqmc.load(tmp_path / "with/best.ckpt").origin


def test_initial_weights_are_where_the_network_and_its_average_start():
    start = run(RECIPE)["weights"]
    unmoved = run(
        dataclasses.replace(RECIPE, steps=1, learning_rate=1e-30), custom=Customization(initial_weights=start)
    )
    torch.testing.assert_close(unmoved["weights"], start)


def test_listed_cards(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setenv("LOCAL_RANK", "1")
    listed = Hardware("gpu", devices=[0, 2])
    assert (listed.cards(), listed.ranks, listed.device().index) == ([0, 2], 2, 2)
    assert Hardware("gpu", devices=[2], slot=1).device().index == 2
    assert Hardware("gpu", devices=-1).cards() == [0, 1, 2]
    for devices, jobs, message in [([0, 3], 1, "sees 3"), ([0, 2], 2, "side by side"), ([1, 1], 1, "once")]:
        with pytest.raises(dqmc.DqmcError, match=message):
            Hardware("gpu", devices=devices).cards(jobs)
    with pytest.raises(dqmc.DqmcError, match=r"trainer\.devices=2"):
        Hardware("cpu", devices=[0, 2])


@pytest.mark.parametrize("interrupted_at", [8, 10])
def test_what_callbacks_log_keeps_its_steps_after_a_resume(tmp_path, interrupted_at):
    logged = []
    custom = Customization(callbacks=lambda: [LearningRateMonitor("step")], loggers=[Listing(logged)])
    with pytest.raises(dqmc.DqmcError, match="SIGUSR2"):
        run(RECIPE, folder=tmp_path, custom=custom, sink=interrupt_at(interrupted_at))
    run(RECIPE, folder=tmp_path, custom=custom)
    assert logged == [{"step": step, "lr-Adam": RECIPE.rate_at(step, 24)} for step in (9, 19)]
