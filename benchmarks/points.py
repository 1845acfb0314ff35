"""Each kind of points on each of our models: variance reduction for the mean field, and for the squared deviations."""

from collections.abc import Iterator

import torch

import dqmc
from benchmarks.measuring import Line, trained
from dqmc.estimators.ratios import Interval, variance_ratio
from dqmc.tasks.vorticity import Vorticity
from dqmc.transport import Transport

NAMED = ("sobol", "lhs", "antithetic")


def reductions(transport: Transport, n: int, replicates: int) -> dict[str, list[Interval]]:
    drawn = {
        name: dqmc.ensemble(transport, n, replicates, sampler=name, seed=seed)
        for seed, name in enumerate(("iid", "auto", *NAMED))
    }
    samples = {name: members.samples.double() for name, members in drawn.items()}
    paid = {name: drawn["iid"].run.network_calls / members.run.network_calls for name, members in drawn.items()}
    centre = torch.stack([x.mean((0, 1)) for x in samples.values()]).mean(0)
    fields = {name: (x.mean(1).numpy(), (x - centre).square().mean(1).numpy()) for name, x in samples.items()}
    baseline = fields.pop("iid")
    return {
        name: [ratio.times(paid[name]) for ratio in map(variance_ratio, baseline, found)]
        for name, found in fields.items()
    }


def run() -> Iterator[Line]:
    digits, jet = trained("mnist", "task.mirrors=[]").accelerated(precision="auto"), trained("vorticity")
    cases = {
        "mixture, N = 256": (trained("gmm"), 256, 64),
        "MNIST, 8 DDIM steps, N = 64": (digits, 64, 12),
        "MNIST, 16 DDPM steps, N = 32": (digits.using("ddpm", steps=16), 32, 12),
        "vorticity, N = 32": (jet.given(Vorticity().contexts(1, False)[0].condition), 32, 8),
    }
    for name, case in cases.items():
        found = reductions(*case)
        for index, quantity in enumerate(("mean", "spread")):
            each = "; ".join("{} {:.3g} [{:.3g}, {:.3g}]".format(key, *both[index]) for key, both in found.items())
            # On a symmetric target an antithetic pair has the exact mean, which no other points can match.
            rivals = [key for key in NAMED if key != "antithetic" or not name.startswith("mixture")]
            rival = 1 if index else max(found[key][0].low for key in rivals)
            label = f"{name}, {quantity}: auto's upper limit over {'IID' if index else 'the best lower one'}"
            yield Line(label, found["auto"][index].high / rival, each, at_least=1)
        if name.startswith("mixture"):
            yield Line(f"{name}: auto's gain for the mean", found["auto"][0].value, at_least=70)
