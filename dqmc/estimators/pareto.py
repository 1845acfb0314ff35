"""The tail index of the importance weights."""

import math

import torch
from torch import Tensor


def pareto_index(largest: Tensor, count: int) -> float | None:
    """The shape k of a generalized Pareto fit to the top of `count` weights, from their largest logs, descending.

    The weights have 1/k finite moments. The fit is Zhang and Stephens' posterior mean over a grid, with the tail
    length min(count / 5, 3 sqrt(count)) of Pareto-smoothed importance sampling. None if there is no tail to fit.
    """
    largest = largest[largest > -math.inf]
    size = min(count // 5, int(3 * math.sqrt(count)), len(largest) - 1)
    if size < 20:
        return None
    weights = (largest[: size + 1] - largest[0]).exp()
    excess = (weights[:-1] - weights[-1]).flip(0)
    quartile = excess[int(size / 4 + 0.5) - 1]
    if excess[-1] < 1e-4 or quartile < 1e-300:  # equal up to rounding, or too unequal to fit
        return None
    grid = 30 + int(math.sqrt(size))
    positions = torch.arange(grid).to(excess) + 0.5
    theta = 1 / excess[-1] + (1 - (grid / positions).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-theta[:, None] * excess).mean(1)
    likelihood = size * ((-theta / shapes).log() - shapes - 1)
    best = (likelihood.nan_to_num(-math.inf).softmax(0) * theta).sum()
    return torch.log1p(-best * excess).mean().item()
