"""The sketches of all replicates, pooled into the summaries from which the error bar's allowance comes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dqmc.estimators.averaging.sketch import Extremes, FirstPoints
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.pieces import column_chunks
from dqmc.estimators.uncertainty.influence import MIN_FIELD_COMPONENTS, Ends, Sample, TailSummary
from dqmc.estimators.uncertainty.modes import distance_between_modes, with_changes_of_mode

CHUNK_VALUES = 2**20


def first_points(replicates: Sequence[Sums], columns: slice) -> FirstPoints | None:
    """Those of all replicates, with some of f's components."""
    firsts = [sums.first.of_components(columns) for sums in replicates if sums.first is not None]
    return FirstPoints.joined(firsts) if firsts else None


def summaries_of_terms(
    terms: Sequence[Sequence[Sums]], steps: Sequence[int], log_unit: float, centre: Tensor
) -> list[TailSummary]:
    """One for each term that has a sketch, of y = w (f - centre), with w in units of exp(`log_unit`).

    Each term has the sums of its replicates, and all but the first are level corrections. `centre` is flat.
    """
    found = [_summary_of_term(replicates, log_unit, centre) for replicates in terms]
    summaries = [summary for summary in found if summary is not None]
    has_corrections = 1 < len(summaries) == len(terms)
    if not has_corrections or summaries[0].components >= MIN_FIELD_COMPONENTS:
        return summaries
    main, *corrections = summaries
    fair = first_points(terms[0], slice(None))
    assert fair is not None
    return [main, *with_changes_of_mode(corrections, steps[:-1], distance_between_modes(fair.values))]


def summary_of_weights(pooled: Sums, fair: FirstPoints, replicates: int, log_mean_weight: float) -> TailSummary:
    """Of y = w over its mean, for the error bar of the evidence. Weights are positive, so they have no lower tail."""
    largest = (pooled.top_log_weights - log_mean_weight).exp()[:, None]
    w = (fair.log_weights - log_mean_weight).exp()[:, None]
    sample = Sample(torch.ones_like(w), w)
    outer = None
    if (w == w[0]).all() and len(w) != pooled.count:
        # Equal weights so far: a rare larger one, or a rare zero, would be a jump.
        outer = Sample(torch.cat([largest[:1] / w[0], w.new_zeros(1, 1)]), w[:1].expand(2, 1))
    summary = TailSummary.of(pooled.count, replicates, Ends(largest, torch.zeros_like(largest)), sample, outer)
    return summary.with_edge(sample) if _has_zero_weights(fair) else summary


def _summary_of_term(replicates: Sequence[Sums], log_unit: float, centre: Tensor) -> TailSummary | None:
    """A large field is taken some components at a time, since pooling copies all the replicates' sketches."""
    sketched = [sums for sums in replicates if sums.extremes is not None]
    extremes = [sums.extremes for sums in replicates if sums.extremes is not None]
    if not extremes:
        return None
    factors = [math.exp(sums.max_log_weight - log_unit) for sums in sketched]
    count = sum(sums.count for sums in replicates)
    rows = sum(len(each.products) for each in extremes)
    parts = []
    for columns in column_chunks(extremes[0].components, rows, CHUNK_VALUES):
        chunk = [each.of_components(columns).times(factor) for each, factor in zip(extremes, factors, strict=True)]
        fair = first_points(sketched, columns)
        assert fair is not None
        parts.append(_summary(chunk, fair, count, len(replicates), log_unit, centre[columns].nan_to_num(0.0)))
    return TailSummary.joined(parts)


def _summary(
    extremes: Sequence[Extremes], first: FirstPoints, count: int, replicates: int, log_unit: float, centre: Tensor
) -> TailSummary:
    """From each replicate's `extremes`, which are in the unit already, and the `first` points of all."""
    weights = [each.weights for each in extremes if each.weights is not None]
    products = torch.cat([each.products for each in extremes]).double()
    upper_wf, negated_wf = products.chunk(2, dim=1)
    upper_w, lower_w = (torch.cat(weights) if weights else torch.ones_like(products)).chunk(2, dim=1)

    # Some replicates hold more than their share of the tail, so only the outer half of what they kept is complete.
    complete = count if len(products) == count else len(products) // 2
    upper = (upper_wf - centre * upper_w).sort(dim=0, descending=True).values[:complete]
    lower = (negated_wf + centre * lower_w).sort(dim=0, descending=True).values[:complete]

    w = (first.log_weights - log_unit).exp()
    fair = Sample(first.values - centre, w[:, None].expand_as(first.values))
    # A rare value of f may show among the extremes alone.
    outer: Sample | None = None
    if weights:
        f = torch.cat([upper_wf / upper_w, -negated_wf / lower_w]).nan_to_num(0.0, 0.0, 0.0)
        outer = Sample(f - centre, torch.cat([upper_w, lower_w]))
    elif len(fair.values) != count:
        largest_and_smallest = torch.cat([upper[:1], -lower[:1]])
        outer = Sample(largest_and_smallest, torch.ones_like(largest_and_smallest))
    summary = TailSummary.of(count, replicates, Ends(upper, lower), fair, outer)
    return summary.with_edge(fair) if _has_zero_weights(first) else summary


def _has_zero_weights(points: FirstPoints) -> bool:
    return bool((points.log_weights == -math.inf).any())
