"""A file of a few bytes can declare any size. xarray loads its labels as it opens it, so they are checked before."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dqmc.errors import optional_module
from dqmc.limits import check_memory

# What one label may take: a date or a text is an object, and is sorted and matched.
LABEL_BYTES = 256
# What one value takes while it is read, checked and converted in float64.
VALUE_BYTES = 32
CURE = "Check that the file declares the right sizes, and select a part of it."


def check_declared(path: Path, group: str = "/") -> None:
    """Of a netCDF file or a zarr store. A `group` that it lacks is left for xarray to name."""
    for name, shape, is_text in _arrays(path, group):
        check_labels(f"{name} in {path}", math.prod(shape) if is_text else max(shape, default=1))


def check_labels(what: str, count: int) -> None:
    check_memory(f"The {count:,} labels of {what}", count * LABEL_BYTES, CURE)


def check_values(what: str, shape: tuple[int, ...]) -> None:
    check_memory(f"The {math.prod(shape):,} values of {what}", math.prod(shape) * VALUE_BYTES, CURE)


def _arrays(path: Path, group: str) -> Iterator[tuple[str, tuple[int, ...], bool]]:
    """Each one's name and shape, and whether it is text, which xarray loads whole."""
    if path.is_dir():
        arrays = optional_module("zarr", "paired").open_group(str(path), mode="r", path=group).arrays()
        yield from ((name, each.shape, each.dtype == object) for name, each in arrays)
    elif (h5py := optional_module("h5py", "netcdf")).is_hdf5(path):
        with h5py.File(path, "r") as file:
            for name, each in file.get(group, {}).items():
                if isinstance(each, h5py.Dataset):
                    yield name, each.shape or (), each.dtype == object
    else:
        with path.open("rb") as stream:
            yield from ((name, (size,), False) for name, size in _classic_dimensions(stream))


def _classic_dimensions(stream: BinaryIO) -> Iterator[tuple[str, int]]:
    """From the header of netCDF 3, in which the unlimited one has the size 0. SciPy reads only some such files."""
    code = {b"CDF\x01": ">i", b"CDF\x02": ">i", b"CDF\x05": ">q"}.get(stream.read(4))
    if code is None:
        return

    def number() -> int:
        content = stream.read(struct.calcsize(code))
        if len(content) < struct.calcsize(code):
            raise ValueError("its header is cut short")
        return int(struct.unpack(code, content)[0])

    records, _tag = number(), stream.read(4)
    for _ in range(number()):
        length = min(number(), 256)  # the longest name that netCDF allows
        name = stream.read(max(length + -length % 4, 0))[:length].decode(errors="replace")
        yield name, number() or records
