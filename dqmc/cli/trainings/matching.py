"""Whether a training was for the task at hand."""

import json
import math
from functools import cached_property
from typing import Any

from dqmc.cli.trainings.training import Training
from dqmc.errors import DqmcError
from dqmc.tasks import Task
from dqmc.tasks.task import HasLabels, TakesNewData, defines_the_model, traits_of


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
        if record is None or not (isinstance(self.task, HasLabels) and defines_the_model(self.task)):
            return self
        if (key := json.dumps(record)) not in self._as_trained:
            self._as_trained[key] = TaskMatch(self.config, self.task.as_trained(record))
        return self._as_trained[key]

    def difference(self, training: Training) -> str | None:
        if training.origin["experiment"] != self.config["model"]:
            return f"the experiment {training.origin['experiment']}"
        return self.other_identity(training) or self.other_traits(training)

    def other_identity(self, training: Training) -> str | None:
        if isinstance(self.task, TakesNewData) and not self.task.defines_the_model:
            return self.task.misfit(training.origin["task"])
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
        if isinstance(task, TakesNewData) and (unseen := task.unseen_by(training.origin)) is not None:
            return unseen
        # Weights do not make another density's model safe: its fit never looked for this one's modes or tails.
        if (difference := self.other_traits(training)) and not self.config["allow_changes"]:
            raise DqmcError(
                f"{path} was trained for {difference} than this task has. Repeat the task's settings, or train again. "
                "To evaluate that model on this task, whose test cases it may have seen, say allow_changes=true."
            )
        return task


def _plain(content: dict[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(content)))


def _agree(then: Any, now: Any) -> bool:
    """Values of a function are recorded as numbers, which another machine may round in another way."""
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return all(map(_agree, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=2e-5, abs_tol=1e-4)
    return bool(then == now)
