"""Delimited text as people save it, read into numbers or refused with the row and column at fault."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from dqmc.errors import DqmcError, check_choice

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|"}
DECIMALS = {"point": ".", "comma": ","}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|#n/a|null|none|", re.IGNORECASE)
INDEX_NAME = re.compile(r"|Unnamed: \d+|\.\.\.1")
UNIT = re.compile(r"-*|%|\[.*\]|\(.*\)")
SNIFFED_ROWS = 200

Record = tuple[int, list[str]]


@dataclass(frozen=True)
class TableOptions:
    """What a file cannot always say about itself. None means: work it out, or stop if that would be a guess."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    index: bool | None = None
    key: str | None = None

    def __post_init__(self) -> None:
        check_choice("delimiter", self.delimiter, [None, *DELIMITERS, *DELIMITERS.values()])
        check_choice("decimal", self.decimal, [None, *DECIMALS, *DECIMALS.values()])


def read_table(path: Path, options: TableOptions) -> tuple[np.ndarray, list[str] | None]:
    """The numbers (rows, columns) and the column names, without an index column or CmdStan's `name__` columns."""
    text = _decode(path.read_bytes(), options.encoding)
    delimiter = DELIMITERS.get(options.delimiter or "", options.delimiter) or _find_delimiter(text, options)
    records = list(_records(text, delimiter))
    header, body = _split_header(records, options.header)
    width = _common_width(body)
    if header is not None and len(header) == width - 1 and options.index is not False:
        header = ["", *header]  # R's write.table leaves the row names out of the header
    if header is not None and len(header) < width:
        raise DqmcError(f"the header has {len(header)} names, and row {body[0][0]} has {width} cells. Make them agree")
    width = max(width, len(header or []))
    for line, cells in body:
        if len(cells) > width:
            raise DqmcError(f"row {line} has {len(cells)} cells, and most rows have {width}. Fix that row")
        cells += [""] * (width - len(cells))

    names = header or [""] * width
    kept = [i for i in range(width) if (names[i] or any(c[i] for _, c in body)) and not names[i].endswith("__")]
    if kept and _is_index(names[kept[0]] if header else None, [cells[kept[0]] for _, cells in body], options.index):
        kept = kept[1:]
    if not kept:
        raise DqmcError("no columns of samples are left after the index and the `name__` columns")
    labels = {i: f"column {i + 1}" + (f" ({names[i]!r})" if names[i] else "") for i in kept}
    decimal = DECIMALS.get(options.decimal or "", options.decimal) or _find_decimal(body, labels, delimiter)
    values = [[_number(cells[i], decimal, line, labels[i]) for i in kept] for line, cells in body]
    return np.array(values), None if header is None else [names[i] or f"x[{j}]" for j, i in enumerate(kept)]


def _decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if not (encoding or marked) and raw[:200].count(0) > len(raw[:200]) // 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise DqmcError(f"there is no encoding {encoding!r}. Use a name such as cp1252") from error
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise DqmcError(f"it is not valid {encoding or marked} text. Save it as UTF-8") from error
        # Digits and separators are the same in every legacy code page; at worst a name comes out wrong.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise DqmcError("it is not text. Export it as CSV, or save it with numpy.save")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\u2212", "-")


def _records(text: str, delimiter: str) -> Iterator[Record]:
    """Each row that holds something, with its line number, and without padding or empty cells at its end."""
    lines = io.StringIO(text, newline=None)
    uncommented = ("\n" if re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|\"?sep=)", line) else line for line in lines)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise DqmcError(f"row {reader.line_num} cannot be read ({error}). Look for an unclosed quote") from error


def _find_delimiter(text: str, options: TableOptions) -> str:
    """The separator that splits most rows. Commas come last, since they may be decimal marks."""
    for delimiter in ("\t", ";", "|", ","):
        sample = [cells for _, cells in islice(_records(text, delimiter), SNIFFED_ROWS)]
        if 2 * sum(len(cells) > 1 for cells in sample) <= len(sample):
            continue
        # "1,5" on every line is two columns of whole numbers, or one with decimal commas.
        numeric = [cells for cells in sample if NUMBER.fullmatch(cells[0])]
        if (
            delimiter == ","
            and numeric
            and all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(c)) for c in numeric)
        ):
            above = [cells for cells in sample if cells not in numeric]
            if options.decimal in (",", "comma") or (above and len(above[-1]) == 1 and options.decimal is None):
                return ";"
            if not above and options.decimal is None:
                raise DqmcError(
                    f"a row such as {','.join(numeric[0])!r} may be one number or two. Say decimal='comma' for one, "
                    "or delimiter='comma' for two"
                )
        return delimiter
    return ";"


