"""The one error bar: Student's t over RQMC replicates, and an allowance for points that all of them may have missed.

Student's t fails when the replicates' errors are skewed, and they are skewed when single points matter: far out in a
tail, or beside a jump. If one point can move the sum over N points by b, its *influence*, the error of the mean is like
b / N times a centred Poisson count. A count of 0 has a 95% upper bound of 3, the rule of three. So

    half-width = sqrt((t s)^2 + the sum over independent terms of (3 b / N)^2)

for the standard error s of R replicates, and Student's quantile t with R - 1 degrees of freedom. The Edgeworth
expansion of a two-sided t interval asks for nearly the same: 2.9 in place of 3. This is dqmc's own approximation, and
no bound; `benchmarks/coverage.py` measures it. These are its parts, as "Error bars" in docs/method.md names them:

    Tail              b from the outermost values                   influence.tail_influence
    Jump              b from an isolated gap between values         jumps.largest_jump
    Edge              b where the density drops to zero             TailSummary.with_edge
    Change of mode    b for a level correction                      modes.with_changes_of_mode
    Field             b shared among many components                influence.shared_in_field
    Pairs             N halved for antithetic points                TailSummary.in_pairs
    Heavy tail        b from what lies beyond the largest point     heavy_tails.beyond_the_points
    Never met         b where f has had one value                   unmet.never_met
    Weights           the mass that they may have missed            weights.misweighted

A term's b is the largest of the first four, and is then shared in a field. The last three may be infinite.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.result import t_quantile
from dqmc.estimators.uncertainty.heavy_tails import NO_VARIANCE, beyond_the_points, significant_indices
from dqmc.estimators.uncertainty.influence import RULE_OF_THREE, TailSummary
from dqmc.estimators.uncertainty.weights import Misweighted


class ErrorBar(NamedTuple):
    """`error` is the half-width over t. The others are set only if the values have a heavy tail."""

    error: Tensor
    tail_index: float | None = None
    doubt: str | None = None


def error_bar(
    stderr: Tensor,
    replicates: int,
    terms: Sequence[TailSummary],
    squared: bool = False,
    mirrored: bool = False,
    weights: Misweighted | None = None,
) -> ErrorBar:
    """The formula above, for each component of `stderr`.

    Args:
        stderr: s, of any shape.
        replicates: R.
        terms: A summary of each independent term's points, with flat components. The main term comes first.
        squared: The values are squares, as for a variance. Their tail is then judged more leniently.
        mirrored: The points are antithetic pairs.
        weights: What the points' weights may have missed.
    """
    if mirrored:
        terms = [term.in_pairs() for term in terms]
    main, *corrections = terms
    k = significant_indices(main.pareto, main.count, squared)
    beyond = beyond_the_points(k, main.pareto, main.extent).clamp(max=main.bound)
    error = with_allowance(stderr.flatten(), replicates, main.influence.maximum(beyond) / main.count)
    for term in corrections:
        error = with_allowance(error, replicates, term.influence / term.count)
    if weights and weights.share:
        # On the missed mass, f is taken to lie as far out as at the largest weights.
        size = main.deviation.maximum(main.extent / weights.largest)
        error = with_bias(error, replicates, weights.share * size)
    heaviest = k.max().item()
    doubt = f"The values have a heavy tail (Pareto k = {heaviest:.2f})." if heaviest > NO_VARIANCE else None
    return ErrorBar(error.view_as(stderr), heaviest or None, doubt)


def with_bias(error: Tensor, replicates: int, bias: Tensor | float) -> Tensor:
    """The error whose half-width also holds this bias. One that is not known, as infinity times 0, is infinite."""
    bias = torch.as_tensor(bias, dtype=error.dtype, device=error.device).nan_to_num(math.inf, math.inf)
    return torch.hypot(error, bias / t_quantile(replicates))


def with_allowance(stderr: Tensor, replicates: int, shift: Tensor) -> Tensor:
    """sqrt(s^2 + (3 shift / t)^2), for an estimate that one point can move by shift = b / N. The shapes agree."""
    t = t_quantile(replicates)
    return torch.hypot(stderr, RULE_OF_THREE / t * shift)
