"""How a text file is laid out, judged by its first rows: the separator, the header and the decimal mark."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dqmc.apps.posteriors.table import DECIMALS, DELIMITERS, TableOptions, column_label
from dqmc.errors import DqmcError

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|\"?sep=)")
SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
ONE_OR_TWO = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")  # 1,5 is two whole numbers, or one with a decimal comma
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|#n/a|null|none|", re.IGNORECASE)
UNIT = re.compile(r"-*|%|\[.*\]|\(.*\)")
SNIFFED_ROWS = 200

Record = tuple[int, list[str]]


class Layout(NamedTuple):
    """The data starts at line number `first_line`."""

    delimiter: str
    decimal: str
    names: list[str] | None
    width: int
    first_line: int


def find_layout(lines: list[str], options: TableOptions) -> Layout:
    delimiter = DELIMITERS.get(options.delimiter or "", options.delimiter) or _find_delimiter(lines, options)
    header, body = _split_header(list(islice(records(lines, delimiter), 2 * SNIFFED_ROWS)), options.header)
    width, first_line = _common_width(body), body[0][0]
    if header is None and options.header is None:
        header = _commented_header(lines[: first_line - 1], delimiter, width)
    if header is not None and len(header) == width - 1 and options.index is not False:
        header = ["", *header]  # R's write.table leaves the row names out of the header
    if header is not None and len(header) < width:
        raise DqmcError(f"the header has {len(header)} names, and row {first_line} has {width} cells. Make them agree")
    decimal = DECIMALS.get(options.decimal or "", options.decimal) or _find_decimal(body, header, delimiter)
    return Layout(delimiter, decimal, header, max(width, len(header or [])), first_line)


def records(lines: Iterable[str], delimiter: str, before: int = 0) -> Iterator[Record]:
    """Each row that holds something, with its line number, and without padding or empty cells at its end."""
    uncommented = ("" if COMMENT.match(line) else line for line in lines)
    if delimiter == " ":
        uncommented = (line.replace("\t", " ").strip() for line in uncommented)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield before + reader.line_num, cells
    except csv.Error as error:
        raise DqmcError(f"row {before + reader.line_num} cannot be read ({error}). Look for an open quote") from error


def _commented_header(above: list[str], delimiter: str, width: int) -> list[str] | None:
    """numpy.savetxt and Cobaya write the names as the last comment."""
    comment = next((line.strip().lstrip("#") for line in reversed(above) if line.strip()), "")
    for separator in (delimiter, ",", " "):
        names = next(records([comment], separator), (0, []))[1]
        if len(set(names)) == len(names) == width and not any(NUMBER.fullmatch(n) or set(n) & set("=:") for n in names):
            return names if any(COMMENT.match(line) for line in above) else None
    return None


def _is_spaced(lines: list[str]) -> bool:
    rows = [cells for _, cells in islice(records(lines, " "), SNIFFED_ROWS)]
    numeric = [cells for cells in rows if len(cells) > 1 and NUMBER.fullmatch(cells[-1])]
    if any(cell.endswith(",") or cell.count(",") > 1 for cells in numeric for cell in cells):
        return False
    if any("," in cell and not NUMBER.fullmatch(cell) for cells in numeric for cell in cells):
        return False
    return 2 * len(numeric) > len(rows) and not all(SPACED_THOUSANDS.fullmatch(" ".join(cells)) for cells in numeric)


def _find_delimiter(lines: list[str], options: TableOptions) -> str:
    """The separator that splits most rows. Commas come last, since they may be decimal marks."""
    is_mixed = any(re.match(r"[\d.e+-]+  +[\d.e+-]+\t", line) for line in lines)  # as Monte Python writes
    for delimiter in ("\t", ";", "|", ","):
        if (delimiter == "," or is_mixed) and _is_spaced(lines):
            return " "
        sample = [cells for _, cells in islice(records(lines, delimiter), SNIFFED_ROWS)]
        if 2 * sum(len(cells) > 1 for cells in sample) <= len(sample):
            continue
        numeric = [cells for cells in sample if NUMBER.fullmatch(cells[0])]
        if delimiter == "," and numeric and all(ONE_OR_TWO.fullmatch(",".join(cells)) for cells in numeric):
            above = [cells for cells in sample if cells not in numeric]
            if options.decimal in (",", "comma") or (above and len(above[-1]) == 1 and options.decimal is None):
                return ";"
            if not above and options.decimal is None:
                row = ",".join(numeric[0])
                raise DqmcError(f"{row!r} may be one number or two. Say decimal='comma' or delimiter='comma'")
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
        raise DqmcError(f"it has no rows of numbers{example}. Separate cells by commas, semicolons, tabs or spaces")
    while first and _is_damaged_sample(records, first - 1, width):
        first -= 1
    line, cells = records[first]
    above = records[first - 1][1] if first and len(records[first - 1][1]) >= width - 1 else None
    labels = [cells[0] for _, cells in records[first:]]
    are_row_names = all(map(str.isdigit, labels)) or not any(map(NUMBER.fullmatch, labels))
    if above is not None and len(above) == 1 < width and not are_row_names:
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


def _find_decimal(body: list[Record], names: list[str] | None, delimiter: str) -> str:
    ambiguous = None
    for line, cells in body:
        for column, cell in enumerate(cells):
            mark = "," if "," in cell else "." if "." in cell else None
            if mark and NUMBER.fullmatch(cell):
                if not THOUSANDS.fullmatch(cell) or (mark == "." and delimiter != ";"):
                    return mark
                ambiguous = ambiguous or f"row {line}, {column_label(names, column)} is {cell!r}"
    if ambiguous:
        raise DqmcError(f"{ambiguous}, where the mark may group thousands. Say decimal='comma' or decimal='point'")
    return "."
