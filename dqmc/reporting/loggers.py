"""What a job sends to its Lightning loggers. A job that has none does not wait for Lightning's import."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from matplotlib.image import imread

from dqmc.errors import DqmcError, first_line
from dqmc.reporting.results import Row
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
                if add_image := getattr(getattr(other, "experiment", None), "add_image", None):  # TensorBoard's
                    for path in outcome.figures:
                        add_image(f"figures/{path.stem}", imread(path)[..., :3], dataformats="HWC")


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