def _common_width(records: list[Record]) -> int:
    return int(np.bincount([len(cells) for _, cells in records]).argmax())


def _split_header(records: list[Record], has_header: bool | None) -> tuple[list[str] | None, list[Record]]:
    """Data starts at the first row that is mostly numbers. The header is the row above it; higher ones are titles."""

    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in filled)
        # A short row such as "Exported, 2024" belongs to a title block.
        return numbers == len(filled) or (2 * numbers >= len(filled) and len(cells) >= width)

    width = _common_width(records) if records else 0
    first = next((i for i, (_, cells) in enumerate(records) if is_data(cells)), None)
    if first is None:
        example = f"; row {records[-1][0]} is {records[-1][1][:4]}" if records else ""
        raise DqmcError(f"it has no rows of numbers{example}. Separate cells by commas, semicolons or tabs")
    while first and _is_damaged_sample(records, first - 1, width):
        first -= 1
    line, cells = records[first]
    above = records[first - 1][1] if first and len(records[first - 1][1]) >= width - 1 else None
    if above is not None and len(above) == 1 < width and not _is_index("", [c[0] for _, c in records[first:]], None):
        above = None  # a one-cell title over two columns, and not R's header without the row names
    if above is not None and first > 1 and len(records[first - 2][1]) == width and all(map(UNIT.fullmatch, above)):
        above = records[first - 2][1]
    counts_columns = [cell for cell in cells if cell] == [str(i) for i in range(len(cells) - (cells[0] == ""))]
    if has_header is None and above is None and counts_columns:
        # pandas names a bare array's columns 0, 1, 2, ...
        if all(re.fullmatch(r"[+-]?\d+", cell) for _, row in records[first + 1 :] for cell in row):
            raise DqmcError(f"row {line} may be column numbers or a sample. Say header=True or header=False")
        has_header = True
    if has_header and above is None:
        above, first = cells, first + 1
    if first == len(records):
        raise DqmcError("it has a header and no rows. Add the samples")
    if has_header is False and above is not None:
        return None, records[first - 1 :]
    return above, records[first:]


def _is_damaged_sample(records: list[Record], index: int, width: int) -> bool:
    """Whether a row with too few numbers to pass as data is data all the same, and must not become the header."""
    cells = records[index][1]
    if len(cells) == width and all(MISSING.fullmatch(cell) for cell in cells):
        return True
    has_number = any(NUMBER.fullmatch(cell) for cell in cells)
    return has_number and index > 0 and len(cells) == len(records[index - 1][1]) == width


def _is_index(name: str | None, cells: list[str], declared: bool | None) -> bool:
    """Whether the first column only labels the rows. `name` is None where the file has no header."""
    if declared is not None:
        return declared
    whole = all(cell.isascii() and cell.isdigit() for cell in cells)
    if name is not None and INDEX_NAME.fullmatch(name):
        return whole or not any(NUMBER.fullmatch(cell) for cell in cells)
    if whole and len(cells) > 2 and [int(cell) - int(cells[0]) for cell in cells] == list(range(len(cells))):
        label = f"column 1 ({name!r})" if name else "column 1"
        raise DqmcError(f"{label} counts the rows. Say index=True to drop it, or index=False to keep it")
    return False


def _find_decimal(body: list[Record], labels: dict[int, str], delimiter: str) -> str:
    ambiguous = None
    for line, cells in body:
        for i, label in labels.items():
            mark = "," if "," in cells[i] else "." if "." in cells[i] else None
            if mark and NUMBER.fullmatch(cells[i]):
                if not THOUSANDS.fullmatch(cells[i]) or (mark == "." and delimiter != ";"):
                    return mark
                ambiguous = ambiguous or f"row {line}, {label} is {cells[i]!r}"
    if ambiguous:
        raise DqmcError(f"{ambiguous}, where the mark may group thousands. Say decimal='comma' or decimal='point'")
    return "."


def _number(cell: str, decimal: str, line: int, label: str) -> float:
    if not cell:
        raise DqmcError(f"row {line}, {label} is empty. Fill it in or remove the row")
    other = "." if decimal == "," else ","
    if NUMBER.fullmatch(cell) and other in cell:
        raise DqmcError(f"row {line}, {label} is {cell!r}, but the file's decimal mark is {decimal!r}. Use one mark")
    if not NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
        raise DqmcError(f"row {line}, {label} is {cell[:40]!r}, not a plain finite number. Fix or remove it")
    return value
