"""A user's draws, from memory or from files, checked for what a diffusion model needs."""

import glob
import logging
import math
import os
import re
import textwrap
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc import limits
from dqmc.apps.posteriors.text import MIN_ROWS, Table, TableOptions, check_size, column_label, read_text
from dqmc.errors import DqmcError, as_plain, check_choice, first_line, optional_module
from dqmc.labelled.datasets import check_declared
from dqmc.structure import component_names

log = logging.getLogger(__name__)

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".out", ".gz")
SAMPLE_AXES = ("chain", "draw", "sample", "__sample__", "replicate", "member")
OUTLYING_RANGES = 3
CHAINS_ADVICE = (
    "Say chains=True if the first two axes are chains and draws, in either order, or chains=False if the first axis "
    "alone counts the draws, as in a stack of images"
)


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
        draws = _checked(_joined(parts), options.header)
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


def _checked(table: Table, header: bool | None) -> Draws:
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
    if names is None and header is None and _is_whole(values[0]) and _stands_apart(values[0], values[1:]):
        raise DqmcError("its first row lies far from all others, and may hold names. Say header=True or header=False")
    if _stands_apart(values[-1], values[:-1]) and np.allclose(values[-1], values[:-1].sum(0), rtol=0.01):
        raise DqmcError("its last row is the total of the others. Remove it")
    if names and len(set(names)) < columns:
        repeated = next(name for name in names if names.count(name) > 1)
        raise DqmcError(f"two columns are called {repeated!r}. Rename one")
    shares = None if weights is None else torch.from_numpy(weights)
    return Draws(torch.from_numpy(values), names, shares, tuple(table.notes))


def _stands_apart(row: np.ndarray, others: np.ndarray) -> bool:
    """In half of the columns or more, by several times the range of the `others`."""
    low, high = others.min(0), others.max(0)
    return bool(np.mean(np.maximum(low - row, row - high) > OUTLYING_RANGES * (high - low)) >= 0.5)


# Arrays, frames, dictionaries and ArviZ's objects as tables.


def as_table(source: Any, chains: bool | None = None) -> Table:
    if hasattr(source, "draws_pd"):  # a CmdStanPy fit
        source = source.draws_pd()
    elif hasattr(getattr(source, "posterior", None), "data_vars"):  # in a frame, it is only a column
        source = source.posterior
    elif type(source).__name__ == "InferenceData" or getattr(source, "children", None):
        raise DqmcError("it has no posterior group. Pass the group that holds the draws")
    if hasattr(source, "data_vars"):
        return _of_labelled(source.data_vars)
    if hasattr(source, "dims") and hasattr(source, "coords") and set(source.dims) & set(SAMPLE_AXES):
        return _of_labelled({source.name or "x": source})
    if isinstance(source, Mapping):
        return _of_mapping({str(name): _as_array(values) for name, values in source.items()}, chains)
    if hasattr(source, "column_names"):  # Arrow
        return _of_columns(source.column_names, [column.to_numpy() for column in source.columns])
    if hasattr(source, "columns"):
        columns = (
            [part for _, part in source.items()] if hasattr(source, "items") else [source[c] for c in source.columns]
        )
        return _of_columns([str(as_plain(name)) for name in source.columns], columns)
    values = _as_array(source)
    if values.dtype.names:
        return _of_mapping({name: values[name] for name in values.dtype.names}, chains)
    if not values.ndim or values.dtype.kind not in "fiub" or not values.size:
        raise DqmcError(f"it holds {values.dtype} of shape {values.shape}. Give real numbers of shape (draws, d)")
    check_size(values.size)
    if chains is None and values.ndim > 2:
        if not _are_plainly_chains(values.shape):
            raise DqmcError(f"it has shape {values.shape}. {CHAINS_ADVICE}")
        _check_chains_agree("it", values)
        chains = True
    rows = math.prod(values.shape[:2]) if chains else len(values)
    return Table(np.array(values, _float_for([values]), order="C").reshape(rows, -1), None)


def _are_plainly_chains(shape: tuple[int, ...]) -> bool:
    """Whether (chains, draws, d) has too few chains or too many draws to be a stack of images."""
    chains, draws, *event = shape
    return len(event) == 1 and ((chains < MIN_ROWS and draws > event[0]) or draws >= 10 * max(chains, *event))


def _check_chains_agree(name: str, values: np.ndarray) -> None:
    """Of (chains, draws, ...). PyStan and JAGS put the parameters first, and those differ more than chains do."""
    if values.dtype.kind != "f" or len(values) < 2 or values.shape[1] < MIN_ROWS or not np.isfinite(values).all():
        return
    between, within = values.mean(1).var(0, ddof=1), values.var(1).mean(0)
    if ((between > within) & (np.ptp(values, axis=1) > 0).all(0)).any():
        raise DqmcError(
            f"{name} has shape {values.shape}, and differs along its first axis more than chains of one posterior do. "
            "If those are parameters, put the draws first. If they are chains, say chains=True"
        )


