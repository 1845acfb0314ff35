"""What a report shows of scores over cases."""

import warnings
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dqmc.errors import DqmcError, DqmcWarning
from dqmc.estimators.plots.scorecard import scorecard_figure
from dqmc.estimators.result import as_float64
from dqmc.estimators.scores.scorecard import Scores
from dqmc.estimators.scores.storing import run_of
from dqmc.estimators.scores.tally import Tally
from dqmc.estimators.uncertainty.serial import over_cases
from dqmc.formatting import with_error
from dqmc.reporting.images import show
from dqmc.reporting.maps import field_figures
from dqmc.reporting.pictures import Arrays
from dqmc.reporting.records import Record
from dqmc.reporting.results import Row, Run
from dqmc.reporting.series import Series
from dqmc.reporting.tables import Column, Table, interval, number
from dqmc.studies.study import COSTS

MOST_LINES = 240


def _place(row: Row) -> tuple[Any, ...]:
    return row["quantity"], row["variable"], *row["at"].items()


def score_records(series: Series) -> list[Record]:
    """With an IID run of the same cases, each score also has its paired difference from that run's."""
    summary = series.runs[0].summary
    against_iid = {key: {_place(row): row for row in summary.get(key, ())} for key in ("improvement", "worth")}
    differences = _differences(series.runs[0], series.baseline.runs[0]) if series.baseline else {}
    records = []
    for row in series.rows:
        at = ", ".join(
            f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in row["at"].items()
        )
        record = {"method": series.label, "quantity": row["quantity"], "variable": row["variable"], "at": at}
        record |= {key: row.get(key) for key in ("lead", "n", "mean", "stderr", "low", "high", "baseline", *COSTS)}
        if "uncalibrated" in row:
            record["uncalibrated"] = row["uncalibrated"]
        for key, rows in against_iid.items():
            if (found := rows.get(_place(row))) and not series.is_iid:
                record |= {key: found["mean"], f"{key}_low": found["low"], f"{key}_high": found["high"]}
        records.append(record | differences.get(_place(row), {}))
    return records


def _differences(run: Run, twin: Run) -> dict[tuple[Any, ...], Record]:
    """As `dqmc.score`'s results subtract. A difference that they refuse, or doubt, has the reason as its note."""
    own, other = (Tally.from_arrays(each.arrays()) for each in (run, twin))
    if own is None or other is None:
        return _differences_of_blocks(run, twin)
    no_run = run_of({})
    try:
        scores = Scores(own, no_run) - Scores(other, no_run)
    except DqmcError as error:
        return {_place(row): {"difference_note": str(error)} for row in run.rows}
    with warnings.catch_warnings(action="ignore", category=DqmcWarning):
        results = {key: scores[key] for key in scores if key != "rank_histogram"}
    return {
        _place(row): _record(row["mean"], row["low"], row["high"], results[row["quantity"]].doubt)
        for row in scores.rows(results)
        if row["low"] is not None
    }


def _differences_of_blocks(run: Run, twin: Run) -> dict[tuple[Any, ...], Record]:
    """Earlier releases kept only a score for each block of cases. Those then stand in for the cases."""
    if run.summary["left_out"] != twin.summary["left_out"]:
        return {}
    twins, found = {_place(row): row for row in twin.rows}, {}
    for row in (row for row in run.rows if row["quantity"] != "rank_histogram" and _place(row) in twins):
        own, other = (np.array(each["values"], float) for each in (row, twins[_place(row)]))
        if own.shape == other.shape and len(own) > 1 and np.isfinite(own - other).all():
            change, blocks = as_float64([row["mean"] - twins[_place(row)]["mean"]]), as_float64(own - other)[:, None]
            result = over_cases(change, (blocks.sum() - blocks) / (len(blocks) - 1), 1, squared=True)
            low, high = map(float, result.interval())
            found[_place(row)] = _record(change.item(), low, high, result.doubt)
    return found


def _record(change: float, low: float, high: float, note: str | None) -> Record:
    return {"difference": change, "difference_low": low, "difference_high": high, "difference_note": note}


def score_table(model: str, section: list[Series], records: list[Record]) -> Table:
    shown = [record for record in records if record["quantity"] != "rank_histogram"]
    order = {
        key: place for place, key in enumerate(dict.fromkeys(map(itemgetter("variable", "quantity", "at"), shown)))
    }
    shown.sort(key=lambda record: order[record["variable"], record["quantity"], record["at"]])
    columns: dict[str, Column] = {key: itemgetter(key) for key in ("variable", "quantity", "at", "method")}
    columns["score"] = lambda record: None if record["mean"] is None else with_error(record["mean"], record["stderr"])
    columns |= {"uncalibrated": number("uncalibrated"), "control": number("baseline")}
    columns |= {"% better": interval("improvement", ".1f"), "minus IID": interval("difference", ".2g")}
    columns["worth"] = interval("worth")
    sizes = {"{cases:,} cases of {members} members".format(**series.runs[0].summary) for series in section}
    notes = [*sorted(sizes), "95% intervals in brackets", *["the rest is in results.json"] * (len(shown) > MOST_LINES)]
    if note := next(filter(None, (record.get("difference_note") for record in shown)), None):
        notes.append(f"minus IID: {note}")
    return Table.of(f"{model}: scores ({'; '.join(notes)})", shown[:MOST_LINES], columns)


def score_figures(section: list[Series], pictured: dict[str, Arrays]) -> dict[str, Figure | None]:
    figures: dict[str, Figure | None] = {"scorecard": scorecard_figure({each.label: each.rows for each in section})}
    shown = [
        (f"{key.removeprefix('case:')}\n{label}".strip(), fields)
        for label, arrays in pictured.items()
        for key, fields in arrays.items()
        if key.startswith("case:")
    ]
    figures |= field_figures(pictured)
    if shown:
        figures["lines" if "examples" in figures else "examples"] = figure = Figure(
            figsize=(13, 2.3 * len(shown) + 0.5), layout="constrained"
        )
        figure.suptitle("The first case", fontsize=10)
        for (label, fields), panels in zip(shown, figure.subplots(len(shown), 4, squeeze=False), strict=True):
            _example(figure, panels, label, fields)
    return figures


def _example(figure: Figure, panels: Any, label: str, fields: np.ndarray) -> None:
    low, high = np.nanquantile(fields[:3], [0, 1]) if np.isfinite(fields[:3]).any() else (0, 1)
    for panel, field, title in zip(panels, fields, ("truth", "one member", "mean", "spread"), strict=True):
        panel.set_title(title, fontsize=10)
        if field.ndim == 1:
            panel.plot(field, marker="." if len(field) < 32 else None, linewidth=1)
            continue
        colours = {"cmap": "magma", "vmin": 0} if title == "spread" else {"vmin": low, "vmax": high}
        image = show(panel, field, field.shape, **colours)
        if title in ("mean", "spread"):
            figure.colorbar(image, ax=panel)
    panels[0].set_ylabel(label, fontsize=9)
