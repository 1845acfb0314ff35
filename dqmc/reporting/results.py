"""results.json, and the arrays for figures that lie beside it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dqmc.errors import DqmcError, first_line
from dqmc.files import atomic_write, in_natural_order, read_json, with_infinities, write_json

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
