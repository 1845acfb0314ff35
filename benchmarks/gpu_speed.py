"""For `make gpu-check`: the counts of `launches` in brief, and on a real card the large network's speed."""

import sys
from collections.abc import Iterator
from functools import partial

import torch

import dqmc
from benchmarks.launches import SHAPE, counts, flow_on, plain_loop
from benchmarks.measuring import side_by_side
from dqmc.devices import batch_scale
from dqmc.training.hardware import available_accelerator

BATCHES = 4
PAPERS_OVERHEAD = "3.18% on an H20"


def speed(device: torch.device, **sizes: object) -> Iterator[str]:
    """With random weights. Every call ends by reading its result, so the clock includes the device's work."""
    size = min(1 << batch_scale(device).bit_length() - 1, 32)
    for channels_last in (False, True):
        flow = flow_on(device, channels_last=channels_last, **sizes)
        estimate = partial(dqmc.estimate, torch.clone, flow.given(torch.zeros(SHAPE)), replicates=1, batch_size=size)
        calls = {name: partial(estimate, n=BATCHES * size, sampler=name) for name in ("blocked", "auto")}
        seconds = side_by_side(calls | {"plain": partial(plain_loop, flow, BATCHES, size)}, rounds=2)
        extra = ", ".join(f"{name} {seconds[name] / seconds['plain'] - 1:+.1%}" for name in calls)
        rate = BATCHES * size / seconds["plain"]
        yield f"channels_last={channels_last}: {rate:.1f} samples a second in a plain loop; our time: {extra}"
    yield f"(batches of {size}; the paper's overhead is {PAPERS_OVERHEAD})"


def main() -> None:
    kind = available_accelerator()
    device = kind and torch.device(kind, torch.get_device_module(kind).device_count() - 1)
    lines = counts(device)
    for line in lines:
        if line.is_missed or not line.label.startswith(" "):
            print(line)
    if device:
        print(*speed(device), sep="\n")
    # Apple's MPS can queue no copies, and has no float64 for sums. Its counts are only reported.
    sys.exit(kind != "mps" and any(line.is_missed for line in lines))


if __name__ == "__main__":
    main()
