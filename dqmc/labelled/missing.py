"""Missing values that xarray's decoding leaves in the data (CF 2.5.1)."""

from typing import Any

import numpy as np

from dqmc.errors import DqmcError
from dqmc.labelled.layout import Layout

RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
PACKING = {"scale_factor": 1.0, "add_offset": 0.0}
# Where no attribute declares them: the fill value of climate models, and netCDF's default.
USUAL_FILLS = np.array([1e20, 9.969209968386869e36])
# Any other value is a fill if it is this large, and stands this many times above all others.
SMALLEST_FILL, ISOLATION = 1e19, 1e3
# These may be data, so the user is asked: if they lie this many ranges of the data away from it.
SUSPECTS, SUSPECT_ISOLATION = (-99.9, -99.99, -999, -999.9, -9999, -99999, -999999, -32767, -32768, 9999, 99999), 3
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
    if not values.size or values.dtype.kind not in "if":
        return None
    for extreme in (float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))):
        is_suspect = np.isclose(extreme, SUSPECTS, rtol=1e-6).any()
        if not is_suspect and not SMALLEST_SUSPECT <= abs(extreme) < np.inf:
            continue
        is_sure = (is_suspect and extreme <= SURE_SUSPECT) or np.isclose(abs(extreme), USUAL_FILLS, rtol=1e-7).any()
        isolation = SURE_ISOLATION if is_sure else SUSPECT_ISOLATION if is_suspect else HUGE_ISOLATION
        rest = values[np.isfinite(values) & (values != extreme)].astype(float)
        if np.abs(rest - extreme).min() > isolation * np.ptp(rest) if rest.size > 1 else is_sure:
            return extreme
    return None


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
