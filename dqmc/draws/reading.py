"""A user's samples, from memory or from a file, checked for what a diffusion model needs."""

import math
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.draws.text import TableOptions, read_table
from dqmc.errors import DqmcError, first_line

MAX_TEXT_BYTES = 128 * 2**20
MAX_VALUES = 2**26
MAX_COLUMNS = 1024
MIN_ROWS = 20
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class Samples:
    """`values` is (rows, columns), in float64 unless it came in float32."""

    values: Tensor
    names: list[str] | None


def read_samples(source: Any, options: TableOptions | None = None) -> Samples:
    is_file = isinstance(source, str | os.PathLike)
    try:
        values, names = (
            _from_file(Path(source).expanduser(), options or TableOptions()) if is_file else _from_memory(source)
        )
        return _checked(values, names)
    except DqmcError as error:
        raise DqmcError(f"Cannot use {source if is_file else 'the samples'}: {error}.") from None


def _from_memory(source: Any) -> tuple[np.ndarray, list[str] | None]:
    if isinstance(source, Tensor):
        source = source.detach().to("cpu", torch.promote_types(source.dtype, torch.float32))
    try:
        values = np.asarray(source)
    except ValueError as error:
        raise DqmcError("the rows differ in length. Give an (N, d) array") from error
    if values.dtype.names:
        return np.column_stack([values[name] for name in values.dtype.names]), list(values.dtype.names)
    return values, [str(name) for name in source.columns] if hasattr(source, "columns") else None


def _from_file(path: Path, options: TableOptions) -> tuple[np.ndarray, list[str] | None]:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise DqmcError("there is no such file. Check the path")
    if suffix not in (".npy", ".npz", *TEXT_SUFFIXES):
        raise DqmcError(f"{suffix or 'a file with no suffix'} is not read. Save it as .npy, .npz, .csv or .tsv")
    if suffix in TEXT_SUFFIXES and path.stat().st_size > MAX_TEXT_BYTES:
        raise DqmcError(f"text is read up to {MAX_TEXT_BYTES >> 20} MiB. Thin the samples, or save them as .npy")
    try:
        if suffix in TEXT_SUFFIXES:
            return read_table(path, options)
        if suffix == ".npz":
            return _from_archive(path, options.key)
        return _from_memory(np.lib.format.open_memmap(path, mode="r"))
    except DqmcError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise DqmcError(
            f"it is damaged, or holds Python objects, which are never unpickled ({first_line(error)}). Save a numeric "
            "array with numpy.save"
        ) from error


def _from_archive(path: Path, key: str | None) -> tuple[np.ndarray, list[str] | None]:
    """One array is the table; several one-dimensional arrays of one length are its named columns."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if key is not None and key not in members:
            raise DqmcError(f"it has no array {key!r}. Choose from: {', '.join(members)}")
        chosen = members if key is None else {key: members[key]}
        if sum(member.file_size for member in chosen.values()) > 8 * MAX_VALUES + 2**20:
            raise DqmcError(f"it unpacks to more than the limit of {MAX_VALUES:,} values. Thin the samples")
        arrays = {name: np.lib.format.read_array(archive.open(m), allow_pickle=False) for name, m in chosen.items()}
    if len(arrays) == 1:
        return _from_memory(*arrays.values())
    if len({array.shape for array in arrays.values()}) != 1 or next(iter(arrays.values())).ndim != 1:
        raise DqmcError(f"it holds the arrays {', '.join(arrays)}. Choose one with key=NAME")
    return np.column_stack(list(arrays.values())), list(arrays)


def _checked(values: np.ndarray, names: list[str] | None) -> Samples:
    if values.ndim not in (1, 2) or values.dtype.kind not in "fiub" or not values.size:
        raise DqmcError(f"it holds {values.dtype} of shape {values.shape}. Give real numbers of shape (N, d)")
    rows, columns = len(values), math.prod(values.shape[1:])
    if columns > MAX_COLUMNS or values.size > MAX_VALUES:
        raise DqmcError(
            f"{rows:,} rows of {columns:,} columns are past the limit of {MAX_COLUMNS:,} columns and {MAX_VALUES:,} "
            "values. Put one sample in each row, and thin them"
        )
    if rows < (needed := max(MIN_ROWS, 2 * columns)):
        raise DqmcError(f"{rows} rows are too few for {columns} columns. Give at least {needed}, better thousands")
    dtype = np.float32 if values.dtype.kind == "f" and values.dtype.itemsize <= 4 else np.float64
    table = torch.from_numpy(np.array(values, dtype, order="C").reshape(rows, columns))

    def label(column: int) -> str:
        return f"column {names[column]!r}" if names else f"column {column + 1}"

    for row, column in (~table.isfinite()).nonzero()[:1].tolist():
        raise DqmcError(f"row {row + 1}, {label(column)} is {table[row, column].item()}. Remove that row")
    for (column,) in (table == table[0]).all(0).nonzero()[:1].tolist():
        raise DqmcError(f"{label(column)} is constant, so the samples have no density. Drop that column")
    if names and len(set(names)) < columns:
        repeated = next(name for name in names if names.count(name) > 1)
        raise DqmcError(f"two columns are called {repeated!r}. Rename one")
    return Samples(table, names)
