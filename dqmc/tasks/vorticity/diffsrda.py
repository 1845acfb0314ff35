"""A folder in DiffSRDA's layout: seed*/*_hr_omega_*.npy, each beside its *_lr_omega_no-noise_*.npy."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dqmc.errors import DqmcError, first_line
from dqmc.tasks.vorticity.windows import SPLITS, WINDOW, coarse_grid

FINE, COARSE = "_hr_omega_", "_lr_omega_no-noise_"


def _natural_order(path: Path) -> list[str | int]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _partner(fine: Path) -> Path:
    return fine.with_name(fine.name.replace(FINE, COARSE))


def _open(path: Path, grid: tuple[int, int]) -> np.ndarray:
    """Map the array without reading it."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError) as error:
        raise DqmcError(f"{path} is not a whole numeric .npy file ({first_line(error)}). Replace it.") from error
    if array.shape != (WINDOW, *grid) or array.dtype.kind != "f":
        raise DqmcError(
            f"{path} holds {array.dtype} of shape {array.shape}, and a window is floats of shape {(WINDOW, *grid)}. "
            "Replace the file, or set task.grid."
        )
    return array


def _read(path: Path, grid: tuple[int, int]) -> np.ndarray:
    array = np.array(_open(path, grid), np.float32, order="C")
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
    fine = sorted(folder.glob(f"[!.]*{FINE}*.npy"), key=_natural_order)
    coarse = set(folder.glob(f"[!.]*{COARSE}*.npy"))
    for lonely in sorted(coarse ^ set(map(_partner, fine))):
        missing = lonely.with_name(lonely.name.replace(COARSE, FINE)) if lonely in coarse else lonely
        raise DqmcError(f"{missing} is missing: every window needs its fine and its coarse file. Add it or drop both.")
    return fine


def split_folder(folder: Path, grid: tuple[int, int], shares: dict[str, int]) -> dict[str, FolderWindows]:
    """Divide the seed folders, in numerical order and in proportion to `shares`, among the three splits."""
    seeds = sorted((path for path in folder.glob("seed*") if path.is_dir()), key=_natural_order)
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
