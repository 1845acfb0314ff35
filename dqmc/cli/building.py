"""From a job's plain config to objects, with every mistake found before the work."""

import dataclasses
import json
import pkgutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from dqmc.cli.command_line import default_values, options
from dqmc.cli.job import Job
from dqmc.cli.ranks import World
from dqmc.cli.saved_work import RunFolder, SavedWork
from dqmc.devices import CPU, check_compile
from dqmc.errors import DqmcError, DqmcWarning, check_choice, check_options, first_line
from dqmc.reporting.loggers import Loggers
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import Optimization, Recipe

T = TypeVar("T")


def make(config: dict[str, Any], key: str, **extra: Any) -> Any:
    """Instantiate the group `key`."""
    node: Any = config.get(key)
    _check_part(key, node)
    target = None
    with suppress(ImportError, AttributeError, ValueError):  # instantiating explains these
        target = pkgutil.resolve_name(node["_target_"])
    check_options(key, target, [option for option in node if not option.startswith("_")])
    try:
        return instantiate({"_convert_": "all"} | node, **extra)
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, DqmcError):
            raise cause from None
        raise DqmcError(
            f"Cannot build the {key} {node['_target_']}: {first_line(cause)}. Check its options."
        ) from error


def parts_of(config: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    """The group `key` holds one part, a list of them, or several by name. One that is null is switched off."""
    node = config.get(key) or {}
    if isinstance(node, list):
        node = dict(enumerate(node))
    is_one = not isinstance(node, dict) or "_target_" in node
    parts = {key: node} if is_one else {f"{key}.{name}": part for name, part in node.items() if part is not None}
    for name in parts:
        _check_part(name, parts[name])
    return parts


def _check_part(key: str, node: Any) -> None:
    if not isinstance(node, dict) or "_target_" not in node:
        raise DqmcError(f"{key} is {node!r}, but must be a config with a _target_. See the options with --help.")


def from_section(kind: type[T], config: dict[str, Any], key: str) -> T:
    assert dataclasses.is_dataclass(kind)
    for option in config[key]:
        check_choice(f"{key} option", option, [field.name for field in dataclasses.fields(kind)])
    return kind(**config[key])


def check_plain(config: dict[str, Any]) -> None:
    for key, default in default_values().items():
        if isinstance(default, bool) and key != "compile" and not isinstance(config[key], bool):
            raise DqmcError(f"{key} must be true or false, not {config[key]!r}.")
    check_compile("compile", config["compile"])
    try:
        json.dumps(config, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise DqmcError("The config holds nan or inf, which JSON cannot. Use a finite number, or null.") from error


# What the work of a job is given, besides the job itself.


@dataclass(frozen=True)
class Context:
    """`warned` collects the job's warnings as they are given."""

    hardware: Hardware
    world: World
    folder: RunFolder
    warned: list[str]

    @property
    def is_first_rank(self) -> bool:
        return self.world.rank == 0

    def accept(self, work: SavedWork, settings: dict[str, Any], recorded: dict[str, Any] | None = None) -> None:
        """All ranks call this once their checks have passed. From here on the folder is this job's."""
        self.world.barrier()
        self.world.by_first_rank(lambda: work.record(settings))
        self.folder.accept(self.is_first_rank, recorded or {})
        self.world.barrier()


# A job's loggers.


def make_loggers(config: dict[str, Any], folder: Path, only_ours: bool = False) -> Loggers:
    """The `logger` key holds one, or several by name. A comparison has `only_ours`: others have one job's folder."""
    loggers = Loggers()
    for name, node in parts_of(config, "logger").items():
        if node == options("logger")["none"] or (only_ours and not node["_target_"].startswith("dqmc.")):
            continue
        from dqmc.reporting.trackers import Tracker  # Lightning takes seconds to import

        in_the_folder = {"save_dir": str(folder)} if node.get("save_dir", "") is None else {}
        logger = make({name: node | in_the_folder}, name)
        if not all(hasattr(logger, method) for method in ("log_metrics", "log_hyperparams", "finalize")):
            raise DqmcError(f"{node['_target_']} is no Lightning logger. Choose one, or wandb, csv or none.")
        (loggers.own if isinstance(logger, Tracker) else loggers.others).append(logger)
    return loggers


@contextmanager
def logging_to(loggers: Loggers, job: Job, world: World, recorded: dict[str, Any]) -> Iterator[Loggers]:
    """The loggers on the first rank, and none on the others. `recorded` corrects the job's config and choices."""
    loggers = loggers if world.rank == 0 else Loggers()
    config = job.config | recorded | {"choices": job.choices | recorded.get("choices", {})}
    with loggers.opened(job.folder, job.name, job.group, job.kind, job.secrets.hide(config)):
        yield loggers


# The callbacks, the optimizer and the scheduler of a config, checked before any data is read.

EPOCH_HOOKS = ("on_train_epoch_start", "on_train_epoch_end")
STEP_HOOKS = ("on_train_batch_start", "on_train_batch_end", "on_before_optimizer_step", "on_after_backward")
VALIDATION_HOOKS = ("on_validation_epoch_end", "on_validation_end")


def make_callbacks(config: dict[str, Any]) -> list[Any]:
    parts = parts_of(config, "callbacks")
    callbacks = {name: make(parts, name) for name in parts}
    if not callbacks:
        return []
    from lightning.pytorch import Callback  # Lightning takes seconds to import
    from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder

    from dqmc.training.module import SPOILERS, TRAINING_METRICS, VALIDATION_METRICS, check_callback

    finders = {BatchSizeFinder | LearningRateFinder: "changes the recipe that the checkpoint records. Sweep with -m"}

    for name, callback in callbacks.items():
        if not isinstance(callback, Callback):
            raise DqmcError(f"{name} is a {type(callback).__name__}. A callback subclasses lightning.pytorch.Callback.")
        check_callback(callback, name, SPOILERS | finders)
        if _works_by_epoch(callback, Callback):
            message = (
                f"{name} works by epoch, and to Lightning the whole training is one epoch, so it acts once at most."
            )
            warnings.warn(f"{message} Let it count steps or validations.", DqmcWarning, stacklevel=2)
    # A callback of the user's own may log further metrics.
    if all(type(callback).__module__.startswith("lightning.") for callback in callbacks.values()):
        for name, callback in callbacks.items():
            if getattr(callback, "monitor", None) is not None:
                check_choice(f"{name}.monitor", callback.monitor, [*VALIDATION_METRICS, *TRAINING_METRICS])
    return list(callbacks.values())


def _works_by_epoch(callback: Any, base: type) -> bool:
    def has(hooks: tuple[str, ...]) -> bool:
        return any(getattr(type(callback), hook) is not getattr(base, hook) for hook in hooks)

    # Those of Lightning's own that can work either way say which by an option.
    is_set_to = (getattr(callback, "every_n_epochs", None) or 0) > 1 or getattr(
        callback, "logging_interval", ""
    ) == "epoch"
    return is_set_to or (has(EPOCH_HOOKS) and not has(STEP_HOOKS + VALIDATION_HOOKS))


def checked_optimization(settings: dict[str, Any], recipe: Recipe) -> Optimization:
    optimization = Optimization(settings["optimizer"], settings["lr_scheduler"])
    optimizer = optimization.make_optimizer([torch.zeros(2, 2, requires_grad=True, device=CPU)], recipe.learning_rate)
    if optimization.lr_scheduler:
        # The number of steps in an epoch is not known yet, and any will do here.
        optimization.period(steps_per_epoch=1)
        optimization.make_scheduler(optimizer, recipe.total_steps(examples=100 * recipe.batch_size), period=1)
    return optimization
