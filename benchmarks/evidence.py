"""The log evidence beside nautilus's, at no more density calls, on two targets where it is known."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from nautilus import Sampler

import dqmc
from benchmarks.measuring import Line

SEEDS, REPLICATES, FIT_SHARE = 3, 16, 0.5
SHAPES = np.array([2.0, 3.0, 5.0, 8.0])
ROOT = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(6), range(6))))


def gammas(x: np.ndarray) -> np.ndarray:
    return ((SHAPES - 1) * np.log(x) - x).sum(-1)


def correlated(x: np.ndarray) -> np.ndarray:
    return -(np.linalg.solve(ROOT, (x - 1).T) ** 2).sum(0) / 2


# The density, its box, and the log of its integral; the box cuts off less than 1e-9 of it.
TARGETS = {
    "gammas, 4-D": (gammas, 4, (0.0, 50.0), sum(map(math.lgamma, SHAPES))),
    "correlated Gaussian, 6-D": (
        correlated,
        6,
        (-10.0, 10.0),
        3 * math.log(2 * math.pi) + np.log(ROOT.diagonal()).sum(),
    ),
}


def run() -> Iterator[Line]:
    for name, (density, dim, (low, high), truth) in TARGETS.items():
        theirs, ours, calls = [], [], []

        def log_prob(x: torch.Tensor, density=density) -> np.ndarray:  # noqa: ANN001
            return density(x.detach().double().numpy())

        for seed in range(SEEDS):
            rival = Sampler(lambda u, a=low, b=high: a + (b - a) * u, density, dim, vectorized=True, seed=seed)
            rival.run(discard_exploration=True)
            theirs.append(rival.log_z + dim * math.log(high - low) - truth)
            budget, box = int(FIT_SHARE * rival.n_like), [[low, high]] * dim
            transport = dqmc.fit(log_prob=log_prob, dim=dim, constraints=box, max_evaluations=budget, seed=seed)
            n = 1 << int((rival.n_like - transport.evaluations) / (1.15 * REPLICATES)).bit_length() - 1
            result = dqmc.estimate(lambda x: x, transport, log_prob=log_prob, n=n, seed=seed)
            ours.append(result.log_normalizer - truth)
            calls.append((transport.evaluations + result.pilot_evaluations + n * REPLICATES, rival.n_like))
        errors, (mine, rivals) = np.sqrt(np.square([ours, theirs]).mean(1)), np.mean(calls, 0)
        note = f"{errors[1]:.2g} in {rivals:,.0f} calls, against {errors[0]:.2g} in {mine:,.0f}"
        yield Line(f"{name}: nautilus's RMSE over ours, {SEEDS} seeds", errors[1] / errors[0], note, at_least=1)
