"""One training job, with the evaluation of its model if that is asked for."""

import logging
import time
from functools import partial
from pathlib import Path
from typing import Any

from dqmc.cli.building import from_section, make
from dqmc.cli.configs import unused
from dqmc.cli.context import Context
from dqmc.cli.evaluation_job import Evaluation
from dqmc.cli.job import Job
from dqmc.cli.lightning_parts import checked_optimization, make_callbacks
from dqmc.cli.tracking import job_tracking, make_trackers
from dqmc.cli.trainings.continuing import begin_extension, continuation
from dqmc.cli.trainings.finding import register_training
from dqmc.cli.trainings.matching import TaskMatch
from dqmc.cli.trainings.settings import settings_of, training_choices
from dqmc.cli.trainings.starting import initial_weights
from dqmc.cli.trainings.training import Training
from dqmc.errors import DqmcError, as_plain, check_integer
from dqmc.fitting.ladder import Checkpoint
from dqmc.reporting.trackers import Tracker, Trackers
from dqmc.tasks import Task
from dqmc.training.batches import TrainingData
from dqmc.training.checkpoint import read_checkpoint, write_tensors
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport.coordinates import Coordinates

log = logging.getLogger(__name__)


def run_training(job: Job, context: Context) -> float | None:
    """Return the best validation loss, or 0 for a model that needed no network; with evaluate=true, its headline."""
    config, trackers = job.config, make_trackers(job)
    fit = Fit(job, context)
    unused.warn_of_unused(
        job,
        unused.by_a_training_command(job, fit.task),
        unused.by_any_job(job, fit.task) | unused.by_the_training_settings(config),
    )
    if config["prepare_only"]:
        fit.task.prepare(fit.seed, fit.progress)
        return None
    evaluation = Evaluation(job, context, fit.task) if config["evaluate"] else None
    fit.take_folder(evaluation)
    with job_tracking(job, context.world, trackers, {"training": fit.settings["training"]}) as tracker:
        loss = fit.run(tracker)
        return loss if evaluation is None else evaluation.run_after(Training.read(fit.best), tracker)


