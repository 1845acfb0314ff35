"""Spreads of numbers of any size. A square overflows from 1e155 up, and is zero from 1e-162 down."""

import math

import torch
from torch import Tensor


def norm(values: Tensor) -> Tensor:
    """The root of the sum of squares along the first axis."""
    scale = values.abs().amax(0)
    return scale * (values / torch.where(scale > 0, scale, 1)).square().sum(0).sqrt()


def root_mean_square(values: Tensor) -> Tensor:
    return norm(values) / math.sqrt(len(values))


def standard_deviation(values: Tensor) -> Tensor:
    return norm(values - values.mean(0)) / math.sqrt(len(values) - 1)


def standard_error(values: Tensor) -> Tensor:
    return standard_deviation(values) / math.sqrt(len(values))


def excess(larger: Tensor, smaller: Tensor) -> Tensor:
    """sqrt(larger^2 - smaller^2), or 0."""
    return (larger - smaller).clamp(min=0).sqrt() * (larger + smaller).sqrt()
