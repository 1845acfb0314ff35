"""Delimited text, a piece at a time. NumPy parses each piece, and only one that it cannot is gone through by cell."""

import csv
import gzip
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from dqmc import limits
from dqmc.errors import DqmcError, check_choice

MIN_ROWS = 20
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
FIRST_PIECE, PIECE, LONGEST_LINE = 2**14, 2**20, 2**24
WARM_UP_ENDS = "# Adaptation terminated"
STAN_SETTING = re.compile(r"^#\s*(\w+)\s*=\s*(\S+)", re.MULTILINE)
ENCODING_ADVICE = "Save it as CSV in UTF-8, or name its encoding, as in encoding='utf-16' or encoding='cp1252'"

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|\"?sep=)")
SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
ONE_OR_TWO = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")  # 1,5 is two whole numbers, or one with a decimal comma
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|#n/a|null|none|", re.IGNORECASE)
UNIT = re.compile(r"-*|%|\[.*\]|\(.*\)")
SNIFFED_ROWS = 200

Record = tuple[int, list[str]]


@dataclass(frozen=True)
class TableOptions:
    """None means: work it out, or stop if that would be a guess."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    index: bool | None = None
    key: str | None = None
    weights: str | int | bool | None = None
    chains: bool | None = None

    def __post_init__(self) -> None:
        check_choice("delimiter", self.delimiter, [None, *DELIMITERS, *DELIMITERS.values()])
        check_choice("decimal", self.decimal, [None, *DECIMALS, *DECIMALS.values()])
        check_choice("value of chains", self.chains, [None, True, False])


@dataclass
class Table:
    """All of a source's columns. A cell that is no number is NaN, which matters only if its column is used.

    faults     for such columns, the first bad cell's row and a description
    notes      what has been left out so far
    is_spaced  whether it was text with spaces between its cells, as nested samplers and CosmoMC write it
    weights    of the rows, once the parameters are chosen; they may be logarithms
    """

    values: np.ndarray
    names: list[str] | None
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_spaced: bool = False
    weights: np.ndarray | None = None
    are_logs: bool = False

    def leave_out_rows(self, marked: np.ndarray, kind: str) -> None:
        if marked.any():
            self.values = self.values[~marked]
            self.notes.append(f"the {kind} rows")


class Layout(NamedTuple):
    """Of a text file. Its data starts at line number `first_line`."""

    delimiter: str
    decimal: str
    names: list[str] | None
    width: int
    first_line: int


def check_size(values: int) -> None:
    limits.DRAWN_VALUES.check("the number of values", values, minimum=0)


def column_label(names: list[str] | None, column: int) -> str:
    return f"column {column + 1}" + (f" ({names[column]!r})" if names and any(names[column : column + 1]) else "")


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
                fault = f"is {cell[:40]!r}, not a plain finite number. Fix it, remove the row, or choose with columns="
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


# How a text file is laid out, judged by its first rows: the separator, the header and the decimal mark.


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
    """numpy.savetxt and Cobaya write the names as the last comment, and CosmoSIS as the first, with tabs."""
    comments = [line.strip().lstrip("#") for line in above if COMMENT.match(line)]
    for comment, separator in product(
        comments[-1:] + [each for each in comments[:1] if "\t" in each], (delimiter, ",", " ")
    ):
        names = next(records([comment], separator), (0, []))[1]
        if len(set(names)) == len(names) == width and not any(NUMBER.fullmatch(n) or set(n) & set("=:") for n in names):
            return names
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
