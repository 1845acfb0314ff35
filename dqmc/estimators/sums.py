"""All that is kept of a point set: a few running sums and a bounded sketch, whatever N is."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.devices import CPU, upload
from dqmc.errors import DqmcError
from dqmc.estimators.error_bars import Variable
from dqmc.estimators.integrand import Evaluated
from dqmc.estimators.plan import Estimator, Record, SelfNormalized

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
    def of(cls, batch: Evaluated, weighted: bool = True, watched: int | None = None, is_ratio: bool = False) -> Sums:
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

    def __add__(self, other: Sums) -> Sums:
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

    def in_unit(self, log_unit: float) -> Sums:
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

    def without_sketch(self) -> Sums:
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


# Sums as the plain data of a saved replicate. Every older form is converted here, as it is read.


def as_record(sums: Sums) -> Record:
    """These keys are part of the format."""
    return {
        "count": sums.count,
        "log_unit": sums.max_log_weight,
        "weight": sums.weight,
        "squared_weight": sums.squared_weight,
        "total": sums.total,
        "tail": sums.top_log_weights,
        "folded_steps": sums.folded_steps,
        "extremes": None if sums.extremes is None else sums.extremes.products,
        "extreme_weights": None if sums.extremes is None else sums.extremes.weights,
        "extremes_are_centred": sums.extremes is not None and sums.extremes.is_centred,
        "first": None if sums.first is None else sums.first.table,
        "noise": sums.noise,
        "variables": [list(each) for each in sums.variables],
        "constant_step": sums.constant_step,
    }


def sums_in(piece: Record, counts: Sequence[int]) -> list[Sums]:
    """The sums of a saved piece of work, which has one for each of `counts`, in any version of the format."""
    if "content" in piece:
        return _of_version_1_level(piece["content"], len(counts))
    found = [_from_record(record) for record in piece["sums"]]
    # Version 1 added a control's corrections to its main term, which leaves zeros for their own.
    total = found[0].total
    zeros = [_unweighted(count, None if total is None else 0 * total) for count in counts[len(found) :]]
    return found + zeros


def _from_record(record: Record) -> Sums:
    extremes = first = None
    if record.get("extremes") is not None:
        extremes = Extremes(
            record["extremes"], record.get("extreme_weights"), record.get("extremes_are_centred", False)
        )
    if record.get("first") is not None:
        first = FirstPoints(record["first"])
    elif extremes is not None:
        first = _in_place_of_first_points(extremes)
    return Sums(
        record["count"],
        record["log_unit"],
        record["weight"],
        record["squared_weight"],
        record["total"],
        record["tail"],
        record["folded_steps"],
        extremes,
        first,
        record.get("noise", {}),
        tuple(Variable(*each) for each in record.get("variables", ())),
        record.get("constant_step", 0.0),
    )


def _of_version_1_level(content: Record, replicates: int) -> list[Sums]:
    """The main level kept one replicate's sums. A correction kept each one's total, and the largest size in any."""
    if "totals" not in content:
        return [_from_record(content)]
    peak = content["peak"].flatten()[None]
    found = []
    for replicate, total in enumerate(content["totals"]):
        largest = peak if replicate == 0 else 0 * peak
        extremes = Extremes(torch.cat([largest, 0 * largest], dim=1), None)
        found.append(_unweighted(content["count"] // replicates, total, extremes))
    return found


def _unweighted(count: int, total: torch.Tensor | None, extremes: Extremes | None = None) -> Sums:
    first = None if extremes is None else _in_place_of_first_points(extremes)
    return Sums(count, 0.0, count, count, total, extremes=extremes, first=first)


def _in_place_of_first_points(extremes: Extremes) -> FirstPoints:
    """Early files kept only the extremes, and only without weights. The largest values stand in for the first."""
    f = extremes.products[:, : extremes.components].double()
    zeros = f.new_zeros(len(f))
    return FirstPoints.of(zeros, zeros, f)


# The few points that are kept beside the running sums, so that the error bar can see tails and jumps.
#
# A sketch covers the C watched components of f. Each part is one table, so that a batch takes few launches on a GPU.

MAX_EXTREMES, MAX_FIRST_POINTS = 64, 256
# A large field keeps fewer rows, to stay within this many values.
SKETCH_VALUES, MIN_ROWS = 2**18, 4


def _rows_kept(most: int, components: int) -> int:
    return min(max(SKETCH_VALUES // max(components, 1), MIN_ROWS), most)


class Side(NamedTuple):
    """w f and w at the points of one tail, both (rows, C)."""

    wf: Tensor
    w: Tensor


@dataclass(frozen=True)
class Extremes:
    """The points at which each component of y = w (f - centre) is largest, and those at which it is smallest.

    A ratio's centre is its estimate, which is not known yet. So the points are chosen anew at each merge, by the
    estimate so far. Choosing them by w f would only find the largest weights, wherever f is far from 0.

    products     (rows, 2 C): C columns of w f at the first kind of point, and then C of -w f at the second
    weights      w at the same points; None without weights
    is_centred   false if the centre is 0
    """

    products: Tensor
    weights: Tensor | None
    is_centred: bool = False

    @classmethod
    def of(cls, f: Tensor, w: Tensor, weighted: bool, centre: Tensor | None = None) -> Extremes:
        """From a batch's f (n, C) and w (n,). A `centre` is (C,)."""
        products = w[:, None] * f
        products = torch.cat([products, -products], dim=1)
        weights = w[:, None].expand_as(products) if weighted else None
        return cls._outermost(products, weights, centre)

    @classmethod
    def joined(cls, parts: Sequence[Extremes]) -> Extremes:
        """All their points, whose weights must be in one unit."""
        weights = [part.weights for part in parts if part.weights is not None]
        return cls(torch.cat([part.products for part in parts]), torch.cat(weights) if weights else None)

    @classmethod
    def merged(cls, parts: Sequence[Extremes], centre: Tensor | None) -> Extremes:
        """The outermost of those."""
        joined = cls.joined(parts)
        return cls._outermost(joined.products, joined.weights, centre)

    @classmethod
    def _outermost(cls, products: Tensor, weights: Tensor | None, centre: Tensor | None) -> Extremes:
        """In each column of `products`, (points, 2 C), the rows with the largest y = w f - w centre, or y = w f."""
        count = min(len(products), _rows_kept(MAX_EXTREMES, products.shape[1] // 2))
        if weights is None:
            return cls(products.topk(count, dim=0).values, None)
        y = products if centre is None else products - weights * torch.cat([centre, -centre])
        rows = y.topk(count, dim=0).indices
        return cls(products.gather(0, rows), weights.gather(0, rows), is_centred=centre is not None)

    @property
    def components(self) -> int:
        return self.products.shape[1] // 2

    def sides(self) -> tuple[Side, Side]:
        """The points with the largest y, and those with the smallest."""
        products = self.products.double()
        high_wf, negated_wf = products.chunk(2, dim=1)
        high_w, low_w = (torch.ones_like(products) if self.weights is None else self.weights).chunk(2, dim=1)
        return Side(high_wf, high_w), Side(-negated_wf, low_w)

    def times(self, factor: float) -> Extremes:
        """With the weights in another unit."""
        return self._mapped(lambda table: factor * table)

    def of_components(self, columns: slice) -> Extremes:
        return self._mapped(lambda table: table.unflatten(1, (2, -1))[..., columns].flatten(1))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Extremes:
        weights = None if self.weights is None else function(self.weights)
        return Extremes(function(self.products), weights, self.is_centred)


@dataclass(frozen=True)
class FirstPoints:
    """A representative sample of a point set: its first rows. `table` is (points, 2 + C): log w, log_prob and f."""

    table: Tensor

    @classmethod
    def of(cls, log_weights: Tensor, log_densities: Tensor, f: Tensor) -> FirstPoints:
        """From a batch's (n,), (n,) and (n, C)."""
        rows = _rows_kept(MAX_FIRST_POINTS, f.shape[1])
        return cls(torch.column_stack([log_weights[:rows], log_densities[:rows], f[:rows]]))

    @classmethod
    def joined(cls, parts: Sequence[FirstPoints]) -> FirstPoints:
        """All their points, with the components that all of them have."""
        width = min(part.table.shape[1] for part in parts)
        return cls(torch.cat([part.table[:, :width] for part in parts]))

    @property
    def log_weights(self) -> Tensor:
        return self.table[:, 0]

    @property
    def log_densities(self) -> Tensor:
        return self.table[:, 1]

    @property
    def values(self) -> Tensor:
        return self.table[:, 2:]

    def trimmed(self) -> FirstPoints:
        """No more rows than are kept, as a copy that frees the others."""
        return FirstPoints(self.table[: _rows_kept(MAX_FIRST_POINTS, self.values.shape[1])].clone())

    def of_components(self, columns: slice) -> FirstPoints:
        return FirstPoints(torch.cat([self.table[:, :2], self.values[:, columns]], dim=1))
