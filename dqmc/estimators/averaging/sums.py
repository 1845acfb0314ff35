"""All that is kept of a point set: a few running sums and a bounded sketch, whatever N is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.integrands.integrand import Evaluated
from dqmc.estimators.pieces import Record
from dqmc.transfers import upload

TAIL_SIZE = 1024
# The sketch keeps this many rows of each part, or fewer for a large field, to stay within this many values.
KEPT_EXTREMES, KEPT_FIRST, FEWEST_KEPT, SKETCH_VALUES = 64, 256, 4, 2**18


def _no_values() -> Tensor:
    return torch.empty(0, dtype=torch.float64, device="cpu")


def _kept(most: int, columns: int) -> int:
    return min(max(SKETCH_VALUES // max(columns, 1), FEWEST_KEPT), most)


def _largest(columns: Tensor, count: int) -> tuple[Tensor, Tensor]:
    values, rows = columns.topk(min(len(columns), count), dim=0)
    return values, rows


@dataclass(frozen=True)
class Sums:
    """The sums of w, w^2 and w f over `count` points, where w is in units of exp(`log_unit`), the largest weight.

    The rest is a sketch, which lets error bars see what the replicates' spread does not. It covers the watched
    components of f: the leading ones that were asked for, or all.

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
        values, relative = batch.values.double(), (batch.log_weights - log_unit).exp()
        densities = batch.log_weights if batch.log_densities is None else batch.log_densities
        weights, *logs = upload(torch.stack([relative, batch.log_weights, densities]), values.device)
        columns = values.reshape(count, -1)[:, :watched].nan_to_num(0.0)
        products = weights[:, None] * columns
        extremes, rows = _largest(torch.cat([products, -products], 1), _kept(KEPT_EXTREMES, columns.shape[1]))
        return cls(
            count,
            log_unit,
            relative.sum().item(),
            relative.square().sum().item(),
            torch.tensordot(weights, values, dims=1),
            _largest(batch.log_weights, TAIL_SIZE)[0] if weighted else _no_values(),
            folded,
            extremes if columns.shape[1] else None,
            weights[rows] if weighted and columns.shape[1] else None,
            torch.column_stack([part[: _kept(KEPT_FIRST, columns.shape[1])] for part in (*logs, columns)]),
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
        extremes = rows = None
        if ends and len(ends) == len(parts):
            extremes, rows = _largest(torch.cat(ends), _kept(KEPT_EXTREMES, ends[0].shape[1] // 2))
        firsts = [part.first for _, part, _ in parts if part.first is not None]
        firsts = [first for first in firsts if first.shape[1] == firsts[0].shape[1]]  # a release sketched no field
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
            torch.cat(firsts)[: _kept(KEPT_FIRST, firsts[0].shape[1] - 2)].clone() if firsts else None,
            {name: self.noise.get(name, 0) + other.noise.get(name, 0) for name in self.noise | other.noise},
        )

    def without_sketch(self) -> "Sums":
        return replace(self, extremes=None, extreme_weights=None, first=None)

    @property
    def ess(self) -> float:
        """Kish's effective sample size, as a fraction of the count."""
        return self.weight**2 / self.squared_weight / self.count if self.weight else 0.0


class RunningSums:
    """The accumulator that keeps sums, and notes them when they have each of the rising `counts`.

    It also keeps the values of the first `kept` points.
    """

    def __init__(self, counts: Sequence[int], weighted: bool, watched: int | None, kept: int = 0) -> None:
        self.counts, self.weighted, self.watched, self.kept = counts, weighted, watched, kept
        self.sums, self.noted, self.first_values = Sums(), list[Sums](), list[Tensor]()

    def add(self, batch: Evaluated) -> None:
        start = self.sums.count
        stop = start + len(batch.log_weights)
        if start < self.kept and batch.values is not None:
            self.first_values.append(batch.values[: self.kept - start].clone())
        for end in [*(count for count in self.counts if start < count < stop), stop]:
            self.sums += Sums.of(batch.rows(self.sums.count - start, end - start), self.weighted, self.watched)
            self.noted += [self.sums] * (end in self.counts)


def sums_in(record: Record, counts: Sequence[int]) -> list[Sums]:
    """The sums of a saved piece of work, which has one for each of `counts`, in any version of the format."""
    if "content" not in record:
        found = [Sums(**fields) for fields in record["sums"]]
        # Version 1 added a control's corrections to its main term, which leaves nothing for their own.
        nothing = None if found[0].total is None else 0 * found[0].total
        return found + [Sums(count, 0.0, count, count, nothing) for count in counts[len(found) :]]
    content = record["content"]
    if "totals" not in content:
        return [Sums(**content)]
    # Of a level's differences, it kept each replicate's total, and the largest size in any of them.
    count = content["count"] // len(counts)
    peaks = [
        torch.cat([content["peak"].flatten(), 0 * content["peak"].flatten()])[None] * (not i)
        for i in range(len(counts))
    ]
    return [
        Sums(count, 0.0, count, count, total, extremes=peak)
        for total, peak in zip(content["totals"], peaks, strict=True)
    ]
