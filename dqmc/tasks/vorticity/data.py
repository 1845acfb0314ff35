"""Nine-frame windows of paired fine and coarse runs: from a cache of simulations, or from DiffSRDA's folders."""

import dataclasses
import hashlib
import json
import logging
import math
import shutil
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from dqmc.devices import CPU
from dqmc.errors import DqmcError, first_line
from dqmc.files import atomic_write, in_natural_order, remove_partials, write_json
from dqmc.progress import progress_bar
from dqmc.samplers.points import Purpose, Seed, spawn
from dqmc.tasks.vorticity.simulator import Physics, initial_vorticity, simulate, truncate

log = logging.getLogger(__name__)

WINDOW = 9
FIRST_TARGET = 4
COARSENING = 4
SENSOR_SPACING = 8
SENSOR_NOISE = 0.1
SPLITS = ("train", "validation", "test")
FINE, COARSE = "_hr_omega_", "_lr_omega_no-noise_"
FORMAT_VERSION = 1
# Rounding depends on the batch and the flow is chaotic, so a trajectory is always simulated with the same neighbours.
GROUP = 8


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


# A folder in DiffSRDA's layout: seed*/*_hr_omega_*.npy, each beside its *_lr_omega_no-noise_*.npy.


def _partner(fine: Path) -> Path:
    return fine.with_name(fine.name.replace(FINE, COARSE))


def _read(path: Path, grid: tuple[int, int]) -> np.ndarray:
    try:
        array: np.ndarray = np.lib.format.open_memmap(path, mode="r")  # its shape is checked before it is read
    except (OSError, ValueError) as error:
        raise DqmcError(f"{path} is not a whole numeric .npy file ({first_line(error)}). Replace it.") from error
    if array.shape != (WINDOW, *grid) or array.dtype.kind != "f":
        raise DqmcError(
            f"{path} holds {array.dtype} of shape {array.shape}, and a window is floats of shape {(WINDOW, *grid)}. "
            "Replace the file, or set task.grid."
        )
    array = np.array(array, np.float32, order="C")
    if not np.isfinite(array).all():
        raise DqmcError(f"{path} has NaN or infinite values. Remove that window, or simulate it again.")
    return array


@dataclass(frozen=True)
class FolderWindows:
    files: list[list[Path]]
    grid: tuple[int, int]

    @property
    def counts(self) -> list[int]:
        return [len(windows) for windows in self.files]

    def read(self, trajectory: int, window: int) -> tuple[np.ndarray, np.ndarray]:
        path = self.files[trajectory][window]
        return _read(path, self.grid), _read(_partner(path), coarse_grid(self.grid))

    def check(self) -> None:
        """Read everything once, so that a bad file stops the job now and not hours into training."""
        for trajectory, count in enumerate(self.counts):
            for window in range(count):
                self.read(trajectory, window)


def _trajectory_files(folder: Path) -> list[Path]:
    fine = in_natural_order(folder.glob(f"[!.]*{FINE}*.npy"))
    coarse = set(folder.glob(f"[!.]*{COARSE}*.npy"))
    for lonely in sorted(coarse ^ set(map(_partner, fine))):
        missing = lonely.with_name(lonely.name.replace(COARSE, FINE)) if lonely in coarse else lonely
        raise DqmcError(f"{missing} is missing: every window needs its fine and its coarse file. Add it or drop both.")
    return fine


