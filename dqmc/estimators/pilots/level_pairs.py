"""What the multilevel pilot measures: the variances at pairs of neighbouring step counts.

A pair (k, k') gives f_k, which is f after k steps, and the level correction f_k' - f_k on the same noise. Its samples
come in GROUPS independent RQMC point sets, so the scatter of the groups' means also shows what stratification gains.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.averaging.terms import level_points
from dqmc.estimators.driver import Term, driver_for
from dqmc.estimators.integrands.corrections import LevelCorrection
from dqmc.estimators.integrands.evaluated import Evaluated
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.plan import Plan
from dqmc.samplers.streams import Purpose, spawn
from dqmc.transfers import CPU, to_host

GROUPS = 8
MIN_GROUP_SIZE, MAX_GROUP_SIZE = 2, 256
# The dearest pairs are left out until the others' smallest groups fit this many times, so that some groups can grow.
HEADROOM = 1.5
# A measured gain enters through its logarithm, so it is kept above this.
MIN_GAIN = 1e-3
# A floor on a divisor, for an f that is zero.
MIN_UNIT = 1e-300
# The key of this pilot's streams, below the pilots' seed.
PAIRS_STREAM = 2


class TermVariance(NamedTuple):
    """One sample's variance, summed over f's components; and how many times less a group has than independent ones."""

    variance: float
    gain: float


class PairVariances(NamedTuple):
    """Of f at a pair's coarser step count, and of its level correction, from GROUPS groups of `group_size`."""

    group_size: int
    coarse: TermVariance
    correction: TermVariance


def group_sizes(ladder: list[int], budget: float) -> list[int]:
    """A power of two for as many of the ladder's coarsest pairs as `budget` solver steps afford, which may be none.

    The pair that has cost least so far doubles next, so all end with about the same cost.
    """
    unit_costs = [GROUPS * (coarse + fine) for coarse, fine in pairwise(ladder)]
    while len(unit_costs) > 1 and MIN_GROUP_SIZE * sum(unit_costs) > budget / HEADROOM:
        unit_costs.pop()
    if not unit_costs or MIN_GROUP_SIZE * sum(unit_costs) > budget:
        return []
    sizes = [MIN_GROUP_SIZE] * len(unit_costs)
    while True:
        costs = [size * unit_cost for size, unit_cost in zip(sizes, unit_costs, strict=True)]
        may_grow = [pair for pair, size in enumerate(sizes) if size < MAX_GROUP_SIZE]
        cheapest = min(may_grow, key=costs.__getitem__, default=None)
        if cheapest is None or sum(costs) + costs[cheapest] > budget:
            return sizes
        sizes[cheapest] *= 2


def measure_pair(
    integrand: Integrand, plan: Plan, pair: tuple[int, int], group_size: int, unit: Tensor | None
) -> tuple[PairVariances, Tensor | None]:
    """The variances of f / `unit`, and that unit. The first pair finds one, and the others need it to be comparable."""
    coarse_steps, fine_steps = pair
    seed = spawn(plan.seed, Purpose.PILOT, PAIRS_STREAM, coarse_steps)
    points = level_points(plan, seed, GROUPS, group_size, group_size)
    both_terms = LevelCorrection(integrand, coarse_steps, fine_steps, with_coarse=True)
    term = Term(both_terms, points, range(group_size), together=True)
    scale = _Scale(unit)
    groups = driver_for(integrand, plan).accumulate(term, partial(_Moments, scale), on_device=True)
    totals = torch.stack([group.total for group in groups])
    squares = torch.stack([group.squares for group in groups]).sum(0)
    totals, squares = to_host(totals, squares)
    coarse, correction = _term_variances(totals, squares, group_size)
    return PairVariances(group_size, coarse, correction), scale.unit


def _term_variances(totals: Tensor, squares: Tensor, m: int) -> list[TermVariance]:
    """For both terms y, from G groups of m points: `totals` (G, 2, components) of y, and `squares` (2,) of all |y|^2.

        B = the sample variance of the groups' means
        V = mean |y|^2 - |mean y|^2 + B / G
        gain = V / (m B)

    B and V are summed over the components. B / G is the variance of the overall mean, so V is unbiased however the
    points within a group depend on each other. The gain is capped at m^2, which stratifying a smooth function of one
    variable reaches.
    """
    b = (totals / m).var(0).sum(1)
    mean = totals.mean(0) / m
    v = squares / (GROUPS * m) - mean.square().sum(1) + b / GROUPS
    gains = (v / (m * b)).nan_to_num(1.0).clamp(MIN_GAIN, m**2)
    return [TermVariance(max(variance, 0.0), gain) for variance, gain in zip(v.tolist(), gains.tolist(), strict=True)]


class _Scale:
    """y -> y / unit - centre, the same for all the groups of a pair. What is not given comes from the first batch.

    The unit, the largest |f_k| there, keeps squares finite. The centre, its first row, keeps a large mean from
    cancelling the variance's digits.
    """

    def __init__(self, unit: Tensor | None) -> None:
        self.unit = unit
        self.centre: Tensor | None = None

    def __call__(self, y: Tensor) -> Tensor:
        """y is (rows, 2, components)."""
        if self.unit is None:
            self.unit = y[:, 0].abs().max().clamp(min=MIN_UNIT)
        y = y / self.unit.to(y)
        if self.centre is None:
            self.centre = y[0]
        return y - self.centre.to(y)


class _Moments:
    """One group's accumulator: the `total` (2, components) of both scaled terms, and the sums (2,) of their squares."""

    def __init__(self, scale: _Scale) -> None:
        self.scale = scale
        self.total = self.squares = torch.zeros((), dtype=torch.float64, device=CPU)

    def add(self, batch: Evaluated) -> None:
        assert batch.values is not None
        y = self.scale(batch.values.nan_to_num(0.0).reshape(len(batch.values), 2, -1))
        self.total = self.total + y.sum(0)
        self.squares = self.squares + y.square().sum((0, 2))
