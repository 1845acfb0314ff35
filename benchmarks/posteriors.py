"""`dqmc.fit` and `dqmc.estimate` with their defaults, on densities whose answers are known."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch

import dqmc
from benchmarks.measuring import Line, rmse, timed
from benchmarks.targets import TARGETS
from examples import eight_schools

# By quadrature.
SCHOOLS, SCHOOLS_EVIDENCE = torch.tensor([4.396821, 3.597705, 6.211884], dtype=torch.float64), -31.311347
# Where a cheap rung is nearly exact, its wide base costs some precision.
FLOORS = {"correlated Gaussian, 30-D": 0.55, "gammas, 30-D": 0.9}
RECIPE = {"base": "gaussian", "rotation": "none"}


def schools() -> Iterator[Line]:
    log_prob, positive = eight_schools.log_prob, torch.distributions.constraints.positive
    transport, fitting = timed(partial(dqmc.fit, log_prob=log_prob, dim=10, constraints={1: positive}))
    estimate = partial(dqmc.estimate, eight_schools.quantities, transport, log_prob=log_prob)
    result, estimating = timed(estimate)
    yield Line("eight schools: seconds to fit and estimate", fitting + estimating, repr(result), at_most=180)
    widths = ((result.value - SCHOOLS).abs() / result.half_width()).tolist()
    t_quantile = (result.half_width() / result.stderr)[0].item()
    widths.append(abs(result.log_normalizer - SCHOOLS_EVIDENCE) / (t_quantile * result.log_normalizer_stderr))
    yield Line("eight schools: largest of 4 errors, in 95% half-widths", max(widths), at_most=1)
    yield Line("eight schools: ESS", result.ess, result.latent, at_least=0.7)
    ours, iid = (rmse(estimate(replicates=32, **options), SCHOOLS) for options in ({}, RECIPE | {"sampler": "iid"}))
    each = ", ".join(f"{ratio:.1f}" for ratio in (iid / ours).tolist())
    yield Line("eight schools: IID's RMSE over ours, least of 3, 32 replicates", (iid / ours).min().item(), each, 2.5)


def run() -> Iterator[Line]:
    yield from schools()
    for name, target in TARGETS.items():
        n = 4096 if target.dim < 10 else 1024  # a Jacobian costs dim passes
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", dqmc.DqmcWarning)
            transport, seconds = timed(partial(dqmc.fit, log_prob=target.log_prob, dim=target.dim))
            estimate = partial(dqmc.estimate, target.f, transport, log_prob=target.log_prob, n=n)
            result = estimate()
        with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
            sobol, iid = (rmse(estimate(sampler=sampler, **RECIPE), target.truth) for sampler in ("sobol", "iid"))
        ours, miss = rmse(result, target.truth), abs(result.value - target.truth) / result.half_width()
        note = f"{transport.rung}, {transport.evaluations:,} calls, {seconds:.0f} s, "
        note += f"n {n}, ESS {result.ess:.2f}, error {miss:.1f} half-widths, {len(warned)} warning(s)"
        floor = FLOORS.get(name, 1)
        yield Line(f"{name}: IID's RMSE over the default's", (iid / ours).item(), note)
        yield Line(f"{name}: untuned Sobol' RMSE over the default's", (sobol / ours).item(), result.latent, floor)
