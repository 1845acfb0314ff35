"""One evaluation: a job of its own, or the end of a training's."""

import dataclasses
import logging
import math
import platform
from collections.abc import Callable
from functools import cached_property
from importlib.metadata import version
from typing import Any

import torch

from dqmc import __version__
from dqmc.cli import unused
from dqmc.cli.building import Context, logging_to, make, make_loggers
from dqmc.cli.choosing import TaskMatch, Wanted, chosen_training, usual_solver
from dqmc.cli.command_line import TRAINING_KEYS, groups, option_name, options, task_keys
from dqmc.cli.job import Job
from dqmc.cli.saved_work import EVALUATED, TRAINED, SavedWork, check_evaluation, check_private_noise, read_settings
from dqmc.cli.trainings import Training
from dqmc.devices import uses_bfloat16
from dqmc.errors import DqmcError
from dqmc.estimators.plan import AutomaticBase, AutomaticEstimator, AutomaticSampler, Plain, Plan
from dqmc.files import content_digest, matching, value_digest
from dqmc.reporting.loggers import Loggers
from dqmc.reporting.report import build_report
from dqmc.reporting.results import NAME, Run
from dqmc.reporting.series import INCIDENTAL, decisive_settings, named_report
from dqmc.settings import flatten, is_within
from dqmc.studies.examples import examples_of, gives_the_same_examples, spent_on_checks
from dqmc.studies.study import ReplicateStore, Study
from dqmc.tasks import ExpectationTask, Task
from dqmc.tasks.task import (
    BringsModel,
    ChoosesClass,
    OwnModel,
    SparesTruths,
    defines_the_model,
    has_cases,
)
from dqmc.training.checkpoint import load, read_checkpoint
from dqmc.training.specs import build
from dqmc.transport.flow import FlowTransport, class_number
from dqmc.wrapping.sampling import SamplingFunctionTransport

log = logging.getLogger(__name__)

UNUSED_SOLVER = {"_target_": "dqmc.transport.Euler", "steps": 32, "spacing": "linear"}


def run_evaluation(job: Job, context: Context) -> float | None:
    """Return the study's headline: the RMSE at the largest n, or the RSD where there is no exact value."""
    loggers, task = make_loggers(job.config, job.folder), make(job.config, "task")
    evaluation = Evaluation(job, context, task)
    if "training" in (read_settings(job.folder) or {}) and matching(job.folder, TRAINED):
        raise DqmcError(f"{job.folder} holds the work of a different job, a training. Use another hydra.run.dir.")
    work, task = SavedWork(job, EVALUATED, []), evaluation.task
    stored = context.world.by_first_rank(lambda: work.settings)
    begun_with = None if stored is None or job.config["overwrite"] else stored.get("checkpoint")
    model, training = _own_model(task, evaluation.device, evaluation.plan), None
    reasons = unused.by_an_evaluation_command(job, task, has_own_model=model is not None)
    unused.warn_of_unused(job, reasons, unused.by_any_job(job, task))
    if model is None:
        training = evaluation.choose_training(begun_with)
        model = evaluation.load(training, trust=job.config["trust_checkpoint"])
    else:
        _check_own_model(job)
        if model.revision is not None:
            log.info(f"Model: {model.description}")

    settings = evaluation.settings(model.digest)
    work.parts += [settings, training and [training.settings.get(key) for key in ("network", "objective", "schedule")]]
    # No checkpoint's hash says that the weights of a task's own model are still the same.
    examples = (
        model.transport,
        evaluation.plan,
        task.shown_samples if isinstance(task, ExpectationTask) else 2,
        evaluation.store,
    )
    evaluation.check_folder(work, settings, lambda: training is not None or gives_the_same_examples(*examples))
    recorded = {} if training is None else config_of_model(job.config, task, training)
    context.accept(work, settings, recorded | evaluation.usual_parts())
    if training is None:
        check_private_noise(model.transport, evaluation.store)
        examples_of(*examples, is_checked=True)
    of_training = {} if training is None else {"training_run": training.run(), "choices": training.names}
    with logging_to(loggers, job, context.world, evaluation.recorded_config(training) | of_training) as loggers:
        return evaluation.run(model, training, work, loggers)


