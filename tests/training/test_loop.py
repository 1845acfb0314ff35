import dataclasses
import os
import signal

import pytest
import torch

import dqmc
from dqmc.training.batches import TensorExamples, TrainingBatches, TrainingData
from dqmc.training.checkpoint import TrainedTransport, read_checkpoint
from dqmc.training.hardware import Hardware
from dqmc.training.loop import train
from dqmc.training.recipe import Recipe
from dqmc.training.resumable import RecipeModule
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport import DDIM, ContinuousVP, DiscreteVP
from dqmc.transport.flow import Coordinates

SAMPLES = TensorExamples(1.5 + 0.5 * dqmc.randn(4096, 1, seed=0))
DATA = TrainingData(SAMPLES, SAMPLES, "a Gaussian")
MLP = {"_target_": "dqmc.networks.MLP", "width": 32, "blocks": 1}
SPEC = ModelSpec([1], None, MLP, describe(ContinuousVP()), "velocity", describe(DDIM(50)), describe(Coordinates()))


def run(recipe, spec=SPEC, data=DATA, **options):
    return train(spec, data, recipe, Hardware("cpu"), seed=0, origin={}, progress=False, **options)


@pytest.mark.parametrize(
    ("prediction", "loss", "schedule"),
    [
        ("noise", "l1", DiscreteVP(100, 1e-3, 0.12)),
        ("sample", "l2", ContinuousVP()),
        ("velocity", "l1", ContinuousVP()),
        ("drift", "l2", DiscreteVP()),
    ],
)
def test_training_learns_a_gaussian(prediction, loss, schedule):
    spec = dataclasses.replace(SPEC, prediction=prediction, schedule=describe(schedule))
    best = run(Recipe(steps=600, learning_rate=1e-2, loss=loss), spec)
    x = TrainedTransport(spec, best["weights"], {}, trust=False)(dqmc.randn(512, 1, seed=0))
    assert (x.mean().item(), x.std().item()) == pytest.approx((1.5, 0.5), abs=0.12)


def test_the_average_follows_its_recursion(tmp_path):
    recipe = Recipe(steps=1, learning_rate=0.1)
    initial = RecipeModule(SPEC, recipe, 1, seed=0, origin={}).network.state_dict()
    run(recipe, folder=tmp_path)
    last = read_checkpoint(tmp_path / "last.ckpt")
    trained = last["state_dict"]["network.head.weight"]
    assert trained.abs().min() > 0
    torch.testing.assert_close(last["weights"]["head.weight"], 0.1 * initial["head.weight"] + 0.9 * trained)


def test_validation_noise_is_fixed_and_the_last_step_is_validated():
    logged = []
    run(Recipe(steps=7, learning_rate=1e-30, validate_every=3), sink=logged.append)
    assert [point["step"] for point in logged] == [3, 6, 7]
    assert len({point["validation_loss"] for point in logged}) == 1


def test_an_epoch_is_shared_among_ranks_with_their_own_noise():
    examples = TensorExamples(torch.arange(24.0)[:, None])
    ranks = [TrainingBatches(TrainingData(examples, examples, ""), 4, 0, rank, 2) for rank in range(2)]
    epochs = [torch.cat([rank[i].clean for rank in ranks for i in range(start, start + 3)]) for start in (0, 3)]
    assert [sorted(epoch.flatten().tolist()) for epoch in epochs] == [list(range(24))] * 2
    assert not torch.equal(*epochs)
    assert not torch.isin(ranks[0][0].noise, ranks[1][0].noise).any()


@pytest.mark.parametrize("accumulate", [1, 2])
@pytest.mark.parametrize("interrupted_at", [4, 10])
def test_a_signal_saves_and_the_resumed_run_is_the_same(tmp_path, accumulate, interrupted_at):
    images = TensorExamples(dqmc.randn(64, (1, 4, 4), seed=0))
    unet = {"_target_": "dqmc.networks.UNet", "width": 4, "multipliers": [1], "blocks": 1, "groups": 2, "dropout": 0.3}
    setup = {"spec": dataclasses.replace(SPEC, shape=[1, 4, 4], network=unet), "data": TrainingData(images, images, "")}
    recipe = Recipe(steps=15, batch_size=8, accumulate=accumulate, validate_every=4, validation_examples=8)
    whole, parts = [], []
    run(recipe, folder=tmp_path / "whole", sink=whole.append, **setup)

    def interrupt(metrics):
        parts.append(metrics)
        if metrics["step"] == interrupted_at:
            os.kill(os.getpid(), signal.SIGUSR2)

    with pytest.raises(dqmc.DqmcError, match=f"SIGUSR2 at step {interrupted_at}"):
        run(recipe, folder=tmp_path / "parts", sink=interrupt, **setup)
    assert signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL
    run(recipe, folder=tmp_path / "parts", sink=parts.append, **setup)
    unclocked = [{str(point | {"examples_per_second": 0}) for point in points} for points in (parts, whole)]
    assert unclocked[0] == unclocked[1]
    first, second = (read_checkpoint(tmp_path / name / "last.ckpt") for name in ("whole", "parts"))
    torch.testing.assert_close(first["state_dict"], second["state_dict"], atol=0, rtol=0)
    assert first["callbacks"] == second["callbacks"]


def test_divergence_is_an_error_and_writes_no_checkpoint(tmp_path):
    with pytest.raises(dqmc.DqmcError, match=r"diverged.*learning_rate"):
        run(Recipe(steps=5, learning_rate=1e30), folder=tmp_path)
    assert not list(tmp_path.iterdir())
