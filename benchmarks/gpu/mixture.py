"""The stage `mixture`: `gmm_paper` in full, beside a plain eager loop with autograd's Jacobians."""

import copy
from collections.abc import Iterator
from functools import partial

import torch

from benchmarks import plain
from benchmarks.gpu.bench import Bench
from benchmarks.gpu.clock import finished_at
from benchmarks.measuring import Line, as_aim, side_by_side
from dqmc.networks import MLP
from dqmc.tasks import GaussianMixture
from dqmc.transport import Euler, FlowTransport

BATCH, TIMED_STEPS, SMALL_WIDTH = 2048, 50, 32
METHODS, SIDES = "method=mc,rqmc,ismc,isrqmc", ("plain", "our")


def sizes(bench: Bench) -> tuple[int, int, int, int]:
    """The optimizer's updates, the solver's steps, n and the replicates."""
    return bench.sized((50_000, 2000, 8192, 20), (200, 64, 256, 8))


def model(bench: Bench) -> str:
    return "experiment=gmm_paper" + bench.sized("", f" training.steps={sizes(bench)[0]} network.width={SMALL_WIDTH}")


def plain_loop(bench: Bench) -> Iterator[Line]:
    """Its times come from some of its steps, and leave its start out."""
    updates, steps, n, replicates = sizes(bench)
    network = MLP([2], **bench.sized({}, {"width": SMALL_WIDTH})).to(bench.device)
    flow, task = FlowTransport(network, 2, solver=Euler(TIMED_STEPS)), GaussianMixture()
    clean = task.sample(BATCH, torch.Generator()).to(bench.device)
    update = plain.training_step(plain.PlainMLP(copy.deepcopy(network)), flow.schedule, clean)
    network.requires_grad_(False)
    calls = {
        "training": lambda: ([update() for _ in range(TIMED_STEPS)], finished_at(bench.device)),
        "samples": partial(plain.euler_estimate, flow, n),
        "weights": partial(plain.euler_estimate, flow, n, task.log_prob),
    }
    each = {name: seconds / TIMED_STEPS for name, seconds in side_by_side(calls, bench.sized(9, 1)).items()}
    yield from _kept(bench, "plain training", updates * each["training"], f"{updates:,} steps")
    whole = 2 * replicates * steps * (each["samples"] + each["weights"])
    yield from _kept(bench, "plain evaluation", whole, f"{steps:,} steps, N = {n:,}, {replicates} replicates")


def _kept(bench: Bench, name: str, seconds: float, note: str = "") -> Iterator[Line]:
    (bench.work / name).write_text(str(seconds))
    yield Line(f"{name}: seconds", seconds, note)


def _speed_up(bench: Bench, *parts: str) -> float:
    theirs, ours = (sum(float((bench.work / f"{side} {part}").read_text()) for part in parts) for side in SIDES)
    return theirs / ours


def training(bench: Bench) -> Iterator[Line]:
    """Our times are of whole commands."""
    yield from _kept(bench, "our training", bench.job("train.py", "train", model(bench)))
    yield Line("  speed-up", _speed_up(bench, "training"))


def evaluation(bench: Bench) -> Iterator[Line]:
    _, steps, n, replicates = sizes(bench)
    job = f"checkpoint={bench.best('train')} solver.steps={steps} n={n} replicates={replicates} {METHODS}"
    yield from _kept(bench, "our evaluation", bench.job("evaluate.py", "evaluate", f"{model(bench)} {job}"))
    yield Line("  speed-up", _speed_up(bench, "evaluation"))
    yield as_aim(Line("training and evaluation: speed-up", _speed_up(bench, "training", "evaluation"), at_least=5))


def convergence(bench: Bench) -> Iterator[Line]:
    """The evaluation's last job is ISRQMC, whose estimate is unbiased for 20."""
    bench.report("evaluate")
    row = bench.rows("evaluate", 3)[-1]
    yield Line("ISRQMC's RMSE", row["rmse"], f"at N = {row['n']:,}; the paper has 0.002 at 8,192")
    yield Line("  its distance from 20, in standard errors", abs(row["mean"] - 20) / row["stderr"], at_most=6)


STEPS = [plain_loop, training, evaluation, convergence]
