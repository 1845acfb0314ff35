"""One training job, with the evaluation of its model if that is asked for."""

import dataclasses
import logging
import time
from functools import partial
from pathlib import Path
from typing import Any

from dqmc.cli import unused
from dqmc.cli.building import (
    Context,
    checked_optimization,
    from_section,
    logging_to,
    make,
    make_callbacks,
    make_loggers,
)
from dqmc.cli.choosing import TaskMatch, usual_solver
from dqmc.cli.continuing import Continuation, begin_extension, continuation, starting_point
from dqmc.cli.evaluation_job import Evaluation
from dqmc.cli.job import Job
from dqmc.cli.saved_work import CHECKPOINTS, EVALUATED, TRAINED, SavedWork, read_settings
from dqmc.cli.trainings import Training, register_folder, register_training, settings_of, training_choices, weights_hash
from dqmc.errors import DqmcError, as_plain, check_integer
from dqmc.files import check_place, matching, objection_to, receipt_of
from dqmc.reporting.loggers import Loggers, Outcome
from dqmc.settings import without_tags
from dqmc.tasks import Task
from dqmc.tasks.task import Calibrates, Fits, HasCache, HasLabels, KnowsWhatWasSeen, traits_of
from dqmc.training.batches import TrainingData, as_training_data
from dqmc.training.checkpoint import Checkpoint, read_checkpoint, transport_of, write_tensors
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe, foreign_classes
from dqmc.transport.flow import Coordinates

log = logging.getLogger(__name__)


def run_training(job: Job, context: Context) -> float | None:
    """Return the best validation loss, or 0 for a model that needed no network; with evaluate=true, its headline."""
    config, loggers = job.config, make_loggers(job.config, job.folder)
    training = TrainingJob(job, context)
    unused.warn_of_unused(
        job,
        unused.by_a_training_command(job, training.task),
        unused.by_any_job(job, training.task)
        | unused.by_the_training_settings(config, training.task, training.objective),
    )
    if config["prepare_only"]:
        prepare = training.task.prepare if isinstance(training.task, HasCache) else training.task.training_data
        prepare(training.seed, training.progress)
        return None
    evaluation = Evaluation(job, context, training.task) if config["evaluate"] else None
    plan = training.take_folder(evaluation)
    with logging_to(loggers, job, context.world, {"training": training.settings["training"]}) as loggers:
        loss = training.run(plan, loggers)
        if evaluation is None:
            return loss
        training.check_classes(read_checkpoint(training.best, lazily=True))
        return evaluation.run_after(Training.read(training.best), loggers)


