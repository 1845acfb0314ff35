"""A key that the user sets takes effect, or they are told that it does not.

Each key of the composed config is changed in turn. Then the command must refuse it, or warn of it and do just
what it did before, or do something else. A new key fails here until it has another value to try, and keeps the rule.
"""

import hashlib
import itertools
import json
import re
import shutil
import sys
from functools import wraps
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
import tqdm
import xarray
from hydra import compose, initialize_config_dir
from lightning.pytorch import Trainer
from omegaconf import OmegaConf

from dqmc.cli.command_line import ALIASES, CONFIGS, SHORTHANDS, groups
from dqmc.estimators.integrand import Integrand
from dqmc.settings import as_typed, flatten, is_within
from dqmc.training.callbacks import AtomicCheckpointIO
from dqmc.training.checkpoint import read_checkpoint
from tests.conftest import Commands

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_drawing")]

MINE = """
import torch
def sample(n, condition=0.0, steps=1): return condition + steps**-0.5 + torch.randn(n, 3)
def other(n, condition=0.0, steps=1): return 2 * sample(n, condition, steps)
def cases(): return [(float(day), day + torch.ones(3).cumsum(0)) for day in range(1, 5)]
def f(x): return x.square()
def g(x): return x.abs()
"""
BRIEFLY = "training.steps=4 training.batch_size=8 training.validation_examples=8 training.warmup=1 training.ema=0.2"
GMM = f"experiment=gmm network.width=8 network.blocks=1 task.examples=64 {BRIEFLY}"
PAIRED = "experiment=paired task.target=../fine.npy task.condition=../coarse.npy"
UNET = f"network.width=8 network.multipliers=[1] network.groups=4 trainer.precision=32-true {BRIEFLY}"
ON_GMM = "experiment=gmm checkpoint=../gmm/checkpoints/best.ckpt n=64 replicates=4"
ON_PAIRED = f"{PAIRED} checkpoint=../paired/checkpoints/best.ckpt solver.steps=2"
OWN = "experiment=pretrained task.sample=mine.sample task.steps=8 task.f=mine.f n=64 replicates=4"
JOBS = {
    "train": ("train", GMM),
    "convergence": ("evaluate", ON_GMM),
    "tail": ("evaluate", f"{ON_GMM} study=tail study.probability=0.05 estimator=plain"),
    "scores": ("evaluate", f"{ON_PAIRED} study.cases=2"),
    "stability": ("evaluate", f"{ON_PAIRED} study=stability study.contexts=2"),
    "predict": ("evaluate", f"{ON_PAIRED} study=predict study.cases=2"),
    "quality": ("evaluate", f"{ON_GMM} study=quality study.references=64"),
    "own model": ("evaluate", OWN),
    "own model's scores": ("evaluate", f"{OWN} task.cases=mine.cases study=scores n=4"),
}

