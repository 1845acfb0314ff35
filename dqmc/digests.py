"""Short names for content, by which dqmc knows a file, a folder or an argument again."""

import hashlib
import inspect
import json
import os
import re
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
from platformdirs import user_cache_path

__all__: list[str] = []

# Less than this is read again sooner than it is looked up. Opening a file costs as much as reading some of it.
MIN_REMEMBERED_BYTES, BYTES_PER_OPENING = 2**24, 2**16
# A file that changed this recently could change again within one tick of its file system's clock.
SETTLING_SECONDS = 2


def files_in(path: Path) -> list[Path]:
    """The file itself, or all below a folder. Hidden ones, as of git or a download, are no content; zarr's are."""

    def is_content(file: Path) -> bool:
        return file.is_file() and not any(re.match(r"\.(?!z)", part) for part in file.relative_to(path).parts)

    return sorted(filter(is_content, path.rglob("*"))) if path.is_dir() else [path]


def content_digest(*paths: Path) -> str:
    """The SHA-256 of one file; for several, that of their digests in order; and for a folder, of its names too.

    Much content is read once: the user's cache keeps its digest for as long as no file's size or times change.
    """
    files = [file for path in paths for file in files_in(path)]
    states = [file.stat() for file in files]
    if sum(state.st_size + BYTES_PER_OPENING for state in states) < MIN_REMEMBERED_BYTES:
        return _read_digest(paths)
    # Unlike the time of modification, that of the last change of status cannot be set back.
    stamps = [(state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns) for state in states]
    entry = user_cache_path("dqmc") / "digests" / _of_text(repr([[os.path.realpath(path) for path in paths], stamps]))
    with suppress(OSError):
        if len(remembered := entry.read_text()) == len(entry.name):
            return remembered
    is_settled = max(state.st_ctime for state in states) < time.time() - SETTLING_SECONDS
    digest = _read_digest(paths)
    if is_settled:
        with suppress(OSError):  # a cache that cannot be written only costs time
            entry.parent.mkdir(parents=True, exist_ok=True)
            entry.write_text(digest)
    return digest


def _read_digest(paths: Sequence[Path]) -> str:
    if len(paths) != 1:
        return _of_text("".join(map(content_digest, paths)))
    if paths[0].is_dir():
        return _of_text(repr([(file.relative_to(paths[0]).parts, content_digest(file)) for file in files_in(paths[0])]))
    with paths[0].open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _of_text(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()


def value_digest(value: Any) -> str:
    """Of plain data, tensors, arrays, and the objects that hold them. What defies that equals nothing.

    A function counts by its code, and by the numbers, texts and arrays that it names.
    """
    try:
        return _of_text(json.dumps(value, default=_as_plain))
    except (TypeError, ValueError, RuntimeError):
        return uuid.uuid4().hex


def _as_plain(value: Any) -> Any:
    if hasattr(value, "detach"):  # a tensor
        value = value.detach().cpu()
        return [
            str(value.dtype),
            (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy(),
        ]
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).hexdigest()
        return [str(value.dtype), value.shape, content]
    if hasattr(value, "coords") and hasattr(value, "to_dict"):  # one of xarray's, which may not have been read yet
        return value.to_dict(data="array")
    if isinstance(value, FunctionType):
        found = inspect.getclosurevars(value)
        named = [*(value.__defaults__ or ()), *found.nonlocals.values(), *map(found.globals.get, sorted(found.globals))]
        constants = [each for each in named if isinstance(each, int | float | str) or hasattr(each, "__array__")]
        return [value.__code__, constants]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return [type(value).__name__, vars(value)] if hasattr(value, "__dict__") else repr(value)
