"""Which training an evaluation means."""

import json
import logging
import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from dqmc.cli.command_line import ALIASES, LENGTH_KEYS, TRAINING_KEYS, groups, task_keys
from dqmc.cli.job import Job
from dqmc.cli.trainings import Training, below, registered, settings_of, training_choices, with_earlier_lengths
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.files import content_digest
from dqmc.settings import ADDED, differing_keys, flatten, is_within, listed
from dqmc.tasks import Task
from dqmc.tasks.task import FollowsLabels, HasUsualSolver, KnowsWhatWasSeen, NamesMisfits, defines_the_model, traits_of
from dqmc.training.checkpoint import Checkpoint, read_checkpoint

log = logging.getLogger(__name__)

# What the training keys of an evaluation ask of its model.

UNKNOWN = "not recorded"


@dataclass(frozen=True)
class Wanted:
    """Dotted keys with their values, where a group has its option's name. `settings` is all of the job's.

    What was typed is `required`. What the user's files set is `preferred`, since a command line may have overridden it
    in training. So are the task's options that are `shared` by both stages: they take effect in the evaluation, so a
    training with other values needs no warning.
    """

    required: dict[str, Any]
    preferred: dict[str, Any] = field(default_factory=dict)
    shared: frozenset[str] = frozenset()
    settings: dict[str, Any] = field(default_factory=dict)
    typed_seed: int | None = None  # it is the evaluation's, but may have been meant for the training
    values: dict[str, Any] = field(default_factory=dict)  # `settings`, with dotted keys and the options' names

    @classmethod
    def by(cls, job: Job, task: Task) -> "Wanted":
        settings = job.secrets.hide(settings_of(job))  # as a training has recorded them
        values = flatten(settings) | training_choices(job)
        if job.config["training"].get("seed") is None:  # `seed` is the evaluation's own
            del values["training.seed"]
        for_training = [*TRAINING_KEYS, *task_keys(task.training_options)]
        not_for_training = task_keys([*task.evaluation_options, *task.preparation_options])

        def set_by(given: dict[str, list[str]]) -> dict[str, Any]:
            keys = {ALIASES.get(key, key) for reached in given.values() for key in reached}
            parts = keys & set(groups())
            return {
                key: value
                for key, value in values.items()
                if (key in parts or _overlaps(key, keys - parts)) and not is_within(key, not_for_training)
            }

        typed, in_files = set_by(job.given.typed), set_by(job.given.in_files)
        required = {key: value for key, value in typed.items() if is_within(key, for_training)}
        preferred = {key: value for key, value in (in_files | typed).items() if key not in required}
        is_declared = task.training_options is not None
        shared = frozenset(key for key in preferred if is_declared and not is_within(key, for_training))
        typed_seed = job.config["seed"] if "seed" in job.given.typed else None
        return cls(required, preferred, shared, settings, typed_seed, values)

    def misfits(self, training: Training, wanted: dict[str, Any]) -> dict[str, Any]:
        """The keys of `wanted` at which the training had something else, with what it had."""
        had = {key: value_in(training, key) for key in wanted}
        return {
            key: value
            for key, value in had.items()
            if value != wanted[key] and not (key in groups() and self._is_same_part(training, key))
        }

    def _is_same_part(self, training: Training, group: str) -> bool:
        """Whether only its name differs. An earlier release's names are guessed, so there the class is enough."""
        theirs, ours = training.settings.get(group), self.settings.get(group)
        if theirs is None or ours is None:
            return False
        is_overridden = any(is_within(key, [group]) for key in self.required.keys() - {group})
        is_guessed = group not in training.choices and "_target_" in ours
        return theirs == ours or (is_guessed and is_overridden and theirs.get("_target_") == ours["_target_"])


def _overlaps(key: str, others: set[str]) -> bool:
    """One element of a list may have been set. A group's name is no section that its options lie in."""
    return is_within(key, others) or (key not in groups() and any(is_within(other, [key]) for other in others))


def value_in(training: Training, key: str) -> Any:
    if key.partition(".")[0] not in training.settings:
        return UNKNOWN
    return training.names[key] if key in training.names else flatten(training.settings).get(key, ADDED.get(key))


# Whether a training was for the task at hand.


