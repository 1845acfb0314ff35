"""The variables of one netCDF, zarr or .npy file, with their values left on the disk."""

import glob
import itertools
import math
import os
import shutil
import struct
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dqmc.errors import DqmcError, DqmcWarning, first_line, optional_module
from dqmc.files import in_natural_order
from dqmc.labelled.datasets import (
    check_declared,
    check_labels,
    check_values,
    layout_in,
    role_of_variable,
    value_variables,
)
from dqmc.labelled.roles import Role
from dqmc.limits import check_memory
from dqmc.structure import Layout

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


# A chunked variable's examples, from a plain copy on the disk that grows as they are asked for.
#
# A slab is all the chunks that one example touches. It is unpacked when the first of its examples is read.

# So many bytes of a slab are in memory at once, or else one chunk or one example.
BUFFER = 2**24
# Checkpoints may need the same disk, so a tenth of it is left free, or this many bytes if that is less.
RESERVE = 2**33
# What xarray's readers call the ways to compress. Only zarr has "chunks", and reads even plain ones slowly.
PACKINGS = ("zlib", "szip", "zstd", "bzip2", "blosc", "compression", "chunks")
# Each slab begins with the state of the file that it was unpacked from, which is written last.
STAMP = struct.Struct("qq")


class Scratch:
    """A sparse file that has no name, so that not even a kill leaves it behind. Forked workers share it.

    It is never mapped, since a full disk would then be a SIGBUS.
    """

    def __init__(self, size: int = 0) -> None:
        self.size, self._threads, self._has_warned = size, threading.Lock(), False
        self._file: IO[bytes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (self.size,)

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    def allot(self, size: int) -> int:
        self.size += size
        return self.size - size

    @property
    def folder(self) -> str:
        """/tmp is often in memory."""
        return os.environ.get("TMPDIR") or ("/var/tmp" if os.access("/var/tmp", os.W_OK) else tempfile.gettempdir())

    @contextmanager
    def _opened(self) -> Iterator[int]:
        try:
            self._file = file = self._file or tempfile.TemporaryFile(buffering=0, dir=self.folder)  # noqa: SIM115
            yield file.fileno()
        except OSError as error:
            raise DqmcError(
                f"Cannot unpack compressed data in {self.folder} ({error.strerror or first_line(error)}). Make room "
                "there, or set TMPDIR to a folder on another disk."
            ) from error

    def has_room(self, size: int) -> bool:
        with self._opened():
            disk = shutil.disk_usage(self.folder)
        if disk.free - size >= min(disk.total // 10, RESERVE):
            return True
        if not self._has_warned:
            self._has_warned = True
            message = (
                f"{self.folder} has no room to unpack more compressed data, so reading is slower. Set TMPDIR to a "
                "folder on a larger disk."
            )
            warnings.warn(message, DqmcWarning, stacklevel=2)
        return False

    def read(self, place: int, size: int) -> np.ndarray:
        """Bytes, which are 0 where none were written."""
        content = np.zeros(size, np.uint8)
        rest = content.data
        with self._opened() as file:
            while rest and (count := os.preadv(file, [rest], place + size - len(rest))):
                rest = rest[count:]
        return content

    def write(self, place: int, values: np.ndarray) -> None:
        rest = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        with self._opened() as file:
            while rest:
                rest = rest[os.pwrite(file, rest, place + values.nbytes - len(rest)) :]

    @contextmanager
    def locked(self, place: int) -> Iterator[None]:
        """The system lets go of a killed process's lock."""
        import fcntl

        with self._threads:
            with self._opened() as file:
                fcntl.lockf(file, fcntl.LOCK_EX, 1, place)
            try:
                yield
            finally:
                fcntl.lockf(file, fcntl.LOCK_UN, 1, place)


class Examples:
    """Those of `stored`, which lie `along` some dimensions and each have the others, in the order of `dims`."""

    def __init__(self, stored: Stored, along: tuple[str, ...], dims: tuple[str, ...], scratch: Scratch) -> None:
        self.stored, self.along, self.dims, self.scratch = stored, along, dims, scratch
        self.sizes, self.chunks = stored.layout.sizes, chunks_of(stored.source)
        self.shape = tuple(self.sizes[dim] for dim in dims)
        self.is_packed = bool(self.chunks) and hasattr(os, "preadv")  # Windows has none
        if self.is_packed:
            self.depth = math.prod(self.chunks[dim] for dim in along)
            self.is_packed = self.depth > 1 or any(map(stored.source.encoding.get, PACKINGS))
            self.dtype = stored.source.dtype
            self.bytes = math.prod(self.shape) * self.dtype.itemsize
            self.slabs = [math.ceil(self.sizes[dim] / self.chunks[dim]) for dim in along]
            self.start = scratch.allot(math.prod(self.slabs) * (STAMP.size + self.depth * self.bytes))

    def __getitem__(self, row: int) -> np.ndarray:
        indices = np.unravel_index(row, [self.sizes[dim] for dim in self.along]) if self.along else ()
        position = dict(zip(self.along, map(int, indices), strict=True))
        if not self.is_packed:
            return self.stored.read(position, self.dims)
        slab, number, within = {}, 0, 0
        for (dim, index), slabs in zip(position.items(), self.slabs, strict=True):
            chunk, offset = divmod(index, self.chunks[dim])
            slab[dim] = slice(index - offset, min(index - offset + self.chunks[dim], self.sizes[dim]))
            number, within = number * slabs + chunk, within * (slab[dim].stop - slab[dim].start) + offset
        place, stamp = self.start + number * (STAMP.size + self.depth * self.bytes), self._stamp()
        if self.scratch.read(place, STAMP.size).tobytes() != stamp:
            with self.scratch.locked(place):
                is_there = self.scratch.read(place, STAMP.size).tobytes() == stamp
                if not is_there and (is_there := self.scratch.has_room(self.depth * self.bytes)):
                    self._unpack(slab, place + STAMP.size)
                    self.scratch.write(place, np.frombuffer(stamp, np.uint8))
            if not is_there:
                return self.stored.read(position, self.dims)
        content = self.scratch.read(place + STAMP.size + within * self.bytes, self.bytes)
        return content.view(self.dtype).reshape(self.shape)

    def _stamp(self) -> bytes:
        with suppress(OSError):  # an open file may have lost its name, and an object of xarray's has none
            status = self.stored.path.stat()
            return STAMP.pack(status.st_ctime_ns, status.st_size)
        return STAMP.pack(-1, -1)

    def _unpack(self, slab: dict[str, slice], place: int) -> None:
        """A transposition in two passes, so that each write is long even if the chunks are thin columns of all times.

        The first deals each tile out to bands of examples that fit in memory. The second puts each band in order.
        """
        source, tiles = self.stored.source, self._tiles()
        count, step = math.prod(each.stop - each.start for each in slab.values()), max(BUFFER // self.bytes, 1)
        bands = [(first, min(step, count - first)) for first in range(0, count, step)]
        order, edges = source.get_axis_num((*self.along, *self.dims)), [0]
        for tile in tiles:
            values = np.asarray(source[slab | dict(zip(self.dims, tile, strict=True))], self.dtype)
            values = values.transpose(order).reshape(count, -1)
            for first, length in bands:
                self.scratch.write(place + first * self.bytes + length * edges[-1], values[first : first + length])
            edges.append(edges[-1] + values[0].nbytes)
        for first, length in bands if len(tiles) > 1 else ():
            dealt = self.scratch.read(place + first * self.bytes, length * self.bytes)
            band = np.empty((length, *self.shape), self.dtype)
            for tile, (low, high) in zip(tiles, itertools.pairwise(edges), strict=True):
                band[:, *tile] = dealt[length * low : length * high].view(self.dtype).reshape(band[:, *tile].shape)
            self.scratch.write(place + first * self.bytes, band)

    def _tiles(self) -> list[tuple[slice, ...]]:
        """Parts of an example, each of as many whole chunks as the buffer holds."""
        extents = {dim: self.chunks[dim] for dim in self.dims}
        for dim in reversed(self.dims):
            fitting = BUFFER // (self.depth * math.prod(extents.values()) * self.dtype.itemsize)
            extents[dim] = min(max(fitting, 1) * extents[dim], self.sizes[dim])
        cuts = ([slice(at, at + step) for at in range(0, self.sizes[dim], step)] for dim, step in extents.items())
        return list(itertools.product(*cuts))
