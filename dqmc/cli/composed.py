"""From the config that Hydra composed to a job of plain data."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from dqmc.cli.command_line import (
    CONFIGS,
    SAVED,
    SAVED_BY_THE_JOB,
    default_values,
    groups,
    option_name,
    options,
    read_yaml,
    top_level_keys,
)
from dqmc.cli.job import Given, Job, Secrets, export_from_config
from dqmc.errors import DqmcError, suggestion
from dqmc.files import is_hub_name
from dqmc.settings import flatten, is_within

PATH_KEYS: tuple[str, ...] = ("output_dir", "data_dir", "checkpoint", "task.samples", "task.folder", "task.cache")
PATH_KEYS += ("task.target", "task.condition", "training.init_from", "study.cache")
# What these groups are if a config leaves them out, as those of earlier releases do.
ABSENT = {"optimizer": "adam", "lr_scheduler": "default", "callbacks": "default", "logger": "none"}
ABSENT |= {"objective": "diffusion"}


def job_from(kind: str, config: DictConfig) -> Job:
    context = cast(DictConfig, HydraConfig.get())
    as_typed = _container(context.overrides)  # reading them one by one would resolve their interpolations
    overrides = [*as_typed["task"], *as_typed["hydra"]]
    own_folders, is_saved = _own_folders(context), context.job.config_name == SAVED
    is_all_ours = not (own_folders or is_saved) and "logger" in context.runtime.choices  # a list is not recorded
    files = [] if is_all_ours else merged_files(context.job.config_name, overrides)
    raw = default_values() | _container(config)
    raw["logger"] = separate_loggers(raw.get("logger"), files)
    raw |= {group: options(group)[name] for group, name in ABSENT.items() if raw.get(group) is None}
    raw = _without_secrets(raw)
    export_from_config(config)  # a launcher may store it
    plain = _container(OmegaConf.create(raw), resolve=True, throw_on_missing=True)

    references = _references(raw | {"hydra": _container(context) | {"overrides": None}})
    given = Given(
        typed={key: _reached(key, references) for key in _typed_keys(overrides)},
        in_files={key: _reached(key, references) for file in files if file.is_users for key in file.set_keys()},
        is_saved=is_saved,
    )
    _check_keys(plain, given, references)
    folder, in_sweep = Path(context.runtime.output_dir), context.mode == RunMode.MULTIRUN
    sweep_folder = Path(context.runtime.cwd, context.sweep.dir) if in_sweep else None
    secrets = Secrets.of(raw, folder)
    secrets.check_folder(folder)
    return Job(
        kind=kind,
        config=_anchored(plain, Path(context.runtime.cwd)) if context.job.chdir else plain,
        choices=_choices(plain, context.runtime.choices),
        folder=folder,
        name=_sweep_job_name(context, sweep_folder) if sweep_folder else f"{plain['name']} {folder.name}",
        group=sweep_folder.name if sweep_folder else None,
        sweep_folder=sweep_folder,
        parallel_jobs=context.launcher.get("n_jobs", 1) if in_sweep else 1,
        import_paths=[context.runtime.cwd, *own_folders],
        given=given,
        hydra_files=_hydra_files(raw, context),
        secrets=secrets,
    )


def _without_secrets(raw: dict[str, Any]) -> dict[str, Any]:
    export_from_config(config := OmegaConf.create(raw))
    return _container(config)


def _own_folders(context: DictConfig) -> list[str]:
    """Where the user keeps configs, and perhaps the modules that those name."""
    paths = [source.path for source in context.runtime.config_sources if source.provider not in ("hydra", "schema")]
    return [path for path in paths if Path(path).resolve() != CONFIGS]


def _container(config: DictConfig, **options: bool) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, **options))  # type: ignore[arg-type]


def _typed_keys(overrides: list[str]) -> list[str]:
    keys: list[str] = []
    for override in OverridesParser.create().parse_overrides(overrides):
        if isinstance(value := override.value(), dict) and value:
            keys += flatten(value, f"{override.key_or_group}.")
        elif not override.is_delete():
            keys.append(override.key_or_group)
    return keys


def _references(raw: dict[str, Any]) -> dict[str, set[str]]:
    """For each key whose value has interpolations, the keys that those may name."""
    found = {}
    for key, value in flatten(raw).items():
        inside = " ".join(re.findall(r"\$\{.*\}", str(value)))
        names = re.findall(r"(?<![\w.-])(\.*)([A-Za-z_][\w.-]*)", inside)
        # Each leading dot goes up one level from the key itself.
        found[key] = {".".join([*key.split(".")[: -len(dots)], name]) if dots else name for dots, name in names}
    return {key: names for key, names in found.items() if names}


def _reached(key: str, references: dict[str, set[str]]) -> list[str]:
    """`key`, and the keys that take their values from it."""
    reached = [key]
    for source in reached:  # the list grows as it is walked
        for other, names in references.items():
            if other not in reached and is_within(source, names):
                reached.append(other)
    return reached


def _check_keys(config: dict[str, Any], given: Given, references: dict[str, set[str]]) -> None:
    """A key of the user's own may hold a value for others to interpolate. Without that, it is likely a typing error."""
    known = top_level_keys()
    for key in sorted(config.keys() - known):
        is_referenced = any(is_within(name, [key]) for names in references.values() for name in names)
        is_typed, hint = any(is_within(typed, [key]) for typed in given.typed), suggestion(key, known)
        if not is_referenced and (is_typed or hint) and not given.is_saved:
            raise DqmcError(f"This config has no key {key!r}.{hint} List the keys with --cfg job.")


