"""Run Lightning on a model and its data, from the start or from last.ckpt."""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, Strategy

from dqmc.devices import CPU
from dqmc.errors import DqmcError, DqmcWarning, check_integer, check_options, first_line
from dqmc.files import remove_partials
from dqmc.settings import LIGHTNINGS_KEYS
from dqmc.training.batches import TrainingData
from dqmc.training.callbacks import AtomicCheckpointIO, Checkpoints, Preemption
from dqmc.training.checkpoint import read_checkpoint
from dqmc.training.hardware import Hardware, Placement, current_handlers, pass_on, restore_handlers
from dqmc.training.recipe import Optimization, Recipe
from dqmc.training.resumable import RecipeData, RecipeModule
from dqmc.training.specs import ModelSpec
from dqmc.training.watching import MetricSink, PictureSink, Progress, SampleGrid

log = logging.getLogger(__name__)

# Lightning's advice is not for our users, but what the callbacks that they chose say is.
LOG_LEVELS = {
    "lightning.pytorch": logging.ERROR,
    "lightning.fabric": logging.ERROR,
    "lightning.pytorch.callbacks": logging.INFO,
    "lightning.pytorch.profilers": logging.INFO,
}
LOG_EVERY = 10
# The Trainer's arguments that do not pass through, each with the reason.
ONE_EPOCH = "the whole training is one epoch of numbered batches, so that it resumes exactly"
RESERVED = {
    **dict.fromkeys(("min_steps", "min_epochs"), "the length is training.steps or training.epochs"),
    **dict.fromkeys(("limit_train_batches", "overfit_batches", "check_val_every_n_epoch"), ONE_EPOCH),
    **dict.fromkeys(("reload_dataloaders_every_n_epochs", "use_distributed_sampler"), ONE_EPOCH),
    **dict.fromkeys(("limit_test_batches", "limit_predict_batches"), "a training neither tests nor predicts"),
    **dict.fromkeys(("enable_checkpointing", "barebones"), "a training's result is its checkpoint"),
    "limit_val_batches": "training.validation_examples sets that",
    "num_sanity_val_steps": "each validation writes a checkpoint. For a trial, use trainer.fast_dev_run",
    "plugins": "dqmc starts the ranks and writes the checkpoints itself",
    "default_root_dir": "hydra.run.dir sets that",
    "enable_progress_bar": "progress sets that",
    "callbacks": "callbacks sets that",
    "logger": "logger sets that",
    **{key.removeprefix("trainer."): f"here that is {ours}" for key, ours in LIGHTNINGS_KEYS.items()},
}
STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_false", "ddp_find_unused_parameters_true")


@dataclass(frozen=True)
class Customization:
    """What a user has put in place of the defaults.

    `callbacks` makes new ones for each network. What they log goes to `loggers`.
    With `trust`, their saved state may hold objects of any class.
    """

    optimization: Optimization = field(default_factory=Optimization)
    callbacks: Callable[[], list[Callback]] = list
    loggers: Sequence[Logger] = ()
    initial_weights: dict[str, torch.Tensor] | None = None
    trust: bool = False


