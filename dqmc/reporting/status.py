"""status.json: whether the job in a folder finished, failed or was cut short."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dqmc.files import read_json, write_json

FORMAT_VERSION = 1
NAME = "status.json"


def write_status(folder: Path, name: str, finished: bool = False, **outcome: Any) -> None:
    write_json(folder / NAME, {"format_version": FORMAT_VERSION, "name": name, "finished": finished, **outcome})


def read_status(folder: Path) -> dict[str, Any]:
    return read_json(folder / NAME, FORMAT_VERSION) if (folder / NAME).exists() else {}


@dataclass(frozen=True)
class Failure:
    folder: Path
    name: str
    reason: str

    def __str__(self) -> str:
        return f"Failed: {self.name} ({self.folder}): {self.reason}"


def find_failures(folders: Iterable[Path]) -> list[Failure]:
    failures = []
    for folder in sorted({path.parent.resolve() for root in folders for path in root.rglob(NAME)}):
        status = read_status(folder)
        if not status["finished"]:
            failures.append(Failure(folder, status["name"], status.get("error", "It was killed, or is still running.")))
    return failures
