"""Weights and thresholds, looked up for each value of one variable."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.labelled.alignment import Kind
from dqmc.labelled.labels import field_of
from dqmc.labelled.layout import Coordinate, Field, Layout
from dqmc.labelled.observations import in_layout
from dqmc.labelled.places import area_weights
from dqmc.labelled.roles import role_of_dim
from dqmc.labelled.times import with_calendar_parts

BY_AREA, EQUAL = "latitude", "equal"
# A dimension of one of these names lists several thresholds.
LISTING_DIMS = ("threshold", "thresholds", "quantile", "quantiles", "percentile", "percentiles")


class Threshold(NamedTuple):
    """`value` is a number, or a field in the variable's shape. `label` is that number, or says which field it is."""

    mean: float
    value: float | Tensor
    label: float | str


def weights_for(given: Any, layout: Layout) -> Tensor:
    """In float64 and in the shape of `layout`. None is each cell's area where that is known, and else equal weights."""
    if given is None or isinstance(given, str):
        given = _named_weights(given, layout)
    weights = in_layout("weights", field_of(given), layout, Kind.WEIGHTS).values
    weights = weights.double().nan_to_num(0.0, math.inf, -math.inf)
    rounding = torch.finfo(torch.float32).eps * weights.max()  # in float32, the cosine of 90 degrees is below 0
    if weights.min() < -rounding or weights.max() == math.inf:
        raise DqmcError("weights must be finite and not negative. A weight of 0 or NaN leaves a point out.")
    return weights.clamp_(min=0)


def thresholds_for(given: Any, layout: Layout) -> list[Threshold]:
    """From numbers, fields or lists of either, in the units of `layout`."""
    _check_plain_row(given, layout)
    thresholds = list[Threshold]()
    try:
        fields = _one_by_one(given, layout)
    except (TypeError, ValueError):
        raise _not_numbers(given) from None
    for field in fields:
        is_number = math.prod(field.layout.shape) == 1
        wanted = layout.only(()) if is_number else with_calendar_parts(layout, field.layout.dims)
        found = in_layout("thresholds", field, wanted, Kind.THRESHOLDS)
        mean = found.values.double().nanmean().item()
        if not math.isfinite(mean):
            raise _not_numbers(given)
        label = _label_of(field.layout, len(thresholds) + 1)
        thresholds.append(Threshold(mean, mean, mean) if is_number else Threshold(mean, found.values, label))
    return thresholds


def _named_weights(name: str | None, layout: Layout) -> np.ndarray:
    if name not in (None, BY_AREA, EQUAL):
        raise DqmcError(f"weights is {name!r}. Give numbers, {EQUAL!r}, or {BY_AREA!r} for each cell's area.")
    areas = None if name == EQUAL else area_weights(layout)
    if areas is None and name == BY_AREA:
        raise DqmcError(
            f"weights={BY_AREA} needs a grid with latitudes in degrees, which {layout.name or 'the truth'} lacks. "
            "Label it, or give the weights as numbers."
        )
    return np.ones(()) if areas is None else areas.along(layout.dims)


def _one_by_one(given: Any, layout: Layout) -> list[Field]:
    if given is None:
        return []
    if isinstance(given, Sequence) and not isinstance(given, str):
        return [field for each in given for field in _one_by_one(each, layout)]
    values, theirs = field_of(float(given) if isinstance(given, str) else given)
    if (axis := _listing_axis(Field(values, theirs), with_calendar_parts(layout, theirs.dims))) is None:
        return [Field(values, theirs)]
    rest = [dim for number, dim in enumerate(theirs.dims) if number != axis]
    each = theirs.only(rest) if theirs.dims else Layout(theirs.shape[1:])
    rows = np.moveaxis(np.asanyarray(values.detach().double() if isinstance(values, Tensor) else values), axis, 0)
    listing = theirs.coords.get(theirs.dims[axis]) if theirs.dims else None
    if listing is None:
        return [Field(row, each) for row in rows]
    named = [{theirs.dims[axis]: Coordinate((), np.asarray(label))} for label in listing.values]
    return [Field(row, replace(each, coords={**each.coords, **own})) for row, own in zip(rows, named, strict=True)]


def _label_of(field: Layout, number: int) -> str:
    listed = [f"{name} {each.values}" for name, each in field.coords.items() if name in LISTING_DIMS and not each.dims]
    return listed[0] if listed else f"field {number}"


def _listing_axis(given: Field, layout: Layout) -> int | None:
    """The axis along which several thresholds lie, if there is one."""
    theirs = given.layout
    if not theirs.dims:
        return 0 if len(theirs.shape) in (1, len(layout.shape) + 1) else None
    if named := [axis for axis, dim in enumerate(theirs.dims) if dim.lower() in LISTING_DIMS]:
        return named[0]
    has_names = any(each.dims and each.values.dtype.kind in "OUS" for each in theirs.coords.values())
    has_role = theirs.coords and role_of_dim(theirs.dims[0], theirs)
    if len(theirs.dims) > 1 or theirs.dims[0] in layout.dims or has_names or has_role:
        return None
    try:  # an axis of another name may still hold the samples' labels
        in_layout("thresholds", given, layout, Kind.THRESHOLDS)
    except DqmcError:
        return 0
    return None if layout.dims else 0


def _check_plain_row(given: Any, layout: Layout) -> None:
    """A list of thresholds is nearly always in order, and one threshold for each station hardly ever."""
    is_a_row = isinstance(given, np.ndarray | Tensor) and given.shape == layout.shape and given.ndim == 1
    if is_a_row and (given[1:] > given[:-1]).any() and (given[1:] < given[:-1]).any():
        raise DqmcError(
            f"There are {len(given)} thresholds, in no order, and as many values in a sample. For one threshold at "
            "each value, give thresholds[None]. To apply each to all values, give thresholds.tolist()."
        )


def _not_numbers(given: Any) -> DqmcError:
    return DqmcError(f"thresholds must be numbers or fields in the samples' units, not {given!r:.100}.")
