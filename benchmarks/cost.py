"""The counted floating-point operations of the published experiments, in PFLOP."""

from collections.abc import Iterator

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.measuring import Line
from dqmc.cli.building import make
from dqmc.cli.main import CONFIGS
from dqmc.training.specs import build

# Training examples, and the network passes a sample and step over the table's jobs: in 2-D, weights take three.
EXPERIMENTS = {"gmm_paper": (102_400, 1 + 1 + 3 + 3), "mnist_paper": (60_000, 2), "vorticity_paper": (120_000, 2)}
ROWS = 1024  # the MLP multiplies some of its weights once for a whole batch


def run() -> Iterator[Line]:
    for name, (examples, passes) in EXPERIMENTS.items():
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            config = OmegaConf.to_container(compose("train", [f"experiment={name}"]), resolve=True)
        task = make(config, "task")
        with torch.device("meta"):
            network = build(config["network"], trust=False, shape=task.shape, condition_shape=task.condition_shape)
            conditions = [torch.empty(ROWS, *task.condition_shape)] if task.condition_shape else []
            with FlopCounterMode(display=False) as counter:
                network(torch.empty(ROWS, *task.shape), torch.empty(ROWS), *conditions)
        forward = counter.get_total_flops() / ROWS
        training = 3 * forward * examples * config["training"]["epochs"]
        yield Line(f"{name}: training", training / 1e15, f"{forward / 1e9:.3g} GFLOP a forward pass")
        samples = config["n"] * config["replicates"] * config["study"].get("contexts", 1)
        yield Line(f"{name}: the paper's table", forward * passes * samples * config["solver"]["steps"] / 1e15)
