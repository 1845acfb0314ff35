"""A user's density as a fit sees it: on unconstrained values, in float64, and within a budget of calls."""

import math

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError, first_line
from dqmc.estimators.integrands.densities import Density, checked_densities
from dqmc.precision import full_precision
from dqmc.progress import advance
from dqmc.transfers import CPU
from dqmc.transport.adapters import describe_sample, unvalidated_distributions
from dqmc.transport.coordinates.changes import Box

BATCH = 4096
FAR_OUT = 5.0
# People write this or less for a density of zero.
NOTHING = -1e29


class OutOfCalls(DqmcError):
    pass


class Target:
    """A search starts very wide. Far out, ordinary formulas overflow or raise, and that counts as zero density.
    Near the origin it is a mistake."""

    def __init__(self, density: Density, box: Box, budget: int, calls: int = 0) -> None:
        self.density, self.box, self.budget, self.calls, self.dim = density, box, budget, calls, box.free_dim
        self.doubts, self.failures, self.failure = list[str](), 0, ""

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
            found = self._forgiving(x[usable], free[usable].abs().amax(1) > FAR_OUT)
            values[usable] = found.masked_fill(found <= NOTHING, -math.inf) + self.box.log_det(free[usable])
        return values.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _forgiving(self, x: Tensor, is_far: Tensor) -> Tensor:
        self.spend(len(x))
        try:
            values = self.density(x).cpu()
        except Exception as error:
            if isinstance(error, DqmcError) or is_out_of_memory(error) or not is_far.any():
                raise
            if len(x) == 1:
                if not isinstance(error, OverflowError):  # that is only how plain Python says inf
                    self.failures += 1
                    self.failure = (
                        self.failure or f"{type(error).__name__}: {first_line(error)[:100]}, at {describe_sample(x)}"
                    )
                return x.new_full((1,), -math.inf)
            return torch.cat([self._forgiving(*part) for part in zip(x.chunk(8), is_far.chunk(8), strict=True)])
        return checked_densities(values.detach().cpu().double(), x, forgiven=is_far)
