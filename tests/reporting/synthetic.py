"""Runs of the shipped experiments with made-up replicates, so that no model has to be trained."""

import copy
import functools
import shutil
import subprocess

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from dqmc.cli.command_line import CONFIGS, TRAINING_KEYS
from dqmc.reporting.results import Run
from dqmc.settings import flatten
from dqmc.studies.stability import score_statistics

SAMPLERS = {"iid": "IID", "sobol": "Sobol", "blocked": "BlockedSobol", "lhs": "LatinHypercube"}
LEADS = (0.0, 0.25, 0.5, 0.75, 1.0)

needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex or pdftotext is absent; Debian has them in texlive-latex-recommended and poppler-utils",
)


def compiled_text(document):
    """What pdflatex puts on the pages. Nothing may stick out of them, or be left out for want of a glyph."""
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", document.name]
    finished = subprocess.run(command, cwd=document.parent, capture_output=True, text=True, errors="replace")
    assert finished.returncode == 0, finished.stdout[-2000:]
    log = document.with_suffix(".log").read_text(errors="replace")
    assert "Overfull" not in log
    assert "Missing character" not in log
    return subprocess.check_output(["pdftotext", "-layout", document.with_suffix(".pdf"), "-"], encoding="utf-8")


@functools.cache
def _config(experiment):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return OmegaConf.to_container(compose("evaluate", [f"experiment={experiment}"]))


def _run(folder, experiment, sampler, estimator, rows, summary, arrays):
    config = copy.deepcopy(_config(experiment)) | {"model": experiment, "checkpoint": "best.ckpt"}
    config["sampler"] = {"_target_": f"dqmc.samplers.{SAMPLERS[sampler]}"}
    config["estimator"] = {"_target_": f"dqmc.estimators.{estimator.title()}"}
    training = {"settings": flatten({key: config[key] for key in TRAINING_KEYS}), "model_sha256": experiment}
    provenance = {"checkpoint_sha256": experiment, "device": "cpu", "data": "made-up data", "training_step": 7}
    provenance |= {"training": training, "choices": {"sampler": sampler, "estimator": estimator, "base": "gaussian"}}
    run = Run(folder / f"{experiment}-{sampler}-{estimator}", config, provenance, rows, summary | {"warnings": []})
    run.save(arrays)
    return run


def convergence(folder, experiment, sampler, rate, estimator="plain", quantity="squared_norm", exact=20.0, arrays=()):
    """Its 20 replicates have a standard deviation of exactly n^-rate, about a mean of 20."""
    errors = np.random.default_rng(0).normal(size=20)
    errors = (errors - errors.mean()) / errors.std(ddof=1)
    rows = []
    for n in (128, 1024, 8192):
        rsd = n**-rate
        row = {"quantity": quantity, "lead": None, "n": n, "mean": 20.0, "stderr": rsd / 20**0.5, "ess": None}
        rows.append(row | {"rsd": rsd, "rmse": exact and rsd * 0.95**0.5, "values": (20 + rsd * errors).tolist()})
    return _run(
        folder, experiment, sampler, estimator, rows, {"exact": {quantity: exact}, "seconds": 1.0}, dict(arrays)
    )


def stability(folder, sampler, scales, seconds):
    """At each lead, its scores vary `scales` times as much as one fixed set does. Its mean is the truth less 1."""
    scores = np.random.default_rng(0).normal(size=(20, 20))
    rows = [
        {"quantity": quantity, "lead": lead, "n": 256, "baseline": None} | score_statistics(factor * scale * scores)
        for quantity, factor in (("maer", 1), ("mssim_loss", 1 if sampler == "iid" else 2), ("laplacian_rmse", 1))
        for lead, scale in zip(LEADS, scales, strict=True)
    ]
    times = dict(zip(("denoiser", "online", "full"), seconds, strict=True))
    truth = np.random.default_rng(1).normal(size=(5, 16, 8))
    arrays = {"truth": truth, "mean": truth - 1, "spread": truth**2, "error_deviation": truth**2}
    arrays |= {"sensors": np.array([[0, 0], [8, 4]]), "leads": np.array(LEADS)}
    summary = {"seconds_per_context": times, "shown_context": 3}
    return _run(folder, "vorticity_paper", sampler, "plain", rows, summary, arrays)
