"""Atomic writes: a reader, or a restart after a kill, sees the old file or the new one and never a part."""

import glob
import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from dqmc.errors import DqmcError, first_line

__all__: list[str] = []

StrPath = str | os.PathLike[str]


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """A hidden neighbour of `path` to write a file or a new folder at. It is renamed into place once it is whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        _replace(partial, target)
    finally:
        shutil.rmtree(partial) if partial.is_dir() else partial.unlink(missing_ok=True)


def _replace(new: Path, target: Path) -> None:
    if not (new.is_dir() and target.is_dir()):
        new.replace(target)
        return
    # No rename replaces a folder that has files, so the older one steps aside first.
    older = target.rename(new.with_suffix(".older"))
    new.replace(target)
    shutil.rmtree(older)


@contextmanager
def atomic_write(path: StrPath) -> Iterator[IO[bytes]]:
    with atomic_path(path) as partial, partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def remove_partials(path: Path) -> None:
    """Delete what killed writers of `path` left behind. The caller must be its only writer."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        partial.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_json(path: StrPath, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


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


def file_hash(path: StrPath, algorithm: str = "sha256") -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest()


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """With job 10 after job 9."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


def is_hub_name(name: str, home: Path) -> bool:
    """Whether it is `owner/model` on the Hugging Face Hub. A folder of that name in `home` wins."""
    return bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)) and not (home / name).exists()
