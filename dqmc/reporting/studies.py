"""What a report asks of a study, and the answers of the convergence and the stability study."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

from matplotlib.figure import Figure

from dqmc.estimators.ratios import Interval
from dqmc.formatting import format_number, to_precision, with_error
from dqmc.reporting import curves, images
from dqmc.reporting.curves import ERRORS, Findings, interval_in
from dqmc.reporting.images import Arrays
from dqmc.reporting.records import (
    SCOPES,
    Record,
    bias_records,
    calibration_records,
    ensemble_record,
    field_records,
    row_records,
)
from dqmc.reporting.series import Series
from dqmc.reporting.tables import Column, Table, interval, number, verbatim

Figures = dict[str, Figure | None]
Drawing = Callable[[Findings, list[str]], Figure | None]
Tabulating = Callable[[str, list[Record]], Table]
Further = dict[str, tuple[Callable[[Series], list[Record]], Tabulating]]

PANELS, MAX_PAGES = 6, 8


class StudyReport(ABC):
    """What a comparison shows of a `section`: one model's series of one study. `Study.report` names the subclass."""

    # Of its table's files.
    name: ClassVar[str]
    # Whether runs that differ only in their seed are further replicates of the same rows.
    pools_seeds: ClassVar[bool] = False
    # Whether a method's name has its estimator.
    compares_estimators: ClassVar[bool] = False
    # Whether it has but one kind of points, which labels then leave out.
    has_one_method: ClassVar[bool] = False
    # Whether its own tables show the scatter over training seeds.
    compares_seeds: ClassVar[bool] = False

    @abstractmethod
    def records(self, series: Series, section: list[Series]) -> list[Record]:
        """Its lines of comparison.csv, each with a "method" and a "quantity"."""

    @abstractmethod
    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        """From the records of all series."""

    @property
    def further(self) -> Further:
        """Tables that have records of their own, by their key in comparison.json."""
        return {}

    def figures(self, findings: Findings, pictured: dict[str, Arrays], omissions: list[str]) -> Figures:
        """By their files' names. `pictured` has each method's arrays, and `omissions` takes what is left out."""
        return {}

    def is_answer(self, record: Record) -> bool:
        """Whether it states one of the run's answers, and not the curve that leads to them."""
        return True

    def headline(self, record: Record) -> tuple[str, Interval] | None:
        """The title and the value of an answer, for a figure against a training setting."""
        measure = "rsd" if record.get("rmse") is None else "rmse"
        return None if record.get(measure) is None else (ERRORS[measure], interval_in(record, measure))


class RowsReport(StudyReport):
    """For any other study: the numbers and the text in its rows, as they are."""

    name = "rows"

    def records(self, series: Series, section: list[Series]) -> list[Record]:
        plain = (
            {key: value for key, value in row.items() if not isinstance(value, list | dict)} for row in series.rows
        )
        return [{"method": series.label} | row for row in plain]

    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        def cell(key: str, record: Record) -> str | None:
            value = record.get(key)
            return None if value is None else format_number(value, ".4g") if isinstance(value, float) else str(value)

        return [Table.of(model, records, {key: partial(cell, key) for record in records for key in record})]


class _OfReplicates(StudyReport):
    """Of a study whose rows have each replicate's value."""

    pools_seeds = True

    def records(self, series: Series, section: list[Series]) -> list[Record]:
        return row_records(series, section)

    def figures(self, findings: Findings, pictured: dict[str, Arrays], omissions: list[str]) -> Figures:
        biased = [record["quantity"] for series, _ in findings for record in bias_records(series)]
        return _paged("bias", curves.bias_figure, findings, biased, omissions)


