"""Figures of errors: against N, against the forecast's lead, and against the solver's steps."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from dqmc.estimators.ratios import Interval
from dqmc.formatting import with_interval
from dqmc.reporting.records import Record, bias_records, calibration_records, field_curve
from dqmc.reporting.series import Series
from dqmc.studies.convergence import SPREAD

# Each series with its records.
Findings = list[tuple[Series, list[Record]]]
Points = Sequence[tuple[float, Interval]]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^vDP"
# Our own tasks' and studies' quantities, in words.
TITLES = {
    "squared_norm": "mean squared norm",
    "pixel_mean": "mean pixel value",
    "maer": "mean absolute error ratio (MAER)",
    "mssim_loss": "structural similarity (MSSIM) loss",
    "laplacian_rmse": "error of the Laplacian",
    "rmse": "root mean square error",
    "mae": "mean absolute error",
    "crps": "continuous ranked probability score",
    "spread_skill": "spread over skill",
    "frechet": "Fréchet distance",
    "kid": "KID",
    SPREAD: f"{SPREAD}, as a variance",
}
ERRORS = {"rmse": TITLES["rmse"], "rsd": "standard deviation over replicates"}
# The bands of very few replicates would flatten the curves, so an axis ends within this factor of them.
BAND_REACH = 4
MAX_SIZE_TICKS = 6


def panels_for(
    quantities: list[str], lines: int, size: tuple[float, float]
) -> tuple[Figure, Iterator[tuple[str, Any]]]:
    columns = min(len(quantities), 3)
    rows = math.ceil(len(quantities) / columns)
    figure = Figure(
        figsize=(max(size[0] * columns, 7), size[1] * rows + 0.12 * lines), layout=ConstrainedLayoutEngine(wspace=0.06)
    )
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(quantities))]
    for quantity, panel in zip(quantities, axes, strict=True):
        name, of, variable = quantity.partition(" of ")
        panel.set_title(TITLES.get(name, name) + of + variable, fontsize=11)
        panel.grid(alpha=0.25)
    return figure, zip(quantities, axes, strict=True)


def line_style(index: int, series: Series) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4,
        "linestyle": "--" if series.is_iid else "-",
        "label": series.label,
    }


def with_legend(figure: Figure) -> Figure | None:
    entries = {line.get_label(): line for panel in figure.axes for line in panel.lines}
    entries = {label: line for label, line in entries.items() if not str(label).startswith("_")}
    if not entries:
        return None
    longest = max(len(str(label)) for label in entries)
    columns = max(min(int(figure.get_figwidth() * 13 / (longest + 7)), 4), 1)
    figure.legend(handles=list(entries.values()), loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def interval_in(record: Record, key: str) -> Interval:
    return Interval(record[key], record.get(f"{key}_low"), record.get(f"{key}_high"))


def draw_curve(panel: Any, points: Points, style: dict[str, Any]) -> Any:
    """A line in the band of its intervals. A single point has a bar."""
    x = [position for position, _ in points]
    value, low, high = np.array([interval for _, interval in points], dtype=float).T
    panel.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0 if len(x) > 1 else 6)
    return panel.plot(x, value, **style)[0]


def _scale_errors(panel: Any, measure: str, curves: list[Points]) -> None:
    panel.set_yscale("log")
    intervals = [interval for points in curves for _, interval in points]
    values, (bottom, top) = [interval.value for interval in intervals], panel.get_ylim()
    panel.set_ylim(max(bottom, min(values) / BAND_REACH), min(top, max(values) * BAND_REACH))
    has_band = any(interval.high is not None for interval in intervals)
    panel.set_ylabel(ERRORS[measure] + "\n(bands: 95% intervals)" * has_band)


def _errors(series: Series, records: list[Record], quantity: str) -> tuple[str, Points, Interval | None]:
    """The measure of the error, its value at each size where it has one, and the fitted slope."""
    own = [record for record in records if record["quantity"] == quantity]
    if not own:
        return "rsd", field_curve(series, quantity), None
    measure = "rsd" if own[0]["rmse"] is None else "rmse"
    points = [(record["n"], interval_in(record, measure)) for record in own if record[measure]]
    # A curve from single samples falls like n^-1/2 by construction, and the replicates' slope is not that of its line.
    is_constructed = measure == "rsd" and series.from_single_samples(quantity, own[-1]["n"]) is not None
    return measure, points, None if is_constructed or own[-1]["slope"] is None else interval_in(own[-1], "slope")


def draw_convergence(panel: Any, findings: Findings, quantity: str, with_names: bool) -> None:
    """The error against N, and below it a legend of the fitted slopes."""
    curves, measures, entries = [], [], {}
    for index, (series, records) in enumerate(findings):
        measure, points, slope = _errors(series, records, quantity)
        if points:
            line = draw_curve(panel, points, line_style(index, series))
            fitted = slope and f"slope {with_interval(*slope, 'z.2f')}".replace("-", "\N{MINUS SIGN}")
            if text := ": ".join(filter(None, [series.label * with_names, fitted])):
                entries[line] = text
            curves.append(points)
            measures.append(measure)
    if not curves:
        return
    sizes = sorted({n for points in curves for n, _ in points})
    ticks = sizes[:: -math.ceil(len(sizes) / MAX_SIZE_TICKS)]
    panel.set_xscale("log", base=2)
    panel.set_xticks(ticks, [f"{n:,}" for n in ticks])
    panel.set_xlabel("samples in a replicate, N")
    panel.margins(x=0.12)
    _scale_errors(panel, measures[0], curves)
    _draw_rates(panel, curves)
    if entries:
        columns = 1 if with_names else 2
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.2, "columnspacing": 1}
        panel.legend(entries, entries.values(), ncols=columns, frameon=False, fontsize=9, **below)


def _draw_rates(panel: Any, curves: list[Points]) -> None:
    """1/√N and 1/N, from the highest first point. The axis grows to hold them."""
    first, error = max(((points[0][0], points[0][1].value) for points in curves), key=lambda point: point[1])
    last = max(points[-1][0] for points in curves)
    for rate, name in ((0.5, "1/√N"), (1.0, "1/N")) if last > first else ():
        end = error * (first / last) ** rate
        panel.plot([first, last], [error, end], ":", color="0.4", linewidth=1, zorder=0)
        panel.annotate(name, (last, end), (4, -3), textcoords="offset points", color="0.4", fontsize=8)
        panel.set_ylim(bottom=min(panel.get_ylim()[0], end / 1.25))


def convergence_figure(findings: Findings, quantities: list[str]) -> Figure | None:
    """One panel's legend names the methods. Several share one that does, and each has its slopes."""
    is_single = len(quantities) == 1
    figure, panels = panels_for(quantities, len(findings), (4.8, 4.2 + 0.1 * len(findings)))
    for quantity, panel in panels:
        draw_convergence(panel, findings, quantity, with_names=is_single)
    if not is_single:
        return with_legend(figure)
    if legend := figure.axes[0].get_legend():
        longest = max(len(text.get_text()) for text in legend.get_texts())
        figure.set_figwidth(max(figure.get_figwidth(), longest / 13 + 1.5))
    return figure if legend else None


