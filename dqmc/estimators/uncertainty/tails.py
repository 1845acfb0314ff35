"""The error that lies in the far tails of f.

Replicates that happen to miss the far tail are too low and too alike at once, so a t interval fails them. All the
points together still show the tail's shape, and so how much the replicates should have varied.
"""

import math

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.pareto import fit_pareto

MIN_FIT_SIZE, MAX_FIT_SIZE = 64, 512
# An exponential tail, such as a Gaussian's square has, has index 0; the fit is good to about 0.04.
HEAVY_INDEX = 0.1
# A 95% half-width, in standard errors.
HALF_WIDTH = 2
# With 95% confidence, an event that none of N points has met has a probability below 3 / N.
UNSEEN = 3
# A real tail all but surely reaches the height where this many points are expected. A bounded peak stops short.
SURELY_SEEN = 8
# Fewer replicates show too little of the tail, and Student's t is wide enough for them.
MIN_REPLICATES = 8
TAIL_SPAN = 4
# Each halving of the probability moves an exponential tail's quantile equally far, and a bounded one's half as far.
OPEN_TAIL = 0.6
# A Gaussian tail is steeper beyond that quantile than below it.
TAIL_CREDIT = 0.85
# Bad luck does not make the replicates' spread smaller than this many times.
MOST_UNLUCKY = 2.5


def with_outermost(stderr: Tensor, largest: Tensor, n: int, replicates: int) -> Tensor:
    """`stderr`, or the error that each replicate's one outermost point causes if that is larger.

    `largest` is (rows, 2 components), descending: the pooled values, then their negatives. Beyond its 1 / n quantile an
    open tail is taken as exponential, with the scale that the pooled points show just below that quantile.
    """
    if replicates < MIN_REPLICATES or n < 2 * TAIL_SPAN or len(largest) <= TAIL_SPAN * replicates:
        return stderr
    outer, middle, inner = largest[[replicates, TAIL_SPAN // 2 * replicates, TAIL_SPAN * replicates]]
    is_open = outer - middle > OPEN_TAIL * (middle - inner)
    scales = TAIL_CREDIT * is_open * (outer - inner) / math.log(TAIL_SPAN)
    return (torch.hypot(*scales.chunk(2)) / (n * math.sqrt(replicates))).clamp(stderr, MOST_UNLUCKY * stderr)


def heavy_tails(largest: Tensor, count: int) -> tuple[Tensor, float | None]:
    """For each component, the part of the mean beyond the `count` points, in standard errors' worth; and the largest
    index among the heavy tails."""
    size = min(count // 8, len(largest) // 2, MAX_FIT_SIZE)  # some replicates hold more than their share of the tail
    indices, unseen = zip(*(_unseen_part(column, count) for column in largest[: size + 1].T), strict=True)
    return largest.new_tensor(unseen).view(2, -1).amax(0) / HALF_WIDTH, max(indices) or None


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
