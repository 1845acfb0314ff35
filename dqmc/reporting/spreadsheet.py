"""CSV files in which text stays text."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dqmc.files import write_text


def _cell(value: Any) -> Any:
    # A spreadsheet would run a cell that starts with one of these as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def columns_of(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    columns, text = columns_of(rows), io.StringIO()
    csv.writer(text).writerows([map(_cell, columns), *([_cell(row.get(key)) for key in columns] for row in rows)])
    write_text(path, text.getvalue())
