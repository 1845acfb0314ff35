"""trainer.fast_dev_run: all of a job's code, on as little work as it takes, in a folder that is then removed."""

import dataclasses
import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dqmc.cli.context import Context
from dqmc.cli.folders import RunFolder
from dqmc.cli.inputs import own_files
from dqmc.cli.job import Job

log = logging.getLogger(__name__)

# The fewest that every study takes.
POINTS, REPLICATES, CASES = 16, 4, 2


@contextmanager
def dry_run(job: Job, context: Context) -> Iterator[tuple[Job, Context]]:
    config, steps = job.config, int(context.hardware.fast_dev_run)
    smaller = {"logger": {}, "n": POINTS, "replicates": REPLICATES, "max_n": POINTS}
    if job.kind == "train":  # an evaluation's training keys choose its model
        training = config["training"]
        smaller["training"] = training | {"steps": steps, "validation_examples": training["batch_size"]}
    smaller["study"] = config["study"] | {key: CASES for key in ("cases", "contexts") if key in config["study"]}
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
