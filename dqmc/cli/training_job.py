"""One training job."""

import logging
import time

from dqmc.cli.building import from_section, make
from dqmc.cli.folders import claim
from dqmc.cli.job import Job
from dqmc.cli.ranks import World
from dqmc.cli.tracking import job_tracking
from dqmc.cli.trainings import other_traits, register_training
from dqmc.errors import DqmcError, as_plain, check_integer
from dqmc.fitting.ladder import Checkpoint
from dqmc.tasks import Task
from dqmc.training.batches import TrainingData
from dqmc.training.checkpoint import read_checkpoint, write_tensors
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport.coordinates import Coordinates

log = logging.getLogger(__name__)

DECISIVE_KEYS = ("model", "seed", "task", "network", "schedule", "prediction", "training")


def run_training(job: Job, hardware: Hardware, world: World) -> float | None:
    """Return the best validation loss, or 0 for a model that needed no network."""
    config, started = job.config, time.perf_counter()
    check_integer("seed", config["seed"], minimum=0)
    if config["checkpoint"] is not None:
        raise DqmcError(
            "checkpoint= chooses the model to evaluate, and training does not read it. To resume a training, repeat "
            "its command with hydra.run.dir=ITS_FOLDER."
        )
    for key in ("schedule", "solver", "logger"):
        make(config, key)
    task: Task = make(config, "task")
    spec = ModelSpec(
        shape=list(task.shape),
        condition_shape=None if task.condition_shape is None else list(task.condition_shape),
        coordinates=describe(Coordinates()),
        **{key: config[key] for key in ("network", "schedule", "prediction", "solver")},
    )
    recipe = from_section(Recipe, config, "training")
    recipe.partial_batch(hardware.ranks)
    parameters = sum(parameter.numel() for parameter in spec.empty_network(trust=True).parameters())
    progress = config["progress"] and world.rank == 0
    if config["prepare_only"]:
        task.prepare(config["seed"], progress)
        return None

    if world.rank == 0:
        settings = {key: config[key] for key in DECISIVE_KEYS} | {"identity": task.identity()}
        claim(job.folder, settings, ["checkpoints/*.ckpt", "replicates/*.pt"])
    world.gather(None)
    origin = {"experiment": config["model"], "task": task.identity(), "traits": task.traits()}
    folder = job.folder / "checkpoints"
    begun = read_checkpoint(folder / "last.ckpt") if (folder / "last.ckpt").exists() else None
    if begun is not None and (difference := other_traits(begun["origin"], folder / "last.ckpt", task, config["task"])):
        raise DqmcError(f"{job.folder} holds a training for {difference}. Use another hydra.run.dir.")

    with job_tracking(job, world) as tracker:

        def train_network(data: TrainingData, number: int) -> Checkpoint:
            from dqmc.training.loop import train

            prefix = f"refit-{number}/" if number else ""
            log.info(f"Training {parameters:,} parameters on {data.description}, in {job.folder}")
            return train(
                spec.for_data(data),
                data,
                recipe,
                hardware,
                seed=config["seed"],
                origin=origin | {"data": data.description, "traits": origin["traits"] | data.traits},
                folder=folder / prefix,
                rank=world.rank,
                progress=progress,
                sink=lambda metrics: tracker.log({prefix + key: metrics[key] for key in metrics}, f"{prefix}step"),
            )

        content = task.fitted(spec, config["seed"], train_network, progress, begun)
        best = origin | content["origin"]
        world.gather(None)  # every rank has read best.ckpt before it is replaced
        if world.rank == 0:
            if "fit" in best:
                write_tensors(folder / "best.ckpt", content | {"origin": as_plain(best)})
            register_training(config, folder / "best.ckpt", best)
        tracker.summarize(
            {"best_validation_loss": best["validation_loss"], "parameters": parameters, **best.get("fit", {})}
        )
        tracker.attach_checkpoint(folder / "best.ckpt")
    outcome = (
        f"Best validation loss {best['validation_loss']:.5g}, at step {best['step']}"
        if best["step"]
        else "No network was needed"
    )
    if "fit" in best:
        log.info("Rung: {rung}, after {evaluations:,} evaluations of the density: {reason}.".format(**best["fit"]))
    log.info(f"Finished in {time.perf_counter() - started:.0f} s. {outcome}: {folder / 'best.ckpt'}")
    return float(best["validation_loss"] or 0.0)