def _as_array(source: Any) -> np.ndarray:
    if isinstance(source, Tensor):
        source = source.detach().cpu().to(torch.promote_types(source.dtype, torch.float32))
    if np.ma.is_masked(source):
        raise DqmcError("it is a masked array, whose hidden values would be counted. Remove the masked rows")
    try:
        return np.asarray(source)
    except ValueError as error:
        raise DqmcError("the rows differ in length. Give an array of shape (draws, d)") from error


def _float_for(arrays: list[np.ndarray]) -> type:
    return np.float32 if all(array.dtype.kind == "f" and array.dtype.itemsize <= 4 for array in arrays) else np.float64


def _of_columns(names: list[str], columns: list[Any]) -> Table:
    arrays = [np.asarray(column) for column in columns]
    if not arrays:
        raise DqmcError("it has no columns. Add the draws")
    check_size(len(arrays) * len(arrays[0]))
    table = Table(np.empty((len(arrays[0]), len(arrays)), _float_for(arrays)), list(names))
    for column, array in enumerate(arrays):
        try:
            if array.dtype.kind not in "fiubO":
                raise TypeError
            table.values[:, column] = array
        except (TypeError, ValueError):
            table.values[:, column] = math.nan
            table.faults[column] = 0, f"{column_label(names, column)} is not all numbers. Leave it out with columns="
    return table


def _of_mapping(arrays: dict[str, np.ndarray], chains: int | None) -> Table:
    """Each array is (draws, ...), or has so many more axes of `chains`: one, if the first is too short for draws."""
    shapes = [array.shape for array in arrays.values()]
    if chains is None and len({shape[:2] for shape in shapes}) == 1 and len(shapes[0]) > 1:
        if MIN_ROWS <= shapes[0][0] < 2 * sum(math.prod(shape[1:]) for shape in shapes):
            raise DqmcError(f"its entries begin with axes {shapes[0][:2]}. {CHAINS_ADVICE}")
        chains = shapes[0][0] < MIN_ROWS
        for name, array in arrays.items() if chains else ():
            _check_chains_agree(name, array)
    leading = 1 + (chains or 0)
    if len({shape[:leading] for shape in shapes}) != 1 or not shapes[0]:
        listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise DqmcError(f"its entries ({listed}) must have the same number of draws, along their first axes")
    names = [label for name, array in arrays.items() for label in component_names(name, array.shape[leading:])]
    rows = math.prod(shapes[0][:leading])
    return _of_columns(names, [column for array in arrays.values() for column in array.reshape(rows, -1).T])


def _of_labelled(variables: Mapping[Any, Any]) -> Table:
    """xarray's variables, whose axes have names."""
    axes = [axis for axis in SAMPLE_AXES if any(axis in variable.dims for variable in variables.values())]
    drawn = {str(name): variable for name, variable in variables.items() if set(axes) <= set(variable.dims)}
    if not axes or not drawn:
        raise DqmcError("none of its variables has a `draw` dimension. Give ArviZ's posterior group")
    check_size(sum(variable.size for variable in drawn.values()))
    arrays = {name: variable.transpose(*axes, ...).values for name, variable in drawn.items()}
    table = _of_mapping(arrays, chains=len(axes) - 1)
    if "member" in axes and table.names and table.names[-1] in ("weight", "importance_weight"):  # dqmc's own
        table.names[-1] = ".weight"
    table.notes += [f"{name}, which has no draws" for name in variables if str(name) not in drawn]
    return table


# Which of a table's columns are parameters. The rules are the same for files, frames and dictionaries.

INDEX_NAME = re.compile(r"|Unnamed: \d+|\.\.\.1")
COUNTER = re.compile(r"\.?(chain|draw|iteration|iter|walker)s?", re.IGNORECASE)
WARM_UP_FLAG = re.compile(r"\.?(warm_?up|tune)(__)?", re.IGNORECASE)
WEIGHTS = (".weight", ".log_weight")
QUALIFIER = r"(imp(ortance)?|post(erior)?|sample|norm(ali[sz]ed)?|log(10|2)?|ln)"
WEIGHT_NAME = re.compile(
    rf"({QUALIFIER}[\W_]?)*(weights?|wg?ts?)([\W_]?{QUALIFIER})*|({QUALIFIER}[\W_]?)+w|multiplicity|lw", re.IGNORECASE
)
LOG_NAME = re.compile(r"(.*[\W_])?(log(?!istic|normal)|ln([\W_]?[wp]|[\W_]|$)|lw$)", re.IGNORECASE)
DENSITY = re.compile(r"minuslogpost|(log|ln)_?l(ike(lihood)?)?", re.IGNORECASE)
# These could be parameters too, so they are dropped only from a table that is plainly a sampler's output.
GETDIST = re.compile(r"weight|logl|minuslog(post|prior)(__.*)?|chi2(__.*)?|.*\*")
STATISTICS = re.compile(
    r"lp|logp|log_?(prob|density|joint|prior|likelihood)|n_steps|is_accept|acceptance_rate|tree_depth|diverging"
    r"|(max_)?hamiltonian_energy(_error)?|numerical_error|(nom_)?step_size"
)


