import os
import signal

import pytest

from dqmc.reporting.results import read_status
from dqmc.training.checkpoint import read_checkpoint

SIGNALLING = """
import os, signal, time, torch
from pathlib import Path
from lightning.pytorch import Callback

def once(number):
    if not Path("sent").exists():
        Path("sent").touch()
        signal.raise_signal(number)

class Signal(Callback):
    def __init__(self, step, name):
        self.step, self.number = step, getattr(signal, name)

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.step:
            once(self.number)

class SlowToSave(Callback):
    def on_train_batch_start(self, trainer, *_):
        (Path(trainer.default_root_dir).parents[1] / "began").touch()

    def on_save_checkpoint(self, trainer, module, checkpoint):
        time.sleep(2 * int(Path(trainer.default_root_dir).parents[1].name))

def sample(n):
    if n == 32:
        try:
            once(signal.SIGTERM)
        except Exception:
            pass
    return torch.randn(n)
"""
SWEEP = ["-m", "hydra.sweep.dir=sweep"]


@pytest.fixture(autouse=True)
def signalling(commands):
    (commands.folder / "signalling.py").write_text(SIGNALLING)
    earlier = signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a fault must not end the test run
    yield
    assert signal.signal(signal.SIGTERM, earlier) == signal.SIG_IGN


@pytest.mark.parametrize(("name", "step"), [("SIGTERM", 2), ("SIGTERM", 4), ("SIGUSR1", 2)])
def test_a_signal_saves_a_training_and_stops_its_sweep(commands, refused, tiny, name, step):
    callback = f"+callbacks.signal={{_target_:signalling.Signal,step:{step},name:{name}}}"
    job = [*SWEEP, *tiny, "training.steps=4", "seed=0,1", callback]
    sweep = commands.folder / "sweep"
    assert f"stopped by {name}. To go on, run the same command with hydra.sweep.dir={sweep}" in refused("train", *job)
    assert read_checkpoint(sweep / "0/checkpoints/last.ckpt")["global_step"] == step
    assert not (sweep / "1").exists()
    commands.here("train", *job)
    assert all(read_status(sweep / number)["finished"] for number in "01")


def test_a_signal_stops_a_sweep_of_evaluations(commands, refused, without_drawing):
    job = [*SWEEP, "experiment=pretrained", "task.sample=signalling.sample", "n=32", "replicates=2", "seed=0,1"]
    assert "stopped by SIGTERM" in refused("evaluate", *job)
    assert not list(commands.folder.rglob("results.json"))
    commands.here("evaluate", *job)
    assert commands.results("sweep/0") and commands.results("sweep/1")


@pytest.mark.slow
@pytest.mark.parametrize(("send", "workers", "seeds"), [(os.kill, 2, "0,1,2"), (os.killpg, 3, "0,1")])
def test_the_local_launchers_workers_all_save_and_end(commands, tiny, send, workers, seeds):
    """With loaders, and with a job that waits or a worker that has none. The second job takes longer to save."""
    launcher = ["hydra/launcher=local", f"hydra.launcher.n_jobs={workers}", "trainer.workers=1", f"seed={seeds}"]
    endless = ["training.steps=1000000", "training.validate_every=1000000"]
    slow = "+callbacks.slow._target_=signalling.SlowToSave"
    process = commands.start("train", *SWEEP, *tiny, *launcher, *endless, slow)
    commands.wait_for(process, lambda: len(list(commands.folder.rglob("began"))) == 2)
    send(process.pid, signal.SIGTERM)
    output = process.communicate(timeout=120)[0]  # it returns once no process holds the pipe
    assert process.returncode == 1
    assert output.splitlines()[-1].startswith("Error: The sweep was stopped by SIGTERM."), output
    assert "Traceback" not in output
    assert sorted(path.parts[-3] for path in commands.folder.rglob("last.ckpt")) == ["0", "1"]
    assert not (commands.folder / "sweep/2/status.json").exists()


def test_a_launcher_inside_a_swept_experiment_is_refused_unless_the_command_names_one(commands, refused, tiny):
    (folder := commands.folder / "mine/experiment").mkdir(parents=True)
    (folder / "wide.yaml").write_text("# @package _global_\ndefaults: [gmm, override /hydra/launcher: local]\n")
    job = ["--config-dir", "mine", *SWEEP, "experiment=gmm,wide", *tiny, "training.steps=1"]
    assert "experiment=wide has its own launcher settings" in refused("train", *job)
    assert not (commands.folder / "sweep").exists()
    commands.here("train", *job, "hydra/launcher=basic")
    assert read_status(commands.folder / "sweep/1")["finished"]
