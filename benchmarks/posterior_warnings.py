"""Whether the heavy-tail warning is a false alarm, on three posteriors. POSTERIORDB is the path of a checkout of it.

The reference is one long run from a Student t base, whose polynomial tails bound the weights. Its own error is added to
each run's.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import dqmc
from benchmarks.measuring import Line
from benchmarks.posteriordb import in_torch, logistic_cases, read_case
from benchmarks.posteriordb_models import MODELS, Model

SEEDS, REFERENCE_N = 60, 2**16
NAMES = ("garch-garch11", "eight_schools-eight_schools_noncentered")


def lines(name: str, model: Model, data: dict[str, np.ndarray], df: float, **options: str) -> Iterator[Line]:
    log_prob, reported = in_torch(model, data)
    transport = dqmc.fit(log_prob=log_prob, dim=model.shapes, constraints=model.constraints, **options)
    with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
        base = dqmc.transport.StudentT(df)
        reference = dqmc.estimate(reported, transport, log_prob=log_prob, n=REFERENCE_N, base=base, seed=SEEDS)
        results = [dqmc.estimate(reported, transport, log_prob=log_prob, seed=seed) for seed in range(SEEDS)]
    misses = torch.stack([(result.value - reference.value).abs() for result in results])
    half_widths = torch.stack([torch.hypot(result.half_width(), reference.half_width()) for result in results])
    coverage = (misses <= half_widths).double().mean(0)
    note = f"worst parameter {coverage.min():.0%}; the reference's error is "
    note += f"{(reference.half_width() / half_widths).median():.2f} of the whole"
    yield Line(f"{name}: coverage", coverage.mean().item(), note, at_least=0.93)
    index = np.median([result.tail_index or 0 for result in results])
    note = f"median index {index:.2f}, and the weights' {np.median([result.pareto_k for result in results]):.2f}"
    yield Line(f"{name}: share of runs that warn", np.mean([bool(result.doubt) for result in results]), note)


def run() -> Iterator[Line]:
    if "POSTERIORDB" not in os.environ:
        print("  skipped: set POSTERIORDB to a checkout of stan-dev/posteriordb")
        return
    for name in NAMES:
        data, _ = read_case(Path(os.environ["POSTERIORDB"]) / "posterior_database", name)
        yield from lines(name.split("-")[0], MODELS[name], data, df=8)
    # In many dimensions, a base with few degrees of freedom would leave few effective samples.
    yield from lines("logistic regression, 64 dimensions", *logistic_cases()[64], df=30, rung="gaussian")
