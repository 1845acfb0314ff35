"""What the training keys of an evaluation ask of its model."""

from dataclasses import dataclass, field
from typing import Any

from dqmc.cli.configs.keys import ALIASES, TRAINING_KEYS, task_keys
from dqmc.cli.configs.shipped import groups
from dqmc.cli.job import Job
from dqmc.cli.trainings.settings import settings_of, training_choices
from dqmc.cli.trainings.training import Training
from dqmc.settings import ADDED, flatten, is_within
from dqmc.tasks import Task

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
