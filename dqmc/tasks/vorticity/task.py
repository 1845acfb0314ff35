"""The vorticity task: five fine frames, given three coarse frames and two frames of sensor readings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.errors import DqmcError, as_plain, check_integer
from dqmc.samplers.points import Purpose, spawn
from dqmc.structure import Coordinate, Labels, Layout
from dqmc.tasks.cases import Case, Cases
from dqmc.tasks.task import Task
from dqmc.tasks.vorticity.data import (
    FIRST_TARGET,
    SENSOR_SPACING,
    SPLITS,
    WINDOW,
    CachedWindows,
    Context,
    TrajectoryCache,
    WindowExamples,
    Windows,
    make_context,
    split_folder,
)
from dqmc.tasks.vorticity.simulator import FRAME_INTERVAL, Physics
from dqmc.training.batches import TrainingData
from dqmc.transport.flow import Rescaling

SSIM_RADIUS = 5
SSIM_SIGMA = 1.5
LEADS = WINDOW - FIRST_TARGET
VORTICITY_BOUND = 14.0


# Scores of a field against the truth. Both are (..., nx, ny) in physical units; each score is (...).


def maer(field: Tensor, truth: Tensor) -> Tensor:
    """mean |error| / mean |truth|."""
    return (field - truth).abs().mean((-2, -1)) / truth.abs().mean((-2, -1))


def mssim_loss(field: Tensor, truth: Tensor) -> Tensor:
    """1 - SSIM, averaged over the 11 x 11 Gaussian windows that fit, with each truth frame's own range."""
    offsets = torch.arange(-SSIM_RADIUS, SSIM_RADIUS + 1, dtype=truth.dtype, device=truth.device)
    taps = torch.exp(-(offsets**2) / (2 * SSIM_SIGMA**2))
    taps /= taps.sum()

    def smooth(x: Tensor) -> Tensor:
        return (x.unfold(-1, len(taps), 1) @ taps).unfold(-2, len(taps), 1) @ taps

    span = truth.amax((-2, -1), keepdim=True) - truth.amin((-2, -1), keepdim=True)
    c1, c2 = (0.01 * span) ** 2, (0.03 * span) ** 2
    a, b = smooth(field), smooth(truth)
    variances, covariance = smooth(field**2 + truth**2) - a**2 - b**2, smooth(field * truth) - a * b
    similarity = (2 * a * b + c1) * (2 * covariance + c2) / ((a**2 + b**2 + c1) * (variances + c2))
    return 1 - similarity.mean((-2, -1))


def laplacian_rmse(field: Tensor, truth: Tensor) -> Tensor:
    """The RMS error of the unscaled five-point Laplacian, periodic in x and replicated at the walls."""
    error = field - truth
    padded = torch.cat([error[..., :1], error, error[..., -1:]], dim=-1)
    laplacian = error.roll(1, -2) + error.roll(-1, -2) + padded[..., 2:] + padded[..., :-2] - 4 * error
    return laplacian.square().mean((-2, -1)).sqrt()


METRICS = {"maer": maer, "mssim_loss": mssim_loss, "laplacian_rmse": laplacian_rmse}


# The task itself.


