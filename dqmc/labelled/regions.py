"""A part of a variable's domain, given as a mask or by its labels."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_choice
from dqmc.labelled.alignment import Kind
from dqmc.labelled.labels import field_of
from dqmc.labelled.layout import Coordinate, Layout, is_xarray
from dqmc.labelled.observations import in_layout
from dqmc.labelled.places import ROUNDING, degrees_of, places_of
from dqmc.labelled.roles import Role, role_by_name
from dqmc.labelled.times import as_text

REGION = "region"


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