class Fit:
    """The training that a job describes. Making it checks the config, and touches neither data nor folder."""

    def __init__(self, job: Job, context: Context) -> None:
        self.job, self.context, config = job, context, job.config
        check_integer("seed", config["seed"], minimum=0)
        if config["checkpoint"] is not None:
            raise DqmcError(
                "checkpoint= chooses the model to evaluate. To start from its weights, give training.init_from=. To "
                "resume a training, repeat its command with hydra.run.dir=ITS_FOLDER."
            )
        for key in ("schedule", "solver"):
            make(config, key)
        self.task: Task = make(config, "task")
        self.spec = ModelSpec(
            shape=list(self.task.shape),
            condition_shape=None if self.task.condition_shape is None else list(self.task.condition_shape),
            coordinates=describe(Coordinates()),
            **{key: config[key] for key in ("network", "schedule", "prediction", "solver")},
        )
        self.settings = settings_of(job)
        self.recipe = from_section(Recipe, self.settings, "training")
        self.recipe.partial_batch(context.hardware.ranks)
        self.optimization = checked_optimization(self.settings, self.recipe)
        make_callbacks(config)
        network = self.spec.empty_network(trust=True)
        self.parameters = sum(parameter.numel() for parameter in network.parameters())
        self.seed: int = self.settings["training"]["seed"]
        self.progress = config["progress"] and context.is_first_rank
        self.best, self.last = job.folder / "checkpoints/best.ckpt", job.folder / "checkpoints/last.ckpt"
        self.weights = None
        if self.recipe.init_from is not None and not (self.last.exists() or config["prepare_only"]):
            self.weights = initial_weights(str(self.recipe.init_from), self.settings, network.state_dict())

    def take_folder(self, evaluation: Evaluation | None) -> None:
        job, context, match = self.job, self.context, TaskMatch(self.job.config, self.task)
        identity = {"model": job.config["model"], "identity": match.identity}
        plan = continuation(job.folder, self.settings, identity)
        if self.last.exists() and (difference := match.other_traits(Training.read(self.last))):
            raise DqmcError(f"{job.folder} holds a training for {difference}. Use another hydra.run.dir.")
        if evaluation is not None and not plan.extends:
            evaluation.check_earlier_one()

        # Nothing here depends on the folder or the evaluation, so that equal trainings give equal files.
        task = {key: value for key, value in self.settings["task"].items() if key not in self.task.evaluation_options}
        settings = self.settings | {"task": task, "extended_from": plan.extended_from}
        settings["trainer"] = {"precision": context.hardware.lightning_precision()}
        self.record = {"settings": settings, "choices": training_choices(job)}
        self.origin = {"experiment": job.config["model"], "task": self.task.identity(), "traits": self.task.traits()}
        self.is_done = plan.was_finished and not plan.extends
        context.world.gather(None)  # every rank has read what the first may now change
        if plan.extends and context.is_first_rank:
            begin_extension(job.folder, plan, self.record)
        context.accept(identity | {"seed": self.seed, "extended_from": plan.extended_from} | self.settings)

    def run(self, tracker: Trackers) -> float:
        started, world = time.perf_counter(), self.context.world
        begun = read_checkpoint(self.last) if self.last.exists() else None
        content = self.task.fitted(self.spec, self.seed, partial(self._train_network, tracker), self.progress, begun)
        best = self.origin | content["origin"] | self.record | {"finished": True}
        world.gather(None)  # every rank has read best.ckpt before it is replaced
        if self.context.is_first_rank:
            if not self.is_done:  # evaluations know a checkpoint by its bytes
                write_tensors(self.best, content | {"origin": as_plain(best)})
            if not self.context.hardware.fast_dev_run:
                register_training(self.job.config, self.best, best)
        world.gather(None)
        figures = {"best_validation_loss": best["validation_loss"], "parameters": self.parameters}
        tracker.summarize(figures | best.get("fit", {}))
        tracker.attach_checkpoint(self.best)
        if not best["step"]:
            unused.warn_of_unused(self.job, unused.without_a_network(), {})
        _log_outcome(best, time.perf_counter() - started, self.best)
        return float(best["validation_loss"] or 0.0)

    def _train_network(self, tracker: Trackers, data: TrainingData, number: int) -> Checkpoint:
        """A fit to a density trains its network again on better draws; `number` counts those refits."""
        from dqmc.training.loop import Customization, train

        config, prefix = self.job.config, f"refit-{number}/" if number else ""
        log.info(f"Training {self.parameters:,} parameters on {data.description}, in {self.job.folder}")
        custom = Customization(
            self.optimization,
            callbacks=partial(make_callbacks, config),
            loggers=tracker.lightning_loggers(),
            sink=partial(_log_point, tracker.without_lightning(), prefix),
            initial_weights=self.weights,
            trust=config["trust_checkpoint"],
        )
        traits = self.origin["traits"] | data.traits
        return train(
            self.spec.for_data(data),
            data,
            self.recipe,
            self.context.hardware,
            seed=self.seed,
            origin=self.origin | self.record | {"data": data.description, "traits": traits},
            folder=self.best.parent / prefix,
            rank=self.context.world.rank,
            progress=self.progress,
            sink=partial(_log_point, tracker, prefix),
            custom=custom,
        )


def _log_point(tracker: Tracker, prefix: str, metrics: dict[str, float]) -> None:
    tracker.log({prefix + name: value for name, value in metrics.items()}, f"{prefix}step")


def _log_outcome(origin: dict[str, Any], seconds: float, path: Path) -> None:
    if "fit" in origin:
        log.info("Rung: {rung}, after {evaluations:,} evaluations of the density: {reason}.".format(**origin["fit"]))
    outcome = "No network was needed"
    if origin["step"]:
        outcome = f"Best validation loss {origin['validation_loss']:.5g}, at step {origin['step']}"
    log.info(f"Finished in {seconds:.0f} s. {outcome}: {path}")
