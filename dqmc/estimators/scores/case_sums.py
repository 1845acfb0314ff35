"""One case's members and truth, to the weighted sums from which every score follows.

For M members x in independent groups, with errors d = x - truth, each component has

    squared, absolute   the square and the size of the mean of d
    miss                the mean of |d|
    crps                miss - (the mean of |x - x'| over all pairs) / 2
    fair_crps           the same with pairs from different groups only, which are independent
    variance            half the mean of (x - x')^2 over those pairs
    noise               the variance of the members' mean, from the scatter of the groups' means
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dqmc.devices import chunk_values
from dqmc.errors import DqmcError
from dqmc.estimators.scores.pooling import Pooling
from dqmc.labelled.labels import Labels
from dqmc.transfers import CPU, upload

SUMS = ("weight", "squared", "absolute", "miss", "crps", "fair_crps", "variance", "noise")
FEW_MEMBERS = 32
# float32 runs from 1e-38 to 3e38, and an error may be 1e-7 of its truth.
SMALLEST, LARGEST = 1e-12, 1e15
# Ranks are counted for further members of each group until there are about this many.
ENOUGH_RANKS = 2**16


def case_sums(
    members: Tensor, truth: Tensor, labels: Labels, poolings: Mapping[str, Pooling], generator: torch.Generator
) -> dict[str, Any]:
    """From members (groups, size, *truth.shape). By variable: SUMS, Brier scores and ranks, by kept axes.

    They are computed where the members are, with no wait. On the host, `checked_sums` completes them.
    """
    if truth.isinf().any():
        raise DqmcError("The truth holds infinity. Mark what was not observed with NaN.")
    sums, fingerprints, left_out, unset, device = {}, {}, [], [], members.device
    on_host, truths = labels.parts(truth), labels.parts(upload(truth, device))
    for name, x in labels.parts(members).items():
        pooling, x, y = poolings[name], x.reshape(*x.shape[:2], -1), truths[name].flatten()
        is_missing = y.isnan() | x[0, 0].isnan()
        left_out.append(is_missing.sum())
        by_region = upload(pooling.weights.reshape(len(pooling.weights), -1), device) * ~is_missing
        weights = by_region[0]
        if len(by_region) > 1:
            weights = upload(pooling.identifying_weights.flatten(), device) * ~is_missing
        cells = upload(pooling.cells, device).expand(on_host[name].shape).flatten()
        levels = [
            upload(t.value.flatten(), device) if isinstance(t.value, Tensor) else t.value for t in pooling.thresholds
        ]
        unset += [(level.isnan() & (weights > 0)).sum() for level in levels if isinstance(level, Tensor)]
        dtype = _working_dtype(x.dtype, on_host[name])
        count = math.prod(pooling.kept) // len(by_region)
        found = _variable_sums(x, y, by_region, cells, count, levels, generator, dtype)
        sums[name], fingerprints[name] = found.view(-1, *pooling.kept), _fingerprint(weights, y, levels)
    return {"sums": sums, "fingerprints": fingerprints, "left_out": sum(left_out), "without_threshold": sum(unset)}


def checked_sums(case: dict[str, Any]) -> dict[str, Any]:
    if count := int(case.pop("without_threshold")):
        raise DqmcError(f"thresholds is NaN at {count:,} values that are scored. Fill them, or mask the truth there.")
    if not all(sums.isfinite().all() for sums in case["sums"].values()):
        raise DqmcError("The scores overflowed. Rescale the samples and the truth, or return them in float64.")
    return case | {"left_out": int(case["left_out"])}


def _fingerprint(w: Tensor, truth: Tensor, levels: Sequence[float | Tensor]) -> Tensor:
    """What tells one choice of values, weights and thresholds from another, in any order of the values: their count;
    the sums of w, w^2, w y and w y^2; a checksum of the truths y; and for each field of levels, of w (level - y)^2."""
    y = truth.double().nan_to_num(0.0)
    checksum = (y.float().view(torch.int32) * (w > 0)).sum() % 2**32
    of_fields = [w @ (level - y).nan_to_num(0.0).square() for level in levels if isinstance(level, Tensor)]
    sums = w.sum(), w @ w, w @ y, (w * y) @ y
    return torch.stack([w.count_nonzero().double(), *sums, checksum.double(), *of_fields])


def _working_dtype(members: torch.dtype, truth: Tensor) -> torch.dtype:
    """float32 where that holds the values, and the squares of their errors too."""
    common = torch.promote_types(members, truth.dtype)
    if not common.is_floating_point or not SMALLEST < truth.float().nan_to_num(0.0).abs().max() < LARGEST:
        return torch.float64
    return torch.promote_types(common, torch.float32)


def _variable_sums(
    x: Tensor,
    y: Tensor,
    weights: Tensor,
    cells: Tensor,
    count: int,
    thresholds: Sequence[float | Tensor],
    generator: torch.Generator,
    wide: torch.dtype,
) -> Tensor:
    """(terms, regions, count), for `weights` (regions, values) and `count` cells."""
    (groups, size, width), regions = x.shape, len(weights)
    sums = weights.new_zeros(regions, len(SUMS) + len(thresholds), count)
    ranks = weights.new_zeros(regions, (groups + 1) * count)
    floats = [part.dtype for part in (x, y) if part.is_floating_point()]
    coarser = max(floats, key=lambda dtype: torch.finfo(dtype).eps, default=torch.float64)
    ranked, step = min(max(ENOUGH_RANKS // width, 1), size), max(chunk_values(x.device) // (groups * size), 1)
    for part in (slice(start, start + step) for start in range(0, width, step)):
        own, truth, w = x[..., part], y[part], weights[:, part]
        levels = [level[part] if isinstance(level, Tensor) else level for level in thresholds]
        events = [_brier(own, truth, level, torch.promote_types(coarser, torch.float32)) for level in levels]
        terms = torch.stack([*_terms((own.to(wide) - truth.to(wide)).nan_to_num_(0.0)), *events]).double()
        if count == 1:
            sums[..., 0] += w @ terms.T
        else:
            for of_region, own_weights in zip(sums, w, strict=True):
                of_region.index_add_(1, cells[part], terms * own_weights)
        # Ties are judged in the coarser precision, since one detection limit rounds differently in each.
        own, truth = own[:, :ranked].to(coarser), truth.to(coarser)
        rank = (own < truth).sum(0)
        is_tied = own == truth
        if not x.is_cpu or is_tied.any():  # only on the host is it free to look first
            places = upload(torch.rand(rank.shape, generator=generator, device=CPU), x.device)
            rank += (places * (is_tied.sum(0) + 1)).long()
        bins = (rank * count + cells[part]).flatten().expand(regions, -1)
        ranks += torch.zeros_like(ranks).scatter_add_(1, bins, w.repeat(1, ranked) / ranked)  # bincount would wait
    return torch.cat([sums, ranks.view(regions, -1, count)], 1).transpose(0, 1).contiguous()


def _brier(x: Tensor, y: Tensor, level: float | Tensor, dtype: torch.dtype) -> Tensor:
    """(The share of members above the level - whether the truth is)^2. All three are rounded to one `dtype`, so that a
    value on the threshold is on it for both sides. That is float32 at least: half precision would move the level."""
    level = level.to(dtype) if isinstance(level, Tensor) else level
    return ((x.to(dtype) > level).sum((0, 1)) / x.shape[:2].numel() - 1.0 * (y.to(dtype) > level)) ** 2


def _terms(errors: Tensor) -> list[Tensor]:
    groups, size, _ = errors.shape
    count, everyone = groups * size, errors.flatten(0, 1)
    means = errors.mean(1)
    mean, miss = means.mean(0), everyone.abs().mean(0)
    pairs, within = _pair_sums(everyone[None]), _pair_sums(errors) if size > 1 else 0
    noise = (means - mean).square_().sum(0) / (groups * max(groups - 1, 1))
    fair = miss - (pairs - within) / max(count * (count - size), 1)
    variance = (everyone - mean).square_().mean(0) + noise
    return [torch.ones_like(mean), mean**2, mean.abs(), miss, miss - pairs / count**2, fair, variance, noise]


def _pair_sums(x: Tensor) -> Tensor:
    """The sum of |x - x'| over the pairs within each group. Sorting takes M log M steps, and pays for many."""
    size = x.shape[1]
    if not x.is_cpu:  # one sort takes fewer launches than a loop over the gaps
        multiples = 2 * torch.arange(size, device=x.device) - size + 1
        return (x.sort(1).values * multiples[:, None]).sum((0, 1))
    if size <= FEW_MEMBERS:
        return sum(((x[:, gap:] - x[:, :-gap]).abs_().sum((0, 1)) for gap in range(1, size)), x.new_zeros(x.shape[2]))
    ordered = x.transpose(1, 2).clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort()
    return (ordered @ (2 * torch.arange(size, device="cpu") - size + 1).to(x)).sum(0)
