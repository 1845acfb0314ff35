"""The configs that come with dqmc."""

from functools import cache
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf

from dqmc.settings import flatten

PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; in a checkout they lie beside it.
CONFIGS = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
# The options of these groups set keys anywhere in the config.
SHORTHANDS = ("experiment", "method", "debug")


def read_yaml(path: Path) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(path)))


@cache
def _shared() -> dict[str, Any]:
    return read_yaml(CONFIGS / "shared.yaml")


def groups() -> list[str]:
    """Those that fill the key of their own name with a part, such as `sampler`."""
    return [group for entry in _shared()["defaults"] if isinstance(entry, dict) for group in entry]


def default_values() -> dict[str, Any]:
    """Of the keys that are no group."""
    return {key: value for key, value in _shared().items() if key not in ("defaults", "hydra")}


def top_level_keys() -> set[str]:
    return {*default_values(), *groups()}


@cache
def options(group: str) -> dict[str, dict[str, Any]]:
    """Each option's values, with those of the option that it extends."""
    files = {path.stem: read_yaml(path) for path in sorted(CONFIGS.glob(f"{group}/*.yaml"))}

    def values(name: str) -> dict[str, Any]:
        extended = [values(base) for base in files[name].get("defaults", ())]
        own = {key: value for key, value in files[name].items() if key != "defaults"}
        return {key: value for part in [*extended, own] for key, value in part.items()}

    return {name: values(name) for name in files}


def option_name(group: str, part: dict[str, Any] | None) -> str:
    """The short name of a part whose choice was not recorded: that of the most similar option, or of its class."""
    if not part:
        return "default" if "default" in options(group) else "none"
    if "_target_" not in part:  # callbacks and loggers, by their keys
        return ",".join(part)
    agreement = {
        name: sum(1 if key in part and part[key] == value else -1 for key, value in option.items())
        for name, option in options(group).items()
        if option.get("_target_") == part["_target_"]
    }
    return max(agreement, key=agreement.__getitem__, default=str(part["_target_"]).rpartition(".")[2])


def all_keys() -> set[str]:
    """Every key that some choice of options has, for suggestions."""
    found = {*top_level_keys(), *flatten(default_values()), *SHORTHANDS}
    for group in groups():
        for option in options(group).values():
            found |= flatten(option, f"{group}.").keys()
    return found
