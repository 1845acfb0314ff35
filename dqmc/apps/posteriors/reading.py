"""A user's draws, from memory or from files, checked for what a diffusion model needs."""

import glob
import logging
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc import limits
from dqmc.apps.posteriors.columns import WEIGHT_NAME, choose
from dqmc.apps.posteriors.objects import as_table
from dqmc.apps.posteriors.table import MIN_ROWS, Table, TableOptions, check_size
from dqmc.apps.posteriors.text import read_text
from dqmc.errors import DqmcError, as_plain, check_choice, first_line, optional_module
from dqmc.labelled.sizes import check_declared

log = logging.getLogger(__name__)

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".out", ".gz")


@dataclass(frozen=True)
class Draws:
    """`values` is (rows, columns), in float64 unless it came in float32. `notes` say what was left out."""

    values: Tensor
    names: list[str] | None
    weights: Tensor | None = None
    notes: tuple[str, ...] = ()


def read_draws(source: Any, options: TableOptions | None = None, columns: Any = None) -> Draws:
    options, parts, place = options or TableOptions(), [], _place(source)
    try:
        for chain in _chains(source):
            place = _place(chain)
            table = _read_file(chain, options) if isinstance(chain, Path) else as_table(chain, options.chains)
            parts.append(choose(table, as_plain(list(columns) if isinstance(columns, range) else columns), options))
            check_size(sum(part.values.size for part in parts))
        place = _place(source)
        draws = _checked(_joined(parts))
    except DqmcError as error:
        raise DqmcError(f"Cannot use {place}: {str(error).rstrip('.')}.") from None
    if draws.notes:
        log.warning(f"Left out of {place}: {'; '.join(draws.notes)}. To choose the columns yourself, give columns=.")
    return draws


def _place(source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "the samples"


def _chains(source: Any) -> list[Any]:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        return [Path(match) for match in matches] or [path]
    if hasattr(source, "__next__"):  # such as Path.glob's, whose order is arbitrary
        source = list(source)
        source = sorted(source) if all(isinstance(item, Path) for item in source) else source
    if isinstance(source, list | tuple) and source:
        if all(isinstance(item, str | os.PathLike) for item in source):
            return [path for item in source for path in _chains(item)]
        if all(getattr(item, "ndim", 0) == 2 for item in source):
            could_be_images = len({item.shape for item in source}) == 1 and not hasattr(source[0], "columns")
            return [source] if could_be_images and len(source) >= MIN_ROWS else list(source)
    return [source]


def _read_file(path: Path, options: TableOptions) -> Table:
    suffix = path.suffix.lower()
    if path.is_dir():
        raise DqmcError(f"it is a folder. Name the files of draws in it, as in {path / '*.csv'}")
    if not path.is_file():
        raise DqmcError("there is no such file. Check the path")
    try:
        if suffix in TEXT_SUFFIXES:
            return read_text(path, options)
        if suffix == ".npy":
            return as_table(np.lib.format.open_memmap(path, mode="r"), options.chains)
        if suffix == ".npz":
            return _from_archive(path, options)
        if suffix in (".parquet", ".pq"):
            file = optional_module("pyarrow.parquet", "parquet").ParquetFile(path)
            check_size(file.metadata.num_rows * file.metadata.num_columns)
            return as_table(file.read())
        if suffix in (".nc", ".nc4", ".netcdf"):
            return _from_netcdf(path, options.key)
    except DqmcError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        pickled = ", or holds Python objects, which are never unpickled" if suffix in (".npy", ".npz") else ""
        raise DqmcError(f"it is damaged{pickled} ({first_line(error)}). Save it again, as plain numbers") from error
    raise DqmcError(f"its suffix is not read. Save it as one of {', '.join(TEXT_SUFFIXES)}, .npy, .npz, .parquet, .nc")


def _from_archive(path: Path, options: TableOptions) -> Table:
    """One array is the table; several of one shape are its named columns. Weights come with the array of a `key`."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if options.key is not None:
            check_choice("array", options.key, members)
            weights = filter(WEIGHT_NAME.fullmatch, members) if options.weights is None else [options.weights]
            members = {name: members[name] for name in (options.key, *weights) if name in members}
        check_size(sum(max(member.file_size - 1024, 0) for member in members.values()) // 8)
        arrays = {name: np.lib.format.read_array(archive.open(m), allow_pickle=False) for name, m in members.items()}
    if options.key is None and len({array.shape for array in arrays.values()}) != 1:
        raise DqmcError(f"it holds the arrays {', '.join(arrays)}. Choose one with key=NAME")
    return as_table(arrays if len(arrays) > 1 else arrays.popitem()[1], options.chains)


def _from_netcdf(path: Path, group: str | None) -> Table:
    xarray, _, h5py = (optional_module(name, "netcdf") for name in ("xarray", "h5netcdf", "h5py"))
    if group is None and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            group = "posterior" if "posterior" in file else None
    check_declared(path, group or "/")
    with xarray.open_dataset(path, group=group) as dataset:
        return as_table(dataset)


def _joined(parts: list[Table]) -> Table:
    first = parts[0]
    for part in parts[1:]:
        same = sorted(part.names or ()) == sorted(first.names or ()) and part.values.shape[1] == first.values.shape[1]
        if not same or (part.weights is None, part.are_logs) != (first.weights is None, first.are_logs):
            found = [each.names or f"{each.values.shape[1]} unnamed" for each in (first, part)]
            raise DqmcError(f"the chains have different columns ({found[0]} and {found[1]}). Give one model's chains")
        if part.names and first.names and part.names != first.names:
            part.values = part.values[:, [part.names.index(name) for name in first.names]]
    values = first.values if len(parts) == 1 else np.concatenate([part.values for part in parts])
    weights = None if first.weights is None else np.concatenate([part.weights for part in parts])
    if weights is not None and first.are_logs:
        weights = np.exp(weights - weights.max(initial=-np.finfo(float).max))
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return Table(values, first.names, notes=notes, weights=weights)


def _checked(table: Table) -> Draws:
    values, names, weights = table.values, table.names, table.weights
    rows, columns = values.shape
    if weights is not None:
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise DqmcError("its weights must be finite, not negative, and not all zero. Check that column")
        values, weights = values[weights > 0], weights[weights > 0] / weights.sum()
        rows = round(1 / np.square(weights).sum())
    limits.PARAMETERS.check(f"in {rows:,} rows, the number of columns", columns, minimum=0)
    if rows < (needed := max(MIN_ROWS, 2 * columns)):
        kind = "rows" if weights is None else "effective rows"
        raise DqmcError(f"{rows} {kind} are too few for {columns} columns. Give at least {needed}, better thousands")

    def label(column: Any) -> str:
        return f"column {names[column]!r}" if names else f"column {column + 1}"

    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise DqmcError(f"row {row + 1}, {label(column)} is {values[row, column]}. Remove that row")
    for column in np.flatnonzero((values[:MIN_ROWS] == values[0]).all(0)):
        if (values[:, column] == values[0, column]).all():
            raise DqmcError(f"{label(column)} is constant, so the samples have no density. Leave it out with columns=")
    if names and len(set(names)) < columns:
        repeated = next(name for name in names if names.count(name) > 1)
        raise DqmcError(f"two columns are called {repeated!r}. Rename one")
    shares = None if weights is None else torch.from_numpy(weights)
    return Draws(torch.from_numpy(values), names, shares, tuple(table.notes))
