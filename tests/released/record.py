"""Record what a release offers and writes, for test_promises.py to hold every later version to.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE:$PWD python tests/released/record.py tests/released/COMMIT
"""

import inspect
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import dqmc
from dqmc.cli.main import CONFIGS

SAMPLERS = ["iid", "sobol", "blocked", "lattice", "lhs", "antithetic"]
QUIET = ["logger=none", "progress=false"]
TRAIN = ["experiment=custom", "task.samples=draws.npy", "network.width=2", "network.blocks=1", "training.steps=3"]
TRAIN += ["training.validation_examples=64", "solver=ddim", "hydra.run.dir=model", *QUIET]
EVALUATE = [
    "-m",
    *TRAIN[:2],
    "solver=ddim",
    "sampler=iid,sobol",
    "n=64",
    "replicates=2",
    "hydra.sweep.dir=sweep",
    *QUIET,
]
RESUME = [*TRAIN[:2], "network._target_=tests.released.tiny.Tiny", "model=tiny", "training.steps=3"]
RESUME += ["hydra.run.dir=resumed", *QUIET]
JET = {"grid": (16, 17), "frames": 9, "train": 1, "validation": 1, "test": 1}
# A training knows its draws by their hash, so these are stored: the last bits of exp and sin vary by processor.
DRAWS = Path(__file__).with_name("draws.npy")
OWN = ["experiment=pretrained", "task.sample=mine.sample", "task.steps=16", "n=8", "replicates=3", *QUIET]
OWN_JOBS = {
    "pretrained": [*OWN, "hydra.run.dir=pretrained"],
    "levels": [*OWN, "control_steps=[2,4]", "n=32", "hydra.run.dir=levels"],
    "control": [*OWN, "control_steps=2", "hydra.run.dir=control"],
}
MINE = """import torch


def sample(n, steps):
    x = 1 + torch.randn(n, 2)
    for _ in range(steps):
        x = x * (1 - 1 / steps) + torch.randn_like(x) / steps**0.5
    return x
"""
PAIRED = [
    "experiment=paired",
    "task.target=fine.nc",
    "task.condition=coarse.nc",
    "task.test=0.3",
    "solver.steps=2",
    *QUIET,
]
PAIRED_TRAIN = [*PAIRED, "network.width=2", "network.multipliers=[1]", "network.groups=1", "training.steps=2"]
PAIRED_TRAIN += ["training.validation_examples=4", "trainer.precision=32-true", "hydra.run.dir=model"]
PAIRED_SCORES = ["-m", *PAIRED, "checkpoint=model/checkpoints/best.ckpt", "sampler=iid,lhs", "hydra.sweep.dir=sweep"]


def flatten(tree, prefix=""):
    """Not dqmc's own, since this file also runs on releases that keep it elsewhere."""
    parts = [flatten(v, f"{prefix}{k}.") if isinstance(v, dict) else {prefix + k: v} for k, v in tree.items()]
    return {key: value for part in parts for key, value in part.items()}


def gamma(x):
    return (2 * x.log() - 2 * x).sum(1)


def parameters(function):
    """Each parameter's name, kind and default, where that is plain data."""
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, int | float | str | tuple | None) else "?"]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """The arguments of the top-level functions, all of which the reference documents."""
    functions = {name: getattr(dqmc, name) for name in dqmc.__all__}
    return {f"dqmc.{name}": parameters(each) for name, each in functions.items() if inspect.isfunction(each)}


def config_keys(option):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = flatten(OmegaConf.to_container(compose("evaluate", [option]), resolve=True))
    return {
        key: value for key, value in config.items() if key.startswith(option.split("=")[0] + ".") or "gmm" in option
    }


def points():
    samplers = {name: dqmc.samplers.as_sampler(name) for name in SAMPLERS}
    samplers |= {"nested": dqmc.samplers.Sobol("nested"), "blocks": dqmc.samplers.BlockedSobol(2)}
    sizes = [(name, 16) for name in samplers] + [("lhs", 13), ("lhs", 300), ("lhs", 1024)]
    return {f"{name} {n}": samplers[name].points(n, 5, 7).uniform()[-3:].flatten().tolist() for name, n in sizes}


def estimates(transport):
    options = {"n": 64, "replicates": 2, "seed": 5, "sampler": "sobol"}
    weighted = {"log_prob": lambda x: -(x - 1).square().sum(1), "base": "wide"}
    runs = [{}, {"control_steps": 2}, {"sampler": "lhs"}, weighted]
    return [dqmc.estimate(torch.square, transport, **options | run).values.tolist() for run in runs]


