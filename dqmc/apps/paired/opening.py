"""The variables of one netCDF, zarr or .npy file, with their values left on the disk."""

import glob
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dqmc.errors import DqmcError, first_line, optional_module
from dqmc.files import in_natural_order
from dqmc.labelled.datasets import layout_in, role_of_variable, value_variables
from dqmc.labelled.layout import Layout
from dqmc.labelled.roles import Role
from dqmc.labelled.sizes import check_declared, check_labels, check_values
from dqmc.limits import check_memory

UNNAMED_CONDITION = "condition"


@dataclass(frozen=True, eq=False)
class Stored:
    """One variable of one file. `source` is xarray's lazy Variable, or None for a .npy file."""

    name: str
    layout: Layout
    path: Path
    source: Any = None

    def read(self, position: dict[str, int], dims: tuple[str, ...]) -> np.ndarray:
        """At this `position` along some dimensions, with the others in the order of `dims`."""
        if self.source is None:  # mapped anew, so that the pages that were read do not stay in this process's memory
            return np.array(np.load(self.path, mmap_mode="r")[tuple(position.values())])
        return np.asarray(self.source[position].transpose(*dims))


def chunks_of(source: Any) -> dict[str, int]:
    """The extents of the chunks that xarray's Variable is stored in. Empty if it has none, or is loaded."""
    stated = {} if source is None or source._in_memory else source.encoding.get("preferred_chunks")
    return {dim: min(int(np.max(stated.get(dim, 1))), size) for dim, size in source.sizes.items()} if stated else {}


def paths_of(option: str, given: str | Sequence[str]) -> list[Path]:
    paths = []
    for pattern in [given] if isinstance(given, str | Path) else given:
        path = Path(str(pattern)).expanduser()
        found = [path] if path.exists() else [Path(name) for name in glob.glob(str(path), recursive=True)]
        if not found:
            raise DqmcError(f"task.{option}: there is no {path}. Give netCDF, zarr or .npy files, or a glob of them.")
        paths += in_natural_order(found)
    return list(dict.fromkeys(path.resolve() for path in paths))


def stored_in(path: Path, unnamed: str, wanted: Sequence[str] = ()) -> Iterator[Stored]:
    """The array of a .npy file gets the name `unnamed`."""
    try:
        content = np.load(path, mmap_mode="r") if path.suffix.lower() == ".npy" else _dataset(path)
    except DqmcError:
        raise
    except Exception as error:
        raise DqmcError(
            f"Cannot read {path} as netCDF, zarr or .npy ({first_line(error)[:100]}). Check that it is one, and whole."
        ) from error
    if not isinstance(content, np.ndarray):
        yield from stored_in_dataset(content, path, wanted)
    elif content.ndim in (3, 4) and content.dtype.kind in "biuf":
        yield Stored(unnamed, Layout(content.shape, ("time", *("channel", "y", "x")[4 - content.ndim :])), path)
    else:
        raise DqmcError(
            f"{path} holds {content.dtype} of shape {content.shape}. Save numbers as (time, rows, columns) or "
            "(time, channels, rows, columns)."
        )


def stored_in_dataset(dataset: Any, path: Path, wanted: Sequence[str] = ()) -> Iterator[Stored]:
    for dim, size in dataset.sizes.items():
        check_labels(f"{dim} in {path}", size)
    for name, array in value_variables(dataset, wanted).items():
        if array.ndim > 1 and array.size:
            _check_sizes(name, array, path)
            yield Stored(name, layout_in(dataset, _on_a_fixed_grid(array, path)), path, array.variable)


def _check_sizes(name: str, array: Any, path: Path) -> None:
    """Of what is loaded whole: a coordinate, or its first time if it has more than two dimensions; and a chunk."""
    for own, each in array.coords.variables.items():
        check_values(f"{own} in {path}", each.shape[-2:])
    chunk = math.prod(chunks_of(array.variable).values()) * array.dtype.itemsize
    check_memory(f"One chunk of {name} in {path}", chunk, "Store it in smaller chunks.")


def _dataset(path: Path) -> Any:
    xarray = optional_module("xarray", "paired")
    for reader in ("cftime", *(["zarr"] if path.is_dir() else ["h5netcdf", "h5py"])):
        optional_module(reader, "paired")
    options = {"engine": "zarr" if path.is_dir() else None, "cache": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore"):  # of how it decodes
        check_declared(path)
        try:
            return xarray.open_dataset(path, **options)
        except ValueError:  # such as "months since", which no calendar defines
            return xarray.open_dataset(path, decode_times=False, **options)


def _on_a_fixed_grid(array: Any, path: Path) -> Any:
    """WRF repeats its latitudes and longitudes at every time. Any other coordinate that large is not needed."""
    for name in [name for name, each in array.coords.items() if each.ndim > 2]:
        whole, array = array[name].variable, array.drop_vars(name)
        if whole.ndim == 3 and role_of_variable(str(name), whole) in (Role.LATITUDE, Role.LONGITUDE):
            if not whole[0].equals(whole[-1]):
                raise DqmcError(
                    f"The grid of {array.name} in {path} moves with {whole.dims[0]}. Put it on a fixed one."
                )
            array = array.assign_coords({name: whole[0]})
    return array
