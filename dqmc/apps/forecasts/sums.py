"""A case's members and truth to weighted sums; those of many cases, in blocks of time; and the pairing of two runs.

A case's sums of the terms in `formulas` are plain data, since a job saves them for each case:

    sums           for each variable, a table (rows, *kept axes). Its rows are the SHARED_TERMS, then a Brier score
                   for each threshold, then the weight at each rank
    own_sums       if any other score has a term of its own: by score and variable, (any thresholds, *kept axes)
    fingerprints   for each variable, what tells which values were scored
    left_out       the number of values that were masked
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.forecasts.formulas import SCORES, SHARED_TERMS, Means, Score, shared_terms
from dqmc.apps.forecasts.pooling import Pooling, Scoring
from dqmc.devices import CPU, chunk_values, upload
from dqmc.ensembles.statistics import coarser_dtype, ranks
from dqmc.errors import DqmcError
from dqmc.estimators.plan import column_chunks
from dqmc.estimators.ratios import leave_one_out
from dqmc.labelled.alignment import Kind, align
from dqmc.structure import Labels, Layout

# Truths of these sizes are scored in float32. That runs from 1e-38 to 3e38, an error may be 1e-7 of its truth, and
# errors are squared.
MIN_FLOAT32_SIZE, MAX_FLOAT32_SIZE = 1e-12, 1e15
# Ranks are counted for further members of each sub-ensemble until there are about this many.
ENOUGH_RANKS = 2**16
# A block is one case at first. To bound the memory, neighbours are merged once there are MAX_BLOCKS, or once they hold
# MAX_VALUES, but never while there are fewer than MIN_BLOCKS.
MIN_BLOCKS, MAX_BLOCKS, MAX_VALUES = 32, 1024, 2**22
# In place of a score's name, for the table of sums that all scores share.
TABLE = ""
# Two runs may have had the same truths or weights in different precisions, of which float32 has about 7 digits.
ROUNDING = 1e-6
OTHER_CASES = "Paired differences need the same cases in the same order and units, and the same keep=."


class _Values(NamedTuple):
    """One variable, flat and on the members' device. Its `weights` are 0 where a value is missing."""

    x: Tensor  # (sub-ensembles, n, values)
    y: Tensor  # (values,)
    weights: Tensor  # (regions, values)
    cells: Tensor  # (values,): the place along the kept axes
    thresholds: Sequence[float | Tensor]

    def only(self, columns: slice) -> "_Values":
        thresholds = [t[columns] if isinstance(t, Tensor) else t for t in self.thresholds]
        return _Values(self.x[..., columns], self.y[columns], self.weights[:, columns], self.cells[columns], thresholds)


def case_sums(
    members: Tensor, truth: Tensor, labels: Labels, poolings: Mapping[str, Pooling], generator: torch.Generator
) -> dict[str, Any]:
    """From members (sub-ensembles, n, *truth.shape), and the truth on the CPU. The `generator` breaks ties in ranks.

    The sums are computed where the members are, with no wait. On the host, `checked_sums` completes them.
    """
    if truth.isinf().any():
        raise DqmcError("The truth holds infinity. Mark what was not observed with NaN.")
    device = members.device
    host_truths = labels.parts(truth)
    truths = labels.parts(upload(truth, device))
    case: dict[str, Any] = {"sums": {}, "fingerprints": {}, "left_out": 0, "without_threshold": 0}
    for name, x in labels.parts(members).items():
        pooling = poolings[name]
        x = x.reshape(*x.shape[:2], -1)
        y = truths[name].flatten()
        is_missing = y.isnan() | x[0, 0].isnan()
        weights = upload(pooling.weights.reshape(len(pooling.weights), -1), device) * ~is_missing
        cells = upload(pooling.cells, device).expand(host_truths[name].shape).flatten()
        thresholds = [upload(t.flatten(), device) if isinstance(t, Tensor) else t for _, t, _ in pooling.thresholds]
        values = _Values(x, y, weights, cells, thresholds)

        error_dtype = _error_dtype(x.dtype, host_truths[name])
        case["sums"][name], own_sums = _variable_sums(values, pooling.kept, error_dtype, generator)
        for score, sums in own_sums.items():
            case.setdefault("own_sums", {}).setdefault(score, {})[name] = sums

        of_all_regions = weights[0]
        if len(weights) > 1:
            of_all_regions = upload(pooling.identifying_weights.flatten(), device) * ~is_missing
        fields = [t for t in thresholds if isinstance(t, Tensor)]
        case["fingerprints"][name] = fingerprint(of_all_regions, y, fields)
        case["left_out"] += is_missing.sum()
        for levels in fields:
            case["without_threshold"] += (levels.isnan() & (of_all_regions > 0)).sum()
    return case


