"""Trainings on disk: the settings that made each, and where they are."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from dqmc.cli.command_line import LENGTH_KEYS, TRAINING_KEYS, groups, option_name, recorded_value
from dqmc.cli.job import Job
from dqmc.cli.saved_work import read_settings
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.files import content_digest, in_natural_order, read_json, write_json
from dqmc.reporting.results import read_status, recorded_run
from dqmc.settings import flatten
from dqmc.training.checkpoint import read_checkpoint
from dqmc.training.recipe import ADAM
from dqmc.training.specs import DENOISING

# The settings that make a model, in one form for a new job, a checkpoint and a folder of an earlier release.

Settings = dict[str, Any]


def training_settings(config: dict[str, Any]) -> Settings:
    """From a config, or from the settings.json of any release. A setting that has two spellings gets one."""
    optimizer, training = dict(config.get("optimizer") or ADAM), {"init_from": None} | config["training"]
    if (rate := optimizer.pop("lr", None)) is not None:
        training["learning_rate"] = rate
    if training.get("seed") is None:
        training["seed"] = config["seed"]
    return {
        "task": config["task"],
        "network": config["network"],
        "objective": config.get("objective") or DENOISING,
        "schedule": config["schedule"],
        "prediction": recorded_value("prediction", config["prediction"]),
        "training": training,
        "optimizer": optimizer,
        "lr_scheduler": config.get("lr_scheduler") or {},
        "callbacks": config.get("callbacks") or {},
    }


def settings_of(job: Job) -> Settings:
    """A callback that writes into its job's folder is the same callback in every job."""

    def relative(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: relative(value) for key, value in node.items()}
        return node.replace(str(job.folder), "${hydra:runtime.output_dir}") if isinstance(node, str) else node

    settings = training_settings(job.config)
    return settings | {"callbacks": relative(settings["callbacks"])}


def training_choices(job: Job) -> dict[str, str]:
    return {
        group: str(recorded_value(group, option)) for group, option in job.choices.items() if group in TRAINING_KEYS
    }


# One training, as its checkpoint and the files beside it describe it.

# The folders, beside best.ckpt, that keep what a training was before it was made longer.
EARLIER = "earlier-"


@dataclass(frozen=True)
class Training:
    """`settings` lacks the sections that are not known, and `choices` the groups whose option was not recorded."""

    checkpoint: Path
    origin: dict[str, Any]
    settings: Settings
    choices: dict[str, str]

    @classmethod
    def read(cls, checkpoint: Path) -> "Training":
        content = read_checkpoint(checkpoint, lazily=True)
        origin = content["origin"]
        settings = origin.get("settings") or _released_settings(checkpoint, content["model"])
        settings = settings | {"objective": settings.get("objective") or content["model"].get("objective", DENOISING)}
        return cls(checkpoint, origin, settings, origin.get("choices", {}))

    @property
    def run_folder(self) -> Path | None:
        return next((path.parent for path in self.checkpoint.parents[:2] if path.name == "checkpoints"), None)

    @property
    def place(self) -> Path:
        """The shortest path that checkpoint= takes for it."""
        is_runs_best = self.checkpoint.parts[-2:] == ("checkpoints", "best.ckpt")
        return self.checkpoint.parents[1] if is_runs_best else self.checkpoint

    @property
    def validation_loss(self) -> float | None:
        return self.origin.get("validation_loss")

    @property
    def is_finished(self) -> bool:
        if self.records_its_end:
            return bool(self.origin.get("finished"))
        if self.run_folder is None or read_status(self.run_folder).get("finished", True):
            return True
        # The status may be that of a later command: one that evaluates, or one that an earlier release refused.
        if (read_settings(self.run_folder) or {}).get("was_finished"):
            return True
        last, steps = self.checkpoint.with_name("last.ckpt"), self.settings.get("training", {}).get("steps")
        return last.exists() and read_checkpoint(last, lazily=True)["global_step"] == steps

    @property
    def records_its_end(self) -> bool:
        """The checkpoints of earlier releases do not say whether their training has finished."""
        return "settings" in self.origin

    @property
    def names(self) -> dict[str, str]:
        """The short name of each part."""
        known = [group for group in groups() if group in TRAINING_KEYS and group in self.settings]
        return {group: self.choices.get(group) or option_name(group, self.settings[group]) for group in known}

    def readable(self) -> dict[str, Any]:
        """Flat, as the command line would set them."""
        return self.names | flatten(self.settings)

    @property
    def had_a_time_budget(self) -> bool:
        """Its other settings then do not say how long it was."""
        return "max_time" in self.settings.get("trainer", {})

    def model_hash(self) -> str:
        """Of its settings and weights. Unlike the file's, it is the same whichever solver was saved with them."""
        content = read_checkpoint(self.checkpoint)
        if not (weights := content["weights"]):  # a fit that needed no network is all in its coordinates
            return content_digest(self.checkpoint)
        settings = {key: part for key, part in self.settings.items() if part != DENOISING}  # as stored results have it
        parts = [settings, self.origin["task"], weights_hash(weights)]
        if "calibration" in content["model"]:
            parts.append(content["model"]["calibration"])
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()

    def earlier(self) -> list["Training"]:
        """What it was at each length at which it had finished before, the latest first."""
        if self.checkpoint.name != "best.ckpt":
            return []
        paths = self.checkpoint.parent.glob(f"{EARLIER}*/best.ckpt")
        return [Training.read(path) for path in reversed(in_natural_order(paths))]

    def versions(self) -> list["Training"]:
        return [self, *self.earlier()]

    def run(self) -> dict[str, Any]:
        """Where it was trained, and the name and the id of its wandb run, as far as they are known."""
        if self.run_folder is None:
            return {}
        name = read_status(self.run_folder).get("name")
        return {"folder": str(self.run_folder), "name": name} | recorded_run(self.run_folder)


