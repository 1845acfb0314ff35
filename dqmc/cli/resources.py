"""Dividing one machine among the jobs and ranks that run on it at once."""

import itertools
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from filelock import FileLock, Timeout

from dqmc.cli.job import Job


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


@contextmanager
def free_slot(job: Job) -> Iterator[int]:
    """The lowest number that no other running job of this sweep holds. A job's own number would not do: jobs end in
    any order."""
    if job.parallel_jobs == 1 or job.slot is not None:
        yield job.slot or 0
        return
    with ExitStack() as stack:
        for slot in itertools.count():
            try:
                stack.enter_context(FileLock((job.sweep_folder or job.folder.parent) / f".slot-{slot}.lock", timeout=0))
            except Timeout:
                continue
            yield slot
            return
