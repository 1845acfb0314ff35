"""What a report shows of scores over cases."""

from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dqmc.estimators.result import t_quantile, with_error
from dqmc.estimators.scores.figure import scorecard_figure
from dqmc.reporting.images import show
from dqmc.reporting.pictures import Arrays
from dqmc.reporting.records import Record
from dqmc.reporting.results import Row
from dqmc.reporting.series import Series
from dqmc.reporting.tables import Column, Table, interval, number
from dqmc.studies.study import COSTS

MOST_LINES = 240


def _place(row: Row) -> tuple[Any, ...]:
    return row["quantity"], row["variable"], *row["at"].items()


def score_records(series: Series) -> list[Record]:
    """With an IID run of the same cases, each score also has its paired difference from that run's."""
    worth = {_place(row): row for row in series.runs[0].summary["worth"]}
    twins = {_place(row): row for row in series.baseline.rows} if series.baseline else {}
    records = []
    for row in series.rows:
        at = ", ".join(
            f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in row["at"].items()
        )
        record = {"method": series.label, "quantity": row["quantity"], "variable": row["variable"], "at": at}
        record |= {key: row.get(key) for key in ("lead", "n", "mean", "stderr", "low", "high", "baseline", *COSTS)}
        if (found := worth.get(_place(row))) and not series.is_iid:
            record |= {"worth": found["mean"], "worth_low": found["low"], "worth_high": found["high"]}
        if (twin := twins.get(_place(row))) and row["quantity"] != "rank_histogram":
            record |= _difference(row, twin)
        records.append(record)
    return records


def _difference(row: Row, twin: Row) -> Record:
    """From runs of consecutive cases, widened as the row's own error is for what correlation those leave."""
    own, other = (np.array(each["values"], float) for each in (row, twin))
    if not (row["stderr"] and own.shape == other.shape and np.isfinite(own - other).all() and own.std()):
        return {}
    change, reach = row["mean"] - twin["mean"], t_quantile(len(own)) * row["stderr"] * (own - other).std() / own.std()
    return {"difference": change, "difference_low": change - reach, "difference_high": change + reach}


def score_table(model: str, section: list[Series], records: list[Record]) -> Table:
    shown = [record for record in records if record["quantity"] != "rank_histogram"]
    order = {
        key: place for place, key in enumerate(dict.fromkeys(map(itemgetter("variable", "quantity", "at"), shown)))
    }
    shown.sort(key=lambda record: order[record["variable"], record["quantity"], record["at"]])
    columns: dict[str, Column] = {key: itemgetter(key) for key in ("variable", "quantity", "at", "method")}
    columns["score"] = lambda record: None if record["mean"] is None else with_error(record["mean"], record["stderr"])
    columns |= {"control": number("baseline"), "minus IID": interval("difference", ".2g"), "worth": interval("worth")}
    sizes = {"{cases:,} cases of {members} members".format(**series.runs[0].summary) for series in section}
    notes = [*sorted(sizes), "95% intervals in brackets", *["the rest is in results.json"] * (len(shown) > MOST_LINES)]
    return Table.of(f"{model}: scores ({'; '.join(notes)})", shown[:MOST_LINES], columns)


def score_figures(section: list[Series], pictured: dict[str, Arrays]) -> dict[str, Figure | None]:
    figures: dict[str, Figure | None] = {"scorecard": scorecard_figure({each.label: each.rows for each in section})}
    shown = [
        (f"{key.removeprefix('case:')}\n{label}".strip(), fields)
        for label, arrays in pictured.items()
        for key, fields in arrays.items()
        if key.startswith("case:")
    ]
    if shown:
        figures["examples"] = figure = Figure(figsize=(13, 2.3 * len(shown) + 0.5), layout="constrained")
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
