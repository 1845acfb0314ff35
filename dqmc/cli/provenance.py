"""What a result records of the machine and of the model that made it."""

import platform
from importlib.metadata import version
from typing import Any

import torch

from dqmc import __version__
from dqmc.cli.configs.keys import TRAINING_KEYS, task_keys
from dqmc.cli.trainings.training import Training
from dqmc.reporting.series import INCIDENTAL
from dqmc.settings import flatten, is_within
from dqmc.tasks import Task


def machine(device: torch.device, ranks: int) -> dict[str, Any]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "lightning", "hydra-core")}
    return {
        "versions": {"dqmc": __version__, "python": platform.python_version(), **libraries},
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "ranks": ranks,
        "threads": torch.get_num_threads(),
    }


def config_of_model(config: dict[str, Any], task: Task, training: Training) -> dict[str, Any]:
    """The sections of an evaluation's config that belong to the training, as far as the training recorded them."""
    sections = {key: training.settings[key] for key in TRAINING_KEYS if key in training.settings}
    options = training.settings.get("task", {})
    own = {option: options[option] for option in task.training_options or () if option in options}
    return sections | ({"task": config["task"] | own} if own else {})


def training_record(config: dict[str, Any], task: Task, training: Training) -> dict[str, Any]:
    """Its `settings` are flat, with short names. A task option that both jobs use is there if they differ in it."""
    settings, evaluated = {}, flatten(config["task"], "task.")
    for key, value in training.readable().items():
        if not key.startswith("task.") or is_within(key, task_keys(task.training_options)):
            settings[key] = value
        elif value != evaluated.get(key) and not is_within(key, [*INCIDENTAL, *task_keys(task.evaluation_options)]):
            settings[f"training.{key}"] = value
    record = {"settings": settings, "validation_loss": training.validation_loss, "run": training.run()}
    return record | {"model_sha256": training.model_hash()}
