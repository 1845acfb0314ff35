"""Where a job runs: the `trainer` config group, for training and evaluation alike."""

import os
from dataclasses import dataclass
from typing import Any

import torch

from dqmc.errors import DqmcError, check_choice, check_integer
from dqmc.transport.precision import has_native_bfloat16

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed", "auto")


@dataclass(frozen=True)
class Hardware:
    """`devices` processes on each of `nodes` nodes. A job of one process uses card number `slot`, wrapping around."""

    accelerator: str = "auto"
    devices: int | str = 1
    nodes: int = 1
    precision: str = "32-true"
    workers: int = 0
    slot: int = 0

    def __post_init__(self) -> None:
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu"))
        check_choice("trainer.precision", self.precision, PRECISIONS)
        if self.devices != "auto":
            check_integer("trainer.devices", self.devices)
        check_integer("trainer.nodes", self.nodes)
        check_integer("trainer.workers", self.workers, minimum=0)

    @property
    def on_gpu(self) -> bool:
        return self.accelerator == "gpu" or (self.accelerator == "auto" and torch.cuda.is_available())

    @property
    def processes(self) -> int:
        """On one node: "auto" is one for each card, or two on a CPU."""
        if isinstance(self.devices, int):
            return self.devices
        return max(torch.cuda.device_count(), 1) if self.on_gpu else 2

    @property
    def ranks(self) -> int:
        return self.processes * self.nodes

    def device(self) -> torch.device:
        if not self.on_gpu:
            return torch.device("cpu")
        cards = torch.cuda.device_count()
        if cards < self.processes:
            raise DqmcError(
                f"The trainer asks for {self.processes} GPU(s), and PyTorch sees {cards}. Lower trainer.devices, or "
                "use trainer=cpu."
            )
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) if self.ranks > 1 else self.slot % cards)

    def lightning_precision(self) -> Any:
        if self.precision != "auto":
            return self.precision
        return "bf16-mixed" if has_native_bfloat16(self.device()) else "32-true"
