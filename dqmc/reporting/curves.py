"""Figures of errors: against N, against the forecast's lead, and against the solver's steps."""

import math
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from dqmc.reporting.records import bias_records, calibration_records, field_curve
from dqmc.reporting.series import Series
from dqmc.studies.fields import SPREAD

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#D55E00", "#E69F00", "#0072B2", "#56B4E9", "#009E73", "#CC79A7", "#000000")
MARKERS = "os^vDP"
TITLES = {"maer": "MAER", "mssim_loss": "MSSIM loss", "laplacian_rmse": "Laplacian RMSE"}
TITLES |= {"crps": "CRPS", "spread_skill": "spread / skill", SPREAD: f"{SPREAD}, as a variance"}


def panels_for(
    quantities: list[str], lines: int, size: tuple[float, float]
) -> tuple[Figure, Iterator[tuple[str, Any]]]:
    columns = min(len(quantities), 3)
    rows = math.ceil(len(quantities) / columns)
    figure = Figure(figsize=(max(size[0] * columns, 7), size[1] * rows + 0.12 * lines), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(quantities))]
    for quantity, panel in zip(quantities, axes, strict=True):
        panel.set_title(TITLES.get(quantity, quantity))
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


def _errors(series: Series, quantity: str) -> tuple[str, list[tuple[int, float]]]:
    """The name of the measure, and its value at each size where it has one."""
    rows = series.rows_of(quantity)
    if not rows:
        return "RSD", field_curve(series, quantity)
    measure = "rsd" if rows[0]["rmse"] is None else "rmse"
    return measure.upper(), [(row["n"], row[measure]) for row in rows if row[measure]]


def convergence_figure(section: list[Series], quantities: list[str]) -> Figure | None:
    figure, panels = panels_for(quantities, len(section), (4.5, 4.4))
    for quantity, panel in panels:
        curves = []
        for index, series in enumerate(section):
            measure, points = _errors(series, quantity)
            if points:
                panel.loglog(*zip(*points, strict=True), **line_style(index, series))
                panel.set(xlabel="samples in a replicate, N", ylabel=measure)
                curves.append(points)
        if curves:
            panel.set_xscale("log", base=2)
            first, error = max((curve[0] for curve in curves), key=lambda point: point[1])
            last = max(curve[-1][0] for curve in curves)
            for rate, name in ((0.5, "1/√N"), (1.0, "1/N")) if last > first else ():
                end = error * (first / last) ** rate
                panel.plot([first, last], [error, end], ":", color="0.5", linewidth=1, zorder=0)
                panel.annotate(name, (last, end), (5, -3), textcoords="offset points", color="0.4", fontsize=9)
            panel.margins(x=0.08)
    return with_legend(figure)


def stability_figure(section: list[Series], quantities: list[str]) -> Figure | None:
    figure, panels = panels_for(quantities, len(section), (4.0, 3.5))
    for quantity, panel in panels:
        for index, series in enumerate(section):
            rows, style = [row for row in series.rows_of(quantity) if row["rsd"]], line_style(index, series)
            leads = [row["lead"] for row in rows]
            if rows:
                panel.semilogy(leads, [row["rsd"] for row in rows], **style)
                panel.set(xlabel="forecast lead", ylabel="RSD (95% band over contexts)", xticks=leads)
            if rows and rows[0]["rsd_interval"]:
                low, high = zip(*(row["rsd_interval"] for row in rows), strict=True)
                panel.fill_between(leads, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return with_legend(figure)


def bias_figure(section: list[Series], quantities: list[str]) -> Figure | None:
    figure, panels = panels_for(quantities, len(section), (4.5, 3.8))
    for quantity, panel in panels:
        for index, series in enumerate(section):
            if found := [record for record in bias_records(series) if record["quantity"] == quantity]:
                style, steps = line_style(index, series), [record["steps"] for record in found]
                panel.semilogx(steps, [record["bias"] for record in found], **style)
                if found[0]["stderr"] is not None:
                    ends = ([record[f"bias_{end}"] for record in found] for end in ("low", "high"))
                    panel.vlines(steps, *ends, color=style["color"])
                panel.set_xticks(steps, [str(count) for count in steps])
        panel.axhline(0, color="0.5", linewidth=1, zorder=0)
        panel.minorticks_off()
        panel.set(xlabel="solver steps", ylabel="bias against the full count (95%)")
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
                panel.set(xlabel="forecast lead", ylabel="value, with one standard error", xticks=leads)
    return with_legend(figure)
