"""A runner that saves each finished replicate, skips the saved ones, and shares the rest among ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dqmc.estimators.pieces import Record
from dqmc.files import check_version, remove_partials
from dqmc.progress import progress_bar
from dqmc.training.checkpoint import read_tensors, write_tensors

# Version 2 keeps sums for each term of an estimate; `sums_in` reads those of version 1.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class ReplicateStore:
    """Replicate i belongs to rank i mod `ranks`. Its numbers depend on i alone, so any division gives the same ones."""

    folder: Path
    rank: int
    ranks: int
    gather: Callable[[Any], list[Any]]
    progress: bool

    @property
    def holds_replicates(self) -> bool:
        return any(any(self.folder.glob(pattern)) for pattern in ("n[0-9]*.pt", "case-*.pt"))

    def saved(self, stage: str) -> Record | None:
        """The first record of a stage, if this rank can see it."""
        path = self._path(stage, 0)
        return self._read(path) if path.exists() else None

    def _path(self, stage: str, index: int) -> Path:
        return self.folder / f"{stage}-{index:04d}.pt"

    def __call__(self, stage: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
        paths = {index: self._path(stage, index) for index in range(self.rank, count, self.ranks)}
        records = {index: self._read(path) for index, path in paths.items() if path.exists()}
        show = self.progress and count > 1
        with progress_bar(f"Evaluating {stage}", len(paths), "piece", show, initial=len(records)) as bar:
            for index in sorted(paths.keys() - records.keys()):
                records[index] = compute(index)
                remove_partials(paths[index])
                write_tensors(paths[index], {"format_version": FORMAT_VERSION, "record": records[index]}, owner=None)
                bar.update()
        shares = self.gather(records)
        return [shares[index % self.ranks][index] for index in range(count)]

    @staticmethod
    def _read(path: Path) -> Record:
        content = read_tensors(path, "a saved replicate", "Delete it, and it will be computed again.")
        check_version(path, content.get("format_version"), FORMAT_VERSION)
        return dict(content["record"])
