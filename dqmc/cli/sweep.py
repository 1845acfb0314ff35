"""The start and the end of a multirun."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.experimental.callback import Callback
from omegaconf import OmegaConf

from dqmc.cli.composed import sweep_overrides
from dqmc.cli.job import export_from_config, export_from_sweeper
from dqmc.cli.messages import explain, fail, logged_warnings
from dqmc.files import atomic_write, check_replaceable, receipt_of

RECORD = "multirun.yaml"


@dataclass(frozen=True)
class _Started:
    """A sweep's folder as it was before the jobs: Hydra's record with its receipt, and when each status was written."""

    folder: Path
    record: dict[Path, bytes | None]
    statuses: dict[Path, int]
    overwrite: bool


_started: list[_Started] = []
running = ExitStack()  # what a sweep enters at its start, and the entry point leaves
command = ""  # "train" or "evaluate", which Hydra does not hand to a callback


def _statuses(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("status.json")}


class RememberSweep(Callback):
    """Hydra skips its end-of-sweep hook when a job fails, so the entry point ends the sweep and needs its folder."""

    def on_multirun_start(self, config: Any, **kwargs: Any) -> None:
        from dqmc.cli.launchers import check_launcher
        from dqmc.reporting.results import take_refusals

        folder = Path(config.hydra.sweep.dir).absolute()
        record = folder / RECORD
        try:
            check_launcher(config)
            export_from_sweeper(config.hydra)
            export_from_config(config)  # Hydra records it, and a launcher may store it
            before = {path: path.read_bytes() if path.is_file() else None for path in (receipt_of(record), record)}
            earlier = (before[record] or b"").decode(errors="replace")
            is_ours = RememberSweep.__name__ in earlier
            if command == "evaluate":
                _give_each_training_a_job(config, earlier=sweep_overrides(folder) if is_ours else [])
            _take_folder(config, folder, earlier, is_ours)
            take_refusals(folder)  # those of a sweep that was killed
        except Exception as error:  # Hydra would turn it into a warning, and go on
            fail(explain(error) or repr(error))
        _started.append(_Started(folder, before, _statuses(folder), config.get("overwrite") is True))
        running.enter_context(_until_a_signal(config.hydra.launcher._target_, folder))


def _take_folder(config: Any, folder: Path, earlier: str, is_ours: bool) -> None:
    """Hydra is about to write its record there, whatever is in the way. Written here first, it has a receipt."""
    from dqmc.reporting.report import claim_report
    from dqmc.reporting.results import OF_LOGGERS

    text, overwrite = OmegaConf.to_yaml(config), config.get("overwrite") is True
    # Under torchrun, another rank's Hydra may be writing the same.
    is_known = text.startswith(earlier) or (is_ours and not receipt_of(folder / RECORD).exists())
    check_replaceable([] if overwrite or is_known else [folder / RECORD])
    if command == "evaluate" or config.get("evaluate"):
        claim_report(folder, overwrite, also=OF_LOGGERS)
    with atomic_write(folder / RECORD, overwrite=True) as file:
        file.write(text.encode())


@contextmanager
def _until_a_signal(launcher: str, folder: Path) -> Iterator[None]:
    from dqmc.cli.launchers import Stopped, stopping_on_signals

    try:
        with stopping_on_signals(launcher):
            yield
    except Stopped as stop:
        _started.pop()
        name = signal.Signals(stop.args[0]).name
        fail(f"The sweep was stopped by {name}. To go on, run the same command with hydra.sweep.dir={folder}")


def _give_each_training_a_job(config: Any, earlier: list[str]) -> None:
    from dqmc.cli.sweeping import with_each_training

    as_typed = cast(list[str], OmegaConf.to_container(config.hydra.overrides.task, resolve=False))
    with logged_warnings():
        config.hydra.overrides.task = with_each_training(as_typed, config, earlier)


def is_left_to_the_first_rank() -> bool:
    """Whether this is a later rank of a sweep with a recorded failure, which the first rank reports.

    If this one ended with an error, torchrun or srun would kill the first while it writes the comparison.
    """
    if not _started:
        return False
    from dqmc.cli.ranks import is_first_rank
    from dqmc.reporting.results import find_failures

    return not is_first_rank() and bool(find_failures([_started[-1].folder]))


def finish() -> int:
    """Compare the jobs of the sweep that just ran, if one did, and return how many of them failed."""
    if not _started or not (started := _started.pop()).folder.is_dir():
        return 0
    from dqmc.cli.building import make_loggers
    from dqmc.cli.ranks import is_first_rank
    from dqmc.cli.sweeping import print_trainings
    from dqmc.reporting.report import write_report
    from dqmc.reporting.results import find_failures, find_runs, take_refusals

    if not is_first_rank():  # torchrun and srun run the whole sweep in every rank
        return 0
    folder = started.folder
    failures, runs = take_refusals(folder), []
    if begun := {path.parent.resolve() for path, _ in _statuses(folder).items() - started.statuses.items()}:
        refused = {failure.folder for failure in failures}
        failures += [failure for failure in find_failures([folder]) if failure.folder not in refused]
        runs = find_runs([folder])
        if started.overwrite:  # further jobs of the sweep that it replaces are no part of this one
            runs = [run for run in runs if run.folder in begun]
            failures = [failure for failure in failures if failure.folder in begun | refused]
        if command == "train":
            print_trainings(folder, with_warnings=not runs)
    elif started.record[folder / RECORD] is not None:  # no job began, so the folder is still the earlier sweep's
        for path, content in started.record.items():
            path.unlink() if content is None else path.write_bytes(content)
    if not runs:
        for failure in failures:
            print(failure, file=sys.stderr)
        return len(failures)
    report = write_report(runs, failures, folder, overwrite=started.overwrite)
    # The folder may also hold the jobs of an earlier command, which had another logger.
    latest = max(runs, key=lambda run: (run.folder / "results.json").stat().st_mtime_ns)
    loggers = make_loggers(latest.config, folder, only_ours=True)
    with loggers.opened(folder, "comparison", folder.name, "comparison", {"jobs": len(runs)}):
        report.send_to(loggers, {})
    return len(failures)