class Evaluation:
    """The study that a job describes. Making it checks the config, before any model is trained or loaded."""

    def __init__(self, job: Job, context: Context, task: Task) -> None:
        self.is_plain_by_choice = type(make(job.config, "estimator")) is Plain
        job = _with_its_estimator(job, task)
        self.job, self.context, self.task, self.device = job, context, task, context.hardware.device()
        foreign = _options_of_other_studies(job.config["study"])
        self.config = config = job.config
        if foreign:
            self.config = config = config | {"study": {k: v for k, v in config["study"].items() if k not in foreign}}
        self.study: Study = make(config, "study")
        self._usual = {key: value for key, value in self.study.defaults.items() if not _is_chosen(job, key)}
        if context.hardware.fast_dev_run:  # it has its own sizes
            self._usual = {key: value for key, value in self._usual.items() if key in groups()}
        named = {group: name for group, name in self._usual.items() if group in groups()}
        self.config = config = (
            config | self._usual | {group: dict(options(group)[name]) for group, name in named.items()}
        )
        self.job = dataclasses.replace(job, choices=job.choices | named)
        parts = {key: make(config, key) for key in ("sampler", "estimator", "base")}
        fields = {field.name: config[field.name] for field in dataclasses.fields(Plan) if field.name in config}
        self.plan = Plan(**(fields | parts))
        self.solver = make(config, "solver")
        if not self.study.needs_truths and isinstance(task, SparesTruths):
            self.task = task = task.without_truths()
        self.study.check(task, self.plan)
        if self.study.report:
            named_report(self.study.report)
        if not isinstance(task, BringsModel) and defines_the_model(task):
            dim = 1 if isinstance(self.plan.sampler, AutomaticSampler) else math.prod(task.shape)
            self.plan.sampler.points(self.plan.n, dim, self.plan.seed)
        needs_float32 = config["precision"] == "auto" and self.plan.estimator.weighted
        is_rounded = uses_bfloat16(config["precision"], self.device) and not needs_float32
        self.precision = "bfloat16" if is_rounded else "float32"
        self.progress, world = config["progress"] and context.is_first_rank, context.world
        self.store = ReplicateStore(job.folder / "replicates", world.rank, world.size, world.gather, self.progress)
        unused.warn_of_unused(
            job,
            unused.because("it belongs to another study", [f"study.{option}" for option in foreign]),
            unused.by_the_evaluation_settings(task, self.study, self.plan),
        )

    def settings(self, digest: str | None) -> dict[str, Any]:
        """All that determines its numbers, for the model with this hash."""
        own = {"seed": self.plan.seed, "allow_folds": self.plan.allow_folds, "precision": self.precision}
        return decisive_settings(self.config, digest) | own

    def usual_parts(self) -> dict[str, Any]:
        """Those that stand in for the config's, since the user chose none. The saved config must have them."""
        return {key: self.config[key] for key in (*self._usual, "solver") if self.config[key] != self.job.config[key]}

    def choose_training(self, begun_with: str | None) -> Training:
        """The first rank chooses for all, since another training may finish at any moment."""
        match = TaskMatch(self.config, self.task)
        training = self.context.world.by_first_rank(
            lambda: chosen_training(match, Wanted.by(self.job, self.task), begun_with)
        )
        self.task = match.checked_task(training)
        self.take_its_usual_solver(training)
        return training

    def take_its_usual_solver(self, training: Training) -> None:
        usual = usual_solver(self.job, self.task, read_checkpoint(training.checkpoint, lazily=True))
        if usual != self.config["solver"]:
            self.config = self.config | {"solver": usual}
            self.job = dataclasses.replace(
                self.job, choices=self.job.choices | {"solver": option_name("solver", usual)}
            )
            self.solver = build(usual, trust=self.config["trust_checkpoint"])
            log.info(f"Sampling with the model's own solver, {self.solver}.")

    def load(self, training: Training, trust: bool) -> OwnModel:
        trained = load(training.checkpoint, solver=self.solver, trust=trust)
        if trained.stands_still:
            unused.warn_of_unused(self.job, unused.because("this model has no network", ["solver", "compile"]), {})
        trained.source = self.job.secrets.hide(trained.source)  # written forecasts name it
        if self.is_plain_by_choice:
            trained = trained.unweighted()
        label = self.task.chosen_class() if isinstance(self.task, ChoosesClass) else None
        if label is not None:
            class_number(label, trained.classes)
        if label is not None or self.config["guidance"] != 1:
            trained = FlowTransport.given(trained, label, self.config["guidance"])
        transport = trained.accelerated(device=self.device, precision=self.precision, compile=self.config["compile"])
        digest = trained.source.get("checkpoint_sha256") or content_digest(training.checkpoint)
        return OwnModel(transport, digest, trained.origin["data"])

    def check_folder(
        self, work: SavedWork, settings: dict[str, Any], is_same_model: Callable[[], bool] = lambda: True
    ) -> None:
        def check() -> None:
            work.digests |= self._digest_of_cases
            read = work.read_paths({key: self.config[key] for key in ("task", "study")})
            check_evaluation(self.context.folder, work, settings, read, self.study.output, self.store, is_same_model)

        self.context.world.by_first_rank(check)

    @cached_property
    def _digest_of_cases(self) -> dict[str, str]:
        """By their values, where the user's code makes them: no list of files says all that it may read."""
        is_users = isinstance(self.task, BringsModel) or not type(self.task).__module__.startswith("dqmc.")
        if not (is_users and has_cases(self.task) and self.study.reads_cases):
            return {}
        cases = self.task.cases(self.study.case_count, False)
        return {"task.cases": value_digest([value_digest([case.condition, case.truth]) for case in cases])}

    def in_a_training(self, digest: str | None = None) -> tuple[SavedWork, dict[str, Any]]:
        """Its checked work and settings. The folder's fingerprint is the training's, so this one lies with the work.

        Before the training has run there is no `digest`, and all but the model is compared.
        """
        work = SavedWork(self.job, EVALUATED, [self.settings(None)], self.store.folder)
        stored = self.context.world.by_first_rank(lambda: work.settings) or {}
        self.check_folder(work, settings := self.settings(digest or stored.get("checkpoint")))
        return work, settings

    def run_after(self, training: Training, loggers: Loggers) -> float | None:
        """Evaluate what this job has trained. It has checked that the model names no classes but the job's own."""
        self.take_its_usual_solver(training)
        model = self.load(training, trust=True)
        work, settings = self.in_a_training(model.digest)
        self.context.world.by_first_rank(lambda: work.record(settings))
        return self.run(model, training, work, loggers)

    def recorded_config(self, training: Training | None) -> dict[str, Any]:
        """The job's config, with the model's own training settings in place of those that had no part in it."""
        config = self.config | {"precision": self.precision}
        if training is None:
            return config
        unknown = dict.fromkeys(TRAINING_KEYS)
        return (
            config | unknown | config_of_model(config, self.task, training) | {"checkpoint": str(training.checkpoint)}
        )

    def run(self, model: OwnModel, training: Training | None, work: SavedWork, loggers: Loggers) -> float | None:
        job, context, hide = self.job, self.context, self.job.secrets.hide
        findings = self.study.run(self.task, model.transport, self.plan, self.store, self.progress)
        findings = findings.with_checks(spent_on_checks(model.transport, self.store))
        if not context.is_first_rank:
            return findings.headline
        signature = model.transport.signature if isinstance(model.transport, SamplingFunctionTransport) else None
        provenance = machine(self.device, context.world.size) | {"checkpoint_sha256": model.digest}
        provenance |= {"data": model.description, "signature": signature}
        provenance |= {"choices": job.choices, "training_step": None, "revision": model.revision}
        provenance |= {"inputs": work.inputs, "calls_per_sample": model.transport.calls_per_sample()}
        if training is not None:
            provenance |= {"choices": job.choices | training.names, "training_step": training.origin.get("step")}
            provenance["training"] = training_record(hide(self.config), self.task, training)
        summary = hide(findings.summary | {"warnings": list(context.warned)})
        run = Run(job.folder, hide(self.recorded_config(training)), hide(provenance), hide(findings.rows), summary)
        run.save(findings.arrays)
        report = build_report([run], job.folder)
        dataclasses.replace(run, summary=summary | {"figures": [path.name for path in report.figures]}).save({})
        if job.group is None:
            report.print()
        _log_notes(run)
        scalars = {key: value for key, value in run.summary.items() if isinstance(value, int | float | str)}
        report.send_to(loggers, scalars | {"headline": findings.headline})
        return findings.headline


