"""Nine-frame windows of paired fine and coarse runs, and how a window becomes a target and a condition."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from dqmc.samplers.streams import Seed, spawn
from dqmc.transfers import CPU

WINDOW = 9
FIRST_TARGET = 4
COARSENING = 4
SENSOR_SPACING = 8
SENSOR_NOISE = 0.1
SPLITS = ("train", "validation", "test")


def coarse_grid(grid: tuple[int, int]) -> tuple[int, int]:
    return grid[0] // COARSENING, (grid[1] - 1) // COARSENING + 1


class Windows(Protocol):
    """The windows of one split, read when they are asked for."""

    @property
    def counts(self) -> list[int]:
        """The number of windows in each trajectory."""

    def read(self, trajectory: int, window: int) -> tuple[np.ndarray, np.ndarray]:
        """The fine frames (9, nx, ny) and the coarse ones, in float32."""


class Context(NamedTuple):
    """Fields of shape (5, nx, ny - 1), and the sensors' grid indices (count, 2)."""

    truth: Tensor
    condition: Tensor
    baseline: Tensor
    sensors: Tensor


@lru_cache(maxsize=64)
def cubic_matrix(points: int, nodes: int, spacing: int, offset: int, periodic: bool) -> Tensor:
    """Keys' cubic convolution (a = -1/2) from nodes at offset + spacing j to points 0, 1, ...: (points, nodes)."""
    position = (np.arange(points) - offset) / spacing
    if not periodic:
        position = position.clip(0, nodes - 1)
    matrix = np.zeros((points, nodes), np.float32)
    for shift in range(-1, 3):
        node = np.floor(position).astype(int) + shift
        d = np.abs(position - node)
        weight = np.where(d <= 1, (1.5 * d - 2.5) * d**2 + 1, ((-0.5 * d + 2.5) * d - 4) * d + 2)
        np.add.at(matrix, (np.arange(points), node % nodes if periodic else node.clip(0, nodes - 1)), weight)
    return torch.from_numpy(matrix)


def bicubic(values: Tensor, grid: tuple[int, int], spacing: int, offset: tuple[int, int] = (0, 0)) -> Tensor:
    """Interpolate to the grid through the nodes' true positions, periodically in x."""
    along_x = cubic_matrix(grid[0], values.shape[-2], spacing, offset[0], True)
    along_y = cubic_matrix(grid[1], values.shape[-1], spacing, offset[1], False)
    return along_x @ values @ along_y.T


def make_context(fine: np.ndarray, coarse: np.ndarray, rng: np.random.Generator) -> Context:
    """The condition is coarse frames 0, 4 and 8 and the sensors' readings of frames 0 and 4, all on the fine grid."""
    frames = torch.from_numpy(fine)[:, :, :-1]
    grid = frames.shape[1], frames.shape[2]
    forecast = bicubic(torch.from_numpy(coarse), grid, COARSENING)
    x, y = rng.integers(SENSOR_SPACING, size=2).tolist()
    readings = frames[[0, FIRST_TARGET], x::SENSOR_SPACING, y::SENSOR_SPACING]
    readings = readings + SENSOR_NOISE * torch.from_numpy(rng.standard_normal(readings.shape, np.float32))
    condition = torch.cat([forecast[::FIRST_TARGET], bicubic(readings, grid, SENSOR_SPACING, (x, y))])
    columns = torch.arange(x, grid[0], SENSOR_SPACING, device=CPU)
    rows = torch.arange(y, grid[1], SENSOR_SPACING, device=CPU)
    sensors = torch.cartesian_prod(columns, rows)
    return Context(frames[FIRST_TARGET:], condition, forecast[FIRST_TARGET:], sensors)


@dataclass(frozen=True)
class WindowExamples:
    """Up to `limit` windows, evenly spaced over a split, with fresh sensors each time that one is read."""

    windows: Windows
    limit: int | None = None

    def __len__(self) -> int:
        total = sum(self.windows.counts)
        return min(total, self.limit or total)

    def read(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        rng = np.random.default_rng(spawn(seed))
        starts = np.cumsum([0, *self.windows.counts])
        positions = indices.numpy() * starts[-1] // len(self)
        trajectories = np.searchsorted(starts, positions, side="right") - 1
        pairs = zip(trajectories.tolist(), (positions - starts[trajectories]).tolist(), strict=True)
        contexts = [make_context(*self.windows.read(*pair), rng) for pair in pairs]
        return torch.stack([c.truth for c in contexts]), torch.stack([c.condition for c in contexts])