def train(
    spec: ModelSpec,
    data: TrainingData,
    recipe: Recipe,
    hardware: Hardware,
    *,
    seed: int,
    origin: dict[str, Any],
    folder: Path | None = None,
    rank: int = 0,
    progress: bool = True,
    sink: MetricSink = lambda metrics: None,
    pictures: PictureSink | None = None,
    custom: Customization | None = None,
) -> dict[str, Any]:
    """Train, and return the content of the best checkpoint. With a `folder`, write checkpoints there and resume."""
    custom, total = custom or Customization(), recipe.total_steps(len(data.train))
    last = folder / "last.ckpt" if folder is not None and (folder / "last.ckpt").exists() else None
    done, is_over = (0, False) if last is None else _progress_in(last, total)
    checkpoints, users = Checkpoints(folder), custom.callbacks()
    callbacks = [
        Progress(progress and not _has_bar(users), sink, hardware.options.get("log_every_n_steps", LOG_EVERY)),
        *users,
        checkpoints,
    ]
    if pictures is not None and len(spec.shape) == 3:
        callbacks.insert(1, SampleGrid(data, pictures))
    with ExitStack() as stack:
        stack.enter_context(_contained(hardware.device()))
        # In torch 2.11, Adam counts its steps on the default device, and then refuses another than its weights'.
        if torch.get_default_device() not in (CPU, hardware.device()):
            stack.enter_context(CPU)
        if folder is not None:
            callbacks.append(preemption := Preemption(folder))
            # One that came in the last step has not been answered, and a sweep must still hear of it.
            stack.callback(_pass_on_all, preemption.pending)
            stack.callback(restore_handlers, current_handlers())
            if rank == 0:
                remove_partials(folder / "best.ckpt")
                remove_partials(folder / "last.ckpt")
        if not is_over:
            module = RecipeModule(
                spec,
                recipe,
                total,
                seed,
                origin,
                optimization=custom.optimization,
                scheduler_period=custom.optimization.period(len(data.train) / recipe.batch_size),
                initial_weights=custom.initial_weights,
                is_monitored=bool(users),
                is_compiled=hardware.compiles(total),
            )
            loggers = list(custom.loggers) if users else []
            trainer = _trainer(module, hardware, callbacks, loggers, folder, custom.trust)
            batches = RecipeData(module, data, hardware, seed, rank, range(done, total))
            trainer.fit(module, datamodule=batches, ckpt_path=last)
            stopper = "A callback or trainer.max_time" if "max_time" in hardware.options else "A callback"
            if not trainer.global_step:
                raise DqmcError(f"{stopper} stopped the training before its first step, so there is no model.")
            if trainer.global_step == done:
                message = f"{stopper} stopped the training at once, so the model is still that of step {done}."
                warnings.warn(message, DqmcWarning, stacklevel=2)
            elif trainer.global_step < total:
                log.info(f"{stopper} stopped the training at step {trainer.global_step} of {total}.")
    return checkpoints.best if folder is None else read_checkpoint(folder / "best.ckpt")


def _pass_on_all(signals: set[int]) -> None:
    for number in sorted(signals):
        pass_on(number)


def _progress_in(last: Path, total: int) -> tuple[int, bool]:
    """The steps that are done, and whether that is all. A callback's stop holds until the training is made longer."""
    saved = read_checkpoint(last, lazily=True)
    done = saved["global_step"]
    if done < total and saved.get("was_stopped") and saved["total_steps"] == total:
        log.info(f"A callback stopped this training at step {done} of {total}.")
        return done, True
    log.info(f"Resuming from step {done} of {total}.")
    return done, done >= total


def _has_bar(callbacks: list[Callback]) -> bool:
    return any(isinstance(callback, ProgressBar) for callback in callbacks)


def check_trainer_options(options: dict[str, Any]) -> None:
    """Of those that a user passes through to Lightning."""
    check_options("trainer", Trainer, options)
    for name in options.keys() & RESERVED.keys():
        raise DqmcError(f"trainer.{name} cannot be set: {RESERVED[name]}.")
    if options.get("strategy", "auto") not in STRATEGIES:
        raise DqmcError(
            f"trainer.strategy must be one of {', '.join(STRATEGIES)}: dqmc starts the ranks itself, and each holds "
            "the whole average. For another, train a dqmc.training.DiffusionModule under your own Trainer."
        )
    check_integer("trainer.log_every_n_steps", options.get("log_every_n_steps", LOG_EVERY))
    for name, form in {"max_time": "DD:HH:MM:SS", "profiler": "simple, advanced or pytorch"}.items():
        if isinstance(options.get(name), int | float):
            raise DqmcError(f"trainer.{name} is {options[name]}. Give it as {form}.")
    others = {name: value for name, value in options.items() if name != "strategy"}
    try:
        with _contained(CPU):
            Trainer(**others, accelerator="cpu", logger=False)
    except Exception as error:
        raise DqmcError(f"Lightning refuses trainer.{' or '.join(options)}: {first_line(error)}") from error


