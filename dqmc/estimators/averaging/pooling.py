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
    typical = first_points(terms[0], slice(None))
    assert typical is not None
    return [main, *with_changes_of_mode(corrections, steps[:-1], distance_between_modes(typical.values))]


def summary_of_weights(pooled: Sums, typical: FirstPoints, replicates: int, log_mean_weight: float) -> TailSummary:
    """Of y = w over its mean, for the error bar of the evidence. Weights are positive, so they have no lower tail."""
    largest = (pooled.top_log_weights - log_mean_weight).exp()[:, None]
    w = (typical.log_weights - log_mean_weight).exp()[:, None]
    sample = Sample(torch.ones_like(w), w)
    outer = None
    if (w == w[0]).all() and len(w) != pooled.count:
        # Equal weights so far: a rare larger one, or a rare zero, would be a jump.
        outer = Sample(torch.cat([largest[:1] / w[0], w.new_zeros(1, 1)]), w[:1].expand(2, 1))
    summary = TailSummary.of(pooled.count, replicates, Ends(largest, torch.zeros_like(largest)), sample, outer)
    return summary.with_edge(sample) if _has_zero_weights(typical) else summary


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
        typical = first_points(sketched, columns)
        assert typical is not None
        parts.append(_summary(chunk, typical, count, len(replicates), log_unit, centre[columns].nan_to_num(0.0)))
    return TailSummary.joined(parts)


def _summary(
    extremes: Sequence[Extremes], first: FirstPoints, count: int, replicates: int, log_unit: float, centre: Tensor
) -> TailSummary:
    """From each replicate's `extremes`, which are in the unit already, and the `first` points of all."""
    w = (first.log_weights - log_unit).exp()
    typical = Sample(first.values - centre, w[:, None].expand_as(first.values))
    pooled = Extremes.joined(extremes)
    ends = _ends(pooled, centre, count)
    has_all_points = len(typical.values) == count
    summary = TailSummary.of(count, replicates, ends, typical, _outer_points(pooled, ends, centre, has_all_points))
    return summary.with_edge(typical) if _has_zero_weights(first) else summary


def _ends(pooled: Extremes, centre: Tensor, count: int) -> Ends:
    """The largest y = w f - w centre, and the largest -y, among all `count` points."""
    high, low = pooled.sides()
    upper = (high.wf - centre * high.w).sort(dim=0, descending=True).values
    lower = (centre * low.w - low.wf).sort(dim=0, descending=True).values
    # Some replicates hold more than their share of the tail, so only the outer half of what they kept is complete.
    complete = count if len(upper) == count else len(upper) // 2
    return Ends(upper[:complete], lower[:complete])


def _outer_points(pooled: Extremes, ends: Ends, centre: Tensor, has_all_points: bool) -> Sample | None:
    """More points for the search for a jump, since a rare value of f may show among the extremes alone."""
    if pooled.weights is not None:  # the largest y need not have the largest f, so all of them count
        high, low = pooled.sides()
        f = torch.cat([high.wf / high.w, low.wf / low.w]).nan_to_num(0.0, 0.0, 0.0)
        return Sample(f - centre, torch.cat([high.w, low.w]))
    if has_all_points:
        return None
    largest_and_smallest = torch.cat([ends.upper[:1], -ends.lower[:1]])
    return Sample(largest_and_smallest, torch.ones_like(largest_and_smallest))


def _has_zero_weights(points: FirstPoints) -> bool:
    return bool((points.log_weights == -math.inf).any())
