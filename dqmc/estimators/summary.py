"""From the replicates' sums to a result: the estimate, its error bar, and the diagnostics of its weights."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.densities import RELEVANT_DEPTH, refuse_sentinel, rounding_of
from dqmc.estimators.error_bars import (
    Misweighted,
    Unmet,
    error_bar,
    missing_mass,
    misweighted,
    never_met,
    with_allowance,
    with_bias,
)
from dqmc.estimators.influence import (
    MIN_FIELD_COMPONENTS,
    Ends,
    Sample,
    TailSummary,
    distance_between_modes,
    pareto_index,
    with_changes_of_mode,
)
from dqmc.estimators.integrand import VARYING_NAN
from dqmc.estimators.plan import Combined, Estimator, Importance, SelfNormalized, column_chunks
from dqmc.estimators.result import Result, norm, standard_error
from dqmc.estimators.sums import Extremes, FirstPoints, Sums
from dqmc.noise.rqmc import NoiseShare

NO_COMPONENTS = slice(0)
# Of a weighted mean in float64, by which it may differ from a constant f.
RATIO_ROUNDING = 1e-13


def summarize(
    terms: Sequence[list[Sums]],
    estimator: Estimator,
    resolution: float,
    steps: Sequence[int] = (),
    mirrored: bool = False,
) -> Result:
    """The estimate is the sum of the terms' means.

    Args:
        terms: For each term, the sums of its R replicates. All but the first term are level corrections.
        estimator: Turns the replicates' means into an estimate.
        resolution: The relative rounding of the weights' arithmetic. A lattice can converge past it. Rounded constants
            are then the same error in every replicate, so no weighted standard error is reported below it.
        steps: Each term's solver steps, if there are several.
        mirrored: Whether the points are antithetic pairs.
    """
    main = terms[0]
    n = main[0].count
    pooled = sum((sums.without_sketch() for sums in main), Sums())
    first = first_points(main, NO_COMPONENTS)
    rounding = _density_rounding(first, pooled) if estimator.weighted else 0.0

    means, mean_weights = _means(main, pooled)
    corrections = [_means_of_correction(term) for term in terms[1:]]
    estimate = estimator.combine(sum(corrections, means), mean_weights, pooled.max_log_weight)
    stderr = _standard_error(estimate.deviations)
    _check_finite(estimate, stderr)
    if stderr is not None and estimator.weighted:
        stderr = torch.maximum(stderr, resolution * estimate.value.abs())

    # A ratio errs by the mean of w (f - estimate), for weights with a mean of 1. The others err by the mean of w f.
    is_ratio = isinstance(estimator, SelfNormalized)
    log_mean_weight = pooled.max_log_weight + math.log(mean_weights.mean())
    log_unit = log_mean_weight if is_ratio else 0.0
    centre = estimate.value.flatten() if is_ratio else torch.zeros_like(estimate.value).flatten()
    summaries = [] if stderr is None else summaries_of_terms(terms, steps, log_unit, centre)

    of_weights: dict[str, Any] = {}
    weights = Misweighted()
    if estimator.weighted:
        of_weights = {
            "ess": pooled.ess,
            "log_normalizer": log_mean_weight,
            "pareto_k": pareto_index(pooled.top_log_weights, pooled.count),
            "largest_weight": 1 / mean_weights.mean().item(),
            "folded_steps": pooled.folded_steps,
            "density_rounding": rounding,
        }
        weights = misweighted(Result.without_value(n, len(main), **of_weights))
        of_weights["log_normalizer_stderr"] = _evidence_error(
            pooled, mean_weights, first, log_mean_weight, resolution, mirrored, weights.share
        )
        if isinstance(estimator, Importance):
            missing = missing_mass(Result.without_value(n, len(main), **of_weights))
            weights = weights._replace(share=weights.share + missing)

    unmet = None
    if stderr is not None and summaries:
        extent = summaries[0].extent
        value, scatter = (each.flatten()[: len(extent)] for each in (estimate.value.abs(), stderr))
        noise = RATIO_ROUNDING * weights.largest * value if estimator.weighted else 0.0
        is_flat = (extent <= noise) & (scatter <= 2 * resolution * value)
        unmet = never_met(extent, is_flat, pooled.variables, weights.largest)
    result = _with_error_bar(estimate.values, estimate.value, stderr, summaries, n, mirrored, weights, unmet)
    result = replace(result, step_bias=_step_biases(corrections, steps, summaries[1:], n, mirrored), **of_weights)
    return result.with_noise(NoiseShare.of(pooled.noise)) if pooled.noise else result


def _means(replicates: list[Sums], pooled: Sums) -> tuple[Tensor, Tensor]:
    """Each replicate's mean of w f, (R, ...), and of w, (R,), in the unit of `pooled`."""
    if pooled.total is None:
        raise DqmcError("Every weight is zero: log_prob is -inf at all samples. Check that the model fits this target.")
    means, mean_weights = [], []
    for sums in replicates:
        factor = math.exp(sums.max_log_weight - pooled.max_log_weight) / sums.count
        means.append(factor * (0 * pooled.total if sums.total is None else sums.total))
        mean_weights.append(factor * sums.weight)
    return torch.stack(means), pooled.total.new_tensor(mean_weights)


