"""Records as tables of text, for the terminal, the HTML page and LaTeX."""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from dqmc.formatting import THREE_DIGITS, format_number, with_interval
from dqmc.reporting.records import Record

Column = Callable[[Record], str | None]


# Printed below the tables that have these columns.
MEANINGS = {
    "±": "the estimate's standard error, with any allowance for tails and jumps",
    "biased": "the estimate misses the exact value by far more than its error; blank if too few replicates can tell",
    "RMSE": "the root mean square error of one replicate, against the exact value",
    "RSD": "the standard deviation of one replicate's result; for IID or antithetic fields, from the single samples",
    "gain": "the mean square error of the same model's best IID run over this method's, at equal network calls",
    "variance reduction": "the variance of the matching IID run over this method's, at equal network calls",
    "slope": "the error falls like n^slope; independent points give -0.5",
    "ESS": "the effective sample size of the weights, as a share of n",
    "network calls": "of all replicates, pilots, trials and examples; in your own code a step counts as one",
    "full vs IID": "how much longer than the IID run it takes, with each job's time in units of its own denoiser's",
    "score": "with one standard error over the cases, which allows for their order",
    "control": "the score of the cheapest forecast: the coarse run, or a pointwise linear fit with normal errors",
    "uncalibrated": "the score of the same model and noise, without the calibration of its spread",
    "% better": "by how many per cent the score is below that of as many independent members",
    "minus IID": "this score minus the IID run's, case by case",
    "worth": "the number of independent members that would score as well; many add little to a few",
    "as good as": "the number of independent samples that would have the same error",
    "models": "trainings that differ in their seed; a figure is their mean, with the standard deviation between them",
    "distance": "without its small-sample bias, so it may be below 0; the reference's sampling error is counted",
    "with its bias": "the usual figure at this number of samples, as other tools give it",
    "minus the best": "the paired difference; the intervals of all rows hold together",
    "sd of training": "the scatter between trainings, less that of sampling; the intervals of this table have both",
    "CRPS": "the continuous ranked probability score; lower is better",
    "spread / skill": "the ensemble's spread over the error of its mean; 1 is calibrated",
}


@dataclass(frozen=True)
class Table:
    """Its `records` have the numbers in full, for a CSV file. Its first `text_columns` are aligned on the left."""

    title: str
    header: list[str]
    body: list[list[str]]
    records: list[Record] = field(default_factory=list)
    name: str = ""  # of its files
    text_columns: int = 1

    @classmethod
    def of(
        cls, title: str, records: list[Record], columns: dict[str, Column], name: str = "", text_columns: int = 1
    ) -> "Table":
        """A column with nothing in it is left out."""
        cells = {heading: [column(record) for record in records] for heading, column in columns.items()}
        filled = {heading: [cell or "-" for cell in column] for heading, column in cells.items() if any(column)}
        body = [list(row) for row in zip(*filled.values(), strict=True)]
        return cls(title, list(filled), body, records, name, text_columns)

    def print(self) -> None:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for index, name in enumerate(self.header):
            table.add_column(Text(name), justify="left" if index < self.text_columns else "right", no_wrap=True)
        for row in self.body:
            table.add_row(*(Text(printable(cell)) for cell in row))
        # Never cut a number to fit: a narrow terminal wraps the lines instead.
        console = Console(width=1000)
        console.print(Text(f"\n{printable(self.title)}", style="bold"))
        console.print(table)


def legend(tables: list[Table]) -> list[str]:
    return [f"{name}: {meaning}" for name, meaning in MEANINGS.items() if any(name in table.header for table in tables)]


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def verbatim(*keys: str) -> dict[str, Column]:
    """Columns of text, headed by their keys."""
    return {key: itemgetter(key) for key in keys}


def number(key: str, spec: str = THREE_DIGITS) -> Column:
    return lambda record: None if record.get(key) is None else format_number(record[key], spec)


def interval(key: str, spec: str = THREE_DIGITS) -> Column:
    def cell(record: Record) -> str | None:
        if record.get(key) is None:
            return None
        return with_interval(record[key], record.get(f"{key}_low"), record.get(f"{key}_high"), spec)

    return cell


# What a report's page is made of, whether it becomes HTML or LaTeX.


class Paragraph(NamedTuple):
    lines: list[str]
    is_problem: bool = False


class Picture(NamedTuple):
    """A saved figure, by its PNG file."""

    path: Path
    caption: str


Block = Paragraph | Picture | Table
