"""A file of a few bytes can declare any size. xarray loads its labels as it opens it, so they are checked before."""

import math
from pathlib import Path

from dqmc.errors import optional_module
from dqmc.limits import check_memory

# What one label may take: a date or a text is an object, and is sorted and matched.
LABEL_BYTES = 256
# What one value takes while it is read, checked and converted in float64.
VALUE_BYTES = 32
CURE = "Check that the file declares the right sizes, and select a part of it."


def check_declared(path: Path, group: str = "/") -> None:
    """Of a netCDF file or a zarr store. A `group` that it lacks is left for xarray to name."""
    xarray, h5py = (optional_module(name, "netcdf") for name in ("xarray", "h5py"))
    is_hdf5 = path.is_file() and h5py.is_hdf5(path)  # xarray loads its text whole, even if it decodes nothing
    undecoded = {"engine": "zarr" if path.is_dir() else None, "decode_cf": False, "create_default_indexes": False}
    with h5py.File(path, "r") if is_hdf5 else xarray.open_dataset(path, **undecoded) as file:
        for name, each in (file.get(group, {}) if is_hdf5 else file.variables).items():
            if shape := getattr(each, "shape", None):
                check_labels(f"{name} in {path}", math.prod(shape) if each.dtype.kind in "OUT" else max(shape))


def check_labels(what: str, count: int) -> None:
    check_memory(f"The {count:,} labels of {what}", count * LABEL_BYTES, CURE)


def check_values(what: str, shape: tuple[int, ...]) -> None:
    check_memory(f"The {math.prod(shape):,} values of {what}", math.prod(shape) * VALUE_BYTES, CURE)
