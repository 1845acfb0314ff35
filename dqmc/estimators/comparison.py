"""`dqmc.compare`: whether quasi-Monte Carlo pays on a given model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError, check_integer
from dqmc.estimators.densities import LogProb
from dqmc.estimators.estimation import as_transport, check_f, estimate, planned_sampler, showing_work, with_target
from dqmc.estimators.ratios import Interval, variance_ratio
from dqmc.estimators.result import Result
from dqmc.formatting import with_interval
from dqmc.samplers import Sampler
from dqmc.samplers.points import Purpose, chosen_seed, integer_seed
from dqmc.transport import Transport


class Comparison(dict[str, Interval]):
    """Each method's variance reduction against IID at equal cost, with `value`, `low` and `high`."""

    seed: int

    def __repr__(self) -> str:
        width = max([14, *(len(name) + 2 for name in self)])
        lines = [f"{'sampler':<{width}}variance reduction against IID at equal cost [95% interval]"]
        for name, (value, low, high) in sorted(self.items(), key=lambda item: -item[1].value):
            assert low is not None and high is not None
            verdict = "pays" if low > 1 else "harms" if high < 1 else "undecided"
            lines.append(f"{name:<{width}}{with_interval(value, low, high)}: {verdict}")
        return "\n".join(lines)


def compare(
    f: Callable[[Tensor], Any],
    transport: Transport | Callable[[Tensor], Tensor],
    *,
    samplers: Sequence[str | Sampler] = ("sobol", "lhs", "antithetic"),
    n: int = 32,
    replicates: int = 16,
    seed: int | None = None,
    log_prob: LogProb | Distribution | None = None,
    estimator: str = "auto",
    batch_size: int | None = None,
    latent_shape: int | Sequence[int] | None = None,
    control_steps: int | Sequence[int] | str | None = None,
) -> Comparison:
    """Find out whether RQMC points pay on a model: run independent (IID) points and each of `samplers`.

    A method's variance reduction is IID's variance times its cost, over the same product for the method. A reduction
    of 4 means that IID needs 4 times the work for the same error. For an array-valued f, the variances of its
    components are added. The interval allows for the heavy tails that the replicates show.

    Args:
        f: As for `estimate`.
        transport: As for `estimate`.
        samplers: The kinds of points to try. Each costs `n * replicates` samples, and so does IID.
        n: Points in a replicate.
        replicates: At least 4; more make the intervals narrower.
        seed: The same seed gives the same result. By default it comes from PyTorch's global generator.
        log_prob: As for `estimate`.
        estimator: As for `estimate`.
        batch_size: As for `estimate`.
        latent_shape: As for `estimate`.
        control_steps: Also try this, with automatic points, under the name "multilevel".

    Examples:
        >>> transport = dqmc.from_sampler(lambda n: torch.randn(n, 100).tanh())
        >>> dqmc.compare(lambda x: x, transport, samplers=["auto"])["auto"].low > 100
        True
    """
    replicates, first_seed = check_integer("replicates", replicates, minimum=4), chosen_seed(seed)
    check_f(f)
    transport, log_prob = with_target(as_transport(transport, latent_shape), log_prob, estimator)
    samplers = [samplers] if isinstance(samplers, str) else samplers
    methods: dict[str, dict[str, Any]] = {}
    for sampler in samplers:
        methods[sampler if isinstance(sampler, str) else repr(sampler)] = {"sampler": planned_sampler(sampler)}
    if control_steps is not None:
        methods["multilevel"] = {"control_steps": control_steps}
    options: dict[str, Any] = {"n": n, "replicates": replicates, "batch_size": batch_size, "log_prob": log_prob}

    def run(number: int, method: dict[str, Any]) -> Result:
        stream = integer_seed(first_seed, Purpose.REPLICATE, number)  # the interval assumes independent methods
        return estimate(f, transport, base="gaussian", rotation="none", seed=stream, **method, **options)

    with showing_work("Comparing", transport, (1 + len(methods)) * check_integer("n", n) * replicates):
        baseline = run(0, {"sampler": "iid"})
        if not (baseline.values - baseline.values[0]).nan_to_num(0.0).any():
            raise DqmcError("f has the same mean in every IID replicate, so there is no variance to reduce. Check f.")
        results = {name: run(number, method) for number, (name, method) in enumerate(methods.items(), 1)}
    comparison = Comparison({name: _variance_reduction(baseline, result) for name, result in results.items()})
    comparison.seed = first_seed
    return comparison


def _variance_reduction(baseline: Result, method: Result) -> Interval:
    """(V_baseline C_baseline) / (V_method C_method), for one replicate's total variance V and network calls C."""
    ratio = variance_ratio(baseline.values.nan_to_num(0.0).numpy(), method.values.nan_to_num(0.0).numpy())
    if ratio is None:  # the method is exact
        return Interval(math.inf, math.inf, math.inf)
    baseline_calls = baseline.network_calls / baseline.replicates
    method_calls = method.network_calls / method.replicates
    return ratio.times(baseline_calls / method_calls)
