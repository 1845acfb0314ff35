"""The configs that come with dqmc, their keys, and the command line as people and sweep agents type it."""

import re
from argparse import Namespace
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from hydra.main import get_args_parser
from omegaconf import OmegaConf

from dqmc.cli.job import export_from_override
from dqmc.errors import DqmcError
from dqmc.settings import flatten

# The configs that come with dqmc.

PACKAGE = Path(__file__).resolve().parents[1]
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


# The command line as people and sweep agents type it, in the form that Hydra takes.

SAVED = "saved_config"
SWEEP_CALLBACK = "++hydra.callbacks.sweep_folder._target_=dqmc.cli.sweep.RememberSweep"
# As in shared.yaml: Hydra would write its files over any others, and with their secrets.
SAVED_BY_THE_JOB = "++hydra.output_subdir=null"


def for_hydra(kind: str, arguments: list[str]) -> list[str]:
    parsed = get_args_parser().parse_intermixed_args(arguments)
    flags = list(arguments)
    for override in parsed.overrides:
        flags.remove(override)
    overrides = [export_from_override(each) for each in map(_with_null_understood, parsed.overrides) if each]
    # Hydra's parser takes no flag between two overrides.
    return [*overrides, *_for_own_primary(kind, parsed), *flags, *_primary_flags(kind, parsed)]


def _with_null_understood(override: str) -> str | None:
    """A wandb agent writes null as None. And Hydra takes no null for a group, where people mean "none"."""
    key, _, value = override.partition("=")
    if key in SHORTHANDS and value in ("null", "None"):
        return None
    if key in groups() and "none" in options(key):
        return re.sub(r"(?<=[=,])(null|None)(?=,|$)", "none", override)
    return f"{key}=null" if value == "None" else override


def _own_primary(kind: str, parsed: Namespace) -> Path | None:
    """The file that --config-path or --config-name chose in place of ours."""
    name = (parsed.config_name or kind).removesuffix(".yaml") + ".yaml"
    folders = [Path(parsed.config_path or CONFIGS), *([Path(parsed.config_dir)] if parsed.config_dir else [])]
    found = next((folder.absolute() / name for folder in folders if (folder / name).is_file()), None)
    return None if found is None or found.parent.resolve() == CONFIGS else found


def _is_saved(content: dict[str, Any]) -> bool:
    return not content.keys() & {"defaults", "hydra"}


def _for_own_primary(kind: str, parsed: Namespace) -> list[str]:
    primary = _own_primary(kind, parsed)
    if primary is None or _is_saved(read_yaml(primary)):
        return []
    is_chosen = "output_subdir" in primary.read_text(errors="replace") + " ".join(parsed.overrides)
    return [SWEEP_CALLBACK] if is_chosen else [SWEEP_CALLBACK, SAVED_BY_THE_JOB]


def _primary_flags(kind: str, parsed: Namespace) -> list[str]:
    if (primary := _own_primary(kind, parsed)) is None:
        if parsed.config_path is not None and not Path(parsed.config_path).is_dir() and "://" not in parsed.config_path:
            raise DqmcError(f"There is no folder {parsed.config_path}. Give --config-path that of a saved config.")
        return []
    if _is_saved(content := read_yaml(primary)):
        ConfigStore.instance().store(SAVED, _laid_over_shared(kind, content, parsed.overrides))
        return ["--config-path", str(CONFIGS), "--config-name", SAVED]
    if parsed.config_path is None:
        return []
    # Hydra would read a relative path from dqmc's own folder.
    return [
        "--config-path",
        str(Path(parsed.config_path).absolute()),
        "--config-dir",
        parsed.config_dir or str(CONFIGS),
    ]


def _laid_over_shared(kind: str, saved: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """A saved config has no groups, and no settings for Hydra. Laid over shared.yaml, it takes any override."""
    chosen = {override.partition("=")[0].lstrip("~+") for override in overrides} & set(groups())
    kept = {key: value for key, value in saved.items() if key not in chosen}
    replaced = [{f"override {group}": None} for group in groups() if group in kept]
    return {"defaults": ["shared", "_self_", {"debug": None}, *replaced], "hydra": {"job": {"name": kind}}} | kept


# Which keys of the config belong to which stage.

# These make a model. Given to an evaluation, they choose among the finished trainings.
TRAINING_KEYS = ("network", "objective", "schedule", "prediction", "training", "optimizer", "lr_scheduler", "callbacks")
LENGTH_KEYS = ("training.steps", "training.epochs")
PLAN_KEYS = ("n", "replicates", "rotation", "control_steps", "abs_tol", "rel_tol", "max_n", "allow_folds", "batch_size")
EVALUATION_KEYS = ("study", "method", "sampler", "base", "estimator", "guidance", "precision", "compile", *PLAN_KEYS)
# Keys and values that mean the same as another, which is the one that is recorded.
ALIASES = {"optimizer.lr": "training.learning_rate"}
SYNONYMS = {("prediction", "velocity"): "v", ("callbacks", "none"): "default", ("lr_scheduler", "none"): "default"}


def task_keys(options: Iterable[str] | None) -> list[str]:
    return [f"task.{option}" for option in options or ()]


def recorded_value(key: str, value: object) -> object:
    return SYNONYMS.get((key, value), value) if isinstance(value, str) else value
