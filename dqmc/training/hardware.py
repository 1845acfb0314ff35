"""Where a job runs: the `trainer` config group, for training and evaluation alike, and its scheduler's signals."""

import os
import shutil
import signal
import threading
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import nn

from dqmc import limits
from dqmc.devices import check_compile, has_native_bfloat16, is_launch_bound, uses_compiler, with_index
from dqmc.errors import DqmcError, check_choice, check_integer, make_fields_plain

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed", "auto")
ALL = -1  # Lightning's other word for "auto"
# A shorter training would not win back the minutes that compiling takes.
MIN_COMPILED_STEPS = 10_000
# A smaller batch is made faster than another process could hand it over.
MIN_WORKERS_BYTES = 2**21
MAX_WORKERS = 8
# Each worker holds two batches in shared memory, for training and for validation; as many again are on their way.
SHARED_BATCHES = 8
SHARED_MEMORY = "/dev/shm"


def available_accelerator() -> str | None:
    if torch.cuda.is_available():
        return "cuda"
    if torch.backends.mps.is_available():
        return "mps"
    found = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return None if found is None else found.type


def _listed_cards(cards: list[int], seen: int, jobs: int) -> list[int]:
    if max(cards) >= seen:
        raise DqmcError(f"trainer.devices names GPU {max(cards)}, and PyTorch sees {seen}, counted from 0.")
    if jobs > 1 and len(cards) > 1:
        raise DqmcError(
            f"{jobs} jobs side by side would all use the GPUs {cards}. Give trainer.devices as a number, and choose "
            "the cards with CUDA_VISIBLE_DEVICES."
        )
    return cards


class Placement(NamedTuple):
    """This process's place among the `size` that a launcher started, `local_size` of them on each node."""

    rank: int
    size: int
    local_size: int


