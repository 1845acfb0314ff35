"""What a job reads besides its config: the files that the config names, the user's own code, and what that opens."""

import glob
import os
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from dqmc.digests import content_digest
from dqmc.files import in_natural_order
from dqmc.settings import flatten, is_within

# These may name a folder or a glob. To any other key those are words, and only a file or a zarr store is an input.
DATA_KEYS = ("task.samples", "task.target", "task.condition", "task.folder")
NO_INPUTS = ("study.output", "training.init_from", "checkpoint", "callbacks")
# Of a data set with more files than this, the first ones stand for all.
MAX_OPENED = 1000
PACKAGE = str(Path(__file__).parents[1]) + os.sep
LIBRARIES = (sysconfig.get_path("stdlib") + os.sep, PACKAGE, "/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/")
LIBRARY_FOLDERS = ("site-packages", "dist-packages", "__pycache__", "torchinductor")


def named_files(settings: dict[str, Any], run_folder: Path) -> dict[str, list[Path]]:
    """The files that each key names, where it names any."""
    found: dict[str, list[Path]] = {}
    for key, value in flatten(settings).items():
        for text in [] if is_within(key, NO_INPUTS) else value if isinstance(value, list) else [value]:
            if not (isinstance(text, str) and text):
                continue
            name = os.path.expanduser(text)
            names = glob.glob(name, recursive=True) if key in DATA_KEYS and not os.path.exists(name) else [name]
            for path in in_natural_order(map(Path, names)):
                is_data = os.path.isdir(path) and (key in DATA_KEYS or path.suffix == ".zarr")
                if os.path.isfile(path) or (is_data and not run_folder.resolve().is_relative_to(path.resolve())):
                    found.setdefault(key, []).append(path)
    return found


class OwnFiles:
    """The user's modules that this process has run, and the files that they have opened, as Python reports them.

    `read` has each one's digest as it was then: a later job of a sweep uses a module that is no longer on the disk.
    What the code also writes is its output.
    """

    def __init__(self) -> None:
        self.read: dict[Path, str] = {}
        self.written: set[Path] = set()
        self.on_change: Callable[[], None] | None = None
        self._stamps: dict[Path, tuple[int, int]] = {}
        self._watcher: int | None = None
        self._lock, self._is_noting, self._is_installed = threading.RLock(), False, False

    def forget(self) -> None:
        self.read, self.written, self._stamps = {}, set(), {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        if not self._is_installed:  # Python allows no hook to be removed
            sys.addaudithook(self._hear)
        self._is_installed, self._watcher = True, os.getpid()
        try:
            yield
        finally:
            self._watcher = self.on_change = None

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "exec") or self._watcher != os.getpid():
            return
        if event == "exec":
            self._note(getattr(arguments[0], "co_filename", ""), is_code=True)
        elif isinstance(arguments[0], str | bytes | os.PathLike) and _is_called_by_own_code(sys._getframe().f_back):
            self._note(os.fsdecode(arguments[0]), is_written=bool(arguments[2] & (os.O_WRONLY | os.O_RDWR)))

    def _note(self, name: str, is_code: bool = False, is_written: bool = False) -> None:
        if not _is_users(name := os.path.abspath(name)):
            return
        with self._lock:
            if self._is_noting:  # hashing opens files too
                return
            self._is_noting, path = True, Path(name)
            try:
                has_changed = self._note_writing(path) if is_written else self._note_reading(path, is_code)
                if has_changed and self.on_change is not None:
                    self.on_change()
            finally:
                self._is_noting = False

    def _note_writing(self, path: Path) -> bool:
        is_new = path not in self.written
        self.written.add(path)
        return self.read.pop(path, None) is not None or is_new

    def _note_reading(self, path: Path, is_code: bool) -> bool:
        # Caches and keys lie in hidden places, and a job's own folder may too.
        is_hidden = any(part.startswith(".") and part != ".." for part in Path(os.path.relpath(path)).parts)
        if path in self.written or (not is_code and (is_hidden or len(self.read) >= MAX_OPENED)):
            return False
        with suppress(OSError):
            state = path.stat()
            if path.is_file() and self._stamps.get(path) != (stamp := (state.st_size, state.st_ctime_ns)):
                self._stamps[path], self.read[path] = stamp, content_digest(path)
                return True
        return False


own_files = OwnFiles()


@cache
def _is_users(name: str) -> bool:
    is_generated = name.rpartition(os.sep)[2].startswith("<")
    return not (is_generated or name.startswith(LIBRARIES) or any(part in name for part in LIBRARY_FOLDERS))


def _is_called_by_own_code(frame: FrameType | None) -> bool:
    """Directly or through libraries, but not through dqmc."""
    while frame is not None and not (name := frame.f_code.co_filename).startswith(PACKAGE):
        if _is_users(name):
            return True
        frame = frame.f_back
    return False
