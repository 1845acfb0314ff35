"""Run folders: one job at a time in each, and never mixed with another job's work."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from dqmc.cli.job import Job
from dqmc.errors import DqmcError
from dqmc.files import read_json, write_json, write_text
from dqmc.reporting import status

FORMAT_VERSION = 1
SETTINGS = "settings.json"
# The processes of a killed job take a moment to end.
LOCK_SECONDS = 3


class RunFolder:
    """The folder of `job`, as one of its processes sees it.

    A folder with settings belongs to an earlier job until this one has passed all checks and calls `accept`. Till then
    nothing in it changes: the log is held back, and a failure goes to a hidden file that the command removes again.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.path = job, job.folder
        self.is_ours = not (self.path / SETTINGS).exists()
        self._held: list[tuple[logging.Handler, logging.LogRecord]] = []

    def start(self) -> None:
        (self.path / status.REFUSAL).unlink(missing_ok=True)
        if self.is_ours:
            self._mark_as_running({})

    def accept(self, settings: dict[str, Any], is_writer: bool, recorded: dict[str, Any] | None = None) -> None:
        """`settings` determine the job's numbers. `recorded` corrects the config that is saved."""
        if is_writer:
            write_settings(self.path, settings)
            self._mark_as_running(recorded or {})
        self.is_ours = True
        for handler, record in self._held:
            handler.handle(record)
        self._held.clear()

    def _mark_as_running(self, recorded: dict[str, Any]) -> None:
        status.write_status(self.path, self.job.name)
        for name, content in self.job.hydra_files.items():
            text = OmegaConf.to_yaml(content | recorded if name == "config" else content)
            write_text(self.path / ".hydra" / f"{name}.yaml", text)

    def finish(self, headline: float | None, warnings: list[str]) -> None:
        if self.is_ours:
            status.write_status(self.path, self.job.name, finished=True, headline=headline, warnings=warnings)

    def failure(self) -> str | None:
        """What some process of this job has recorded."""
        if self.is_ours:
            return status.recorded_failure(self.path)
        return status.read_status(self.path, status.REFUSAL).get("error")

    def record_failure(self, error: str) -> None:
        status.write_status(self.path, self.job.name, file=status.NAME if self.is_ours else status.REFUSAL, error=error)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                stack.enter_context(exclusive(self.path))
            except DqmcError as error:
                self.is_ours = False
                self.record_failure(str(error))
                raise
            yield

    @contextmanager
    def holding_the_log(self) -> Iterator[None]:
        def holder(handler: logging.Handler) -> Any:
            def passes(record: logging.LogRecord) -> bool:
                if not self.is_ours:
                    self._held.append((handler, record))
                return self.is_ours

            return passes

        with ExitStack() as stack:
            for handler in logging.getLogger().handlers:
                if isinstance(handler, logging.FileHandler):
                    handler.addFilter(passes := holder(handler))
                    stack.callback(handler.removeFilter, passes)
            yield


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / ".lock", timeout=LOCK_SECONDS))
        except Timeout:
            raise DqmcError(f"Another job is running in {folder}. Wait for it, or use another hydra.run.dir.") from None
        yield


def read_settings(folder: Path) -> dict[str, Any] | None:
    return read_json(folder / SETTINGS, FORMAT_VERSION)["settings"] if (folder / SETTINGS).exists() else None


def write_settings(folder: Path, settings: dict[str, Any]) -> None:
    write_json(folder / SETTINGS, {"format_version": FORMAT_VERSION, "settings": settings})


def has_work(folder: Path, patterns: Iterable[str] = ("checkpoints/*.ckpt", "replicates/*.pt", "results.json")) -> bool:
    return any(any(folder.glob(pattern)) for pattern in patterns)


def refuse_changes(folder: Path, changed: dict[str, tuple[Any, Any]]) -> None:
    if changed:
        listed = "; ".join(f"{key} was {before}, now {now}" for key, (before, now) in list(changed.items())[:3])
        raise DqmcError(
            f"{folder} holds the work of a different job ({listed}). Repeat the earlier settings to go on with it, or "
            "use another hydra.run.dir (hydra.sweep.dir with -m)."
        )