def choose(table: Table, columns: Any, options: TableOptions) -> Table:
    """The table of the parameters alone, with their weights."""
    width = table.values.shape[1]
    names = [_plain_name(name) for name in table.names or [""] * width]
    _leave_out_marked_rows(table, names)
    values, weighing = table.values, _weight_column(names, options)
    labelling = [i for i in range(width) if _is_blank(table, names, i)]
    first = next((i for i in range(width) if i not in labelling), 0)
    if columns is None:
        dropped = [i for i in range(width) if _is_bookkeeping(values, names, i, options, first)]
        if first not in dropped and first != weighing and _is_index(table, first, options.index):
            labelling.append(first)
        kept = [i for i in range(width) if i not in (*labelling, *dropped, weighing)]
    else:
        kept, dropped = _selected(names, columns), []
    if weighing is None and options.weights is None and width > 1 and len(values) >= MIN_ROWS:
        for column in set(range(width)) - {*labelling, *(() if columns is None else kept)}:
            _check_not_weights(table, column)
    if weighing == 0 and columns is None and table.names is None and width > 2 and _has_a_density(table):
        raise DqmcError(f"its second column seems a log-density. Give the parameters, as columns={[*range(2, width)]}")
    if not kept:
        raise DqmcError("no columns of draws are left without the index and the bookkeeping. Choose with columns=")
    if faults := [table.faults[i] for i in (*kept, weighing) if i in table.faults]:
        raise DqmcError(min(faults)[1])
    if left_out := ", ".join(names[i] for i in dropped if i != weighing):
        table.notes.append(textwrap.shorten(left_out, 200))
    labels = None if table.names is None else [names[i].rstrip("*") or f"x[{j}]" for j, i in enumerate(kept)]
    parameters = values if kept == list(range(width)) else values.take(kept, axis=1)
    chosen = Table(parameters, labels, notes=table.notes)
    if weighing is not None:
        if re.search(r"log(10|2)", names[weighing].lower()):
            raise DqmcError(f"{names[weighing]} is no natural logarithm. Give the weights themselves")
        chosen.weights, chosen.are_logs = values[:, weighing].astype(float), bool(LOG_NAME.match(names[weighing]))
    return chosen


def _plain_name(name: str) -> str:
    """ArviZ's frames call a column (group, name, ...); one outside the posterior group is marked as Stan would."""
    if match := re.match(r"\('(\w*(?:posterior|stats|likelihood|predictive|prior)\w*)', '(.*?)'", name):
        return match[2] if match[1] == "posterior" else f"{match[1]}.{match[2]}__"
    return re.sub(r"^\('(.*\[.*?\])', .*\)$", r"\1", name)


def _leave_out_marked_rows(table: Table, names: list[str]) -> None:
    if {"log_p__", "log_g__"} <= set(names):
        densities = table.values[:, [names.index("log_p__"), names.index("log_g__")]]
        table.leave_out_rows((np.arange(len(densities)) == 0) & ~densities.any(1), "variational mean's")
    for column, name in enumerate(names):
        if WARM_UP_FLAG.fullmatch(name) and np.isin(flags := table.values[:, column], (0, 1)).all():
            table.leave_out_rows(flags == 1, "warm-up")


def _is_getdist(names: list[str]) -> bool:
    """GetDist, Cobaya and UltraNest put the weight right before the density."""
    return any(pair in (("weight", "minuslogpost"), ("weight", "logl")) for pair in pairwise(names))


def _weight_column(names: list[str], options: TableOptions) -> int | None:
    if options.weights is None:
        known = [*WEIGHTS, "weight"] if _is_getdist(names) else WEIGHTS
        return next((names.index(name) for name in known if name in names), None)
    return None if options.weights is False else _selected(names, [options.weights])[0]