def stability_figure(findings: Findings, quantities: list[str]) -> Figure | None:
    figure, panels = panels_for(quantities, len(findings), (4.4, 3.6))
    for quantity, panel in panels:
        curves: list[Points] = []
        for index, (series, records) in enumerate(findings):
            own = [record for record in records if record["quantity"] == quantity and record["rsd"]]
            if points := [(record["lead"], interval_in(record, "rsd")) for record in own]:
                draw_curve(panel, points, line_style(index, series))
                panel.set(xlabel="forecast lead", xticks=[lead for lead, _ in points])
                curves.append(points)
        if curves:
            _scale_errors(panel, "rsd", curves)
    return with_legend(figure)


def bias_figure(findings: Findings, quantities: list[str]) -> Figure | None:
    figure, panels = panels_for(quantities, len(findings), (4.5, 3.8))
    for quantity, panel in panels:
        for index, (series, _) in enumerate(findings):
            if found := [record for record in bias_records(series) if record["quantity"] == quantity]:
                style, steps = line_style(index, series), [record["steps"] for record in found]
                panel.semilogx(steps, [record["bias"] for record in found], **style)
                if found[0]["stderr"] is not None:
                    ends = ([record[f"bias_{end}"] for record in found] for end in ("low", "high"))
                    panel.vlines(steps, *ends, color=style["color"])
                panel.set_xticks(steps, [str(count) for count in steps])
        panel.axhline(0, color="0.5", linewidth=1, zorder=0)
        panel.minorticks_off()
        panel.set(xlabel="solver steps", ylabel="bias against the full count of steps\n(bars: 95% intervals)")
    return with_legend(figure)


def calibration_figure(section: list[Series]) -> Figure | None:
    figure, panels = panels_for(["crps", "spread_skill"], len(section), (4.0, 3.5))
    for name, panel in panels:
        for index, series in enumerate(section):
            if found := [record for record in calibration_records(series) if record[name] is not None]:
                style, leads, values = line_style(index, series), [r["lead"] for r in found], [r[name] for r in found]
                panel.plot(leads, values, **style)
                errors = [record[f"{name}_stderr"] or 0 for record in found]
                panel.errorbar(leads, values, errors, linestyle="none", color=style["color"])
                panel.set(xlabel="forecast lead", ylabel="score (bars: one standard error)", xticks=leads)
    return with_legend(figure)
