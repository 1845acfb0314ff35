"""All that is kept of a point set: a few running sums and a bounded sketch, whatever N is."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.integrands.integrand import Evaluated

TAIL_SIZE = 1024
KEPT_EXTREMES = 64
KEPT_FIRST = 256
MAX_WATCHED = 64


def _no_values() -> Tensor:
    return torch.empty(0, dtype=torch.float64, device="cpu")


def _largest(columns: Tensor, count: int) -> tuple[Tensor, Tensor]:
    values, rows = columns.topk(min(len(columns), count), dim=0)
    return values, rows


@dataclass(frozen=True)
class Sums:
    """The sums of w, w^2 and w f over `count` points, where w is in units of exp(`log_unit`), the largest weight.

    The rest lets error bars see what the replicates' spread does not. It covers f's watched components: the leading
    ones that were asked for, or all of an f that is no field.

    tail              the largest log-weights
    extremes          the largest values of each component of w f and of -w f
    extreme_weights   w at those points; None without weights
    first             log w, log_prob and f at the first points
    noise             the tally of a model's random values
    """

    count: int = 0
    log_unit: float = -math.inf
    weight: float = 0.0
    squared_weight: float = 0.0
    total: Tensor | None = None
    tail: Tensor = field(default_factory=_no_values)
    folded_steps: tuple[int, ...] = ()
    extremes: Tensor | None = None
    extreme_weights: Tensor | None = None
    first: Tensor | None = None
    noise: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, batch: Evaluated, weighted: bool = True, watched: int | None = None) -> "Sums":
        count, log_unit, folded = len(batch.log_weights), batch.log_weights.max().item(), tuple(batch.folded_steps)
        if batch.values is None or log_unit == -math.inf:
            return cls(count, folded_steps=folded)
        weights = (batch.log_weights - log_unit).exp()
        values = batch.values.double()
        columns = values.reshape(count, -1)[:, :watched]
        columns = columns if columns.shape[1] <= MAX_WATCHED else columns[:, :0]
        products = weights[:, None] * columns
        extremes, rows = _largest(torch.cat([products, -products], 1), KEPT_EXTREMES)
        densities = batch.log_weights if batch.log_densities is None else batch.log_densities
        return cls(
            count,
            log_unit,
            weights.sum().item(),
            weights.square().sum().item(),
            torch.tensordot(weights, values, dims=1),
            _largest(batch.log_weights, TAIL_SIZE)[0] if weighted else _no_values(),
            folded,
            extremes if columns.shape[1] else None,
            weights[rows] if weighted and columns.shape[1] else None,
            torch.column_stack([part[:KEPT_FIRST] for part in (batch.log_weights, densities, columns)]),
            dict(batch.noise),
        )

    def __add__(self, other: "Sums") -> "Sums":
        log_unit = max(self.log_unit, other.log_unit)
        parts = [(math.exp(s.log_unit - log_unit), s, s.total) for s in (self, other) if s.total is not None]
        if len({total.shape for _, _, total in parts}) > 1:
            raise DqmcError(
                "f returned rows of different shapes for different batches. Return (batch, ...), and check that no "
                "(n, 1) tensor broadcasts against an (n,) one."
            )
        ends = [factor * part.extremes for factor, part, _ in parts if part.extremes is not None]
        beside = [factor * part.extreme_weights for factor, part, _ in parts if part.extreme_weights is not None]
        extremes, rows = _largest(torch.cat(ends), KEPT_EXTREMES) if ends and len(ends) == len(parts) else (None, None)
        firsts = [part.first for _, part, _ in parts if part.first is not None]
        return Sums(
            self.count + other.count,
            log_unit,
            sum(factor * part.weight for factor, part, _ in parts),
            sum(factor**2 * part.squared_weight for factor, part, _ in parts),
            torch.stack([factor * total for factor, _, total in parts]).sum(0) if parts else None,
            _largest(torch.cat([self.tail, other.tail]), TAIL_SIZE)[0],
            tuple(sorted({*self.folded_steps, *other.folded_steps})),
            extremes,
            torch.cat(beside).gather(0, rows) if beside and rows is not None else None,
            torch.cat(firsts)[:KEPT_FIRST].clone() if firsts else None,
            {name: self.noise.get(name, 0) + other.noise.get(name, 0) for name in self.noise | other.noise},
        )

    @property
    def ess(self) -> float:
        """Kish's effective sample size, as a fraction of the count."""
        return self.weight**2 / self.squared_weight / self.count if self.weight else 0.0
