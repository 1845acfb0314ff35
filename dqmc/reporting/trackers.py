"""Where a job's metrics go as it runs: the `logger` config group."""

import csv
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dqmc.reporting.spreadsheet import write_csv


class Tracker:
    """The interface, and the tracker that records nothing."""

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        """Open the run, or reopen the one that an earlier start in `folder` made."""

    def log(self, metrics: dict[str, float], axis: str) -> None:
        """One point of some curves, whose horizontal position is `metrics[axis]`."""

    def summarize(self, figures: dict[str, Any]) -> None:
        """The headline numbers."""

    def attach_table(self, name: str, rows: Sequence[dict[str, Any]]) -> None: ...

    def attach_figures(self, paths: Sequence[Path]) -> None: ...

    def attach_checkpoint(self, path: Path) -> None: ...

    def finish(self, failed: bool) -> None: ...


class CsvTracker(Tracker):
    """metrics.csv in the run folder, with one line for each axis, position and metric."""

    SAVE_SECONDS = 10

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        self.path, self.saved_at = folder / "metrics.csv", 0.0
        # Keyed by position, so that the steps that a resume repeats replace their first values.
        self.points: dict[tuple[str, float, str], float] = {}
        if kind == "train" and self.path.exists():
            with self.path.open(newline="", encoding="utf-8") as file:
                for row in csv.DictReader(file):
                    self.points[row["axis"], float(row["position"]), row["metric"]] = float(row["value"])

    def log(self, metrics: dict[str, float], axis: str) -> None:
        self.points |= {(axis, metrics[axis], name): value for name, value in metrics.items() if name != axis}
        if time.monotonic() - self.saved_at > self.SAVE_SECONDS or "validation_loss" in metrics:
            self._save()

    def finish(self, failed: bool) -> None:
        if self.points:
            self._save()

    def _save(self) -> None:
        columns = ("axis", "position", "metric", "value")
        write_csv(self.path, [dict(zip(columns, (*key, value), strict=True)) for key, value in self.points.items()])
        self.saved_at = time.monotonic()
