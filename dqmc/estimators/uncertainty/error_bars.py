"""The one error bar: the scatter of the replicates, and what a few points that all of them missed could add.

Student's t over replicates fails when their errors are skewed, and they are skewed when single points matter: far out
in a tail, or beside a jump. If one point can swing the sum by b, the error behaves like b times a Poisson count. A
count of 0 has a 95% bound of 3, so

    half-width = hypot(t stderr, 3 b / N)

for N points. The Edgeworth expansion of a two-sided t interval asks for nearly the same: 2.9 in place of 3. The swing
b is the error's third cumulant over its second. All the points together show it far better than the replicates do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.result import t_quantile

RULE_OF_THREE = 3
# The tail is this many of the n strata, and at most this share of the points.
TAIL_STRATA, TAIL_SHARE = 4, 4
# A gap is a jump if it is this many times the span of its neighbours on both sides. A smooth law has 5^-16 such gaps.
NEIGHBOURS, ISOLATION = 8, 2
# From this many components on, they are a field, and share what they have seen.
MIN_FIELD_COMPONENTS = 16
# A tail with a Pareto index above this has no variance, and no interval from a standard error holds.
NO_VARIANCE = 0.5
FEWEST_FOR_AN_INDEX, MOST_FOR_AN_INDEX = 12, 512
SIGNIFICANT = 3


@dataclass(frozen=True)
class TailSummary:
    """What `count` points show of each component, whose error is the mean of their terms w (f - centre).

    tail     the swing of a point in the tails
    jump     the swing of a point at a jump
    spread   the terms' standard deviation
    bulk     their interquartile range, which no rare value moves
    index    the Pareto index of the heavier tail, and its standard error, which is infinite where there is none
    """

    count: int
    tail: Tensor
    jump: Tensor
    spread: Tensor
    bulk: Tensor
    index: Tensor
    index_error: Tensor

    @classmethod
    def of(cls, count: int, replicates: int, ends: Tensor, values: Tensor, weights: Tensor) -> "TailSummary":
        """From the largest terms and then the largest negated ones, (rows, 2 components) and descending; and from
        f - centre and w at a fair sample of the points, (points, components)."""
        unit = ends[0].abs().view(2, -1).amax(0).clamp(min=1e-300)
        ends = ends / unit.repeat(2)
        depth = min(TAIL_STRATA * replicates, max(count // TAIL_SHARE, 1), len(ends) - 1)
        high, low = (ends[:depth] - ends[depth]).chunk(2, dim=1)
        tail = ((high**3 - low**3).sum(0).abs() / (high**2 + low**2).sum(0)).nan_to_num(0.0)
        terms = weights * values / unit
        spread, some = terms.std(0, correction=0), terms[:: max(len(terms) // 64, 1) | 1].sort(dim=0).values
        bulk = some[3 * len(some) // 4] - some[len(some) // 4]
        if (weights == weights[:1]).all():  # the sample may have missed a rare value that the extremes hold
            top, bottom = (ends * unit.repeat(2) / weights[0].repeat(2)).nan_to_num(0.0, 0.0, 0.0).chunk(2, dim=1)
            values = values if len(values) == count else torch.cat([values, top[:1], -bottom[:1]])
            weights = weights[:1].expand_as(values)
        indices, errors = (part.view(2, -1) for part in _tail_indices(ends, count))
        heavier = (indices / errors).argmax(0, keepdim=True)
        index, error = (part.gather(0, heavier)[0] for part in (indices, errors))
        return cls(count, unit * tail, jump_sizes(values, weights), unit * spread, unit * bulk, index, error)

    @classmethod
    def in_members(cls, values: Tensor, shares: Tensor, replicates: int) -> "TailSummary":
        """From f - centre at all the points, (points, components), and their shares of the weight."""
        count, weights = len(values), (len(values) * shares)[:, None].expand_as(values)
        terms = weights * values
        rows = min(max(MOST_FOR_AN_INDEX, TAIL_STRATA * replicates) + 1, count)
        return cls.of(count, replicates, torch.cat([terms, -terms], 1).topk(rows, dim=0).values, values, weights)

    @classmethod
    def joined(cls, parts: Sequence["TailSummary"]) -> "TailSummary":
        return cls(
            parts[0].count, *(torch.cat([getattr(part, name) for part in parts]) for name in list(vars(parts[0]))[1:])
        )

    def times(self, unit: Tensor) -> "TailSummary":
        return replace(self, **{name: getattr(self, name) * unit for name in ("tail", "jump", "spread", "bulk")})

    def in_pairs(self) -> "TailSummary":
        """For mirrored points. An even f has the same value at both of a pair, so only half of them are evidence."""
        return replace(self, count=max(self.count // 2, 2), index_error=math.sqrt(2) * self.index_error)

    @property
    def swing(self) -> Tensor:
        """In a field, an event that a share s of the components have met has a Poisson mean of -log(1 - s) in the
        others. Three times the root mean square of all swings, 3 b sqrt(s), bounds that until s is 0.95."""
        own = torch.maximum(self.tail, self.jump)
        if len(own) < MIN_FIELD_COMPONENTS or not own.any():
            return own
        # Components may differ in their units or in their kind, so the smaller of two ways to share counts.
        absolute = own.max() * (own / own.max()).square().mean().sqrt()
        relative = self.bulk * (own / self.bulk)[self.bulk > 0].square().mean().sqrt()
        return torch.maximum(own, torch.where(self.bulk > 0, relative.clamp(max=absolute), absolute))


def jump_sizes(values: Tensor, weights: Tensor, isolation: float = ISOLATION) -> Tensor:
    """The largest jump of w f in each column, from f and w at a sample of points, both (points, components)."""
    values, order = values.T.contiguous().sort(dim=1)
    weights, count = weights.T.gather(1, order), values.shape[1]
    if count < 2 * NEIGHBOURS:
        return values.new_zeros(len(values))
    padded = torch.nn.functional.pad(values[None], (NEIGHBOURS, NEIGHBOURS), mode="replicate")[0]
    gaps, spans = values.diff(dim=1), padded[:, NEIGHBOURS:] - padded[:, :-NEIGHBOURS]
    beside = torch.maximum(spans[:, : count - 1], spans[:, NEIGHBOURS + 1 :])
    # Any tail has a lone outermost point. It marks a jump only at the 2 standard deviations that a step has at least.
    beside[:, [0, -1]] = torch.maximum(beside[:, [0, -1]], 2 * values.std(1, keepdim=True) / isolation)
    # Both sides have points at the jump, so its weight is at most the smaller of their largest weights.
    at_jump = torch.minimum(weights.cummax(1).values[:, :-1], weights.flip(1).cummax(1).values.flip(1)[:, 1:])
    return (gaps * at_jump * (gaps > isolation * beside)).amax(1)


def _tail_indices(ends: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """In a Pareto tail of index k, the i-th gap from the top, times i, is exponential with a mean of c i^-k. This is
    the maximum likelihood fit of that, over min(N / 5, 3 sqrt(N)) gaps, down to where the values are all tied."""
    size = max(min(count // 5, int(3 * math.sqrt(count)), MOST_FOR_AN_INDEX, len(ends) - 1), 1)
    ranks = torch.arange(1, size + 1, dtype=ends.dtype, device=ends.device)[:, None]
    gaps = -ranks * ends[: size + 1].diff(dim=0) if len(ends) > 1 else 0 * ends
    used = ranks <= (ranks * (gaps > 0)).amax(0)
    logs = used * (ranks.log() - (used * ranks.log()).sum(0) / used.sum(0).clamp(min=1))
    information, index = logs.square().sum(0), ends.new_zeros(ends.shape[1])
    for _ in range(10):
        evened = gaps * (index * logs).exp()
        index = index - (0.8 * used.sum(0) * (evened * logs).sum(0) / evened.sum(0) / information).clamp(-0.5, 0.5)
    # A bounded peak, or a second mode, stands as far out as a heavy tail, but its values crowd at the top.
    outer = max(size // 8, 1)
    is_open = (gaps[:outer].mean(0) * used.sum(0) > gaps.sum(0)) | (index <= 0)
    is_known = (used.sum(0) >= FEWEST_FOR_AN_INDEX) & index.isfinite()
    return index.where(is_known & is_open, 0.0), information.rsqrt().where(is_known, math.inf)


class ErrorBar(NamedTuple):
    error: Tensor
    tail_index: float | None = None
    doubt: str | None = None


def error_bar(
    stderr: Tensor, replicates: int, terms: Sequence[TailSummary], squared: bool = False, mirrored: bool = False
) -> ErrorBar:
    """For a sum of independent `terms`, whose first is the main one. `squared` says that they are squares."""
    error, terms = stderr.flatten(), [seen.in_pairs() if mirrored else seen for seen in terms]
    for seen in terms:
        error = with_allowance(error, replicates, seen.swing / seen.count)
    return ErrorBar(error.view_as(stderr), *_heavy_tail(terms[0], replicates, squared))


def with_allowance(stderr: Tensor, replicates: int, swing: Tensor) -> Tensor:
    """The error of an estimate that one point can move by `swing`."""
    return torch.hypot(stderr, RULE_OF_THREE / t_quantile(replicates) * swing)


def _heavy_tail(seen: TailSummary, replicates: int, squared: bool) -> tuple[float | None, str | None]:
    known = seen.index_error.isfinite()
    index, error = seen.index[known], seen.index_error[known]
    if not len(index):
        return None, None
    # At the depth that N points reach, the square of an exponential tail has an index of about 2 / log N.
    light = 2 / math.log(seen.count) * squared
    # A field's mean index is as uncertain as the part of the error that its components share.
    shared = (
        (error.mean() ** 2 * (1 + 1 / len(index)) - index.var(correction=0)).clamp(0, error.mean().item() ** 2).sqrt()
    )
    margins = (SIGNIFICANT + math.sqrt(2 * math.log(len(index)))) * error + NO_VARIANCE * (len(index) > 1) / 2
    found = index[index > light + margins].tolist()
    found += [index.mean().item()] * bool(index.mean() > light + SIGNIFICANT * shared)
    if not found:
        return None, None
    if (heaviest := max(found)) <= NO_VARIANCE:
        return heaviest, None
    cure = (
        f"If the tail is a lognormal's or lighter, about n = {_size_for(heaviest, light, seen.count) // replicates:,} "
        "would do. If it is a power law, no size will, and above 1 the mean may not exist: use a quantile, or "
        "average a bounded f or its logarithm."
    )
    return heaviest, f"The values have a heavy tail (Pareto k = {heaviest:.2f}), so the interval may not cover. {cure}"


def _size_for(index: float, light: float, count: int) -> int:
    """A lognormal's index falls like 1 / sqrt(log N), or faster."""
    logs = math.log2(count) * min((index - light) / NO_VARIANCE, 1.6) ** 2
    return 2 ** max(math.ceil(logs), count.bit_length() + 1)


