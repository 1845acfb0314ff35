"""One evaluation job."""

import dataclasses
import json
import logging
import math
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from dqmc import __version__
from dqmc.cli.building import make
from dqmc.cli.folders import claim, newest_checkpoint
from dqmc.cli.job import Job
from dqmc.cli.ranks import World
from dqmc.cli.tracking import job_tracking
from dqmc.errors import DqmcError
from dqmc.estimators.plan import Plan
from dqmc.files import file_hash
from dqmc.reporting.report import build_report
from dqmc.reporting.results import NAME, Run
from dqmc.reporting.series import decisive_settings
from dqmc.studies.store import ReplicateStore
from dqmc.studies.study import Study
from dqmc.tasks import Task
from dqmc.training.checkpoint import TrainedTransport, load
from dqmc.training.hardware import Hardware
from dqmc.transport.precision import uses_bfloat16

log = logging.getLogger(__name__)


def run_evaluation(job: Job, hardware: Hardware, world: World, warned: list[str]) -> float | None:
    """Return the RMSE at the largest n, or the RSD where there is no exact value."""
    config, device = job.config, hardware.device()
    parts = {key: make(config, key) for key in ("sampler", "estimator", "base")}
    plan = Plan(**({field.name: config[field.name] for field in dataclasses.fields(Plan)} | parts))
    task: Task = make(config, "task")
    study: Study = make(config, "study")
    solver = make(config, "solver")
    make(config, "logger")
    study.check(task, plan)
    plan.sampler.points(plan.n, math.prod(task.shape), plan.seed)
    precision = "bfloat16" if uses_bfloat16(config["precision"], device) else "float32"

    path = world.gather(_checkpoint_path(config))[0]
    transport = load(path, solver=solver, trust=config["trust_checkpoint"])
    _check_origin(transport, path, config["model"], task)
    digest = file_hash(path)
    if world.rank == 0:
        settings = decisive_settings(config, digest) | {"seed": plan.seed, "allow_folds": plan.allow_folds}
        claim(job.folder, settings | {"precision": precision}, ["replicates/*.pt", "checkpoints/*.ckpt", NAME])
    world.gather(None)

    config = config | {"checkpoint": str(path), "precision": precision}
    progress = config["progress"] and world.rank == 0
    store = ReplicateStore(job.folder / "replicates", world.rank, world.size, world.gather, progress)
    transport = transport.accelerated(device=device, precision=precision, compile=config["compile"])
    with job_tracking(dataclasses.replace(job, config=config), world) as tracker:
        findings = study.run(task, transport, plan, store, progress)
        if world.rank > 0:
            return findings.headline
        provenance = _provenance(device, world) | {"checkpoint_sha256": digest, "choices": job.choices}
        provenance |= {"data": transport.origin["data"], "training_step": transport.origin["step"]}
        run = Run(job.folder, config, provenance, findings.rows, findings.summary | {"warnings": list(warned)})
        run.save(findings.arrays)
        report = build_report([run], job.folder)
        if job.group is None:
            report.print()
        _log_notes(run)
        report.send_to(tracker)
        scalars = {key: value for key, value in run.summary.items() if isinstance(value, int | float | str)}
        tracker.summarize(scalars | {"headline": findings.headline})
    return findings.headline


def _checkpoint_path(config: dict[str, Any]) -> Path:
    if config["checkpoint"] is not None:
        return Path(str(config["checkpoint"])).expanduser().absolute()
    path = newest_checkpoint(config)
    log.info(f"Using the newest finished training of {config['model']}: {path}")
    return path


def _check_origin(transport: TrainedTransport, path: Path, model: str, task: Task) -> None:
    trained_as, trained_on = transport.origin["experiment"], transport.origin["task"]
    wanted = json.loads(json.dumps(task.identity()))
    if trained_as != model:
        cure = f"Add model={trained_as} to use it here" if trained_on == wanted else f"Use experiment={trained_as}"
        raise DqmcError(f"{path} comes from the experiment {trained_as}, not {model}. {cure}, or another checkpoint.")
    for key in sorted(wanted.keys() | trained_on.keys()):
        if trained_on.get(key) != wanted.get(key):
            raise DqmcError(
                f"{path} was trained on a task whose {key!r} was {trained_on.get(key)}, and now it is "
                f"{wanted.get(key)}. Repeat the task's settings, or train again."
            )


def _provenance(device: torch.device, world: World) -> dict[str, Any]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "lightning", "hydra-core")}
    return {
        "versions": {"dqmc": __version__, "python": platform.python_version(), **libraries},
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "ranks": world.size,
        "threads": torch.get_num_threads(),
    }


def _log_notes(run: Run) -> None:
    summary = run.summary
    if summary.get("pilot_evaluations"):
        log.info(f"A pilot of {summary['pilot_evaluations']:,} samples chose {summary['latent']}.")
    if summary.get("stopped_by") == "tolerance":
        log.info(f"The tolerance was met at n = {run.rows[-1]['n']}.")
    log.info(f"Results: {run.folder / NAME}")
