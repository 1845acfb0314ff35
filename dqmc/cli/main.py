"""The Hydra entry points."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from dqmc import __version__
from dqmc.cli import sweep
from dqmc.cli.command_line import CONFIGS, for_hydra
from dqmc.cli.composed import job_from
from dqmc.cli.inputs import own_files
from dqmc.cli.messages import explain, fail, tolerate_any_locale
from dqmc.errors import DqmcError

SHOW_TRACEBACK = os.environ.get("HYDRA_FULL_ERROR") == "1"


def train() -> None:
    _command("train", _training_job)


def evaluate() -> None:
    _command("evaluate", _evaluation_job)


# Launchers send these to other processes by name, so they cannot be closures.
def _training_job(config: DictConfig) -> float | None:
    return run_job("train", config)


def _evaluation_job(config: DictConfig) -> float | None:
    return run_job("evaluate", config)


def run_job(kind: str, config: DictConfig) -> float | None:
    """Run one job and return its headline metric, which is what Hydra's optimizing sweepers minimize."""
    from dqmc.cli.execution import execute
    from dqmc.cli.launchers import stoppable
    from dqmc.reporting.results import REFUSAL

    if HydraConfig.get().mode == RunMode.MULTIRUN:
        try:
            with stoppable():
                return execute(job_from(kind, config))
        except (HydraException, OmegaConfBaseException) as error:  # a launcher cannot pickle all of these
            raise DqmcError(explain(error)) from error
    with _short_errors():  # before Hydra adds its own preamble
        try:
            return execute(job_from(kind, config))
        finally:
            Path(HydraConfig.get().runtime.output_dir, REFUSAL).unlink(missing_ok=True)


@contextmanager
def _short_errors() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted. To go on, run the same command with the same run or sweep folder.", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        message = explain(error)
        if SHOW_TRACEBACK or message is None:
            raise
        fail(message)


def _command(name: str, job: Callable[[DictConfig], float | None]) -> None:
    tolerate_any_locale()
    if "--version" in sys.argv[1:]:
        print(f"dqmc {__version__}")
        return
    if name == "train" and not sys.argv[1:]:
        trainable = (path for path in CONFIGS.glob("experiment/*.yaml") if "/task: pretrained" not in path.read_text())
        experiments = ", ".join(sorted(path.stem for path in trainable))
        fail(f"Say what to train, as in experiment=gmm, or see --help. Choose from: {experiments}.")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we can say it shorter
    sweep.command = name
    own_files.forget()
    with _short_errors():
        sys.argv[1:] = for_hydra(name, sys.argv[1:])
        problem = None
        try:
            with sweep.running:
                hydra.main(config_path=str(CONFIGS), config_name=name, version_base="1.3")(job)()
        except Exception as error:
            problem = None if sweep.is_left_to_the_first_rank() and not SHOW_TRACEBACK else error
        failures = sweep.finish()
        if problem is not None and (SHOW_TRACEBACK or not failures):
            raise problem
    if failures:
        fail(f"{failures} of the sweep's jobs failed; they are named above.")
