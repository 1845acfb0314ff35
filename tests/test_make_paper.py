import shlex
import subprocess
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

from dqmc.cli.main import CONFIGS

ROOT = Path(__file__).parents[1]


def dry_run(*variables):
    make = ["make", "--dry-run", "--old-file", ".venv/.installed", "paper", *variables]
    return subprocess.run(make, cwd=ROOT, capture_output=True, text=True)


def configs(*variables):
    """Of each command's last job."""
    for words in map(shlex.split, dry_run(*variables).stdout.replace("\\\n", "").splitlines()):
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
