"""A folder of images and one ten times as large: the memory to read them, and the loader beside the network."""

import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader

from benchmarks.measuring import Line, in_a_new_process, peak_memory
from dqmc.networks import UNet
from dqmc.tasks import Images
from dqmc.training.batches import TrainingBatches, as_it_is

COUNTS, SIDE, BATCH, STEPS = (2_000, 20_000), 96, 64, 12


def write_folder(folder: Path, count: int) -> None:
    blobs = Image.fromarray(np.random.default_rng(0).integers(0, 256, (12, 16, 3), dtype=np.uint8))
    blobs.resize((4 * SIDE // 3, SIDE)).save(content := io.BytesIO(), "jpeg")
    for number in range(count):
        (own := folder / f"class {number % 10}").mkdir(parents=True, exist_ok=True)
        (own / f"{number}.jpg").write_bytes(content.getvalue())


def memory_of_an_epoch(folder: Path) -> int:
    data = Images(str(folder)).training_data(0, False)
    batches = TrainingBatches(data, BATCH, 0, 0, 1)
    for step in range(len(data.train) // BATCH):
        batches[step]
    return peak_memory()


def waiting_share(folder: Path, workers: int) -> float:
    """Of a training step of the default U-Net, the time in which the network has no batch."""
    data = (task := Images(str(folder))).training_data(0, False)
    network = UNet(task.shape, task.condition_shape, width=48, multipliers=(1, 2), blocks=1, groups=8, patch=2)
    options = {"batch_size": None, "collate_fn": as_it_is, "num_workers": workers, "sampler": range(STEPS + 1)}
    batches, waited = iter(DataLoader(TrainingBatches(data, BATCH, 0, 0, 1), **options)), 0.0
    batch, started = next(batches), time.perf_counter()
    for _ in range(STEPS):
        network(batch.clean, torch.rand(BATCH), *batch.condition).square().mean().backward()
        asked = time.perf_counter()
        batch = next(batches)
        waited += time.perf_counter() - asked
    return waited / (time.perf_counter() - started)


def run() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as place:
        peaks = []
        for count in COUNTS:
            write_folder(folder := Path(place, str(count)), count)
            peaks.append(in_a_new_process(memory_of_an_epoch, folder))
            note = f"{waiting_share(folder, 0):.3f} with none"
            yield Line(
                f"{count:,} images: share of time waiting, with a worker", waiting_share(folder, 1), note, at_most=0.05
            )
        note = f"{peaks[0] / 1e6:.0f} and {peaks[1] / 1e6:.0f} MB"
        yield Line("peak memory of an epoch, at ten times the images", peaks[1] / peaks[0], note, at_most=1.05)
