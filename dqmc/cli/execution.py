"""What surrounds every job: its devices, its processes, its folder, its loggers and its recorded outcome."""

import dataclasses
import logging
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import distributed

from dqmc.cli import ranks
from dqmc.cli.building import Context, check_plain, make
from dqmc.cli.inputs import own_files
from dqmc.cli.job import Job
from dqmc.cli.messages import explain, logged_warnings
from dqmc.cli.ranks import PATIENCE, World, jobs_at_once, own_slot, thread_share
from dqmc.cli.saved_work import InTheWay, RunFolder, put_back, set_aside
from dqmc.errors import DqmcError, first_line
from dqmc.reporting.results import read_status, recorded_failure
from dqmc.training.hardware import Preempted, pass_on

log = logging.getLogger(__name__)


def execute(job: Job) -> float | None:
    """Run the job in this process, as one rank of several, or as the parent of its ranks."""
    sys.path.extend(path for path in job.import_paths if path not in sys.path)
    logging.raiseExceptions = False  # a full disk has one short message, and no traceback for each line of the log
    with job.secrets.kept_out_of_messages(), own_files.watching(), ExitStack() as stack:
        with _recording_mistakes(job):
            check_plain(job.config)
            hardware = ranks.as_launched(make(job.config, "trainer", slot=own_slot(job)))
            if hardware.on_gpu:
                hardware.cards(jobs_at_once(job))
        threads = thread_share(job, hardware.processes, hardware.placement is not None and ranks.is_slurm_task())
        if hardware.placement is None and hardware.ranks > 1:
            return _supervise(dataclasses.replace(job, slot=hardware.slot), hardware.ranks, threads)
        torch.set_num_threads(threads)
        ranks.make_card_current(hardware)
        with _recording_mistakes(job):
            world = stack.enter_context(ranks.joined(hardware))
        # Under torchrun each rank composes its own timestamped folder; the first rank's counts.
        job = dataclasses.replace(job, folder=world.gather(job.folder)[0])
        folder = RunFolder(job)
        if world.size > 1:
            world = stack.enter_context(ending_together(world, folder))
        if world.rank == 0:
            stack.enter_context(folder.exclusive())
            stack.enter_context(folder.holding_the_log())
            folder.start()
        else:
            logging.getLogger("dqmc").setLevel(logging.ERROR)
        world.barrier()  # no rank may record a failure before the status is reset
        return _run_and_record(job, Context(hardware, world, folder, stack.enter_context(logged_warnings())))


@contextmanager
def _recording_mistakes(job: Job) -> Iterator[None]:
    try:
        yield
    except DqmcError as error:
        RunFolder(job).record_failure(str(error))
        raise


def _run(job: Job, context: Context) -> float | None:
    from dqmc.cli.evaluation_job import run_evaluation
    from dqmc.cli.training_job import run_training

    try:
        return (run_training if job.kind == "train" else run_evaluation)(job, context)
    except InTheWay as obstacle:
        if not (job.config["overwrite"] and obstacle.files):
            raise
        files = obstacle.files
    context.world.barrier()
    aside = context.world.by_first_rank(partial(set_aside, job, files))
    try:
        return _run(job, context)
    finally:
        if context.is_first_rank and aside.exists():  # the job was refused after all
            put_back(job, aside, files)


def _run_and_record(job: Job, context: Context) -> float | None:
    world, folder = context.world, context.folder
    try:
        with dry_run(job, context) if context.hardware.fast_dev_run else nullcontext((job, context)) as work:
            ranks.check_cards(context.hardware, world)
            headline = _run(*work)
    except Exception as error:
        if folder.failure() is None:
            reason = explain(error) or f"{type(error).__name__}: {first_line(error)}"
            is_shared = world.size == 1 or isinstance(error, DqmcError)
            folder.record_failure(reason if is_shared else f"Rank {world.rank} failed. {reason}")
        if isinstance(error, Preempted):
            # Only now that the loggers are closed: a requeue ends all of the job's processes, wandb's included.
            pass_on(error.number)
        raise
    if world.rank == 0:
        folder.finish(headline, context.warned)
    world.barrier()
    return headline