class _LaunchedRanks(LightningEnvironment):
    """Ranks are started by us or by the cluster, since Lightning's own launcher would run a whole sweep again.

    Lightning would number them node by node, in equal shares. SLURM need not, so the launcher's numbers hold.
    """

    def __init__(self, placement: Placement | None) -> None:
        super().__init__()
        self.placement = placement

    def set_global_rank(self, rank: int) -> None:
        super().set_global_rank(self.placement.rank if self.placement else rank)

    def set_world_size(self, size: int) -> None:
        super().set_world_size(self.placement.size if self.placement else size)


def _strategy(hardware: Hardware) -> Strategy:
    """Lightning is told the device. By itself it takes the local rank for the card, which a task may not see."""
    device = hardware.device()
    if hardware.ranks == 1:
        return SingleDeviceStrategy(device)
    has_unused = hardware.options.get("strategy") == STRATEGIES[-1]
    return DDPStrategy(parallel_devices=[device] * hardware.ranks_on_node, find_unused_parameters=has_unused)


def _trainer(
    module: RecipeModule,
    hardware: Hardware,
    callbacks: list[Callback],
    loggers: list[Logger],
    folder: Path | None,
    trust: bool,
) -> Trainer:
    device, recipe = hardware.device(), module.recipe
    options: dict[str, Any] = {"log_every_n_steps": LOG_EVERY, "enable_model_summary": False} | hardware.options
    options["strategy"] = _strategy(hardware)
    return Trainer(
        **options,
        accelerator=device.type,
        devices=[device.index] if hardware.on_gpu else 1,
        num_nodes=hardware.nodes,
        precision=hardware.lightning_precision(module.network),
        plugins=[_LaunchedRanks(hardware.placement), AtomicCheckpointIO(trust)],
        max_steps=module.total_steps,
        max_epochs=-1,
        accumulate_grad_batches=recipe.accumulate,
        gradient_clip_val=recipe.clip_norm,
        val_check_interval=recipe.validate_every * recipe.accumulate,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
        callbacks=callbacks,
        logger=loggers or False,
        default_root_dir=folder and folder / "callbacks",
        enable_progress_bar=_has_bar(callbacks),
    )


@contextmanager
def _contained(device: torch.device) -> Iterator[None]:
    """Silence Lightning's advice, and leave the caller's generators, logging, environment and Ctrl-C as they were."""
    levels = {logging.getLogger(name): logging.getLogger(name).level for name in LOG_LEVELS}
    python_state, environment, interrupt = random.getstate(), dict(os.environ), signal.getsignal(signal.SIGINT)
    numpy_state = np.random.get_state()
    devices = [] if device.type == "cpu" else range(torch.get_device_module(device).device_count())
    forked = torch.random.fork_rng(devices, device_type=device.type if devices else "cuda")
    with forked, warnings.catch_warnings(), torch.inference_mode(False), torch.enable_grad():
        warnings.filterwarnings("ignore", module=r"lightning(?!\.pytorch\.callbacks)")
        for name, level in LOG_LEVELS.items():
            logging.getLogger(name).setLevel(level)
        own_handlers = (lightning := logging.getLogger("lightning")).handlers
        try:
            lightning.handlers = [] if logging.getLogger().hasHandlers() else own_handlers  # both would print
            # Lightning would check SLURM's variables against its own way of launching, which is not in use.
            os.environ["SLURM_JOB_NAME"] = "interactive"
            yield
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into an exit
                raise KeyboardInterrupt from None
            raise
        finally:
            lightning.handlers = own_handlers
            for logger, level in levels.items():
                logger.setLevel(level)
            random.setstate(python_state)
            np.random.set_state(numpy_state)
            for name in os.environ.keys() - environment.keys():
                del os.environ[name]
            os.environ.update(environment)
            if interrupt is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt)
