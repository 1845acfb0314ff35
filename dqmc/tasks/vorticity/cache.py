"""Generated trajectories on disk, one file each, in a folder named after the settings that made them.

A file is one record for each frame: the fine frame, the coarse run that starts from it (zeros for the last eight
frames), and a CRC-32 of both. Records have a fixed size, so a window is one read.
"""

import dataclasses
import hashlib
import json
import logging
import math
import shutil
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout

from dqmc.errors import DqmcError
from dqmc.files import atomic_write, remove_partials, write_json
from dqmc.progress import progress_bar
from dqmc.samplers.streams import Purpose, spawn
from dqmc.tasks.vorticity.simulator import Physics, initial_vorticity, simulate, truncate
from dqmc.tasks.vorticity.windows import SPLITS, WINDOW, coarse_grid

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
# Rounding depends on the batch and the flow is chaotic, so a trajectory is always simulated with the same neighbours.
GROUP = 8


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
