"""Truths, weights and thresholds in the layout of a sample."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.labelled.alignment import Kind, align
from dqmc.labelled.datasets import fields_of, with_labels_as_coordinates
from dqmc.labelled.roles import Role, check_not_a_direction, is_plain_index, matched_names, role_of
from dqmc.labelled.units import Conversion, units_of, values_conversion
from dqmc.structure import UNNAMED, Field, Labels, Layout, as_tensor, field_of, filled, is_xarray

FAR_NEARER = 0.2
# A forecast of drizzle may be a thousandth of the rain that fell, but not at so many places at once.
TELLING_VALUES = 8


class Observation(NamedTuple):
    """`values` are on the CPU, in their own precision, and NaN where missing. `labels` has what either side states."""

    values: Tensor
    labels: Labels
    conversions: Mapping[str, Conversion] = {}

    def check_units(self, member: Tensor) -> None:
        """xarray keeps a units attribute through arithmetic, so it may be out of date. A `member` then lies far nearer
        to the truth as it was given than as it was converted, for their sizes."""
        for name, convert in self.conversions.items():
            x = self.labels.parts(member.detach().cpu().reshape(self.values.shape))[name].double()
            y = self.labels.parts(self.values)[name].double()
            as_given = (y - convert.offset) / convert.scale
            before, after = ((x - each).abs().nansum() / (x.abs() + each.abs()).nansum() for each in (as_given, y))
            is_telling = convert.offset or ((x * y).abs() > 0).sum() >= TELLING_VALUES
            if is_telling and before < FAR_NEARER * after:
                raise DqmcError(
                    f"The truth was converted to the samples' {units_of(self.labels.layout(name).attrs)}, and lay far "
                    "nearer to them before, so a units attribute may be out of date. Give both in one unit, and set "
                    "their attributes to it."
                )


class InLayout(NamedTuple):
    values: Tensor
    layout: Layout
    convert: Conversion = Conversion()


def labels_of(truth: Any) -> Labels:
    if isinstance(truth, Mapping):
        return Labels.of({name: each.layout for name, each in fields_of(truth).items()})
    layout = field_of(truth).layout
    return Labels.of({layout.name or UNNAMED: layout}, are_named=False)


def observed(what: str, truth: Any, labels: Labels, missing: Any = None, condition: Any = None) -> Observation:
    """The `truth` in the layout of samples with these `labels`, which they may have kept from their `condition`.

    `missing` is the user's, as for `dqmc.score`.
    """
    truth = with_labels_as_coordinates(truth, labels)
    if not isinstance(truth, Mapping) and len(labels.shapes) > 1:
        if is_xarray(truth):
            raise DqmcError(f"{what} is one array, and the samples have {', '.join(labels.shapes)}. Give each by name.")
        row = Layout((sum(map(math.prod, labels.shapes.values())),))
        return Observation(in_layout(what, field_of(truth), row, Kind.TRUTH, missing).values, labels)
    if isinstance(truth, Mapping):
        fields = _matched(what, fields_of(truth, labels.shapes), labels)
    else:
        fields = dict.fromkeys(labels.shapes, field_of(truth))
    parts = {
        name: in_layout(what, fields[name], _own_layout(labels, name), Kind.TRUTH, missing, condition)
        for name in labels.shapes
    }
    values = [part.values for part in parts.values()]
    merged = Labels.of({name: part.layout for name, part in parts.items()}, labels.are_named)
    conversions = {name: part.convert for name, part in parts.items() if not part.convert.is_identity}
    joined = torch.cat([each.flatten() for each in values]) if labels.are_named else values[0]
    return Observation(joined, merged, conversions)


def in_layout(
    what: str, given: Field, layout: Layout, kind: Kind, missing: Any = None, condition: Any = None
) -> InLayout:
    """One array in the shape of `layout`: by its labels if both sides name their axes, and else as it lies."""
    values, theirs = as_tensor(what, filled(given.values)).detach().cpu(), given.layout
    for whose, each in ((what, theirs), ("Each sample", layout)) if kind is Kind.TRUTH else ():
        check_not_a_direction(whose, each)
    if theirs.attrs and kind is Kind.TRUTH:
        values = torch.from_numpy(without_flags(what, values.numpy(), theirs))
    if kind is Kind.TRUTH and values.dtype != torch.bfloat16:
        values = torch.from_numpy(without_stated_fills(what, values.numpy(), missing))
    is_by_position = not theirs.is_labelled or bool(layout.shape and not layout.dims)
    if is_by_position or _says_nothing_shared(given, layout):
        _check_position(what, theirs, layout, kind)
        values = _as_it_lies(what, values, theirs, layout.shape, kind)
        if kind is not Kind.TRUTH or not theirs.is_labelled:
            return InLayout(values, layout)
        theirs = _with_shape(theirs, layout)
        layout = layout if layout.dims else replace(layout, dims=theirs.dims)
    alignment = align(what, theirs, "the samples", layout, kind, _kept_from(condition, layout))
    values = torch.from_numpy(np.array(alignment(values.numpy())))
    return InLayout(values, alignment.merged(), alignment.convert)


def layouts_in(condition: Any) -> Iterator[Layout]:
    """Of each of xarray's arrays that it is or holds."""
    if isinstance(condition, Mapping | list | tuple):
        parts = condition.values() if isinstance(condition, Mapping) else condition
        yield from itertools.chain.from_iterable(map(layouts_in, parts))
    elif is_xarray(condition):
        yield Layout.of(condition)


