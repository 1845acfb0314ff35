"""Weights, thresholds and regions, looked up for each value of one variable."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_choice
from dqmc.labelled.alignment import Kind
from dqmc.labelled.observations import in_layout
from dqmc.labelled.places import ROUNDING, area_weights, degrees_of, places_of
from dqmc.labelled.roles import Role, role_by_name, role_of_dim
from dqmc.labelled.times import as_text, with_calendar_parts
from dqmc.structure import Coordinate, Field, Layout, field_of, is_xarray

BY_AREA, EQUAL = "latitude", "equal"
# A dimension of one of these names lists several thresholds.
LISTING_DIMS = ("threshold", "thresholds", "quantile", "quantiles", "percentile", "percentiles")

REGION = "region"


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


# A part of a variable's domain, given as a mask or by its labels.


def named_regions(given: Any) -> dict[str, Any]:
    """From a dictionary, a Dataset, or a DataArray with a dimension `region`, as regionmask makes."""
    if is_xarray(given) and not isinstance(given, Mapping) and REGION in given.dims:
        names = given["names"] if "names" in given.coords else given[REGION]
        return {as_text(name): given.isel({REGION: number}, drop=True) for number, name in enumerate(names.values)}
    if given is not None and not (isinstance(given, Mapping) and len(given)):
        raise DqmcError("regions takes a dictionary from each region's name to its mask, as {'coast': mask}.")
    return {str(name): each for name, each in (given or {}).items()}


def region_mask(what: str, given: Any, layout: Layout) -> Tensor:
    """The share of each value that lies in the region, in float64 and in the shape of `layout`. None is everywhere."""
    if isinstance(given, Mapping) and not is_xarray(given):
        mask = _within(what, given, layout)
    elif isinstance(given, str):
        raise DqmcError(f"{what} is {given!r}. Give a mask, or ranges such as {{lat: [41, 43], lon: [-9, -6]}}.")
    else:
        found = in_layout(what, field_of(1.0 if given is None else given), layout, Kind.WEIGHTS)
        mask = found.values.double().nan_to_num(0.0)
    if mask.min() < 0 or mask.max() > 1:
        raise DqmcError(f"{what} has values outside 0 to 1. Give a mask, such as codes == 3.")
    if not mask.any():
        raise DqmcError(f"{what} holds no point of {layout.name or 'the grid'}. Check its coordinates.")
    return mask


def _within(what: str, ranges: Mapping[str, Any], layout: Layout) -> Tensor:
    """Each key has a range with both its ends, or one label."""
    mask = np.ones(layout.shape, bool)
    for key, wanted in ranges.items():
        role, coordinate = _coordinate(what, str(key), layout)
        values = coordinate.along(layout.dims)
        ends: list[Any] = [wanted] * 2 if isinstance(wanted, str) or not isinstance(wanted, Sequence) else list(wanted)
        if values.dtype.kind not in "fiu":
            labels = np.vectorize(as_text)(values)
            if unknown := [end for end in map(str, ends) if end not in labels]:
                raise DqmcError(f"{what} has {key} = {unknown[0]!r}, which is none of its labels. List only those.")
            mask &= np.isin(labels, list(map(str, ends)))
            continue
        if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
            raise DqmcError(f"{what} has {key} = {wanted!r}. Give a range of two numbers, as [41,43], or one number.")
        if role is Role.LONGITUDE:  # from west to east, which may cross the seam
            width = 360 if ends[1] - ends[0] >= 360 else (ends[1] - ends[0]) % 360
            if ends[1] < ends[0] and width > 180:
                raise DqmcError(
                    f"{what} runs east from {ends[0]} to {ends[1]}, which is {width:g} degrees. Give the west first; "
                    f"or, if that is meant, [{ends[0]}, {ends[0] + width:g}]."
                )
            mask &= (values - ends[0] + ROUNDING) % 360 <= width + 2 * ROUNDING
        else:
            rounding = ROUNDING if role is Role.LATITUDE else np.finfo(np.float32).eps * np.abs(values)
            mask &= (values >= min(ends) - rounding) & (values <= max(ends) + rounding)
    return torch.from_numpy(np.array(mask, float))


def _coordinate(what: str, key: str, layout: Layout) -> tuple[Role | None, Coordinate]:
    """lat and lon mean the places, whatever the grid calls them."""
    role, places = role_by_name(key), places_of(layout)
    if role is not None and role in (Role.LATITUDE, Role.LONGITUDE):
        of_places = places and (places.latitude if role is Role.LATITUDE else places.longitude)
        if (found := of_places or degrees_of(layout, role)) is not None:
            return role, found
    known = {dim: Coordinate((dim,), np.arange(size)) for dim, size in layout.sizes.items()} | dict(layout.coords)
    if not known:
        raise DqmcError(f"{what} is given by labels, and neither the samples nor the truth have any. Label them.")
    check_choice(f"coordinate in {what}", key, known)
    return None, known[key]
