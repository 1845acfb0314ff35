"""Records as tables of text, for the terminal and the HTML page."""

from collections.abc import Callable
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from dqmc.estimators.result import to_precision
from dqmc.reporting.records import SCOPES, Record

Column = Callable[[Record], str | None]


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    body: list[list[str]]

    @classmethod
    def of(cls, title: str, records: list[Record], columns: dict[str, Column]) -> "Table":
        """A column with nothing in it is left out."""
        cells = {name: [column(record) for record in records] for name, column in columns.items()}
        filled = {name: [cell or "-" for cell in column] for name, column in cells.items() if any(column)}
        return cls(title, list(filled), [list(row) for row in zip(*filled.values(), strict=True)])

    def print(self) -> None:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for index, name in enumerate(self.header):
            table.add_column(Text(name), justify="right" if index else "left", no_wrap=True)
        for row in self.body:
            table.add_row(*(Text(printable(cell)) for cell in row))
        # Never cut a number to fit: a narrow terminal wraps the lines instead.
        console = Console(width=1000)
        console.print(Text(f"\n{printable(self.title)}", style="bold"))
        console.print(table)


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _figure(value: float, spec: str) -> str:
    return f"{value:,.0f}" if spec == ".3g" and abs(value) >= 999.5 else format(value, spec)


def _number(key: str, spec: str = ".3g") -> Column:
    return lambda record: None if record.get(key) is None else _figure(record[key], spec)


def _interval(key: str, spec: str = ".3g") -> Column:
    def cell(record: Record) -> str | None:
        value, low, high = (_number(name, spec)(record) for name in (key, f"{key}_low", f"{key}_high"))
        return f"{value} [{low}, {high}]" if low else value

    return cell


def convergence_table(model: str, records: list[Record]) -> Table:
    final = [record for record in records if "slope" in record]
    shared = {key: {record[key] for record in final} for key in ("quantity", "n", "replicates", "exact")}
    constant = {key: values.pop() for key, values in shared.items() if len(values) == 1}
    notes = [f"{key} {value:.10g}" for key, value in constant.items() if key != "quantity" and value is not None]
    columns: dict[str, Column] = {
        "method": lambda record: record["method"],
        "quantity": lambda record: record["quantity"],
        "n": _number("n", "d"),
        "replicates": _number("replicates", "d"),
        "exact": _number("exact", ".7g"),
        "estimate": lambda record: to_precision(record["mean"], record["stderr"]),
        "stderr": _number("stderr", ".2g"),
        "RMSE": _number("rmse", ".2g"),
        "RSD": lambda record: _number("rsd", ".2g")(record) if record["rmse"] is None else None,
        "slope": _interval("slope", ".2f"),
        "variance reduction": _interval("vrf"),
        "ESS": _number("ess", ".2f"),
        "tail k": _number("pareto_k", ".2f"),
        "folds": _number("folded_steps", "d"),
        "seconds": _number("seconds", ".1f"),
    }
    subject = f"{model}: {constant['quantity']}" if "quantity" in constant else model
    title = f"{subject} ({', '.join([*notes, '95% intervals in brackets'])})"
    return Table.of(title, final, {name: column for name, column in columns.items() if name not in constant})


def stability_tables(model: str, records: list[Record], ensembles: list[Record]) -> list[Table]:
    columns: dict[str, Column] = {
        "method": lambda record: record["method"],
        "lead": _number("lead", ".2f"),
        "mean": _number("mean", ".4f"),
        "bicubic": _number("baseline", ".4f"),
        "RSD": _interval("rsd", ".2e"),
        "RSD reduction": _interval("rsd_reduction", ".0%"),
        "VRF": _interval("vrf"),
    }
    tables = []
    for quantity in dict.fromkeys(record["quantity"] for record in records):
        chosen = [record for record in records if record["quantity"] == quantity]
        tables.append(Table.of(f"{model}: {quantity} (95% context-bootstrap intervals in brackets)", chosen, columns))
    whole = {"method": columns["method"], "field variance": _number("field_variance"), "VRF": _interval("field_vrf")}
    whole |= {f"{scope} (s)": _number(f"{scope}_seconds") for scope in SCOPES}
    whole |= {"full vs IID": _number("full_overhead", "+.1%"), "noise share": _number("noise_share", ".2%")}
    return [*tables, Table.of(f"{model}: the ensemble-mean field, and the time for each context", ensembles, whole)]
