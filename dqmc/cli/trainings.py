"""The register of finished trainings, and which of them belongs to a task."""

import json
import math
import os
import time
import warnings
from pathlib import Path
from typing import Any

from dqmc.cli.folders import FORMAT_VERSION
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.files import read_json, write_json
from dqmc.tasks import Task
from dqmc.training.checkpoint import read_checkpoint


def _register_folder(config: dict[str, Any]) -> Path:
    return Path(str(config["output_dir"])).absolute() / str(config["model"]) / "finished"


def register_training(config: dict[str, Any], checkpoint: Path, origin: dict[str, Any]) -> None:
    """One small file for each finished training, so that it is found wherever its run folder is."""
    folder = _register_folder(config)
    folder.mkdir(parents=True, exist_ok=True)
    entry = {"checkpoint": os.path.relpath(checkpoint.resolve(), folder.resolve()), "origin": origin}
    write_json(folder / f"{time.time_ns()}-{os.getpid()}.json", {"format_version": FORMAT_VERSION, **entry})


def newest_checkpoint(config: dict[str, Any], task: Task | None = None) -> Path:
    """The newest finished training of `config["model"]` that was for this task."""
    folder, passed_over = _register_folder(config), ""
    for path in sorted(folder.glob("*.json"), reverse=True):
        entry = read_json(path, FORMAT_VERSION)
        if not (checkpoint := (folder / entry["checkpoint"]).resolve()).exists():
            continue
        if task is None:
            return checkpoint
        origin = entry.get("origin") or read_checkpoint(checkpoint)["origin"]
        difference = _other_identity(origin, task) or other_traits(origin, checkpoint, task, config["task"])
        if difference is None:
            return checkpoint
        passed_over = passed_over or f" for this task (the newest had {difference})"
    raise DqmcError(
        f"No training of {config['model']} has finished under {config['output_dir']}{passed_over}. Give "
        f"checkpoint=PATH, or train one, with the same task settings:"
        f"\n    {training_command()} experiment={config['model']}"
    )


def training_command() -> str:
    return "python train.py" if Path("train.py").exists() and Path("dqmc").is_dir() else "dqmc-train"


def _plain(content: dict[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(content)))


def _other_identity(origin: dict[str, Any], task: Task) -> str | None:
    then, now = _plain(origin["task"]), _plain(task.identity())
    for key in sorted(then.keys() | now.keys()):
        if then.get(key) != now.get(key):
            return f"a task whose {key!r} was {then.get(key)}, and now it is {now.get(key)}"
    return None


def _agree(then: Any, now: Any) -> bool:
    """Values of a function are recorded as numbers, which another machine may round in another way."""
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return all(map(_agree, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=2e-5, abs_tol=1e-4)
    return bool(then == now)


def other_traits(origin: dict[str, Any], checkpoint: Path, task: Task, options: dict[str, Any]) -> str | None:
    if "traits" in origin:
        then, now = _plain(origin["traits"]), _plain(task.traits())
    else:  # a checkpoint without them may still lie beside the settings that it was trained with
        path = checkpoint.parents[1] / "settings.json"
        then = read_json(path, FORMAT_VERSION)["settings"].get("task", {}) if path.exists() else {}
        now = {key: options.get(key) for key in task.defining_options}
    changed = [key for key in now if None not in (then.get(key), now[key]) and not _agree(then[key], now[key])]
    return f"another {changed[0]}" if changed else None


def check_origin(origin: dict[str, Any], path: Path, config: dict[str, Any], task: Task, weighted: bool) -> None:
    model, trained_as, difference = config["model"], origin["experiment"], _other_identity(origin, task)
    if trained_as != model:
        cure = f"Use experiment={trained_as}" if difference else f"Add model={trained_as} to use it here"
        raise DqmcError(f"{path} comes from the experiment {trained_as}, not {model}. {cure}, or another checkpoint.")
    if difference:
        raise DqmcError(f"{path} was trained on {difference}. Repeat the task's settings, or train again.")
    if difference := other_traits(origin, path, task, config["task"]):
        if not weighted and getattr(task, "density", lambda: None)() is not None:
            raise DqmcError(
                f"{path} was trained for {difference}, and without weights the answer would be that one's. Train "
                "again, or use estimator=self_normalized."
            )
        warnings.warn(f"{path} was trained for {difference} than this task has.", DqmcWarning, stacklevel=2)
