"""What a report shows of scores over cases."""

import warnings
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dqmc.apps.forecasts.figures import field_figures
from dqmc.apps.forecasts.plots import position_text, scorecard_figure
from dqmc.apps.forecasts.scorecard import Scores, with_error_bar
from dqmc.apps.forecasts.storing import estimates_in_row, from_arrays
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.estimators.result import Result
from dqmc.formatting import with_error
from dqmc.reporting.images import show
from dqmc.reporting.pictures import Arrays
from dqmc.reporting.records import Record
from dqmc.reporting.results import Row, Run
from dqmc.reporting.series import Series
from dqmc.reporting.tables import Column, Table, interval, number
from dqmc.studies.study import COSTS

# A table ends here, and refers to results.json.
MAX_LINES = 240
# A line of fewer values than this has a marker at each.
MAX_MARKED = 32


def _place(row: Row) -> tuple[Any, ...]:
    """What identifies a row among those of one run."""
    return row["quantity"], row["variable"], *row["at"].items()


def score_records(series: Series) -> list[Record]:
    """One record for each row. With an IID run of the same cases, it also has the paired difference from that run."""
    run = series.runs[0]
    against_independent = {} if series.is_iid else _against_independent(run)
    differences = _differences(run, series.baseline.runs[0]) if series.baseline else {}
    records = []
    for row in series.rows:
        at = ", ".join(f"{axis}={position_text(position)}" for axis, position in row["at"].items())
        record = {"method": series.label, "quantity": row["quantity"], "variable": row["variable"], "at": at}
        record |= {key: row.get(key) for key in ("lead", "n", "mean", "stderr", "low", "high", "baseline", *COSTS)}
        if "uncalibrated" in row:
            record["uncalibrated"] = row["uncalibrated"]
        record |= against_independent.get(_place(row), {})
        record |= differences.get(_place(row), {})
        records.append(record)
    return records


def _against_independent(run: Run) -> dict[tuple[Any, ...], Record]:
    """The improvement and the worth that the run found from its own members, with their intervals."""
    found: dict[tuple[Any, ...], Record] = {}
    for key in ("improvement", "worth"):
        for row in run.summary.get(key, ()):
            record = found.setdefault(_place(row), {})
            record |= {key: row["mean"], f"{key}_low": row["low"], f"{key}_high": row["high"]}
    return found


def _differences(run: Run, baseline: Run) -> dict[tuple[Any, ...], Record]:
    """As `dqmc.score`'s results subtract. Their refusal, or a diagnostic of theirs, becomes the note."""
    own = from_arrays(run.arrays())
    other = from_arrays(baseline.arrays())
    if own is None or other is None:
        return _differences_of_rows(run, baseline)
    no_account = Result.without_value(n=1, replicates=1)
    try:
        scores = Scores(own, no_account) - Scores(other, no_account)
    except DqmcError as error:
        return {_place(row): {"difference_note": str(error)} for row in run.rows}
    with warnings.catch_warnings(action="ignore", category=DqmcWarning):
        results = {key: scores[key] for key in scores if key != "rank_histogram"}
    return {
        _place(row): _record(row["mean"], row["low"], row["high"], results[row["quantity"]].doubt)
        for row in scores.rows(results)
        if row["low"] is not None
    }


def _differences_of_rows(run: Run, baseline: Run) -> dict[tuple[Any, ...], Record]:
    """For older results, which have a score for each block of dates and no sums."""
    if run.summary["left_out"] != baseline.summary["left_out"]:
        return {}
    baseline_rows = {_place(row): row for row in baseline.rows}
    found = {}
    for row in run.rows:
        other = baseline_rows.get(_place(row))
        if other is None or row["quantity"] == "rank_histogram":
            continue
        has_same_blocks = len(row["values"]) == len(other["values"]) > 1
        if has_same_blocks and np.isfinite(np.array([row["values"], other["values"]], float)).all():
            own_estimates = estimates_in_row(row["mean"], row["values"])
            result = with_error_bar(own_estimates, estimates_in_row(other["mean"], other["values"]))
            low, high = result.interval()
            found[_place(row)] = _record(float(result.value), float(low), float(high), result.doubt)
    return found


def _record(change: float, low: float, high: float, note: str | None) -> Record:
    return {"difference": change, "difference_low": low, "difference_high": high, "difference_note": note}


def score_table(model: str, section: list[Series], records: list[Record]) -> Table:
    """One model's scores, with all methods' lines for one score together."""
    by_score: dict[tuple[Any, ...], list[Record]] = {}
    for record in records:
        if record["quantity"] != "rank_histogram":
            by_score.setdefault((record["variable"], record["quantity"], record["at"]), []).append(record)
    shown = [record for of_score in by_score.values() for record in of_score]

    columns: dict[str, Column] = {key: itemgetter(key) for key in ("variable", "quantity", "at", "method")}
    columns |= {
        "score": lambda record: None if record["mean"] is None else with_error(record["mean"], record["stderr"]),
        "uncalibrated": number("uncalibrated"),
        "control": number("baseline"),
        "% better": interval("improvement", ".1f"),
        "minus IID": interval("difference", ".2g"),
        "worth": interval("worth"),
    }

    sizes = {"{cases:,} cases of {members} members".format(**series.runs[0].summary) for series in section}
    notes = [*sorted(sizes), "95% intervals in brackets"]
    if len(shown) > MAX_LINES:
        notes.append("the rest is in results.json")
    of_differences = [record["difference_note"] for record in shown if record.get("difference_note")]
    if of_differences:
        notes.append(f"minus IID: {of_differences[0]}")
    return Table.of(f"{model}: scores ({'; '.join(notes)})", shown[:MAX_LINES], columns)


def score_figures(section: list[Series], pictured: dict[str, Arrays]) -> dict[str, Figure | None]:
    """The scorecard, the figures of fields on a grid, and the first case of the variables that are on none."""
    figures: dict[str, Figure | None] = {"scorecard": scorecard_figure({each.label: each.rows for each in section})}
    figures |= field_figures(pictured)
    shown = []
    for method, arrays in pictured.items():
        for key, fields in arrays.items():
            if key.startswith("case:"):
                shown.append((f"{key.removeprefix('case:')}\n{method}".strip(), fields))
    if shown:
        figure = Figure(figsize=(13, 2.3 * len(shown) + 0.5), layout="constrained")
        figure.suptitle("The first case", fontsize=10)
        for (label, fields), panels in zip(shown, figure.subplots(len(shown), 4, squeeze=False), strict=True):
            _example(figure, panels, label, fields)
        figures["lines" if "examples" in figures else "examples"] = figure
    return figures


def _example(figure: Figure, panels: Any, label: str, fields: np.ndarray) -> None:
    """One row of panels. All but the spread share a scale of colours."""
    low, high = np.nanquantile(fields[:3], [0, 1]) if np.isfinite(fields[:3]).any() else (0, 1)
    for panel, field, title in zip(panels, fields, ("truth", "one member", "mean", "spread"), strict=True):
        panel.set_title(title, fontsize=10)
        if field.ndim == 1:
            panel.plot(field, marker="." if len(field) < MAX_MARKED else None, linewidth=1)
            continue
        colours = {"cmap": "magma", "vmin": 0} if title == "spread" else {"vmin": low, "vmax": high}
        image = show(panel, field, field.shape, **colours)
        if title in ("mean", "spread"):
            figure.colorbar(image, ax=panel)
    panels[0].set_ylabel(label, fontsize=9)