def _check_not_weights(table: Table, column: int) -> None:
    """Refuse a column that shows that the rows may not count equally."""
    cells = np.nan_to_num(table.values[:, column], posinf=0, neginf=-1e30)
    name, label = table.names[column] if table.names else "", column_label(table.names, column)
    is_named = WEIGHT_NAME.fullmatch(name)
    are_shares = cells.max() < 1 and abs(cells.sum() - 1) < 0.05  # a file may have rounded them
    could_weigh = cells.min() >= 0 and (is_named or are_shares or (column == 0 and _could_be_getdist(table)))
    if could_weigh or (is_named and LOG_NAME.match(name)):
        raise DqmcError(
            f"{label} may weight the rows. If so, say weights={name or column!r}, and give the parameters in columns= "
            "to leave out a log-density. If not, say weights=False"
        )
    is_density = DENSITY.fullmatch(name) or (not name and (column > 0 or cells[0] < 0))
    if is_density and cells[0] < cells[-1] and (cells[1:] >= cells[:-1]).all() and not _is_whole(cells):
        raise DqmcError(
            f"{label} only rises, as the likelihood of a nested sampler's dead points does, and those are no draws. "
            "Give its posterior, with weights=. If the rows do count equally, say weights=False"
        )


def _could_be_getdist(table: Table) -> bool:
    """Whether unnamed columns look like weight, log-density, parameters. In spaced text, one sign of that is enough."""
    if table.names is not None or table.values.shape[1] < 3:
        return False
    weights = np.nan_to_num(table.values[:, 0])
    are_scaled = weights.max() == 1 != table.values[:, 1].max()  # as PolyChord's are
    are_counts = _is_whole(weights) and weights.min() >= 1 and (weights == 1).sum() > 1
    if table.is_spaced:
        return are_scaled or are_counts or _has_a_density(table)
    return (are_scaled or are_counts or _is_uneven(weights)) and _has_a_density(table)


def _has_a_density(table: Table) -> bool:
    """Whether the second column follows the later ones as a log-density would, in the rows of the largest first."""
    heavy = np.nan_to_num(table.values[np.argsort(np.nan_to_num(table.values[:, 0]))[-1000:]])
    directions, sizes, _ = np.linalg.svd(heavy[:, 2:] - heavy[:, 2:].mean(0), full_matrices=False)
    distances = np.square(directions[:, sizes > 1e-10 * sizes[0]]).sum(1)  # Mahalanobis's, which a log-density follows
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(distances, heavy[:, 1])[0, 1]) > 0.7)


def _is_uneven(column: np.ndarray) -> bool:
    """Some rows count for nothing beside others, as with most importance weights."""
    return bool(column.min() < 0.01 * column.mean())


def _is_whole(column: np.ndarray) -> bool:
    return bool((column == np.floor(column)).all())


def _is_blank(table: Table, names: list[str], column: int) -> bool:
    is_empty = "is empty" in table.faults.get(column, (0, ""))[1]
    return not names[column] and is_empty and bool(np.isnan(table.values[:, column]).all())


def _is_bookkeeping(values: np.ndarray, names: list[str], column: int, options: TableOptions, first: int) -> bool:
    name = names[column]
    if name.endswith("__") or name in WEIGHTS or (GETDIST.fullmatch(name) and _is_getdist(names)):
        return True
    if COUNTER.fullmatch(name) or WARM_UP_FLAG.fullmatch(name):
        is_label = _is_whole(values[:, column]) or bool(np.isnan(values[:, column]).all())
        return is_label and not (column == first and options.index is False)
    return bool(STATISTICS.fullmatch(name)) and any(COUNTER.fullmatch(other) for other in names)


def _is_index(table: Table, column: int, declared: bool | None) -> bool:
    """Whether the first column only labels the rows."""
    if declared is not None:
        return declared
    cells = table.values[:, column]
    if table.names is not None and INDEX_NAME.fullmatch(table.names[column]):
        return _is_whole(cells) or bool(np.isnan(cells).all())
    step = cells[1] - cells[0] if len(cells) > 2 and _is_whole(cells[:2]) else 0
    if (step == 1 or (step > 0 and step % 10 == 0)) and (np.diff(cells) == step).all():  # a chain may be thinned
        raise DqmcError(
            f"{column_label(table.names, column)} counts the rows. Say index=True to drop it, or index=False to keep it"
        )
    return False


def _selected(names: list[str], columns: Any) -> list[int]:
    """A name without its indices, such as theta, stands for theta[0], theta.1 and the like."""
    kept = []
    for wanted in columns if isinstance(columns, Sequence) and not isinstance(columns, str) else [columns]:
        if isinstance(wanted, int) and not isinstance(wanted, bool):
            if not 0 <= wanted < len(names):
                raise DqmcError(f"it has no column number {wanted}. They run from 0 to {len(names) - 1}")
            kept.append(wanted)
            continue
        stems = [re.sub(r"(\[.*\]|(\.\d+)+|\*)$", "", name) for name in names]
        if not any(names):
            raise DqmcError(f"its columns have no names, so none is {wanted!r}. Give their numbers, from 0")
        check_choice("column", wanted, dict.fromkeys(names if wanted in names else stems))
        kept += [i for i, name in enumerate(names if wanted in names else stems) if name == wanted]
    return list(dict.fromkeys(kept))
