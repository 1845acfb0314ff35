"""Where a job's metrics go as it runs: the `logger` config group."""

import csv
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dqmc.errors import first_line
from dqmc.reporting.spreadsheet import write_csv
from dqmc.settings import flatten

log = logging.getLogger(__name__)


class Tracker:
    """The interface, and the tracker that records nothing."""

    # Set where it stands for one of Lightning's loggers, which callbacks may use directly.
    lightning_logger: Any = None

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        """Open the run, or reopen the one that an earlier start in `folder` made.

        `config["choices"]` has the option of each group.
        """

    def log(self, metrics: dict[str, float], axis: str) -> None:
        """One point of some curves, whose horizontal position is `metrics[axis]`."""

    def summarize(self, figures: dict[str, Any]) -> None:
        """The headline numbers."""

    def attach_table(self, name: str, rows: Sequence[dict[str, Any]]) -> None: ...

    def attach_figures(self, paths: Sequence[Path]) -> None: ...

    def attach_checkpoint(self, path: Path) -> None: ...

    def finish(self, failed: bool) -> None: ...


class Trackers(Tracker):
    """Several that get the same metrics. Each is started and finished on its own."""

    def __init__(self, members: list[Tracker]) -> None:
        self.members = members

    def lightning_loggers(self) -> list[Any]:
        return [each.lightning_logger for each in self.members if each.lightning_logger is not None]

    def without_lightning(self) -> "Trackers":
        return Trackers([each for each in self.members if each.lightning_logger is None])

    def log(self, metrics: dict[str, float], axis: str) -> None:
        for each in self.members:
            each.log(metrics, axis)

    def summarize(self, figures: dict[str, Any]) -> None:
        for each in self.members:
            each.summarize(figures)

    def attach_table(self, name: str, rows: Sequence[dict[str, Any]]) -> None:
        for each in self.members:
            each.attach_table(name, rows)

    def attach_figures(self, paths: Sequence[Path]) -> None:
        for each in self.members:
            each.attach_figures(paths)

    def attach_checkpoint(self, path: Path) -> None:
        for each in self.members:
            each.attach_checkpoint(path)


class OutsideTracker(Tracker):
    """One that calls another library. Whatever that does, the computation goes on."""

    def __init__(self, library: str) -> None:
        self._library, self._has_failed = library, False

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._has_failed:
                cause = f"{self._library} failed ({first_line(error)})"
                log.warning(f"Warning: {cause}. The job goes on, and keeps its local files.")
            self._has_failed = True


def with_short_names(config: dict[str, Any]) -> dict[str, Any]:
    """For a dashboard to group by, with the keys that the command line has: `solver: ddim`, and `solver.steps: 8`."""
    choices = config.get("choices", {})
    short = {key: value for key, value in config.items() if key != "choices" and key not in choices}
    for group, option in choices.items():
        short |= {group: option} | flatten(config.get(group) or {}, f"{group}.")
    return short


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
