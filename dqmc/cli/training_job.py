"""One training job."""

import dataclasses
import logging
import time

import torch

from dqmc.cli.building import from_section, make
from dqmc.cli.folders import claim, register_training
from dqmc.cli.job import Job
from dqmc.cli.ranks import World
from dqmc.cli.tracking import job_tracking
from dqmc.errors import check_integer
from dqmc.tasks import Task
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport.coordinates import Coordinates

log = logging.getLogger(__name__)

DECISIVE_KEYS = ("model", "seed", "task", "network", "schedule", "prediction", "training")


def run_training(job: Job, hardware: Hardware, world: World) -> float | None:
    """Return the best validation loss."""
    config, started = job.config, time.perf_counter()
    check_integer("seed", config["seed"], minimum=0)
    recipe = from_section(Recipe, config, "training")
    recipe.partial_batch(hardware.ranks)
    for key in ("schedule", "solver", "logger"):
        make(config, key)
    task: Task = make(config, "task")
    spec = ModelSpec(
        shape=list(task.shape),
        condition_shape=None if task.condition_shape is None else list(task.condition_shape),
        coordinates=describe(Coordinates()),
        **{key: config[key] for key in ("network", "schedule", "prediction", "solver")},
    )
    with torch.device("meta"):
        parameters = sum(parameter.numel() for parameter in spec.build_network(trust=True).parameters())
    progress = config["progress"] and world.rank == 0
    if config["prepare_only"]:
        task.prepare(config["seed"], progress)
        return None

    if world.rank == 0:
        settings = {key: config[key] for key in DECISIVE_KEYS} | {"identity": task.identity()}
        claim(job.folder, settings, ["checkpoints/*.ckpt", "replicates/*.pt"])
    world.gather(None)
    data = task.training_data(config["seed"], progress)
    spec = dataclasses.replace(spec, coordinates=describe(data.coordinates), names=data.names, dtype=data.dtype)
    origin = {"experiment": config["model"], "task": task.identity(), "data": data.description}
    log.info(f"Training {parameters:,} parameters on {data.description}, in {job.folder}")

    from dqmc.training.loop import train

    folder = job.folder / "checkpoints"
    with job_tracking(job, world) as tracker:
        best = train(
            spec,
            data,
            recipe,
            hardware,
            seed=config["seed"],
            origin=origin,
            folder=folder,
            rank=world.rank,
            progress=progress,
            sink=lambda metrics: tracker.log(metrics, axis="step"),
        )["origin"]
        if world.rank == 0:
            register_training(config, folder / "best.ckpt")
        tracker.summarize({"best_validation_loss": best["validation_loss"], "parameters": parameters})
        tracker.attach_checkpoint(folder / "best.ckpt")
    log.info(
        f"Finished in {time.perf_counter() - started:.0f} s. Best validation loss {best['validation_loss']:.5g}, at "
        f"step {best['step']}: {folder / 'best.ckpt'}"
    )
    return float(best["validation_loss"])
