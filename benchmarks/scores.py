"""`dqmc.score` and `experiment=paired`: extra samples, time, memory, and the coverage of error bars over dates."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scoringrules
import torch
from scipy import signal
from torch import Tensor

import dqmc
from benchmarks.measuring import Line, in_a_new_process, peak_memory, side_by_side
from dqmc.estimators.scores.case_sums import case_sums
from dqmc.estimators.scores.pooling import Scoring
from dqmc.estimators.uncertainty.serial import over_cases
from dqmc.labelled.labels import Labels
from dqmc.training.batches import TrainingBatches

MEMBERS, VALUES, SEEDS = 16, 10**6, 400


def scoring_memory(cases: int) -> int:
    dqmc.score(lambda n, mean: mean + torch.randn(n, 2**16), ((0.0, torch.randn(2**16)) for _ in range(cases)))["crps"]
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


def autoregression(rng: np.random.Generator, shape: tuple[int, int], correlation: float) -> np.ndarray:
    shocks = rng.standard_normal(shape)
    shocks[1:] *= (1 - correlation**2) ** 0.5
    return signal.lfilter([1], [1, -correlation], shocks, axis=0)


def drift(rng: np.random.Generator, shape: tuple[int, int], share: float) -> np.ndarray:
    """This `share` of the variance has a memory of 100 days."""
    return share**0.5 * autoregression(rng, shape, 0.99) + (1 - share) ** 0.5 * rng.standard_normal(shape)


def cycle(rng: np.random.Generator, shape: tuple[int, int], period: int) -> np.ndarray:
    """A quarter of the variance is a sine wave of random phase."""
    phases = np.arange(shape[0])[:, None] / period + rng.random(shape[1])
    return 0.5**0.5 * np.sin(2 * np.pi * phases) + 0.75**0.5 * rng.standard_normal(shape)


# Each gives independent series (dates, count) with a mean of 0 and a variance of 1.
SERIES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "100 independent dates": lambda rng, count: autoregression(rng, (100, count), 0),
    "100 dates with a lag-one correlation of 0.6": lambda rng, count: autoregression(rng, (100, count), 0.6),
    "a slow drift beneath daily noise": lambda rng, count: drift(rng, (365, count), 0.3),
    "a weekly cycle": lambda rng, count: cycle(rng, (365, count), 7),
    "half of a yearly cycle": lambda rng, count: cycle(rng, (180, count), 365),
}
# Too weak or too slow to be told from noise within the series: these show the limit, and have no target.
HIDDEN_SERIES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "a weak drift, of a tenth of the variance": lambda rng, count: drift(rng, (365, count), 0.1),
    "a quarter of a yearly cycle": lambda rng, count: cycle(rng, (90, count), 365),
}


def coverage(name: str, seeds: int = SEEDS) -> tuple[float, float, float]:
    """The shares of the RMSE's 95% intervals that cover, that warn, and that do neither, for these squared errors."""
    squares = 6 + torch.from_numpy((SERIES | HIDDEN_SERIES)[name](np.random.default_rng(0), seeds))
    without_each = (squares.sum(0) - squares) / (len(squares) - 1)
    results = [over_cases(squares.mean(0)[[i]].sqrt(), without_each[:, [i]].sqrt(), 1, True) for i in range(seeds)]
    covers = np.array([bool((result.value - 6**0.5).abs() < result.half_width()) for result in results])
    warns = np.array([result.doubt is not None for result in results])
    return float(covers.mean()), float(warns.mean()), float((~covers & ~warns).mean())


def run() -> Iterator[Line]:
    made = []

    def sample(n: int, mean: float) -> Tensor:
        made.append(n)
        return mean + torch.randn(n, 8)

    dqmc.score(sample, [(0.0, torch.zeros(8))] * 100, n=4, replicates=2)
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
    yield Line("peak memory of 300 cases over that of 30", many / few, f"{many / 2**20:.0f} MiB", at_most=1.1)
    peaks = []
    for times in (400, 4000):
        with tempfile.TemporaryDirectory() as folder:
            in_a_new_process(write_pairs, folder, times)
            peaks.append(in_a_new_process(reading_memory, folder))
            note = (
                f"{peaks[-1] / 2**20:.0f} MiB for a file of {Path(folder, 'fine.nc').stat().st_size / 2**20:,.0f} MiB"
            )
    yield Line("paired: peak memory at ten times the data", peaks[1] / peaks[0], note, at_most=1.1)
    for name in SERIES | HIDDEN_SERIES:
        covered, warned, wrong = coverage(name)
        note = f"{covered:.0%} cover, and {warned:.0%} warn"
        yield Line(
            f"intervals that cover or warn, for {name}", 1 - wrong, note, at_least=0.85 if name in SERIES else None
        )
