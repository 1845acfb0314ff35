"""Delimited text, a piece at a time. NumPy parses each piece, and only one that it cannot is gone through by cell."""

import codecs
import gzip
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dqmc import limits
from dqmc.draws.layout import COMMENT, NUMBER, SNIFFED_ROWS, Layout, find_layout, records
from dqmc.draws.table import Table, TableOptions, check_size, column_label
from dqmc.errors import DqmcError

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
FIRST_PIECE, PIECE, LONGEST_LINE = 2**14, 2**20, 2**24
WARM_UP_ENDS = "# Adaptation terminated"


class Text(NamedTuple):
    """`preamble` is the lines above the data. `warm_up` counts the rows above Stan's mark, if there is one."""

    table: Table
    preamble: list[str]
    warm_up: int | None
    is_spaced: bool


def read_text(path: Path, options: TableOptions) -> Text:
    with _opened(path, options.encoding) as file:
        pieces, head = _pieces(file), list[str]()
        for piece in pieces:
            head += piece.split("\n")
            if sum(bool(line.strip()) and not COMMENT.match(line) for line in head) > 2 * SNIFFED_ROWS:
                break
        layout = find_layout(head, options)
        preamble, before = head[: layout.first_line - 1], layout.first_line - 1
        table = Table(np.empty((0, layout.width)), layout.names)
        warm_up = 0 if any(line.startswith(WARM_UP_ENDS) for line in preamble) else None
        for piece in chain(["\n".join(head[before:])], pieces):
            above, mark, below = piece.partition(WARM_UP_ENDS)
            _append(table, above, before, layout)
            if mark:
                warm_up = len(table.values)
                _append(table, mark + below, before + above.count("\n"), layout)
            before += piece.count("\n") + 1
    return Text(table, preamble, warm_up, layout.delimiter == " ")


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    with path.open("rb") as raw:
        is_zipped = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        binary: Any = gzip.GzipFile(fileobj=raw) if is_zipped else raw
        start = binary.read(PIECE)
        binary.seek(0)
        known = encoding or next((name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
        if not known and len(start[:200]) > start[:200].count(0) > len(start[:200]) // 4:
            known = "utf-16-le" if start[1:200:2].count(0) > start[:200:2].count(0) else "utf-16-be"
        guessed = "utf-8"
        try:
            codecs.getincrementaldecoder(guessed)().decode(start)
        except UnicodeDecodeError:  # digits and separators are the same in every legacy code page
            guessed = "cp1252"
        try:
            yield io.TextIOWrapper(binary, known or guessed, errors="strict" if known else "replace")
        except UnicodeError as error:
            raise DqmcError(f"it is not valid {known} text. Save it as UTF-8") from error
        except LookupError as error:
            if type(error) is not LookupError:
                raise
            raise DqmcError(f"there is no encoding {encoding!r}. Use a name such as cp1252") from error


def _pieces(file: IO[str]) -> Iterator[str]:
    """Whole lines, without the last line's end."""
    size, total = FIRST_PIECE, 0
    while piece := file.read(size):
        piece += file.readline(LONGEST_LINE)
        total += len(piece)
        if "\0" in piece or len(piece) >= size + LONGEST_LINE:
            raise DqmcError("it is not text. Export it as CSV, or save it with numpy.save")
        limits.DRAWN_CHARACTERS.check("the number of characters", total)
        size = min(2 * size, PIECE)
        yield piece.lstrip("\ufeff").rstrip("\x1a").removesuffix("\n").replace("\u2212", "-")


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
    options: dict[str, Any] = {
        "comments": None,
        "quotechar": '"',
        "ndmin": 2,
        "converters": dict.fromkeys(faulty, _or_nan),
    }
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        rows = np.loadtxt(piece.split("\n"), delimiter=None if layout.delimiter == " " else layout.delimiter, **options)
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
