"""Run folders: one job at a time in each, which changes nothing in it before it has passed all checks."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from dqmc.cli.job import Job
from dqmc.cli.saved_work import OF_TRACKERS, SETTINGS
from dqmc.errors import DqmcError
from dqmc.files import claim, is_from_earlier_release, matching, objection_to, remove, write_text, writing
from dqmc.reporting import status
from dqmc.settings import without_tags

# The processes of a killed job take a moment to end.
LOCK_SECONDS = 3


class RunFolder:
    """The folder of `job`, as one of its processes sees it.

    A folder with settings, or with a status that is not dqmc's, is another's until this job has passed its checks.
    Till then the log is held back, and a failure goes to a hidden file that the command removes again.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.path = job, job.folder
        self._first_files = [status.NAME, *(f".hydra/{name}.yaml" for name in job.hydra_files)]
        is_taken = any(map(objection_to, matching(self.path, self._first_files)))
        self.is_ours = not (is_taken or (self.path / SETTINGS).exists())
        self._held: list[tuple[logging.Handler, logging.LogRecord]] = []

    def start(self) -> None:
        remove(self.path / status.REFUSAL)
        if self.is_ours:
            self._mark_as_running({})

    def claim(self, patterns: Iterable[str], inputs: list[Path], new: Iterable[str] = ()) -> None:
        """Refuse a job that would replace what is not its own. No earlier release can have written the `new` files."""
        folder, overwrite = self.path, self.job.config["overwrite"]
        marker, key = (SETTINGS, "settings") if (folder / SETTINGS).exists() else (status.NAME, "finished")
        claim(folder, new, overwrite, inputs=inputs)
        # The marker comes last: once it has a receipt, the folder is no earlier release's.
        patterns = [*patterns, *OF_TRACKERS, *self._first_files, SETTINGS]
        claim(folder, patterns, overwrite, is_from_earlier_release(folder / marker, key), inputs)

    def accept(self, is_writer: bool, recorded: dict[str, Any]) -> None:
        """`recorded` corrects the config that is saved."""
        if is_writer:
            for aside in self.path.glob(".replaced-*"):
                remove(aside)
            self._mark_as_running(without_tags(self.job.secrets.hide(recorded)))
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
            outcome = {"headline": headline, "warnings": self.job.secrets.hide(warnings)}
            status.write_status(self.path, self.job.name, finished=True, **outcome)

    def failure(self) -> str | None:
        """What some process of this job has recorded."""
        if self.is_ours:
            return status.recorded_failure(self.path)
        return status.read_status(self.path, status.REFUSAL).get("error")

    def record_failure(self, error: str) -> None:
        """Several ranks may come at once. On a full disk nothing is recorded, and the error itself must do."""
        with suppress(DqmcError, OSError), ExitStack() as stack:
            if self.is_ours:
                stack.enter_context(FileLock(self.path / ".status.lock", timeout=LOCK_SECONDS))
            file = status.NAME if self.is_ours else status.REFUSAL
            status.write_status(self.path, self.job.name, file=file, error=self.job.secrets.hide(error))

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
        with writing(folder):
            try:
                stack.enter_context(FileLock(folder / ".lock", timeout=LOCK_SECONDS))
            except Timeout:
                message = f"Another job is running in {folder}. Wait for it, or use another hydra.run.dir."
                raise DqmcError(message) from None
        yield
