"""Record what releases have stored since checkpoints had labels, for test_labelled.py to hold later versions to.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE:$PWD python tests/released/record_labelled.py tests/released/COMMIT/labelled
"""

import json
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import torch
import xarray

import dqmc
from dqmc.cli.main import CONFIGS
from tests.released.record import QUIET, copy_files

UNET = ["network.width=2", "network.multipliers=[1]", "network.groups=1", "solver.steps=2", *QUIET]
BRIEFLY = ["training.batch_size=2", "training.validation_examples=4", "trainer.precision=32-true"]
RAIN = ["experiment=paired", "task.target=rain.nc", "task.condition=coarse.nc", "task.validation=0.25", "task.test=0.2"]
TRAIN = [*RAIN, *UNET, *BRIEFLY, "callbacks=early_stopping", "training.validate_every=2", "evaluate=true"]
TRAIN += ["study.cases=3", "hydra.run.dir=model"]
SCORES = [*RAIN, *QUIET, "checkpoint=model/checkpoints/best.ckpt", "study.cases=4", "study.thresholds=[1]"]
SCORES += ["study.output=forecasts.nc", "hydra.run.dir=scores"]
VORTICITY = ["experiment=vorticity", "task.cache=jet", "task.grid=[16,17]", "task.frames=9", "task.train=1"]
VORTICITY += ["task.validation=1", "task.test=2", *UNET]
STABILITY = ["-m", *VORTICITY, "checkpoint=jet_model/checkpoints/best.ckpt", "sampler=iid,blocked", "n=2"]
STABILITY += ["replicates=4", "study.contexts=2", "hydra.sweep.dir=stability"]
KEPT = ["*.nc", "scores.npz", "model/s*.json", "model/.hydra/config.yaml", "model/checkpoints/*.ckpt"]
KEPT += ["model/checkpoints/earlier-2/*.ckpt", "model/checkpoints/earlier-2/*.json", "outputs/paired/finished/*"]
KEPT += ["scores/*.json", "scores/*.np?", "scores/*.nc", "scores/.hydra/config.yaml", "scores/replicates/*"]
KEPT += ["stability/?/*.json", "stability/comparison.json"]


def write_fields():
    """Rain, which is dry at half of the points, and a temperature on a coarser grid that foretells it."""
    rng, times = np.random.default_rng(0), xarray.date_range("2000-01-01", periods=48)
    warmth = rng.normal(size=(48, 1, 1))
    rain = np.maximum(warmth + rng.normal(size=(48, 4, 4)), 0) ** 2
    coarse = 280 + warmth + rng.normal(size=(48, 2, 2)) / 4
    for file, name, values, units in (("rain", "pr", rain, "mm/day"), ("coarse", "tas", coarse, "K")):
        size = values.shape[1]
        grid = {"time": times, "lat": np.linspace(40, 46, size), "lon": np.linspace(-3, 3, size)}
        field = xarray.DataArray(values.astype("float32"), grid, name=name, attrs={"units": units})
        field.to_netcdf(f"{file}.nc", engine="scipy")


def members(checkpoint):
    """Of the last day, which go through the labels, the calibration and the bounds."""
    model = dqmc.load(checkpoint).given(xarray.load_dataset("coarse.nc").isel(time=-1))
    return dqmc.ensemble(model, n=2, replicates=2, sampler="sobol", seed=0).samples.flatten().tolist()


def scores():
    cases = [(torch.tensor(float(day)), torch.full((3,), day + 0.5 * (-1) ** day)) for day in range(8)]
    return dqmc.score(lambda n, day: day + torch.randn(n, 3), cases, n=4, replicates=2, sampler="sobol", seed=0)


def record(target):
    work = Path(tempfile.mkdtemp())
    jobs = [("train", [*TRAIN, "training.steps=2"]), ("train", [*TRAIN, "training.steps=4"]), ("evaluate", SCORES)]
    jobs += [("train", [*VORTICITY, *BRIEFLY, "training.steps=2", "hydra.run.dir=jet_model"]), ("evaluate", STABILITY)]
    with chdir(work):
        write_fields()
        for command, arguments in jobs:
            subprocess.run([sys.executable, CONFIGS.parent / f"{command}.py", *arguments], check=True)
        (saved := scores()).save("scores.npz")
        facts = {"crps": [saved["crps"].value, saved["crps"].stderr]}
        facts |= {name: members(f"model/checkpoints/{name}") for name in ("best.ckpt", "earlier-2/best.ckpt")}
    copy_files(work, KEPT, target)
    (target / "figures.json").write_text(json.dumps(facts) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
