"""Run folders: one job at a time in each, whose saved work is used only for the inputs that made it.

Beside the work lies its fingerprint, settings.json. That has the `settings` that determine the numbers, with a
model's hash among them, and the digests of the `inputs`: by its key for a file that the config names, and by its path
for the user's code and what that opens.
"""

import glob
import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from dqmc.cli.inputs import named_files, own_files
from dqmc.cli.job import Job, is_secret
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.files import (
    check_place,
    claim,
    content_digest,
    is_from_earlier_release,
    is_own_json,
    matching,
    objection_to,
    read_json,
    receipt_of,
    remove,
    value_digest,
    write_json,
    write_text,
    writing,
)
from dqmc.reporting import results
from dqmc.reporting.report import FIGURES
from dqmc.settings import changes, flatten, from_the_environment, without_tags
from dqmc.studies.study import ReplicateStore
from dqmc.wrapping.sampling import SamplingFunctionTransport

FORMAT_VERSION = 1
SETTINGS = "settings.json"
EVALUATED = ("replicates/*.pt", "replicates/forecasts/*", "replicates/images/*", "results.json", "arrays.npz")
CHECKPOINTS = tuple(f"checkpoints/{place}{name}.ckpt" for place in ("", "refit-*/") for name in ("best", "last"))
TRAINED = (
    *CHECKPOINTS,
    *(f"checkpoints/earlier-*/{name}" for name in ("best.ckpt", SETTINGS, "replicates", *EVALUATED[-2:])),
)
# What a job that failed at its start leaves. It is made again in no time, so it holds up no corrected job.
PRELIMINARY = "examples-"
FILE = "file "
MAX_LISTED = 3
Changes = dict[str, tuple[Any, Any]]


class InTheWay(DqmcError):
    """The folder holds `files` that this job can neither use nor replace, unless `overwrite` says to delete them."""

    def __init__(self, message: str, files: Sequence[Path] = ()) -> None:
        super().__init__(message)
        self.files = files


def read_settings(folder: Path) -> dict[str, Any] | None:
    return _read(folder).get("settings")


def _read(folder: Path) -> dict[str, Any]:
    return read_json(folder / SETTINGS, FORMAT_VERSION) if is_own_json(folder / SETTINGS, "settings") else {}


