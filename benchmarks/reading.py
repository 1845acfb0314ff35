"""A CmdStan file of 127 MiB, against numpy.loadtxt."""

import multiprocessing
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import Line, peak_memory, side_by_side
from dqmc.apps.posteriors.draws import read_draws

COLUMNS, BYTES = 20, 127 * 2**20


def memory_to_read(path: Path) -> int:
    read_draws(path)
    return peak_memory()


def run() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        path, values = Path(folder) / "output.csv", np.random.default_rng(0).normal(size=(10_000, COLUMNS))
        block = "".join(",".join(f"{value:.6g}" for value in row) + "\n" for row in values)
        header = ",".join(["lp__", *(f"theta.{column}" for column in range(1, COLUMNS))])
        path.write_text(f"{header}\n# Adaptation terminated\n{block * (BYTES // len(block))}# Elapsed Time: 1 s\n")
        calls = {"dqmc": lambda: read_draws(path), "NumPy": lambda: np.loadtxt(path, delimiter=",", skiprows=1)}
        seconds = side_by_side(calls, rounds=2)
        yield Line(
            "time over numpy.loadtxt's", seconds["dqmc"] / seconds["NumPy"], f"{seconds['dqmc']:.1f} s", at_most=2
        )
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield Line("peak memory of the whole process, GB", pool.apply(memory_to_read, (path,)) / 1e9, at_most=1)
