"""What a job reads besides its config: the files that the config names, the user's own code, and what that opens."""

import glob
import os
import re
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from dqmc.cli.job import is_secret
from dqmc.files import content_digest, in_natural_order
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
        for text in (
            [] if is_within(key, NO_INPUTS) or is_secret(key) else value if isinstance(value, list) else [value]
        ):
            if not (isinstance(text, str) and text):
                continue
            name = os.path.expanduser(text)
            names = glob.glob(name, recursive=True) if key in DATA_KEYS and not os.path.exists(name) else [name]
            for path in in_natural_order(map(Path, names)):
                is_data = os.path.isdir(path) and (key in DATA_KEYS or path.suffix == ".zarr")
                if os.path.isfile(path) or (is_data and not run_folder.resolve().is_relative_to(path.resolve())):
                    found.setdefault(key, []).append(path)
    return found


@dataclass
class _Met:
    """A file as it was then: a later job of a sweep uses a module that is no longer on the disk.

    It was run or opened `by` some modules, and `lasts` for the process if that was on import. Only code has a `source`.
    """

    digest: str
    stamp: tuple[int, int]
    by: set[Path]
    lasts: bool
    source: str | None


class OwnFiles:
    """The user's modules that this process has run, and the files that they have opened, as Python reports them."""

    def __init__(self) -> None:
        self.written: set[Path] = set()
        self.on_change: Callable[[], None] | None = None
        self._met: dict[Path, _Met] = {}
        self._watcher: int | None = None
        self._lock, self._is_noting, self._is_installed = threading.RLock(), False, False

    def forget(self) -> None:
        self._met = {}

    def used_by(self, settings: Any) -> dict[Path, str]:
        """The digests of the modules that `settings` name, of those that these name or run, and of what they read."""
        met, used = dict(self._met), dict[Path, str]()
        words = set(re.findall(r"\w+", str(settings)))
        while found := [
            path
            for path, each in met.items()
            if path not in used and (each.by & used.keys() or (each.source is not None and _module_name(path) in words))
        ]:
            used |= {path: met[path].digest for path in found}
            words.update(*(re.findall(r"\w+", met[path].source or "") for path in found))
        return {path: digest for path, digest in used.items() if path not in self.written}

    def mentions(self, name: str) -> bool:
        """Whether the code has this file's name in it, as it does for one that a C library opens."""
        return any(re.search(rf"['\"/]{re.escape(name)}['\"]", each.source or "") for each in self._met.values())

    @contextmanager
    def watching(self) -> Iterator[None]:
        """For one job."""
        if not self._is_installed:  # Python allows no hook to be removed
            sys.addaudithook(self._hear)
        self._met, self.written = {path: each for path, each in self._met.items() if each.lasts}, set()
        self._is_installed, self._watcher = True, os.getpid()
        try:
            yield
        finally:
            self._watcher = self.on_change = None

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "exec") or self._watcher != os.getpid():
            return
        name = getattr(arguments[0], "co_filename", None) if event == "exec" else arguments[0]
        if not (isinstance(name, str | bytes | os.PathLike) and _is_users(name := os.path.abspath(os.fsdecode(name)))):
            return
        with self._lock:
            if self._is_noting:  # hashing opens files too
                return
            self._is_noting = True
            try:
                callers = _own_callers(sys._getframe().f_back)
                is_news = self._note(Path(os.fsdecode(name)), callers, flags=None if event == "exec" else arguments[2])
                if is_news and self.on_change is not None:
                    self.on_change()
            finally:
                self._is_noting = False

    def _note(self, path: Path, callers: list[CodeType], flags: int | None) -> bool:
        """Of a module that is run, or a file that is opened with these `flags`."""
        if flags is not None:
            # Caches and keys lie in hidden places.
            is_hidden = any(part.startswith(".") and part != ".." for part in Path(os.path.relpath(path)).parts)
            if is_hidden or not callers or path in self.written:
                return False
            if flags & (os.O_WRONLY | os.O_CREAT):
                self.written.add(path)
                return path in self._met or path.exists()
            if len(self._met) >= MAX_OPENED and path not in self._met:
                return False
        if not os.path.isfile(path):
            return False
        state, known = path.stat(), self._met.get(path)
        stamp, by = (state.st_size, state.st_ctime_ns), {Path(code.co_filename).absolute() for code in callers}
        if known is not None and known.stamp == stamp and by <= known.by and flags is not None:
            return False
        with suppress(OSError):  # the code's own error says more
            source = path.read_text(errors="replace") if flags is None else getattr(known, "source", None)
            lasts = source is not None or any(code.co_name == "<module>" for code in callers)
            self._met[path] = _Met(content_digest(path), stamp, by | (known.by if known else set()), lasts, source)
        return True


own_files = OwnFiles()


@cache
def _is_users(name: str) -> bool:
    is_generated = name.rpartition(os.sep)[2].startswith("<")
    return not (is_generated or name.startswith(LIBRARIES) or any(part in name for part in LIBRARY_FOLDERS))


def _own_callers(frame: FrameType | None) -> list[CodeType]:
    """The user's code that has led here, directly or through libraries, but not through dqmc."""
    callers = []
    while frame is not None and not frame.f_code.co_filename.startswith(PACKAGE):
        callers += [frame.f_code] if _is_users(frame.f_code.co_filename) else []
        frame = frame.f_back
    return callers


def _module_name(path: Path) -> str:
    return path.parent.name if path.stem == "__init__" else path.stem
