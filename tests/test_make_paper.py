import json
import os
import shlex
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir

from dqmc.cli.main import CONFIGS

ROOT = Path(__file__).parents[1]


def dry_run(*variables, target="paper"):
    make = ["make", "--dry-run", "--old-file", ".venv/.installed", target, *variables]
    return subprocess.run(make, cwd=ROOT, capture_output=True, text=True)


def command_lines(*variables, target="paper"):
    return map(shlex.split, dry_run(*variables, target=target).stdout.replace("\\\n", "").splitlines())


def configs(*variables):
    """Of each command's last job."""
    for words in command_lines(*variables):
        if words[1:2] in (["train.py"], ["evaluate.py"]):
            last = [f"{key}={value.split(',')[-1]}" for key, _, value in (word.partition("=") for word in words[3:])]
            with initialize_config_dir(str(CONFIGS), version_base="1.3"):
                yield compose(words[1].removesuffix(".py"), last, return_hydra_config=True)


@pytest.mark.parametrize("size", ["quick", "laptop", "full"])
def test_each_evaluation_takes_its_own_training_and_each_command_has_a_fixed_folder(size):
    found = list(configs(f"SIZE={size}"))
    assert [config.name.removesuffix("_paper") for config in found[::2]] == ["gmm", "mnist", "vorticity"]
    for training, evaluation in zip(found[::2], found[1::2], strict=True):
        assert evaluation.checkpoint == f"{training.hydra.sweep.dir}/0/checkpoints/best.ckpt"
        assert (training.task, training.training) == (evaluation.task, evaluation.training)
        assert training.name.endswith("_paper") == (size == "full")
    folders = {Path(config.hydra.sweep.dir) for config in found}
    assert len(folders) == 6 and all(folder.is_relative_to(f"outputs/paper/{size}") for folder in folders)


def test_a_users_overrides_win_and_reach_only_their_experiment():
    found = list(configs("SIZE=quick", "WITH=seed=3 replicates=5", "MNIST=training.steps=7"))
    assert [config.training.steps == 7 for config in found] == [False, False, True, True, False, False]
    assert all((config.seed, config.replicates) == (3, 5) for config in found)


@pytest.mark.parametrize("size", ["huge", "", "quick laptop"])
def test_an_unknown_size_is_refused(size):
    refused = dry_run(f"SIZE={size}")
    assert refused.returncode and "Choose quick, laptop or full" in refused.stderr


def test_the_full_size_keeps_its_gpus_whatever_else_is_given():
    assert {config.trainer.accelerator for config in configs("SIZE=full", "WITH=logger=csv")} == {"gpu"}
    slurm = list(configs("SIZE=full", "WITH=hydra/launcher=slurm_ddp trainer.devices=4"))
    assert [config.trainer.devices for config in slurm] == [1, 1, 4, 4, 4, 4]


IN_ONE_PROCESS = """
import importlib.util, json, sys
from dqmc.cli import main, report

assert importlib.util.find_spec("dqmc.apps") is None
for sys.argv in json.loads(sys.argv[1]):
    {"train.py": main.train, "evaluate.py": main.evaluate, ".venv/bin/dqmc-report": report.main}[sys.argv[0]]()
"""


@pytest.mark.slow
def test_the_papers_experiments_need_no_application(tmp_path, tiny):
    shutil.copytree(ROOT / "dqmc", tmp_path / "dqmc", ignore=shutil.ignore_patterns("apps"))
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    digits = np.random.default_rng(0).integers(256, size=(40, 28, 28), dtype=np.uint8)
    (tmp_path / "train-images-idx3-ubyte").write_bytes(struct.pack(">4I", 2051, *digits.shape) + digits.tobytes())
    unet = "network.width=8 training.steps=2 training.validation_examples=8 training.batch_size=4 n=32 replicates=2"
    flows = "task.grid=[32,17] task.frames=10 task.train=2 task.validation=1 task.test=2 study.contexts=2 n=4"
    mixture = [*tiny, "n=256", "replicates=4", "logger=csv"]
    small = [f"MIXTURE={' '.join(mixture)}", f"MNIST={unet} task.folder=.", f"VORTICITY={unet} {flows}"]
    lines = [[*words, *mixture] for words in command_lines(target="run")]
    lines += command_lines("SIZE=quick", "WITH=logger=csv", *small)
    commands = [words[words[0].endswith("python") :] for words in lines if "--cfg" not in words]

    script = [sys.executable, "-c", IN_ONE_PROCESS, json.dumps(commands)]
    done = subprocess.run(script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "tuned (auto" in done.stdout and "Missing" not in done.stdout
    assert len(list(tmp_path.glob("outputs/paper/quick/figure-[1-5].pdf"))) == 5
