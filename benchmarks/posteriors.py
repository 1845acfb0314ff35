"""`dqmc.fit` and `dqmc.estimate` with their defaults, on densities whose answers are known."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import torch
from torch.distributions import constraints

import dqmc
from benchmarks.measuring import Line, rmse, timed
from benchmarks.targets import TARGETS, Target, clutter
from examples import eight_schools

# By quadrature.
SCHOOLS, SCHOOLS_EVIDENCE = torch.tensor([4.396821, 3.597705, 6.211884], dtype=torch.float64), -31.311347
# Where a cheap rung is nearly exact, its wide base costs some precision. These floors are just under known misses.
FLOORS = {"correlated Gaussian, 30-D": 0.55, "gammas, 30-D": 0.7}
# A skewed fit varies much with its seed, and with the processor's rounding. A network takes too long to repeat.
FITS = 8
RECIPE = {"base": "gaussian", "rotation": "none"}

fit_schools = partial(dqmc.fit, log_prob=eight_schools.log_prob, dim=10, constraints={1: constraints.positive})
estimate_schools = partial(dqmc.estimate, eight_schools.quantities, log_prob=eight_schools.log_prob)


def schools_over_iid(seed: int) -> list[float]:
    """IID points' RMSE over the default's, for each quantity, from one fit and 32 replicates."""
    estimate = partial(estimate_schools, fit_schools(seed=seed), replicates=32, seed=seed)
    with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
        ours, iid = estimate(), estimate(sampler="iid", **RECIPE)
    return (rmse(iid, SCHOOLS) / rmse(ours, SCHOOLS)).tolist()


def schools() -> Iterator[Line]:
    transport, fitting = timed(fit_schools)
    result, estimating = timed(partial(estimate_schools, transport))
    yield Line("eight schools: seconds to fit and estimate", fitting + estimating, repr(result), at_most=180)
    widths = ((result.value - SCHOOLS).abs() / result.half_width()).tolist()
    t_quantile = (result.half_width() / result.stderr)[0].item()
    widths.append(abs(result.log_normalizer - SCHOOLS_EVIDENCE) / (t_quantile * result.log_normalizer_stderr))
    yield Line("eight schools: largest of 4 errors, in 95% half-widths", max(widths), at_most=1)
    yield Line("eight schools: ESS", result.ess, result.latent, at_least=0.7)
    by_quantity = zip(*map(schools_over_iid, range(FITS)), strict=True)
    for name, ratios in zip(("mu", "tau", "theta_1"), by_quantity, strict=True):
        yield over_fits(f"eight schools, {name}: IID's RMSE over the default's", ratios, 2.5)


class Fit(NamedTuple):
    """One fit, and one estimate through it. `over_iid` and `over_sobol` are those points' RMSE over the default's.

    `undefended` is the same without the base's defensive part, if it has one.
    """

    rung: str
    calls: int
    seconds: float
    ess: float
    over_iid: float
    over_sobol: float
    half_widths: float
    has_warned: bool
    undefended: float | None


def fitted(target: Target, seed: int) -> Fit:
    n = 4096 if target.dim < 10 else 1024  # a Jacobian costs dim passes
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", dqmc.DqmcWarning)
        transport, seconds = timed(partial(dqmc.fit, log_prob=target.log_prob, dim=target.dim, seed=seed))
        estimate = partial(dqmc.estimate, target.f, transport, log_prob=target.log_prob, n=n, seed=seed)
        result = estimate()
    with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):
        others = [estimate(sampler=sampler, **RECIPE) for sampler in ("iid", "sobol")]
        undefended = over_undefended(target.f, transport, target.truth, n=n, seed=seed)
    ratios = [(rmse(other, target.truth) / rmse(result, target.truth)).item() for other in others]
    half_widths = abs(result.value - target.truth) / result.half_width()
    return Fit(
        transport.rung, transport.evaluations, seconds, result.ess, *ratios, half_widths, bool(warned), undefended
    )


def over_undefended(f: Callable[[Any], Any], transport: Any, truth: float, **options: int) -> float | None:
    if not transport.proposal.far_laws:
        return None
    bare = copy.copy(transport)
    bare.proposal = bare.proposal._replace(far_laws=())
    without, ours = (rmse(dqmc.estimate(f, model, **options), truth) for model in (bare, transport))
    return (without / ours).item()


def over_fits(label: str, ratios: tuple[float, ...], floor: float = -math.inf) -> Line:
    return Line(label, geometric_mean(ratios), f"from {min(ratios):.2g} to {max(ratios):.2g}", at_least=floor)


def run() -> Iterator[Line]:
    yield from schools()
    for name, target in (TARGETS | {"clutter, 1-D": clutter(1), "clutter, 5-D": clutter(5)}).items():
        fits = [fitted(target, seed=0)]
        if fits[0].rung != "network":
            fits += [fitted(target, seed) for seed in range(1, FITS)]
        rungs, calls, seconds, ess, over_iid, over_sobol, half_widths, has_warned, undefended = zip(*fits, strict=True)
        note = f"{dict(Counter(rungs))}; medians: {median(seconds):.1f} s, ESS {median(ess):.2f}"
        yield Line(f"{name}: density calls, median of {len(fits)}", median(calls), note)
        yield over_fits(f"{name}: IID's RMSE over the default's", over_iid)
        yield over_fits(f"{name}: untuned Sobol' RMSE over the default's", over_sobol, FLOORS.get(name, 1))
        covered = sum(each <= 1 for each in half_widths)
        yield Line(f"{name}: intervals that cover", covered, f"at most {max(half_widths):.1f} half-widths off")
        yield Line(f"{name}: runs that warn", sum(has_warned))
        if ratios := tuple(filter(None, undefended)):
            yield over_fits(f"{name}: RMSE without the defensive part over with it, in {len(ratios)} fits", ratios)
