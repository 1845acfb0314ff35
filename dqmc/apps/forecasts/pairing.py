"""Whether two runs scored the same values with the same weights, without which their difference means nothing.

The truths are not kept, so each case leaves a fingerprint of a few sums. It does not depend on the order of its values.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.forecasts.block_sums import BlockSums
from dqmc.errors import DqmcError

# Two runs may have had the same truths or weights in different precisions, of which float32 has about 7 digits.
ROUNDING = 1e-6
OTHER_CASES = "Paired differences need the same cases in the same order and units, and the same keep=."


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


def check_paired(ours: BlockSums, theirs: BlockSums) -> None:
    """Refuse two runs whose cases, masks or weights differ. Without fingerprints, only their total weights can tell."""
    if _outline(ours) != _outline(theirs):
        raise DqmcError(OTHER_CASES)
    for variable in ours.kept:
        has_same_weights = _have_same_shares(ours.weights(variable), theirs.weights(variable))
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
        if not _all_close(ours.thresholds[variable], theirs.thresholds[variable]):
            return False
        if ours.fingerprints and theirs.fingerprints:
            own, other = (_distances_of_fields(_Fingerprint.of(sums, variable)) for sums in (ours, theirs))
            if not _all_close(own, other):
                return False
    return True


def _outline(sums: BlockSums) -> tuple[object, ...]:
    return sums.cases, sums.block_length, {variable: layout.shape for variable, layout in sums.kept.items()}


def _have_same_shares(own: Tensor, other: Tensor) -> bool:
    return torch.allclose(own / own.sum(), other / other.sum(), rtol=ROUNDING, atol=ROUNDING**2, equal_nan=True)


def _have_same_truths(own: _Fingerprint, other: _Fingerprint) -> bool:
    """A mean may be near 0, so its rounding is judged by the truths' size."""
    has_same_mean = _are_close(own.mean, other.mean, atol=ROUNDING * own.root_mean_square)
    return has_same_mean and _are_close(own.root_mean_square, other.root_mean_square)


def _distances_of_fields(found: _Fingerprint) -> list[float]:
    return [total / (found.w or 1) for total in found.of_fields]


def _are_close(own: float, other: float, atol: float = 0.0) -> bool:
    if math.isnan(own) or math.isnan(other):  # nothing was observed
        return math.isnan(own) and math.isnan(other)
    return bool(np.isclose(own, other, rtol=ROUNDING, atol=atol))


def _all_close(own: Sequence[float], other: Sequence[float]) -> bool:
    return len(own) == len(other) and np.allclose(own, other, rtol=ROUNDING, atol=0)
