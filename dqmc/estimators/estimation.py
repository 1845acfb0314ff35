"""`dqmc.estimate`, and what it says of an interval that is wide.

"Checks and warnings" in docs/error-bars.md lists those.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError, DqmcWarning, check_choice
from dqmc.estimators.densities import NEGLIGIBLE, NOTABLE_ROUNDING, LogProb, as_log_prob
from dqmc.estimators.driver import Kept, Term, driver_for
from dqmc.estimators.error_bars import has_collapsed, has_heavy_tail, missing_mass, misweighted, with_bias
from dqmc.estimators.integrand import Evaluated, Integrand, fold_message, full_steps
from dqmc.estimators.levels import choose_levels
from dqmc.estimators.plan import (
    DEFAULT_N,
    AutomaticBase,
    AutomaticSampler,
    Estimator,
    Importance,
    Plain,
    Plan,
    Runner,
    SelfNormalized,
    run_here,
)
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.rounds import Curve, run_rounds
from dqmc.estimators.tuning import Tuned, tune
from dqmc.noise import bases
from dqmc.noise.bases import Defensive, Far, FarLaw
from dqmc.noise.rqmc import INDEPENDENT, NoiseShare
from dqmc.progress import showing_progress
from dqmc.samplers import IID, BlockedSobol, Sampler, as_sampler
from dqmc.samplers.points import Purpose, chosen_seed, keeping_seeds_fresh, spawn
from dqmc.samplers.randomization import Randomization
from dqmc.transport import Base, FlowTransport, Solver, Transport
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.maps import AuditedMap, CallableTransport, from_callable
from dqmc.transport.model import stepped

# Why an interval is wide, and what would narrow it. "Checks and warnings" in docs/error-bars.md has the list.

# Below this effective sample size, as a fraction, a better model would save most of the work.
LOW_ESS = 0.2
MAX_NAMED = 3
USUAL_CURE = (
    "Train longer, use more solver steps, or use a wider base with heavy tails (student_t) and check that the answer "
    "stays put as n grows. In high dimension, use the plain estimator."
)
OPEN_TAIL = (
    "The values have a heavy tail, and no point has shown where it ends. Raise n, or use dqmc.tail if they mark a "
    "rare event. If it stays so, their mean may not exist: use a quantile."
)


def warn_all(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, DqmcWarning, stacklevel=3)


def diagnose(result: Result, estimator: Estimator, watched: int | None = None, cure: str | None = None) -> list[str]:
    """All warnings about an estimate, whose first `watched` components are the answer. `cure` is for its weights."""
    found = _diagnose_weights(result, estimator, cure or USUAL_CURE)
    if not (isinstance(estimator, Importance) and missing_mass(result) == math.inf):
        found += diagnose_error_bar(result, watched)
    if result.stopped_by == "budget":
        found.append(
            f"The budget ran out at n = {result.n} before the interval was as narrow as asked. Raise max_n or loosen "
            "the tolerance."
        )
    if result.stratified_share == 0:
        sources = ", ".join(result.unstratified) or "it drew none"
        found.append(
            f"None of the model's noise could be stratified ({sources}), so this is ordinary Monte Carlo. Only "
            "PyTorch's random operations are stratified, over the samples of a call or over the calls of a replicate."
        )
    return found


def diagnose_batches(model: Transport, batch_size: int, n: int) -> list[str]:
    """A model whose samples interact is stratified over its calls, so a replicate of one call gains nothing."""
    if not model.traits.interacts or n > batch_size:
        return []
    fact = f"A sample depends on the others in its call, or on their number. The result is for calls of {batch_size}."
    cure = "With one call a replicate this is ordinary Monte Carlo: pass the batch_size= that you mean, and a larger n."
    return [f"{fact} {cure}"]


def diagnose_error_bar(result: Result, watched: int | None = None, cause: str | None = None) -> list[str]:
    """Which values have an infinite error that their weights do not explain. A statistic may know the `cause`."""
    if result.stderr is None or misweighted(result).share == math.inf:
        return []
    is_infinite = as_float64(result.error).flatten()[:watched].isinf()
    is_flat = is_infinite & (False if result.is_flat is None else result.is_flat.flatten()[:watched])
    never_moved = (
        f"It had one value at all {result.n * result.replicates:,} points, which says nothing of its size in a rare "
        "event. Raise n or use dqmc.tail. If it marks an event, return booleans, and its probability gets a bound. If "
        "it is a constant, leave it out."
    )
    return [
        f"The error of {_named(result, where.nonzero().flatten().tolist())} is infinite. {why}"
        for where, why in ((is_flat, never_moved), (is_infinite & ~is_flat, cause or OPEN_TAIL))
        if where.any()
    ]


def _named(result: Result, components: list[int]) -> str:
    """Such as "rain[3, 4], rain[3, 5]", from places in the flat value."""
    shape = as_float64(result.value).shape
    if result.names and components[-1] < len(result.names):
        names = [result.names[index] for index in components[:MAX_NAMED]]
    else:
        names = [f"value{list(map(int, np.unravel_index(index, shape))) or ''}" for index in components[:MAX_NAMED]]
    more = len(components) - len(names)
    return ", ".join(names) + (f" and {more:,} more" if more else "") if shape else "this value"


def _diagnose_weights(result: Result, estimator: Estimator, cure: str) -> list[str]:
    """A rounded density, a folded step, uneven or heavy-tailed weights, and a mean weight that is not 1."""
    if result.ess is None or result.log_normalizer is None:
        return []
    found = []
    widened = "infinite" if misweighted(result).share == math.inf else "widened"
    if result.density_rounding > NOTABLE_ROUNDING:
        found.append(
            f"log_prob's values are rounded in steps of {result.density_rounding:.2g}, so the error bar is {widened}. "
            "Compute it in float64, or leave out its large constant."
        )
    if result.folded_steps:
        found.append(fold_message(frozenset(result.folded_steps)))
    effective = f"{result.ess:.2%}, or {result.ess * result.n * result.replicates:,.0f} points in all"
    if has_heavy_tail(result):
        found.append(
            f"The weights have a heavy tail (Pareto k = {result.pareto_k:.2f}) and an effective sample size of "
            f"{effective}, so the error bar is {widened}. The model is narrower than the target. {cure}"
        )
    elif has_collapsed(result) or result.ess < LOW_ESS:
        consequence = "infinite" if has_collapsed(result) else "wide"
        found.append(
            f"The weights have collapsed: the effective sample size is {effective}, so the error bar is "
            f"{consequence}. {cure}"
        )
    if isinstance(estimator, Importance) and missing_mass(result) == math.inf:
        found.append(
            f"The mean weight is exp({result.log_normalizer:.3g}), not 1, so the error bar is infinite. Either "
            "log_prob is not normalized, and you need the self-normalized estimator (normalized=False), or the "
            "model misses part of the target and needs more training."
        )
    return found


# `dqmc.estimate`.

# With a tolerance, the doubling starts here.
FIRST_N = 256


def estimate(
    f: Callable[[Any], Any],
    transport: Transport | Callable[[Tensor], Tensor],
    *,
    log_prob: LogProb | Distribution | None = None,
    normalized: bool = False,
    estimator: str = "auto",
    n: int | None = None,
    replicates: int = 16,
    seed: int | None = None,
    sampler: str | Sampler = "auto",
    base: str | Base = "auto",
    rotation: str | None = None,
    solver: str | Solver | None = None,
    steps: int | None = None,
    control_steps: int | Sequence[int] | str | None = None,
    abs_tol: float | None = None,
    rel_tol: float | None = None,
    max_n: int = 2**18,
    batch_size: int | None = None,
    allow_folds: bool = False,
    latent_shape: int | Sequence[int] | None = None,
) -> Result:
    """Estimate the expectation of f(x), with an error bar, from `replicates` independent sets of `n` RQMC points.

    Without a density, x follows the model, and the estimate is the mean of f. With one, importance weights
    w = p(x) / q(x) make x follow that density, and the estimate is sum(w f) / sum(w). With `normalized=True` it is the
    mean of w f, which is the estimator of Chen and Yu's "Diffusion Quasi-Monte Carlo".

    Args:
        f: Maps a batch of samples (batch, ...) to (batch,) or (batch, ...), or to a dictionary of those.
        transport: From `from_sampler`, `from_diffusers`, `load` or `fit`. A deterministic function of standard normal
            latents works too, with `latent_shape`.
        log_prob: The target density: a function from a batch to (batch,), or a torch distribution. Where it is -inf, f
            is not called. The default is the density that `fit` was given, if any.
        normalized: Whether `log_prob` integrates to 1. The estimate is then the mean of w f, which is unbiased.
        estimator: "plain" asks for a fitted model's own expectation, without weights, in place of its density's.
        n: Points in a replicate, best a power of two. The default is 4096; with a tolerance it is the first size, 256.
        replicates: Independent repeats, whose scatter gives the error bar.
        seed: The same seed gives the same result. By default it comes from PyTorch's global generator.
        sampler: The kind of points: "auto", "sobol", "lhs", "lattice", "cosine", "mirrored", "antithetic", "iid", or
            an object. On images, "auto" spends a few pilot samples on choosing.
        base: The law of the latents, with weights: "auto", "gaussian", "wide", "logistic", "student_t", or an object.
        rotation: Turns the latent so that its important directions come first: "none", "gradient", "jacobian" or
            "auto". The default is "auto" with a density and "none" without.
        solver: For dqmc's own models: "euler", "heun", "ddim", "ddpm", "dpm", or an object.
        steps: The number of solver steps, in place of the transport's.
        control_steps: Lets cheap samples of fewer steps do most of the work, with the same expectation. "auto" chooses
            the step counts, and a list gives them; both spend what n full samples a replicate would cost. One number
            gives n samples of that many steps, and n / 4 corrections.
        abs_tol: Double n until each component's 95% half-width is within this.
        rel_tol: The same, relative to the value. With both, either will do.
        max_n: The largest n that a tolerance may ask for.
        batch_size: Samples in one call of the model and of f. The default follows the dimension and the device.
        allow_folds: Warn about a step that is not one-to-one, in place of raising `FoldError`.
        latent_shape: The shape of one latent, if `transport` is a plain function.

    Examples:
        >>> transport = dqmc.from_sampler(lambda n: 2 * torch.randn(n))
        >>> result = dqmc.estimate(torch.square, transport, rel_tol=1e-3)
        >>> round(result.value, 1), result.stopped_by
        (4.0, 'tolerance')
    """
    transport, log_prob = with_target(transport, log_prob, estimator)
    if normalized and log_prob is None:
        raise DqmcError("normalized=True describes log_prob, and there is none. Pass log_prob, or leave both out.")
    has_tolerance = abs_tol is not None or rel_tol is not None
    if n is None:
        n = min(FIRST_N, max_n) if has_tolerance else DEFAULT_N
    weighted = Importance() if normalized else SelfNormalized()
    plan = Plan(
        sampler=planned_sampler(sampler),
        estimator=Plain() if log_prob is None else weighted,
        n=n,
        replicates=replicates,
        seed=chosen_seed(seed),
        base=planned_base(base),
        rotation=rotation or ("none" if log_prob is None else "auto"),
        control_steps=control_steps,
        batch_size=batch_size,
        abs_tol=abs_tol,
        rel_tol=rel_tol,
        max_n=max_n,
        allow_folds=allow_folds,
    )
    check_f(f)
    transport = as_transport(transport, latent_shape)
    if solver is not None:
        if not isinstance(transport, FlowTransport):
            raise DqmcError("This transport has its own solver. Leave out solver=.")
        transport = transport.using(solver, steps=steps)
    elif steps is not None:
        transport = stepped(transport).with_steps(steps)
    with showing_work("Estimating", transport, None if has_tolerance else plan.n * plan.replicates):
        return run_plan(f, transport, None if log_prob is None else as_log_prob(log_prob), plan).results[-1]


def with_target(transport: Any, log_prob: LogProb | Distribution | None, estimator: str) -> tuple[Any, Any]:
    """From a user's arguments: the model, and the density that weights its samples, if one does."""
    check_choice("estimator", estimator, ["auto", "plain"])
    if estimator == "plain" and log_prob is not None:
        raise DqmcError('estimator="plain" has no weights, and log_prob asks for them. Leave out one of the two.')
    if not isinstance(transport, Transport) or log_prob is not None:
        return transport, log_prob
    if estimator == "plain":
        return transport.unweighted(), None
    if transport.proposal.needs_weights and transport.proposal.target is None:
        raise DqmcError(
            "This model was fitted to a density, which a saved model does not keep. Pass it as log_prob=. For the "
            'approximation\'s own law, without weights, say estimator="plain".'
        )
    return transport, transport.proposal.target and transport.proposal.target()


