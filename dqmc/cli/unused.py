"""The rule for keys: one that the user sets takes effect, or they are told that it does not.

The functions here say which keys, or whole sections, a job will not use, and why. tests/cli/test_every_key.py holds
them to the rule by changing each key of the config in turn.
"""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

from dqmc.cli import command_line
from dqmc.cli.command_line import EVALUATION_KEYS, TRAINING_KEYS, task_keys
from dqmc.cli.job import Job
from dqmc.errors import DqmcWarning
from dqmc.estimators.plan import Plan
from dqmc.settings import is_within
from dqmc.studies.study import Study
from dqmc.tasks import Task
from dqmc.tasks.task import HasUnusedOptions
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import TIMING, Optimization
from dqmc.transport import Objective

Reasons = dict[str, str]


def because(reason: str, keys: Iterable[str]) -> Reasons:
    return dict.fromkeys(keys, reason)


def warn_of_unused(job: Job, by_this_command: Reasons, by_these_settings: Reasons) -> None:
    """A user's file serves both commands, so of its keys only those count that the settings make useless."""
    found = _unused(job.given.typed, by_this_command | by_these_settings)
    if not job.given.is_saved:
        found = _unused(job.given.in_files, by_these_settings) | found
    for reason in dict.fromkeys(found.values()):
        keys = [key for key in found if found[key] == reason]
        verb = "has" if len(keys) == 1 else "have"
        warnings.warn(f"{', '.join(keys)} {verb} no effect: {reason}.", DqmcWarning, stacklevel=2)


def _unused(given: dict[str, list[str]], reasons: Reasons) -> Reasons:
    """A key is unused if all that it reaches are. The most specific reason counts, and that of the last key reached."""

    def reason_for(key: str) -> str | None:
        sections = [section for section in reasons if is_within(key, [section])]
        return reasons[max(sections, key=len)] if sections else None

    found = {key: [reason_for(other) for other in reached] for key, reached in given.items()}
    return {key: str(each[-1]) for key, each in found.items() if all(each)}


def by_any_job(job: Job, task: Task) -> Reasons:
    known = command_line.top_level_keys()
    reasons = because("dqmc has no such key, and no other key refers to it", job.config.keys() - known)
    reasons["data_dir"] = "this task does not keep its data there"
    if job.config["trainer"].get("devices") == 1 == job.config["trainer"].get("nodes"):
        reasons["trainer.strategy"] = "this job has one device"
    reasons["tags"] = "only wandb takes tags"
    if job.group is None:
        sweeping = ("hydra/launcher", "hydra.launcher", "hydra/sweeper", "hydra.sweeper", "hydra.sweep")
        reasons |= because("this is a single run. Add -m for a sweep or a launcher", sweeping)
    else:
        reasons["hydra.run"] = "a sweep's folder is hydra.sweep.dir"
    options = task.unused_options() if isinstance(task, HasUnusedOptions) else {}
    return reasons | {f"task.{option}": reason for option, reason in options.items()}


def by_a_training_command(job: Job, task: Task) -> Reasons:
    config, reasons = job.config, {}
    if not config["evaluate"] or config["prepare_only"]:
        evaluating = [*EVALUATION_KEYS, *task_keys(task.evaluation_options)]
        reasons = because("this job does not evaluate. Add evaluate=true, or use dqmc-evaluate", evaluating)
        reasons["batch_size"] = "that of training is training.batch_size"
        reasons["precision"] = "that of training is trainer.precision"
        reasons["compile"] = "that of training is trainer.compile"
        if config["training"].get("seed") is not None:
            reasons["seed"] = "training.seed takes its place"
    if config["prepare_only"]:
        training = [*TRAINING_KEYS, "solver", "logger", "evaluate", "trainer.precision", "trainer.workers"]
        training += ["trainer.compile", *_lightnings_keys(job)]
        reasons |= because("prepare_only=true trains nothing", training)
        return {key: reason for key, reason in reasons.items() if not key.startswith("task.")}
    return reasons | because("this job does not have prepare_only=true", task_keys(task.preparation_options))


def by_the_training_settings(config: dict[str, Any], task: Task, objective: Objective) -> Reasons:
    training = config["training"]
    taken = inspect.signature(type(objective)).parameters.keys() - config["objective"].keys()
    reasons = because("this objective has its own path and target", {"schedule", "prediction"} - taken)
    if len(task.condition_shape or ()) != 1:
        reasons["training.label_dropout"] = "the task has no classes"
    if training.get("steps") is not None:
        reasons["training.epochs"] = "training.steps sets the length. Add training.steps=null"
    if config["lr_scheduler"]:
        reasons |= because("the lr_scheduler sets the rate", ("training.warmup", "training.decay"))
    if str(config["lr_scheduler"].get("_target_")).endswith(".ReduceLROnPlateau"):
        timing = [f"lr_scheduler.{key}" for key in TIMING]
        reasons |= because("a plateau is judged by the validation loss, after each validation", timing)
    else:
        reasons["lr_scheduler.monitor"] = "only a plateau has a metric to monitor"
    if config["optimizer"].get("lr") not in (None, training.get("learning_rate")):
        reasons["training.learning_rate"] = "optimizer.lr takes its place"
    if not Optimization(config["optimizer"] | {"lr": None}, config["lr_scheduler"]).uses_the_rate():
        reasons |= because("the lr_scheduler has rates of its own", ("training.learning_rate", "optimizer.lr"))
    return reasons


def _lightnings_keys(job: Job) -> list[str]:
    return [f"trainer.{key}" for key in job.config["trainer"] if key not in Hardware.__dataclass_fields__]


def by_an_evaluation_command(job: Job, task: Task, has_own_model: bool) -> Reasons:
    training = ["prepare_only", "evaluate", "trainer.workers", "logger.log_checkpoints", *_lightnings_keys(job)]
    reasons = because("this job does not train", [*training, *task_keys(task.preparation_options)])
    reasons["trainer.precision"] = "that of sampling is precision"
    reasons["trainer.compile"] = "that of sampling is compile"
    if has_own_model:
        reasons |= because("this task brings its own model", [*TRAINING_KEYS, "solver", "trust_checkpoint"])
    return reasons


def by_the_evaluation_settings(task: Task, study: Study, plan: Plan) -> Reasons:
    reasons = study.unused_keys(task, plan)
    if not plan.has_tolerance:
        reasons["max_n"] = "n only grows with abs_tol or rel_tol"
    if not plan.estimator.weighted:
        reasons |= because("the estimator has no weights", ("allow_folds", "task.normalized"))
    return reasons


def without_a_network() -> Reasons:
    return because("the fit needed no network. To train one, give task.rung=network", [*TRAINING_KEYS, "solver"])
