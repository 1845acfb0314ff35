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
    Heavy tail        a warning, where no such interval holds       heavy_tails.diagnose_tail

A term's b is the largest of the first four, and is then shared in a field.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.result import t_quantile
from dqmc.estimators.uncertainty.heavy_tails import diagnose_tail
from dqmc.estimators.uncertainty.influence import TailSummary

# exp(-3) = 0.05: an event that never came may still have an expected count of 3.
RULE_OF_THREE = 3


class ErrorBar(NamedTuple):
    """`error` is the half-width over t. The others are set only if the values have a heavy tail."""

    error: Tensor
    tail_index: float | None = None
    doubt: str | None = None


def error_bar(
    stderr: Tensor, replicates: int, terms: Sequence[TailSummary], squared: bool = False, mirrored: bool = False
) -> ErrorBar:
    """The formula above, for each component of `stderr`.

    Args:
        stderr: s, of any shape.
        replicates: R.
        terms: A summary of each independent term's points, with flat components. The main term comes first.
        squared: The values are squares, as for a variance. Their tail is then judged more leniently.
        mirrored: The points are antithetic pairs.
    """
    if mirrored:
        terms = [term.in_pairs() for term in terms]
    error = stderr.flatten()
    for term in terms:
        error = with_allowance(error, replicates, term.influence / term.count)
    main = terms[0]
    tail_index, doubt = diagnose_tail(main.pareto, main.count, replicates, squared)
    return ErrorBar(error.view_as(stderr), tail_index, doubt)


def with_allowance(stderr: Tensor, replicates: int, shift: Tensor) -> Tensor:
    """sqrt(s^2 + (3 shift / t)^2), for an estimate that one point can move by shift = b / N. The shapes agree."""
    t = t_quantile(replicates)
    return torch.hypot(stderr, RULE_OF_THREE / t * shift)
