"""What a job sends to its Lightning loggers. A job that has none does not wait for Lightning's import."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from dqmc.errors import DqmcError, first_line
from dqmc.files import atomic_write
from dqmc.reporting.results import SAMPLE_GRID, Row
from dqmc.settings import flatten

if TYPE_CHECKING:
    from dqmc.reporting.trackers import Tracker

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What a training or a comparison ends with. The `summary` has its headline numbers."""

    summary: dict[str, Any]
    tables: Mapping[str, Sequence[Row]] = {}
    figures: Sequence[Path] = ()
    checkpoint: Path | None = None


@dataclass
class Loggers:
    """The `others` are not dqmc's `own`, and so get only what every Lightning logger takes."""

    own: list["Tracker"] = field(default_factory=list)
    others: list[Any] = field(default_factory=list)

    @contextmanager
    def opened(self, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]) -> Iterator[None]:
        """`config["choices"]` has the option of each group."""
        config, failed = _with_short_names(config), True

        def finish(logger: Any) -> None:
            with surviving(logger):
                if logger in self.own:
                    return logger.finish(failed)
                logger.finalize("failed" if failed else "success")
                # Lightning leaves a wandb run open, and the next job of a sweep would log into it.
                if any(kind.__name__ == "WandbLogger" for kind in type(logger).__mro__):
                    logger.experiment.finish(exit_code=int(failed))

        with ExitStack() as started:
            for logger in self.own:
                with surviving(logger):
                    logger.start(folder, name, group, kind, config)
                started.callback(finish, logger)
            for other in self.others:
                with surviving(other):
                    other.log_hyperparams(flatten(config))
                started.callback(finish, other)
            yield
            failed = False

    def log_point(self, metrics: dict[str, float], axis: str, number: int | None = None) -> None:
        """Lightning's axis counts whole steps. A lead or a threshold is a metric there, against its `number`."""
        for logger in self.own:
            with surviving(logger):
                logger.log_point(metrics, axis)
        if number is None:
            number, metrics = int(metrics[axis]), {name: value for name, value in metrics.items() if name != axis}
        for other in self.others:
            with surviving(other):
                other.log_metrics(metrics, number)

    def log_outcome(self, outcome: Outcome) -> None:
        for logger in self.own:
            with surviving(logger):
                logger.log_outcome(outcome)
        numbers = {f"summary/{key}": value for key, value in outcome.summary.items() if isinstance(value, int | float)}
        for other in self.others:
            with surviving(other):
                other.log_metrics(numbers, 0)
                for path in outcome.figures:
                    _log_image(other, f"figures/{path.stem}", path, None)

    def log_samples(self, folder: Path, pictures: Tensor, step: int) -> None:
        """A training's pictures (rows, columns, channels, height, width). The latest also lie in its `folder`."""
        tiles = np.pad(pictures.numpy(), [(0, 0)] * 3 + [(1, 1)] * 2, constant_values=0.5).transpose(0, 3, 1, 4, 2)
        sheet = np.rint(255 * tiles).astype(np.uint8).reshape(len(tiles) * tiles.shape[1], -1, tiles.shape[4])
        with atomic_write(path := folder / SAMPLE_GRID) as file:
            Image.fromarray(sheet[..., 0] if sheet.shape[2] == 1 else sheet).save(file, "png")
        for logger in [*self.own, *self.others]:
            with surviving(logger):
                _log_image(logger, "samples", path, step)


def _log_image(logger: Any, name: str, path: Path, step: int | None) -> None:
    """Lightning's loggers have no common method for it. These are wandb's and TensorBoard's."""
    if hasattr(logger, "log_image"):
        logger.log_image(name, [str(path)], step)
    elif add_image := getattr(getattr(logger, "experiment", None), "add_image", None):
        with Image.open(path) as image:
            add_image(name, np.asarray(image.convert("RGB")), step, dataformats="HWC")


@contextmanager
def surviving(logger: Any) -> Iterator[None]:
    """Whatever another library does, the computation goes on. Each logger's first failure is told."""
    try:
        yield
    except DqmcError:
        raise
    except Exception as error:
        if not getattr(logger, "_has_failed", False):
            cause = f"{type(logger).__name__} failed ({first_line(error)})"
            log.warning(f"Warning: {cause}. The job goes on, and keeps its local files.")
        logger._has_failed = True


def _with_short_names(config: dict[str, Any]) -> dict[str, Any]:
    """For a dashboard to group by, with the keys that the command line has: `solver: ddim`, and `solver.steps: 8`."""
    choices = config.get("choices", {})
    short = {key: value for key, value in config.items() if key != "choices" and key not in choices}
    for group, option in choices.items():
        short |= {group: option} | flatten(config.get(group) or {}, f"{group}.")
    return short
