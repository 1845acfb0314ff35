"""The one error bar: Student's t over RQMC replicates, and an allowance for points that all of them may have missed.

Student's t fails when the replicates' errors are skewed, and they are skewed when single points matter: far out in a
tail, or beside a jump. If one point can move the sum over N points by b, its *influence*, the error of the mean is like
b / N times a centred Poisson count. A count of 0 has a 95% upper bound of 3, the rule of three. So

    half-width = sqrt((t s)^2 + the sum over independent terms of (3 b / N)^2)

for the standard error s of R replicates, and Student's quantile t with R - 1 degrees of freedom. The Edgeworth
expansion of a two-sided t interval asks for nearly the same: 2.9 in place of 3. This is dqmc's own approximation, and
no bound; `benchmarks/coverage.py` measures it. These are its parts, as docs/error-bars.md names them:

    Tail              b from the outermost values                   influence.tail_influence
    Jump              b from an isolated gap between values         influence.largest_jump
    Edge              b where the density drops to zero             TailSummary.with_edge
    Change of mode    b for a level correction                      influence.with_changes_of_mode
    Field             b shared among many components                influence.shared_in_field
    Pairs             N halved for antithetic points                TailSummary.in_pairs
    Heavy tail        b from what lies beyond the largest point     influence.beyond_the_points
    Never met         b where f has had one value                   never_met
    Weights           the mass that they may have missed            misweighted

A term's b is the largest of the first four, and is then shared in a field. The last three may be infinite.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.densities import NOTABLE_ROUNDING
from dqmc.estimators.influence import (
    MAX_INDEX,
    NO_VARIANCE,
    RULE_OF_THREE,
    TailSummary,
    beyond_the_points,
    significant_indices,
)
from dqmc.estimators.result import Result, as_float64, t_quantile
from dqmc.structure import Labels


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


# Components of f that had one value at every point. No sample tells a constant from an event that it has not met.

ASSUMPTION = (
    "Some numbers had one value at every point. Each is taken to move no further, in a rare event, than the others of "
    "its array have moved."
)


class Variable(NamedTuple):
    """A run of f's flat components: one entry of a dictionary, or else all. It `is_event` if they are booleans."""

    size: int
    is_event: bool


def variables_of(values: Tensor, labels: Labels | None) -> tuple[Variable, ...]:
    """For f's `values` (n, ...), in the type that it returned."""
    size = values.shape[1:].numel()
    if labels is not None and labels.are_named:
        named = tuple(Variable(math.prod(shape), name in labels.booleans) for name, shape in labels.shapes.items())
        if sum(each.size for each in named) == size:
            return named
    return (Variable(size, values.dtype == torch.bool),)


class Unmet(NamedTuple):
    """For each component, (C,): the `influence` b of what no point has met, and whether it `is_event`."""

    influence: Tensor
    is_event: Tensor

    def noted_in(self, result: Result, is_mean: bool = True) -> Result:
        """With the assumption that was made, and with the limits of a probability. Its first C components are these."""
        value = as_float64(result.value)

        def shaped(mask: Tensor) -> Tensor:
            return torch.cat([mask, mask.new_zeros(value.numel() - len(mask))]).view_as(value)

        if is_mean and self.is_event.any():
            low = torch.zeros_like(value).masked_fill(~shaped(self.is_event), -math.inf)
            result = replace(result, limits=(low.minimum(value), (1 - low).maximum(value)))
        is_flat = (self.influence > 0) & ~self.is_event
        if self.influence[is_flat].isfinite().any():
            result = replace(result, doubt=f"{result.doubt or ''} {ASSUMPTION}".strip())
        return replace(result, is_flat=shaped(is_flat)) if is_flat.any() else result


def never_met(extent: Tensor, is_flat: Tensor, variables: Sequence[Variable], weight: float = 1.0) -> Unmet:
    """From the range of each component's values, (C,), and whether it had just one. A point may have this `weight`.

    A flat boolean can move by 1. A flat number is taken to move as far as any component of its variable has, so the
    rule knows no unit and no zero. If none of those has moved, nothing gives it a size, and b is infinite.
    """
    moved = extent.nan_to_num(0.0, math.inf).masked_fill(is_flat, 0.0)
    size, is_event = torch.zeros_like(extent), torch.zeros_like(is_flat)
    start = 0
    for count, are_booleans in variables or [Variable(len(extent), False)]:
        own = slice(start, start + count)
        if len(moved[own]):
            size[own] = weight if are_booleans else moved[own].max().item() or math.inf
            is_event[own] = are_booleans
        start += count
    return Unmet(size.where(is_flat, 0.0), is_event)


# The share of the target's mass that importance weights may have missed or misplaced.

# Weights have collapsed if they leave fewer effective points than this, and those are under this share of all.
FEW_EFFECTIVE_POINTS, LOW_ESS_OF_FEW = 10, 0.5
# The threshold of Pareto-smoothed importance sampling for the weights' index k.
HEAVY_TAIL = 0.7
# The tail index ignores scale: on weights that are all close to their mean it fits only the wiggles.
NOTABLE_WEIGHT = 20.0
# Beyond this share, the points that were met say too little about f on the rest.
MAX_SHARE = 0.25
# A normalized density has a mean weight of 1. Its logarithm is off at so many errors, and far off beyond this.
SIGNIFICANT_ERRORS, NOTABLE_LOG_MEAN = 6, 0.01
# Stands in for the standard error of that logarithm, where there is one replicate.
ASSUMED_ERROR = 0.1


class Misweighted(NamedTuple):
    """That `share`, which is infinite if nothing bounds the error, and the `largest` weight over their mean."""

    share: float = 0.0
    largest: float = 1.0


def misweighted(run: Result) -> Misweighted:
    """From the diagnostics of a run's N weights. The share is the sum of

    3 w k / ((1 - k) N)   what a Pareto tail of index k holds beyond the largest weight w, by the rule of three
    s^1.5                 three times the bias of a log-density that is rounded in steps of s
    """
    if run.ess is None:
        return Misweighted()
    largest = run.largest_weight or 1.0
    share = run.density_rounding**1.5 if run.density_rounding > NOTABLE_ROUNDING else 0.0
    if has_heavy_tail(run):
        k = min(run.pareto_k or 0.0, MAX_INDEX)
        share += RULE_OF_THREE * largest * k / (1 - k) / (run.n * run.replicates)
    return Misweighted(math.inf if share > MAX_SHARE or has_collapsed(run) else share, largest)


def has_heavy_tail(run: Result) -> bool:
    return (run.pareto_k or 0) > HEAVY_TAIL and (run.largest_weight or 0) > NOTABLE_WEIGHT


def has_collapsed(run: Result) -> bool:
    return run.ess is not None and run.ess < min(LOW_ESS_OF_FEW, FEW_EFFECTIVE_POINTS / (run.n * run.replicates))


def missing_mass(run: Result) -> float:
    """The share by which the mean weight of a normalized density is not 1, or 0 if chance explains that."""
    off = abs(run.log_normalizer or 0.0)
    if off <= SIGNIFICANT_ERRORS * (run.log_normalizer_stderr or ASSUMED_ERROR):
        return 0.0
    return math.inf if off > NOTABLE_LOG_MEAN else off