def planned_sampler(sampler: str | Sampler) -> Sampler:
    """From a user's argument. Here "auto" may also be settled by a pilot."""
    return AutomaticSampler() if sampler == "auto" else as_sampler(sampler)


def planned_base(base: str | Base) -> Base:
    """From a user's argument."""
    if isinstance(base, Base):
        return base
    check_choice("base", base, ["auto", *bases.NAMED])
    return bases.NAMED.get(base, AutomaticBase())


@contextmanager
def showing_work(description: str, transport: Transport, samples: int | None) -> Iterator[None]:
    """A progress bar for so many samples, or for an unknown number. It counts solver steps if they are known."""
    total = None if samples is None else samples * transport.cost
    with showing_progress(description, total, "steps" if transport.traits.steps else "samples"), keeping_seeds_fresh():
        yield


def check_f(f: Any) -> None:
    """Catches swapped arguments."""
    if isinstance(f, Transport) or not callable(f):
        raise DqmcError("The first argument is the function f to average, and the second is the transport.")


def as_transport(transport: Any, latent_shape: int | Sequence[int] | None) -> Transport:
    """A plain function of latents is wrapped, if their shape is given."""
    if isinstance(transport, Transport):
        return transport
    if latent_shape is None:
        raise DqmcError(
            f"A {type(transport).__name__} is not a transport. Wrap a function sample(n) with dqmc.from_sampler, or "
            "pass a function of the latents together with latent_shape=."
        )
    return from_callable(transport, latent_shape)