class SavedWork:
    """The files of these `patterns` in the job's folder, with their fingerprint in `place`. The first rank asks.

    `parts` are the settings that name the code which makes the work. A caller may add `digests` of further inputs.
    """

    def __init__(self, job: Job, patterns: Sequence[str], parts: list[Any], place: Path | None = None) -> None:
        self.job, self.patterns, self.parts, self.place = job, patterns, parts, place or job.folder
        self.named: dict[str, list[Path]] = {}
        self.digests: dict[str, str] = {}
        self.inputs: dict[str, str] = {}

    def files(self) -> list[Path]:
        found = matching(self.job.folder, self.patterns)
        output = (read_settings(self.place) or {}).get("study.output")
        written = matching(self.job.folder, [glob.escape(_resolved(output))] if output else [])
        return found + [path for path in written if not objection_to(path)]

    @cached_property
    def _stored(self) -> dict[str, Any]:
        work = [path for path in self.files() if not path.name.startswith(PRELIMINARY)]
        stored = _read(self.place) if work else {}
        if work and not stored:
            raise InTheWay(
                f"{work[0]} exists, and dqmc has no record of the job that made it. Use another hydra.run.dir, move "
                "it, or add overwrite=true to replace it.",
                self.files(),
            )
        return stored

    @property
    def settings(self) -> dict[str, Any] | None:
        """Those of the work that is there, if there is any."""
        return self._stored.get("settings")

    def changes(self, before: dict[str, Any], now: dict[str, Any]) -> Changes:
        """Of the settings. A secret is none, and a file counts by its content and not by its name."""
        self._take_inputs(now)
        known = self._stored.get("inputs", {}).keys() & self.named.keys()
        resolved = changes(before, now)  # as earlier releases stored text from the environment
        hidden = changes(before, self.job.secrets.hide(now))
        secrets = {key for key, (_, shown) in hidden.items() if is_secret(key) and "${" in str(shown)}
        return {key: pair for key, pair in hidden.items() if key in resolved and key not in known | secrets}

    def check(self, changed: Changes, is_same_model: Callable[[], bool] = lambda: True) -> None:
        """Refuse to go on with the work if settings have `changed`, or its inputs or its model have."""
        settings = [f"{key} was {before}, now {now}" for key, (before, now) in changed.items() if key != "checkpoint"]
        if settings:
            raise self.in_the_way(settings, "Repeat the earlier settings to go on with it")
        inputs = [f"{name} has changed" for name in self._changed_inputs()]
        if not inputs and "checkpoint" in changed:
            inputs = ["the model's checkpoint or code has changed"]
        if not inputs and not is_same_model():
            inputs = ["the model gives other samples for the same noise: its weights, data or device have changed"]
        if inputs and not self.job.config["allow_changes"]:
            raise self.in_the_way(inputs, "Add allow_changes=true to go on with it all the same")
        if inputs:
            message = f"Saved work is used, as allow_changes asks, although {'; '.join(inputs)}."
            warnings.warn(message, DqmcWarning, stacklevel=2)

    def in_the_way(self, reasons: list[str], cure: str = "") -> InTheWay:
        shown = ("*.png", *results.OF_LOGGERS) if self.place == self.job.folder else ("*.png",)
        more = f"; and {len(reasons) - MAX_LISTED} more" if len(reasons) > MAX_LISTED else ""
        return InTheWay(
            f"{self.job.folder} holds the work of a different job ({'; '.join(reasons[:MAX_LISTED])}{more}). "
            f"{cure and cure + '. '}To start anew, use another hydra.run.dir (hydra.sweep.dir with -m), or add "
            "overwrite=true, which deletes that work.",
            [*self.files(), *(path for path in matching(self.job.folder, shown) if not objection_to(path))],
        )

    def _take_inputs(self, settings: dict[str, Any]) -> None:
        for key, paths in named_files(settings, self.job.folder).items():
            if key not in self.named:
                self.named[key], self.digests[key] = paths, content_digest(*paths)

    def _own_files(self) -> dict[Path, str]:
        """Less a file of credentials, which may be renewed, and this job's own files, which a callback may copy."""
        keys = {key: value for key, value in flatten(self.job.config).items() if isinstance(value, str)}
        credentials = {Path(os.path.expanduser(value)).absolute() for key, value in keys.items() if is_secret(key)}
        own = (self.job.folder, self.job.folder / "checkpoints")
        return {
            path: digest
            for path, digest in own_files.used_by(self.parts).items()
            if path not in credentials and not (path.parent in own and receipt_of(path).exists())
        }

    def _changed_inputs(self) -> Iterable[str]:
        stored, read = self._stored.get("inputs", {}), self._own_files()
        paths = {name: Path(_resolved(name.removeprefix(FILE))).absolute() for name in stored if name.startswith(FILE)}
        elsewhere = {path.name: digest for path, digest in read.items() if path not in paths.values()}
        for name, digest in stored.items():
            if name not in paths:
                if self.digests.get(name, digest) != digest:
                    yield f"the content of {name}"
                continue
            path = paths[name]
            # One that has not been read yet may have moved, or will be read from where it was. Or it is not needed.
            now = read.get(path) or elsewhere.get(path.name) or (path.is_file() and content_digest(path))
            if now and now != digest:
                yield name.removeprefix(FILE)

    def read_paths(self, settings: dict[str, Any]) -> list[Path]:
        """All that a job of these settings is known to read."""
        named = named_files(settings, self.job.folder).values()
        return [*self._own_files(), *(path for paths in named for path in paths)]

    def record(self, settings: dict[str, Any]) -> None:
        """From here on the work is this job's. An input that is met later is added when it is."""
        if not self._stored:
            for path in self.files():
                remove(path)
        self._take_inputs(settings)
        self.inputs = self.digests | self._stored.get("inputs", {})
        content = {"format_version": FORMAT_VERSION, "settings": self.job.secrets.hide(settings)}

        def write(is_due: bool = False) -> None:
            outputs = {self._name_of(path) for path in own_files.written}
            outputs |= {key for key, paths in self.named.items() if paths[0].absolute() in own_files.written}
            met = {self._name_of(path): digest for path, digest in self._own_files().items()}
            inputs = {name: digest for name, digest in (met | self.inputs).items() if name not in outputs}
            if is_due or inputs != self.inputs:
                self.inputs = inputs
                write_json(self.place / SETTINGS, content | {"inputs": dict(sorted(inputs.items()))})

        write(is_due=True)
        own_files.on_change = write

    def _name_of(self, path: Path) -> str:
        shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
        return FILE + str(self.job.secrets.hide(str(shown)))


def _resolved(name: str) -> str:
    with suppress(DqmcError):  # its variable is no longer set
        return str(from_the_environment(name))
    return name


def set_aside(job: Job, files: Sequence[Path]) -> Path:
    """What `overwrite` does with another job's work, until this job has passed its checks. No input is moved."""
    parts = {key: job.config[key] for key in ("task", "study", "network")}
    inputs = SavedWork(job, (), [parts]).read_paths(parts)
    if job.kind == "train" and job.config["training"].get("init_from") is not None:
        inputs.append(Path(str(job.config["training"]["init_from"])).expanduser())
    check_place(job.folder, files, inputs)
    aside = Path(tempfile.mkdtemp(prefix=".replaced-", dir=job.folder))
    _move(files, job.folder, job.folder, aside)
    return aside


def put_back(job: Job, aside: Path, files: Sequence[Path]) -> None:
    _move(files, job.folder, aside, job.folder)
    remove(aside)


def _move(files: Sequence[Path], home: Path, source: Path, target: Path) -> None:
    for name in (path.relative_to(home) for path in (*files, *map(receipt_of, files))):
        if (source / name).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).rename(target / name)


# Run folders: one job at a time in each, which changes nothing in it before it has passed all checks.

