"""The stage `mixture`: `gmm_paper` in full, beside a plain eager loop with autograd's Jacobians."""

import copy
import json
from collections.abc import Iterator
from functools import partial

import torch

import dqmc
from benchmarks import plain
from benchmarks.gpu.bench import Bench, as_aim
from benchmarks.gpu.clock import finished_at
from benchmarks.measuring import Line, side_by_side
from dqmc.tasks import GaussianMixture

BATCH, TIMED_STEPS = 2048, 50


def whole_experiment(bench: Bench) -> Iterator[Line]:
    """Our times are of whole commands. The plain loop's come from some of its steps, and leave its start out."""
    updates, steps, n, replicates = bench.sized((50_000, 2000, 8192, 20), (200, 64, 256, 8))
    model = "experiment=gmm_paper" + bench.sized("", f" training.steps={updates} network.width=32")
    ours = {"training": bench.job("train.py", "train", model)}
    yield Line("training: seconds", ours["training"], f"{updates:,} steps")
    sizes = f"solver.steps={steps} n={n} replicates={replicates} method=mc,rqmc,ismc,isrqmc"
    ours["evaluation"] = bench.job("evaluate.py", "evaluate", f"{model} checkpoint={bench.best('train')} {sizes}")
    yield Line("evaluation: seconds", ours["evaluation"], f"{steps:,} steps, N = {n:,}, {replicates} replicates")

    flow, task = dqmc.load(bench.best("train"), device=bench.device).using(steps=TIMED_STEPS), GaussianMixture()
    clean = task.sample(BATCH, torch.Generator()).to(bench.device)
    update = plain.training_step(plain.PlainMLP(copy.deepcopy(flow.network).requires_grad_()), flow.schedule, clean)
    calls = {
        "training": lambda: ([update() for _ in range(TIMED_STEPS)], finished_at(bench.device)),
        "samples": partial(plain.euler_estimate, flow, n),
        "weights": partial(plain.euler_estimate, flow, n, task.log_prob),
    }
    each = {name: seconds / TIMED_STEPS for name, seconds in side_by_side(calls, bench.sized(9, 1)).items()}
    theirs = {
        "training": updates * each["training"],
        "evaluation": 2 * replicates * steps * (each["samples"] + each["weights"]),
    }
    for part, seconds in theirs.items():
        yield Line(f"{part}: speed-up over a plain eager loop", seconds / ours[part], f"its {seconds:.3g} s")
    yield as_aim(Line("both: speed-up", sum(theirs.values()) / sum(ours.values()), at_least=5))


def convergence(bench: Bench) -> Iterator[Line]:
    """The evaluation's last job is ISRQMC, whose estimate is unbiased for 20."""
    bench.report("evaluate")
    row = json.loads((bench.work / "evaluate/3/results.json").read_text())["rows"][-1]
    yield Line("ISRQMC's RMSE", row["rmse"], f"at N = {row['n']:,}; the paper has 0.002 at 8,192")
    yield Line("  its distance from 20, in standard errors", abs(row["mean"] - 20) / row["stderr"], at_most=6)


STEPS = [whole_experiment, convergence]
