"""`dqmc.tail` on the ink of the small MNIST model, from code under `no_grad`."""

import statistics
from collections.abc import Iterator

from torch import Tensor

from benchmarks.measuring import Line, trained
from benchmarks.tails_networks import as_users_write_it, difference, pooled, pooled_gain, runs

SHIFTED_RUNS, SPLIT_RUNS, PROBABILITY = 8, 3, 1e-5


def ink(x: Tensor) -> Tensor:
    return x.flatten(1).mean(1)


def run() -> Iterator[Line]:
    transport = as_users_write_it(trained("mnist", "task.mirrors=[]"))
    shifted = runs(ink, transport, SHIFTED_RUNS, probability=PROBABILITY, gradient=True)
    threshold = statistics.mean(tail.threshold().value for tail in shifted)
    yield pooled_gain("gradient=True", shifted, threshold, at_least=500)
    split = runs(ink, transport, SPLIT_RUNS, threshold=threshold)
    yield pooled_gain("splitting", split, threshold, at_least=70)
    yield difference("splitting minus shifts", pooled(split, threshold), pooled(shifted, threshold))
