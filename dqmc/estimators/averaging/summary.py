"""From the replicates' sums to a result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.integrands.integrand import FICKLE_NAN
from dqmc.estimators.result import Result
from dqmc.estimators.rules import Estimator, SelfNormalized
from dqmc.estimators.uncertainty.error_bars import (
    MIN_FIELD_COMPONENTS,
    TailSummary,
    changes_of_mode,
    error_bar,
    jump_sizes,
    mode_distances,
)
from dqmc.estimators.uncertainty.pareto import pareto_index
from dqmc.estimators.uncertainty.rounding import RELEVANT_DEPTH, refuse_sentinel, rounding_of
from dqmc.estimators.uncertainty.scaling import norm
from dqmc.noise.tally import NoiseShare

CHUNK_VALUES = 2**20


def summarize(
    terms: Sequence[list[Sums]],
    estimator: Estimator,
    resolution: float,
    steps: Sequence[int] = (),
    mirrored: bool = False,
) -> Result:
    """The estimate is the sum of the terms' means. All but the first are differences between neighbouring `steps`.

    `resolution` is the relative rounding of the weights' arithmetic. A lattice can converge past it. Rounded constants
    are then the same error in every replicate, so no weighted standard error is reported below it.
    """
    main, count = terms[0], len(terms[0])
    pooled, first = sum((sums.without_sketch() for sums in main), Sums()), _first(main, slice(0))
    more: dict[str, Any] = dict(zip(("spread_share", "unspread"), NoiseShare.of(pooled.noise), strict=True))
    more = more if pooled.noise else {}
    if estimator.weighted and first is not None and first[:, 0].max() >= pooled.log_unit - RELEVANT_DEPTH:
        refuse_sentinel(first[:, 1])
        more["density_rounding"] = rounding_of(first[:, 1])
    means, mean_weights = _means(main, pooled)
    corrections = [
        torch.stack([sums.total / sums.count for sums in term if sums.total is not None]) for term in terms[1:]
    ]
    values, value, deviations = estimator.combine(sum(corrections, means), mean_weights, pooled.log_unit)
    if (values.isnan() != values[0].isnan()).any():
        raise DqmcError(FICKLE_NAN)
    stderr = _standard_error(deviations)
    if values.isinf().any() or values.isnan().all() or (stderr is not None and stderr.isinf().any()):
        raise DqmcError("The estimate overflowed. Rescale f.")
    if estimator.weighted:
        more |= _of_weights(pooled, mean_weights, first, resolution, mirrored)
        stderr = None if stderr is None else torch.maximum(stderr, resolution * value.abs())
    is_ratio = isinstance(estimator, SelfNormalized)
    log_unit = pooled.log_unit + math.log(mean_weights.mean()) if is_ratio else 0.0
    seen = [_seen(term, log_unit, value.flatten() * is_ratio) for term in terms] if stderr is not None else []
    known = [each for each in seen if each is not None]
    if len(known) > 1 and seen[0] is not None and len(known) == len(seen) and len(seen[0].jump) < MIN_FIELD_COMPONENTS:
        sampled = _first(main, slice(None))
        modes = mode_distances(sampled[:, 2:]) if sampled is not None else seen[0].jump
        known[1:] = changes_of_mode(modes, known[1:], list(steps[:-1]))

    def result(values: Tensor, value: Tensor, stderr: Tensor | None, seen: list[TailSummary], **more: Any) -> Result:
        error, watched = stderr, len(seen[0].tail) if seen else 0
        if stderr is not None and seen:
            error, bar = stderr.clone(), error_bar(stderr.flatten()[:watched], count, seen, mirrored=mirrored)
            error.view(-1)[:watched] = bar.error
            more |= {"tail_index": bar.tail_index, "doubt": bar.doubt}
        return Result.of(value, stderr, error, values, main[0].count, mirrored=mirrored, **more)

    biases = [-torch.stack(corrections[index:]).sum(0) for index in range(len(corrections))]
    more["step_bias"] = {
        fewer: result(bias, bias.mean(0), _standard_error(bias - bias.mean(0)), known[index + 1 :])
        for index, (fewer, bias) in enumerate(zip(steps, biases, strict=False))
    }
    return result(values, value, stderr, known, **more)


def _standard_error(deviations: Tensor) -> Tensor | None:
    count = len(deviations)
    return norm(deviations) / math.sqrt(count * (count - 1)) if count > 1 else None


def _means(replicates: list[Sums], pooled: Sums) -> tuple[Tensor, Tensor]:
    """Each replicate's mean of w f and of w, in the unit of `pooled`."""
    if pooled.total is None:
        raise DqmcError("Every weight is zero: log_prob is -inf at all samples. Check that the model fits this target.")
    factors = [math.exp(sums.log_unit - pooled.log_unit) / sums.count for sums in replicates]
    totals = [0 * pooled.total if sums.total is None else sums.total for sums in replicates]
    means = torch.stack([factor * total for factor, total in zip(factors, totals, strict=True)])
    return means, means.new_tensor([factor * sums.weight for factor, sums in zip(factors, replicates, strict=True)])


