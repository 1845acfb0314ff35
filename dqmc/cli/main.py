"""The Hydra entry points, and the only code that sees a DictConfig."""

import os
import sys
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from dqmc.cli import sweep
from dqmc.cli.job import Job
from dqmc.cli.messages import explain, fail
from dqmc.errors import check_choice

PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; in a checkout they lie beside it.
CONFIGS = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"


def train() -> None:
    _command("train")


def evaluate() -> None:
    _command("evaluate")


def run_job(config: DictConfig) -> float | None:
    """Run one job and return its headline metric, which is what Hydra's optimizing sweepers minimize."""
    from dqmc.cli.execution import execute

    context = HydraConfig.get()
    folder = Path(context.runtime.output_dir)
    in_sweep = context.mode == RunMode.MULTIRUN
    config_dirs = [source.path for source in context.runtime.config_sources if source.provider == "command-line"]
    for key in config:
        check_choice("config key", key, _known_keys())
    job = Job(
        kind=context.job.config_name or "",
        config=cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)),
        choices={group: option for group, option in context.runtime.choices.items() if option and "/" not in group},
        folder=folder,
        name=sweep.job_name(folder.parent, list(context.overrides.task))
        if in_sweep
        else f"{config.name} {folder.name}",
        group=folder.parent.name if in_sweep else None,
        parallel_jobs=context.launcher.get("n_jobs", 1) if in_sweep else 1,
        import_paths=[context.runtime.cwd, *config_dirs],
    )
    return execute(job)


def _known_keys() -> list[str]:
    shared = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(CONFIGS / "shared.yaml")))
    groups = {group for entry in shared["defaults"] if isinstance(entry, dict) for group in entry}
    return sorted((set(shared) | groups) - {"defaults", "hydra"})


def _command(name: str) -> None:
    show_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we can say it shorter
    problem = None
    try:
        try:
            hydra.main(config_path=str(CONFIGS), config_name=name, version_base="1.3")(run_job)()
        except Exception as error:
            problem = error
        failures = sweep.finish(name)
        if problem is not None and (show_traceback or not failures):
            raise problem
    except KeyboardInterrupt:
        print("Interrupted. To go on, run the same command with the same hydra.run.dir.", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        message = explain(error, CONFIGS)
        if show_traceback or message is None:
            raise
        fail(message)
    if failures:
        fail(f"{failures} of the sweep's jobs failed; they are named above.")
