"""`auto` on google/ddpm-cifar10-32 at 20 DDIM steps and n = 128, against independent points and antithetic pairs.

One run measures all three. Each member has the model's law, so the members' variance over n is that of independent
points, and the variance of the pairs' means over n / 2 is that of antithetic pairs. Only `auto` pays for its pilot.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import dqmc
from benchmarks.measuring import Line, timed
from dqmc.estimators.ratios import Interval, variance_ratio
from dqmc.tasks import Pretrained

MODEL, STEPS, N, REPLICATES = "google/ddpm-cifar10-32", 20, 128, 8
QUANTITIES: dict[str, Callable[[Tensor], Tensor]] = {
    "mean image": lambda x: x,
    "channel means": lambda x: x.mean((2, 3)),
    "second moment": lambda x: (2 * x - 1).square(),
    "contrast": lambda x: x.std((1, 2, 3)),
}


def ratio(above: Tensor, below: Tensor) -> Interval:
    found = variance_ratio(above.numpy(), below.numpy())
    assert found is not None
    return found


def lines(members: dqmc.Ensemble) -> Iterator[Line]:
    assert members.run.mirrored, f"auto chose {members.run.latent}"
    paid = N * REPLICATES * STEPS / members.run.network_calls
    for name, f in QUANTITIES.items():
        values = f(members.samples.flatten(0, 1).double()).reshape(REPLICATES * N // 2, 2, -1)
        # Each of these has the variance of one replicate's mean.
        iid, antithetic = values[:, 0] / N**0.5, values.mean(1) / (N / 2) ** 0.5
        auto = values.view(REPLICATES, N, -1).mean(1)
        gain, lead = ratio(iid, auto).times(paid), ratio(antithetic, auto).times(paid)
        is_target = name == "mean image"
        note = "[{1:.3g}, {2:.3g}]; antithetic pairs {3:.3g} [{4:.3g}, {5:.3g}]".format(*gain, *ratio(iid, antithetic))
        yield Line(f"{name}: auto's gain", gain.value, note, at_least=14 if is_target else 1)
        if is_target:
            yield Line(f"{name}: auto over antithetic pairs", lead.value, f"[{lead.low:.3g}, {lead.high:.3g}]", 1.3)


def run() -> Iterator[Line]:
    transport = (
        Pretrained(folder=MODEL, steps=STEPS, scheduler="DDIMScheduler").own_model(torch.device("cpu")).transport
    )
    members, seconds = timed(lambda: dqmc.ensemble(transport, N, REPLICATES, seed=0))
    yield from lines(members)
    _, noise_seconds = timed(
        lambda: [dqmc.randn(N, (3, 32, 32), sampler="mirrored", seed=r) for r in range(REPLICATES)]
    )
    yield Line("% of the time for making the noise", 100 * noise_seconds / seconds, at_most=5)