class Vorticity(Task):
    """Simulates its trajectories into `cache` on first use, or reads a `folder` in DiffSRDA's layout.

    `train`, `validation` and `test` count trajectories; for a folder they are its proportions. With `residual`, the
    network models what the coarse forecast, interpolated in time, gets wrong. Without it, the network models the
    vorticity scaled to about [-1, 1], as published.
    """

    leads = tuple(FRAME_INTERVAL * lead for lead in range(LEADS))
    metrics = METRICS
    keep = ("lead",)
    defining_options = ("physics", "folder")
    training_options = ("train", "validation", "train_windows", "validation_windows", "residual")
    preparation_options = ("shard", "shards")

    def __init__(
        self,
        cache: str = "data/vorticity",
        folder: str | None = None,
        grid: Sequence[int] = (128, 65),
        frames: int = 97,
        steps_per_frame: int | None = None,
        physics: Physics | None = None,
        data_seed: int = 0,
        train: int = 96,
        validation: int = 8,
        test: int = 24,
        train_windows: int | None = None,
        validation_windows: int | None = None,
        residual: bool = True,
        shard: int = 0,
        shards: int = 1,
    ) -> None:
        grid, frames, steps_per_frame, data_seed = as_plain((grid, frames, steps_per_frame, data_seed))
        self.counts = dict(zip(SPLITS, as_plain((train, validation, test)), strict=True))
        optional = {"train_windows": train_windows, "validation_windows": validation_windows}
        for name, value in (self.counts | optional | {"shards": shards, "steps_per_frame": steps_per_frame}).items():
            if value is not None or name in SPLITS:
                check_integer(f"task.{name}", value)
        check_integer("task.frames", frames, minimum=WINDOW)
        check_integer("task.data_seed", data_seed, minimum=0)
        if shard not in range(shards):
            raise DqmcError(f"task.shard must lie between 0 and task.shards - 1 = {shards - 1}, not at {shard}.")
        if len(grid) != 2 or min(grid) < 16 or grid[0] % SENSOR_SPACING or (grid[1] - 1) % SENSOR_SPACING:
            raise DqmcError(
                f"task.grid is {list(grid)}. It is [nx, ny] with both walls, where nx and ny - 1 are multiples of "
                f"{SENSOR_SPACING} from 16 up, as in [128,65]."
            )
        self.grid = grid[0], grid[1]
        self.folder = None if folder is None else Path(str(folder)).expanduser()
        root = Path(str(cache)).expanduser()
        self.cache = TrajectoryCache(root, self.grid, frames, steps_per_frame, physics or Physics(), data_seed)
        self.limits = train_windows, validation_windows
        self.residual, self.shard, self.shards = residual, shard, shards

    @property
    def shape(self) -> tuple[int, ...]:
        return LEADS, self.grid[0], self.grid[1] - 1

    @property
    def condition_shape(self) -> tuple[int, ...]:
        return self.shape

    def identity(self) -> dict[str, Any]:
        # A folder is split by these numbers: with others, test trajectories may have been trained on.
        return super().identity() | {"folder_split": None if self.folder is None else list(self.counts.values())}

    def traits(self) -> dict[str, Any]:
        if self.folder is not None:
            return {"source": "a folder", "folder": self.folder.resolve().name}
        return {"source": "simulation", "physics": self.cache.settings()["physics"]}

    def unused_options(self) -> dict[str, str]:
        simulating = ("cache", "frames", "steps_per_frame", "physics", "shard", "shards")
        return {} if self.folder is None else dict.fromkeys(simulating, "task.folder gives the data")

    def prepare(self, seed: int, progress: bool) -> None:
        if self.folder is None:
            self.cache.ensure(self.counts, progress, self.shard, self.shards)
        else:
            self.training_data(seed, progress)

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        sources: list[Windows] = []
        if self.folder is None:
            self.cache.ensure({split: self.counts[split] for split in SPLITS[:2]}, progress)
            sources += [CachedWindows(self.cache, split, self.counts[split]) for split in SPLITS[:2]]
        else:
            for windows in list(split_folder(self.folder, self.grid, self.counts).values())[:2]:
                windows.check()
                sources.append(windows)
        train, validation = (WindowExamples(*pair) for pair in zip(sources, self.limits, strict=True))
        origin = "simulated trajectories" if self.folder is None else f"trajectories in {self.folder}"
        description = f"{len(train):,} windows of {len(sources[0].counts):,} {origin}"
        return TrainingData(train, validation, description, self._coordinates(train))

    def _coordinates(self, train: WindowExamples) -> Rescaling:
        if not self.residual:
            return Rescaling(scale=VORTICITY_BOUND, condition_scale=VORTICITY_BOUND)
        baseline = [[0, 1 - lead / (LEADS - 1), lead / (LEADS - 1), 0, 0] for lead in range(LEADS)]
        truth, condition = train.read(torch.linspace(0, len(train) - 1, 128, device=CPU).long(), seed=0)
        residual = Rescaling(baseline=baseline).encode(truth, condition)
        return Rescaling(residual.std().item(), 0.0, truth.std().item(), baseline)

    def cases(self, count: int | None, progress: bool) -> Cases:
        layout = Layout(self.shape, ("lead", "x", "y"), {"lead": Coordinate(("lead",), np.array(self.leads))})
        labels = Labels.of({"vorticity": layout}, are_named=False)
        contexts = self.contexts(count or len(self._test_windows().counts), progress)
        return Cases.of(lambda: [Case(c.condition, c.truth, labels, c.baseline, c.sensors) for c in contexts])

    def _test_windows(self) -> Windows:
        if self.folder is None:
            return CachedWindows(self.cache, "test", self.counts["test"])
        return split_folder(self.folder, self.grid, self.counts)["test"]

    def contexts(self, count: int, progress: bool) -> list[Context]:
        """One window from each of the first `count` test trajectories, so that contexts are independent.

        The window and the sensors depend on `data_seed` alone, never on the sampler or the evaluation's seed.
        """
        windows = self._test_windows()
        if count > len(windows.counts):
            raise DqmcError(
                f"The study asks for {count} contexts, but there are {len(windows.counts)} test trajectories and "
                "each gives one. Ask for fewer (study.contexts, study.cases or study.case), or raise task.test."
            )
        if self.folder is None:
            self.cache.ensure({"test": count}, progress)
        contexts = []
        for trajectory, available in enumerate(windows.counts[:count]):
            rng = np.random.default_rng(spawn(self.cache.seed, Purpose.SENSORS, trajectory))
            contexts.append(make_context(*windows.read(trajectory, int(rng.integers(available))), rng))
        return contexts
