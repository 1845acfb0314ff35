"""Norms and deviations of numbers of any size. A square overflows from 1e155 up, and is zero from 1e-162 down.

Each function reduces the first axis: x (R, ...) gives (...).
"""

import math

import torch
from torch import Tensor


def norm(values: Tensor) -> Tensor:
    """sqrt(sum x^2)."""
    scale = values.abs().amax(0)
    scaled = values / torch.where((scale > 0) & scale.isfinite(), scale, 1)
    return scale * scaled.square().sum(0).sqrt()


def root_mean_square(values: Tensor) -> Tensor:
    """sqrt(sum x^2 / R)."""
    return norm(values) / math.sqrt(len(values))


def standard_deviation(values: Tensor) -> Tensor:
    """sqrt(sum (x - mean x)^2 / (R - 1))."""
    return norm(values - values.mean(0)) / math.sqrt(len(values) - 1)


def standard_error(values: Tensor) -> Tensor:
    """Of the mean of R independent values: their standard deviation over sqrt(R)."""
    return standard_deviation(values) / math.sqrt(len(values))


def excess(larger: Tensor, smaller: Tensor) -> Tensor:
    """sqrt(larger^2 - smaller^2), or 0; elementwise."""
    return (larger - smaller).clamp(min=0).sqrt() * (larger + smaller).sqrt()
