"""Which training an evaluation means."""

import logging
import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dqmc.cli.configs.keys import LENGTH_KEYS, TRAINING_KEYS
from dqmc.cli.trainings import finding
from dqmc.cli.trainings.matching import TaskMatch
from dqmc.cli.trainings.training import Training
from dqmc.cli.trainings.wanted import UNKNOWN, Wanted, value_in
from dqmc.digests import content_digest
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.settings import differing_keys, is_within, listed
from dqmc.training.checkpoint import read_checkpoint

log = logging.getLogger(__name__)

MAX_LISTED = 12
# Of two trainings that were both cut short, one with this many times fewer steps was only a trial.
FAR_SHORTER = 10
# Validation losses are of different quantities if the trainings differ in one of these.
LOSS_KEYS = ("prediction", "schedule", "task", "training.loss", "training.validation_examples")


def chosen_training(match: TaskMatch, wanted: Wanted, begun_with: str | None) -> Training:
    """An evaluation that resumes keeps the checkpoint whose hash it has `begun_with`, if its keys still allow it."""
    config = match.config
    given = None if config["checkpoint"] is None else Path(str(config["checkpoint"])).expanduser().absolute()
    if given is None:
        fitting = _fitting(_of_the_task(match), wanted, f"of {config['model']}")
    elif given.is_dir():
        found = finding.with_earlier_lengths(finding.below(given), wanted.required)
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
        if not own["steps"] and own["epochs"] and not recipe.get("steps") and recipe.get("epochs"):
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
    """Only last.ckpt says how many steps some epochs came to. Without it, the best step is the least it can be."""
    if steps := training.settings.get("training", {}).get("steps"):
        return int(steps)
    with suppress(DqmcError, KeyError):
        return int(read_checkpoint(training.checkpoint.with_name("last.ckpt"), lazily=True)["total_steps"])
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
    everyone = list(finding.registered(config))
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
