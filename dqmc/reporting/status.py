"""status.json: whether the job in a folder finished, failed or was cut short."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dqmc.files import COMMAND, in_natural_order, is_own_json, read_json, write_json

FORMAT_VERSION = 1
NAME = "status.json"
# The status of a job that was refused in another job's folder. It lasts only until its command has read it.
REFUSAL = ".refused.json"


def write_status(folder: Path, name: str, finished: bool = False, file: str = NAME, **outcome: Any) -> None:
    content = {"format_version": FORMAT_VERSION, "name": name, "finished": finished, **outcome}
    write_json(folder / file, content, owner=None if file == REFUSAL else COMMAND)


def read_status(folder: Path, file: str = NAME) -> dict[str, Any]:
    return read_json(folder / file, FORMAT_VERSION) if is_own_json(folder / file, "finished") else {}


def recorded_failure(folder: Path) -> str | None:
    return (read_status(folder, REFUSAL) or read_status(folder)).get("error")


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
        if (status := read_status(folder)) and not status["finished"]:
            failures.append(Failure(folder, status["name"], status.get("error", "It was killed, or is still running.")))
    return failures


def take_refusals(root: Path) -> list[Failure]:
    refusals = []
    for path in in_natural_order(root.rglob(REFUSAL)):
        status = read_status(path.parent, REFUSAL)
        refusals.append(Failure(path.parent.resolve(), status["name"], status["error"]))
        path.unlink()
    return refusals