def _kept_from(condition: Any, layout: Layout) -> set[str]:
    """The coordinates of `layout` that are the condition's own, or its last time. A lead says that it is a forecast."""
    kept = set()
    for name, theirs in (item for each in layouts_in(condition) for item in each.coords.items()):
        if (ours := layout.coords.get(name)) is not None and theirs.values.ndim < 2:
            own, role = list(map(str, ours.values.flat)), role_of(name, ours)
            labels = list(map(str, theirs.values.flat))
            is_kept = own == labels or (role is Role.TIME and own == labels[-1:])
            kept |= {name} if is_kept and not (role is Role.LEAD and ours.values.any()) else set()
    return kept


def _own_layout(labels: Labels, name: str) -> Layout:
    return replace(labels.layout(name), name=name) if labels.are_named else labels.layout(name)


def _matched(what: str, fields: dict[str, Field], labels: Labels) -> dict[str, Field]:
    """The truth's variable for each of the samples'."""
    if not labels.are_named and len(fields) == 1:
        return dict.fromkeys(labels.shapes, *fields.values())
    wanted = {name: _own_layout(labels, name) for name in labels.shapes}
    names = matched_names(wanted, {name: each.layout for name, each in fields.items()})
    for name, layout in wanted.items():
        if name not in names or not (layout.name or layout.attrs.get("standard_name")):
            mismatch = f"lacks {name!r}" if labels.are_named else "has several variables, and a sample is one array"
            raise DqmcError(f"{what} {mismatch}. Give it the variables that the samples have.")
    return {name: fields[names[name]] for name in wanted}


def _says_nothing_shared(given: Field, layout: Layout) -> bool:
    """A pandas index names no dimension, so it can only be compared with labels."""
    is_index = given.layout.dims and not is_xarray(given.values)
    has_labels = any(each.dims and not is_plain_index(each) for each in layout.coords.values())
    return bool(is_index and not has_labels and given.layout.dims != layout.dims)


def _check_position(what: str, theirs: Layout, layout: Layout, kind: Kind) -> None:
    """Named axes cannot be found among unnamed ones, unless their lengths tell."""
    unclear = [dim for dim, size in theirs.sizes.items() if size > 1 and layout.shape.count(size) > 1]
    if unclear and kind is not Kind.TRUTH:
        raise DqmcError(
            f"The {what} are labelled by {unclear[0]}, but neither the samples nor the truth say which of their axes "
            f"{layout.shape} that is. Label the truth, or give a plain array."
        )


def _as_it_lies(what: str, values: Tensor, theirs: Layout, shape: tuple[int, ...], kind: Kind) -> Tensor:
    sizes = [size for size in values.shape if size != 1]
    if sizes == [size for size in shape if size != 1]:
        return values.reshape(shape)
    if values.numel() == 1:
        return values.reshape(()).expand(shape)
    if kind.is_looked_up and theirs.dims and len(set(sizes)) == len(sizes) and all(shape.count(n) == 1 for n in sizes):
        ordered = values.squeeze().permute(sorted(range(len(sizes)), key=lambda axis: shape.index(sizes[axis])))
        return ordered.reshape([size if size in sizes else 1 for size in shape]).expand(shape)
    broadcasts = all(own in (1, size) for own, size in zip(values.shape[::-1], shape[::-1], strict=False))
    if kind.is_looked_up and broadcasts and values.ndim <= len(shape):
        return values.expand(shape)
    raise DqmcError(f"{what} has shape {tuple(values.shape)}, and a member {shape}. They must agree.")


