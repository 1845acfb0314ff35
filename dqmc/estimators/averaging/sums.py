"""All that is kept of a point set: a few running sums and a bounded sketch, whatever N is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.sketch import Extremes, FirstPoints
from dqmc.estimators.integrands.evaluated import Evaluated
from dqmc.estimators.rules import Estimator, SelfNormalized
from dqmc.estimators.uncertainty.unmet import Variable
from dqmc.transfers import CPU, upload

# Enough for the Pareto fit of over 100,000 weights. With more, its tail is only shorter.
MAX_LOG_WEIGHTS = 1024


def _no_log_weights() -> Tensor:
    return torch.empty(0, dtype=torch.float64, device=CPU)


def _largest(log_weights: Tensor) -> Tensor:
    return log_weights.topk(min(len(log_weights), MAX_LOG_WEIGHTS)).values


def _ratio(total: Tensor, weight: float, components: int) -> Tensor:
    """sum w f / sum w for the leading components, (components,), with 0 on a mask."""
    return (total.flatten()[:components] / weight).nan_to_num(0.0)


@dataclass(frozen=True)
class Sums:
    """Sums over `count` points. Those of two sets add up with `+`, and `Sums()` is the empty set.

    Weights are in units of the largest one, w = exp(log w - max_log_weight), so that none overflows.

    weight, squared_weight   sum w and sum w^2
    total                    sum w f, in f's shape; None if every weight is zero
    top_log_weights          the largest log w, descending, for their Pareto index; empty without weights
    extremes, first          the sketch of the watched components: the leading ones that were asked for, or all
    folded_steps             the solver steps that were not one-to-one at some point
    noise                    the tally of the model's random values
    variables, constant_step as in `Evaluated`
    """

    count: int = 0
    max_log_weight: float = -math.inf
    weight: float = 0.0
    squared_weight: float = 0.0
    total: Tensor | None = None
    top_log_weights: Tensor = field(default_factory=_no_log_weights)
    folded_steps: tuple[int, ...] = ()
    extremes: Extremes | None = None
    first: FirstPoints | None = None
    noise: dict[str, int] = field(default_factory=dict)
    variables: tuple[Variable, ...] = ()
    constant_step: float = 0.0

    @classmethod
    def of(cls, batch: Evaluated, weighted: bool = True, watched: int | None = None, is_ratio: bool = False) -> "Sums":
        """Of one batch. The sums of f stay on the device where its values are.

        `is_ratio` says that the estimate will be sum w f / sum w, whose error has other extremes than that of sum w f.
        """
        count = len(batch.log_weights)
        max_log_weight = batch.log_weights.max().item()
        folded_steps = tuple(batch.folded_steps)
        if batch.values is None or max_log_weight == -math.inf:
            return cls(count, folded_steps=folded_steps)
        f = batch.values.double()
        w_on_host = (batch.log_weights - max_log_weight).exp()
        densities = batch.log_weights if batch.log_densities is None else batch.log_densities
        w, log_weights, log_densities = upload(torch.stack([w_on_host, batch.log_weights, densities]), f.device)
        watched_f = f.reshape(count, -1)[:, :watched].nan_to_num(0.0)  # NaN marks a mask
        weight = w_on_host.sum().item()
        total = torch.tensordot(w, f, dims=1)
        components = watched_f.shape[1]
        centre = _ratio(total, weight, components) if is_ratio else None
        return cls(
            count,
            max_log_weight,
            weight=weight,
            squared_weight=w_on_host.square().sum().item(),
            total=total,
            top_log_weights=_largest(batch.log_weights) if weighted else _no_log_weights(),
            folded_steps=folded_steps,
            extremes=Extremes.of(watched_f, w, weighted, centre) if components else None,
            first=FirstPoints.of(log_weights, log_densities, watched_f),
            noise=dict(batch.noise),
            variables=batch.variables,
            constant_step=batch.constant_step,
        )

    def __add__(self, other: "Sums") -> "Sums":
        max_log_weight = max(self.max_log_weight, other.max_log_weight)
        parts = [part.in_unit(max_log_weight) for part in (self, other) if part.total is not None]
        totals = [part.total for part in parts if part.total is not None]
        if len({total.shape for total in totals}) > 1:
            raise DqmcError(
                "f returned rows of different shapes for different batches. Return (batch, ...), and check that no "
                "(n, 1) tensor broadcasts against an (n,) one."
            )
        weight = sum(part.weight for part in parts)
        total = torch.stack(totals).sum(0) if totals else None
        extremes = None
        of_parts = [part.extremes for part in parts if part.extremes is not None]
        if total is not None and len(of_parts) == len(parts):  # those of only some points would not be the set's
            centre = _ratio(total, weight, of_parts[-1].components) if of_parts[-1].is_centred else None
            extremes = Extremes.merged(of_parts, centre)
        firsts = [part.first for part in parts if part.first is not None]
        return Sums(
            self.count + other.count,
            max_log_weight,
            weight=weight,
            squared_weight=sum(part.squared_weight for part in parts),
            total=total,
            top_log_weights=_largest(torch.cat([self.top_log_weights, other.top_log_weights])),
            folded_steps=tuple(sorted({*self.folded_steps, *other.folded_steps})),
            extremes=extremes,
            first=FirstPoints.joined(firsts).trimmed() if firsts else None,
            noise={
                source: self.noise.get(source, 0) + other.noise.get(source, 0) for source in self.noise | other.noise
            },
            variables=self.variables or other.variables,
            constant_step=max(self.constant_step, other.constant_step),
        )

    def in_unit(self, log_unit: float) -> "Sums":
        """The same sums with w = exp(log w - log_unit)."""
        if log_unit == self.max_log_weight:
            return self
        factor = math.exp(self.max_log_weight - log_unit)
        return replace(
            self,
            max_log_weight=log_unit,
            weight=factor * self.weight,
            squared_weight=factor**2 * self.squared_weight,
            total=None if self.total is None else factor * self.total,
            extremes=None if self.extremes is None else self.extremes.times(factor),
        )

    def without_sketch(self) -> "Sums":
        return replace(self, extremes=None, first=None)

    @property
    def ess(self) -> float:
        """Kish's effective sample size as a fraction of the count: (sum w)^2 / (N sum w^2)."""
        return self.weight**2 / self.squared_weight / self.count if self.weight else 0.0


class RunningSums:
    """The accumulator that keeps sums. One pass gives a whole convergence curve, since a net's prefix is a net too.

    prefixes       the sums of the first so many points, for each of the rising `counts`
    first_values   f at the first `kept` points
    """

    def __init__(self, counts: Sequence[int], estimator: Estimator, watched: int | None, kept: int = 0) -> None:
        self.counts, self.estimator, self.watched, self.kept = counts, estimator, watched, kept
        self.sums = Sums()
        self.prefixes: list[Sums] = []
        self.first_values: list[Tensor] = []

    def add(self, batch: Evaluated) -> None:
        """A batch is cut wherever a prefix ends inside it, so the curve does not depend on the batch size."""
        start = self.sums.count
        stop = start + len(batch.log_weights)
        if start < self.kept and batch.values is not None:
            self.first_values.append(batch.values[: self.kept - start].clone())
        is_ratio = isinstance(self.estimator, SelfNormalized)
        ends_within = [count for count in self.counts if start < count < stop]
        for end in [*ends_within, stop]:
            rows = batch.rows(self.sums.count - start, end - start)
            self.sums += Sums.of(rows, self.estimator.weighted, self.watched, is_ratio)
            if end in self.counts:
                self.prefixes.append(self.sums)
