"""dqmc's own Lightning loggers. Saved configs name these classes, so they keep their paths."""

import csv
import time
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from dqmc.reporting.loggers import Outcome, surviving
from dqmc.reporting.results import METRICS, write_csv


class Tracker(Logger):
    """A Lightning logger that knows its job, and whose curves have named axes. This one records nothing."""

    name, version = "dqmc", 0
    # Of the names of a training's curves and of their axis.
    prefix = ""

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        point = {"step": step or 0} | {name: float(value) for name, value in metrics.items() if name != "epoch"}
        with surviving(self):
            self.log_point({self.prefix + name: value for name, value in point.items()}, f"{self.prefix}step")

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """It has the job's config from the start."""

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        """Open the run, or reopen the one that an earlier start in `folder` made."""

    def log_point(self, metrics: dict[str, float], axis: str) -> None:
        """One point of some curves, whose horizontal position is `metrics[axis]`."""

    def log_outcome(self, outcome: Outcome) -> None: ...

    def finish(self, failed: bool) -> None:
        """At the job's end. Lightning calls `finalize` after each training, which an evaluation may follow."""


class CsvTracker(Tracker):
    """metrics.csv in the run folder, with one line for each axis, position and metric."""

    SAVE_SECONDS = 10

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        self.path, self.saved_at = folder / METRICS, 0.0
        # Keyed by position, so that the steps that a resume repeats replace their first values.
        self.points: dict[tuple[str, float, str], float] = {}
        if kind == "train" and self.path.exists():
            with self.path.open(newline="", encoding="utf-8") as file:
                for row in csv.DictReader(file):
                    self.points[row["axis"], float(row["position"]), row["metric"]] = float(row["value"])

    def log_point(self, metrics: dict[str, float], axis: str) -> None:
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
