"""Where a job's metrics go as it runs: the `logger` config group."""

import csv
import io
import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.image import imread

from dqmc.errors import first_line
from dqmc.files import write_text
from dqmc.settings import flatten

# CSV files in which text stays text.


def _cell(value: Any) -> Any:
    # A spreadsheet would run a cell that starts with one of these as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def columns_of(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    columns, text = columns_of(rows), io.StringIO()
    csv.writer(text).writerows([map(_cell, columns), *([_cell(row.get(key)) for key in columns] for row in rows)])
    write_text(path, text.getvalue())


# Where a job's metrics go as it runs: the `logger` config group.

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


# Any of Lightning's loggers as a job's tracker, for evaluations too.


class LightningTracker(OutsideTracker):
    def __init__(self, logger: Any) -> None:
        super().__init__(type(logger).__name__)
        self.lightning_logger = logger
        self._points: Counter[str] = Counter()

    def start(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> None:
        with self._surviving():
            self.lightning_logger.log_hyperparams(flatten(with_short_names(config)))

    def log(self, metrics: dict[str, float], axis: str) -> None:
        """A logger's axis counts whole steps. A lead or a threshold is logged as a metric, against its number."""
        self._points[axis] += 1
        with self._surviving():
            if axis == "n" or axis.endswith("step"):
                curves = {name: value for name, value in metrics.items() if name != axis}
                self.lightning_logger.log_metrics(curves, int(metrics[axis]))
            else:
                self.lightning_logger.log_metrics(metrics, self._points[axis] - 1)

    def summarize(self, figures: dict[str, Any]) -> None:
        numbers = {f"summary/{name}": value for name, value in figures.items() if isinstance(value, int | float)}
        with self._surviving():
            self.lightning_logger.log_metrics(numbers, 0)

    def attach_figures(self, paths: Sequence[Path]) -> None:
        with self._surviving():
            add_image = getattr(getattr(self.lightning_logger, "experiment", None), "add_image", None)  # TensorBoard's
            if add_image is not None:
                for path in paths:
                    add_image(f"figures/{path.stem}", imread(path)[..., :3], dataformats="HWC")

    def finish(self, failed: bool) -> None:
        with self._surviving():
            self.lightning_logger.finalize("failed" if failed else "success")
            # Lightning leaves a wandb run open, and the next job of a sweep would log into it.
            if any(kind.__name__ == "WandbLogger" for kind in type(self.lightning_logger).__mro__):
                self.lightning_logger.experiment.finish(exit_code=int(failed))