def _with_shape(theirs: Layout, layout: Layout) -> Layout:
    """What a truth that was taken as it lies still states: its axes, if they are the samples', and its scalars."""
    if theirs.shape == layout.shape and not layout.dims:
        return theirs
    dims = layout.dims or tuple(f"dim_{axis}" for axis in range(len(layout.shape)))
    return replace(theirs.only(()), shape=layout.shape, dims=dims)


def check_lost_labels(truth: Any, samples: Labels) -> None:
    """A function's values have no labels, though they may keep the units and the order of these `samples`."""
    for theirs, ours in itertools.product(labels_of(truth).layouts.values(), samples.layouts.values()):
        convert = values_conversion(theirs.attrs, ours.attrs)
        is_converted = convert is not None and not convert.is_identity
        if is_converted or not lie_alike(theirs, ours):
            how = f"in {units_of(theirs.attrs)}" if is_converted else "in its own order"
            raise DqmcError(
                f"The values of f have no labels, and the truth is {how}, which is not the samples'. Let f return "
                "xarray's objects, or give the truth as a plain array that lies as f's values do."
            )


def lie_alike(first: Layout, second: Layout) -> bool:
    """False if the dimensions that they share hold the same labels in another order."""
    dims = [dim for dim, size in first.sizes.items() if size > 1 and second.sizes.get(dim) == size]
    pair = [each.only([dim for dim in each.dims if dim in dims]) for each in (first, second)]
    pair = [Layout(each.shape, each.dims, {k: v for k, v in each.coords.items() if v.dims}) for each in pair]
    try:
        return align("", pair[0], "", pair[1], Kind.TRUTH).keeps_the_order
    except DqmcError:
        return True


# Missing values that xarray's decoding leaves in the data (CF 2.5.1).

RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
PACKING = {"scale_factor": 1.0, "add_offset": 0.0}
# Where no attribute declares them: the fill value of climate models, and netCDF's default.
USUAL_FILLS = np.array([1e20, 9.969209968386869e36])
# Any other value is a fill if it is this large, and stands this many times above all others.
SMALLEST_FILL, ISOLATION = 1e19, 1e3
# Runs of nines or eights, and the ends of 16-bit integers. These may be data, so the user is asked.
MARK = re.compile(r"-?(999+|8888+)(\.[89]+)?|-99(\.9+)?|-?3276[78]|65535")
# That is if they lie this many ranges of the data away from it, and this share of their own size.
SUSPECT_ISOLATION, SUSPECT_SHARE = 3, 0.1
# Those from here down are so seldom data that a smaller gap will do, or none if they stand alone.
SURE_SUSPECT, SURE_ISOLATION = -999, 0.5
# Any value of this size is a suspect if it lies this many ranges away.
SMALLEST_SUSPECT, HUGE_ISOLATION = 1e8, 1e5
# Flags outside a valid range have few values. More than these, over more than this share of a field, may be data.
MAX_FLAGS, MAX_INVALID_SHARE = 8, 0.1


def without_flags(what: str, values: np.ndarray, layout: Layout) -> np.ndarray:
    """With NaN for each value that the attributes declare missing or invalid."""
    fills = [np.ravel(layout.attrs[key]) for key in ("_FillValue", "missing_value") if key in layout.attrs]
    is_missing = np.zeros(values.shape, bool)
    for fill in (fill for fill in fills if fill.dtype.kind in "fiu"):
        is_missing |= np.isin(values, fill.astype(values.dtype) if values.dtype.kind == "f" else fill)
    if np.any(layout.attrs.get("scale_factor", 1) != 1) or np.any(layout.attrs.get("add_offset", 0) != 0):
        raise DqmcError(
            f"{what} still has a scale_factor or an add_offset. Apply them with xarray.decode_cf, or delete those "
            "attributes if that has been done."
        )
    if attribute := next((key for key in RANGE_ATTRS if key in layout.attrs), None):
        low, high = _valid_range(layout)
        is_outside = ((values < low) | (values > high)) & ~is_missing
        distinct, inside = len(np.unique(values[is_outside])), ((values >= low) & (values <= high)).sum()
        # xarray keeps the attribute through arithmetic, such as a change of units, after which it holds no value.
        if inside and distinct > MAX_FLAGS and is_outside.sum() > MAX_INVALID_SHARE * (inside + is_outside.sum()):
            raise DqmcError(
                f"{what} has {distinct:,} different values outside its {attribute} ({low:.6g} to {high:.6g}). If they "
                "are data, delete that attribute. If not, make them NaN."
            )
        if inside or distinct <= 2:
            is_missing |= is_outside
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def without_undeclared_fills(values: np.ndarray) -> np.ndarray:
    """Of finite values or NaN. A column of gas, in molecules for each square metre, is as large and is data."""
    sizes = np.abs(values)
    if not (sizes >= SMALLEST_FILL).any():
        return values
    is_fill = np.isclose(sizes[..., None], USUAL_FILLS, rtol=1e-7, atol=0).any(-1)
    huge = np.unique(sizes[(sizes >= SMALLEST_FILL) & ~is_fill])
    others = sizes[sizes < SMALLEST_FILL].max(initial=0)
    if len(huge) and huge[-1] > ISOLATION * max(others, huge[:-1].max(initial=0)):
        is_fill |= sizes == huge[-1]
    return np.where(is_fill, np.nan, values)


