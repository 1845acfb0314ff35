"""Run folders: one job at a time in each, never mixed with another job's work, and findable when finished."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dqmc.errors import DqmcError
from dqmc.files import read_json, write_json
from dqmc.reporting.results import flatten

FORMAT_VERSION = 1
# The processes of a killed job take a moment to end.
LOCK_SECONDS = 3


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / ".lock", timeout=LOCK_SECONDS))
        except Timeout:
            raise DqmcError(f"Another job is running in {folder}. Wait for it, or use another hydra.run.dir.") from None
        yield


def claim(folder: Path, settings: dict[str, Any], work: list[str]) -> None:
    """Record what determines this job's numbers; refuse if files matching `work` were made with other settings."""
    path = folder / "settings.json"
    if path.exists():
        before, now = flatten(read_json(path, FORMAT_VERSION)["settings"]), flatten(settings)
        changed = [key for key in sorted(before.keys() | now.keys()) if before.get(key) != now.get(key)]
        if changed and any(any(folder.glob(pattern)) for pattern in work):
            listed = "; ".join(f"{key} was {before.get(key)}, now {now.get(key)}" for key in changed[:3])
            raise DqmcError(
                f"{folder} holds the work of a different job ({listed}). Repeat the earlier settings to go on with "
                "it, or use another hydra.run.dir."
            )
    write_json(path, {"format_version": FORMAT_VERSION, "settings": settings})


def _register_folder(config: dict[str, Any]) -> Path:
    return Path(str(config["output_dir"])).absolute() / str(config["model"]) / "finished"


def register_training(config: dict[str, Any], checkpoint: Path) -> None:
    """One small file for each finished training, so that it is found wherever its run folder is."""
    folder = _register_folder(config)
    folder.mkdir(parents=True, exist_ok=True)
    relative = os.path.relpath(checkpoint.resolve(), folder.resolve())
    write_json(
        folder / f"{time.time_ns()}-{os.getpid()}.json", {"format_version": FORMAT_VERSION, "checkpoint": relative}
    )


def newest_checkpoint(config: dict[str, Any]) -> Path:
    folder = _register_folder(config)
    for entry in sorted(folder.glob("*.json"), reverse=True):
        checkpoint = (folder / read_json(entry, FORMAT_VERSION)["checkpoint"]).resolve()
        if checkpoint.exists():
            return checkpoint
    raise DqmcError(
        f"No training of {config['model']} has finished under {config['output_dir']}. Give checkpoint=PATH, or make "
        f"one with:\n    {training_command()} experiment={config['model']}"
    )


def training_command() -> str:
    return "python train.py" if Path("train.py").exists() and Path("dqmc").is_dir() else "dqmc-train"
