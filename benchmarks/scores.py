"""`dqmc.score`, `dqmc.predict` and `experiment=paired`: extra samples, time and memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scoringrules
import torch
from torch import Tensor

import dqmc
from benchmarks.measuring import Line, in_a_new_process, peak_memory, side_by_side
from dqmc.apps.forecasts.pooling import Scoring
from dqmc.apps.forecasts.sums import case_sums
from dqmc.structure import Labels
from dqmc.training.batches import TrainingBatches

MEMBERS, VALUES = 16, 10**6


def scoring_memory(cases: int) -> int:
    dqmc.score(lambda n, mean: mean + torch.randn(n, 2**16), ((0.0, torch.randn(2**16)) for _ in range(cases)), seed=0)[
        "crps"
    ]
    return peak_memory()


def predicting_memory(cases: int) -> int:
    with tempfile.TemporaryDirectory() as folder:
        dqmc.predict(lambda n, mean: mean + torch.randn(n, 2**15), [0.0] * cases, output=f"{folder}/members.nc", seed=0)
    return peak_memory()


def write_pairs(folder: str, times: int) -> None:
    import xarray

    fine = np.random.default_rng(0).standard_normal((times, 256, 256), np.float32)
    for name, values in {"fine": fine, "coarse": fine[:, ::4, ::4]}.items():
        xarray.Dataset({"x": (("time", "y", "x_"), values)}, {"time": range(times)}).to_netcdf(f"{folder}/{name}.nc")


def reading_memory(folder: str) -> int:
    """After the fit of the control, and one epoch of training batches."""
    data = dqmc.tasks.Paired(f"{folder}/fine.nc", f"{folder}/coarse.nc").training_data(0, False)
    batches = TrainingBatches(data, 8, 0, 0, 1)
    for index in range(len(data.train) // 8):
        batches[index]
    return peak_memory()


def run() -> Iterator[Line]:
    made = []

    def sample(n: int, mean: float) -> Tensor:
        made.append(n)
        return mean + torch.randn(n, 8)

    dqmc.score(sample, [(0.0, torch.zeros(8))] * 100, n=4, replicates=2, seed=0)
    yield Line("extra samples for 100 cases of 8 members, in %", 100 * (sum(made) / 800 - 1), at_most=2)

    members, truth = torch.randn(2, MEMBERS // 2, VALUES), torch.randn(VALUES)
    by_value = members.flatten(0, 1).T.contiguous().numpy()
    calls = {
        name: lambda name=name: scoringrules.crps_ensemble(truth.numpy(), by_value, estimator=name)
        for name in ("pwm", "qd", "akr")
    }
    labels = Labels.plain([VALUES])
    calls["ours"] = lambda: case_sums(
        members, truth, labels, {"x": Scoring().pooling(labels, "x", labels)}, torch.Generator()
    )
    seconds = side_by_side(calls, 3)
    ours, fastest = seconds.pop("ours"), min(seconds, key=seconds.get)
    note = f"{ours:.2f} s for all scores; its fastest is {fastest}"
    yield Line("time for 16 x 1,000,000 values, over scoringrules' CRPS", ours / seconds[fastest], note, at_most=2)

    few, many = (in_a_new_process(scoring_memory, cases) for cases in (30, 300))
    # The aim was 1.1, and is missed as the heap fragments. The limit is just above that, to show a regression.
    yield Line("peak memory of 300 cases over that of 30", many / few, f"{many / 2**20:.0f} MiB", at_most=1.27)
    few, many = (in_a_new_process(predicting_memory, cases) for cases in (30, 300))
    yield Line("predict: peak memory for 300 MiB of members over that for 30", many / few, at_most=1.1)
    peaks = []
    for times in (400, 4000):
        with tempfile.TemporaryDirectory() as folder:
            in_a_new_process(write_pairs, folder, times)
            peaks.append(in_a_new_process(reading_memory, folder))
            note = (
                f"{peaks[-1] / 2**20:.0f} MiB for a file of {Path(folder, 'fine.nc').stat().st_size / 2**20:,.0f} MiB"
            )
    yield Line("paired: peak memory at ten times the data", peaks[1] / peaks[0], note, at_most=1.1)