class TaskMatch:
    """Compares any number of trainings with a job's task, whose traits may take reading its data."""

    def __init__(self, config: dict[str, Any], task: Task) -> None:
        self.config, self.task = config, task
        self._as_trained: dict[str, TaskMatch] = {}

    @cached_property
    def identity(self) -> dict[str, Any]:
        return _plain(self.task.identity())

    @cached_property
    def traits(self) -> dict[str, Any]:
        return _plain(traits_of(self.task))

    def as_trained(self, training: Training) -> "TaskMatch":
        """With the task's data laid out as the training's was."""
        record = training.origin.get("labels")
        if record is None or not (isinstance(self.task, FollowsLabels) and defines_the_model(self.task)):
            return self
        if (key := json.dumps(record)) not in self._as_trained:
            self._as_trained[key] = TaskMatch(self.config, self.task.as_trained(record))
        return self._as_trained[key]

    def difference(self, training: Training) -> str | None:
        if training.origin["experiment"] != self.config["model"]:
            return f"the experiment {training.origin['experiment']}"
        return self.other_identity(training) or self.other_traits(training)

    def other_identity(self, training: Training) -> str | None:
        if not defines_the_model(self.task):
            return self.task.misfit(training.origin["task"]) if isinstance(self.task, NamesMisfits) else None
        then, now = _plain(training.origin["task"]), self.identity  # files that cannot be read are no difference
        try:
            now = self.as_trained(training).identity
        except DqmcError as error:
            return f"other data ({str(error).rpartition('. ')[0]})"
        for key in sorted(then.keys() | now.keys()):
            if then.get(key) != now.get(key):
                # The option's own values say more than the hashes that stand for them.
                as_given = training.settings.get("task", {}).get(key), self.config["task"].get(key)
                is_clearer = as_given[0] not in (None, as_given[1]) and not isinstance(then.get(key), list)
                before, after = as_given if is_clearer else (then.get(key), now.get(key))
                return f"a task whose {key!r} was {before}, and now it is {after}"
        return None

    def other_traits(self, training: Training) -> str | None:
        if not defines_the_model(self.task):
            return None
        if "traits" in training.origin:
            then, now = _plain(training.origin["traits"]), self.as_trained(training).traits
        else:  # a checkpoint without them may still lie beside the settings that it was trained with
            then = training.settings.get("task", {})
            now = {key: self.config["task"].get(key) for key in self.task.defining_options}
        changed = [key for key in now if None not in (then.get(key), now[key]) and not _agree(then[key], now[key])]
        return f"another {changed[0]}" if changed else None

    def checked_task(self, training: Training) -> Task:
        """The task on which to evaluate this training, or else why there is none."""
        path, model, trained_as = training.checkpoint, self.config["model"], training.origin["experiment"]
        difference = self.other_identity(training)
        if trained_as != model:
            cure = f"Use experiment={trained_as}" if difference else f"Add model={trained_as} to use it here"
            raise DqmcError(
                f"{path} comes from the experiment {trained_as}, not {model}. {cure}, or another checkpoint."
            )
        if difference:
            raise DqmcError(f"{path} was trained on {difference}. Repeat the task's settings, or train again.")
        task = self.as_trained(training).task
        if isinstance(task, KnowsWhatWasSeen) and (unseen := task.unseen_by(training.origin)) is not None:
            return unseen
        # Weights do not make another density's model safe: its fit never looked for this one's modes or tails.
        if (difference := self.other_traits(training)) and not self.config["allow_changes"]:
            raise DqmcError(
                f"{path} was trained for {difference} than this task has. Repeat the task's settings, or train again. "
                "To evaluate that model on this task, whose test cases it may have seen, say allow_changes=true."
            )
        return task


def usual_solver(job: Job, task: Task, checkpoint: Checkpoint) -> dict[str, Any]:
    """The config's solver, or the task's for this checkpoint if the user chose none."""
    if job.given.sets("solver") or not isinstance(task, HasUsualSolver):
        return job.config["solver"]
    return task.usual_solver(checkpoint, job.config["solver"])


def _plain(content: dict[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(content)))


