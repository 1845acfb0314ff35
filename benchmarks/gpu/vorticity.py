"""The stage `vorticity`: the 128.8M U-Net's speed in sampling and training, and the laptop's study."""

from collections.abc import Iterator

import torch

from benchmarks import plain, unet
from benchmarks.gpu.bench import Bench
from benchmarks.gpu.clock import finished_at
from benchmarks.launches import NARROW, SHAPE
from benchmarks.measuring import Line, as_aim, side_by_side
from dqmc.devices import batch_scale
from dqmc.networks import UNet
from dqmc.studies.stability import DEFAULT_BATCH_SIZE
from dqmc.transport import DiscreteVP

DATA = "task.train=8 task.validation=8 task.test=8 task.train_windows=null task.validation_windows=null"


def data(bench: Bench) -> str:
    return DATA + bench.sized("", " task.frames=12")


def large_training(bench: Bench) -> str:
    """The overrides for the paper's training, on little data. It is long enough to be compiled."""
    small = " training.batch_size=2 " + " ".join(f"network.{key}={value}" for key, value in NARROW.items())
    return f"experiment=vorticity_paper training.steps=100000 {data(bench)}" + bench.sized("", small)


def sampling(bench: Bench) -> Iterator[Line]:
    n, contexts, sizes = bench.sized((256, 20, {}), (8, 2, NARROW))
    size = min(1 << (DEFAULT_BATCH_SIZE * batch_scale(bench.device)).bit_length() - 1, n)
    flow = unet.tuned(bench.device, **sizes)
    yield from map(as_aim, unet.sampling(flow, n, size, **sizes))
    yield from map(as_aim, unet.overhead(flow, n, size, contexts, rounds=3))


def study(bench: Bench) -> Iterator[Line]:
    """The laptop's network, so that it learns within the stage."""
    steps = bench.sized("training.steps=1500", "training.steps=10 training.validation_examples=12")
    model = f"experiment=vorticity {data(bench)} {steps}"
    yield Line("training: seconds", bench.job("train.py", "train", model))
    sizes = bench.sized("n=64 replicates=20 study.contexts=8 batch_size=64", "n=4 replicates=4 study.contexts=2")
    evaluation = f"{model} checkpoint={bench.best('train')} sampler=iid,blocked precision=auto {sizes}"
    yield Line("evaluation: seconds", bench.job("evaluate.py", "evaluate", evaluation))
    bench.report("evaluate")
    iid, blocked = bench.rows("evaluate", 0), bench.rows("evaluate", 1)
    ratios = [ours["rsd"] / theirs["rsd"] for ours, theirs in zip(blocked, iid, strict=True)]
    yield Line("blocked's RSD over iid's, the mean over scores and leads", sum(ratios) / len(ratios), at_most=1)


def large_step(bench: Bench) -> Iterator[Line]:
    """Ours is the real command, with its loader and its average of the weights."""
    ours = bench.clocked("large", large_training(bench))
    size, steps, sizes = bench.sized((64, 5, {}), (2, 1, NARROW))
    network = UNet(SHAPE, SHAPE, dropout=0.5, channels_last=False, **sizes).to(bench.device)
    update = plain.training_step(network, DiscreteVP(), *torch.randn(2, size, *SHAPE, device=bench.device))
    calls = {"plain": lambda: ([update() for _ in range(steps)], finished_at(bench.device))}
    theirs = side_by_side(calls, rounds=3)["plain"] / steps
    note = f"{1e3 * ours['seconds']:.0f} ms against {1e3 * theirs:.0f}; batches of {size}"
    yield as_aim(Line("a training step: speed-up over a plain eager loop", theirs / ours["seconds"], note, at_least=2))
    loader = f"with {ours['workers']} loading workers"
    yield as_aim(Line("  share of the time that the device is busy", ours["busy"], loader, at_least=0.9))
    yield Line("  peak memory, GiB", ours["peak"] / 2**30)


# Compiling the large training takes longest, so it comes last.
STEPS = [sampling, study, large_step]
