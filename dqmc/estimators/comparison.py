"""`dqmc.compare`: whether quasi-Monte Carlo pays on a given model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.estimation import as_transport, estimate
from dqmc.estimators.integrands.densities import LogProb
from dqmc.estimators.uncertainty.ratios import Interval, variance_ratio
from dqmc.samplers import Sampler, as_sampler
from dqmc.samplers.streams import Purpose, integer_seed
from dqmc.transport import Transport


class Comparison(dict[str, Interval]):
    """Each sampler's variance reduction against IID, with `value`, `low` and `high`."""

    def __repr__(self) -> str:
        lines = [f"{'sampler':<14}variance reduction against IID (95% interval)"]
        for name, (value, low, high) in self.items():
            assert low is not None and high is not None
            verdict = "pays" if low > 1 else "harms" if high < 1 else "undecided"
            lines.append(f"{name:<14}{value:.3g} ({low:.3g} to {high:.3g}): {verdict}")
        return "\n".join(lines)


def compare(
    f: Callable[[Tensor], Any],
    transport: Transport | Callable[[Tensor], Tensor],
    *,
    samplers: Sequence[str | Sampler] = ("sobol", "lhs", "antithetic"),
    n: int = 32,
    replicates: int = 16,
    seed: int = 0,
    log_prob: LogProb | Distribution | None = None,
    batch_size: int | None = None,
    latent_shape: int | Sequence[int] | None = None,
) -> Comparison:
    """Run IID and each of `samplers` at a small `n`, for (1 + len(samplers)) * n * replicates samples in all.

    A reduction of 4 means that IID needs 4 times as many samples for the same error. For an array-valued f the
    variances of its components are added.
    """
    check_integer("replicates", replicates, minimum=4)
    transport = as_transport(f, transport, latent_shape)
    samplers = [samplers] if isinstance(samplers, str) else samplers
    named = {s if isinstance(s, str) else repr(s): as_sampler(s) for s in samplers}
    options: dict[str, Any] = {"n": n, "replicates": replicates, "batch_size": batch_size, "log_prob": log_prob}

    def values(sampler: str | Sampler, number: int) -> Any:
        stream = integer_seed(seed, Purpose.REPLICATE, number)  # the interval assumes independent samplers
        result = estimate(f, transport, sampler=sampler, base="gaussian", rotation="none", seed=stream, **options)
        return result.values.numpy()

    baseline = values("iid", 0)
    if (baseline == baseline[0]).all():
        raise DqmcError("f has the same mean in every IID replicate, so there is no variance to reduce. Check f.")
    exact = Interval(math.inf, math.inf, math.inf)
    ratios = (variance_ratio(baseline, values(sampler, i)) or exact for i, sampler in enumerate(named.values(), 1))
    return Comparison(zip(named, ratios, strict=True))
