"""The plain structure of a sample: the names and shapes of its parts, and whatever labels came with them."""

import base64
import itertools
import math
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, optional_module

# Named, shaped parameters, laid side by side in the columns of a sample.


def component_names(name: str, shape: Sequence[int]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*map(range, shape))]


@dataclass(frozen=True)
class Parameters:
    shapes: Mapping[str, Sequence[int]]

    @property
    def names(self) -> list[str]:
        return [label for name, shape in self.shapes.items() for label in component_names(name, shape)]

    def split(self, x: Any) -> dict[str, Any]:
        """Views of the last axis of a tensor or an array, one for each parameter."""
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        return {
            name: x[..., low:high].reshape((*x.shape[:-1], *shape))
            for (name, shape), (low, high) in zip(self.shapes.items(), edges, strict=True)
        }


class OfParameters:
    """A function of a dictionary, as a function of columns."""

    def __init__(self, function: Callable[[dict[str, Any]], Any], parameters: Parameters) -> None:
        self.function, self.parameters = function, parameters

    def __call__(self, x: Any) -> Any:
        return self.function(self.parameters.split(x))


# Whatever holds a user's numbers, as a tensor.

# Other libraries' outputs are mappings, but only this one of their fields holds the samples.
LIBRARY_OUTPUTS = {
    "images": "For a diffusers pipeline, that is pipeline(..., output_type='pt').images.",
    "sequences": "For a language model, that is model.generate(...).sequences.",
}


def as_tensor(name: str, values: Any) -> Tensor:
    """A copy of what the function `name` returned: a tensor, array, list, frame, series or PIL images."""
    parts = values if isinstance(values, list) else [values]
    if any(isinstance(part, np.ma.MaskedArray | torch.masked.MaskedTensor) for part in parts):
        raise DqmcError(
            f"{name} returned a masked array, whose hidden values would be counted. Return only the values that count."
        )
    if isinstance(values, Tensor):
        tensor = values.clone()
    elif parts and all(isinstance(part, Tensor) and part.shape == parts[0].shape for part in parts):
        tensor = torch.stack(parts)
    elif parts and all(type(part).__module__.startswith("PIL.") for part in parts):
        pictures = [part.convert("RGB") if part.mode == "P" else part for part in parts]  # "P" has a palette's indices
        # As bytes, their squares would wrap around at 255.
        tensor = _from_numpy(name, pictures if isinstance(values, list) else pictures[0]).float()
    else:
        tensor = _from_numpy(name, values)
    if tensor.is_complex():
        raise DqmcError(f"{name} returned complex numbers. Return real ones, as with torch.view_as_real.")
    return tensor


def _from_numpy(name: str, values: Any) -> Tensor:
    hint = "".join(f" {advice}" for field, advice in LIBRARY_OUTPUTS.items() if hasattr(values, field))
    refusal = DqmcError(f"{name} returned a {type(values).__name__}. Return one tensor of numbers for the batch.{hint}")
    if values is None or isinstance(values, Mapping):
        raise refusal
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufcO":
            raise refusal
        is_native = array.dtype.name in ("bool", "uint8", "int32", "int64", "float16", "float32")
        dtype = array.dtype.name if is_native else complex if array.dtype.kind == "c" else float
        return torch.from_numpy(np.array(array, dtype, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise refusal from error


def filled(values: Any) -> Any:
    """With NaN where a masked array or tensor hides its values. Anything else is returned as it is."""
    if isinstance(values, torch.masked.MaskedTensor):
        return values.get_data().where(values.get_mask(), math.nan)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), math.nan)
    return values


# All that is stated about one variable's values, apart from the values.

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


# The variables of a sample, which may be one array, a dictionary, or an object of xarray's or pandas'.

UNNAMED = "x"
# In order of preference: a sample may also be one of a batch of cases.
MEMBER_NAMES = ("member", "ensemble", "realization", "number", "sample")


@dataclass(frozen=True)
class Labels(Parameters):
    """The shape of each variable of one sample, and its layout where that is known.

    Variables that `are_named` lie side by side in one flat row. A single array keeps its shape. `booleans`
    are those that were of that type before they were joined.
    """

    are_named: bool = True
    layouts: Mapping[str, Layout] = field(default_factory=dict)
    booleans: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    @classmethod
    def plain(cls, shape: Any) -> "Labels":
        return cls({UNNAMED: tuple(shape)}, are_named=False)

    @classmethod
    def of(cls, layouts: Mapping[str, Layout], are_named: bool = True) -> "Labels":
        shapes = {name: layout.shape for name, layout in layouts.items()}
        return cls(shapes, are_named, {name: layout for name, layout in layouts.items() if layout.is_labelled})

    def layout(self, name: str) -> Layout:
        return self.layouts.get(name) or Layout(tuple(self.shapes[name]))

    def parts(self, x: Any) -> dict[str, Any]:
        return self.split(x) if self.are_named else dict.fromkeys(self.shapes, x)

    def to_xarray(self, x: Tensor, leading: tuple[str, ...] = ()) -> Any:
        """A Dataset of `x`, whose first axes are called `leading`."""
        array = (x.float() if x.dtype == torch.bfloat16 else x).detach().cpu().numpy()
        variables, coords = {}, dict[str, Coordinate]()
        for name, part in self.parts(array).items():
            layout = _apart_from(coords, self.layout(name), name)
            dims = layout.dims or [f"{name}_dim_{axis}" for axis in range(len(layout.shape))]
            name = f"{name}_values" if name in (*dims, *layout.coords) and not self.are_named else name
            variables[name] = ([*leading, *dims], part, layout.attrs)
            coords |= layout.coords
        dataset = optional_module("xarray", "xarray").Dataset(
            variables, {name: (each.dims, each.values, each.attrs) for name, each in coords.items()}
        )
        stacked: dict[str, list[str]] = {}
        for name, each in coords.items():
            if each.dims == (each.encoding.get(LEVEL_OF),):
                stacked.setdefault(each.dims[0], []).append(name)
        return dataset.set_index(stacked) if stacked else dataset


