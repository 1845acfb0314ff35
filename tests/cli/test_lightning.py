"""Lightning's and PyTorch's parts, chosen from the command line."""

import csv
import sys

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dqmc
from dqmc.training.checkpoint import read_checkpoint
from tests.cli.wandb_files import offline_runs

pytestmark = pytest.mark.usefixtures("without_drawing")

TRAIN = ["network.width=8", "network.blocks=1", "task.examples=256", "training.steps=20", "training.batch_size=16"]
TRAIN += ["training.validation_examples=64", "training.validate_every=5"]
BRIEFLY = ["n=64", "replicates=2", "estimator=plain"]
STOPPER = """
from lightning.pytorch import Callback

class StopAt(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *others):
        trainer.should_stop |= trainer.global_step == self.step
"""


def last_of(commands, folder):
    return read_checkpoint(commands.folder / folder / "checkpoints/last.ckpt")


def logged(commands, folder, metric):
    with (commands.folder / folder / "metrics.csv").open() as file:
        return {float(row["position"]): float(row["value"]) for row in csv.DictReader(file) if row["metric"] == metric}


def own_config(commands, name, text):
    (path := commands.folder / f"mine/{name}.yaml").parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return ["--config-dir", "mine"]


@pytest.mark.parametrize("trainer", ["cpu", pytest.param("ddp", marks=pytest.mark.slow)])
def test_callbacks_an_optimizer_and_a_scheduler(commands, trainer):
    parts = ["callbacks=[early_stopping,lr_monitor]", "optimizer=adamw", "lr_scheduler=cosine", "optimizer.lr=0.1"]
    never_better = ["callbacks.early_stopping.min_delta=1e9", "callbacks.early_stopping.patience=2"]
    job = [*TRAIN, *parts, *never_better, *BRIEFLY, f"trainer={trainer}", "evaluate=true"]
    commands.here("train", *job, "logger=csv", "hydra.run.dir=job")
    last = last_of(commands, "job")
    assert (last["global_step"], last["optimizer_states"][0]["param_groups"][0]["weight_decay"]) == (15, 0.01)
    cosine = 0.05 * (1 + torch.tensor(9 / 20 * torch.pi).cos().item())
    assert logged(commands, "job", "lr-AdamW") == pytest.approx({9: cosine})
    assert commands.results("job")["provenance"]["training"]["settings"]["callbacks"] == "early_stopping,lr_monitor"


def test_a_users_callback_is_not_needed_to_load_the_model(commands):
    flags = own_config(commands, "callbacks/stopper", "stop:\n  _target_: stopper.StopAt\n  step: 7\n")
    (commands.folder / "mine/stopper.py").write_text(STOPPER)
    commands.here("train", *flags, *TRAIN, "callbacks=stopper", "hydra.run.dir=job")
    del sys.modules["stopper"]
    assert dqmc.load(commands.folder / "job/checkpoints/last.ckpt").origin["step"] == 7
    commands.here("evaluate", *BRIEFLY)


def test_several_loggers_get_the_same_curves(commands):
    job = [*TRAIN, *BRIEFLY, "evaluate=true", "logger=[wandb,tensorboard,csv]", "logger.name=mine"]
    commands.here("train", *job, "hydra.run.dir=job")
    events = EventAccumulator(str(commands.folder / "job/lightning_logs/version_0")).Reload()
    (run,) = offline_runs(commands.folder / "job")
    for metric, axis in (("validation_loss", "step"), ("squared_norm/rmse", "n")):
        curve = logged(commands, "job", metric)
        assert len(curve) > 1
        assert {event.step: event.value for event in events.Scalars(metric)} == pytest.approx(curve)
        assert {point[axis]: point[metric] for point in run.history if metric in point} == curve
    assert (run.name, events.Tags()["images"]) == ("mine", ["figures/convergence"])


