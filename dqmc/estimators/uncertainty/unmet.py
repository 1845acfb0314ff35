"""Components of f that had one value at every point. No sample tells a constant from an event that it has not met."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.estimators.result import Result, as_float64
from dqmc.labelled.labels import Labels

ASSUMPTION = (
    "Some numbers had one value at every point. Each is taken to move no further, in a rare event, than the others of "
    "its array have moved."
)


class Variable(NamedTuple):
    """A run of f's flat components: one entry of a dictionary, or else all. It `is_event` if they are booleans."""

    size: int
    is_event: bool


def variables_of(values: Tensor, labels: Labels | None) -> tuple[Variable, ...]:
    """For f's `values` (n, ...), in the type that it returned."""
    size = values.shape[1:].numel()
    if labels is not None and labels.are_named:
        named = tuple(Variable(math.prod(shape), name in labels.booleans) for name, shape in labels.shapes.items())
        if sum(each.size for each in named) == size:
            return named
    return (Variable(size, values.dtype == torch.bool),)


class Unmet(NamedTuple):
    """For each component, (C,): the `influence` b of what no point has met, and whether it `is_event`."""

    influence: Tensor
    is_event: Tensor

    def noted_in(self, result: Result, is_mean: bool = True) -> Result:
        """With the assumption that was made, and with the limits of a probability. Its first C components are these."""
        value = as_float64(result.value)

        def shaped(mask: Tensor) -> Tensor:
            return torch.cat([mask, mask.new_zeros(value.numel() - len(mask))]).view_as(value)

        if is_mean and self.is_event.any():
            low = torch.zeros_like(value).masked_fill(~shaped(self.is_event), -math.inf)
            result = replace(result, limits=(low.minimum(value), (1 - low).maximum(value)))
        is_flat = (self.influence > 0) & ~self.is_event
        if self.influence[is_flat].isfinite().any():
            result = replace(result, doubt=f"{result.doubt or ''} {ASSUMPTION}".strip())
        return replace(result, is_flat=shaped(is_flat)) if is_flat.any() else result


def never_met(extent: Tensor, is_flat: Tensor, variables: Sequence[Variable], weight: float = 1.0) -> Unmet:
    """From the range of each component's values, (C,), and whether it had just one. A point may have this `weight`.

    A flat boolean can move by 1. A flat number is taken to move as far as any component of its variable has, so the
    rule knows no unit and no zero. If none of those has moved, nothing gives it a size, and b is infinite.
    """
    moved = extent.nan_to_num(0.0, math.inf).masked_fill(is_flat, 0.0)
    size, is_event = torch.zeros_like(extent), torch.zeros_like(is_flat)
    start = 0
    for count, are_booleans in variables or [Variable(len(extent), False)]:
        own = slice(start, start + count)
        if len(moved[own]):
            size[own] = weight if are_booleans else moved[own].max().item() or math.inf
            is_event[own] = are_booleans
        start += count
    return Unmet(size.where(is_flat, 0.0), is_event)
