"""One case's members and truth, to the weighted sums of the terms in `formulas`.

The result is plain data, since a job saves it for each case:

    sums           for each variable, a table (rows, *kept axes). Its rows are the SHARED_TERMS, then a Brier score for
                   each threshold, then the weight at each rank
    own_sums       if any other score has a term of its own: by score and variable, (any thresholds, *kept axes)
    fingerprints   for each variable, what tells which values were scored
    left_out       the number of values that were masked
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.apps.forecasts.formulas import SCORES, SHARED_TERMS, Score, shared_terms
from dqmc.apps.forecasts.pairing import fingerprint
from dqmc.apps.forecasts.pooling import Pooling
from dqmc.devices import chunk_values
from dqmc.ensembles.verification import coarser_dtype, ranks
from dqmc.errors import DqmcError
from dqmc.estimators.pieces import column_chunks
from dqmc.labelled.labels import Labels
from dqmc.transfers import upload

# Truths of these sizes are scored in float32. That runs from 1e-38 to 3e38, an error may be 1e-7 of its truth, and
# errors are squared.
MIN_FLOAT32_SIZE, MAX_FLOAT32_SIZE = 1e-12, 1e15
# Ranks are counted for further members of each sub-ensemble until there are about this many.
ENOUGH_RANKS = 2**16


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
        thresholds = [_flat_on(device, threshold.value) for threshold in pooling.thresholds]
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
        for field in fields:
            case["without_threshold"] += (field.isnan() & (of_all_regions > 0)).sum()
    return case


def checked_sums(case: dict[str, Any]) -> dict[str, Any]:
    """The checks that would have made a device wait, once the result of `case_sums` is on the host."""
    if count := int(case.pop("without_threshold")):
        raise DqmcError(f"thresholds is NaN at {count:,} values that are scored. Fill them, or mask the truth there.")
    for by_variable in (case["sums"], *case.get("own_sums", {}).values()):
        if not all(sums.isfinite().all() for sums in by_variable.values()):
            raise DqmcError("The scores overflowed. Rescale the samples and the truth, or return them in float64.")
    return case | {"left_out": int(case["left_out"])}


def _flat_on(device: torch.device, threshold: float | Tensor) -> float | Tensor:
    return upload(threshold.flatten(), device) if isinstance(threshold, Tensor) else threshold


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
    if score.needs_independent_members and sub_ensembles < 2:
        return False
    if score.axis == "threshold" and not thresholds:
        return False
    return score.per_value is not None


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
