"""From the replicates' sums to a result."""

import math
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.rules import Estimator, SelfNormalized, replicate_means
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.jumps import POINTS_AT_A_JUMP, jump_sizes
from dqmc.estimators.uncertainty.pareto import pareto_index
from dqmc.estimators.uncertainty.rounding import RELEVANT_DEPTH, refuse_sentinel, rounding_of
from dqmc.estimators.uncertainty.scaling import norm
from dqmc.estimators.uncertainty.tails import heavy_tails, with_outermost
from dqmc.transport.noise import NoiseShare


def summarize(replicates: list[Sums], estimator: Estimator, resolution: float) -> Result:
    """`resolution` is the relative rounding of the weights' arithmetic.

    A lattice can converge past it. Rounded constants are then the same error in every replicate, which their spread
    cannot show, so no weighted standard error is reported below it.
    """
    pooled, count = sum(replicates, Sums()), len(replicates)
    firsts = [sums.first for sums in replicates if sums.first is not None]
    first = torch.cat(firsts) if firsts else None
    diagnostics: dict[str, Any] = {}
    if estimator.weighted and first is not None and first[:, 0].max() >= pooled.log_unit - RELEVANT_DEPTH:
        refuse_sentinel(first[:, 1])
        diagnostics["density_rounding"] = rounding_of(first[:, 1])
    means, mean_weights = replicate_means(replicates, pooled)
    values, value, deviations = estimator.combine(means, mean_weights, pooled.log_unit)
    stderr = norm(deviations) / math.sqrt(count * (count - 1)) if count > 1 else None
    if not values.isfinite().all() or (stderr is not None and not stderr.isfinite().all()):
        raise DqmcError("The estimate overflowed. Rescale f.")
    if pooled.noise:
        diagnostics["spread_share"], diagnostics["unspread"] = NoiseShare.of(pooled.noise)
    if estimator.weighted:
        diagnostics |= _of_weights(pooled, mean_weights, first, resolution)
        stderr = None if stderr is None else torch.maximum(stderr, resolution * value.abs())
    error = stderr
    if stderr is not None and pooled.extremes is not None:
        # In these units, the estimate's error is the mean of w (f - centre).
        is_ratio = isinstance(estimator, SelfNormalized)
        log_unit = pooled.log_unit + math.log(mean_weights.mean()) if is_ratio else 0.0
        watched = pooled.extremes.shape[1] // 2
        centre = value.flatten()[:watched] * is_ratio
        error = stderr.clone()
        error.view(-1)[:watched], heaviest = _widened(replicates, first, log_unit, centre, stderr.view(-1)[:watched])
        diagnostics["tail_index"] = heaviest
    return Result.of(value, stderr, error, values, replicates[0].count, **diagnostics)


def _of_weights(pooled: Sums, mean_weights: Tensor, first: Tensor | None, resolution: float) -> dict[str, Any]:
    mean_weight, count = mean_weights.mean().item(), len(mean_weights)
    log_normalizer, stderr = pooled.log_unit + math.log(mean_weight), None
    if count > 1:
        stderr = mean_weights.std().item() / mean_weight / math.sqrt(count)
        if first is not None and (first[:, 0] == -math.inf).any():
            stderr = math.hypot(stderr, POINTS_AT_A_JUMP / pooled.weight)
        stderr = max(stderr, resolution * (1 + abs(log_normalizer)))
    return {
        "ess": pooled.ess,
        "log_normalizer": log_normalizer,
        "log_normalizer_stderr": stderr,
        "pareto_k": pareto_index(pooled.tail, pooled.count),
        "largest_weight": 1 / mean_weight,
        "folded_steps": pooled.folded_steps,
    }


def _widened(
    replicates: list[Sums], first: Tensor | None, log_unit: float, centre: Tensor, stderr: Tensor
) -> tuple[Tensor, float | None]:
    """The standard error with what tails and jumps add to it, and the index of the heaviest tail."""
    n, count = replicates[0].count, sum(sums.count for sums in replicates)
    is_weighted = any(sums.extreme_weights is not None for sums in replicates)
    kept = [
        (math.exp(s.log_unit - log_unit), s.extremes, s.extreme_weights) for s in replicates if s.extremes is not None
    ]
    products = torch.cat([factor * ends for factor, ends, _ in kept])
    weights = torch.cat([torch.ones_like(ends) if w is None else factor * w for factor, ends, w in kept])
    terms = products - torch.cat([centre, -centre]) * weights
    largest = terms.sort(dim=0, descending=True).values
    error = with_outermost(stderr, largest, n, len(replicates))
    unseen, heaviest = heavy_tails(largest, count)
    error = torch.maximum(error, stderr + torch.minimum(unseen, stderr))
    if first is None:
        return torch.where(stderr > 0, error, POINTS_AT_A_JUMP / count * largest[0].view(2, -1).sum(0)), heaviest

    # The first points show the bulk of f, and the extremes its rare values.
    first_weights = (first[:, :1] - log_unit).exp().expand(-1, len(centre))
    high, low = (products / weights).nan_to_num(0.0, 0.0, 0.0).chunk(2, dim=1)
    jumps = jump_sizes(torch.cat([first[:, 2:], high, -low]), torch.cat([first_weights, *weights.chunk(2, dim=1)]))
    if is_weighted and (first[:, 0] == -math.inf).any():  # w f drops to zero at the edge of the density's support
        jumps = torch.maximum(jumps, (first_weights * (first[:, 2:] - centre)).abs().amax(0))
    return torch.hypot(error, POINTS_AT_A_JUMP * jumps / count), heaviest