def fitted_estimate(path):
    options = {"n": 64, "replicates": 2, "sampler": "sobol", "log_prob": gamma}
    return dqmc.estimate(torch.clone, dqmc.load(path), **options).values.tolist()


def own_estimates():
    transport = dqmc.from_sampler(lambda n, steps: sum(torch.randn(n, 2) for _ in range(steps)) / steps**0.4, 8)
    runs = [{"sampler": name} for name in SAMPLERS] + [{"sampler": "sobol", "control_steps": 2}]
    return [dqmc.estimate(torch.square, transport, n=16, replicates=2, **run).values.tolist() for run in runs]


def record_own_models(work):
    """What releases have had since they took others' samplers and fitted densities without a network."""
    (work / "mine.py").write_text(MINE)
    for arguments in OWN_JOBS.values():
        subprocess.run([sys.executable, CONFIGS.parent / "evaluate.py", *arguments], cwd=work, check=True)
    facts = {"own": own_estimates()}
    for rung in ("gaussian", "skewed"):
        dqmc.fit(log_prob=gamma, dim=2, constraints="positive", rung=rung).save(work / f"{rung}.ckpt")
        facts[rung] = fitted_estimate(work / f"{rung}.ckpt")
    return facts


def record_paired(target):
    """A regular target across Greenwich and up to the pole, from a global condition with a gap."""
    import xarray

    work, rng = Path(tempfile.mkdtemp()), np.random.default_rng(0)
    times = xarray.date_range("2000-01-01", periods=16)
    grids = {"fine": ([90, 75, 60, 45], [-25, -10, 5, 20]), "coarse": ([20, 50, 80], [0, 90, 180, 270])}
    for name, (lat, lon) in grids.items():
        values = (np.arange(16)[:, None, None] % 3 + rng.normal(size=(16, len(lat), len(lon)))).astype("float32")
        values[:, 1, 0] = np.nan
        field = xarray.DataArray(values, {"time": times, "lat": lat, "lon": lon}, name=name, attrs={"units": "K"})
        field.to_netcdf(work / f"{name}.nc", engine="scipy")
    for script, arguments in (("train.py", PAIRED_TRAIN), ("evaluate.py", PAIRED_SCORES)):
        subprocess.run([sys.executable, CONFIGS.parent / script, *arguments], cwd=work, check=True)
    kept = ["*.nc", "model/*/best.ckpt", "sweep/?/results.json", "sweep/1/s*.json", "sweep/1/replicates/c*"]
    copy_files(work, kept, target / "paired")


def copy_files(work, patterns, target):
    for path in [path for pattern in patterns for path in work.glob(pattern)]:
        (copy := target / path.relative_to(work)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
        if path.suffix in (".json", ".yaml"):
            copy.write_text(path.read_text().replace(f"{work}/", ""))


def record(target):
    work = Path(tempfile.mkdtemp())
    shutil.copy(DRAWS, work)
    for script, arguments in (("train.py", TRAIN), ("train.py", RESUME), ("evaluate.py", EVALUATE)):
        subprocess.run([sys.executable, CONFIGS.parent / script, *arguments], cwd=work, check=True)
    np.savez_compressed(work / "sweep/0/arrays.npz", format_version=1, images=np.eye(2)[None, None])
    jet = dqmc.tasks.vorticity.Vorticity(work / "jet", **JET)
    truth = jet.contexts(1, False)[0].truth
    kept = ["model/*.json", "model/*/best.ckpt", "outputs/custom/finished/*", "sweep/*.json", "sweep/?/*.json"]
    kept += ["resumed/*.json", "resumed/checkpoints/*"]
    kept += ["sweep/?/replicates/*", "sweep/0/*.npz", "jet/*/settings.json", "jet/*/test-00000.frames"]
    own = record_own_models(work) if hasattr(dqmc, "from_sampler") else {}
    kept += ["*.ckpt", *(f"{job}/{part}" for job in OWN_JOBS for part in ("*.json", "replicates/*"))]
    copy_files(work, kept, target)
    if hasattr(dqmc.tasks, "Paired"):
        record_paired(target)
    options = sorted(f"{path.parent.name}={path.stem}" for path in CONFIGS.glob("*/*.yaml"))
    facts = {"surface": surface(), "configs": {option: config_keys(option) for option in options}, "points": points()}
    facts |= {"estimates": estimates(dqmc.load(work / "model/checkpoints/best.ckpt")), "jet": truth[:, 3, 5].tolist()}
    (target / "facts.json").write_text(json.dumps(facts | own, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
