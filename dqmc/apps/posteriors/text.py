"""Delimited text, a piece at a time. NumPy parses each piece, and only one that it cannot is gone through by cell."""

import gzip
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dqmc import limits
from dqmc.apps.posteriors.table import Table, TableOptions, check_size, column_label
from dqmc.apps.posteriors.text_layout import COMMENT, NUMBER, SNIFFED_ROWS, Layout, find_layout, records
from dqmc.errors import DqmcError

FIRST_PIECE, PIECE, LONGEST_LINE = 2**14, 2**20, 2**24
WARM_UP_ENDS = "# Adaptation terminated"
STAN_SETTING = re.compile(r"^#\s*(\w+)\s*=\s*(\S+)", re.MULTILINE)
ENCODING_ADVICE = "Save it as CSV in UTF-8, or name its encoding, as in encoding='utf-16' or encoding='cp1252'"


def read_text(path: Path, options: TableOptions) -> Table:
    """The rows after any warm-up, with the names that the file or its sampler gives the columns."""
    pieces, head = _pieces(path, options.encoding or "utf-8"), list[str]()
    for piece in pieces:
        head += piece.split("\n")
        if sum(bool(line.strip()) and not COMMENT.match(line) for line in head) > 2 * SNIFFED_ROWS:
            break
    layout = find_layout(head, options)
    preamble, before, warm_up = "\n".join(head[: layout.first_line - 1]), layout.first_line - 1, None
    table = Table(np.empty((0, layout.width)), layout.names, is_spaced=layout.delimiter == " ")
    for piece in chain(["\n".join(head[before:])], pieces):
        above, mark, below = piece.partition(WARM_UP_ENDS)
        _append(table, above, before, layout)
        if mark:
            warm_up = len(table.values)
            _append(table, mark + below, before + above.count("\n"), layout)
        before += piece.count("\n") + 1
    if "lp__" in (layout.names or ()):
        table.leave_out_rows(np.arange(len(table.values)) < _stans_warm_up(preamble, warm_up), "warm-up")
    table.names = _samplers_names(table, path)
    return table


def _pieces(path: Path, encoding: str) -> Iterator[str]:
    """Whole lines, without the last line's end."""
    size, total = FIRST_PIECE, 0
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opener(path, "rt", encoding=encoding) as file:
            while piece := file.read(size) + file.readline(LONGEST_LINE):
                if "\0" in piece or len(piece) >= size + LONGEST_LINE:
                    raise UnicodeError
                total = limits.DRAWN_CHARACTERS.check("the number of characters", total + len(piece))
                size = min(2 * size, PIECE)
                yield piece.lstrip("\ufeff").rstrip("\x1a").removesuffix("\n").replace("\u2212", "-")
    except (UnicodeError, LookupError) as error:
        raise DqmcError(f"it is not text in the encoding {encoding}. {ENCODING_ADVICE}") from error


def _append(table: Table, piece: str, before: int, layout: Layout) -> None:
    rows = _in_bulk(piece, layout, table.faults)
    if rows is None:
        rows = _by_cell(piece, before, layout, table)
    check_size(table.values.size + rows.size)
    table.values.resize((len(table.values) + len(rows), layout.width), refcheck=False)  # in place, so never two copies
    table.values[len(table.values) - len(rows) :] = rows


def _or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _in_bulk(piece: str, layout: Layout, faulty: dict[int, Any]) -> np.ndarray | None:
    """None if anything is out of the ordinary, apart from the cells of columns that are known to be `faulty`."""
    if "#" in piece:
        piece = "\n".join(line for line in piece.split("\n") if not COMMENT.match(line))
    if layout.decimal == ",":
        if "." in piece or layout.delimiter == ",":
            return None
        piece = piece.replace(",", ".")
    if piece.endswith(layout.delimiter) and layout.delimiter != " ":
        piece = piece.replace(f"{layout.delimiter}\n", "\n")[:-1]
    lines, delimiter = piece.split("\n"), None if layout.delimiter == " " else layout.delimiter
    lenient: Any = dict.fromkeys(faulty, _or_nan)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        rows = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2, converters=lenient)
        is_whole = np.isfinite(rows)
        if rows.shape[1] == layout.width and (is_whole.all() or set(np.flatnonzero(~is_whole.all(0))) <= faulty.keys()):
            return rows
    return None


