"""Run Lightning on a model and its data, from the start or from last.ckpt."""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader

from dqmc.files import remove_partials
from dqmc.training.batches import ResumedOrder, TrainingBatches, TrainingData, ValidationBatches, as_it_is
from dqmc.training.callbacks import AtomicCheckpointIO, Checkpoints, MetricSink, Preemption, Progress
from dqmc.training.checkpoint import read_checkpoint
from dqmc.training.hardware import Hardware
from dqmc.training.module import DiffusionModule
from dqmc.training.recipe import Recipe
from dqmc.training.signals import current_handlers, outlast_preemption, restore_handlers
from dqmc.training.specs import ModelSpec

log = logging.getLogger(__name__)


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
) -> dict[str, Any]:
    """Train, and return the content of the best checkpoint. With a `folder`, write checkpoints there and resume."""
    total, size = recipe.total_steps(len(data.train)), recipe.partial_batch(hardware.ranks)
    checkpoints = Checkpoints(folder)
    callbacks: list[Callback] = [Progress(progress, sink), checkpoints]
    last, done = None, 0
    with ExitStack() as stack:
        stack.enter_context(_contained(hardware.device()))
        if folder is not None:
            callbacks.append(Preemption(folder))
            stack.callback(restore_handlers, current_handlers())
            if rank == 0:
                remove_partials(folder / "best.ckpt")
                remove_partials(folder / "last.ckpt")
            if (folder / "last.ckpt").exists():
                last = folder / "last.ckpt"
                done = read_checkpoint(last)["global_step"]
                log.info(f"Resuming from step {done} of {total}.")
        if done < total:
            options: dict[str, Any] = {"batch_size": None, "collate_fn": as_it_is, "num_workers": hardware.workers}
            if hardware.workers:
                options |= {"worker_init_fn": outlast_preemption, "persistent_workers": True}
            order = ResumedOrder(done * recipe.accumulate, total * recipe.accumulate)
            batches = TrainingBatches(data, size, seed, rank, hardware.ranks)
            validation = ValidationBatches(data, recipe.validation_examples, size, rank, hardware.ranks)
            _trainer(recipe, hardware, total, callbacks).fit(
                DiffusionModule(spec, recipe, total, seed, origin),
                DataLoader(batches, sampler=order, **options),
                DataLoader(validation, **options),
                ckpt_path=last,
            )
    return checkpoints.best if folder is None else read_checkpoint(folder / "best.ckpt")


def _trainer(recipe: Recipe, hardware: Hardware, total: int, callbacks: list[Callback]) -> Trainer:
    device = hardware.device()
    return Trainer(
        accelerator=device.type,
        devices=hardware.cards() if device.type == "cuda" else hardware.processes,
        num_nodes=hardware.nodes,
        strategy="ddp" if hardware.ranks > 1 else "auto",
        precision=hardware.lightning_precision(),
        # Ranks are started by us or by the cluster. Lightning's own launcher would run a whole sweep again.
        plugins=[LightningEnvironment(), AtomicCheckpointIO()],
        max_steps=total,
        max_epochs=-1,
        accumulate_grad_batches=recipe.accumulate,
        gradient_clip_val=recipe.clip_norm,
        val_check_interval=recipe.validate_every * recipe.accumulate,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


@contextmanager
def _contained(device: torch.device) -> Iterator[None]:
    """Silence Lightning's advice, and leave the caller's generators, logging, environment and Ctrl-C as they were."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    python_state, environment, interrupt = random.getstate(), dict(os.environ), signal.getsignal(signal.SIGINT)
    devices = [] if device.type == "cpu" else range(torch.get_device_module(device).device_count())
    forked = torch.random.fork_rng(devices, device_type=device.type if devices else "cuda")
    with forked, warnings.catch_warnings(), torch.inference_mode(False), torch.enable_grad():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            # Lightning would check SLURM's variables against its own way of launching, which is not in use.
            os.environ["SLURM_JOB_NAME"] = "interactive"
            yield
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into an exit
                raise KeyboardInterrupt from None
            raise
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            random.setstate(python_state)
            for name in os.environ.keys() - environment.keys():
                del os.environ[name]
            os.environ.update(environment)
            if interrupt is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt)