class ConvergenceReport(_OfReplicates):
    name = "convergence"
    compares_estimators = True

    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        final = _ranked([record for record in records if self.is_answer(record)])
        shared = {key: {record[key] for record in final} for key in ("quantity", "n", "replicates", "exact")}
        constant = {key: values.pop() for key, values in shared.items() if len(values) == 1}
        notes = [f"{key} {value:.10g}" for key, value in constant.items() if key != "quantity" and value is not None]
        columns = verbatim("method", "quantity") | {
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
        return [Table.of(title, final, {name: column for name, column in columns.items() if name not in constant})]

    @property
    def further(self) -> Further:
        return {"fields": (field_records, _field_table), "step_bias": (bias_records, _bias_table)}

    def figures(self, findings: Findings, pictured: dict[str, Arrays], omissions: list[str]) -> Figures:
        figures = super().figures(findings, pictured, omissions)
        section, of_fields = [series for series, _ in findings], _having(pictured, "field_mean")
        if not of_fields or any(len(series.rows) > len(series.quantities) for series in section):
            names = [name for series in section for found in series.summaries("fields") for name in found]
            names += [name for series in section for name in series.quantities]
            figures |= _paged("convergence", curves.convergence_figure, findings, names, omissions)
        samples = {
            label: arrays[key]
            for key in ("images", "field_samples")
            for label, arrays in _having(pictured, key).items()
        }
        figures["samples"] = images.sample_grid(samples) if samples else None
        return figures | {"fields": images.moments(of_fields) if of_fields else None}

    def is_answer(self, record: Record) -> bool:
        return "slope" in record


class StabilityReport(_OfReplicates):
    name = "stability"

    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        columns = verbatim("method") | {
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
        return tables

    @property
    def further(self) -> Further:
        return {
            "ensembles": (lambda series: [ensemble_record(series)], _ensemble_table),
            "step_bias": (bias_records, _bias_table),
            "calibration": (calibration_records, _calibration_table),
        }

    def figures(self, findings: Findings, pictured: dict[str, Arrays], omissions: list[str]) -> Figures:
        figures = super().figures(findings, pictured, omissions)
        section = [series for series, _ in findings]
        names = [name for series in section for name in series.quantities]
        figures |= _paged("stability", curves.stability_figure, findings, names, omissions)
        figures["calibration"] = curves.calibration_figure(section)
        if pictured:
            truth = next(iter(pictured.values()))["truth"].tobytes()
            pictured = {label: arrays for label, arrays in pictured.items() if arrays["truth"].tobytes() == truth}
            context = next(series for series in section if series.label in pictured).runs[0].summary["shown_context"]
            figures["snapshots"] = images.snapshots(pictured, context)
            with_spread = _having(pictured, "spread")
            figures["uncertainty"] = images.uncertainty(with_spread, context) if with_spread else None
        return figures


def _having(pictured: dict[str, Arrays], key: str) -> dict[str, Arrays]:
    return {label: arrays for label, arrays in pictured.items() if key in arrays}


def _paged(name: str, draw: Drawing, findings: Findings, names: list[str], omissions: list[str]) -> Figures:
    quantities = list(dict.fromkeys(names))
    pages = [quantities[start : start + PANELS] for start in range(0, len(quantities), PANELS)]
    if len(pages) > MAX_PAGES:
        omissions.append(f"The {name} figures show the first {PANELS * MAX_PAGES} of {len(quantities):,} quantities.")
    figures = {}
    for count, page in enumerate(pages[:MAX_PAGES], start=1):
        figures[name if count == 1 else f"{name}-{count}"] = draw(findings, page)
    return figures


def _ranked(records: list[Record]) -> list[Record]:
    """Within each quantity, the best method first: by its error where the truth is known, and at equal cost."""
    quantities = {name: place for place, name in enumerate(dict.fromkeys(record["quantity"] for record in records))}
    have_costs = all(record.get("network_calls") for record in records)

    def place(record: Record) -> tuple[int, float]:
        error = record["rsd"] if record.get("rmse") is None else record["rmse"]
        cost = record["network_calls"] / record.get("replicates", 1) if have_costs else 1
        return quantities[record["quantity"]], math.inf if error is None else error * cost**0.5

    return sorted(records, key=place)


def _field_table(model: str, records: list[Record]) -> Table:
    columns = verbatim("method", "quantity")
    columns |= {"RSD": number("rsd", ".2g"), "variance reduction": interval("vrf"), "verdict": _verdict}
    columns |= {"network calls": number("network_calls", ",d"), "seconds": number("seconds", ".1f")}
    title = f"{model}: does it pay on the whole field? (the spread as a variance; 95% intervals in brackets)"
    return Table.of(title, _ranked(records), columns)


def _verdict(record: Record) -> str | None:
    if record["vrf_low"] is None:
        return None
    return "pays" if record["vrf_low"] > 1 else "harms" if record["vrf_high"] < 1 else "undecided"


def _bias_table(model: str, records: list[Record]) -> Table:
    columns = verbatim("method", "quantity")
    columns |= {"steps": number("steps", "d"), "bias": interval("bias", ".2g")}
    return Table.of(
        f"{model}: the bias of fewer steps, against the full count (95% intervals in brackets)", records, columns
    )


def _calibration_table(model: str, records: list[Record]) -> Table:
    def measured(key: str) -> Column:
        return lambda record: None if record[key] is None else with_error(record[key], record[f"{key}_stderr"])

    columns = verbatim("method") | {"lead": number("lead", ".2f")}
    columns |= {"CRPS": measured("crps"), "spread / skill": measured("spread_skill")}
    return Table.of(f"{model}: calibration (± is one standard error)", records, columns)


def _ensemble_table(model: str, records: list[Record]) -> Table:
    columns = verbatim("method")
    columns |= {"field variance": number("field_variance"), "variance reduction": interval("field_vrf")}
    columns |= {f"{scope} (s)": number(f"{scope}_seconds") for scope in SCOPES}
    columns |= {"full vs IID": number("full_overhead", "+.1%"), "noise share": number("noise_share", ".2%")}
    return Table.of(f"{model}: the ensemble-mean field, and the time for each context", records, columns)