def _by_cell(piece: str, before: int, layout: Layout, table: Table) -> np.ndarray:
    rows, other = [], "." if layout.decimal == "," else ","
    for line, cells in records(piece.split("\n"), layout.delimiter, before):
        if len(cells) > layout.width:
            raise DqmcError(f"row {line} has {len(cells)} cells, and most rows have {layout.width}. Fix that row")
        row = [math.nan] * layout.width
        for column, cell in enumerate(cells + [""] * (layout.width - len(cells))):
            is_number = NUMBER.fullmatch(cell)
            if is_number and other not in cell and math.isfinite(value := float(cell.replace(",", "."))):
                row[column] = value
            elif column not in table.faults:
                fault = f"is {cell[:40]!r}, not a plain finite number. Fix it, or leave its column out with columns="
                if not cell:
                    fault = "is empty. Fill it in or remove the row"
                elif is_number and other in cell:
                    fault = f"is {cell!r}, but the file's decimal mark is {layout.decimal!r}. Use one mark"
                table.faults[column] = line, f"row {line}, {column_label(layout.names, column)} {fault}"
        rows.append(row)
    return np.array(rows, dtype=np.float64).reshape(-1, layout.width)


def _stans_warm_up(preamble: str, above_mark: int | None) -> int:
    """The number of rows of warm-up. Stan marks their end only if it adapted; its settings tell otherwise."""
    settings = dict(reversed(STAN_SETTING.findall(preamble.lower())))
    if settings.get("method", "").startswith("optim") or "Point Estimate" in preamble:
        raise DqmcError("it is the path of Stan's optimizer, not draws. Run the model with method=sample")
    is_saved = settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param"
    if above_mark is not None or not is_saved or WARM_UP_ENDS in preamble:
        return above_mark or 0
    count = settings.get("num_warmup", settings.get("warmup", ""))
    if not count.isdigit():
        raise DqmcError("it holds warm-up draws, and does not say how many. Sample again with save_warmup=0")
    return math.ceil(int(count) / max(int(settings.get("thin", 1)), 1))


def _samplers_names(table: Table, path: Path) -> list[str] | None:
    """GetDist's ROOT_1.txt has its names in ROOT.paramnames, after the weight and the density. A star means derived."""
    root = re.sub(r"([._]\d+|_equal_weights)?\.\w+$", "", path.name.removesuffix(".gz"))
    width, cobayas = table.values.shape[1], path.with_name(f"{root}.updated.yaml")
    if table.names is not None:
        derived = _derived_in(cobayas) if "minuslogpost" in table.names and cobayas.is_file() else ()
        return [f"{name}*" if name in derived else name for name in table.names]
    if path.name.endswith("post_equal_weights.dat"):  # MultiNest's, with the log-likelihood last
        return [*(f"x[{i}]" for i in range(width - 1)), "loglike__"]
    for beside in (path.with_name(f"{stem}.paramnames") for stem in (path.stem, root)):
        if beside.is_file():
            lines = beside.read_text(encoding="utf-8-sig", errors="replace").splitlines()
            names = ["weight", "minuslogpost", *(line.split()[0] for line in lines if line.strip())]
            if len(names) != width:
                raise DqmcError(f"{beside.name} does not name all {width - 2} parameters. Make them agree")
            return names
    return None


def _derived_in(settings: Path) -> set[str]:
    """Cobaya samples the parameters that have a prior. The others follow from those."""
    try:
        parameters = yaml.load(settings.read_bytes(), yaml.BaseLoader)["params"].items()  # this loader builds only text
    except (yaml.YAMLError, TypeError, KeyError, AttributeError) as error:
        raise DqmcError(f"{settings.name} beside it does not list Cobaya's params. Restore or remove it") from error
    return {name for name, about in parameters if not (isinstance(about, dict) and about.get("prior"))}
