"""Fit a file of samples and average under the fitted model: python examples/from_samples.py [FILE]"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import dqmc


def write_example(path):
    """A curved cloud whose columns have the means 0 and 1."""
    rng = np.random.default_rng(0)
    across = rng.normal(size=20000)
    draws = np.column_stack([across, across**2 + 0.5 * rng.normal(size=20000)])
    np.savetxt(path, draws, delimiter=",", header="across,along", comments="")


def main(path=None):
    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            write_example(path := Path(folder) / "draws.csv")
        transport = dqmc.fit(path, seed=0)
    result = dqmc.estimate(lambda x: x, transport, seed=0)
    for name, value, error in zip(transport.names or range(transport.dim), result.value, result.error, strict=True):
        print(f"{name}: {value:.4f} (standard error {error:.1e}, which leaves out the model's own bias)")
    return result


if __name__ == "__main__":
    main(*sys.argv[1:])