def _with_its_estimator(job: Job, task: Task) -> Job:
    """With what estimator=auto stands for, so that saved work and reports know it by that name."""
    if not isinstance(make(job.config, "estimator"), AutomaticEstimator):
        return job
    is_weighted = isinstance(task, ExpectationTask) and task.wants_weights
    choices = {"estimator": "self_normalized" if is_weighted else "plain"}
    if not is_weighted and isinstance(make(job.config, "base"), AutomaticBase):
        choices["base"] = "gaussian"
    parts = {group: dict(options(group)[name]) for group, name in choices.items()}
    return dataclasses.replace(job, config=job.config | parts, choices=job.choices | choices)


def _is_chosen(job: Job, key: str) -> bool:
    """By the user. A file's key counts only for the file's own study."""
    is_for_another = any(each in job.given.typed for each in ("study", "study.members"))
    is_in_the_method = "method" in job.choices and key in ("sampler", "estimator")
    return is_in_the_method or job.given.sets(key, with_files=not is_for_another)


def _options_of_other_studies(study: Any) -> list[str]:
    """An experiment sets options of its usual study, and they stay in the config when another is chosen."""
    known = {each["_target_"]: each for each in options("study").values()}
    if not isinstance(study, dict) or study.get("_target_") not in known:
        return []
    others = {key for each in known.values() for key in each} - known[study["_target_"]].keys()
    return sorted(others & study.keys())


