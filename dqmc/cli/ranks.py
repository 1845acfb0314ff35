"""The processes of one job: starting them, and joining those that SLURM or torchrun started.

We start our own, from the job's resolved config. Lightning's launcher would repeat the command line in each, and
with it a whole sweep.
"""

import dataclasses
import logging
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import torch
from filelock import BaseFileLock, FileLock, Timeout
from torch import distributed

from dqmc.cli.job import Job
from dqmc.errors import DqmcError, DqmcWarning, first_line
from dqmc.training.hardware import Hardware, Placement, Preempted, current_handlers, pass_on, restore_handlers

log = logging.getLogger(__name__)

# A rank with no replicate to compute, or waiting for data to be generated, may wait this long for the others.
# A failure never does: see `execution.ending_together`.
PATIENCE = timedelta(days=7)
# Until all ranks have joined, none can hear of another's failure. So that wait is short.
JOIN_SECONDS, JOIN_VARIABLE = 180, "DQMC_JOIN_SECONDS"
GRACE_SECONDS = 5
SHORTEST_PAUSE, LONGEST_PAUSE = 1e-4, 0.02
T = TypeVar("T")


@dataclass(frozen=True)
class World:
    """The ranks of a job. They are `watched` once each would hear of another's failure."""

    rank: int = 0
    size: int = 1
    watched: bool = False

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, on every rank."""
        values = [value] * self.size
        if self.watched:
            _await_the_others()
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values

    def barrier(self) -> None:
        self.gather(None)

    def by_first_rank(self, work: Callable[[], T]) -> T:
        """Its result on every rank, or its refusal: the others would else wait for it until they are made to stop."""
        result, refusal = None, None
        try:
            result = work() if self.rank == 0 else None
        except DqmcError as error:
            refusal = error
        result, refusal = self.gather((result, refusal))[0]
        if refusal is not None:
            raise refusal
        return cast(T, result)


def _await_the_others() -> None:
    """In Python, where word of another rank's failure can end the wait. Inside a collective only an exit could."""
    arrival, pause = distributed.all_reduce(torch.zeros(1, device="cpu"), async_op=True), SHORTEST_PAUSE
    while not arrival.is_completed():
        time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)
    arrival.wait()


@contextmanager
def joined(hardware: Hardware) -> Iterator[World]:
    if hardware.placement is None:
        yield World()
        return
    rank, size = hardware.placement.rank, hardware.placement.size
    if distributed.is_initialized():  # the job before this one, in a sweep that a launcher started, has failed
        distributed.destroy_process_group()
    # Objects travel by gloo, which notices a rank that has gone; NCCL would wait for it.
    backend = "cpu:gloo,cuda:nccl" if hardware.kind == "cuda" else "gloo"
    store = _meetings.next(rank, size)
    distributed.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=PATIENCE)
    try:
        yield World(rank, size)
    except Preempted:
        distributed.destroy_process_group()
        raise
    distributed.destroy_process_group()  # after another failure it could wait for the other ranks


class _Meetings:
    """Where the ranks find each other. In a sweep that torchrun or srun started, they do so once for each job."""

    def __init__(self) -> None:
        self.count, self.has_failed = 0, False
        self.store: distributed.Store | None = None  # kept, or a quick rank would reach the last job's as it closes

    def next(self, rank: int, size: int) -> distributed.Store:
        """The next job's own part of the store, once all ranks have reached it."""
        given = os.environ.get(JOIN_VARIABLE, str(JOIN_SECONDS))
        if not given.isdecimal() or not int(given):
            raise DqmcError(f"{JOIN_VARIABLE} must be a whole number of seconds, not {given!r}.")
        if self.has_failed:
            raise DqmcError("A rank of this sweep has ended. Run the sweep again, in the same folder.")
        # torchrun's store also outlives a restart, so every meeting but the very first has a name of its own.
        restarts = int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))
        name = f"{restarts}/{self.count}/" if restarts or self.count else ""
        self.count += 1
        timeout = timedelta(seconds=int(given))
        try:
            if self.store is None:
                self.store, _, _ = next(distributed.rendezvous("env://", rank, size, timeout=timeout))
            self.store.set(f"{name}joined/{rank}", "")
            self.store.wait([f"{name}joined/{other}" for other in range(size)], timeout)
        except RuntimeError as error:
            self.has_failed = True
            raise DqmcError(
                f"Not all {size} ranks joined within {given} s ({first_line(error)[:100]}). Look for the error of one "
                f"that ended early. If they are only slow to start, raise {JOIN_VARIABLE}."
            ) from None
        self.store.set_timeout(PATIENCE)
        return distributed.PrefixStore(f"{name}dqmc", self.store)