def changes_of_mode(modes: Tensor, differences: list[TailSummary], coarser: list[int]) -> list[TailSummary]:
    """A difference between two step counts is usually tiny, and now and then large, when a sample changes mode.

    The first level may meet such a sample next. Their share then falls no slower than one over the steps, so a finer
    level expects a Poisson count of them. A field needs none of this, as its components share what they have met.
    """
    jump = torch.stack([modes, *(seen.jump for seen in differences)]).amax(0)
    first = differences[0]
    share = (first.spread / jump).square().nan_to_num(0.0, 0.0) + 1 / first.count
    expected = [share * seen.count * coarser[0] / steps for seen, steps in zip(differences, coarser, strict=True)]
    return [
        replace(seen, jump=torch.maximum(seen.jump, jump * count.clamp(max=1).sqrt()))
        for seen, count in zip(differences, expected, strict=True)
    ]


def mode_distances(values: Tensor, parts: int = 10) -> Tensor:
    """For each column, the distance between two peaks of its density with a gap or a valley between them.

    It is 0 with one peak, whose chance wiggles lie closer than a standard deviation.
    A lone outermost point is none: too few samples are like it for any to change mode.
    """
    size, ordered = len(values) // parts, values.sort(dim=0).values
    # A rare mode's own points lie far apart, so its gap need not be isolated if it is wide.
    inner, spread = ordered[1:-1], values.std(0, correction=0)
    isolated, wide = (jump_sizes(inner, torch.ones_like(inner), isolation) for isolation in (ISOLATION, 1))
    distances = torch.maximum(isolated, wide * (wide > spread))
    if size < NEIGHBOURS:
        return distances
    for rising in (ordered - ordered[0], (ordered[-1] - ordered).flip(0)):
        # Ties at one end, as on dry days, are a mode of their own unless the other values begin right at them.
        ties = (rising == 0).sum(0, keepdim=True)
        first, later = (rising.gather(0, (ties + more).clamp(max=len(values) - 1))[0] for more in (0, NEIGHBOURS))
        is_apart = (ties[0] >= size) & (ISOLATION * first > later - first)
        distances = torch.maximum(distances, is_apart * rising.sum(0) / (len(values) - ties[0]).clamp(min=1))
    edges = ordered[torch.linspace(0, len(values) - 1, parts + 1, device=values.device).long()]
    widths = edges.diff(dim=0)
    for valley in range(2, parts - 2):
        (left, i), (right, j) = widths[:valley].min(0), widths[valley + 1 :].min(0)
        peaks = torch.maximum(left, right) * (1 + math.sqrt(2 / size))  # one standard error of a ratio of two widths
        has_two = widths[[0, valley, -1]].amin(0) > peaks
        apart = edges.gather(0, (j + valley + 1)[None])[0] - edges.gather(0, i[None])[0]
        distances = torch.maximum(distances, has_two * apart * (apart > spread))
    return distances
