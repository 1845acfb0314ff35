"""The module under a user's own Trainer, and users' own data and networks under ours."""

import dataclasses
import itertools

import lightning
import pytest
import torch
from diffusers import UNet2DModel
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import ChainDataset, DataLoader, Dataset, SubsetRandomSampler, TensorDataset

import dqmc
from dqmc.networks import MLP
from dqmc.training import DiffusionModule
from dqmc.training.batches import as_training_data
from dqmc.training.checkpoint import read_checkpoint
from dqmc.training.loop import Customization, check_trainer_options
from dqmc.training.recipe import Recipe
from dqmc.training.specs import describe
from dqmc.transport import EDM, Denoising, Euler
from tests.training.test_customization import assert_same_weights, interrupt_at
from tests.training.test_loop import SPEC, run

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:.*weight_norm:FutureWarning")

LABELS = (torch.arange(512) % 4 == 0).long()
POINTS = 4.0 * LABELS[:, None] - 1 + 0.5 * dqmc.randn(512, 1, seed=0)
Z = dqmc.randn(512, 1, seed=0)


def fit(module, *tensors, path=None, resumed=None, epochs=1, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=epochs, enable_model_summary=False, accelerator="cpu", **quiet, **options)
    data = TensorDataset(*tensors) if len(tensors) > 1 else tensors[0]
    trainer.fit(module, DataLoader(data, 128, shuffle=True), DataLoader(data, 512), ckpt_path=resumed)
    if path is not None:
        trainer.save_checkpoint(path)
    return trainer


@pytest.mark.parametrize("objective", ["diffusion", "flow", "edm"])
def test_it_learns_classes_under_any_trainer_and_loads_again(objective, tmp_path):
    module = DiffusionModule(MLP([1], [2], width=32, blocks=2), objective, classes=["low", "high"], learning_rate=0.01)
    fit(module, POINTS, LABELS, path=tmp_path / "last.ckpt", epochs=75, check_val_every_n_epoch=75)
    model = module.transport(solver="heun", steps=16)
    high = model.given("high")(Z)
    assert (high.mean().item(), high.std().item()) == pytest.approx((3, 0.5), abs=0.2)
    assert dqmc.estimate(lambda x: x[:, 0] > 1, model, n=128, replicates=2).value == pytest.approx(0.25, abs=0.02)
    loaded = DiffusionModule.load_from_checkpoint(tmp_path / "last.ckpt")
    torch.testing.assert_close(loaded.state_dict(), module.state_dict())
    for again in (loaded.transport("heun", 16), dqmc.load(tmp_path / "last.ckpt", solver="heun", steps=16)):
        assert torch.equal(again.given(1, guidance=2)(Z), model.given("high", guidance=2)(Z))


def test_validation_repeats_and_a_resumed_trainer_keeps_what_was_measured(tmp_path):
    module = DiffusionModule(MLP([1], width=8), "edm", learning_rate=1e-30)
    first = fit(module, POINTS, path=tmp_path / "last.ckpt").callback_metrics["val_loss"]
    again = DiffusionModule(MLP([1], width=8), "edm", learning_rate=1e-30)
    assert fit(again, POINTS, resumed=tmp_path / "last.ckpt", epochs=2).callback_metrics["val_loss"] == first
    assert again.objective.sigma_data == pytest.approx(1.8, abs=0.1)


def test_a_checkpoint_of_the_command_loads_as_a_module(trained):
    for name in ("best.ckpt", "last.ckpt"):
        path, z = trained.path.with_name(name), dqmc.randn(4, 2, seed=0)
        assert torch.equal(DiffusionModule.load_from_checkpoint(path).transport()(z), dqmc.load(path)(z))


class Waves(nn.Module):
    def __init__(self, kind="buffer"):
        super().__init__()
        self.kind, self.layer = kind, nn.Linear(9, 1)
        self.embedding = nn.Embedding(2, 1)
        if kind == "attribute":
            self.frequencies = 4 * torch.randn(8)
        else:
            self.register_buffer("frequencies", 4 * torch.randn(8))
        if kind == "normed":
            nn.utils.weight_norm(self.layer)
        if kind == "masked":
            prune.random_unstructured(self.layer, "weight", 0.5)
        self.mask = nn.Parameter(torch.ones(9, dtype=torch.bool), requires_grad=False)

    def forward(self, x, t, label=None):
        output = self.layer(self.mask * torch.cat([x, (t[:, None] * self.frequencies).sin()], 1))
        return output if label is None else output + self.embedding(label)


