"""The one way in which dqmc writes a file.

- It is written whole or not at all: a reader, or a restart after a kill or a full disk, never sees a part.
- It replaces another only if dqmc wrote that for the same job, and it has not changed since. A hidden receipt beside
  the file, .NAME.dqmc, says so. Nothing inside a file can, since other programs copy that into their own.
"""

import glob
import hashlib
import inspect
import json
import math
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import IO, Any

import numpy as np
from platformdirs import user_cache_path

from dqmc.errors import DqmcError, first_line

StrPath = str | os.PathLike[str]
Owner = Sequence[str]
"""The job that a file is for. A part of it, from the start, matches all the jobs that begin so."""

# Of reports, and of a run folder's files. The folder's own settings say which job may go on there.
COMMAND: Owner = ("command",)
RECEIPT_VERSION = 1
MAX_REREAD_BYTES = 2**24
# What `claim` has found in the way of a command that may overwrite it.
_given_up: set[Path] = set()


@contextmanager
def atomic_path(path: StrPath, owner: Owner | None = COMMAND, overwrite: bool = False) -> Iterator[Path]:
    """A hidden neighbour of `path` to write a file or a new folder at. It is renamed into place once it is whole.

    With no `owner` it gets no receipt and replaces nothing: of two that write it, the first one's stays.
    """
    target = Path(path)
    partial = _partial_of(target)
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            if target.is_dir() and not partial.is_dir():
                raise DqmcError(f"{target} is a folder. Give the name of a file.")
            if owner is not None:
                if not (overwrite or target.absolute() in _given_up or _is_repeat(partial, target)):
                    check_replaceable([target], owner)
                # The receipt comes first and keeps the older version, so that a kill in between leaves a known file.
                _write_receipt(target, owner, [_version(partial), *_known_version(target)])
                _given_up.discard(target.absolute())
            if owner is not None or not target.exists():
                _replace(partial, target)
        finally:
            remove(partial)


@contextmanager
def atomic_write(path: StrPath, owner: Owner | None = COMMAND, overwrite: bool = False) -> Iterator[IO[bytes]]:
    with atomic_path(path, owner, overwrite) as partial, partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Gives a short error where the system refuses a write, also if a library has wrapped that in its own."""
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, OSError | DqmcError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise DqmcError(
            f"Cannot write {path}: {cause.strerror or first_line(cause)}. Make room on its disk or choose a place that "
            "can be written, and run the job again."
        ) from error


def _partial_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def _replace(new: Path, target: Path) -> None:
    if not (new.is_dir() and target.exists()):
        new.replace(target)
        return
    # No rename replaces a folder that has files, so the older one steps aside first.
    older = target.rename(new.with_suffix(".older"))
    new.replace(target)
    remove(older)


def remove(path: Path) -> None:
    """A file or a folder, if it is there, and its receipt. The caller has checked that it is dqmc's."""
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
    receipt_of(path).unlink(missing_ok=True)


def check_place(folder: Path, paths: Iterable[Path] = (), inputs: Iterable[Path] = ()) -> None:
    """Refuse a `folder` that cannot be written, and `paths` in it that hold `inputs` or lie within them."""
    read = [each.resolve() for each in inputs]
    for path in paths:
        place = path.resolve()
        if any(place.is_relative_to(each) or each.is_relative_to(place) for each in read):
            raise DqmcError(f"{path} is an input of this job, and would be replaced. Write to another place.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def check_replaceable(paths: Iterable[Path], owner: Owner = COMMAND) -> None:
    for path in paths:
        if objection := objection_to(path, owner):
            raise DqmcError(
                f"{path} {objection}. Write to another place, move it, or replace it: overwrite=true in a job, "
                "--overwrite in dqmc-report, overwrite=True in Python."
            )


def objection_to(path: Path, owner: Owner = COMMAND) -> str | None:
    """Why this job may not replace the file, if there is one."""
    if not path.exists():
        return None
    if not (receipt := _receipt(path)):
        return "exists, and dqmc has no record of writing it"
    if not _known_version(path):
        return "has changed since dqmc wrote it"
    return None if receipt["owner"][: len(owner)] == list(owner) else "holds the result of another job"


def claim(
    folder: Path, patterns: Iterable[str], overwrite: bool, is_earlier: bool = False, inputs: Collection[Path] = ()
) -> None:
    """Before a command's work: it may write all that fits the `patterns` in `folder`, or else it is refused.

    If the folder `is_earlier`, a release that kept no receipts has written those files.
    """
    paths = matching(folder, patterns)
    check_place(folder, paths, inputs)
    _given_up.difference_update(path.absolute() for path in paths)
    earlier = [path for path in paths if is_earlier and not _receipt(path)]
    in_the_way = [path for path in paths if path not in earlier and objection_to(path)]
    check_replaceable([] if overwrite else in_the_way)
    _given_up.update(path.absolute() for path in in_the_way)
    for path in earlier:
        with writing(path):
            _write_receipt(path, COMMAND, [_version(path)])


def matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    found = (path for pattern in patterns for path in sorted(folder.glob(pattern)))
    return list(dict.fromkeys(path for path in found if not path.name.endswith((".dqmc", ".partial"))))


def is_own_json(path: Path, *keys: str) -> bool:
    """Whether it has the form of dqmc's files, with these `keys`."""
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads(path.read_bytes()).keys() >= {"format_version", *keys})
    return False