def _apart_from(coords: Mapping[str, Coordinate], layout: Layout, suffix: str) -> Layout:
    """A coordinate that another variable has with other values, such as its levels, gets the variable's name too."""
    clashes = [name for name, each in layout.coords.items() if name in coords and not each.equals(coords[name])]
    names = {name: f"{name}_{suffix}" for name in clashes}

    def renamed(dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(names.get(dim, dim) for dim in dims)

    own = {names.get(name, name): replace(each, dims=renamed(each.dims)) for name, each in layout.coords.items()}
    return replace(layout, dims=renamed(layout.dims), coords=own)


def is_pandas(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "axes")


def field_of(value: Any) -> Field:
    """Of one array. A pandas index that only counts its rows labels nothing."""
    if isinstance(value, Field):
        return value
    if is_xarray(value):
        return Field(value, Layout.of(value))
    if not is_pandas(value) or all(type(axis).__name__ == "RangeIndex" for axis in value.axes):
        return Field(value, Layout(tuple(np.shape(value))))
    dims = tuple(str(axis.name or default) for axis, default in zip(value.axes, ("index", "columns"), strict=False))
    coords = {}
    for dim, axis in zip(dims, value.axes, strict=True):
        for level, name in enumerate(axis.names):
            name = dim if axis.nlevels == 1 else str(name or f"{dim}_level_{level}")
            coords[name] = Coordinate((dim,), np.asarray(axis.get_level_values(level)))
    return Field(value.to_numpy(), Layout(value.shape, dims, coords))


def named_as(layout: Layout, name: str) -> Layout:
    return replace(layout, name=name) if layout.is_labelled else layout


def unlabelled(name: str, output: Any, masks: bool = True) -> tuple[Tensor, Labels | None]:
    """What the function `name` returned for a batch, as one tensor. With `masks`, masked values become NaN."""

    def by_member(part: Any) -> Any:
        if is_xarray(part):
            return part.transpose(*_member_dims(part)[:1], ...)
        return filled(part) if masks else part

    def of_one(part: Any, tensor: Tensor) -> Layout:
        layout = field_of(part).layout if is_xarray(part) or (is_pandas(part) and masks) else None
        return layout.only(layout.dims[1:]) if layout and layout.dims else Layout(tuple(tensor.shape[1:]))

    is_of_a_library = any(hasattr(output, field) for field in LIBRARY_OUTPUTS)  # as_tensor names the cure
    if is_of_a_library or not isinstance(output, Mapping):
        tensor = as_tensor(name, output := by_member(output))
        layout = of_one(output, tensor)
        has_labels = tensor.ndim and (is_xarray(output) or layout.is_labelled)
        return tensor, Labels.of({layout.name or UNNAMED: layout}, are_named=False) if has_labels else None
    ends = bounds_of(output) if is_xarray(output) else ()
    parts = {str(key): by_member(part) for key, part in output.items() if key not in ends}
    tensors = {key: as_tensor(f"{name}[{key!r}]", part) for key, part in parts.items()}
    if len({tensor.shape[:1] for tensor in tensors.values()}) != 1 or not all(t.ndim for t in tensors.values()):
        raise DqmcError(f"Each entry of the dictionary that {name} returns must have one row for each sample.")
    columns = [tensor.reshape(len(tensor), -1) for tensor in tensors.values()]
    if len({column.device for column in columns}) > 1:
        columns = [column.cpu() for column in columns]
    layouts = {key: named_as(of_one(parts[key], tensors[key]), key) for key in parts}
    booleans = frozenset(key for key, tensor in tensors.items() if tensor.dtype == torch.bool)
    return torch.cat(columns, dim=1), replace(Labels.of(layouts), booleans=booleans)


def bounds_of(dataset: Any) -> set[str]:
    """The names of the variables that only give the ends of a coordinate's cells."""
    stated = (dict(each.encoding, **each.attrs) for each in dataset.variables.values())
    return {attrs[key] for attrs in stated for key in ("bounds", "climatology") if key in attrs}


def _member_dims(array: Any) -> list[str]:
    stated = [dim for dim in array.dims if array[dim].attrs.get("standard_name") == "realization"]
    return stated + [dim for name in MEMBER_NAMES for dim in array.dims if str(dim).lower() == name]
