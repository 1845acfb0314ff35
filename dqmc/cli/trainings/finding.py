"""Where trainings are: in the register of finished ones, or below a folder."""

import os
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dqmc.cli.configs.keys import LENGTH_KEYS
from dqmc.cli.trainings.training import Training
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.files import in_natural_order, read_json, write_json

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