# The processes of a killed job take a moment to end.
LOCK_SECONDS = 3


class RunFolder:
    """The folder of `job`, as one of its processes sees it.

    A folder with settings, or with files and no status of dqmc's, is another's until this job has passed its checks.
    Till then the log is held back, and a failure goes to a hidden file that the command removes again.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.path = job, job.folder
        self._first_files = [results.STATUS_NAME, *(f".hydra/{name}.yaml" for name in job.hydra_files)]
        is_taken = any(map(objection_to, matching(self.path, self._first_files)))
        # Listed first: a rank that sees another's files then sees the status too.
        is_in_use = any(path.suffix != ".log" for path in self.path.glob("[!.]*"))
        is_foreign = is_in_use and not (self.path / results.STATUS_NAME).exists()
        self.is_ours = not (is_taken or is_foreign or (self.path / SETTINGS).exists())
        self._held: list[tuple[logging.Handler, logging.LogRecord]] = []

    def start(self) -> None:
        remove(self.path / results.REFUSAL)
        if self.is_ours:
            self._mark_as_running({})

    def claim(self, patterns: Iterable[str], inputs: list[Path], new: Iterable[str] = ()) -> None:
        """Refuse a job that would replace what is not its own. No earlier release can have written the `new` files."""
        folder, overwrite = self.path, self.job.config["overwrite"]
        marker, key = (SETTINGS, "settings") if (folder / SETTINGS).exists() else (results.STATUS_NAME, "finished")
        claim(folder, new, overwrite, inputs=inputs)
        # The marker comes last: once it has a receipt, the folder is no earlier release's.
        patterns = [*patterns, *results.OF_LOGGERS, *self._first_files, SETTINGS]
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
        results.write_status(self.path, self.job.name)
        for name, content in self.job.hydra_files.items():
            text = OmegaConf.to_yaml(content | recorded if name == "config" else content)
            write_text(self.path / ".hydra" / f"{name}.yaml", text)

    def finish(self, headline: float | None, warnings: list[str]) -> None:
        if self.is_ours:
            outcome = {"headline": headline, "warnings": self.job.secrets.hide(warnings)}
            results.write_status(self.path, self.job.name, finished=True, **outcome)

    def failure(self) -> str | None:
        """What some process of this job has recorded."""
        if self.is_ours:
            return results.recorded_failure(self.path)
        return results.read_status(self.path, results.REFUSAL).get("error")

    def record_failure(self, error: str) -> None:
        """Several ranks may come at once. On a full disk nothing is recorded, and the error itself must do."""
        with suppress(DqmcError, OSError), ExitStack() as stack:
            if self.is_ours:
                stack.enter_context(FileLock(self.path / ".status.lock", timeout=LOCK_SECONDS))
            file = results.STATUS_NAME if self.is_ours else results.REFUSAL
            results.write_status(self.path, self.job.name, file=file, error=self.job.secrets.hide(error))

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


# What an evaluation checks before it goes on with saved work.

WRITTEN = (results.NAME, results.ARRAYS, f"replicates/{SETTINGS}", *(f"{name}.png" for name in FIGURES))
PRIVATE_NOISE, MIN_TELLING_VALUES = "examples-private", 32


def check_evaluation(
    folder: RunFolder,
    work: SavedWork,
    settings: dict[str, Any],
    inputs: list[Path],
    output: str | None,
    store: ReplicateStore,
    is_same_model: Callable[[], bool],
) -> None:
    """Refuse saved work that other inputs made, and files that this job would replace and may not."""
    due = [output] if output and store.saved("output") is None else []
    paths = [folder.path / name for name in due]
    inputs = inputs + [path for path in paths if own_files.mentions(path.name) and objection_to(path)]
    check_place(folder.path, paths, inputs)  # before all else, since no option could mend it
    if work.settings is not None:
        work.check(work.changes(work.settings, settings), is_same_model)
        if output and not (due or (folder.path / output).exists()):
            raise work.in_the_way([f"it wrote {output}, and it is gone"], "Put that back")
    folder.claim(WRITTEN, inputs, new=map(glob.escape, due))


def check_private_noise(transport: Any, store: ReplicateStore) -> None:
    """If a generator of the model's own starts from a fixed seed, each process draws the same from it."""
    has_private_noise = isinstance(transport, SamplingFunctionTransport) and transport.has_private_noise
    if not has_private_noise or (store.folder.parent / results.NAME).exists():
        return
    samples = transport.profile.first.samples.double()
    if samples.numel() < MIN_TELLING_VALUES and torch.equal(samples, samples.round()):  # they may agree by chance
        return
    own, earlier = value_digest(samples), store.saved(PRIVATE_NOISE) or {}
    digests = store.gather((own, earlier.get("digest")))
    if len({digest for digest, _ in digests} - {digests[0][1]}) < len(digests):
        raise DqmcError(
            "The model has a generator of its own that starts from a fixed seed, so ranks and resumed jobs would "
            "repeat each other's noise. Remove that seed, or draw with torch."
        )
    store(PRIVATE_NOISE, 1, lambda _: {"digest": own})
