"""Solvers for a model of paired fields, against a converged solution from the same noise.

python -m benchmarks.paired_solvers CHECKPOINT CONDITION_FILES...
"""

import sys

import torch
from torch import Tensor

import dqmc
from dqmc.transport import DDIM, Euler, Heun, Solver

CONVERGED = Heun(48, "quadratic")
SOLVERS = [DDIM(32, "quadratic"), DDIM(16, "quadratic"), DDIM(16), Euler(16), Heun(8, "quadratic")]
TIMES, MEMBERS = 8, 4


def main(checkpoint: str, files: list[str]) -> None:
    model = dqmc.load(checkpoint).uncalibrated()
    conditions = model.conditions_in(files)
    last_tenth = torch.linspace(0.9 * len(conditions), len(conditions) - 1, TIMES).long().tolist()
    z = dqmc.randn(TIMES * MEMBERS, model.latent_shape, sampler="iid", seed=0).split(MEMBERS)

    def members(solver: Solver) -> Tensor:
        pairs = zip(last_tenth, z, strict=True)
        return torch.stack([model.using(solver).given(conditions[time])(own) for time, own in pairs])

    converged = members(CONVERGED)
    variance = converged.var(1).nanmean()
    for solver in SOLVERS:
        x = members(solver)
        error, spread = (float((each.nanmean() / variance).sqrt()) for each in ((x - converged) ** 2, x.var(1)))
        print(f"{solver}: {model.using(solver).calls_per_sample()} calls, error {error:.2f}, spread {spread:.2f}")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
