"""Compare ways to estimate the same thing, by a short run of each.

The rule and its margins are dqmc's own. Variances from so few replicates are rough, so the baseline stays unless a
candidate is clearly better.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.rounds import run_rounds
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.plan import DEFAULT_N, Plan
from dqmc.estimators.result import as_float64
from dqmc.samplers.streams import Seed, integer_seed, spawn

TRIAL_REPLICATES = 8
# A trial has at most one part in this many of the run's points, in a replicate and in all.
TRIAL_DIVISOR = 16
MIN_TRIAL_SIZE, MAX_TRIAL_SIZE = 64, 1024
# A candidate wins only with this many times less variance than the baseline.
WINNING_MARGIN = 3.0
# Once one has this many times less, the others need not run.
DECISIVE_MARGIN = 30.0

C = TypeVar("C")


def trial_size(plan: Plan) -> int:
    """The points in one replicate of a trial: a power of two, or 0 if the run is too small to pay for a race."""
    n = plan.n
    if plan.has_tolerance:  # the final size is unknown, so the default one stands in for it
        n = max(n, min(DEFAULT_N, plan.max_n))
    by_replicate = n // TRIAL_DIVISOR
    by_total = n * plan.replicates // (TRIAL_DIVISOR * TRIAL_REPLICATES)
    size = min(by_replicate, by_total, MAX_TRIAL_SIZE)
    if size < MIN_TRIAL_SIZE:
        return 0
    return 1 << (size.bit_length() - 1)


def race(
    candidates: Sequence[C], set_up: Callable[[C], tuple[Integrand, Plan]], size: int, seed: Seed
) -> tuple[C, int]:
    """The winner, and the samples spent. The baseline is the first of the `candidates`, and the boldest is the last.

    A candidate's variance ratio is the mean over f's components j of (stderr_j / the baseline's stderr_j)^2. Unlike a
    ratio of sums, it does not let gains in some components hide harm to another.
    """

    def trial(number: int) -> Tensor:
        integrand, plan = set_up(candidates[number])
        return _trial_stderr(integrand, plan, size, spawn(seed, number))

    baseline_stderr = trial(0)
    trials = 1
    winner, best_ratio = candidates[0], 1 / WINNING_MARGIN
    for number in reversed(range(1, len(candidates))):  # the boldest has the best rate, so it may end the race
        if best_ratio < 1 / DECISIVE_MARGIN:
            break
        trials += 1
        try:
            stderr = trial(number)
        except DqmcError:  # a wider base reaches points where the map folds or a function is undefined
            continue
        ratio = (stderr / baseline_stderr).square().nan_to_num(1.0).mean().item()
        if ratio < best_ratio:
            winner, best_ratio = candidates[number], ratio
    return winner, trials * TRIAL_REPLICATES * size


def _trial_stderr(integrand: Integrand, plan: Plan, size: int, seed: Seed) -> Tensor:
    """The standard error of each component of f, from TRIAL_REPLICATES replicates of `size` points."""
    short = replace(
        plan, n=size, replicates=TRIAL_REPLICATES, seed=integer_seed(seed), abs_tol=None, rel_tol=None, watched=0
    )
    (result,) = run_rounds(integrand, short).results
    return as_float64(result.stderr)