_meetings = _Meetings()


def spawn(job: Job, processes: int, threads: int) -> bool:
    """Run the job in `processes` ranks on this machine, and say whether all of them succeeded."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"WORLD_SIZE": processes, "LOCAL_WORLD_SIZE": processes, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    shared |= {"OMP_NUM_THREADS": threads}
    # Under a torchrun of one rank, these would send our ranks to its store, and none would open their own.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("TORCHELASTIC_")}
    children: list[subprocess.Popen[bytes]] = []
    try:
        for rank in range(processes):
            settings = {key: str(value) for key, value in (shared | {"RANK": rank, "LOCAL_RANK": rank}).items()}
            command = [sys.executable, "-m", "dqmc.cli.rank_main"]
            children.append(child := subprocess.Popen(command, env=inherited | settings, stdin=subprocess.PIPE))
            assert child.stdin is not None
            pickle.dump(job, child.stdin)
            child.stdin.flush()
        with _forwarding_signals(children):
            return _wait(children)
    finally:
        for child in children:
            child.kill()
            child.communicate()


def _wait(children: list[subprocess.Popen[bytes]]) -> bool:
    deadline = None
    while None in (codes := [child.poll() for child in children]):
        if any(codes):
            deadline = deadline or time.monotonic() + GRACE_SECONDS
            if time.monotonic() > deadline:
                return False
        time.sleep(0.05)
    return not any(codes)


@contextmanager
def _forwarding_signals(children: list[subprocess.Popen[bytes]]) -> Iterator[None]:
    """Pass preemption signals to the ranks; once they have saved and ended, let the earlier handler have its turn."""
    earlier, received = current_handlers(), []

    def forward(number: int, frame: Any) -> None:
        received.append(number)
        for child in children:
            child.send_signal(number)

    for number in earlier:
        signal.signal(number, forward)
    try:
        yield
    finally:
        restore_handlers(earlier)
    for number in received:
        pass_on(number)


# Which rank this process is, and which card is its own: under torchrun, under SLURM, or as our own child.

FIRST_PORT, PORTS = 17000, 12000


def as_launched(hardware: Hardware) -> Hardware:
    """With this process's place, if a launcher started it as one of several."""
    placement = _from_torchrun(hardware.nodes) or _from_slurm()
    size = 1 if placement is None else placement.size
    if size == 1 and hardware.nodes == 1:
        return hardware
    if size % hardware.nodes if hardware.is_automatic else size != hardware.ranks:
        raise DqmcError(
            f"{size} process(es) were launched, but trainer.devices x trainer.nodes is {hardware.ranks}. Use "
            "trainer=ddp, or set trainer.devices to the tasks on each node and trainer.nodes to the nodes, or let "
            "hydra/launcher=slurm_ddp start them."
        )
    if is_slurm_task():
        _export_as_torchrun_does()
    return dataclasses.replace(hardware, placement=placement)


def is_first_rank() -> bool:
    placement = _from_torchrun(nodes=1) or _from_slurm()
    return placement is None or placement.rank == 0


def is_slurm_task() -> bool:
    """Of a step that srun started. torchrun's ranks, and ours, inherit such a task's variables and are none."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and not {"RANK", "LOCAL_RANK"} <= os.environ.keys()


def _from_torchrun(nodes: int) -> Placement | None:
    if not {"RANK", "LOCAL_RANK"} <= os.environ.keys():
        return None
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return Placement(rank, size, int(os.environ.get("LOCAL_WORLD_SIZE", math.ceil(size / nodes))))


def _from_slurm() -> Placement | None:
    if not is_slurm_task():
        return None
    rank, size = int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_STEP_NUM_TASKS"])
    return Placement(rank, size, math.ceil(size / _slurm_nodes()))


def _slurm_nodes() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_NODES") or os.environ["SLURM_NNODES"])


def _export_as_torchrun_does() -> None:
    """All but RANK, by which the next job of a sweep would take this process for one of torchrun's."""
    env, address = os.environ, "127.0.0.1"
    if _slurm_nodes() > 1:
        from lightning.fabric.plugins.environments import SLURMEnvironment

        nodes = env.get("SLURM_STEP_NODELIST") or env["SLURM_NODELIST"]
        address = env.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)
    # Jobs and steps that share a node must not share a port.
    port = FIRST_PORT + (int(env["SLURM_JOB_ID"]) * 17 + int(env.get("SLURM_STEP_ID", 0))) % PORTS
    env.update(MASTER_ADDR=address, MASTER_PORT=env.get("MASTER_PORT", str(port)))
    env.update(LOCAL_RANK=env["SLURM_LOCALID"], NODE_RANK=env.get("SLURM_NODEID", "0"))


