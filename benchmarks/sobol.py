"""256 x 40,960 normals in two Sobol' blocks, scrambling included, against the other libraries."""

from collections.abc import Iterator

import numpy as np
import qmcpy
import torch
from scipy.special import ndtri
from scipy.stats import qmc

import dqmc
from benchmarks.measuring import Line, side_by_side

N, BLOCKS = 256, (21_201, 19_759)
DIM = sum(BLOCKS)


def pytorch() -> torch.Tensor:
    blocks = [torch.quasirandom.SobolEngine(dim, scramble=True, seed=dim).draw(N) for dim in BLOCKS]
    return torch.special.ndtri(torch.cat(blocks, dim=1))


def run() -> Iterator[Line]:
    nested = dqmc.samplers.BlockedSobol(scramble="nested")
    seconds = side_by_side(
        {
            "dqmc": lambda: dqmc.randn(N, DIM, seed=0),
            "torch.randn": lambda: torch.randn(N, DIM),
            "nested": lambda: dqmc.randn(N, DIM, sampler=nested, seed=0),
            "auto": lambda: dqmc.randn(N, DIM, sampler="auto", seed=0),
            "PyTorch": pytorch,
            "SciPy": lambda: ndtri(np.hstack([qmc.Sobol(dim, seed=dim).random(N) for dim in BLOCKS])),
            "QMCPy": lambda: ndtri(np.hstack([qmcpy.DigitalNetB2(dim, seed=dim)(N) for dim in BLOCKS])),
        }
    )
    ours = seconds["dqmc"]
    for rival, target in (("PyTorch", 10), ("SciPy", 6), ("QMCPy", 6)):
        yield Line(f"speed-up over {rival} with ndtri", seconds[rival] / ours, f"{seconds[rival]:.2f} s", target)
    yield Line("time over torch.randn's", ours / seconds["torch.randn"], f"{ours * 1e3:.0f} ms", at_most=2.5)
    yield Line("nested scramble's time over the linear one's", seconds["nested"] / ours)
    yield Line("auto's Latin hypercube: time over torch.randn's", seconds["auto"] / seconds["torch.randn"], at_most=2.5)
