"""Time and peak memory from N to 10 N, each in a new process."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator

import torch

import dqmc
from benchmarks.measuring import Line, peak_memory, timed, trained
from dqmc.tasks import GaussianMixture
from dqmc.tasks.vorticity import Vorticity


def weighted(factor: int) -> Callable[[], object]:
    transport, options = trained("gmm"), {"log_prob": GaussianMixture().log_prob, "base": "wide", "rotation": "none"}
    dqmc.estimate(torch.square, transport, n=256, **options)
    return lambda: dqmc.estimate(torch.square, transport, n=8192 * factor, replicates=2, sampler="sobol", **options)


def high_dimensional(factor: int) -> Callable[[], object]:
    return lambda: dqmc.estimate(torch.square, torch.tanh, latent_shape=40_960, n=1024 * factor, replicates=2, seed=0)


def vorticity_data(factor: int) -> Callable[[], object]:
    def generate_and_read() -> None:
        with tempfile.TemporaryDirectory() as folder:
            examples = Vorticity(folder, frames=12, train=96 * factor).training_data(0, False).train
            for indices in torch.arange(len(examples)).split(12):
                examples.read(indices, 0)

    return generate_and_read


def measure(prepare: Callable[[int], Callable[[], object]], factor: int) -> tuple[float, int]:
    warnings.simplefilter("ignore", dqmc.DqmcWarning)  # 10 N is no power of two
    _, seconds = timed(prepare(factor))
    return seconds, peak_memory()


def run() -> Iterator[Line]:
    trained("gmm")
    cases = {"weighted mixture": weighted, "40,960 dimensions": high_dimensional, "vorticity data": vorticity_data}
    for name, prepare in cases.items():
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            (short, small), (long, large) = (pool.apply(measure, (prepare, factor)) for factor in (1, 10))
        yield Line(f"{name}: time at 10 N over time at N", long / short, at_most=12)
        yield Line(f"{name}: peak memory at 10 N over that at N", large / small, f"{small >> 20} MiB", at_most=1.2)
