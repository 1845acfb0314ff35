"""Making, opening and closing a job's trackers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dqmc.cli.building import make, parts_of
from dqmc.cli.job import Job
from dqmc.cli.ranks import World
from dqmc.errors import DqmcError
from dqmc.reporting.lightning_tracker import LightningTracker
from dqmc.reporting.trackers import Tracker, Trackers


def make_trackers(job: Job) -> Trackers:
    """The `logger` key holds one of ours or of Lightning's, or several by name."""
    trackers: list[Tracker] = []
    for name, node in parts_of(job.config, "logger").items():
        in_the_folder = {"save_dir": str(job.folder)} if node.get("save_dir", "") is None else {}
        logger = make({name: node | in_the_folder}, name)
        if not isinstance(logger, Tracker):
            if not all(hasattr(logger, method) for method in ("log_metrics", "log_hyperparams", "finalize")):
                raise DqmcError(f"{node['_target_']} is no Lightning logger. Choose one, or wandb, csv or none.")
            logger = LightningTracker(logger)
        trackers.append(logger)
    return Trackers(trackers)


def comparison_trackers(config: dict[str, Any]) -> Trackers:
    """Only ours: a Lightning logger's config says where one job's logs go."""
    nodes = parts_of(config, "logger")
    return Trackers([make(nodes, name) for name, node in nodes.items() if node["_target_"].startswith("dqmc.")])


@contextmanager
def tracking(
    trackers: Trackers, folder: Path, name: str, group: str | None, kind: str, config: dict[str, Any]
) -> Iterator[Trackers]:
    with ExitStack() as stack:
        for tracker in trackers.members:
            tracker.start(folder, name, group, kind, config)
            stack.push(_closing(tracker))
        yield trackers


def _closing(tracker: Tracker) -> Any:
    def close(error_type: type[BaseException] | None, *details: Any) -> None:
        tracker.finish(failed=error_type is not None)

    return close


@contextmanager
def job_tracking(job: Job, world: World, trackers: Trackers, recorded: dict[str, Any]) -> Iterator[Trackers]:
    """The trackers on the first rank, and none on the others. `recorded` corrects the job's config and choices."""
    if world.rank > 0:
        yield Trackers([])
        return
    config = job.config | recorded | {"choices": job.choices | recorded.get("choices", {})}
    with tracking(trackers, job.folder, job.name, job.group, job.kind, job.secrets.hide(config)):
        yield trackers