def split_folder(folder: Path, grid: tuple[int, int], shares: dict[str, int]) -> dict[str, FolderWindows]:
    """Divide the seed folders, in numerical order and in proportion to `shares`, among the three splits."""
    seeds = in_natural_order(path for path in folder.glob("seed*") if path.is_dir())
    trajectories = [files for files in map(_trajectory_files, seeds) if files]
    if len(trajectories) < len(SPLITS):
        raise DqmcError(
            f"{folder} has {len(trajectories)} seed* folders with *{FINE}*.npy files. Training, validation and test "
            "need one each at least: check task.folder."
        )
    validation, test = (max(len(trajectories) * shares[split] // sum(shares.values()), 1) for split in SPLITS[1:])
    train = max(len(trajectories) - validation - test, 1)
    validation = min(validation, len(trajectories) - train - 1)
    parts = trajectories[:train], trajectories[train : train + validation], trajectories[train + validation :]
    return {split: FolderWindows(part, grid) for split, part in zip(SPLITS, parts, strict=True)}


# Generated trajectories on disk, one file each, in a folder named after the settings that made them.
#
# A file is one record for each frame: the fine frame, the coarse run that starts from it (zeros for the last eight
# frames), and a CRC-32 of both. Records have a fixed size, so a window is one read.


@dataclass(frozen=True)
class TrajectoryCache:
    """The number of trajectories is no part of the key, so asking for more keeps the ones already there."""

    root: Path
    grid: tuple[int, int]
    frames: int
    steps_per_frame: int | None
    physics: Physics
    seed: int

    def settings(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "grid": list(self.grid),
            "frames": self.frames,
            "steps_per_frame": self.steps_per_frame,
            "physics": {name: float(value) for name, value in dataclasses.asdict(self.physics).items()},
            "seed": self.seed,
        }

    @cached_property
    def folder(self) -> Path:
        key = hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()[:12]
        return self.root / f"v{FORMAT_VERSION}-{key}"

    @property
    def record(self) -> np.dtype[Any]:
        return np.dtype(
            [("fine", "<f4", self.grid), ("coarse", "<f4", (WINDOW, *coarse_grid(self.grid))), ("crc", "<u4")]
        )

    @property
    def file_bytes(self) -> int:
        return self.frames * self.record.itemsize

    def path(self, split: str, trajectory: int) -> Path:
        return self.folder / f"{split}-{trajectory:05d}.frames"

    def ensure(self, counts: dict[str, int], progress: bool, shard: int = 0, shards: int = 1) -> None:
        """Generate what is missing of the first `counts[split]` trajectories, or this shard's part of that."""
        groups = [(split, group) for split, count in counts.items() for group in range(math.ceil(count / GROUP))]
        pending = [group for group in groups[shard::shards] if not self._is_whole(*group)]
        if not pending:
            return
        self._check_disk(len(pending) * GROUP)
        write_json(self.folder / "settings.json", self.settings(), owner=None)
        with progress_bar("Simulating", len(pending) * GROUP, "trajectory", progress) as bar:
            # First take whatever no other job is working on; then wait for the rest.
            for timeout in (0, -1):
                for split, group in list(pending):
                    try:
                        with FileLock(self.folder / f".{split}-{group}.lock", timeout=timeout):
                            if not self._is_whole(split, group):
                                self._generate(split, group)
                    except Timeout:
                        continue
                    pending.remove((split, group))
                    bar.update(GROUP)

    def _is_whole(self, split: str, group: int) -> bool:
        paths = [self.path(split, group * GROUP + member) for member in range(GROUP)]
        present = [path for path in paths if path.exists()]
        for path in present:
            if path.stat().st_size != self.file_bytes:
                raise damaged(path, f"it has {path.stat().st_size:,} bytes, not {self.file_bytes:,}")
        return len(present) == GROUP

    def _check_disk(self, trajectories: int) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        needed, free = trajectories * self.file_bytes, shutil.disk_usage(self.folder).free
        size = f"{trajectories:,} trajectories need {needed / 1e9:.2f} GB in {self.folder}"
        if needed > free:
            raise DqmcError(f"{size}, and {free / 1e9:.2f} GB are free. Set data_dir elsewhere, or ask for fewer.")
        log.info(f"{size} ({free / 1e9:.0f} GB free).")

    def _generate(self, split: str, group: int) -> None:
        members = range(group * GROUP, (group + 1) * GROUP)
        streams = [spawn(self.seed, Purpose.DATA, SPLITS.index(split), member) for member in members]
        initial = torch.stack([initial_vorticity(*self.grid, np.random.default_rng(stream)) for stream in streams])
        fine = simulate(initial.float(), self.frames - 1, steps_per_frame=self.steps_per_frame, physics=self.physics)
        for member, frames in zip(members, fine, strict=True):
            starts = truncate(frames[: self.frames - WINDOW + 1], *coarse_grid(self.grid))
            coarse = simulate(starts, WINDOW - 1, physics=self.physics)
            records = np.zeros(self.frames, self.record)
            records["fine"], records["coarse"][: len(starts)] = frames.numpy(), coarse.numpy()
            records["crc"] = _checksums(records)
            remove_partials(self.path(split, member))
            with atomic_write(self.path(split, member), owner=None) as file:
                file.write(records.tobytes())


def _checksums(records: np.ndarray) -> list[int]:
    return [zlib.crc32(row[:-4].data) for row in records.view(np.uint8).reshape(len(records), -1)]


def damaged(path: Path, reason: str) -> DqmcError:
    return DqmcError(f"The cached trajectory {path} is damaged: {reason}. Delete it, and it will be generated again.")


@dataclass(frozen=True)
class CachedWindows:
    cache: TrajectoryCache
    split: str
    trajectories: int

    @property
    def counts(self) -> list[int]:
        return [self.cache.frames - WINDOW + 1] * self.trajectories

    def read(self, trajectory: int, window: int) -> tuple[np.ndarray, np.ndarray]:
        path, record = self.cache.path(self.split, trajectory), self.cache.record
        records = np.fromfile(path, record, WINDOW, offset=window * record.itemsize)
        if len(records) < WINDOW or records["crc"].tolist() != _checksums(records):
            raise damaged(path, f"frames {window} to {window + WINDOW - 1} fail their checksum")
        return records["fine"].copy(), records["coarse"][0].copy()
