"""The paper's MLP: its four methods beside a plain loop, and exact weights beside matmuls and `flow_matching`."""

from collections.abc import Iterator
from functools import partial

import torch
from flow_matching.solver import ODESolver

import dqmc
from benchmarks import plain
from benchmarks.measuring import Line, side_by_side, trained
from dqmc.tasks import GaussianMixture
from dqmc.transport import FlowTransport, Gaussian

N, STEPS, MATRIX = 4096, 16, 2048


def four_methods(transport: FlowTransport, n: int = 8192, replicates: int = 2) -> Line:
    """`gmm_paper`'s evaluation at fewer steps and replicates, to which both sides' times are proportional."""
    densities = None, GaussianMixture().log_prob
    estimate = partial(dqmc.estimate, lambda x: x.square().sum(1), transport, n=n, replicates=replicates)

    def ours() -> None:
        for sampler in ("iid", "sobol"):
            for log_prob in densities:
                estimate(
                    sampler=sampler, log_prob=log_prob, normalized=bool(log_prob), base="gaussian", rotation="none"
                )

    def theirs() -> None:
        for log_prob in densities * 2 * replicates:
            plain.euler_estimate(transport, n, log_prob)

    seconds = side_by_side({"ours": ours, "plain": theirs}, rounds=3)
    return Line("all four methods: speed-up over a plain eager loop", seconds["plain"] / seconds["ours"], at_least=1.5)


def run() -> Iterator[Line]:
    transport = trained("gmm").using("euler", steps=STEPS)
    yield four_methods(transport.using(steps=50))
    network, z, model = transport.network, dqmc.randn(N, 2, seed=0), plain.mlp_model(transport)
    rival = ODESolver(lambda x, t: -model.velocity(x, max(1 - t.item(), 1e-4)))  # its time runs from noise to data
    x, matrix = transport(z), torch.randn(MATRIX, MATRIX)
    seconds = side_by_side(
        {
            "dqmc": lambda: transport.with_log_det(z),
            "matmul": lambda: matrix @ matrix,
            "rival": lambda: rival.compute_likelihood(x, Gaussian().log_prob, 1 / STEPS, exact_divergence=True),
        },
        rounds=9,
    )
    # Only the wide products that really run count: the value and both tangents skip the first and the last.
    flops = 2 * network.inner[0].weight.numel() * 3 * (2 * len(network.inner) - 2) * N * STEPS
    rate, peak = flops / seconds["dqmc"], 2 * MATRIX**3 / seconds["matmul"]
    yield Line("share of the float32 matmul rate", rate / peak, f"{rate / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s", 0.6)
    yield Line("speed-up over flow_matching's exact likelihood", seconds["rival"] / seconds["dqmc"], at_least=1.5)
