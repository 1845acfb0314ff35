"""All that is kept of a point set: a few running sums, whatever N is."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.integrands.integrand import Evaluated
from dqmc.estimators.uncertainty.tails import extremes_of, largest_rows

TAIL_SIZE = 1024


def _no_values() -> Tensor:
    return torch.empty(0, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Sums:
    """The sums of w, w^2 and w f over `count` points, where w is in units of exp(`log_unit`), the largest weight.

    `tail` holds the largest log-weights, for the Pareto diagnostic, and `extremes` the ends of an unweighted f.
    """

    count: int = 0
    log_unit: float = -math.inf
    weight: float = 0.0
    squared_weight: float = 0.0
    total: Tensor | None = None
    tail: Tensor = field(default_factory=_no_values)
    folded_steps: tuple[int, ...] = ()
    extremes: Tensor | None = None

    @classmethod
    def of(cls, batch: Evaluated, weighted: bool = True) -> "Sums":
        count, log_unit, folded = len(batch.log_weights), batch.log_weights.max().item(), tuple(batch.folded_steps)
        if batch.values is None or log_unit == -math.inf:
            return cls(count, folded_steps=folded)
        weights = (batch.log_weights - log_unit).exp()
        total = torch.tensordot(weights, batch.values, dims=1).cpu()
        tail = largest_rows(batch.log_weights, TAIL_SIZE).cpu() if weighted else _no_values()
        extremes = None if weighted else extremes_of(batch.values)
        return cls(count, log_unit, weights.sum().item(), weights.square().sum().item(), total, tail, folded, extremes)

    def __add__(self, other: "Sums") -> "Sums":
        log_unit = max(self.log_unit, other.log_unit)
        parts = [(math.exp(s.log_unit - log_unit), s, s.total) for s in (self, other) if s.total is not None]
        if len({total.shape for _, _, total in parts}) > 1:
            raise DqmcError("f returned rows of different shapes for different batches. Return (batch, ...).")
        ends = [part.extremes for _, part, _ in parts if part.extremes is not None]
        return Sums(
            self.count + other.count,
            log_unit,
            sum(factor * part.weight for factor, part, _ in parts),
            sum(factor**2 * part.squared_weight for factor, part, _ in parts),
            torch.stack([factor * total for factor, _, total in parts]).sum(0) if parts else None,
            largest_rows(torch.cat([self.tail, other.tail]), TAIL_SIZE),
            tuple(sorted({*self.folded_steps, *other.folded_steps})),
            largest_rows(torch.cat(ends)) if ends and len(ends) == len(parts) else None,
        )

    @property
    def ess(self) -> float:
        """Kish's effective sample size, as a fraction of the count."""
        return self.weight**2 / self.squared_weight / self.count if self.weight else 0.0
