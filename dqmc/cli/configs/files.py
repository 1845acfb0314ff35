"""The files that Hydra merged into a job's config. The merged config no longer shows whose a value is."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import OmegaConf

from dqmc.cli.configs.shipped import CONFIGS
from dqmc.settings import flatten


@dataclass(frozen=True)
class ConfigFile:
    """Its `values` go below the key `package`. It is in the defaults list of `parent`, and has `chosen` groups."""

    name: str
    parent: str
    package: str
    values: dict[str, Any]
    chosen: list[str]
    is_users: bool

    def set_keys(self) -> list[str]:
        return [*flatten(self.values, f"{self.package}." if self.package else ""), *self.chosen]


def merged_files(primary: str, overrides: list[str]) -> list[ConfigFile]:
    """Those of the user and those of the loggers, in the order in which they were merged."""
    loader, files = GlobalHydra.instance().config_loader(), []
    for entry in loader.compute_defaults_list(primary, overrides, RunMode.RUN).defaults:
        name, package = str(entry.config_path), str(entry.package)
        if package.partition(".")[0] == "hydra":
            continue
        source = next(source for source in loader.get_sources() if source.is_config(name))
        is_users = source.scheme() != "file" or Path(source.path).resolve() != CONFIGS
        if is_users or package == "logger":
            values = cast(dict[str, Any], OmegaConf.to_container(source.load_config(name).config))
            chosen = _chosen_groups(values.pop("defaults", ()))
            values.pop("hydra", None)
            files.append(ConfigFile(name, str(entry.parent), package, values, chosen, is_users))
    return files


def _chosen_groups(defaults: list[Any]) -> list[str]:
    """`override /network: unet` chooses `network`."""
    entries = [item for entry in defaults if isinstance(entry, dict) for item in entry.items()]
    return [key.split()[-1].lstrip("/") for key, option in entries if option is not None]


def separate_loggers(merged: Any, files: list[ConfigFile]) -> Any:
    """`logger=[wandb,csv]` merges two files into one node. This gives each its own again, below its name."""
    with_target = [file for file in files if file.package == "logger" and "_target_" in file.values]
    names = {file.name for file in with_target}
    loggers = [file for file in with_target if file.parent not in names]
    if not loggers or not isinstance(merged, dict):
        return merged
    # Files in the style of lightning-hydra-template put their logger below a name already.
    with_names = [file for file in files if file.package == "logger" and "_target_" not in file.values]
    named = {key: merged[key] for file in with_names for key in file.values if _has_target(merged.get(key))}
    if len(loggers) == 1 and not named:
        return merged
    as_merged = {key: value for file in with_target for key, value in file.values.items()}
    overridden = {key: merged[key] for key in merged.keys() - named.keys() if merged[key] != as_merged.get(key)}
    nodes = {}
    for logger in loggers:
        extended = {
            key: value for file in with_target if file.parent == logger.name for key, value in file.values.items()
        }
        nodes[logger.name.rpartition("/")[2]] = {
            key: overridden.get(key, value) for key, value in (extended | logger.values).items()
        }
    # A key that was added with + belongs to the first of the list.
    next(iter(nodes.values())).update({key: value for key, value in overridden.items() if key not in as_merged})
    return nodes | named


def _has_target(node: Any) -> bool:
    return isinstance(node, dict) and "_target_" in node