def test_a_logger_in_the_templates_style_goes_beside_ours(commands):
    text = "table:\n  _target_: lightning.pytorch.loggers.CSVLogger\n  save_dir: ${hydra:runtime.output_dir}\n"
    flags = own_config(commands, "logger/table", text)
    commands.here("train", *flags, *TRAIN, "logger=[table,csv]", "hydra.run.dir=job")
    theirs = logged(commands, "job", "validation_loss")
    with (commands.folder / "job/lightning_logs/version_0/metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["validation_loss"]]
    assert {int(row["step"]): float(row["validation_loss"]) for row in rows} == theirs


def test_starting_from_other_weights(commands, refused, trained, tiny, capfd):
    unmoved = [*tiny, "training.steps=1", "training.learning_rate=1e-30", "hydra.run.dir=job"]
    start = f"training.init_from={trained.folder / 'run'}"
    assert "trained with network.width=32" in refused("train", *unmoved, start, "network.width=8")
    commands.here("train", *unmoved, start, "prediction=v")
    assert "trained with prediction=drift" in capfd.readouterr().out
    torch.testing.assert_close(last_of(commands, "job")["weights"], read_checkpoint(trained.path)["weights"])


def test_more_steps_extend_a_training_in_its_folder(commands, refused):
    job = [*TRAIN, "lr_scheduler=cosine", "lr_scheduler.T_max=${training.steps}", "callbacks=lr_monitor", "logger=csv"]
    commands.here("train", *job, "training.steps=12", "hydra.run.dir=job")
    assert "training.ema was" in refused("train", *job, "training.ema=0.5", "hydra.run.dir=job")
    commands.here("train", *job, "hydra.run.dir=job")
    commands.here("train", *job, "hydra.run.dir=whole")
    assert list(logged(commands, "job", "validation_loss")) == [5, 10, 12, 15, 20]
    assert logged(commands, "job", "lr-Adam")[19] == logged(commands, "whole", "lr-Adam")[19]


@pytest.mark.parametrize("trainer", ["cpu", pytest.param("ddp", marks=pytest.mark.slow)])
def test_a_dry_run_keeps_nothing(commands, refused, trainer, capfd):
    job = [*TRAIN, "training.steps=1000000", "n=65536", "estimator=plain", f"trainer={trainer}"]
    commands.here("train", *job, "debug=fdr", "evaluate=true", "logger=wandb", "hydra.run.dir=job")
    assert "RQMC" in capfd.readouterr().out
    assert {path.name for path in commands.folder.glob("job/[!.]*")} == {"status.json", "train.log"}
    assert "No training of gmm has finished" in refused("evaluate")


@pytest.mark.parametrize("key", ["logger=null", "~logger", "callbacks=None", "debug=null", "training.clip_norm=None"])
def test_ways_to_say_nothing(commands, monkeypatch, key):
    monkeypatch.setattr(commands, "_arguments", lambda given: [*given, *["logger=none"] * ("logger" not in key)])
    commands.here("train", *TRAIN, "training.steps=1", key, "hydra.run.dir=job")
    assert not offline_runs(commands.folder / "job") and last_of(commands, "job")["global_step"] == 1


def test_a_config_that_an_earlier_release_saved_still_runs(commands):
    commands.here("train", *TRAIN, "hydra.run.dir=job")
    config = yaml.safe_load((commands.folder / "job/.hydra/config.yaml").read_text())
    for key in ("optimizer", "lr_scheduler", "callbacks", "evaluate", "tags"):
        del config[key]
    del config["training"]["init_from"], config["training"]["seed"], config["trainer"]["fast_dev_run"]
    for name, extra in (("saved", {}), ("primary", {"hydra": {"job": {"chdir": False}}})):
        (commands.folder / f"{name}.yaml").write_text(yaml.safe_dump(config | extra))
        arguments = ["--config-path", ".", "--config-name", name, f"hydra.run.dir={name}"]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(commands, "_arguments", list)
            commands.here("train", *arguments)
        torch.testing.assert_close(
            last_of(commands, name)["weights"], last_of(commands, "job")["weights"], atol=0, rtol=0
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["callbacks=early_stopping", "callbacks.early_stopping.monitor=val/acc"], "validation_loss"),
        (["+callbacks.x._target_=torch.nn.ReLU"], "lightning.pytorch.Callback"),
        (["+optimizer.momentum=0.9"], "Unknown optimizer option"),
        (["optimizer.eps=-1"], "Invalid epsilon"),
        (["lr_scheduler=cosine", "+lr_scheduler.interval=day"], "step, epoch"),
        (["+lr_scheduler._target_=torch.optim.lr_scheduler.StepLR"], "step_size"),
        (["logger=csv", "logger._target_=torch.nn.ReLU"], "no Lightning logger"),
        (["trainer.devices=[0,2]"], "trainer.devices=2"),
        (["trainer.max_epochs=3"], "training.epochs"),
        (["training.init_from=nowhere"], "no checkpoint file"),
    ],
)
def test_mistakes(refused, arguments, message):
    assert message in refused("train", *TRAIN, *arguments)


@pytest.mark.slow
def test_lightnings_wandb_logger_gives_each_job_its_own_run(commands):
    text = "_target_: lightning.pytorch.loggers.WandbLogger\nsave_dir: null\noffline: true\n"
    flags = own_config(commands, "logger/theirs", text)
    commands.run("train", "-m", *flags, *TRAIN, "logger=theirs", "seed=0,1", "hydra.sweep.dir=sweep")
    assert [len(offline_runs(commands.folder / f"sweep/{job}")) for job in range(2)] == [1, 1]


ONE_CYCLE = ["lr_scheduler=one_cycle", "training.learning_rate=0.1"]
ADD = "+callbacks.x._target_=lightning.pytorch.callbacks."


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        (ONE_CYCLE, None),
        ([*ONE_CYCLE, "lr_scheduler.max_lr=0.01"], "training.learning_rate has no effect"),
        (["lr_scheduler=cosine", "training.warmup=3"], "training.warmup has no effect"),
        (["lr_scheduler=plateau", "+lr_scheduler.frequency=2"], "lr_scheduler.frequency has no effect"),
        (["optimizer.lr=0.1", "training.learning_rate=0.2"], "optimizer.lr takes its place"),
        (["hydra/launcher=slurm"], "Add -m"),
        ([f"{ADD}ModelCheckpoint", "callbacks=[early_stopping,lr_monitor]"], None),
        ([f"{ADD}ModelCheckpoint", "+callbacks.x.every_n_epochs=2"], "callbacks.x works by epoch"),
        ([f"{ADD}GradientAccumulationScheduler", "+callbacks.x.scheduling={3:2}"], "callbacks.x works by epoch"),
    ],
)
@pytest.mark.filterwarnings("ignore:When using `Trainer")
def test_keys_that_other_keys_make_useless(commands, capfd, arguments, warning):
    commands.here("train", *TRAIN, "training.steps=5", *arguments)
    warnings = [line for line in capfd.readouterr().out.splitlines() if line.startswith("Warning")]
    assert [warning in line for line in warnings] == [True] * bool(warning)
