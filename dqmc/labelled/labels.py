"""The variables of a sample, which may be one array, a dictionary, or an object of xarray's or pandas'."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, optional_module
from dqmc.labelled.layout import LEVEL_OF, Coordinate, Field, Layout, is_xarray
from dqmc.labelled.parameters import Parameters
from dqmc.labelled.tensors import LIBRARY_OUTPUTS, as_tensor, filled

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