def make_card_current(hardware: Hardware) -> None:
    """So that "cuda" in a user's own code means this process's card."""
    if (choose := getattr(torch.get_device_module(hardware.kind), "set_device", None)) is not None:
        choose(hardware.device())


class RankCard(NamedTuple):
    """Where a rank runs. `card` tells cards apart whatever their numbers. A rank `may_share` if it sees too few."""

    host: str
    device: str
    card: str
    may_share: bool


def check_cards(hardware: Hardware, world: World) -> None:
    """Say where each rank runs, and refuse two on one card. A rank that sees one card cannot know that by itself."""
    device, placement = hardware.device(), hardware.placement
    may_share = hardware.local_rank >= hardware.visible_cards
    own = RankCard(socket.gethostname(), str(device), _identity(device), may_share) if hardware.on_gpu else None
    ranks = world.gather(own)
    if not any(ranks):
        return
    if None in ranks:
        raise DqmcError(f"Rank {ranks.index(None)} sees no GPU, and others do. Ask for one for each task.")
    cards = [(each.host, each.card) for each in ranks]
    for rank, each in enumerate(ranks):
        if each.may_share and cards.count(cards[rank]) > 1:
            raise DqmcError(
                f"{cards.count(cards[rank])} ranks would share one GPU of {each.host}. Start one rank for each GPU: "
                "under SLURM, ask for --gpus-per-node as many as --ntasks-per-node, or for --gpus-per-task=1."
            )
    log.info("Running on " + ", ".join(f"{each.device} of {each.host} ({each.card[:8]})" for each in ranks) + ".")
    if placement is not None and hardware.is_automatic and placement.local_size < hardware.visible_cards:
        message = f"{placement.local_size} rank(s) were launched on a node with {hardware.visible_cards} GPUs, and each"
        warnings.warn(f"{message} uses one. Start one for each, or set trainer.devices.", DqmcWarning, stacklevel=2)


def _identity(device: torch.device) -> str:
    """Under cgroups every task calls its card 0, so only the UUID tells. The slices of one card may share that."""
    properties = getattr(torch.get_device_module(device), "get_device_properties", lambda _: None)(device)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    slices = visible[device.index : device.index + 1] if visible[0].startswith("MIG-") else []
    return " ".join([str(getattr(properties, "uuid", device.index)), *slices])


# Dividing one machine among the jobs and ranks that run on it at once.

_held: dict[Path, tuple[int, BaseFileLock]] = {}


def usable_cores() -> int:
    from joblib import cpu_count  # it honours CPU affinity and container quotas

    return int(cpu_count())


def jobs_at_once(job: Job) -> int:
    return job.parallel_jobs if job.parallel_jobs > 0 else max(usable_cores() + 1 + job.parallel_jobs, 1)


def thread_share(job: Job, processes: int, is_slurm_task: bool) -> int:
    """The CPU threads of one process, so that all of them together fit the cores; OMP_NUM_THREADS is a ceiling."""
    cores = usable_cores()
    if "SLURM_CPUS_PER_TASK" in os.environ:
        cores = min(cores, int(os.environ["SLURM_CPUS_PER_TASK"]))
        processes = 1 if is_slurm_task else processes
    share = max(cores // (jobs_at_once(job) * processes), 1)
    ceiling = os.environ.get("OMP_NUM_THREADS", "")
    return min(share, int(ceiling)) if ceiling.isdigit() and int(ceiling) > 0 else share


def own_slot(job: Job) -> int:
    """The lowest number that no other worker of this sweep holds. A job's number would not do: jobs end in any order.

    A worker keeps its slot for all its jobs. A user's module is imported once, and may have put a model on that card.
    """
    if job.parallel_jobs == 1 or job.slot is not None:
        return job.slot or 0
    folder = job.sweep_folder or job.folder.parent
    slot = 0
    while folder not in _held:
        lock = FileLock(folder / f".slot-{slot}.lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            slot += 1
        else:
            _held[folder] = slot, lock
    return _held[folder][0]
