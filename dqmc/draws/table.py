"""What every source of draws is turned into, and how a user can settle what a source leaves open."""

from dataclasses import dataclass, field

import numpy as np

from dqmc import limits
from dqmc.errors import check_choice

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}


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

    def __post_init__(self) -> None:
        check_choice("delimiter", self.delimiter, [None, *DELIMITERS, *DELIMITERS.values()])
        check_choice("decimal", self.decimal, [None, *DECIMALS, *DECIMALS.values()])


@dataclass
class Table:
    """All of a source's columns. A cell that is no number is NaN, which matters only if its column is used.

    faults   for such columns, the first bad cell's row and a description
    notes    what has been left out so far
    """

    values: np.ndarray
    names: list[str] | None
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def check_size(values: int) -> None:
    limits.DRAWN_VALUES.check("the number of values", values, minimum=0)


def column_label(names: list[str] | None, column: int) -> str:
    return f"column {column + 1}" + (f" ({names[column]!r})" if names and names[column] else "")