def without_stated_fills(what: str, values: np.ndarray, missing: Any) -> np.ndarray:
    """With NaN for the user's `missing` values. Unless they say that there are none, any other suspect is refused."""
    fills = np.ravel(() if missing is None else missing)
    if fills.dtype.kind not in "fiu":
        raise DqmcError(f"missing is the number that marks a missing value, or a list of them, not {missing!r}.")
    is_missing = np.isin(values, fills.astype(values.dtype) if values.dtype.kind == "f" else fills)
    values = np.where(is_missing, np.nan, values) if is_missing.any() else values
    if (missing is None or fills.size) and (suspect := suspect_in(values)) is not None:
        raise DqmcError(
            f"{what} holds {suspect:g}, far from its other values. If that marks a missing value, pass "
            f"missing={suspect!r}. If it is data, pass missing=[]. In a command, the key is study.missing."
        )
    return values


def suspect_in(values: np.ndarray) -> float | None:
    """A value such as -9999, far from all others."""
    if not values.size or values.dtype.kind not in "iuf":
        return None
    for extreme in (float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))):
        is_mark = _is_mark(extreme)
        if not is_mark and not SMALLEST_SUSPECT <= abs(extreme) < np.inf:
            continue
        is_sure = (is_mark and extreme <= SURE_SUSPECT) or np.isclose(abs(extreme), USUAL_FILLS, rtol=1e-7).any()
        isolation = SURE_ISOLATION if is_sure else SUSPECT_ISOLATION if is_mark else HUGE_ISOLATION
        rest = values[np.isfinite(values) & (values != extreme)].astype(float)
        while rest.size and (marks := list(filter(_is_mark, (rest.min(), rest.max())))):  # one must not hide another
            rest = rest[~np.isin(rest, marks)]
        reach = max(isolation * np.ptp(rest), SUSPECT_SHARE * abs(extreme)) if rest.size > 1 else None
        if is_sure if reach is None else np.abs(rest - extreme).min() > reach:
            return extreme
    return None


def _is_mark(value: float) -> bool:
    """In the seven digits that float32 keeps."""
    return bool(MARK.fullmatch(f"{value:.7g}"))


def _valid_range(layout: Layout) -> tuple[float, float]:
    """In the units of the decoded values, and widened by their rounding."""
    attrs, encoding = layout.attrs, layout.encoding
    given: Any = np.ravel(attrs["valid_range"]) if "valid_range" in attrs else ()
    given = given if len(given) == 2 else (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    limits = []
    for limit, outward in zip((np.ravel(each)[0] for each in given), (-1, 1), strict=True):
        if limit.dtype.kind not in "fiu":
            limit = np.float64(outward * np.inf)
        if limit.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            limit = limit.view(f"u{limit.dtype.itemsize}")
        scale, offset = (float(np.ravel(encoding.get(key, default))[0]) for key, default in PACKING.items())
        # CF gives the range in packed values. Floats beside packed integers, as NCEP has them, are unpacked ones.
        if limit.dtype.kind in "iu" or np.dtype(encoding.get("dtype", float)).kind == "f":
            limits.append((float(limit) + outward * 0.5 * (scale != 1)) * scale + offset)
        else:
            limits.append(float(limit) + outward * 0.5 * abs(scale) * (scale != 1))
    low, high = sorted(limits)
    rounding = float(np.finfo(np.float32).eps)
    return low - rounding * abs(low), high + rounding * abs(high)
