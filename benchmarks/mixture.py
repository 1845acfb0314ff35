"""Accuracy on the paper's mixture: what each idea is worth, and the seconds to reach an RMSE of 0.002."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import qmcpy
import torch

import dqmc
from benchmarks.measuring import Line, rmse, timed, trained
from benchmarks.targets import squared_norm
from dqmc.estimators import AutomaticBase, AutomaticSampler, Importance
from dqmc.estimators.integrand import Integrand
from dqmc.estimators.plan import Plan
from dqmc.estimators.rounds import run_rounds
from dqmc.estimators.tuning import tune
from dqmc.samplers import PointSet
from dqmc.samplers.points import Seed
from dqmc.tasks import GaussianMixture

N, REPLICATES, GOAL, TRUTH, PAPER_STEPS = 8192, 20, 0.002, 20.0, 2000
RECIPE = {"sampler": "sobol", "base": "gaussian", "rotation": "none"}


class InterlacedPoints(PointSet):
    def __init__(self, n: int, dim: int, seed: Seed) -> None:
        super().__init__(n, dim, "cpu")
        u = qmcpy.DigitalNetB2(dim, alpha=2, seed=int(seed.generate_state(1)[0]))(n)
        self.table = torch.from_numpy((np.floor(u * 2**32) - 2**31).astype(np.int32))

    def cells(self, start: int, stop: int) -> torch.Tensor:
        return self.table[start:stop].clone()


class Interlaced:
    """QMCPy's second-order net, as a rival for the lattice."""

    extensible = False

    def points(self, n: int, dim: int, seed: Seed, device: object = "cpu") -> PointSet:
        return InterlacedPoints(n, dim, seed)


def estimate(transport: dqmc.transport.Transport, **options: object) -> dqmc.Result:
    defaults = {"log_prob": GaussianMixture().log_prob, "normalized": True, "n": N, "replicates": REPLICATES}
    return dqmc.estimate(squared_norm, transport, **defaults | options)


def run() -> Iterator[Line]:
    transport = trained("gmm")
    recipe = rmse(estimate(transport, replicates=60, **RECIPE), TRUTH).item()
    yield Line("RMSE of the published recipe at 8 steps, 60 replicates", recipe)
    ideas = {
        "self-normalized (the weight as a control variate)": RECIPE | {"normalized": False},
        "nested scramble": RECIPE | {"sampler": dqmc.samplers.Sobol("nested")},
        "rotation": RECIPE | {"rotation": "jacobian"},
        "wide base": RECIPE | {"base": "wide"},
        "wide base, rotation": RECIPE | {"base": "wide", "rotation": "jacobian"},
        "logistic base, rotation": RECIPE | {"base": "logistic", "rotation": "jacobian"},
        "Student t base, rotation": RECIPE | {"base": "student_t", "rotation": "jacobian"},
        "interlaced net, wide base, rotation": {"sampler": Interlaced(), "base": "wide", "rotation": "jacobian"},
        "lattice, wide base": {"sampler": "lattice", "base": "wide", "rotation": "none"},
    }
    for name, options in ideas.items():
        yield Line(f"RMSE, {name}", rmse(estimate(transport, **options), TRUTH).item())
    tuned = estimate(transport)
    yield Line("RMSE, tuned", rmse(tuned, TRUTH).item(), tuned.latent, at_most=6e-4)
    bounded = trained("gmm", "network=bounded_mlp", model="gmm_bounded")
    yield Line("RMSE, bounded MLP, published recipe", rmse(estimate(bounded, **RECIPE), TRUTH).item())
    yield Line("RMSE, bounded MLP, tuned", rmse(estimate(bounded), TRUTH).item())
    yield from time_to_goal(transport)


def tuned_seconds(transport: dqmc.transport.FlowTransport, seed: int) -> tuple[float, float]:
    """The whole pilot of a default call, and the smallest set with its choice that reaches the goal."""
    integrand = Integrand(squared_norm, transport, GaussianMixture().log_prob)
    tuned = tune(integrand, Plan(AutomaticSampler(), Importance(), 4096, 16, seed, AutomaticBase(), "auto"))
    for n in (2**power for power in range(8, 17)):
        curve = run_rounds(tuned.integrand, Plan(tuned.plan.sampler, Importance(), n, REPLICATES, seed))
        if rmse(curve.results[0], TRUTH) <= GOAL:
            return tuned.seconds, curve.seconds / REPLICATES
    raise RuntimeError("The tuned method did not reach the goal.")


def time_to_goal(transport: dqmc.transport.FlowTransport) -> Iterator[Line]:
    """Seconds for one estimate whose RMSE is the goal. A pilot's length and choice are random, so they are averaged."""
    pilot, alone = np.mean([tuned_seconds(transport, seed) for seed in range(10)], axis=0)
    ours = pilot + alone
    yield Line("seconds to RMSE 0.002, tuned, mean of 10 seeds", ours, f"{pilot:.2f} s of it is the pilot")

    # The paper's recipe is credited with its published RMSE at N = 8,192; a hundredth of its steps is timed.
    _, seconds = timed(partial(estimate, transport, steps=PAPER_STEPS // 100, replicates=4, **RECIPE))
    paper = seconds / 4 * 100
    yield Line("speed-up over the paper's recipe (extrapolated from 20 steps)", paper / ours, f"{paper:.0f} s", 200)
    iid, seconds = timed(partial(estimate, transport, **RECIPE | {"sampler": "iid"}))
    needed = seconds / REPLICATES * (rmse(iid, TRUTH).item() / GOAL) ** 2
    yield Line("speed-up over IID at 8 steps (extrapolated at rate 1/2)", needed / ours, f"{needed:.0f} s")
