"""A callback that times a real training's steps, with their loading, and then ends it."""

import json
import os
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from benchmarks.measuring import peak_memory


def finished_at(device: torch.device) -> float:
    torch.get_device_module(device).synchronize()
    return time.perf_counter()


def peak_on(device: torch.device) -> int:
    """In bytes: of a CUDA card's tensors, and elsewhere of the whole process."""
    return torch.cuda.max_memory_allocated(device) if device.type == "cuda" else peak_memory()


def busy_seconds(profiler: profile, kind: DeviceType) -> float:
    """For how long any kernel or copy ran; on a CPU, any operator."""
    events = (event for event in profiler.events() if event.device_type == kind and not event.is_user_annotation)
    busy, reached = 0.0, 0.0
    for start, end in sorted((event.time_range.start, event.time_range.end) for event in events):
        busy, reached = busy + max(end - max(start, reached), 0), max(reached, end)
    return busy / 1e6


class Clock(Callback):
    """It takes `steps` steps thrice: to compile and drain the loader's head start, to time, and to profile."""

    def __init__(self, path: str, steps: int) -> None:
        self.path, self.steps = Path(path), steps

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        on_cuda = module.device.type == "cuda"
        if trainer.global_step == self.steps:
            self.started = finished_at(module.device)
        elif trainer.global_step == 2 * self.steps:
            self.seconds = finished_at(module.device) - self.started
            self.profiler = profile(activities=[ProfilerActivity.CUDA if on_cuda else ProfilerActivity.CPU])
            self.profiler.start()
        elif trainer.global_step == 3 * self.steps:
            finished_at(module.device)
            self.profiler.stop()
            busy = busy_seconds(self.profiler, DeviceType.CUDA if on_cuda else DeviceType.CPU)
            peak = peak_on(module.device)
            figures = {"seconds": self.seconds / self.steps, "busy": busy / self.seconds, "peak": peak}
            self.path.write_text(json.dumps(figures | {"workers": trainer.train_dataloader.num_workers}))
            os._exit(0)  # an orderly end would compile the validation, and write gigabytes
