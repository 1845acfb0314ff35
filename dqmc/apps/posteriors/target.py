"""A user's density as a fit sees it: on unconstrained values, in float64, and within a budget of calls."""

import math

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.posteriors.whitening import Box
from dqmc.errors import DqmcError, first_line
from dqmc.estimators.integrands.densities import Density
from dqmc.estimators.integrands.far_points import forgiving
from dqmc.precision import full_precision
from dqmc.progress import advance
from dqmc.transfers import CPU
from dqmc.transport.adapters import describe_sample, unvalidated_distributions

BATCH = 4096
# A point is far out if an unconstrained value is larger than this.
FAR_OUT = 5.0
# People write this or less for a density of zero.
NOTHING = -1e29


class OutOfCalls(DqmcError):
    pass


def power_of_two_below(limit: float) -> int:
    """The largest one that is at most `limit`, or else 1. Sobol' points come in such sizes."""
    return 2 ** (max(int(limit), 1).bit_length() - 1)


def min_finite_points(dim: int) -> int:
    """Twice the points that a covariance needs."""
    return 2 * (dim + 1)


class Target:
    """log p(y) = log_prob(x) + log |det dx/dy|, (n,), for unconstrained values y, (n, dim), and x = box.decode(y).

    A search starts very wide. Far out, ordinary formulas overflow or raise, and that counts as zero density. Near the
    origin it is a mistake.

    doubts     the signs so far that a model would leave out mass
    failures   the number of points at which log_prob raised an error; `failure` describes the first
    """

    def __init__(self, density: Density, box: Box, budget: int, calls: int = 0) -> None:
        self.density, self.box, self.dim = density, box, box.free_dim
        self.budget, self.calls = budget, calls
        self.doubts: list[str] = []
        self.failures, self.failure = 0, ""

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def spend(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls(f"The fit needs more than {self.budget:,} evaluations of log_prob. Raise max_evaluations.")
        self.calls += calls
        advance(calls)

    @torch.no_grad()
    def __call__(self, free: Tensor) -> Tensor:
        with full_precision(CPU), unvalidated_distributions(), np.errstate(all="ignore"):
            return torch.cat([self._batch(part) for part in free.split(BATCH)])

    def _batch(self, free: Tensor) -> Tensor:
        x = self.box.decode(free)
        usable = (x.isfinite() & (x == self.box.inside(x))).all(1)
        values = free.new_full((len(free),), -math.inf)
        if usable.any():
            found = forgiving(self._counted, x[usable], free[usable].abs().amax(1) > FAR_OUT, self._note_failure)
            values[usable] = found.masked_fill(found <= NOTHING, -math.inf) + self.box.log_det(free[usable])
        return values.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _counted(self, x: Tensor) -> Tensor:
        self.spend(len(x))
        return self.density(x)

    def _note_failure(self, error: Exception, x: Tensor) -> None:
        if isinstance(error, OverflowError):  # that is only how plain Python says inf
            return
        if not self.failures:
            self.failure = f"{type(error).__name__}: {first_line(error)[:100]}, at {describe_sample(x)}"
        self.failures += 1
