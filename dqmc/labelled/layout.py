"""All that is stated about one variable's values, apart from the values."""

import base64
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

# What xarray calls a variable that had no name when it was saved.
NO_NAME = "__xarray_dataarray_variable__"
# In a coordinate's encoding: the stacked dimension whose pandas MultiIndex it is a level of.
LEVEL_OF = "level_of"
# In the encoding of dates that have time bounds: where each period begins and ends (..., 2), in seconds after its date.
PERIODS = "periods"


@dataclass(frozen=True, eq=False)
class Coordinate:
    """`values` has one axis for each of `dims`. `encoding` is xarray's record of how the file stored them."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)
    encoding: Mapping[str, Any] = field(default_factory=dict)

    def along(self, dims: tuple[str, ...]) -> np.ndarray:
        """The values with an axis for each of `dims`, of length 1 where they do not vary."""
        return laid_along(self.values, self.dims, dims)

    def equals(self, other: "Coordinate") -> bool:
        can_be_nan = self.values.dtype.kind == other.values.dtype.kind == "f"
        return self.dims == other.dims and np.array_equal(self.values, other.values, equal_nan=can_be_nan)


@dataclass(frozen=True, eq=False)
class Layout:
    """An xarray DataArray without its values. An array that has only a shape has no `dims`.

    `period` is the usual length, in seconds, of the times that its values are sums, means or extremes over.
    """

    shape: tuple[int, ...]
    dims: tuple[str, ...] = ()
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    name: str | None = None
    encoding: Mapping[str, Any] = field(default_factory=dict)
    period: float | None = None

    @classmethod
    def of(cls, array: Any) -> "Layout":
        """Of a DataArray."""
        coords = {}
        stacked = {name: index.names for name, index in array.indexes.items() if index.nlevels > 1}
        for name, each in array.coords.variables.items():
            if name in stacked and name not in stacked[name]:  # its levels say the same, and are no tuples
                continue
            encoding = each.encoding | ({LEVEL_OF: each.dims[0]} if name in stacked else {})
            coords[str(name)] = Coordinate(tuple(map(str, each.dims)), np.asarray(each.values), each.attrs, encoding)
        name = array.name if isinstance(array.name, str) and array.name != NO_NAME else None
        return cls(array.shape, tuple(map(str, array.dims)), coords, dict(array.attrs), name, dict(array.encoding))

    @property
    def is_labelled(self) -> bool:
        return bool(self.dims or self.coords or self.attrs or self.name)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=False))

    def only(self, dims: Collection[str]) -> "Layout":
        """With these dimensions, in this order, and the coordinates that need no others."""
        coords = {name: each for name, each in self.coords.items() if set(each.dims) <= set(dims)}
        return replace(self, shape=tuple(self.sizes[dim] for dim in dims), dims=tuple(dims), coords=coords)

    def without(self, names: Collection[str]) -> "Layout":
        return replace(self, coords={name: each for name, each in self.coords.items() if name not in names})

    def equals(self, other: "Layout") -> bool:
        """In its dimensions, and in its coordinates with their attributes."""
        if (self.sizes, self.dims, self.coords.keys()) != (other.sizes, other.dims, other.coords.keys()):
            return False
        pairs = [(each, other.coords[name]) for name, each in self.coords.items()]
        return all(own.equals(theirs) and _plain(own.attrs) == _plain(theirs.attrs) for own, theirs in pairs)

    def as_record(self) -> dict[str, Any]:
        """Plain data for a checkpoint. Attributes are kept if they are text or a few numbers."""
        coords = {
            name: {"dims": list(each.dims), "values": packed(each.values), "attrs": _plain(each.attrs)}
            for name, each in self.coords.items()
        }
        own = {"name": self.name, "shape": list(self.shape), "dims": list(self.dims), "attrs": _plain(self.attrs)}
        return own | {"coords": coords} | ({"period": self.period} if self.period else {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Layout":
        coords = {
            name: Coordinate(tuple(each["dims"]), unpacked(each["values"]), each["attrs"])
            for name, each in record["coords"].items()
        }
        shape, dims = tuple(record["shape"]), tuple(record["dims"])
        return cls(shape, dims, coords, record["attrs"], record["name"], period=record.get("period"))


class Field(NamedTuple):
    """One variable's values, which may be a tensor or an array, with their layout."""

    values: Any
    layout: Layout


def is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def laid_along(values: np.ndarray, own: tuple[str, ...], dims: tuple[str, ...]) -> np.ndarray:
    """`values`, whose axes are `own`, ready to broadcast against an array with `dims`."""
    ordered = values.transpose([own.index(dim) for dim in dims if dim in own])
    return ordered.reshape([values.shape[own.index(dim)] if dim in own else 1 for dim in dims])


def _plain(attrs: Mapping[str, Any]) -> dict[str, Any]:
    arrays = {str(key): np.asarray(value) for key, value in attrs.items() if not isinstance(value, list | dict)}
    arrays |= {str(key): np.array(value) for key, value in attrs.items() if _is_numbers(value)}
    return {key: value.tolist() for key, value in arrays.items() if value.dtype.kind in "biufU" and value.size <= 16}


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, int | float) for each in value)


def packed(values: np.ndarray) -> dict[str, Any]:
    """As text, since a checkpoint's plain data is read without its tensors."""
    values = values.astype(str) if values.dtype == object else values
    text = base64.b64encode(zlib.compress(values.tobytes(), 1)).decode()
    return {"dtype": values.dtype.str, "shape": list(values.shape), "zlib_base64": text}


def unpacked(record: Mapping[str, Any]) -> np.ndarray:
    content = bytearray(zlib.decompress(base64.b64decode(record["zlib_base64"])))
    return np.frombuffer(content, record["dtype"]).reshape(record["shape"])
