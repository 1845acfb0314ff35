"""The file of forecasts that a study writes in its run's folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dqmc.apps.forecasts.outputs import SUFFIXES, Output, check_writable
from dqmc.errors import DqmcError
from dqmc.estimators.pieces import Record, Runner, Saving


def check_output(name: Any) -> None:
    """Of `study.output`, which is a file's name and no path."""
    if Path(str(name)).suffix not in SUFFIXES or Path(name).name != name:
        raise DqmcError(f"study.output is {name!r}. Give a name in the run folder that ends in .nc or .zarr.")
    check_writable(Path(name))


def output_in(runner: Runner, name: str) -> Output:
    """The output of this `name` in the run's folder. Its pieces lie with the runner's saved work."""
    saved = runner.folder if isinstance(runner, Saving) else Path("replicates")
    return Output(saved / "forecasts", saved.parent / name)


def merge_output(output: Output, count: int, attrs: Mapping[str, Any], by_time: bool, runner: Runner) -> str:
    """Merge the cases as a piece of work, so that one process does it, once. Returns the file's path."""

    def merge(_: int) -> Record:
        output.merge(count, attrs, by_time)
        return {}

    runner("output", 1, merge)
    return str(output.path)
