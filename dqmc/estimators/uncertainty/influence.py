"""The influence b of one point on a sum, which all N points together show far better than a few replicates do.

The error of an estimate is the mean of y = w (f - centre) over its points. The weight w has a mean of about 1, and the
centre is the estimate for a ratio and 0 otherwise. All tensors here have one column for each of f's C components.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.heavy_tails import MAX_GAPS, ParetoIndex, heavier_tail
from dqmc.estimators.uncertainty.jumps import largest_jump

# exp(-3) = 0.05: an event that never came may still have an expected count of 3.
RULE_OF_THREE = 3
# RQMC puts one point of each replicate in each of n strata, and cancels the error within the inner ones. So a tail is
# the outermost few strata, and at most a quarter of the points.
TAIL_STRATA, MAX_TAIL_SHARE = 4, 1 / 4
# From this many components on, they are a field, and share what they have met.
MIN_FIELD_COMPONENTS = 16
# A field is bounded if a quarter of its components reach at least this share of the largest one's extent.
CROWDED = 1 / 2
# The quartiles only set a scale, and sorting is dear in a large field, so they take about this many points.
QUARTILE_POINTS = 64


class Ends(NamedTuple):
    """The largest values of y, and the largest of -y. Both are (rows, C), and descending."""

    upper: Tensor
    lower: Tensor


class Sample(NamedTuple):
    """f - centre and w at some points, both (points, C)."""

    values: Tensor
    weights: Tensor

    def __add__(self, other: "Sample") -> "Sample":  # type: ignore[override]
        return Sample(torch.cat([self.values, other.values]), torch.cat([self.weights, other.weights]))


@dataclass(frozen=True)
class TailSummary:
    """What the `count` points of one term show. Each tensor is (C,).

    tail        the influence of a point in the tails
    jump        that of a point beside a jump
    extent      the largest y less the smallest
    deviation   the standard deviation of y
    iqr         its interquartile range, a scale that no rare value moves
    pareto      the Pareto index of its heavier tail
    """

    count: int
    tail: Tensor
    jump: Tensor
    extent: Tensor
    deviation: Tensor
    iqr: Tensor
    pareto: ParetoIndex

    @classmethod
    def of(cls, count: int, replicates: int, ends: Ends, typical: Sample, outer: Sample | None = None) -> "TailSummary":
        """From the `ends` of all points, and a `typical` sample of them.

        That sample may have missed a rare value, so the search for a jump also takes any `outer` points.
        """
        unit = torch.maximum(ends.upper[0].abs(), ends.lower[0].abs()).clamp(min=1e-300)  # so that cubes stay finite
        ends = Ends(ends.upper / unit, ends.lower / unit)
        y = typical.weights * typical.values / unit
        return cls(
            count,
            tail=unit * tail_influence(ends, count, replicates),
            jump=largest_jump(*(typical if outer is None else typical + outer)),
            extent=unit * (ends.upper[0] + ends.lower[0]).clamp(min=0),
            deviation=unit * y.std(0, correction=0),
            iqr=unit * _interquartile_range(y),
            pareto=heavier_tail(ends.upper, ends.lower, count),
        )

    @classmethod
    def in_members(cls, values: Tensor, shares: Tensor, replicates: int, has_edge: bool = False) -> "TailSummary":
        """From f - centre at all N points, (N, C), and their shares of the weight, (N,)."""
        count = len(values)
        weights = (count * shares)[:, None].expand_as(values)
        y = weights * values
        rows = min(max(MAX_GAPS, TAIL_STRATA * replicates) + 1, count)
        ends = Ends(y.topk(rows, dim=0).values, (-y).topk(rows, dim=0).values)
        everything = Sample(values, weights)
        summary = cls.of(count, replicates, ends, everything)
        return summary.with_edge(everything) if has_edge else summary

    @classmethod
    def joined(cls, parts: Sequence["TailSummary"]) -> "TailSummary":
        """From summaries of the same points, for successive runs of components."""
        return cls(
            parts[0].count,
            tail=torch.cat([part.tail for part in parts]),
            jump=torch.cat([part.jump for part in parts]),
            extent=torch.cat([part.extent for part in parts]),
            deviation=torch.cat([part.deviation for part in parts]),
            iqr=torch.cat([part.iqr for part in parts]),
            pareto=ParetoIndex(*map(torch.cat, zip(*(part.pareto for part in parts), strict=True))),
        )

    @property
    def components(self) -> int:
        return len(self.tail)

    @property
    def influence(self) -> Tensor:
        """b, (C,)."""
        own = torch.maximum(self.tail, self.jump)
        is_field = self.components >= MIN_FIELD_COMPONENTS
        return shared_in_field(own, self.iqr) if is_field and own.any() else own

    @property
    def bound(self) -> float:
        """How far a rare value may lie, if the components crowd at one extent as pixels do; or else infinity."""
        if self.components < MIN_FIELD_COMPONENTS:
            return math.inf
        largest = self.extent.max().item()
        return largest if (self.extent >= CROWDED * largest).double().mean() >= 1 / 4 else math.inf

    def times(self, unit: Tensor) -> "TailSummary":
        """The summary of unit x y, for a positive unit (C,)."""
        sizes = ("tail", "jump", "extent", "deviation", "iqr")
        return replace(self, **{name: getattr(self, name) * unit for name in sizes})

    def in_pairs(self) -> "TailSummary":
        """For antithetic points. An even f has the same value at z and -z, so only half of the points are evidence."""
        pareto = self.pareto._replace(stderr=math.sqrt(2) * self.pareto.stderr)
        return replace(self, count=max(self.count // 2, 2), pareto=pareto)

    def without_index(self) -> "TailSummary":
        """For values that are mostly tiny or alike. The index ignores scale, and would fit only their wiggles."""
        return replace(self, pareto=self.pareto._replace(stderr=torch.full_like(self.tail, math.inf)))

    def with_jump(self, size: Tensor) -> "TailSummary":
        """With a jump of at least this size, (C,)."""
        return replace(self, jump=torch.maximum(self.jump, size))

    def with_edge(self, typical: Sample) -> "TailSummary":
        """For a density that is zero at some points. At the edge of its support y jumps to 0, by up to max |y|."""
        return self.with_jump((typical.weights * typical.values).abs().amax(0))


def tail_influence(ends: Ends, count: int, replicates: int) -> Tensor:
    """b = |sum u^3 - sum l^3| / (sum u^2 + sum l^2), (C,).

    Here u and l are the excesses of the upper and lower tails over their thresholds. For a compound Poisson sum of such
    excesses, this is the third cumulant over the second. It is the size of the excesses if they are all alike and on
    one side, and 0 for symmetric tails, which do not skew the error.
    """
    depth = min(TAIL_STRATA * replicates, max(int(MAX_TAIL_SHARE * count), 1), len(ends.upper) - 1)
    upper = ends.upper[:depth] - ends.upper[depth]
    lower = ends.lower[:depth] - ends.lower[depth]
    third_cumulant = (upper**3 - lower**3).sum(0)
    second_cumulant = (upper**2 + lower**2).sum(0)
    return (third_cumulant.abs() / second_cumulant).nan_to_num(0.0)


def shared_in_field(own: Tensor, iqr: Tensor) -> Tensor:
    """Each component's influence, (C,), raised to the root mean square of all of them.

    Suppose that a share p of the components have met a rare event of size b. In the others its Poisson mean is then
    -log(1 - p), and 3 times the root mean square influence, 3 b sqrt(p), bounds b times that until p is 0.95.

    Components may differ in their units or in their kind. So the root mean square is taken both as it is and in units
    of each interquartile range, and the smaller counts.
    """
    largest = own.max()
    absolute = largest * (own / largest).square().mean().sqrt()
    has_scale = iqr > 0
    relative = iqr * (own / iqr)[has_scale].square().mean().sqrt()
    shared = torch.where(has_scale, relative.clamp(max=absolute), absolute)
    return torch.maximum(own, shared)


def _interquartile_range(y: Tensor) -> Tensor:
    """Of each column of y (points, C)."""
    stride = max(len(y) // QUARTILE_POINTS, 1) | 1  # odd, since every second point of a net lies in one half
    ordered = y[::stride].sort(dim=0).values
    return ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]
