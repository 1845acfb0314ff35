"""One training, as its checkpoint and the files beside it describe it."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from dqmc.cli.configs.keys import TRAINING_KEYS, recorded_value
from dqmc.cli.configs.shipped import groups, option_name
from dqmc.cli.saved_work import read_settings
from dqmc.cli.trainings.settings import Settings, training_settings
from dqmc.digests import content_digest
from dqmc.errors import DqmcError
from dqmc.files import in_natural_order
from dqmc.reporting.status import read_status
from dqmc.reporting.wandb_tracker import recorded_run
from dqmc.settings import flatten
from dqmc.training.checkpoint import read_checkpoint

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

    def model_hash(self) -> str:
        """Of its settings and weights. Unlike the file's, it is the same whichever solver was saved with them."""
        content = read_checkpoint(self.checkpoint)
        if not (weights := content["weights"]):  # a fit that needed no network is all in its coordinates
            return content_digest(self.checkpoint)
        parts = [self.settings, self.origin["task"], weights_hash(weights)]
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