class TrainingJob:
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
            **{key: _as_stored(job, key) for key in ("network", "objective", "schedule", "prediction", "solver")},
        )
        self.objective = self.spec.build_objective(trust=True)
        self.settings = settings_of(job)
        self.recipe = from_section(Recipe, self.settings, "training")
        self.recipe.partial_batch(context.hardware.ranks)
        self.optimization = checked_optimization(self.settings, self.recipe)
        make_callbacks(config)
        if context.hardware.options:
            from dqmc.training.loop import check_trainer_options  # Lightning takes seconds to import

            check_trainer_options(context.hardware.options)
        network = self.spec.empty_network(trust=True)
        if foreign_classes(self.spec.network):
            self.spec.probe(network)
        self.parameters = sum(parameter.numel() for parameter in network.parameters())
        self.seed: int = self.settings["training"]["seed"]
        self.progress = config["progress"] and context.is_first_rank
        self.best, self.last = job.folder / "checkpoints/best.ckpt", job.folder / "checkpoints/last.ckpt"
        self.precision = context.hardware.lightning_precision(network)
        if context.hardware.precision == "auto" and self._began_in_float32():
            self.precision = "32-true"
        self.trained_spec = self.spec  # it gets the data's coordinates once there is data
        self.weights, self.parent = None, dict[str, Any]()
        if self.recipe.init_from is not None and not (self.last.exists() or config["prepare_only"]):
            parent = starting_point(str(self.recipe.init_from), self.settings, network.state_dict())
            self.weights, self.parent = dict(parent["weights"]), parent["origin"]

    def _began_in_float32(self) -> bool:
        origin = read_checkpoint(self.last, lazily=True)["origin"] if self.last.exists() else {}
        return bool(origin.get("settings", {}).get("trainer", {}).get("precision") == "32-true")

    def take_folder(self, evaluation: Evaluation | None) -> Continuation:
        job, context, match = self.job, self.context, TaskMatch(self.job.config, self.task)
        # The work of an evaluation in this folder stands and falls with the training's.
        own, nested = read_settings(job.folder), read_settings(job.folder / "replicates")
        patterns = (*TRAINED, *EVALUATED) if nested or (own and "training" not in own) else TRAINED
        work = SavedWork(job, patterns, [self._own_settings()])
        context.world.by_first_rank(lambda: work.settings)
        begun = next((Training.read(path) for path in (self.last, self.best) if path.exists()), None)
        as_begun = match if begun is None else match.as_trained(begun)
        self.task = as_begun.task
        if evaluation is not None:
            evaluation.task = self.task
            if begun is not None:
                evaluation.take_its_usual_solver(begun)
        identity = {"model": job.config["model"], "identity": as_begun.identity}
        plan = context.world.by_first_rank(lambda: continuation(work, self.settings, identity))
        if self.weights is not None and not plan.was_finished:
            plan = dataclasses.replace(plan, init_weights=weights_hash(self.weights)[:8])
        if begun is not None and (difference := match.other_traits(begun)):
            raise work.in_the_way([f"a training for {difference}"])
        if evaluation is not None and not plan.extends:
            evaluation.in_a_training()
        context.world.by_first_rank(lambda: self._claim(work))
        context.world.barrier()  # every rank has read what the first may now change
        if plan.extends and context.is_first_rank:
            begin_extension(job.folder, plan, self._record(plan))
        history = {"extended_from": plan.extended_from, "was_finished": plan.is_done, "init_weights": plan.init_weights}
        recorded = None if evaluation is None else evaluation.usual_parts()
        context.accept(work, identity | {"seed": self.seed} | history | self.settings, recorded)
        return plan

    def _claim(self, work: SavedWork) -> None:
        for path in matching(self.job.folder, CHECKPOINTS):
            if receipt_of(path).exists() and (objection := objection_to(path)):  # it is no work to go on with
                raise work.in_the_way([f"{path.name} {objection}"])
        if not self.context.hardware.fast_dev_run:
            check_place(register_folder(self.job.config))
        check_place(self.best.parent)
        self.context.folder.claim(CHECKPOINTS, work.read_paths(self.settings))

    def _own_settings(self) -> dict[str, Any]:
        task = {key: value for key, value in self.settings["task"].items() if key not in self.task.evaluation_options}
        return self.settings | {"task": task}

    def _record(self, plan: Continuation) -> dict[str, Any]:
        """What the checkpoint says of its training. It is free of folders and evaluations, so equal ones are equal."""
        settings = self._own_settings() | {"extended_from": plan.extended_from}
        if plan.init_weights is not None:
            settings["init_weights"] = plan.init_weights
        budget = {key: value for key, value in self.context.hardware.options.items() if key == "max_time"}
        settings |= {"trainer": {"precision": self.precision} | budget}
        return {"settings": self.job.secrets.hide(settings), "choices": training_choices(self.job)}

    def run(self, plan: Continuation, loggers: Loggers) -> float:
        started = time.perf_counter()
        if plan.is_done:  # its file stays as it is, since evaluations know a checkpoint by its bytes
            origin = read_checkpoint(self.best, lazily=True)["origin"]
            log.info(f"Resuming from step {origin['step']}, the best of a training that has finished.")
        else:
            origin = self._train(plan, loggers)
        if self.context.is_first_rank and not self.context.hardware.fast_dev_run:
            register_training(self.job.config, self.best, origin)
        figures = {"best_validation_loss": origin["validation_loss"], "parameters": self.parameters}
        loggers.log_outcome(Outcome(figures | origin.get("fit", {}), checkpoint=self.best))
        if not origin["step"]:
            unused.warn_of_unused(self.job, unused.without_a_network(), {})
        _log_outcome(origin, time.perf_counter() - started, self.best)
        return float(origin["validation_loss"] or 0.0)

    def _train(self, plan: Continuation, loggers: Loggers) -> dict[str, Any]:
        """Write the finished best.ckpt, and return its origin."""
        record, world = self._record(plan), self.context.world
        origin = {"experiment": self.job.config["model"], "task": self.task.identity(), "traits": traits_of(self.task)}
        if isinstance(self.task, HasLabels):
            origin["labels"] = self.task.labels_record()
        begun = read_checkpoint(self.last) if self.last.exists() else None
        if isinstance(self.task, KnowsWhatWasSeen):
            origin["seen"] = self.task.seen(begun["origin"] if begun else self.parent)
        train_network = partial(self._train_network, origin | record, loggers)
        if isinstance(self.task, Fits):
            content = self.task.fitted(self.spec, self.seed, train_network, self.progress, begun)
        else:
            data = self.task.training_data(self.seed, self.progress)
            content = train_network(as_training_data(data, self.task.shape, self.task.condition_shape), 0)
        origin = as_plain(origin | content["origin"] | record | {"finished": True})
        if (solver := usual_solver(self.job, self.task, content)) != self.job.config["solver"]:
            content = content | {"model": content["model"] | {"solver": solver}}
        world.barrier()  # every rank has read best.ckpt before it is replaced
        if self.context.is_first_rank:
            write_tensors(self.best, self._calibrated(content | {"origin": origin}))
        world.barrier()
        return origin

    def _calibrated(self, content: Checkpoint) -> Checkpoint:
        def model() -> Any:
            return transport_of(content, trust=True).accelerated(device=self.context.hardware.device())

        calibration = self.task.calibration(model, self.seed) if isinstance(self.task, Calibrates) else None
        return content if calibration is None else content | {"model": content["model"] | {"calibration": calibration}}

    def _train_network(self, origin: dict[str, Any], loggers: Loggers, data: TrainingData, number: int) -> Checkpoint:
        """A fit to a density trains its network again on better draws; `number` counts those refits."""
        from dqmc.reporting.trackers import Tracker
        from dqmc.training.loop import Customization, train

        config, hide, prefix = self.job.config, self.job.secrets.hide, f"refit-{number}/" if number else ""
        log.info(f"Training {self.parameters:,} parameters on {data.description}, in {self.job.folder}")
        for logger in loggers.own:
            logger.prefix = prefix
        custom = Customization(
            self.optimization,
            callbacks=partial(make_callbacks, config),
            loggers=[*loggers.others, *loggers.own] or [Tracker()],  # some callbacks need one
            initial_weights=self.weights,
            trust=config["trust_checkpoint"],
        )
        self.trained_spec = self.spec.for_data(data, drops_labels=self.recipe.label_dropout > 0)
        content = train(
            self.trained_spec,
            data,
            self.recipe,
            dataclasses.replace(self.context.hardware, precision=self.precision),
            seed=self.seed,
            origin=origin | {"data": hide(data.description), "traits": origin["traits"] | hide(data.traits)},
            folder=self.best.parent / prefix,
            rank=self.context.world.rank,
            progress=self.progress,
            sink=partial(_log_point, loggers, prefix),
            pictures=partial(loggers.log_samples, self.job.folder) if loggers.own or loggers.others else None,
            custom=custom,
        )
        self.check_classes(content)
        return content

    def check_classes(self, content: Checkpoint) -> None:
        """A checkpoint that was in the folder already may only name the classes that this job names itself."""
        strangers = foreign_classes(content["model"]) - foreign_classes(dataclasses.asdict(self.trained_spec))
        if strangers and not self.job.config["trust_checkpoint"]:
            raise DqmcError(
                f"{self.best} names {min(strangers)!r}, which this job does not, and loading it would run that code. "
                "If you trust the folder, add trust_checkpoint=true."
            )


def _as_stored(job: Job, key: str) -> Any:
    """A checkpoint stands alone, but for a user's class, which takes its text from the environment when it is built."""
    part = job.config[key]
    return without_tags(job.secrets.hide(part, key)) if foreign_classes(part) else part


def _log_point(loggers: Loggers, prefix: str, metrics: dict[str, float]) -> None:
    loggers.log_point({prefix + name: value for name, value in metrics.items()}, f"{prefix}step")


def _log_outcome(origin: dict[str, Any], seconds: float, path: Path) -> None:
    if "fit" in origin:
        log.info("Rung: {rung}, after {evaluations:,} evaluations of the density: {reason}.".format(**origin["fit"]))
    outcome = "No network was needed"
    if origin["step"]:
        outcome = f"Best validation loss {origin['validation_loss']:.5g}, at step {origin['step']}"
    log.info(f"Finished in {seconds:.0f} s. {outcome}: {path}")
