"""The peak memory of `dqmc.tail(gradient=True)` on a sampler under `no_grad` whose step count dqmc cannot change."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

import dqmc
from benchmarks.measuring import Line, in_a_new_process, peak_memory

FEW, MANY, WIDTH = 50, 800, 16_384


def peak_with(steps: int) -> int:
    """Autograd saves 64 KiB for each sample and step, so the pilot's 64 samples would take 3.1 GiB at MANY."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(4, WIDTH), nn.ReLU(), nn.AdaptiveAvgPool1d(4))

    @torch.no_grad()
    def sample(n: int) -> Tensor:
        x = torch.randn(n, 4)
        for _ in range(steps):
            x = x + network(x).detach() / steps
        return x

    tail = dqmc.tail(
        lambda x: x.sum(1), dqmc.from_sampler(sample), probability=1e-4, gradient=True, n=32, batch_size=64, seed=0
    )
    if "splitting" in tail.method:
        raise RuntimeError(f"The run took no shift: {tail.method}")
    return peak_memory()


def run() -> Iterator[Line]:
    few, many = (in_a_new_process(peak_with, steps) for steps in (FEW, MANY))
    note = f"{many / 2**30:.2f} against {few / 2**30:.2f} GiB"
    yield Line(f"peak memory at {MANY} steps over that at {FEW}", many / few, note, at_most=1.25)