def prepare(integrand: Integrand, plan: Plan, runner: Runner = run_here, smallest: int | None = None) -> Tuned:
    """Check the transport, and settle what the plan leaves automatic."""
    has_density = integrand.log_prob is not None
    if integrand.transport.proposal.needs_weights and not has_density:
        raise DqmcError(
            "This model only approximates the density that it was fitted to, and this method has no weights to correct "
            "that. Use dqmc.estimate or dqmc.ensemble; an indicator gives a probability. For the approximation's own "
            'law, say estimator="plain".'
        )
    # A map whose rows interact has a law only for a given batch size, and no density for a single row.
    may_interact = plan.batch_size is not None and not has_density
    if may_interact and isinstance(integrand.transport, CallableTransport):
        integrand = replace(integrand, transport=AuditedMap(integrand.transport, may_interact=True))
    integrand.transport.verify(has_density, driver_for(integrand, plan).batch_size())
    if isinstance(plan.control_steps, int):
        full_steps(integrand.transport, plan.control_steps)
    return tune(integrand, plan, runner, smallest)


def run_plan(
    f: Callable[[Tensor], Any] | None,
    transport: Transport,
    log_prob: LogProb | None,
    plan: Plan,
    smaller: Sequence[int] = (),
    runner: Runner = run_here,
    names: Sequence[str] = (),
) -> Curve:
    """The pilots, the rounds and the warnings, for the library and the studies alike. A study `names` f's values."""
    integrand = Integrand(f, transport, log_prob, plan.base, allow_folds=plan.allow_folds)
    tuned = prepare(integrand, plan, runner, min(smaller, default=None))
    levels = None
    if plan.has_levels:
        tuned, levels = choose_levels(tuned, runner)
    curve = run_rounds(tuned.integrand, tuned.plan, levels, [size for size in smaller if size < tuned.plan.n], runner)
    if isinstance(tuned.integrand.base, Defensive):
        tuned, curve = _with_remainder(tuned, curve)
    results = [
        replace(result, cost=result.cost + tuned.cost, network_calls=result.network_calls + tuned.network_calls)
        for result in curve.results
    ]
    labels = getattr(integrand.f, "labels", None)
    results[-1] = finished(replace(results[-1], names=tuple(names) or None).labelled(labels), tuned, curve.batch_size)
    return replace(curve, results=results, seconds=curve.seconds + tuned.seconds, pilot_seconds=tuned.seconds)