def _first(replicates: list[Sums], columns: slice) -> Tensor | None:
    """log w, log_prob and some columns of f, at the first points of all replicates."""
    firsts = [sums.first for sums in replicates if sums.first is not None]
    width = min((first.shape[1] for first in firsts), default=0)
    return torch.cat([torch.cat([x[:, :2], x[:, 2:width][:, columns]], 1) for x in firsts]).double() if firsts else None


def _of_weights(
    pooled: Sums, mean_weights: Tensor, first: Tensor | None, resolution: float, mirrored: bool
) -> dict[str, Any]:
    mean_weight, count = mean_weights.mean().item(), len(mean_weights)
    log_normalizer, error = pooled.log_unit + math.log(mean_weight), None
    if count > 1:
        stderr = mean_weights.std()[None] / mean_weight / math.sqrt(count)
        if first is not None and len(pooled.tail):
            largest, sampled = ((logs - log_normalizer).exp()[:, None] for logs in (pooled.tail, first[:, 0]))
            seen = TailSummary.of(pooled.count, count, torch.cat([largest, 0 * largest], 1), 1 + 0 * sampled, sampled)
            stderr = error_bar(stderr, count, [_with_edge(seen, sampled, first[:, 0])], mirrored=mirrored).error
        error = max(stderr.item(), resolution * (1 + abs(log_normalizer)))
    return {
        "ess": pooled.ess,
        "log_normalizer": log_normalizer,
        "log_normalizer_stderr": error,
        "pareto_k": pareto_index(pooled.tail, pooled.count),
        "largest_weight": 1 / mean_weight,
        "folded_steps": pooled.folded_steps,
    }


def _with_edge(seen: TailSummary, terms: Tensor, log_weights: Tensor) -> TailSummary:
    """A term drops to zero at the edge of the density's support, which is a jump too."""
    return (
        replace(seen, jump=torch.maximum(seen.jump, terms.abs().amax(0))) if (log_weights == -math.inf).any() else seen
    )


def _seen(replicates: list[Sums], log_unit: float, centre: Tensor) -> TailSummary | None:
    kept = [
        (math.exp(s.log_unit - log_unit), s.extremes, s.extreme_weights) for s in replicates if s.extremes is not None
    ]
    if not kept:
        return None
    count, rows, width = (
        sum(s.count for s in replicates),
        sum(len(ends) for _, ends, _ in kept),
        kept[0][1].shape[1] // 2,
    )
    parts, size = [], max(CHUNK_VALUES // rows, 1)
    for start in range(0, width, size):
        columns = slice(start, min(start + size, width))
        both = torch.arange(2 * width, device="cpu").view(2, -1)[:, columns].flatten()
        products = torch.cat([factor * ends[:, both].double() for factor, ends, _ in kept])
        weights = torch.cat(
            [torch.ones_like(ends[:, both]) if w is None else factor * w[:, both] for factor, ends, w in kept]
        )
        shift = centre[columns].nan_to_num(0.0)
        ends = (products - torch.cat([shift, -shift]) * weights).sort(dim=0, descending=True).values
        # Some replicates hold more than their share of the tail, so only the outer half of what they kept is complete.
        ends = ends[: rows if rows == count else rows // 2]
        first = _first(replicates, columns)
        if first is None or first.shape[1] == 2:  # saved work from a release that kept no first points
            first = torch.cat([ends.new_zeros(len(ends), 2), ends.chunk(2, dim=1)[0] + shift], 1)
        values, at = first[:, 2:] - shift, (first[:, :1] - log_unit).exp().expand(-1, len(shift))
        seen = TailSummary.of(count, len(replicates), ends, values, at)
        if kept[0][2] is not None:  # a rare value of f shows among the extremes alone
            high, low = (products / weights).nan_to_num(0.0, 0.0, 0.0).chunk(2, dim=1)
            sample = torch.cat([values, high - shift, -low - shift]), torch.cat([at, *weights.chunk(2, dim=1)])
            seen = _with_edge(replace(seen, jump=jump_sizes(*sample)), at * values, first[:, 0])
        parts.append(seen)
    return TailSummary.joined(parts)
