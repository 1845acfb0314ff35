"""The error that lies in rare differences between two step counts.

A difference is usually tiny, and now and then large, when a sample changes mode. A level with few samples may meet no
such sample, and then shows neither their mean nor their variance. Coarser levels meet more of them, and the share of
samples that change mode falls no slower than one over the steps, so those levels tell what the finer ones missed.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.jumps import POINTS_AT_A_JUMP
from dqmc.estimators.uncertainty.scaling import excess, norm

# The largest of some thousand Gaussian values is this many times their root mean square.
ORDINARY_PEAK = 3.5


@dataclass(frozen=True)
class Differences:
    """Of `count` differences in all: each replicate's sum, and each component's norm and largest size."""

    count: int
    totals: Tensor
    size: Tensor
    peak: Tensor

    @classmethod
    def of(cls, owners: Tensor, values: Tensor, replicates: int) -> "Differences":
        totals = values.new_zeros(replicates, *values.shape[1:]).index_add_(0, owners, values)
        return cls(len(values), totals, norm(values), values.abs().amax(0))

    def __add__(self, other: "Differences") -> "Differences":
        size, peak = torch.hypot(self.size, other.size), torch.maximum(self.peak, other.peak)
        return Differences(self.count + other.count, self.totals + other.totals, size, peak)


def rare_errors(levels: list[Differences], coarse_steps: list[int], span: Tensor, jump: Tensor) -> list[Tensor]:
    """For each level, the standard error to add in quadrature. `span` is f's range, `jump` its largest gap."""
    errors, rare = [], torch.zeros_like(span)
    for index, (level, steps) in enumerate(zip(levels, coarse_steps, strict=True)):
        typical = level.size / math.sqrt(level.count)
        expected = rare * math.sqrt(coarse_steps[index - 1] / steps) if index else rare
        if not index:  # The next sample may cross a gap. Differences that are all zero are those of a step function.
            expected = POINTS_AT_A_JUMP * torch.where(level.peak == 0, span, jump) / math.sqrt(level.count)
        rareness = (1 - (ORDINARY_PEAK * typical / level.peak).nan_to_num(1.0) ** 2).clamp(min=0).sqrt()
        one_more = POINTS_AT_A_JUMP * rareness * level.peak / level.count
        errors.append(torch.hypot(excess(expected, typical) / math.sqrt(level.count), one_more))
        rare = torch.maximum(expected, rareness * typical)
    return errors
