import json
import logging
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

import dqmc
from dqmc.samplers import points

ROOT = Path(__file__).parents[1]
TINY = ["network.width=32", "network.blocks=1", "task.examples=4096", "training.batch_size=128"]
TINY += ["training.validation_examples=256", "training.steps=300", "training.validate_every=100"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", WANDB_ERROR_REPORTING="false")
if os.environ.get("DQMC_DEVICE") != "real":
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
os.environ.update(WANDB_BASE_URL="http://127.0.0.1:9", no_proxy="127.0.0.1")
# Under `make test`, a test's own `make` would take the outer one's variables and announce its folder.
for inherited in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_PROJECT", "HYDRA_FULL_ERROR", "MAKEFLAGS", "MAKELEVEL"):
    os.environ.pop(inherited, None)
torch.set_num_threads(1)
# For fixtures of any scope. `randn` and `stratify` have imported the real one.
FRESH_SEED, _ = points.fresh_seed, [getattr(dqmc, name) for name in dqmc.__all__]
points.fresh_seed = lambda generator=None: 0


@pytest.fixture(scope="session", autouse=True)
def private_wandb_folders(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wandb")
    for name in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        os.environ[name] = str(folder)
    os.environ["NETRC"] = str(folder / "netrc")
    os.environ["XDG_CACHE_HOME"] = str(folder)


@pytest.fixture(autouse=True)
def seeded(request):
    """A call that names no seed gets 0, so that a test may compare two, unless it is marked `fresh_seeds`."""
    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch:  # the fixture would be undone after all others
        if request.node.get_closest_marker("fresh_seeds"):
            patch.setattr(points, "fresh_seed", FRESH_SEED)
        yield


@pytest.fixture(autouse=True)
def validated_distributions():
    """The first torch.compile of a process turns their checks off for good."""
    torch.distributions.Distribution.set_default_validate_args(True)


class Commands:
    """The commands as a user runs them, in a folder whose name has a space."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def _arguments(self, arguments):
        logger = [] if any(argument.startswith("logger=") for argument in arguments) else ["logger=none"]
        return [*arguments, *logger, "progress=false"]

    def start(self, kind, *arguments, env=None):
        command = [sys.executable, str(ROOT / f"{kind}.py"), *self._arguments(arguments)]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        self.started.append(
            subprocess.Popen(command, cwd=self.folder, env=os.environ | (env or {}), process_group=0, **pipes)
        )
        return self.started[-1]

    def run(self, kind, *arguments, env=None, ok=True):
        """In a new process; returns what it printed."""
        process = self.start(kind, *arguments, env=env)
        output = process.communicate(timeout=300)[0]
        assert (process.returncode == 0) == ok, output
        assert "Traceback" not in output, output
        return output

    def here(self, kind, *arguments):
        """In this process, which saves the imports' seconds."""
        from dqmc.cli import main

        root = logging.getLogger()
        handlers, level = root.handlers[:], root.level
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(self.folder)
            patch.setattr(sys, "argv", [f"{kind}.py", *self._arguments(arguments)])
            patch.setattr(sys, "path", sys.path[:])
            patch.setenv("HYDRA_FULL_ERROR", "0")
            try:
                getattr(main, kind)()
            finally:
                root.handlers[:], root.level = handlers, level

    def results(self, folder):
        return json.loads((self.folder / folder / "results.json").read_text())

    def wait_for(self, process, is_ready, seconds=120):
        deadline = time.monotonic() + seconds
        while not is_ready():
            assert process.poll() is None, process.communicate()[0]
            assert time.monotonic() < deadline
            time.sleep(0.005)


@pytest.fixture
def commands(tmp_path):
    (folder := tmp_path / "my runs").mkdir()
    yield (commands := Commands(folder))
    for process in commands.started:
        process.kill()
        process.wait()


@pytest.fixture
def refused(commands, capfd):
    """Run a command that must fail, and return its short message."""

    def run(kind, *arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            commands.here(kind, *arguments)
        message = capfd.readouterr().err
        assert stop.value.code == 1
        assert message.startswith("Error: ")
        assert len([line for line in message.splitlines() if not line.startswith(" ")]) == 1  # a list may follow
        return message

    return run


@pytest.fixture
def without_drawing(monkeypatch):
    """Figures are built, but saved as one pixel: drawing them takes half of a small job's time."""
    from matplotlib.figure import Figure
    from PIL import Image

    monkeypatch.setattr(Figure, "savefig", lambda _, file, **options: Image.new("RGB", (1, 1)).save(file, "png"))


@pytest.fixture
def quick_fit(monkeypatch):
    monkeypatch.setattr(dqmc, "fit", partial(dqmc.fit, train_steps=600, width=32), raising=False)


@pytest.fixture(scope="session")
def tiny():
    return TINY


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A small mixture model, trained by the real command."""
    commands = Commands(tmp_path_factory.mktemp("trained models"))
    commands.here("train", "experiment=gmm", *TINY, "hydra.run.dir=run")
    path = commands.folder / "run/checkpoints/best.ckpt"
    return SimpleNamespace(path=path, option=f"checkpoint={path}", folder=commands.folder)
