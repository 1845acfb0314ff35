"""`dqmc.estimate`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError, DqmcWarning, check_choice
from dqmc.estimators.averaging.replicates import Curve, Runner, run_here, run_replicates
from dqmc.estimators.averaging.rules import Importance, Plain, SelfNormalized
from dqmc.estimators.integrands.control import ControlledIntegrand
from dqmc.estimators.integrands.densities import LogProb, as_log_prob
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.pilots.tuning import tune
from dqmc.estimators.plan import DEFAULT_N, AutomaticBase, AutomaticSampler, Plan
from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.diagnostics import doubts
from dqmc.samplers import Sampler, as_sampler
from dqmc.transport import Base, FlowTransport, Solver, Transport, bases
from dqmc.transport.maps import from_callable

FIRST_N = 256


def estimate(
    f: Callable[[Tensor], Any],
    transport: Transport | Callable[[Tensor], Tensor],
    *,
    log_prob: LogProb | Distribution | None = None,
    normalized: bool = False,
    n: int | None = None,
    replicates: int = 16,
    seed: int = 0,
    sampler: str | Sampler = "auto",
    base: str | Base = "auto",
    rotation: str | None = None,
    solver: str | Solver | None = None,
    steps: int | None = None,
    control_steps: int | None = None,
    abs_tol: float | None = None,
    rel_tol: float | None = None,
    max_n: int = 2**18,
    batch_size: int | None = None,
    allow_folds: bool = False,
    latent_shape: int | Sequence[int] | None = None,
) -> Result:
    """Estimate E[f(x)] from `replicates` independent randomizations of `n` points each.

    Without `log_prob`, x follows the model. With it, importance weights make x follow that density: self-normalized,
    or exactly unbiased if `normalized`. A pilot then also chooses the points, the base and the rotation.

    f                   maps a batch of samples to (batch,) or (batch, ...)
    transport           from dqmc.load, fit or from_diffusers; or a deterministic function, with `latent_shape`
    n                   a power of two: 4096, or with a tolerance the first size, 256
    rotation            "none", "gradient", "jacobian" or "auto"; by default "auto" with a density and "none" without
    control_steps       without a density: use this few steps as a control variate for the transport's own
    abs_tol, rel_tol    double n, up to `max_n`, until the 95% half-width is within one of them
    allow_folds         warn about a step that is not one-to-one, in place of raising FoldError
    """
    if normalized and log_prob is None:
        raise DqmcError("normalized=True describes log_prob, and there is none. Pass log_prob, or leave both out.")
    if not isinstance(base, Base):
        check_choice("base", base, ["auto", *bases.NAMED])
        base = bases.NAMED.get(base, AutomaticBase())
    has_tolerance = abs_tol is not None or rel_tol is not None
    plan = Plan(
        sampler=AutomaticSampler() if sampler == "auto" else as_sampler(sampler),
        estimator=Plain() if log_prob is None else Importance() if normalized else SelfNormalized(),
        n=n if n is not None else min(FIRST_N, max_n) if has_tolerance else DEFAULT_N,
        replicates=replicates,
        seed=seed,
        base=base,
        rotation=rotation or ("none" if log_prob is None else "auto"),
        control_steps=control_steps,
        batch_size=batch_size,
        abs_tol=abs_tol,
        rel_tol=rel_tol,
        max_n=max_n,
        allow_folds=allow_folds,
    )
    transport = as_transport(f, transport, latent_shape)
    if solver is not None or steps is not None:
        if not isinstance(transport, FlowTransport):
            raise DqmcError("This transport has its own solver. Leave out solver= and steps=.")
        transport = transport.using(solver, steps=steps)
    return run_plan(f, transport, None if log_prob is None else as_log_prob(log_prob), plan).results[-1]


def as_transport(f: Any, transport: Any, latent_shape: int | Sequence[int] | None) -> Transport:
    if isinstance(f, Transport) or not callable(f):
        raise DqmcError("The first argument is the function f to average, and the second is the transport.")
    if isinstance(transport, Transport):
        return transport
    if latent_shape is None:
        raise DqmcError(
            f"A {type(transport).__name__} is not a transport. Use dqmc.load, dqmc.fit or dqmc.from_diffusers, or "
            "pass a function of the latents together with latent_shape=."
        )
    return from_callable(transport, latent_shape)


def run_plan(
    f: Callable[[Tensor], Any],
    transport: Transport,
    log_prob: LogProb | None,
    plan: Plan,
    smaller: Sequence[int] = (),
    runner: Runner = run_here,
) -> Curve:
    """The pilot, the replicates and the warnings, for the library and the convergence study alike."""
    integrand = Integrand(f, transport, log_prob, plan.base, allow_folds=plan.allow_folds)
    if plan.control_steps:
        integrand = ControlledIntegrand.of(integrand, plan.control_steps)
    tuned = tune(integrand, plan, runner)
    curve = run_replicates(tuned.integrand, tuned.plan, smaller, runner)
    last = replace(curve.results[-1], pilot_evaluations=tuned.evaluations, latent=tuned.description)
    for doubt in doubts(last, plan.estimator):
        warnings.warn(doubt, DqmcWarning, stacklevel=3)
    return Curve([*curve.results[:-1], last], curve.seconds + tuned.seconds, tuned.seconds)
