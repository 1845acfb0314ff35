"""`dqmc.tail`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.rounds import driver_for
from dqmc.estimators.doubts import warn_of
from dqmc.estimators.driver import Runner, run_here
from dqmc.estimators.estimation import as_transport, check_f, planned_sampler, prepare, showing_work
from dqmc.estimators.extremes.curve import Tail, checked_goal
from dqmc.estimators.extremes.population import Goal, Judge, Population
from dqmc.estimators.extremes.shifting import Unsuited, mixture_for, shifted
from dqmc.estimators.extremes.splitting import split
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.plan import Plan
from dqmc.estimators.rules import Plain
from dqmc.samplers import IID
from dqmc.transport import Transport

# Fewer samples leave a stage too few chains.
FEWEST_SAMPLES = 64


def tail(
    score: Callable[[Any], Any],
    transport: Transport | Callable[[Tensor], Tensor],
    *,
    threshold: float | None = None,
    probability: float | None = None,
    n: int = 128,
    replicates: int = 16,
    seed: int = 0,
    gradient: bool = False,
    rel_tol: float | None = None,
    max_n: int = 2**13,
    batch_size: int | None = None,
    latent_shape: int | Sequence[int] | None = None,
) -> Tail:
    """Estimate the model's odds of an extreme, `score(x) > threshold`, from far fewer samples than 1 / probability.

    By default this is splitting, which costs n x replicates samples for each factor of 8 in the probability. A common
    event needs only the first of those stages, which is a set of even points.

    Args:
        score: Maps a batch of samples to one number each. It should keep rising toward the event: give the amount of
            rain, and not whether there was a flood. For a lower tail, negate it.
        transport: As for `estimate`. All its noise must be normals from PyTorch.
        threshold: The score whose probability is wanted.
        probability: Or the probability whose threshold is wanted.
        n: Samples in a replicate, at each stage.
        replicates: Families of samples that share no ancestor, and whose spread gives the error bar.
        seed: The same seed gives the same result.
        gradient: Shift the noise along the score's gradient, and weight the samples. That needs code which can be
            differentiated. If the event has too many routes, splitting takes over, and `method` says so.
        rel_tol: Double the work until both ends of the probability's 95% interval are within this share of it.
        max_n: The largest n that `rel_tol` may ask for.
        batch_size: Samples in one call of the model.
        latent_shape: The shape of one latent, if `transport` is a plain function.

    Examples:
        >>> walk = dqmc.from_sampler(lambda n: sum(torch.randn(n) for _ in range(9)))
        >>> low, high = dqmc.tail(lambda x: x, walk, threshold=12.0).probability().interval()
        >>> low < 3.17e-5 < high
        True
    """
    goal = checked_goal(threshold, probability)
    plan = Plan(
        planned_sampler("auto"), Plain(), n, replicates, seed, batch_size=batch_size, rel_tol=rel_tol, max_n=max_n
    )
    check_f(score)
    transport = as_transport(transport, latent_shape)
    with showing_work("Climbing", transport, None):
        return run_tail(score, transport, goal, plan, gradient)


def check_plan(plan: Plan) -> None:
    if plan.replicates < 4 or plan.n * plan.replicates < FEWEST_SAMPLES:
        raise DqmcError(
            f"A tail needs 4 or more replicates, and n x replicates of {FEWEST_SAMPLES} or more. Raise them."
        )


def run_tail(
    score: Callable[[Any], Any], transport: Transport, goal: Goal, plan: Plan, gradient: bool, runner: Runner = run_here
) -> Tail:
    check_plan(plan)
    warn_of(getattr(transport, "doubts", []))
    integrand = prepare(Integrand(score, transport), replace(plan, sampler=IID(), rel_tol=None)).integrand
    judge, reason = Judge(integrand, driver_for(integrand, plan, runner), plan), ""
    if gradient:
        try:
            mixture = mixture_for(judge, goal)
            method = "1 shift of the noise" if mixture.count == 1 else f"{mixture.count} shifts of the noise"
            return _doubled(lambda n: (shifted(judge, goal, mixture, n), method), judge, goal)
        except Unsuited as unsuited:
            reason = f", since {unsuited}"

    def by_splitting(n: int) -> tuple[Population, str]:
        population, stages = split(judge, goal, n)
        return population, (f"splitting in {stages} stages" if stages > 1 else "even points") + reason

    return _doubled(by_splitting, judge, goal)


def _doubled(draw: Callable[[int], tuple[Population, str]], judge: Judge, goal: Goal) -> Tail:
    plan, n = judge.plan, judge.plan.n
    population, method = draw(n)
    while True:
        found = Tail(population, judge, goal, n, method)
        chance = found.answer
        if plan.rel_tol is not None:
            is_met = chance.value and chance.interval()[1] <= (1 + plan.rel_tol) * chance.value
            is_spent = 2 * n > plan.max_n or (population.doubts and not chance.value)
            found.stopped_by = "tolerance" if is_met else "budget" if is_spent else None
        if plan.rel_tol is None or found.stopped_by:
            break
        population, n = Population.joined([population, draw(n)[0]], [0.5, 0.5]), 2 * n
    spent = f"The budget ran out at n = {n} before the interval was as narrow as asked. Raise max_n or loosen rel_tol."
    warn_of(
        [
            *population.doubts,
            *filter(None, [chance.doubt]),
            *[spent] * bool(found.stopped_by == "budget" and chance.value),
        ]
    )
    return found