def test_a_users_network_needs_trust_or_itself_and_must_be_the_same(tmp_path):
    path, module = tmp_path / "last.ckpt", DiffusionModule(Waves())
    fit(module, POINTS, LABELS, path=path)
    with pytest.raises(dqmc.DqmcError, match="trust=True"):
        DiffusionModule.load_from_checkpoint(path)
    for options in ({"trust": True}, {"network": Waves()}):
        loaded = DiffusionModule.load_from_checkpoint(path, **options)
        assert torch.equal(loaded.transport().given(1)(Z), module.transport().given(1)(Z))
    (other := Waves()).forward = lambda *inputs: 2 * Waves.forward(other, *inputs)
    with pytest.raises(dqmc.DqmcError, match="does not rebuild"):
        DiffusionModule.load_from_checkpoint(path, network=other)
    with pytest.raises(dqmc.DqmcError, match="does not rebuild"):
        fit(DiffusionModule(Waves("attribute")), POINTS, path=path)


class RandomTable(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.table = nn.Linear(1, 1), torch.randn(2, 1)

    def forward(self, x, t, condition):
        return self.layer(x) + condition @ self.table


@pytest.mark.parametrize("classes", [2, None])
def test_random_features_of_the_condition_are_found_at_the_first_save(classes, tmp_path):
    with pytest.raises(dqmc.DqmcError, match="does not rebuild"):
        fit(DiffusionModule(RandomTable(), classes=classes), POINTS, torch.eye(2)[LABELS], path=tmp_path / "a.ckpt")


class Subclass(DiffusionModule):
    def __init__(self, width=8):
        super().__init__(MLP([1], width=width), "edm")
        self.save_hyperparameters()


def test_an_objective_that_is_built_again_must_be_the_one_that_was_trained(tmp_path):
    fit(module := Subclass(width=4), POINTS, path=(path := tmp_path / "last.ckpt"))
    for loaded in (
        Subclass.load_from_checkpoint(path, strict=False),
        DiffusionModule.load_from_checkpoint(path, objective=EDM()),
    ):
        assert torch.equal(loaded.transport()(Z), module.transport()(Z))
    with pytest.raises(dqmc.DqmcError, match=r"rho=7\.0"):
        DiffusionModule.load_from_checkpoint(path, objective=EDM(rho=5))
    with pytest.raises(dqmc.DqmcError, match="EDM"):
        fit(DiffusionModule(MLP([1], width=4)), POINTS, resumed=path, epochs=2)


def test_a_diffusers_unet_takes_classes(tmp_path):
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [8]}
    network = UNet2DModel(in_channels=1, out_channels=1, norm_num_groups=4, num_class_embeds=3, **blocks)
    module, z = DiffusionModule(network, "flow"), dqmc.randn(8, (1, 4, 4), seed=0)
    fit(module, z, LABELS[:8], path=tmp_path / "last.ckpt")
    model, theirs = dqmc.load(tmp_path / "last.ckpt", trust=True, steps=1), module.average.model
    none, second = (theirs(z, 1000.0 * torch.ones(8), torch.full((8,), label)).sample for label in (2, 1))
    torch.testing.assert_close(model.given(1, guidance=2)(z), z - (2 * second - none))


