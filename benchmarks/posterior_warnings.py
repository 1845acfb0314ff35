"""Whether the heavy-tail warning is a false alarm, on three posteriors. POSTERIORDB is the path of a checkout of it.

The reference is one long run from a Student t base, whose polynomial tails bound the weights. Its own error is added to
each run's.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import dqmc
from benchmarks.measuring import Line
from benchmarks.posteriordb import in_torch, logistic_cases, read_case
from benchmarks.posteriordb_models import MODELS, Model

SEEDS, REFERENCE_N = 60, 2**16
# The default base misses part of GARCH's far tail. Its floor is just under that known miss, to show a regression.
FLOORS = {("garch", "auto"): 0.86}


def lines(
    name: str, model: Model, data: dict[str, np.ndarray], df: float, bases: Sequence[str], **options: str
) -> Iterator[Line]:
    log_prob, reported = in_torch(model, data)
    transport = dqmc.fit(log_prob=log_prob, dim=model.shapes, constraints=model.constraints, **options)

    def estimate(**settings: Any) -> dqmc.Result:
        with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
            return dqmc.estimate(reported, transport, log_prob=log_prob, **settings)

    reference = estimate(n=REFERENCE_N, base=dqmc.transport.StudentT(df), seed=SEEDS)
    for base in bases:
        results = [estimate(base=base, seed=seed) for seed in range(SEEDS)]
        misses = torch.stack([(result.value - reference.value).abs() for result in results])
        half_widths = torch.stack([torch.hypot(result.half_width(), reference.half_width()) for result in results])
        coverage = (misses <= half_widths).double().mean(0)
        note = f"worst parameter {coverage.min():.0%}; RMS error {misses.square().mean().sqrt():.2g}"
        yield Line(f"{name}, base={base}: coverage", coverage.mean().item(), note, FLOORS.get((name, base), 0.9))
        index = np.median([result.tail_index or 0 for result in results])
        note = f"median index {index:.2f}, and the weights' {np.median([result.pareto_k for result in results]):.2f}"
        yield Line("  share of runs that are widened", np.mean([bool(result.doubt) for result in results]), note)


def run() -> Iterator[Line]:
    if "POSTERIORDB" not in os.environ:
        print("  skipped: set POSTERIORDB to a checkout of stan-dev/posteriordb")
        return
    for name in ("garch-garch11", "eight_schools-eight_schools_noncentered"):
        data, _ = read_case(Path(os.environ["POSTERIORDB"]) / "posterior_database", name)
        yield from lines(name.split("-")[0], MODELS[name], data, df=8, bases=["auto", "student_t"])
    # In many dimensions, a base with few degrees of freedom would leave few effective samples.
    yield from lines("logistic regression in 64-D", *logistic_cases()[64], df=30, bases=["auto"], rung="gaussian")