def _means_of_correction(replicates: list[Sums]) -> Tensor:
    """(R, ...). Levels have no weights."""
    return torch.stack([sums.total / sums.count for sums in replicates if sums.total is not None])


def _standard_error(deviations: Tensor) -> Tensor | None:
    """s = sqrt(sum d^2 / (R (R - 1))), from the replicates' deviations d (R, ...). None for one replicate."""
    count = len(deviations)
    return norm(deviations) / math.sqrt(count * (count - 1)) if count > 1 else None


def _check_finite(estimate: Combined, stderr: Tensor | None) -> None:
    """NaN is allowed only on a mask that all replicates share."""
    is_nan = estimate.values.isnan()
    if (is_nan != is_nan[0]).any():
        raise DqmcError(VARYING_NAN)
    if estimate.values.isinf().any() or is_nan.all() or (stderr is not None and stderr.isinf().any()):
        raise DqmcError("The estimate overflowed. Rescale f.")


def _with_error_bar(
    values: Tensor,
    value: Tensor,
    stderr: Tensor | None,
    summaries: Sequence[TailSummary],
    n: int,
    mirrored: bool,
    weights: Misweighted | None = None,
    unmet: Unmet | None = None,
) -> Result:
    """Components beyond the watched ones have no summary, and get no allowance."""
    if stderr is None or not summaries:
        return Result.of(value, stderr, stderr, values, n, mirrored=mirrored)
    watched = summaries[0].components
    bar = error_bar(stderr.flatten()[:watched], len(values), summaries, mirrored=mirrored, weights=weights)
    error = bar.error
    if unmet is not None:
        error = with_allowance(error, len(values), unmet.influence * (2 if mirrored else 1) / summaries[0].count)
    error = torch.cat([error, stderr.flatten()[watched:]]).view_as(stderr)
    result = Result.of(value, stderr, error, values, n, mirrored=mirrored, tail_index=bar.tail_index, doubt=bar.doubt)
    return result if unmet is None else unmet.noted_in(result)


def _step_biases(
    corrections: list[Tensor], steps: Sequence[int], summaries: Sequence[TailSummary], n: int, mirrored: bool
) -> dict[int, Result]:
    """E f(k_l steps) - E f(K steps) for each smaller count: minus the sum of the corrections above it."""
    biases = {}
    summaries = [summary.without_index() for summary in summaries]
    for level in range(len(corrections)):
        values = -torch.stack(corrections[level:]).sum(0)
        stderr = standard_error(values) if len(values) > 1 else None
        biases[steps[level]] = _with_error_bar(values, values.mean(0), stderr, summaries[level:], n, mirrored)
    return biases


def _evidence_error(
    pooled: Sums,
    mean_weights: Tensor,
    first: FirstPoints | None,
    log_mean_weight: float,
    resolution: float,
    mirrored: bool,
    misweighted_share: float,
) -> float | None:
    """The error of log(mean w), which by the delta method is the relative error of the mean weight."""
    replicates = len(mean_weights)
    if replicates == 1:
        return None
    error = (standard_error(mean_weights) / mean_weights.mean())[None]
    if first is not None and len(pooled.top_log_weights):
        summary = summary_of_weights(pooled, first, replicates, log_mean_weight).without_index()
        error = error_bar(error, replicates, [summary], mirrored=mirrored).error
    error = with_bias(error, replicates, misweighted_share + pooled.constant_step)
    return max(error.item(), resolution * (1 + abs(log_mean_weight)))


def _density_rounding(first: FirstPoints | None, pooled: Sums) -> float:
    """The step in which log_prob is rounded, if the first points reach weights that matter; or else 0."""
    if first is None or first.log_weights.max() < pooled.max_log_weight - RELEVANT_DEPTH:
        return 0.0
    refuse_sentinel(first.log_densities)
    return rounding_of(first.log_densities)


# The sketches of all replicates, pooled into the summaries from which the error bar's allowance comes.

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