def weights_hash(weights: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256()
    for weight in weights.values():
        digest.update(weight.contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _released_settings(checkpoint: Path, model: dict[str, Any]) -> Settings:
    """Earlier releases kept them only in the run's folder. A checkpoint on its own still has its model's."""
    stored: dict[str, Any] = {}
    with suppress(DqmcError):  # a file of that name need not be ours
        if checkpoint.parent.name == "checkpoints":
            stored = read_settings(checkpoint.parents[1]) or {}
        elif checkpoint.parent.name.startswith(EARLIER):
            stored = read_settings(checkpoint.parent) or {}
    needed_no_network = model["network"]["_target_"].endswith(".Zero")
    if "training" in stored and (needed_no_network or stored["network"] == model["network"]):
        return training_settings(stored) | {"extended_from": []}
    prediction = recorded_value("prediction", model["prediction"])
    return {"network": model["network"], "schedule": model["schedule"], "prediction": prediction}


# Where trainings are: in the register of finished ones, or below a folder.

FORMAT_VERSION = 1


def register_folder(config: dict[str, Any]) -> Path:
    return Path(str(config["output_dir"])).absolute() / str(config["model"]) / "finished"


def register_training(config: dict[str, Any], checkpoint: Path, origin: dict[str, Any]) -> None:
    """One small file for each finished training, so that it is found wherever its run folder is."""
    folder = register_folder(config)
    origin = {key: value for key, value in origin.items() if key != "labels"}  # a grid may take megabytes
    entry = {"checkpoint": os.path.relpath(checkpoint.resolve(), folder.resolve()), "origin": origin}
    write_json(folder / f"{time.time_ns()}-{os.getpid()}.json", {"format_version": FORMAT_VERSION, **entry}, owner=None)


def registered(config: dict[str, Any]) -> Iterator[Training]:
    """The finished trainings of `config["model"]`, the newest first. A folder may since have been used for another."""
    folder, seen = register_folder(config), set()
    for entry in sorted(folder.glob("*.json"), reverse=True):
        checkpoint = (folder / read_json(entry, FORMAT_VERSION)["checkpoint"]).resolve()
        if checkpoint in seen or not checkpoint.exists():
            continue
        seen.add(checkpoint)
        if (training := _readable(checkpoint)) is not None and training.origin["experiment"] == config["model"]:
            if not training.records_its_end or training.is_finished:
                yield training
            yield from training.earlier()


def own_checkpoint(folder: Path) -> Path | None:
    """That of a run's folder, or of its checkpoints/. A sweep's folder has none of its own."""
    return next((path for path in (folder / "checkpoints/best.ckpt", folder / "best.ckpt") if path.is_file()), None)


def with_earlier_lengths(trainings: list[Training], keys: Iterable[str]) -> list[Training]:
    """What a training was before it was made longer is only offered where one of the `keys` asks for a length."""
    if set(keys).isdisjoint(LENGTH_KEYS):
        return trainings
    return [version for training in trainings for version in training.versions()]


def below(folder: Path) -> list[Training]:
    """The one training of a run's folder, or the finished ones of a sweep's, in the order of its jobs."""
    if (checkpoint := own_checkpoint(folder)) is not None:
        if not (training := Training.read(checkpoint)).is_finished:
            message = f"The training in {folder} has not finished. Its best checkpoint so far is taken."
            warnings.warn(message, DqmcWarning, stacklevel=2)
        return [training]
    found = [each for path in in_natural_order(folder.rglob("checkpoints/best.ckpt")) if (each := _readable(path))]
    finished = [training for training in found if training.is_finished]
    if not finished:
        raise DqmcError(f"There is no finished training below {folder}. Give the folder of a training, or of a sweep.")
    if unfinished := [str(training.place) for training in found if training not in finished]:
        warnings.warn(f"Left out, since they have not finished: {', '.join(unfinished)}.", DqmcWarning, stacklevel=2)
    return finished


def _readable(checkpoint: Path) -> Training | None:
    """One damaged file must not hide the other trainings."""
    try:
        return Training.read(checkpoint)
    except DqmcError as error:
        warnings.warn(f"A training is left out: {error}", DqmcWarning, stacklevel=2)
        return None
