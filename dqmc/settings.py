"""Nested settings as flat ones with dotted keys, which is how users type them and how they are compared."""

import re
from collections.abc import Iterable
from typing import Any

from dqmc.errors import DqmcError

__all__: list[str] = []

# Keys that later releases added, with the value that the earlier ones behaved as.
ADDED = {"solver.eta": 0.0, "network.channels_last": None, "task.columns": None, "task.rung": "auto"}
ADDED |= {"task.max_evaluations": None, "task.cases": None, "task.revision": None, "task.allow_missing_mass": False}
ADDED |= {"task.keep_seeds": False, "task.allow_state": False, "task.allow_overflow": False}
# These have no effect on what an earlier release trained, so their defaults stand for it.
ADDED |= {"task.transform": None, "task.calibrate": True, "task.lead": None}
ADDED |= {"study.uncalibrated": True, "study.regions": None, "study.region": None, "study.missing": None}
ADDED |= {"guidance": 1.0, "training.label_dropout": 0.1, "task.f": None, "task.names": None, "task.exact": None}
# What users of Lightning and of its Hydra template may type, and what does that job here.
LIGHTNINGS_KEYS = {
    "ckpt_path": "checkpoint= to evaluate, training.init_from= to start from, or hydra.run.dir= to resume",
    "trainer.max_steps": "training.steps",
    "trainer.max_epochs": "training.epochs, with training.steps=null",
    "trainer.num_nodes": "trainer.nodes",
    "trainer.gradient_clip_val": "training.clip_norm",
    "trainer.accumulate_grad_batches": "training.accumulate",
    "trainer.val_check_interval": "training.validate_every",
    "data.batch_size": "training.batch_size",
    "data.num_workers": "trainer.workers",
    "model.optimizer.lr": "optimizer.lr",
}


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tree.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return flat


def without_added_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Flat settings without the later keys that are at their defaults, so that older folders compare as equal."""
    return {key: value for key, value in settings.items() if key not in ADDED or value != ADDED[key]}


def is_within(key: str, sections: Iterable[str]) -> bool:
    """Whether `key` is one of `sections`, or lies below one."""
    return any(key == section or key.startswith((f"{section}.", f"{section}[")) for section in sections)


def changes(before: dict[str, Any], now: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The dotted keys at which two nested settings differ, with both values."""
    first, second = (without_added_defaults(flatten(each)) for each in (before, now))
    pairs = {key: (first.get(key), second.get(key)) for key in sorted(first.keys() | second.keys())}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def from_the_environment(value: Any) -> Any:
    """A stored value, with the variables filled in that it names in place of their text."""
    if not (isinstance(value, str) and "${oc.env:" in value):
        return value
    from omegaconf import OmegaConf, errors

    try:
        return OmegaConf.to_container(OmegaConf.create([without_tags(value)]), resolve=True)[0]  # type: ignore[index]
    except errors.OmegaConfBaseException as error:
        raise DqmcError(f"A stored setting is {value}, and that variable is not set. Set it as it was.") from error


def without_tags(content: Any) -> Any:
    """Stored interpolations without the short hash that tells their values apart."""
    if isinstance(content, dict):
        return {key: without_tags(value) for key, value in content.items()}
    if isinstance(content, list):
        return [without_tags(value) for value in content]
    return re.sub(r" #[0-9a-f]{8}$", "", content) if isinstance(content, str) and "${" in content else content


def as_typed(value: Any) -> str:
    """A value as the command line spells it."""
    if isinstance(value, list):
        return f"[{','.join(map(as_typed, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)


def listed(settings: dict[str, Any]) -> str:
    return " ".join(f"{key}={as_typed(value)}" for key, value in settings.items())


# A training has a time budget only if one was set, and a task option only where its evaluation's differs.
OPTIONAL = ("trainer.max_time", "training.task.")


def differing_keys(everyone: list[dict[str, Any]]) -> list[str]:
    """The keys at which flat settings differ.

    A key that only some have counts where the others have the same part without it, as after `+optimizer.amsgrad=true`.
    """

    def part(settings: dict[str, Any], key: str) -> tuple[Any, Any]:
        group = key.partition(".")[0]
        return settings.get(group), settings.get(f"{group}._target_")

    def differs(key: str) -> bool:
        if key.startswith(OPTIONAL):
            return len({repr(settings.get(key)) for settings in everyone}) > 1
        parts = {part(settings, key) for settings in everyone if "." in key and key in settings} - {(None, None)}
        comparable = [
            settings for settings in everyone if key in settings or ("." in key and part(settings, key) in parts)
        ]
        return len({as_typed(settings.get(key, ADDED.get(key))) for settings in comparable}) > 1

    found = list(filter(differs, dict.fromkeys(key for settings in everyone for key in settings)))
    # Where a part's short name differs, its class says no more.
    return [key for key in found if not (key.endswith("._target_") and key.partition(".")[0] in found)]
