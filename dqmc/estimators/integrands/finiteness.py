"""Samples and values of f must be finite, apart from a fixed mask of NaN, such as the land in a field of the sea.

A run's first sample sets the mask. The masks and `finite_rows` stay on the device, so that a caller can fetch the
verdicts together with the values.
"""

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.transport.adapters import describe_sample
from dqmc.transport.texts import RAGGED, are_texts

BAD_SAMPLES = "The model produced NaN or infinite samples. Use more solver steps, or train it again."
VARYING_NAN = f"{BAD_SAMPLES} NaN is left out only where every sample has it, as on a land mask."


def nan_mask(samples: Tensor, known: Tensor | None) -> Tensor:
    """The mask (...) of samples (n, ...): the one that is `known` from earlier batches, or else the first sample's.

    Texts have no NaN and may be of any length, so theirs is a single False.
    """
    if are_texts(samples):
        return samples.new_zeros((), dtype=torch.bool)
    if known is None:
        return samples[0].isnan()
    if known.shape != samples.shape[1:]:
        raise DqmcError(RAGGED)
    return known.to(samples.device)


def nan_mask_of_f(values: Tensor, known: Tensor | None, sample_mask: Tensor) -> Tensor:
    """As `nan_mask`, for values (n, ...) of f. They may have a mask only if the samples do."""
    if known is None:
        return values[0].isnan() & sample_mask.any().to(values.device)
    if known.shape != values.shape[1:]:
        raise DqmcError("f's values changed their shape between batches. Give them one shape.")
    return known.to(values.device)


def finite_rows(values: Tensor, mask: Tensor | bool) -> Tensor:
    """(n,): whether each row is NaN on `mask` and finite elsewhere. Values that are all NaN are never right."""
    is_nan = values.isnan()
    is_wrong = (is_nan ^ mask) | values.isinf()
    has_wrong_value = is_wrong.reshape(len(values), -1).any(1)
    return ~(has_wrong_value | is_nan.all())


def refuse_unless_finite(is_finite: Tensor, x: Tensor) -> None:
    """The error shows the first of the samples x (n, ...) at which `is_finite` (n,) is false."""
    if not is_finite.all():
        raise DqmcError(
            f"f returned NaN or infinity at {describe_sample(x.cpu()[~is_finite][0])}. It must be finite wherever "
            "the density is not zero, apart from a fixed mask. To average over the other components, use nanmean."
        )


def checked_values(values: Tensor, x: Tensor, mask: Tensor | bool = False) -> Tensor:
    """The values (n, ...) of f at `x`, in float64. `mask` is where they may, and must, be NaN."""
    values = values.detach().double()
    refuse_unless_finite(finite_rows(values, mask), x)
    return values