def finished(result: Result, tuned: Tuned, batch_size: int) -> Result:
    """Give the run's warnings, and add to its result what the pilots chose."""
    model, plan = tuned.integrand.transport, tuned.plan
    warn_all(model.doubts)
    warn_all(diagnose_batches(model, batch_size, result.n))
    warn_all(diagnose(result, plan.estimator, plan.watched, model.proposal.cure))
    if isinstance(plan.sampler, IID) and result.noise:
        result = result.with_noise(NoiseShare(0.0, (INDEPENDENT,)))
    words = tuned.description
    if model.traits.by_calls:
        words += f", over calls of {batch_size}"
    return replace(result, pilot_evaluations=tuned.evaluations, latent=words, seed=plan.seed)


# What lies beyond the end of a defensive part, where a run has no points. Under a power law, f can make it count.

# Each shell of latents ends this many times as far out as it begins. The first overlaps the far law's thin end.
SHELL_POINTS, SHELL_START, SHELL_RATIO = 128, 0.8, 3.0
# A shell that holds this share of the one before it may be the start of a sum that never ends.
OPEN_RATIO = 0.95
REMAINDER_MARGIN = 1.5


def _with_remainder(tuned: Tuned, curve: Curve) -> tuple[Tuned, Curve]:
    """The run with the shells paid for, and with errors that allow for the integral of |f| pi from them on.

    Under a power law, shells hold m_1, m_2, ... in a geometric series, whose sum is m_1 / (1 - m_2 / m_1). A density in
    float32 may overflow in the second, so the ratio is at least m_1 / m_0.
    """
    integrand, last = replace(tuned.integrand, rotation=None), curve.results[-1]
    if last.stderr is None or last.log_normalizer is None:
        return tuned, curve
    assert isinstance(integrand.base, Defensive)
    points = Randomization(BlockedSobol(), SHELL_POINTS, spawn(tuned.plan.seed, Purpose.SHELLS))
    model, scale, samples = integrand.transport, integrand.base.scale, 0
    driver = driver_for(integrand, tuned.plan)
    offset = last.log_normalizer if isinstance(tuned.plan.estimator, SelfNormalized) else 0.0

    def batches(f: Any, law: FarLaw, inner: float) -> list[Evaluated]:
        nonlocal samples
        samples += SHELL_POINTS
        shell = Far(replace(law, inner=inner, reach=SHELL_RATIO * inner), scale)
        (kept,) = driver.accumulate(Term(replace(integrand, f=f, base=shell), [points], range(SHELL_POINTS)), Kept)
        return [batch for batch in kept.batches if batch.values is not None]

    def mass(law: FarLaw, inner: float) -> Tensor:
        total = as_float64(0.0)
        for batch in batches(integrand.f, law, inner):
            total = total + as_float64(batch.values).movedim(0, -1).abs() @ (batch.log_weights - offset).exp()
        return total / SHELL_POINTS

    missed = as_float64(0.0)
    for law in model.proposal.far_laws:
        inner = SHELL_START * law.reach
        try:
            # f never sees a shell that counts for nothing.
            if any(batch.log_weights.max() > offset - NEGLIGIBLE for batch in batches(None, law, inner)):
                before, first, second = (mass(law, inner * SHELL_RATIO**k) for k in (-1, 0, 1))
                ratio = (first / before).nan_to_num(0.0, 0.0).maximum((second / first).nan_to_num(0.0, 0.0))
                missed = missed + (first / (1 - ratio)).where(ratio < OPEN_RATIO, math.inf)
        except CALL_ERRORS:  # f or the map fails there, which is no reason to lose the run
            continue

    def widened(result: Result) -> Result:
        error = with_bias(as_float64(result.error), result.replicates, REMAINDER_MARGIN * missed)
        allowance = error - as_float64(result.stderr)
        return replace(result, allowance=allowance if isinstance(result.stderr, Tensor) else allowance.item())

    cost, calls = tuned.cost + samples * model.cost, tuned.network_calls + samples * model.calls_per_sample()
    paid = replace(tuned, evaluations=tuned.evaluations + samples, cost=cost, network_calls=calls)
    return paid, replace(curve, results=list(map(widened, curve.results))) if missed.any() else curve