def checked_sums(case: dict[str, Any]) -> dict[str, Any]:
    """The checks that would have made a device wait, once the result of `case_sums` is on the host."""
    if count := int(case.pop("without_threshold")):
        raise DqmcError(f"thresholds is NaN at {count:,} values that are scored. Fill them, or mask the truth there.")
    for by_variable in (case["sums"], *case.get("own_sums", {}).values()):
        if not all(sums.isfinite().all() for sums in by_variable.values()):
            raise DqmcError("The scores overflowed. Rescale the samples and the truth, or return them in float64.")
    return case | {"left_out": int(case["left_out"])}


def _error_dtype(members: torch.dtype, truth: Tensor) -> torch.dtype:
    """float32 where that holds the values, and the squares of their errors too."""
    common = torch.promote_types(members, truth.dtype)
    if common.is_floating_point and MIN_FLOAT32_SIZE < truth.float().nan_to_num(0.0).abs().max() < MAX_FLOAT32_SIZE:
        return torch.promote_types(common, torch.float32)
    return torch.float64


def _variable_sums(
    values: _Values, kept: tuple[int, ...], error_dtype: torch.dtype, generator: torch.Generator
) -> tuple[Tensor, dict[str, Tensor]]:
    """One variable's table, and its sums for each score that is not in the table. `kept` begins with any regions."""
    sub_ensembles, n, count = values.x.shape
    regions = len(values.weights)
    cells = math.prod(kept) // regions
    thresholds = len(values.thresholds)
    ranked_members = min(max(ENOUGH_RANKS // count, 1), n)

    def zeros(rows: int) -> Tensor:
        return values.weights.new_zeros(regions, rows, cells)

    table = zeros(len(SHARED_TERMS) + thresholds)
    rank_sums = zeros(sub_ensembles + 1)
    own_sums = {
        name: zeros(thresholds if score.axis == "threshold" else 1)
        for name, score in SCORES.items()
        if name != "brier" and _has_own_term(score, sub_ensembles, thresholds)
    }
    for columns in column_chunks(count, sub_ensembles * n, chunk_values(values.x.device)):
        chunk = values.only(columns)
        shared = shared_terms((chunk.x.to(error_dtype) - chunk.y.to(error_dtype)).nan_to_num_(0.0))
        terms = [shared[name] for name in SHARED_TERMS] + _own_terms(SCORES["brier"], chunk)
        _add_terms(table, torch.stack(terms), chunk)
        _add_ranks(rank_sums, ranks(chunk.x[:, :ranked_members], chunk.y, generator), chunk)
        for name, sums in own_sums.items():
            own_terms = torch.stack(_own_terms(SCORES[name], chunk))
            _add_terms(sums, own_terms.where(chunk.weights.any(0), 0.0), chunk)  # a weight of 0 does not remove a NaN

    def along_kept_axes(sums: Tensor) -> Tensor:
        return sums.transpose(0, 1).contiguous().view(-1, *kept)

    for name, sums in own_sums.items():
        own_sums[name] = along_kept_axes(sums) if SCORES[name].axis else along_kept_axes(sums)[0]
    return along_kept_axes(torch.cat([table, rank_sums], dim=1)), own_sums


def _has_own_term(score: Score, sub_ensembles: int, thresholds: int) -> bool:
    lacks_members = score.needs_independent_members and sub_ensembles < 2
    lacks_thresholds = score.axis == "threshold" and not thresholds
    return score.per_value is not None and not (lacks_members or lacks_thresholds)


def _own_terms(score: Score, values: _Values) -> list[Tensor]:
    """One term (values,), or one for each threshold.

    Members, truth and thresholds are rounded to one dtype, so that a value on a threshold is on it for both sides.
    That is float32 at least: half precision would move the threshold.
    """
    assert score.per_value is not None
    dtype = torch.promote_types(coarser_dtype(values.x, values.y), torch.float32)
    if score.axis != "threshold":
        return [score.per_value(values.x.to(dtype), values.y.to(dtype))]
    thresholds = [t.to(dtype) if isinstance(t, Tensor) else t for t in values.thresholds]
    return [score.per_value(values.x.to(dtype), values.y.to(dtype), t) for t in thresholds]


def _add_terms(sums: Tensor, terms: Tensor, values: _Values) -> None:
    """Add each value's weight times its `terms` (rows, values) to its cell of `sums` (regions, rows, cells)."""
    terms = terms.double()
    if sums.shape[2] == 1:
        sums[..., 0] += values.weights @ terms.T
        return
    for of_region, weights in zip(sums, values.weights, strict=True):
        of_region.index_add_(1, values.cells, terms * weights)


def _add_ranks(sums: Tensor, rank: Tensor, values: _Values) -> None:
    """Share each value's weight among its ranks (members, values), in `sums` (regions, ranks, cells)."""
    regions, _, cells = sums.shape
    members = len(rank)
    bins = (rank * cells + values.cells).flatten().expand(regions, -1)
    shares = values.weights.repeat(1, members) / members
    flat = sums.view(regions, -1)
    flat += torch.zeros_like(flat).scatter_add_(1, bins, shares)  # bincount would make a device wait


# The accumulator of cases: their sums, kept apart in time so that the jackknife can leave each block out.


@dataclass
class BlockSums:
    """The results of `case_sums`, added up over blocks of `block_length` consecutive cases.

    Attributes:
        kept: Each variable's regions and kept axes.
        thresholds: Each variable's thresholds. A field of them is represented by its mean.
        threshold_labels: The same as they are shown: a number, or a field's name.
        are_named: Whether the user named the variables.
        sub_ensembles: The number of independent ones in a case.
        members: The number in a case, if it is known.
        blocks: For each variable, and TABLE or the name of a score with its own term, the sums of every block.
        fingerprints: For each variable, they depend on every truth, weight and mask, and on the order of the cases.
            None if some case was saved without one.
    """

    kept: dict[str, Layout]
    thresholds: dict[str, list[float]]
    threshold_labels: dict[str, list[float | str]]
    are_named: bool
    sub_ensembles: int
    members: int | None = None
    blocks: dict[tuple[str, str], list[Tensor]] = field(default_factory=dict)
    block_length: int = 1
    cases: int = 0
    left_out: int = 0
    fingerprints: dict[str, list[float]] | None = field(default_factory=dict)

    @classmethod
    def empty(cls, first: Labels, scoring: Scoring, sub_ensembles: int, members: int | None = None) -> "BlockSums":
        """For cases that are laid out like the `first`."""
        kept, means, labels = {}, {}, {}
        for variable in first.shapes:
            kept[variable] = scoring.kept_layout(first, variable)
            thresholds = scoring.pooling(first, variable, first).thresholds
            means[variable] = [threshold.mean for threshold in thresholds]
            labels[variable] = [threshold.label for threshold in thresholds]
        return cls(kept, means, labels, first.are_named, sub_ensembles, members)

    def add(self, case: Mapping[str, Any]) -> None:
        """Take the next case. A score is dropped unless all cases have its sums, as when an older job is resumed."""
        sums = {(variable, TABLE): table for variable, table in case["sums"].items()}
        for score, by_variable in case.get("own_sums", {}).items():
            sums |= {(variable, score): own for variable, own in by_variable.items()}
        if not self.cases:
            self.blocks = {key: [] for key in sums}
        self.blocks = {key: blocks for key, blocks in self.blocks.items() if key in sums}

        for key, blocks in self.blocks.items():
            if self.cases % self.block_length:
                blocks[-1] = blocks[-1] + sums[key]
            else:
                blocks.append(sums[key])
        self.cases += 1
        self.left_out += case["left_out"]
        self._add_fingerprints(case.get("fingerprints"))
        self._merge_if_many(values_per_block=sum(table.numel() for table in case["sums"].values()))

    def _add_fingerprints(self, of_case: Mapping[str, Tensor] | None) -> None:
        if of_case is None or self.fingerprints is None:
            self.fingerprints = None
            return
        factor = math.sqrt(self.cases)  # one for each place in the order, so that another order gives other sums
        for variable, own in of_case.items():
            self.fingerprints[variable] = (self.fingerprints.get(variable, 0) + factor * own.numpy()).tolist()

    def _merge_if_many(self, values_per_block: int) -> None:
        limit = min(max(MAX_VALUES // values_per_block, MIN_BLOCKS), MAX_BLOCKS)
        count, rest = divmod(self.cases, self.block_length)
        if count < limit or rest or count % 2:
            return
        for blocks in self.blocks.values():
            blocks[:] = [first + second for first, second in zip(blocks[::2], blocks[1::2], strict=True)]
        self.block_length *= 2

    def stacked(self, variable: str, score: str = TABLE) -> Tensor:
        """The sums of all blocks, along a new first axis."""
        return torch.stack(self.blocks[variable, score])

    def weights(self, variable: str) -> Tensor:
        """The weight of what was observed, (blocks, *kept axes)."""
        return self.stacked(variable)[:, SHARED_TERMS.index("weight")]

    def has_own_term(self, score: str) -> bool:
        """Whether the term of this score's `per_value` was summed. Files that are older than the score lack it."""
        return score == "brier" or any(name == score for _, name in self.blocks)

    def means(self, variable: str) -> Means:
        """Each term's weighted mean, with all blocks and without each: (1 + blocks, any thresholds or ranks, *kept)."""
        table = leave_one_out(self.stacked(variable))
        weight = table[:, SHARED_TERMS.index("weight"), None]
        rows = [len(SHARED_TERMS), len(self.thresholds[variable]), self.sub_ensembles + 1]
        shared, brier, ranks = (table / weight).split(rows, dim=1)
        means = dict(zip(SHARED_TERMS, shared.unbind(1), strict=True))
        means |= {"brier": brier, "ranks": ranks, "members": torch.full_like(weight[:, 0], self.members or math.nan)}
        for own_variable, score in self.blocks:
            if own_variable == variable and score != TABLE:
                sums = leave_one_out(self.stacked(variable, score))
                has_thresholds = sums.ndim == weight.ndim
                means[score] = sums / (weight if has_thresholds else weight[:, 0])
        return means

    def in_order_of(self, other: "BlockSums") -> "BlockSums":
        """With its kept axes, and the labels along them, in the order that the `other` has."""
        if self.kept.keys() != other.kept.keys():
            return self
        alignments = {}
        for variable, own in self.kept.items():
            wanted = other.kept[variable]
            if (own.coords and wanted.coords) or set(own.dims) == set(wanted.dims):
                alignments[variable] = align("One run", own, "the other's kept axes", wanted, Kind.TRUTH)
        blocks = dict(self.blocks)
        for (variable, score), sums in self.blocks.items():
            if variable in alignments:
                reorder = alignments[variable]
                blocks[variable, score] = [torch.tensor(reorder(each.numpy()), device=CPU) for each in sums]
        kept = self.kept | {variable: other.kept[variable] for variable in alignments}
        return replace(self, kept=kept, blocks=blocks)


# Whether two runs scored the same values with the same weights, without which their difference means nothing.
#
# The truths are not kept, so each case leaves a fingerprint of a few sums. It does not depend on the order of its
# values.


def fingerprint(w: Tensor, truth: Tensor, threshold_fields: Sequence[Tensor]) -> Tensor:
    """The numbers of a `_Fingerprint`, in its order, from the weights, the truth and the fields, all (values,)."""
    y = truth.double().nan_to_num(0.0)
    count = w.count_nonzero().double()
    checksum = (y.float().view(torch.int32) * (w > 0)).sum() % 2**32
    of_fields = [w @ (t - y).nan_to_num(0.0).square() for t in threshold_fields]
    return torch.stack([count, w.sum(), w @ w, w @ y, (w * y) @ y, checksum.double(), *of_fields])


def concentration(sums: BlockSums, variable: str) -> float:
    """One over the effective number of the values that were scored, or 0 if that is not known."""
    found = _Fingerprint.of(sums, variable).concentration if sums.fingerprints else math.nan
    return 0.0 if math.isnan(found) else found


class _Fingerprint(NamedTuple):
    """Sums over the scored values, with weights w and truths y."""

    values: float
    w: float
    w_squared: float
    w_y: float
    w_y_squared: float
    checksum: float  # of the bits of y
    of_fields: list[float]  # of w (t - y)^2, for each field of thresholds t

    @classmethod
    def of(cls, sums: BlockSums, variable: str) -> "_Fingerprint":
        assert sums.fingerprints
        values, w, w_squared, w_y, w_y_squared, checksum, *of_fields = sums.fingerprints[variable]
        return cls(values, w, w_squared, w_y, w_y_squared, checksum, of_fields)

    # Weights that differ by a factor give the same scores, so what is compared is free of their scale.

    @property
    def concentration(self) -> float:
        return self.w_squared / self.w / self.w if self.w else math.nan

    @property
    def mean(self) -> float:
        return self.w_y / self.w if self.w else math.nan

    @property
    def root_mean_square(self) -> float:
        return math.sqrt(self.w_y_squared / self.w) if self.w else math.nan

    @property
    def distances_of_fields(self) -> list[float]:
        return [total / (self.w or 1) for total in self.of_fields]


def check_paired(ours: BlockSums, theirs: BlockSums) -> None:
    """Refuse two runs whose cases, masks or weights differ. Without fingerprints, only their total weights can tell."""
    shapes = [{variable: layout.shape for variable, layout in sums.kept.items()} for sums in (ours, theirs)]
    if (ours.cases, ours.block_length, shapes[0]) != (theirs.cases, theirs.block_length, shapes[1]):
        raise DqmcError(OTHER_CASES)
    for variable in ours.kept:
        shares = [sums.weights(variable) / sums.weights(variable).sum() for sums in (ours, theirs)]
        has_same_weights = _are_close(shares[0].numpy(), shares[1].numpy(), atol=ROUNDING**2)
        has_same_truths = True
        if ours.fingerprints and theirs.fingerprints:
            own = _Fingerprint.of(ours, variable)
            other = _Fingerprint.of(theirs, variable)
            has_same_weights &= own.values == other.values and _are_close(own.concentration, other.concentration)
            has_same_truths = _have_same_truths(own, other)
            if has_same_truths and (ours.left_out or theirs.left_out):  # sums would not show a few other places
                has_same_weights &= own.checksum == other.checksum
        if not has_same_weights:
            raise DqmcError(
                f"Paired differences need the same values and weights. These runs differ in their weights, in the "
                f"order of their cases, or in what they left out as masked or NaN ({ours.left_out:,} and "
                f"{theirs.left_out:,} values). Mask the truth wherever either model is NaN, and give the same weights."
            )
        if not has_same_truths:
            raise DqmcError(OTHER_CASES)


def have_same_thresholds(ours: BlockSums, theirs: BlockSums) -> bool:
    """By their means, and for fields also by their mean square distance from the truth."""
    for variable in ours.kept:
        if not _are_close(ours.thresholds[variable], theirs.thresholds[variable]):
            return False
        if ours.fingerprints and theirs.fingerprints:
            own, other = (_Fingerprint.of(sums, variable).distances_of_fields for sums in (ours, theirs))
            if not _are_close(own, other):
                return False
    return True


def _have_same_truths(own: _Fingerprint, other: _Fingerprint) -> bool:
    """A mean may be near 0, so its rounding is judged by the truths' size."""
    has_same_mean = _are_close(own.mean, other.mean, atol=ROUNDING * own.root_mean_square)
    return has_same_mean and _are_close(own.root_mean_square, other.root_mean_square)


def _are_close(own: Any, other: Any, atol: float = 0.0) -> bool:
    """Of two numbers or arrays. NaN is where nothing was observed."""
    return np.shape(own) == np.shape(other) and np.allclose(own, other, rtol=ROUNDING, atol=atol, equal_nan=True)
