"""Opening and closing a job's tracker."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dqmc.cli.building import make
from dqmc.cli.job import Job
from dqmc.cli.ranks import World
from dqmc.reporting.trackers import Tracker


@contextmanager
def tracking(
    logger: Any, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]
) -> Iterator[Tracker]:
    tracker: Tracker = make({"logger": logger}, "logger")
    tracker.start(folder, name, group, kind, config)
    failed = True
    try:
        yield tracker
        failed = False
    finally:
        tracker.finish(failed)


@contextmanager
def job_tracking(job: Job, world: World) -> Iterator[Tracker]:
    """The job's tracker on the first rank, and one that does nothing on the others."""
    if world.rank > 0:
        yield Tracker()
        return
    with tracking(job.config["logger"], job.folder, job.name, job.group, job.kind, job.config) as tracker:
        yield tracker
