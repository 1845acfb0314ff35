"""Records as tables of text, for the terminal, the HTML page and LaTeX."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from dqmc.formatting import THREE_DIGITS, format_number, to_precision, with_error, with_interval
from dqmc.reporting.records import SCOPES, Record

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


def number(key: str, spec: str = THREE_DIGITS) -> Column:
    return lambda record: None if record.get(key) is None else format_number(record[key], spec)


def interval(key: str, spec: str = THREE_DIGITS) -> Column:
    def cell(record: Record) -> str | None:
        if record.get(key) is None:
            return None
        return with_interval(record[key], record.get(f"{key}_low"), record.get(f"{key}_high"), spec)

    return cell


def _ranked(records: list[Record]) -> list[Record]:
    """Within each quantity, the best method first: by its error where the truth is known, and at equal cost."""
    quantities = {name: place for place, name in enumerate(dict.fromkeys(record["quantity"] for record in records))}
    have_costs = all(record.get("network_calls") for record in records)

    def place(record: Record) -> tuple[int, float]:
        error = record["rsd"] if record.get("rmse") is None else record["rmse"]
        cost = record["network_calls"] / record.get("replicates", 1) if have_costs else 1
        return quantities[record["quantity"]], math.inf if error is None else error * cost**0.5

    return sorted(records, key=place)


def convergence_table(model: str, records: list[Record]) -> Table:
    final = _ranked([record for record in records if "slope" in record])
    shared = {key: {record[key] for record in final} for key in ("quantity", "n", "replicates", "exact")}
    constant = {key: values.pop() for key, values in shared.items() if len(values) == 1}
    notes = [f"{key} {value:.10g}" for key, value in constant.items() if key != "quantity" and value is not None]
    columns: dict[str, Column] = {
        "method": lambda record: record["method"],
        "quantity": lambda record: record["quantity"],
        "n": number("n", "d"),
        "replicates": number("replicates", "d"),
        "exact": number("exact", ".7g"),
        "estimate": lambda record: to_precision(record["mean"], record["stderr"]),
        "±": number("stderr", ".2g"),
        "biased": lambda record: {True: "YES", False: "no", None: None}[record["biased"]],
        "RMSE": number("rmse", ".2g"),
        "RSD": lambda record: number("rsd", ".2g")(record) if record["rmse"] is None else None,
        "gain": interval("gain"),
        "variance reduction": lambda record: None if record.get("gain") else interval("vrf")(record),
        "slope": interval("slope", ".2f"),
        "ESS": number("ess", ".2f"),
        "folds": lambda record: number("folded_steps", "d")(record) if record["folded_steps"] else None,
        "seconds": number("seconds", ".1f"),
    }
    subject = f"{model}: {constant['quantity']}" if "quantity" in constant else model
    title = f"{subject} ({', '.join([*notes, '95% intervals in brackets'])})"
    return Table.of(title, final, {name: column for name, column in columns.items() if name not in constant})


def field_table(model: str, records: list[Record]) -> Table:
    columns: dict[str, Column] = {key: itemgetter(key) for key in ("method", "quantity")}
    columns |= {"RSD": number("rsd", ".2g"), "variance reduction": interval("vrf"), "verdict": _verdict}
    columns |= {"network calls": number("network_calls", ",d"), "seconds": number("seconds", ".1f")}
    title = f"{model}: does it pay on the whole field? (the spread as a variance; 95% intervals in brackets)"
    return Table.of(title, _ranked(records), columns)


def _verdict(record: Record) -> str | None:
    if record["vrf_low"] is None:
        return None
    return "pays" if record["vrf_low"] > 1 else "harms" if record["vrf_high"] < 1 else "undecided"


def bias_table(model: str, records: list[Record]) -> Table:
    columns: dict[str, Column] = {key: itemgetter(key) for key in ("method", "quantity")}
    columns |= {"steps": number("steps", "d"), "bias": interval("bias", ".2g")}
    return Table.of(
        f"{model}: the bias of fewer steps, against the full count (95% intervals in brackets)", records, columns
    )


def calibration_table(model: str, records: list[Record]) -> Table:
    def measured(key: str) -> Column:
        return lambda record: None if record[key] is None else with_error(record[key], record[f"{key}_stderr"])

    columns: dict[str, Column] = {"method": itemgetter("method"), "lead": number("lead", ".2f")}
    columns |= {"CRPS": measured("crps"), "spread / skill": measured("spread_skill")}
    return Table.of(f"{model}: calibration (± is one standard error)", records, columns)


def stability_tables(model: str, records: list[Record], ensembles: list[Record]) -> list[Table]:
    columns: dict[str, Column] = {
        "method": lambda record: record["method"],
        "lead": number("lead", ".2f"),
        "mean": number("mean", ".4f"),
        "control": number("baseline", ".4f"),
        "RSD": interval("rsd", ".2e"),
        "RSD reduction": interval("rsd_reduction", ".0%"),
        "variance reduction": interval("vrf"),
    }
    tables = []
    for quantity in dict.fromkeys(record["quantity"] for record in records):
        chosen = [record for record in records if record["quantity"] == quantity]
        title = f"{model}: {quantity} (95% intervals over contexts and replicates in brackets)"
        tables.append(Table.of(title, chosen, columns, name=f"stability-{quantity}"))
    whole = {
        "method": columns["method"],
        "field variance": number("field_variance"),
        "variance reduction": interval("field_vrf"),
    }
    whole |= {f"{scope} (s)": number(f"{scope}_seconds") for scope in SCOPES}
    whole |= {"full vs IID": number("full_overhead", "+.1%"), "noise share": number("noise_share", ".2%")}
    title = f"{model}: the ensemble-mean field, and the time for each context"
    return [*tables, Table.of(title, ensembles, whole, name="ensembles")]


# What a report's page is made of, whether it becomes HTML or LaTeX.


class Paragraph(NamedTuple):
    lines: list[str]
    is_problem: bool = False


class Picture(NamedTuple):
    """A saved figure, by its PNG file."""

    path: Path
    caption: str


Block = Paragraph | Picture | Table
