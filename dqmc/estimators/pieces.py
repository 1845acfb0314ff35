"""Cutting work into pieces, which a `Runner` may save and share among devices. The driver cuts a piece into batches.

A piece's number names the file that a job resumes from, so these rules are part of the format of saved replicates.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

Record = dict[str, Any]
"""What a piece leaves: plain data and tensors."""
Runner = Callable[[str, int, Callable[[int], Record]], list[Record]]
"""runner(stage, count, compute) is [compute(0), ..., compute(count - 1)]; it may store or share out that work."""

# Enough to keep 16 devices busy, and few enough files.
MAX_PIECES = 16
# A piece of a level has at least this many samples, so that its batches are not tiny.
MIN_LEVEL_PIECE = 64


@runtime_checkable
class Saving(Protocol):
    """A runner that saves its pieces in a `folder`."""

    folder: Path

    @property
    def holds_replicates(self) -> bool:
        """Whether any work is saved that depends on the kind of points."""


def run_here(stage: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
    """The runner that saves and shares nothing."""
    return [compute(index) for index in range(count)]


def split_rows(rows: range, size: int) -> list[range]:
    """Runs of `size` rows; the last may be shorter."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def column_chunks(columns: int, rows: int, max_values: int) -> list[slice]:
    """Runs of a table's columns that have at most `max_values` values each, or else one column."""
    size = max(max_values // rows, 1)
    return [slice(run.start, run.stop) for run in split_rows(range(columns), size)]


def pieces_across_replicates(rows: range, replicates: int, batch_size: int | None) -> list[range]:
    """For few rows of dear samples: a piece takes the same rows of every replicate, and fills at least a batch."""
    min_samples = max(MIN_LEVEL_PIECE, batch_size or 0)
    return split_rows(rows, max(len(rows) // MAX_PIECES, math.ceil(min_samples / replicates)))


def pieces_of_whole_batches(count: int, batch_size: int, ranks: int) -> list[range]:
    """Of `count` rows: a piece is some whole batches, and no more than one rank's share."""
    batches_each = math.ceil(count / batch_size / MAX_PIECES)
    return split_rows(range(count), min(batches_each * batch_size, math.ceil(count / ranks)))
