"""`dqmc.tail` on the temperature model of the guide to paired fields, from code under `no_grad`."""

import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import xarray
from torch import Tensor

from benchmarks.measuring import ROOT, Line, trained
from benchmarks.tails_networks import as_users_write_it, pooled_gain, runs

RUNS, PROBABILITY = 8, 1e-5
YEAR = 192  # the first that the model was not trained on
FOLDER = Path("outputs/a1b")
# The rows and columns from 35 to 45 degrees north and 105 to 90 west.
PLAINS = slice(16, 25), slice(16, 25)


def run() -> Iterator[Line]:
    FOLDER.mkdir(parents=True, exist_ok=True)
    subprocess.run([sys.executable, ROOT / "examples/coarsen_a1b.py"], cwd=FOLDER, check=True, stdout=sys.stderr)
    model = trained("paired", f"task.target={FOLDER}/fine.nc", f"task.condition={FOLDER}/coarse.nc")
    one_year = model.given(xarray.open_dataset(FOLDER / "coarse.nc").isel(time=YEAR))

    def regional_mean(x: Tensor) -> Tensor:
        return x.view(-1, *model.latent_shape[-2:])[:, *PLAINS].mean((1, 2))

    shifted = runs(regional_mean, as_users_write_it(one_year), RUNS, probability=PROBABILITY, gradient=True)
    threshold = statistics.mean(tail.threshold().value for tail in shifted)
    yield pooled_gain("gradient=True", shifted, threshold, at_least=5000)
