"""The variance of MNIST's pixel mean against IID's at equal cost, with a rotation and with a control variate."""

from collections.abc import Iterator

import torch
from scipy import stats

import dqmc
from benchmarks.measuring import Line, trained
from dqmc.estimators.plan import POINTS_PER_CORRECTION

N, REPLICATES, CONTROL_STEPS = 256, 32, 4
GRADIENT_PASSES = 3


def pixel_mean(x: torch.Tensor) -> torch.Tensor:
    return x.double().flatten(1).mean(1)


def run() -> Iterator[Line]:
    model = trained("mnist", "task.mirrors=[]").accelerated(precision="auto")
    for steps, control in ((8, None), (32, CONTROL_STEPS)):
        transport = model.using(steps=steps)
        # IID's variance is that of one sample over their number, and the two moments give it precisely.
        moments = dqmc.estimate(
            lambda x: torch.stack([pixel_mean(x), pixel_mean(x) ** 2], 1),
            transport,
            n=N * 8 // steps,
            replicates=REPLICATES,
            sampler="sobol",
            seed=0,
        )
        one_sample = (moments.value[1] - moments.value[0] ** 2).item()
        yield gain(f"{steps} steps: Sobol'", one_sample / moments.stderr[0].item() ** 2 / (moments.n * REPLICATES))
        for rotation in ("none", "gradient") if control else ("gradient",):
            options = {"sampler": "sobol", "rotation": rotation, "control_steps": control}
            result = dqmc.estimate(pixel_mean, transport, n=N, replicates=REPLICATES, **options)
            each = control + (steps + control) / POINTS_PER_CORRECTION if control else steps
            work = N * REPLICATES * each + result.pilot_evaluations * GRADIENT_PASSES * (control or steps)
            name = (
                f"{steps} steps: Sobol'"
                + f", {control}-step control" * bool(control)
                + ", rotation" * (rotation != "none")
            )
            yield gain(name, one_sample / (work / steps) / result.stderr**2)


def gain(name: str, ratio: float) -> Line:
    low, high = (ratio * quantile / (REPLICATES - 1) for quantile in stats.chi2(REPLICATES - 1).interval(0.95))
    return Line(name, ratio, f"95% interval {low:.1f} to {high:.1f}")
