"""Every command and study that writes, on inputs that are as small as they can be."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cli.test_cases import UNET

SECRET = "made-up-4f9a1c77"
HELPER = "SHIFT = 0\n"
MINE = """
import torch, xarray
from dqmc.transport import Euler
from helper import SHIFT

def sample(n, mean=0.0, token=None):
    return SHIFT + mean + torch.randn(n, 1, 12, 12)

def cases():
    for day, truth in enumerate(xarray.load_dataarray("truths.nc", engine="h5netcdf").values):
        yield float(day), torch.from_numpy(truth)

def f(x):
    return x.flatten(1)[:, 0] + SHIFT

class Net(torch.nn.Module):
    def __init__(self, token=None, **sizes):
        super().__init__()
        assert token is None or token.startswith("made-up")
        self.layer = torch.nn.Linear(2, 2)

    def forward(self, x, t):
        return self.layer(x) + SHIFT
"""
BRIEF = ["training.steps=2", "training.batch_size=8", "training.validation_examples=8", "solver.steps=2"]
SMALL = ["n=16", "replicates=2"]
OWN = ["evaluate", "experiment=pretrained", "task.sample=mine.sample", "+task.arguments.token=${oc.env:MY_TOKEN}"]
CASES = [*OWN, "task.cases=mine.cases", "n=4", "replicates=2"]
DRAWS = ["experiment=custom", "task.samples=draws.npy", "network=mine", *BRIEF, "--config-dir=configs"]
PAIRED = ["experiment=paired", "task.target=fine.nc", "task.condition=coarse.nc", *UNET, "task.calibrate=false"]
QUALITY = ["study.features=mine.f", "study.reference=fields.npy", "study.range=[-4,4]"]

# The command, and the inputs that it reads.
JOBS = {
    "training": (["train", *DRAWS], ["draws.npy", "mine.py", "helper.py"]),
    "training and evaluation": (["train", *DRAWS, "evaluate=true", "task.f=mine.f", *SMALL], ["helper.py"]),
    "paired training": (["train", *PAIRED], ["fine.nc", "coarse.nc"]),
    "images": (["train", "experiment=images", "task.data=fields.npy", *UNET], ["fields.npy"]),
    "convergence": ([*OWN, "task.f=mine.f", *SMALL], ["mine.py", "helper.py"]),
    "stability": ([*CASES, "study=stability", "study.contexts=2"], ["truths.nc"]),
    "scores": ([*CASES, "study=scores", "study.output=out.nc"], ["truths.nc"]),
    "predict": ([*CASES, "study=predict", "study.output=out.zarr"], ["mine.py"]),
    "quality": ([*OWN, "study=quality", *QUALITY, "study.output=pictures", "n=64"], ["mine.py", "fields.npy"]),
    "tail": ([*OWN, "study=tail", "study.threshold=0.1", "n=16", "replicates=4"], ["helper.py"]),
}


@pytest.fixture
def inputs(commands, monkeypatch, without_drawing):
    """The folder of `commands`, with all that the jobs read."""
    folder, rng = commands.folder, np.random.default_rng(0)
    (folder / "mine.py").write_text(MINE)
    (folder / "helper.py").write_text(HELPER)
    (folder / "configs/network").mkdir(parents=True)
    (folder / "configs/network/mine.yaml").write_text("_target_: mine.Net\ntoken: ${oc.env:MY_TOKEN}\n")
    np.save(folder / "draws.npy", rng.normal(size=(64, 2)))
    np.save(folder / "fields.npy", np.random.default_rng(1).normal(size=(64, 12, 12)))
    xr.DataArray(rng.normal(size=(3, 1, 12, 12)).astype("f4")).to_netcdf(folder / "truths.nc", engine="h5netcdf")
    grid = {"time": pd.date_range("2000", periods=20), "lat": np.arange(8.0), "lon": np.arange(8.0)}
    for name in ("fine", "coarse"):
        xr.DataArray(rng.normal(size=(20, 8, 8)), grid, name=name).to_netcdf(folder / f"{name}.nc")
    monkeypatch.setenv("MY_TOKEN", SECRET)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    here = commands.here

    def as_a_new_process(*arguments):
        try:
            here(*arguments)
        finally:
            for module in ("mine", "helper"):
                sys.modules.pop(module, None)
            sys.path_importer_cache.clear()

    monkeypatch.setattr(commands, "here", as_a_new_process)
    return folder


def change(path):
    """In one value, early in the data."""
    if path.suffix == ".py":
        path.write_text(path.read_text() + "\nSHIFT = 1\n")
    elif path.suffix == ".npy":
        values = np.load(path)
        values.flat[-1] += 1
        np.save(path, values)
    else:
        values = xr.load_dataarray(path)
        values[1, 0, 1] += 1
        path.unlink()  # an earlier job of this process may have it open
        values.to_netcdf(path, engine="h5netcdf")


def contents(folder):
    """Of all but hidden files, by their paths."""
    files = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def files_with(folder, text):
    return [str(path) for path in folder.rglob("*") if path.is_file() and text.encode() in path.read_bytes()]