def _supervise(job: Job, processes: int, threads: int) -> float | None:
    folder = RunFolder(job)
    with folder.exclusive():
        folder.start()
    if not ranks.spawn(job, processes, threads):
        killed = f"A process of the job in {job.folder} was killed. Run it again to resume."
        raise DqmcError(recorded_failure(job.folder) or killed)
    return read_status(job.folder).get("headline")


# trainer.fast_dev_run: all of a job's code, on as little work as it takes, in a folder that is then removed.

# The fewest that every study takes.
POINTS, REPLICATES, CASES = 16, 4, 2


@contextmanager
def dry_run(job: Job, context: Context) -> Iterator[tuple[Job, Context]]:
    config, steps = job.config, int(context.hardware.fast_dev_run)
    smaller = {"logger": {}, "n": POINTS, "replicates": REPLICATES, "max_n": POINTS}
    if job.kind == "train":  # an evaluation's training keys choose its model
        training = config["training"]
        smaller["training"] = training | {"steps": steps, "validation_examples": training["batch_size"]}
    fewest = {"cases": CASES, "contexts": CASES, "references": POINTS * REPLICATES}
    smaller["study"] = config["study"] | {key: count for key, count in fewest.items() if key in config["study"]}
    folder = context.world.by_first_rank(lambda: Path(tempfile.mkdtemp(prefix="dry-run-", dir=job.folder)))
    brief = dataclasses.replace(job, config=config | smaller, folder=folder, hydra_files={})
    try:
        yield brief, dataclasses.replace(context, folder=RunFolder(brief))
        context.world.barrier()
    finally:
        own_files.on_change = None
        if context.is_first_rank:
            shutil.rmtree(folder, ignore_errors=True)
    log.info("That was a dry run: its numbers mean nothing, and its files are not kept.")


# When one rank of a job fails or is killed, the others end too, wherever they are waiting.
#
# The ranks form a ring on a process group of their own. Each has a thread that waits for the last word of the rank
# before it, which is that it finished, that it failed, or a broken connection.

# Time to meet the same mistake by itself, and then to unwind, before a rank is made to.
NOTICE_SECONDS, UNWIND_SECONDS = 1, 15


@contextmanager
def ending_together(world: World, folder: RunFolder) -> Iterator[World]:
    ring, has_left = distributed.new_group(backend="gloo", timeout=PATIENCE), threading.Event()
    before = (world.rank - 1) % world.size

    def reason() -> str:
        if (error := folder.failure()) is None:
            error = f"Rank {before} was killed, perhaps for lack of memory. Run the job again to resume it."
            folder.record_failure(error)
        return error

    def stop(number: int, frame: Any) -> None:
        if not has_left.is_set() and sys.exc_info()[1] is None:
            raise DqmcError(reason())

    def watch() -> None:
        finished = torch.zeros(1, device="cpu")
        with suppress(RuntimeError):
            distributed.recv(finished, before, ring)
        if finished.item():
            return
        message = reason()
        if not has_left.wait(NOTICE_SECONDS):
            signal.pthread_kill(main, signal.SIGALRM)
            if not has_left.wait(UNWIND_SECONDS):  # it is stuck in a collective, where Python cannot reach it
                print(f"Error: {message}", file=sys.stderr, flush=True)
                os._exit(1)

    main, earlier = threading.get_ident(), signal.signal(signal.SIGALRM, stop)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    is_orderly = False
    try:
        yield replace(world, watched=True)
        is_orderly = True
    except (Preempted, SystemExit):  # all ranks have agreed on these
        is_orderly = True
        raise
    except RuntimeError as error:
        if folder.failure() is not None and "gloo" in str(error).lower():
            raise DqmcError(reason()) from None  # losing another rank is no fault of this one
        raise
    finally:
        has_left.set()
        with suppress(RuntimeError):
            distributed.send(torch.full((1,), float(is_orderly), device="cpu"), (world.rank + 1) % world.size, ring)
        watcher.join(2 * UNWIND_SECONDS)
        signal.signal(signal.SIGALRM, earlier)
