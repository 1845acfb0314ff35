"""A run's files: results.json, the arrays for its figures, status.json, and those of its loggers."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dqmc.errors import DqmcError, first_line
from dqmc.files import (
    COMMAND,
    atomic_write,
    in_natural_order,
    is_own_json,
    read_json,
    with_infinities,
    write_json,
    write_text,
)

FORMAT_VERSION = 1
NAME, ARRAYS = "results.json", "arrays.npz"
Row = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """One finished evaluation."""

    folder: Path
    config: dict[str, Any]
    provenance: dict[str, Any]
    rows: list[Row]
    summary: dict[str, Any]

    def save(self, arrays: dict[str, Any]) -> None:
        if arrays:
            with atomic_write(self.folder / ARRAYS) as file:
                np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)
        content = {"config": self.config, "provenance": self.provenance, "summary": self.summary, "rows": self.rows}
        write_json(self.folder / NAME, {"format_version": FORMAT_VERSION, **content})

    def arrays(self) -> dict[str, np.ndarray]:
        path = self.folder / ARRAYS
        if not path.exists():
            return {}
        try:
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        except Exception as error:
            raise DqmcError(f"Cannot read {path}: {first_line(error)}. Delete it, or run its job again.") from error


def _with_network_calls(row: Row, config: dict[str, Any]) -> Row:
    """Earlier releases stored only solver steps. K of Heun's take 2 K - 1 calls, and the other solvers' take K."""
    if "network_calls" in row or not row.get("cost"):
        return row
    solver = config["solver"]
    calls_per_step = 2 - 1 / solver["steps"] if solver["_target_"] == "dqmc.transport.Heun" else 1
    return row | {"network_calls": round(row["cost"] * calls_per_step)}


def read_run(path: Path) -> Run:
    content = read_json(path, FORMAT_VERSION)
    try:
        config = content["config"]
        rows = [_with_network_calls(row, config) for row in with_infinities(content["rows"])]
        summary = _with_network_calls(with_infinities(content["summary"]), config)
        return Run(path.parent, config, content["provenance"], rows, summary)
    except KeyError as error:
        raise DqmcError(f"{path} has no {error}, so it is not a dqmc result. Leave its folder out.") from error


def find_runs(folders: Iterable[Path]) -> list[Run]:
    """Every result below the folders, once each, with a sweep's jobs in their own order."""
    paths = []
    for folder in folders:
        if not folder.exists():
            raise DqmcError(f"There is no folder {folder}. Give run folders, sweep folders, or folders above them.")
        found = [folder] if folder.is_file() else folder.rglob(NAME)
        paths += in_natural_order(found)
    return [read_run(path) for path in dict.fromkeys(path.resolve() for path in paths)]


# status.json: whether the job in a folder finished, failed or was cut short.

STATUS_VERSION = 1
STATUS_NAME = "status.json"
# The status of a job that was refused in another job's folder. It lasts only until its command has read it.
REFUSAL = ".refused.json"


def write_status(folder: Path, name: str, finished: bool = False, file: str = STATUS_NAME, **outcome: Any) -> None:
    content = {"format_version": STATUS_VERSION, "name": name, "finished": finished, **outcome}
    write_json(folder / file, content, owner=None if file == REFUSAL else COMMAND)


def read_status(folder: Path, file: str = STATUS_NAME) -> dict[str, Any]:
    return read_json(folder / file, STATUS_VERSION) if is_own_json(folder / file, "finished") else {}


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
    for folder in sorted({path.parent.resolve() for root in folders for path in root.rglob(STATUS_NAME)}):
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


# The files of dqmc's own loggers, and CSV files in which text stays text.

METRICS, WANDB_ID, WANDB_NAME, SAMPLE_GRID = OF_LOGGERS = (
    "metrics.csv",
    "wandb-id.txt",
    "wandb-name.txt",
    "training.png",
)


def recorded_run(folder: Path) -> dict[str, str]:
    """The id and the name of the wandb run that the job in `folder` had, if it had one."""
    files = {"id": folder / WANDB_ID, "name": folder / WANDB_NAME}
    return {key: path.read_text(encoding="utf-8").strip() for key, path in files.items() if path.exists()}


def _cell(value: Any) -> Any:
    # A spreadsheet would run a cell that starts with one of these as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def columns_of(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    columns, text = columns_of(rows), io.StringIO()
    csv.writer(text).writerows([map(_cell, columns), *([_cell(row.get(key)) for key in columns] for row in rows)])
    write_text(path, text.getvalue())