@pytest.mark.parametrize(
    ("tensors", "options", "message"),
    [
        ((POINTS, LABELS), {}, "classes=False"),
        ((POINTS.byte(),), {}, "Convert them to floats"),
        ((POINTS.repeat(1, 2),), {}, r"x of shape \(32, 2\)"),
        ((POINTS,), {"callbacks": [EMAWeightAveraging()]}, "moving average"),
        ((POINTS,), {"precision": "bf16-true"}, "bf16-mixed"),
    ],
)
def test_mistakes(tensors, options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        fit(DiffusionModule(MLP([1], width=8)), *tensors, **options)


# Under dqmc's own loop.

RECIPE = Recipe(steps=8, batch_size=8, learning_rate=0.05, validate_every=4, validation_examples=8)


def waves(kind):
    return dataclasses.replace(SPEC, network={"_target_": f"{__name__}.Waves", "kind": kind})


@pytest.mark.parametrize("kind", ["normed", "masked"])
def test_computed_weights_train_and_load(kind, tmp_path):
    run(RECIPE, waves(kind), folder=tmp_path)
    layer = dqmc.load(tmp_path / "last.ckpt", trust=True).network.layer
    layer(torch.zeros(1, 9))
    assert (layer.weight == 0).sum() == (4 if kind == "masked" else 0)


class SwapsForValidation(lightning.Callback):
    def on_validation_epoch_start(self, trainer, module):
        module.average.head.bias.data += 1

    def on_validation_epoch_end(self, trainer, module):
        module.average.head.bias.data -= 1


def test_a_checkpoint_that_would_be_another_model_is_not_written(tmp_path):
    for spec, callbacks in [(waves("attribute"), list), (SPEC, lambda: [SwapsForValidation()])]:
        with pytest.raises(dqmc.DqmcError, match="does not rebuild"):
            run(RECIPE, spec, folder=tmp_path, custom=Customization(callbacks=callbacks))
        assert not list(tmp_path.iterdir())


@dataclasses.dataclass(frozen=True)
class Silent(Denoising):
    def weight(self, t):
        return 0.0


def test_a_users_objective_gets_the_schedule_and_is_stored():
    spec = dataclasses.replace(SPEC, objective={"_target_": f"{__name__}.Silent"}, prediction="noise")
    assert spec.build_objective(trust=True) == Silent(prediction="noise")
    assert run(RECIPE, spec)["origin"]["validation_loss"] == 0


class Mine(Euler):
    pass


def test_a_solver_that_is_replaced_needs_no_trust(tmp_path):
    run(RECIPE, dataclasses.replace(SPEC, solver=describe(Mine(3))), folder=tmp_path)
    with pytest.raises(dqmc.DqmcError, match="trust=True"):
        dqmc.load(tmp_path / "best.ckpt")
    assert dqmc.load(tmp_path / "best.ckpt", solver="dpm").solver == dqmc.transport.DPM(3)


class Jittered(Dataset):
    classes = ("same", "same")

    def __len__(self):
        return len(POINTS)

    def __getitem__(self, index):
        return POINTS[index] + torch.rand(1), int(LABELS[index])


def test_a_dataset_with_random_transforms_and_dropped_labels_resumes_exactly(tmp_path):
    data = as_training_data(Jittered(), (1,), (2,))
    assert sum(data.classes.values()) == 512 - len(data.validation) == 487
    assert data.classes["same 1"] == pytest.approx(122, abs=6)
    setup = {"spec": dataclasses.replace(SPEC, condition_shape=[2]).for_data(data, drops_labels=True), "data": data}
    run(RECIPE, folder=tmp_path / "whole", **setup)
    with pytest.raises(dqmc.DqmcError, match="SIGUSR2"):
        run(RECIPE, folder=tmp_path / "parts", sink=interrupt_at(4), **setup)
    run(RECIPE, folder=tmp_path / "parts", **setup)
    assert_same_weights(tmp_path / "whole", tmp_path / "parts")
    assert read_checkpoint(tmp_path / "whole/best.ckpt")["model"]["can_be_guided"]


def test_a_data_modules_split_is_kept():
    class Halves(lightning.LightningDataModule):
        def setup(self, stage):
            self.numbers, self.order = torch.arange(8.0)[:, None], torch.randperm(8).tolist()

        def train_dataloader(self):
            return DataLoader(self.numbers, sampler=SubsetRandomSampler(self.order[:6]))

        def val_dataloader(self):
            return DataLoader(self.numbers, sampler=SubsetRandomSampler(self.order[6:]))

    def parts():
        data = as_training_data(Halves(), (1,), None)
        return [each.read(torch.arange(len(each)), 0)[0].flatten().tolist() for each in (data.train, data.validation)]

    assert sorted(itertools.chain(*parts())) == list(range(8)) and parts() == parts()
    Halves.on_after_batch_transfer = lambda self, batch, number: 2 * batch
    with pytest.raises(dqmc.DqmcError, match="on_after_batch_transfer would not run"):
        parts()
    with pytest.raises(dqmc.DqmcError, match="__len__"):
        as_training_data(ChainDataset([]), (1,), None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_epochs": 3}, "training.epochs"),
        ({"limit_train_batches": 3}, "resumes exactly"),
        ({"strategy": "fsdp"}, "your own Trainer"),
        ({"max_time": 5}, "DD:HH:MM:SS"),
        ({"profiler": "quick"}, "Lightning refuses trainer.profiler"),
        ({"profilr": "simple"}, "Did you mean 'profiler'"),
    ],
)
def test_the_trainers_arguments_that_are_refused(options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        check_trainer_options(options)


def test_the_trainers_other_arguments_pass_through(commands, tiny, capfd):
    options = ["trainer.max_time={microseconds:1}", "trainer.profiler=simple", "+trainer.detect_anomaly=false"]
    commands.here("train", *tiny, *options, "hydra.run.dir=run")
    assert read_checkpoint(commands.folder / "run/checkpoints/best.ckpt")["origin"]["step"] == 1
    assert "Profiler Report" in "".join(capfd.readouterr())


def test_the_data_is_measured_on_a_training_batch():
    x = torch.cat([0.05 * Z[:512], Z, Z, Z])  # the first validation batch is the faint part
    module = DiffusionModule(MLP([1], width=8), "edm")
    sampled = []
    fit(module, x, callbacks=LambdaCallback(on_validation_end=lambda _, module: sampled.append(module.transport())))
    assert len(sampled) == 2
    assert module.objective.sigma_data == pytest.approx(0.87, abs=0.2)


@pytest.mark.parametrize("objective", ["diffusion", "flow", "edm"])
def test_a_network_is_never_told_the_time_0(objective):
    class Logarithm(nn.Module):
        def forward(self, x, t):
            return x * t.log()[:, None].sin()

    assert dqmc.transport.FlowTransport(Logarithm(), 1, objective=objective).using(steps=4)(Z).isfinite().all()


@dataclasses.dataclass(frozen=True)
class Edited(dqmc.transport.FlowMatching):
    pass


def test_an_objective_whose_code_has_changed_is_refused(tmp_path, monkeypatch):
    fit(DiffusionModule(MLP([1], width=8), Edited()), POINTS, path=tmp_path / "last.ckpt")
    run(RECIPE, dataclasses.replace(SPEC, objective=describe(Edited())), folder=tmp_path / "run")
    loaders = [dqmc.load, DiffusionModule.load_from_checkpoint]
    ways = list(itertools.product(loaders, [tmp_path / "last.ckpt", tmp_path / "run/best.ckpt"]))
    monkeypatch.setattr(Edited, "weight", lambda self, t: 2.0)  # this does not change what the output means
    for load, path in ways:
        assert load(path, trust=True).objective == Edited()
    monkeypatch.setattr(Edited, "target", lambda self, t: (1.0, -1.0))
    for load, path in ways:
        with pytest.raises(dqmc.DqmcError, match="Edited has changed since"):
            load(path, trust=True)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(1, 1), nn.Linear(1, 1)
        self.second.weight = self.first.weight

    def get_extra_state(self):
        return {"version": 1}

    def set_extra_state(self, state):
        assert state == {"version": 1}

    def forward(self, x, t):
        return self.second(self.first(x))


def test_loading_keeps_tied_weights_and_refuses_what_it_cannot_change(tmp_path):
    fit(DiffusionModule(Tied()), POINTS, path=(path := tmp_path / "last.ckpt"))
    network = DiffusionModule.load_from_checkpoint(path, lambda storage, _: storage, trust=True).network
    assert network.first.weight is network.second.weight
    with pytest.raises(dqmc.DqmcError, match="keeps the names"):
        DiffusionModule.load_from_checkpoint(path, trust=True, classes=["a", "b"])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_network_is_refused_and_the_cure_can_be_loaded(tmp_path):
    with pytest.raises(dqmc.DqmcError, match=r"module\.network\.compile"):
        DiffusionModule(torch.compile(MLP([1], width=8), backend="eager"))
    module = DiffusionModule(MLP([1], width=8))
    module.network.compile(backend="eager")
    fit(module, POINTS, path=tmp_path / "last.ckpt")
    assert torch.equal(dqmc.load(tmp_path / "last.ckpt")(Z), module.transport()(Z))


def test_a_fused_optimizer_is_clipped_in_bfloat16(commands, tiny):
    job = [*tiny, "training.steps=3", "trainer.precision=bf16-mixed", "optimizer=sgd"]
    weights, fused = [], ["+optimizer.fused=true"]
    for name, options in enumerate([["training.clip_norm=1e-3"], ["training.clip_norm=1e-3", *fused], fused]):
        commands.here("train", *job, *options, f"hydra.run.dir=run{name}")
        saved = read_checkpoint(commands.folder / f"run{name}/checkpoints/best.ckpt")["weights"]
        weights.append(torch.cat([each.flatten() for each in saved.values()]))
    assert (weights[0] - weights[1]).norm() < 0.01 * (weights[0] - weights[2]).norm()
