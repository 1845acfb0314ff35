"""What surrounds every job: its devices, its processes, its folder, its tracker and its recorded outcome."""

import dataclasses
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial

import torch

from dqmc.cli import placement, ranks
from dqmc.cli.building import check_plain, make
from dqmc.cli.context import Context
from dqmc.cli.dry_run import dry_run
from dqmc.cli.failures import ending_together
from dqmc.cli.folders import RunFolder
from dqmc.cli.inputs import own_files
from dqmc.cli.job import Job
from dqmc.cli.messages import explain, logged_warnings
from dqmc.cli.resources import jobs_at_once, own_slot, thread_share
from dqmc.cli.saved_work import InTheWay, put_back, set_aside
from dqmc.errors import DqmcError, first_line
from dqmc.reporting.status import read_status, recorded_failure
from dqmc.training.signals import Preempted, pass_on


def execute(job: Job) -> float | None:
    """Run the job in this process, as one rank of several, or as the parent of its ranks."""
    sys.path.extend(path for path in job.import_paths if path not in sys.path)
    logging.raiseExceptions = False  # a full disk has one short message, and no traceback for each line of the log
    with job.secrets.kept_out_of_messages(), own_files.watching(), ExitStack() as stack:
        with _recording_mistakes(job):
            check_plain(job.config)
            hardware = placement.as_launched(make(job.config, "trainer", slot=own_slot(job)))
            if hardware.on_gpu:
                hardware.cards(jobs_at_once(job))
        threads = thread_share(job, hardware.processes, hardware.placement is not None and placement.is_slurm_task())
        if hardware.placement is None and hardware.ranks > 1:
            return _supervise(dataclasses.replace(job, slot=hardware.slot), hardware.ranks, threads)
        torch.set_num_threads(threads)
        placement.make_card_current(hardware)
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
            placement.check_cards(context.hardware, world)
            headline = _run(*work)
    except Exception as error:
        if folder.failure() is None:
            reason = explain(error) or f"{type(error).__name__}: {first_line(error)}"
            is_shared = world.size == 1 or isinstance(error, DqmcError)
            folder.record_failure(reason if is_shared else f"Rank {world.rank} failed. {reason}")
        if isinstance(error, Preempted):
            # Only now that the tracker is closed: a requeue ends all of the job's processes, wandb's included.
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