def _choices(config: dict[str, Any], recorded: DictConfig) -> dict[str, str]:
    """The option of each group. Hydra records none for a saved config or a list, and a `_target_` may be replaced."""
    choices = {str(group): option for group, option in recorded.items() if option and "/" not in str(group)}
    for group in groups():
        part, option = config.get(group), options(group).get(choices.get(group, ""))
        if isinstance(part, dict):
            is_replaced = option is not None and option.get("_target_") != part.get("_target_")
            if group not in choices or is_replaced:
                choices[group] = option_name(group, part)
    return choices


def _anchored(node: Any, home: Path, key: str = "") -> Any:
    """The config with its paths read from `home`, where the command was typed, since Hydra has left that folder."""
    if isinstance(node, dict):
        anchored = {name: _anchored(value, home, f"{key}.{name}".lstrip(".")) for name, value in node.items()}
        may_be_on_the_hub = key == "task" and "scheduler" in node and node.get("folder") is not None
        if may_be_on_the_hub and is_hub_name(str(node["folder"]), home):
            anchored["folder"] = node["folder"]
        return anchored
    if isinstance(node, list):
        return [_anchored(item, home, key) for item in node]
    is_path = key in PATH_KEYS or (
        key in ("task.data", "study.reference") and (home / Path(str(node)).expanduser()).exists()
    )
    return str(home / Path(str(node)).expanduser()) if is_path and node is not None else node


def sweep_overrides(folder: Path) -> list[str]:
    """The command line that Hydra recorded in a sweep's folder. Not every sweeper does."""
    record = folder / "multirun.yaml"
    return read_yaml(record)["hydra"]["overrides"]["task"] if record.exists() else []


def _sweep_job_name(context: DictConfig, folder: Path) -> str:
    """This job's overrides of the keys that the sweep varies."""
    command_line, parser = sweep_overrides(folder), OverridesParser.create()
    fixed = {each.key_or_group for each in parser.parse_overrides(command_line) if not each.is_sweep_override()}
    overrides = _container(context.overrides)["task"]
    varied = [override for override in overrides if parser.parse_override(override).key_or_group not in fixed]
    return " ".join(varied or overrides) or "default"


def _hydra_files(raw: dict[str, Any], context: DictConfig) -> dict[str, Any]:
    """What Hydra would save in .hydra, unless the user has told it where to, or not to."""
    settings = _container(context)
    if context.output_subdir is not None or any(
        "hydra.output_subdir" in each and each != SAVED_BY_THE_JOB for each in settings["overrides"]["hydra"]
    ):
        return {}
    return {"config": raw, "hydra": _without_secrets({"hydra": settings}), "overrides": settings["overrides"]["task"]}


# The files that Hydra merged into a job's config. The merged config no longer shows whose a value is.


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
