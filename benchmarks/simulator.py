"""One frame of eight jets, against second-order Runge-Kutta in float64 at dt = 1.25e-4."""

from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.measuring import Line, side_by_side, timed
from benchmarks.published_solver import runge_kutta_2
from dqmc.tasks.vorticity.simulator import initial_vorticity, simulate


def run() -> Iterator[Line]:
    starts = torch.stack([initial_vorticity(128, 65, np.random.default_rng(seed)) for seed in range(8)])
    jets = simulate(starts.float(), frames=40)[:, -1]
    published, seconds = timed(lambda: runge_kutta_2(jets, 0.25, steps=2000))
    ours = side_by_side({"ours": lambda: simulate(jets, frames=1)})["ours"]
    yield Line("speed-up over RK2 with FFTs", seconds / ours, f"{ours * 1e3:.0f} ms against {seconds:.1f} s", 100)
    difference = (simulate(jets, frames=1)[:, -1] - published).norm() / published.norm()
    yield Line("relative difference between the two", difference.item(), at_most=1e-4)