def _agree(then: Any, now: Any) -> bool:
    """Values of a function are recorded as numbers, which another machine may round in another way."""
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return all(map(_agree, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=2e-5, abs_tol=1e-4)
    return bool(then == now)


# The choice, and what the user is told of it.

MAX_LISTED = 12
# Of two trainings that were both cut short, one with this many times fewer steps was only a trial.
FAR_SHORTER = 10
# Validation losses are of different quantities if the trainings differ in one of these.
LOSS_KEYS = ("objective", "prediction", "schedule", "task", "training.loss", "training.validation_examples")


def chosen_training(match: TaskMatch, wanted: Wanted, begun_with: str | None) -> Training:
    """An evaluation that resumes keeps the checkpoint whose hash it has `begun_with`, if its keys still allow it."""
    config = match.config
    given = None if config["checkpoint"] is None else Path(str(config["checkpoint"])).expanduser().absolute()
    if given is None:
        fitting = _fitting(_of_the_task(match), wanted, f"of {config['model']}")
    elif given.is_dir():
        found = with_earlier_lengths(below(given), wanted.required)
        of_the_task = [training for training in found if not match.difference(training)]
        fitting = _fitting(of_the_task or found, wanted, f"in {given}")
    else:
        fitting = [Training.read(given)]

    closest = _closest(fitting, wanted)
    training = None if begun_with is None else _with_hash(fitting, begun_with)
    if training is not None and not wanted.misfits(training, wanted.required):
        log.info(f"Going on with the checkpoint that this evaluation began with: {training.checkpoint}")
    elif given is None:
        training = closest[0]
        _refuse_a_trial(closest, wanted.settings["training"])
        _refuse_another_model(closest, wanted)
        fits = " that fits the config" if wanted.required or len(closest) < len(fitting) else ""
        log.info(f"Using the newest finished training of {config['model']}{fits}: {training.checkpoint}")
        _warn_of_other_seeds(training, closest, wanted)
    else:
        training = lowest_loss(closest, match.task.seed_draws_validation)
    _name_settings(training, closest, wanted)
    _warn_of_misfits(training, wanted)
    return training


def _refuse_another_model(closest: list[Training], wanted: Wanted) -> None:
    """Only the user knows whether a command line overrode their files in training, or the files have changed since."""
    asked = {key: value for key, value in wanted.preferred.items() if is_within(key, TRAINING_KEYS)}
    unmet = {key: asked[key] for key, had in wanted.misfits(closest[0], asked).items() if had != UNKNOWN}
    if unmet:
        raise DqmcError(
            f"Your config files ask for {listed(unmet)}, and no finished training fits them. Train one, or choose "
            f"another with its keys, or with checkpoint=PATH:{_lines(closest, unmet)}"
        )


def _refuse_a_trial(trainings: list[Training], own: dict[str, Any]) -> None:
    """The newest, which comes first, must not hide a proper training if it is shorter than the config's `own`."""
    newest, *older = trainings
    if not older or "training" not in newest.settings:
        return
    needed = own["steps"] or _steps_for(own["epochs"], trainings)

    def is_cut(training: Training) -> bool:
        if not training.origin["step"]:  # a fit that needed no network has no length
            return False
        recipe = training.settings.get("training", {})
        if (
            not own["steps"]
            and own["epochs"]
            and not recipe.get("steps")
            and recipe.get("epochs")
            and not training.had_a_time_budget
        ):
            return bool(recipe["epochs"] < own["epochs"])
        return _steps(training) < needed

    if is_cut(newest) and (
        longer := [each for each in older if not is_cut(each) or _steps(each) >= FAR_SHORTER * _steps(newest)]
    ):
        length = {"training.steps": own["steps"]} if own["steps"] else {"training.epochs": own["epochs"]}
        raise DqmcError(
            f"The newest training that fits was cut short of this experiment's {listed(length)}, and an older one went "
            f"further. Choose one with its keys, or with checkpoint=PATH:{_lines([newest, *longer], LENGTH_KEYS)}"
        )


def _steps(training: Training) -> int:
    """Only last.ckpt says how many steps some epochs or some time came to. Else the best step is the least."""
    if not training.had_a_time_budget and (steps := training.settings.get("training", {}).get("steps")):
        return int(steps)
    with suppress(DqmcError, KeyError):
        last = read_checkpoint(training.checkpoint.with_name("last.ckpt"), lazily=True)
        return int(last["global_step" if training.had_a_time_budget else "total_steps"])
    return int(training.origin["step"])


def _steps_for(epochs: int | None, trainings: list[Training]) -> float:
    """As in the newest training that was counted in epochs. With none, no number of steps is known to be enough."""
    for training in trainings:
        recipe = training.settings.get("training", {})
        if epochs and recipe.get("epochs") and not recipe.get("steps") and training.origin["step"]:
            return float(_steps(training) * epochs / recipe["epochs"])
    return math.inf


def lowest_loss(trainings: list[Training], seed_draws_validation: bool = False) -> Training:
    best = min(trainings, key=lambda each: math.inf if each.validation_loss is None else each.validation_loss)
    if len(trainings) > 1:
        keys = differing_keys([each.readable() for each in trainings])
        log.info(f"Of {len(trainings)} trainings, using the one with the lowest validation loss: {_line(best, keys)}")
        unlike = [key for key in keys if is_within(key, LOSS_KEYS)]
        if seed_draws_validation and "training.seed" in keys:
            unlike.append("training.seed, which also draws this task's validation data")
        if unlike:
            message = f"The lowest validation loss need not be the best model: the trainings differ in {unlike[0]}."
            warnings.warn(f"{message} Add -m to evaluate them all.", DqmcWarning, stacklevel=2)
    return best


def _of_the_task(match: TaskMatch) -> list[Training]:
    config = match.config
    everyone = list(registered(config))
    differences = [match.difference(training) for training in everyone]
    if found := [training for training, difference in zip(everyone, differences, strict=True) if not difference]:
        return found
    passed_over = f" for this task (the newest had {differences[0]})" if differences else ""
    command = "python train.py" if Path("train.py").exists() and Path("dqmc").is_dir() else "dqmc-train"
    raise DqmcError(
        f"No training of {config['model']} has finished under {config['output_dir']}{passed_over}. Give "
        f"checkpoint=PATH, or train one, with the same task settings:\n    {command} experiment={config['model']}"
    )


def _fitting(trainings: list[Training], wanted: Wanted, where: str) -> list[Training]:
    fitting = [training for training in trainings if not wanted.misfits(training, wanted.required)]
    if not fitting:
        raise none_fits(trainings, wanted.required, where)
    return fitting


def none_fits(trainings: list[Training], required: dict[str, Any], where: str) -> DqmcError:
    choices = _lines(trainings, required)
    return DqmcError(f"No finished training {where} has {listed(required)}. Train one, or choose from these:{choices}")


def _lines(trainings: list[Training], required: Iterable[str]) -> str:
    keys = list(dict.fromkeys([*required, *differing_keys([training.readable() for training in trainings])]))
    lines = [_line(training, keys, required) for training in trainings[:MAX_LISTED]]
    if len(trainings) > MAX_LISTED:
        lines.append(f"and {len(trainings) - MAX_LISTED} more")
    return "".join(f"\n    {line}" for line in lines)


def _line(training: Training, keys: list[str], always: Iterable[str] = ()) -> str:
    own = training.readable() | {key: value_in(training, key) for key in always}
    described = listed({key: own[key] for key in keys if key in own})
    loss = "" if training.validation_loss is None else f"validation loss {training.validation_loss:.5g}, "
    return f"{described} ({loss}{training.place})".lstrip()


def _closest(trainings: list[Training], wanted: Wanted) -> list[Training]:
    counts = [len(wanted.misfits(training, wanted.preferred)) for training in trainings]
    return [training for training, count in zip(trainings, counts, strict=True) if count == min(counts)]


def _with_hash(trainings: list[Training], digest: str) -> Training | None:
    versions = (version for training in trainings for version in training.versions())
    return next((version for version in versions if content_digest(version.checkpoint) == digest), None)


def _name_settings(chosen: Training, fitting: list[Training], wanted: Wanted) -> None:
    """Those in which it differs from the evaluation's config, or from the others that fit."""
    own = chosen.readable()
    keys = differing_keys([own, wanted.values]) + differing_keys([training.readable() for training in fitting])
    if named := {key: own[key] for key in keys if key in own}:
        log.info(f"It was trained with {listed(named)}.")


def _warn_of_other_seeds(chosen: Training, fitting: list[Training], wanted: Wanted) -> None:
    own = chosen.readable()
    other_seeds = {value_in(training, "training.seed") for training in fitting} - {own.get("training.seed")}
    if wanted.typed_seed in other_seeds:
        warnings.warn(
            f"seed={wanted.typed_seed} seeds the evaluation's points, and the model has training.seed="
            f"{own.get('training.seed')}. To choose the model of that seed, give training.seed={wanted.typed_seed}.",
            DqmcWarning,
            stacklevel=2,
        )


def _warn_of_misfits(training: Training, wanted: Wanted) -> None:
    asked = {key: value for key, value in (wanted.preferred | wanted.required).items() if key not in wanted.shared}
    had = wanted.misfits(training, asked)
    known = {key: value for key, value in had.items() if value != UNKNOWN}
    for keys, fact in ((known, f"was trained with {listed(known)}"), (had.keys() - known, "does not record that")):
        if keys:
            ignored = listed({key: value for key, value in asked.items() if key in keys})
            message = f"{ignored} cannot change a trained model, and has no effect: {training.checkpoint} {fact}."
            warnings.warn(message, DqmcWarning, stacklevel=2)
