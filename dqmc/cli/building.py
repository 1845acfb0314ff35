"""From a job's plain config to objects, with every mistake found before the long work starts."""

import dataclasses
import json
import pkgutil
from contextlib import suppress
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from dqmc.acceleration import check_compile
from dqmc.errors import DqmcError, check_choice, check_options, first_line

T = TypeVar("T")


def make(config: dict[str, Any], key: str, **extra: Any) -> Any:
    """Instantiate the group `key`."""
    node: Any = config.get(key)
    _check_part(key, node)
    target = None
    with suppress(ImportError, AttributeError, ValueError):  # instantiating explains these
        target = pkgutil.resolve_name(node["_target_"])
    check_options(key, target, [option for option in node if not option.startswith("_")])
    try:
        return instantiate({"_convert_": "all"} | node, **extra)
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, DqmcError):
            raise cause from None
        raise DqmcError(
            f"Cannot build the {key} {node['_target_']}: {first_line(cause)}. Check its options."
        ) from error


def parts_of(config: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    """The group `key` holds one part, a list of them, or several by name. One that is null is switched off."""
    node = config.get(key) or {}
    if isinstance(node, list):
        node = dict(enumerate(node))
    is_one = not isinstance(node, dict) or "_target_" in node
    parts = {key: node} if is_one else {f"{key}.{name}": part for name, part in node.items() if part is not None}
    for name in parts:
        _check_part(name, parts[name])
    return parts


def make_each(config: dict[str, Any], key: str) -> dict[str, Any]:
    parts = parts_of(config, key)
    return {name: make(parts, name) for name in parts}


def _check_part(key: str, node: Any) -> None:
    if not isinstance(node, dict) or "_target_" not in node:
        raise DqmcError(f"{key} is {node!r}, but must be a config with a _target_. See the options with --help.")


def from_section(kind: type[T], config: dict[str, Any], key: str) -> T:
    assert dataclasses.is_dataclass(kind)
    for option in config[key]:
        check_choice(f"{key} option", option, [field.name for field in dataclasses.fields(kind)])
    return kind(**config[key])


def check_plain(config: dict[str, Any]) -> None:
    for key in (
        "progress",
        "prepare_only",
        "evaluate",
        "trust_checkpoint",
        "allow_folds",
        "overwrite",
        "allow_changes",
    ):
        if not isinstance(config[key], bool):
            raise DqmcError(f"{key} must be true or false, not {config[key]!r}.")
    check_compile("compile", config["compile"])
    try:
        json.dumps(config, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise DqmcError("The config holds nan or inf, which JSON cannot. Use a finite number, or null.") from error