# Numbers are doubled and truth values turned round, unless they are here.
OTHER = {
    **{"experiment": "gmm_paper", "method": "ismc", "debug": "fdr", "task": "mnist", "network": "bounded_mlp"},
    **{"schedule": "discrete", "optimizer": "sgd", "lr_scheduler": "cosine", "callbacks": "lr_monitor"},
    **{"study": "stability", "sampler": "iid", "base": "wide", "solver": "heun", "estimator": "self_normalized"},
    **{"trainer": "gpu", "logger": "csv", "name": "other", "model": "other", "output_dir": "other", "data_dir": "x"},
    **{"tags": "[a]", "prediction": "noise", "checkpoint": "../other/checkpoints/best.ckpt", "rotation": "gradient"},
    **{"control_steps": "1", "abs_tol": "1e3", "rel_tol": "1e3", "batch_size": "3", "precision": "bfloat16"},
    **{"training.epochs": "3", "training.decay": "none", "training.clip_norm": "1e-9", "training.loss": "l1"},
    **{"training.validate_every": "2", "training.init_from": "../other", "training.seed": "5", "training.ema": "0.1"},
    **{"network.bound": "0.1", "network.multipliers": "[1,1]", "network.channels_last": "false"},
    **{"optimizer.betas": "[0.5,0.5]", "sampler.scramble": "nested"},
    **{"trainer.accelerator": "gpu", "trainer.precision": "bf16-mixed", "logger.mode": "disabled"},
    **{f"logger.{key}": "other" for key in ("project", "entity", "name", "group", "notes")},
    **{"logger.tags": "[b]", "task.means": "[[1,1]]", "task.target": "../coarse.npy", "task.condition": "../fine.npy"},
    **{"task.variables": "[x]", "task.condition_variables": "[x]", "task.sample": "mine.other", "task.f": "mine.g"},
    **{
        "task.cases": "mine.cases",
        "task.folder": "x",
        "task.scheduler": "x",
        "task.revision": "x",
        "task.names": "[a,b,c]",
    },
    **{"task.exact": "[1,1,1]", "study.threshold": "1", "study.quantity": "largest", "study.cases": "3"},
    **{"study.keep": "[-1]", "study.weights": "latitude", "study.thresholds": "[0]", "study.output": "out.nc"},
    **{"task.transform": "none", "task.lead": "1", "study.region": "{x:[0,1]}"},
    **{"study.regions": "{all:null}", "study.missing": "2"},
    **{
        "objective": "flow",
        "trainer.max_time": "00:00:00:00",
        "trainer.profiler": "simple",
        "trainer.strategy": "ddp",
    },
}
# These have a value in the job already that is the one above, or is best changed in another way.
OTHER_IN = {
    "stability": {"study": "scores"},
    "predict": {"task.target": "../wind.nc", "sampler": "auto"},
    "quality": {"study.features": "mine.g", "study.reference": "../fine.npy", "study.range": "[0,2]"}
    | {"study.precision": "bfloat16", "study.cache": "x", "sampler": "lhs", "estimator": "importance"},
    "own model": {"experiment": "gmm", "task": "gmm", "training.steps": "3"},
    "own model's scores": {"task.cases": "null", "training.steps": "3"},
}
# These lift a refusal, so they do nothing to a job that is accepted. test_untouched.py and tests/guarantees need them.
PERMISSIONS = ("overwrite", "allow_changes", "task.keep_seeds", "task.allow_state", "task.allow_overflow")
# Changed all at once, since a command is expected to use none of them. Any that it does use is then tried alone.
TOGETHER = {
    "train": r"n|replicates|max_n|\w+_tol|rotation|control_steps|(study|sampler)\..*",
    "evaluate": r"(network|schedule|training|optimizer)\..*|objective|prediction|lr_scheduler|callbacks",
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    commands = Commands(tmp_path_factory.mktemp("keys"))
    for name in ("fine", "coarse"):
        values = np.random.default_rng(len(name)).normal(size=(40, 4, 4))
        values[::2, 0, 0] = 2  # for study.missing
        np.save(commands.folder / f"{name}.npy", values)
    xarray.DataArray(np.zeros((40, 4, 4)), dims=("time", "y", "x"), name="wind").to_netcdf(commands.folder / "wind.nc")
    commands.here("train", *GMM.split(), "hydra.run.dir=gmm")
    commands.here("train", *GMM.split(), "seed=1", "hydra.run.dir=other")
    commands.here("train", *f"{PAIRED} {UNET}".replace("../", "").split(), "hydra.run.dir=paired")
    yield commands.folder
    sys.modules.pop("mine", None)


@pytest.fixture
def calls(monkeypatch):
    """What a job asks of other libraries: the keys that change no number show here."""
    from dqmc.apps.forecasts.report import ScoresReport
    from dqmc.apps.tails.study import TailReport
    from dqmc.cli import ranks
    from dqmc.reporting.studies import ConvergenceReport, StabilityReport
    from dqmc.training import specs

    seen = []

    def watch(owner, name, of, stand_in=None):
        original = getattr(owner, name)

        @wraps(original)
        def watched(*arguments, **options):
            seen.append((name, repr(of(*arguments, **options))))
            return (stand_in or original)(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    run = MagicMock()
    wandb = MagicMock(Settings=dict, init=lambda **options: run)
    monkeypatch.setitem(sys.modules, "wandb", wandb)
    watch(wandb, "init", lambda **options: options | dict.fromkeys(["config", "id", "dir"]))
    watch(run, "log", lambda metrics: sorted(metrics), stand_in=lambda metrics: None)
    watch(run, "log_artifact", lambda *_, **__: None, stand_in=lambda *_, **__: None)
    watch(torch, "compile", lambda function, **_: None, stand_in=lambda function, **_: function)
    watch(torch.optim.Adam, "__init__", lambda *_, **options: options)
    watch(torch.utils.data.DataLoader, "__init__", lambda *_, num_workers, **__: num_workers)
    watch(
        Trainer,
        "__init__",
        lambda _, **options: (len(options["callbacks"]), options["val_check_interval"], options.get("profiler")),
    )
    watch(Integrand, "__call__", lambda integrand, _: integrand.log_prob is not None and integrand.allow_folds)
    watch(torch.nn.Linear, "forward", lambda layer, x: len(x))
    watch(torch.nn.Conv2d, "forward", lambda layer, x: len(x))
    watch(torch, "randn", lambda *shape, **_: shape)
    watch(tqdm.tqdm, "__init__", lambda *_, **options: options.get("disable"))
    watch(ranks, "spawn", lambda job, processes, threads: processes, stand_in=lambda *_: True)
    watch(AtomicCheckpointIO, "__init__", lambda _, trust: trust)
    monkeypatch.setattr("dqmc.progress.is_watched", lambda: True)
    watch(specs, "_resolve", lambda name, trust: trust)
    for report in (ConvergenceReport, StabilityReport, ScoresReport, TailReport):
        monkeypatch.setattr(report, "figures", lambda *_: {})
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)  # it composes once more
    return seen


def outcome(home, calls, capfd, kind, arguments):
    """Whether the command ran, all that it did apart from recording its config, and what it told the user."""
    shutil.rmtree(folder := home / "work", ignore_errors=True)
    folder.mkdir()
    (folder / "mine.py").write_text(MINE)
    commands, has_run = Commands(folder), True
    commands._arguments = lambda given: ["progress=false", *given, "hydra.run.dir=${output_dir}/${name}"]
    calls.clear()
    capfd.readouterr()
    try:
        commands.here(kind, *arguments)
    except SystemExit:
        has_run = False
    out, err = capfd.readouterr()
    files = [str(path) for path in folder.rglob("*.*") if "__pycache__" not in path.parts]
    doubts = [line for line in out.splitlines() if line.startswith("Warning") and "no effect" not in line]
    done = {"calls": set(calls), "doubts": doubts, "files": {re.sub(r"\d+-\d+\.json", "", name) for name in files}}
    for path in folder.rglob("results.json"):
        results = json.loads(path.read_text())
        done["results"] = results["rows"], results["summary"].get("stopped_by")
        done["title"] = re.findall(r"^\w+(?=.*intervals in brackets)", out, re.MULTILINE)
    for path in folder.rglob("members.nc"):
        done["members"] = xarray.load_dataset(path).to_array().values.tobytes()
    for path in folder.rglob("last.ckpt"):
        content = read_checkpoint(path)
        weights = b"".join(weight.numpy().tobytes() for weight in content["weights"].values())
        done["model"] = hashlib.sha256(weights).hexdigest(), content["model"], content["origin"]["validation_loss"]
    return has_run, done, err if not has_run else "\n".join(re.findall(r".*(?=no effect)", out))


def other_values(name, kind, arguments):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = OmegaConf.to_container(compose(kind, [*arguments, "progress=false"]), resolve=True)
    leaves = {key: value for key, value in flatten(config).items() if not key.endswith("_target_")}
    found, special = {}, OTHER | OTHER_IN.get(name, {})
    for key in [*leaves, *groups(), *SHORTHANDS]:
        value = leaves.get(key)
        if key == "solver.spacing":
            found[key] = "linear" if value == "quadratic" else "quadratic"
        elif key in special:
            found[key] = special[key]
        else:
            assert isinstance(value, int | float), f"Add another value of {key} to OTHER."
            after_zero = 1 if isinstance(value, int) else 0.5
            found[key] = as_typed(not value if isinstance(value, bool) else 2 * value or after_zero)
    return {key: value for key, value in found.items() if key not in PERMISSIONS}


def names(message, key):
    return re.search(rf"(?<![\w.]){re.escape(ALIASES.get(key, key))}(?!\w|\.\w)", message)


@pytest.mark.parametrize("name", JOBS)
def test_each_key_takes_effect_or_is_named(name, home, calls, capfd):
    kind, arguments = JOBS[name][0], JOBS[name][1].split()
    has_run, before, told_before = outcome(home, calls, capfd, kind, arguments)
    assert has_run, told_before
    assert outcome(home, calls, capfd, kind, arguments)[1] == before, "The same command must do the same."
    others = other_values(name, kind, arguments)

    def changed(keys):
        # Another option of a group has other keys.
        replaced = [key for key in keys if key in groups()]
        kept = [word for word in arguments if not is_within(word.partition("=")[0], replaced)]
        return outcome(home, calls, capfd, kind, [*kept, *(f"{key}={others[key]}" for key in keys)])

    together = [key for key in others if re.fullmatch(TOGETHER[kind], key)]
    has_run, after, told = changed(together)
    assert has_run and after == before, told
    faults = {}
    for key in itertools.filterfalse(lambda key: names(told, key), others):
        has_run, after, message = changed([key])
        if not has_run:
            if not message.startswith("Error: "):
                faults[key] = f"crashes: {message}"
        elif bool(names(message, key)) == (after != before):
            effects = {part: (before.get(part), after[part]) for part in after if after[part] != before.get(part)}
            faults[key] = f"is said to have no effect, and changes {effects}" if effects else "is ignored in silence"
    assert faults == {}
