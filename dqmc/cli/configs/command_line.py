"""The command line as people and sweep agents type it, in the form that Hydra takes."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.main import get_args_parser

from dqmc.cli.configs.shipped import CONFIGS, SHORTHANDS, groups, options, read_yaml
from dqmc.cli.secrets import export_from_override
from dqmc.errors import DqmcError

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
