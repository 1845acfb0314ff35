"""What every source of draws is turned into, and how a user can settle what a source leaves open."""

from dataclasses import dataclass, field

import numpy as np

from dqmc import limits
from dqmc.errors import check_choice

MIN_ROWS = 20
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


def check_size(values: int) -> None:
    limits.DRAWN_VALUES.check("the number of values", values, minimum=0)


def column_label(names: list[str] | None, column: int) -> str:
    return f"column {column + 1}" + (f" ({names[column]!r})" if names and any(names[column : column + 1]) else "")
