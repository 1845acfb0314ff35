"""Any of Lightning's loggers as a job's tracker, for evaluations too."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.image import imread

from dqmc.reporting.trackers import OutsideTracker, with_short_names
from dqmc.settings import flatten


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
