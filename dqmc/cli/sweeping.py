"""Sweeps and trainings: one evaluation for each training in a folder, and the table that ends a sweep of trainings."""

import pkgutil
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString

from dqmc.cli.choosing import none_fits, value_in
from dqmc.cli.command_line import ALIASES, TRAINING_KEYS, recorded_value, task_keys
from dqmc.cli.trainings import Training, below, own_checkpoint, with_earlier_lengths
from dqmc.files import in_natural_order
from dqmc.reporting.results import read_status
from dqmc.reporting.tables import Table, printable
from dqmc.settings import as_typed, differing_keys, is_within


def with_each_training(overrides: list[str], config: Any, earlier: list[str]) -> list[str]:
    """The overrides of a sweep, with each folder that checkpoint= names replaced by the trainings in it.

    Training keys choose among those, and are then left out: swept, they would pair each training with each value.
    `earlier` has the overrides of the sweep that this one resumes, whose jobs must keep their numbers.
    """
    parsed = OverridesParser.create().parse_overrides(overrides)
    given = _checkpoints(parsed, default=config.get("checkpoint"))
    paths = [path for path in given if path is not None]
    if None in given or not any(path.is_dir() and not own_checkpoint(path) for path in paths):
        return overrides

    trainings = [each for path in paths for each in (below(path) if path.is_dir() else [Training.read(path)])]
    if not any(each.is_sweep_override() and each.key_or_group in ("experiment", "model") for each in parsed):
        trainings = [each for each in trainings if each.origin["experiment"] == config.model] or trainings
    keys = [*TRAINING_KEYS, *(key for training in trainings for key in _training_options(training))]
    choosing = [each for each in parsed if is_within(each.key_or_group, keys) and _is_literal(each)]
    trainings = with_earlier_lengths(trainings, [each.key_or_group for each in choosing])
    for override in choosing:
        trainings = _having(trainings, override, ", ".join(map(str, paths)))
    for override in parsed:
        if override.key_or_group.startswith("task.") and not override.is_sweep_override() and _is_literal(override):
            trainings = _on_the_same_data(trainings, override)
    places = list(dict.fromkeys(training.place for training in trainings))
    before = [path.resolve() for path in _checkpoints(OverridesParser.create().parse_overrides(earlier)) if path]
    places.sort(key=lambda place: before.index(place.resolve()) if place.resolve() in before else len(before))
    others = [str(each.input_line) for each in parsed if each.key_or_group != "checkpoint" and each not in choosing]
    # As the first override it varies slowest, so trainings that have finished since only add jobs at the end.
    return [f"checkpoint={','.join(map(_as_override_value, places))}", *others]


def _checkpoints(overrides: list[Override], default: Any = None) -> list[Path | None]:
    given = [each for each in overrides if each.key_or_group == "checkpoint"]
    values = _values(given[-1]) if given else [default]
    return [None if value is None else Path(str(value)).expanduser() for value in values]


def _values(override: Override) -> list[Any]:
    if not override.is_sweep_override():
        return [override.value()]
    parser = OverridesParser.create()
    return [parser.parse_override(f"key={text}").value() for text in override.sweep_string_iterator()]


def _is_literal(override: Override) -> bool:
    """Any other is left to the jobs, which see the composed config."""
    if override.is_delete() or override.is_interval_sweep() or "${" in str(override.input_line):
        return False
    is_group = override.key_or_group in TRAINING_KEYS
    return not any(isinstance(value, dict) or (is_group and isinstance(value, list)) for value in _values(override))


def _training_options(training: Training) -> list[str]:
    target = training.settings.get("task", {}).get("_target_", "")
    # A checkpoint's own words import nothing outside dqmc.
    is_ours = re.fullmatch(r"dqmc\.tasks(\.vorticity)?\.[A-Z]\w+", target)
    return task_keys(pkgutil.resolve_name(target).training_options) if is_ours else []


def _having(trainings: list[Training], override: Override, where: str) -> list[Training]:
    key = ALIASES.get(override.key_or_group, override.key_or_group)
    values = [recorded_value(key, value) for value in _values(override)]
    had = [value_in(training, key) for training in trainings]
    for value in values:
        if value not in had:
            raise none_fits(trainings, {key: value}, f"in {where}")
    return [training for training, value in zip(trainings, had, strict=True) if value in values]


def _on_the_same_data(trainings: list[Training], override: Override) -> list[Training]:
    """For a task option that both stages read, such as a file. The same data may have had another name."""
    fitting = [training for training in trainings if value_in(training, override.key_or_group) == override.value()]
    tasks = [(training.origin["task"], training.origin.get("traits")) for training in fitting or trainings]
    return [training for training in trainings if (training.origin["task"], training.origin.get("traits")) in tasks]


def _as_override_value(path: Path) -> str:
    text = str(path)
    is_bare = re.fullmatch(r"[\w.-]*/[\w./-]*", text, re.ASCII)
    return text if is_bare else QuotedString(text, Quote.single).with_quotes()


def print_trainings(folder: Path, with_warnings: bool) -> None:
    """The finished trainings of a sweep, by the settings that differ. Under SLURM nobody sees their own logs."""
    statuses = {path.parent: read_status(path.parent) for path in in_natural_order(folder.rglob("status.json"))}
    paths = [job / "checkpoints/best.ckpt" for job, status in statuses.items() if status.get("finished")]
    if trainings := [Training.read(path) for path in paths if path.exists()]:
        settings = [training.readable() for training in trainings]
        keys = differing_keys(settings)
        body = [
            [
                str(training.place.relative_to(folder)),
                *(as_typed(own[key]) if key in own else "-" for key in keys),
                "-" if training.validation_loss is None else f"{training.validation_loss:.5g}",
                str(training.origin["step"]),
            ]
            for training, own in zip(trainings, settings, strict=True)
        ]
        Table(f"Trainings in {folder}", ["job", *keys, "validation loss", "at step"], body).print()
    warnings = [text for status in statuses.values() for text in status.get("warnings", ()) if with_warnings]
    for text in dict.fromkeys(warnings):
        print(printable(f"Warning: {text}"))