def is_from_earlier_release(path: Path, *keys: str) -> bool:
    return not _receipt(path) and is_own_json(path, *keys)


def receipt_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.dqmc")


def _receipt(path: Path) -> dict[str, Any]:
    return read_json(receipt_of(path), RECEIPT_VERSION) if receipt_of(path).exists() else {}


def _write_receipt(path: Path, owner: Owner, versions: list[dict[str, Any]]) -> None:
    partial = _partial_of(path)
    try:
        with partial.open("w") as file:
            json.dump({"format_version": RECEIPT_VERSION, "owner": owner, "versions": versions}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(receipt_of(path))
    finally:
        partial.unlink(missing_ok=True)


def _stamp(path: Path) -> list[int]:
    """Its size, and when it was modified. Both outlast a renaming."""
    states = [file.stat() for file in files_in(path)]
    return [sum(state.st_size for state in states), max((state.st_mtime_ns for state in states), default=0)]


def _version(path: Path) -> dict[str, Any]:
    return {"sha256": content_digest(path), "stamp": _stamp(path)}


def _known_version(path: Path) -> list[dict[str, Any]]:
    """The one in its receipt that the file has, if any. Only a large file's stamp may stand for its content."""
    versions = _receipt(path).get("versions", []) if path.exists() else []
    stamp = _stamp(path) if versions else [0]
    if stamp[0] > MAX_REREAD_BYTES and (same := [each for each in versions if each["stamp"] == stamp]):
        return same[:1]
    sized = [each for each in versions if each["stamp"][0] == stamp[0]]
    digest = content_digest(path) if sized else None
    return [each for each in sized if each["sha256"] == digest][:1]


def _is_repeat(new: Path, target: Path) -> bool:
    """No file loses anything if the same bytes replace it."""
    is_as_long = target.is_file() and _stamp(new)[0] == _stamp(target)[0]
    return is_as_long and content_digest(new) == content_digest(target)


def remove_partials(path: Path) -> None:
    """Delete what killed writers of `path` left behind. The caller must be its only writer."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        partial.unlink(missing_ok=True)


def write_text(path: StrPath, text: str, owner: Owner | None = COMMAND) -> None:
    with atomic_write(path, owner) as file:
        file.write(text.encode())


def write_json(path: StrPath, content: Any, owner: Owner | None = COMMAND) -> None:
    """Strict JSON has no infinity, so that is written as the text which `float` and JavaScript's `Number` read."""
    write_text(path, json.dumps(_with_leaves(content, _infinity_as_text), indent=1, allow_nan=False) + "\n", owner)


def with_infinities(content: Any) -> Any:
    """What `write_json` wrote, with its infinities as numbers again."""
    return _with_leaves(content, lambda leaf: float(leaf) if leaf in ("Infinity", "-Infinity") else leaf)


def _infinity_as_text(leaf: Any) -> Any:
    return json.dumps(leaf) if isinstance(leaf, float) and math.isinf(leaf) else leaf


def _with_leaves(content: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(content, dict):
        return {key: _with_leaves(item, convert) for key, item in content.items()}
    return [_with_leaves(item, convert) for item in content] if isinstance(content, list | tuple) else convert(content)


def read_json(path: Path, version: int) -> dict[str, Any]:
    """Read one of dqmc's own JSON files, whose `format_version` is at most `version`."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise DqmcError(f"Cannot read {path}: {first_line(error)}. Delete it and run its job again.") from error
    check_version(path, content.get("format_version") if isinstance(content, dict) else None, version)
    return dict(content)


def check_version(path: Path, found: Any, known: int) -> None:
    if not isinstance(found, int):
        raise DqmcError(f"{path} has no format version, so dqmc did not write it. Check the path.")
    if found > known:
        raise DqmcError(f"{path} has format version {found}, and this dqmc reads up to {known}. Upgrade dqmc.")


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """With job 10 after job 9."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


def is_hub_name(name: str, home: Path) -> bool:
    """Whether it is `owner/model` on the Hugging Face Hub. A folder of that name in `home` wins."""
    return bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)) and not (home / name).exists()


# Short names for content, by which dqmc knows a file, a folder or an argument again.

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