@dataclass(frozen=True, init=False)
class Hardware:
    """`devices` processes on each of `nodes` nodes, or one for each card that `devices` lists.

    Jobs that run side by side have different `slot`s, and so different cards. Only jobs of one process may share one.
    `fast_dev_run` asks for a dry run of one step, or of that many. `placement` is set in each rank of a job of several.
    Any other arguments that are set become `options` of Lightning's Trainer.
    """

    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    nodes: int = 1
    precision: str = "32-true"
    workers: int | str = 0
    compile: bool | str = False
    slot: int = 0
    fast_dev_run: bool | int = False
    placement: Placement | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def __init__(self, *in_order: Any, **given: Any) -> None:
        own = dict(zip(self.__dataclass_fields__, in_order, strict=False))
        own |= {name: given.pop(name) for name in self.__dataclass_fields__ if name in given}
        theirs = {name: value for name, value in given.items() if value not in (None, "auto")}
        vars(self).update({"options": theirs} | own)
        make_fields_plain(self)
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu"))
        check_choice("trainer.precision", self.precision, PRECISIONS)
        if isinstance(self.devices, list):
            self._check_listed_cards(self.devices)
        elif not self.is_automatic:
            limits.PROCESSES.check("trainer.devices", self.devices)
        if not isinstance(self.fast_dev_run, bool):
            check_integer("trainer.fast_dev_run", self.fast_dev_run, minimum=0)
        limits.PROCESSES.check("trainer.nodes", self.nodes)
        if self.workers != "auto":
            limits.PROCESSES.check("trainer.workers", self.workers, minimum=0)
        check_compile("trainer.compile", self.compile)

    def _check_listed_cards(self, cards: list[int]) -> None:
        for card in cards:
            check_integer("Each of trainer.devices", card, minimum=0)
        if not cards or len(set(cards)) < len(cards):
            raise DqmcError(f"trainer.devices is {cards}. List each GPU once, as [0,2].")
        if not self.on_gpu:
            raise DqmcError(
                f"trainer.devices={cards} lists GPUs, and this job runs on the CPU. Give a number of processes, as "
                f"trainer.devices={len(cards)}."
            )

    @property
    def kind(self) -> str:
        """The type of torch device."""
        if self.accelerator == "cpu":
            return "cpu"
        return available_accelerator() or ("cuda" if self.accelerator == "gpu" else "cpu")

    @property
    def on_gpu(self) -> bool:
        return self.kind != "cpu"

    @property
    def is_automatic(self) -> bool:
        return self.devices in ("auto", ALL)

    @property
    def visible_cards(self) -> int:
        return int(torch.get_device_module(self.kind).device_count()) if self.on_gpu else 0

    @property
    def processes(self) -> int:
        """On one node: "auto" is as many as a launcher started, or else one for each card, or two on a CPU."""
        if not self.is_automatic:
            return len(self.devices) if isinstance(self.devices, list) else int(self.devices)
        if self.placement is not None:
            return self.placement.local_size
        return max(self.visible_cards, 1) if self.on_gpu else 2

    @property
    def ranks(self) -> int:
        return self.processes * self.nodes if self.placement is None else self.placement.size

    @property
    def local_rank(self) -> int:
        """Among the job's processes on this node. Lightning and users' code read the same variable."""
        return int(os.environ.get("LOCAL_RANK", 0)) if self.ranks > 1 else 0

    @property
    def ranks_on_node(self) -> int:
        """SLURM may put more tasks on one node than on another."""
        return max(self.processes, self.local_rank + 1)

    def cards(self, jobs: int = 1) -> list[int]:
        """The card of each of this job's processes on this node, when `jobs` jobs run side by side."""
        seen = self.visible_cards
        if isinstance(self.devices, list):
            if self.ranks_on_node > len(self.devices):
                raise DqmcError(f"A node has more tasks than the GPUs {self.devices}. Set --ntasks-per-node.")
            return _listed_cards(self.devices, seen, max(jobs, self.slot + 1))
        if self.placement is not None and seen:
            # SLURM may show each task only its own cards, counted from 0. The ranks compare theirs once they have met.
            first = self.slot * self.processes
            return [(first + local) % seen for local in range(self.ranks_on_node)]
        if self.processes == 1 <= seen:
            return [self.slot % seen]
        jobs = max(jobs, self.slot + 1)
        if jobs * self.processes > seen:
            asker = (
                "The trainer asks" if jobs == 1 else f"{jobs} jobs side by side, of {self.processes} devices each, ask"
            )
            cure = ", or use trainer=cpu" if jobs == 1 else " or hydra.launcher.n_jobs"
            raise DqmcError(
                f"{asker} for {jobs * self.processes} GPU(s), and PyTorch sees {seen}. Lower trainer.devices{cure}."
            )
        return list(range(self.slot * self.processes, (self.slot + 1) * self.processes))

    def device(self) -> torch.device:
        if not self.on_gpu:
            return torch.device("cpu")
        return torch.device(self.kind, self.cards()[self.local_rank])

    def on_current_card(self) -> "Hardware":
        """For a call from a user's program, which may have chosen its card, as each of torchrun's ranks does."""
        return replace(self, slot=with_index(self.kind).index or 0) if self.visible_cards else self

    def lightning_precision(self, network: nn.Module) -> Any:
        """For "auto", bfloat16 where it is native, unless its conversions would only add to a network's launches."""
        if self.precision != "auto":
            return self.precision
        return "bf16-mixed" if has_native_bfloat16(self.device()) and not is_launch_bound(network) else "32-true"

    def compiles(self, steps: int) -> bool:
        """For a training of this length."""
        return uses_compiler(self.compile, self.device()) and (self.compile != "auto" or steps >= MIN_COMPILED_STEPS)

    def loading_workers(self, batch_bytes: int, is_slow: bool = False) -> int:
        """For "auto", on a GPU: as many as this process has spare cores for, and room in shared memory.

        A container often has only 64 MB of that, and a worker that runs out of it is killed. A small batch needs no
        workers, unless reading it `is_slow`.
        """
        if self.workers != "auto":
            return int(self.workers)
        if not self.on_gpu or (batch_bytes < MIN_WORKERS_BYTES and not is_slow) or not os.path.isdir(SHARED_MEMORY):
            return 0
        room = shutil.disk_usage(SHARED_MEMORY).free // (SHARED_BATCHES * batch_bytes * self.ranks_on_node)
        return min(torch.get_num_threads() - 1, room, MAX_WORKERS)


# The signals with which a scheduler says that a job is about to end.


class Preempted(DqmcError):
    """Training saved its state and stopped because of the signal `number`."""

    def __init__(self, message: str, number: int = signal.SIGTERM) -> None:
        super().__init__(message)
        self.number = number


def current_handlers() -> dict[int, Any]:
    """Empty outside the main thread, where Python allows no handlers."""
    names = ("SIGTERM", "SIGUSR1", "SIGUSR2") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    return {number: signal.getsignal(number) for number in numbers}


def restore_handlers(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


def pass_on(number: int) -> None:
    """Call the signal's handler, if it has one in Python. Submitit's handler of SIGUSR2 requeues the job."""
    if callable(handler := signal.getsignal(number)):
        handler(number, None)


def outlast_preemption(worker: int) -> None:
    """Keep a data loader alive through a signal to the whole job, so that training can finish its step and save.

    It still ends on its parent's SIGTERM, which is how Python stops it.
    """
    numbers, parent = set(current_handlers()), os.getppid()
    if not hasattr(signal, "sigwaitinfo"):
        restore_handlers(dict.fromkeys(numbers, signal.SIG_IGN))
        return

    def wait() -> None:
        while signal.sigwaitinfo(numbers).si_pid != parent:
            pass
        os._exit(0)

    # Threads that started earlier do not block the signals, so they need a handler that does nothing.
    restore_handlers(dict.fromkeys(numbers, lambda number, frame: None))
    signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    threading.Thread(target=wait, daemon=True).start()