def _own_model(task: Task, device: torch.device, plan: Plan) -> OwnModel | None:
    model = task.own_model(device, plan.batch_size) if isinstance(task, BringsModel) else None
    # The whole job is one run, so that its examples, pilots and replicates share one audit.
    return model and model._replace(transport=model.transport.for_a_run())


def _check_own_model(job: Job) -> None:
    defaults = {"checkpoint": None, "precision": "float32", "compile": False, "guidance": 1, "solver": UNUSED_SOLVER}
    for key, default in defaults.items():
        if job.config[key] != default:
            raise DqmcError(
                f"This task brings its own model, so {key} has no effect. Leave it out; task.steps sets the steps."
            )


def _log_notes(run: Run) -> None:
    summary = run.summary
    if summary.get("pilot_evaluations"):
        log.info(f"A pilot of {summary['pilot_evaluations']:,} samples chose {summary['latent']}.")
    elif run.provenance["choices"].get("sampler") == "auto":
        log.info(f"Chose {summary['latent']}.")
    if checked := summary["checks"]["samples"]:
        log.info(f"The cost includes {checked:,} samples for trials and examples.")
    if summary.get("levels"):
        log.info(
            "Samples in a replicate: "
            + ", ".join("{n:,} of {steps} steps".format(**level) for level in summary["levels"])
        )
    if summary.get("noise"):
        log.info(f"The model had {summary['noise']}.")
    if summary.get("left_out"):
        log.info(f"{summary['left_out']:,} masked values were left out.")
    if summary.get("output"):
        log.info(f"Output: {summary['output']}")
    if summary.get("stopped_by") == "tolerance" and "study" not in summary:
        log.info(f"The tolerance was met at n = {run.rows[-1]['n']}.")
    log.info(f"Results: {run.folder / NAME}")


# What a result records of the machine and of the model that made it.


def machine(device: torch.device, ranks: int) -> dict[str, Any]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "lightning", "hydra-core")}
    return {
        "versions": {"dqmc": __version__, "python": platform.python_version(), **libraries},
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "ranks": ranks,
        "threads": torch.get_num_threads(),
    }


def config_of_model(config: dict[str, Any], task: Task, training: Training) -> dict[str, Any]:
    """The sections of an evaluation's config that belong to the training, as far as the training recorded them."""
    sections = {key: training.settings[key] for key in TRAINING_KEYS if key in training.settings}
    options = training.settings.get("task", {})
    own = {option: options[option] for option in task.training_options or () if option in options}
    return sections | ({"task": config["task"] | own} if own else {})


def training_record(config: dict[str, Any], task: Task, training: Training) -> dict[str, Any]:
    """Its `settings` are flat, with short names. A task option that both jobs use is there if they differ in it."""
    settings, evaluated = {}, flatten(config["task"], "task.")
    for key, value in training.readable().items():
        if not key.startswith("task.") or is_within(key, task_keys(task.training_options)):
            settings[key] = value
        elif value != evaluated.get(key) and not is_within(key, [*INCIDENTAL, *task_keys(task.evaluation_options)]):
            settings[f"training.{key}"] = value
    record = {"settings": settings, "validation_loss": training.validation_loss, "run": training.run()}
    return record | {"model_sha256": training.model_hash()}
