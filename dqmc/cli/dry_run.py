"""trainer.fast_dev_run: all of a job's code, on as little work as it takes, in a folder that is then removed."""

import dataclasses
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from dqmc.cli.context import Context
from dqmc.cli.folders import RunFolder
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
    brief = dataclasses.replace(job, config=config | smaller, folder=job.folder / "dry-run", hydra_files={})
    if context.is_first_rank:
        shutil.rmtree(brief.folder, ignore_errors=True)
    context.world.barrier()
    try:
        yield brief, dataclasses.replace(context, folder=RunFolder(brief))
        context.world.barrier()
    finally:
        if context.is_first_rank:
            shutil.rmtree(brief.folder, ignore_errors=True)
    log.info("That was a dry run: its numbers mean nothing, and its files are not kept.")
