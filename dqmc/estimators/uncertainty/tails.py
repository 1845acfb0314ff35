"""An allowance for the part of f that the points have not met.

Replicates that happen to miss the far tail are too low and too alike at once, so a t interval fails them. All the
points together still show the tail's shape, and so how much of the mean may lie beyond them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.pareto import fit_pareto

KEPT_EXTREMES = 64
MAX_COMPONENTS = 64
MIN_FIT_SIZE, MAX_FIT_SIZE = 64, 512
# An exponential tail, such as a Gaussian's square has, has index 0; the fit is good to about 0.04.
HEAVY_INDEX = 0.1
# A 95% half-width, in standard errors.
HALF_WIDTH = 2
# With 95% confidence, an event that none of N points has met has a probability below 3 / N.
UNSEEN = 3
# A real tail all but surely reaches the height where this many points are expected. A bounded peak stops short.
SURELY_SEEN = 8


class Tails(NamedTuple):
    """What intervals add to each component's standard error, and the largest index among the heavy tails."""

    allowance: Tensor
    heaviest: float | None


def extremes_of(values: Tensor) -> Tensor | None:
    """The largest values of each component of f and of -f, (kept, 2 components); None for a whole field."""
    columns = values.reshape(len(values), -1)
    return largest_rows(torch.cat([columns, -columns], 1)).cpu() if columns.shape[1] <= MAX_COMPONENTS else None


def largest_rows(columns: Tensor, count: int = KEPT_EXTREMES) -> Tensor:
    return columns.topk(min(len(columns), count), dim=0).values


def judge_tails(extremes: list[Tensor], count: int, values: Tensor, stderr: Tensor) -> Tails:
    """From each replicate's `extremes` and estimate, of `count` points in all."""
    # Only half of what a replicate keeps is used, as some replicates hold more than their share of the tail.
    size = min(count // 8, len(extremes) * KEPT_EXTREMES // 2, MAX_FIT_SIZE)
    columns = largest_rows(torch.cat(extremes), size + 1).T
    indices, unseen = zip(*(_unseen_part(column, count) for column in columns), strict=True)
    for_tails = torch.minimum(stderr.new_tensor(unseen).view(2, *stderr.shape).amax(0) / HALF_WIDTH, stderr)
    # Across a jump of f, replicates can all agree and all be wrong by a few points' worth.
    for_jumps = UNSEEN / count * columns[:, 0].view(2, *stderr.shape).sum(0) / HALF_WIDTH
    return Tails(torch.where((values == values[0]).all(0), for_jumps, for_tails), max(indices) or None)


def _unseen_part(largest: Tensor, count: int) -> tuple[float, float]:
    """A heavy tail's index, and the part of the mean that lies above its 3 / count quantile. Zeros for a light tail."""
    excess = (largest[:-1] - largest[-1]).flip(0)
    fit = fit_pareto(excess) if len(excess) >= MIN_FIT_SIZE else None
    if fit is None or fit.shape <= HEAVY_INDEX or fit.survival(excess[-1].item()) * len(excess) > SURELY_SEEN:
        return 0.0, 0.0
    if fit.shape >= 1:
        return fit.shape, torch.inf
    mean_excess = fit.scale * (len(excess) / UNSEEN) ** fit.shape / (1 - fit.shape)
    return fit.shape, UNSEEN / count * mean_excess
