"""A scorecard as a figure, for one run or for several side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dqmc.formatting import format_number

# The scores that get a column of panels, in order, and their titles.
TITLES = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "spread_skill": "spread / skill",
    "brier": "Brier score",
    "rank_histogram": "rank histogram",
}
AXIS_LABELS = {
    "rmse": "root mean square error",
    "crps": "continuous ranked\nprobability score",
    "spread_skill": "spread over the mean's error",
    "brier": "squared error of the probability",
    "rank_histogram": "frequency (1 is calibrated)",
}
MAX_VARIABLES = 8
# One run's score at more places than this, along two axes, is drawn as a map.
MAX_POINTS = 32
MAX_TICKS = 6
# An axis of spread / skill that ends below this gets no line at 1, which would squeeze its points together.
MIN_TOP_FOR_LINE = 0.3
Rows = list[dict[str, Any]]


def scorecard_figure(runs: Mapping[str, Rows]) -> Any:
    """From each labelled run's `Scores.rows()`: a row of panels for each variable, and a column for each score."""
    from matplotlib.figure import Figure

    everything = [row for rows in runs.values() for row in rows]
    variables = list(dict.fromkeys(row["variable"] for row in everything))[:MAX_VARIABLES]
    scores = [score for score in TITLES if any(row["quantity"] == score for row in everything)]
    figure = Figure(figsize=(3.3 * len(scores), 2.5 * len(variables) + 0.5), layout="constrained")
    panels = figure.subplots(len(variables), len(scores), squeeze=False)
    for (i, j), panel in np.ndenumerate(panels):
        _fill_panel(panel, runs, variables[i], scores[j])
    has_labels = any(runs)
    if has_labels:
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _fill_panel(panel: Any, runs: Mapping[str, Rows], variable: str | None, score: str) -> None:
    title = f"{TITLES[score]} of {variable}" if variable else TITLES[score]
    panel.set_title(title, fontsize=10, parse_math=False)
    panel.set_ylabel(AXIS_LABELS[score], fontsize=9)
    for number, (label, all_rows) in enumerate(runs.items()):
        rows = [row for row in all_rows if row["variable"] == variable and row["quantity"] == score]
        if not rows:
            continue
        if score == "rank_histogram":
            _ranks(panel, rows, label)
        elif len(runs) == 1 and len(rows[0]["at"]) == 2 and len(rows) > MAX_POINTS:
            _map(panel, rows)
        else:
            from_middle = number - (len(runs) - 1) / 2
            _points(panel, rows, label, offset=from_middle / (len(runs) + 3))
    if score == "spread_skill" and not panel.images and panel.get_ylim()[1] > MIN_TOP_FOR_LINE:
        panel.axhline(1, color="0.5", linewidth=1, zorder=0)


def position_text(position: Any) -> str:
    """A place along a kept axis, such as a lead or a region's name."""
    return format_number(position, "g") if isinstance(position, float) else str(position)


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], dtype=float)


def _points(panel: Any, rows: Rows, label: str, offset: float) -> None:
    """With 95% intervals, and `offset` sideways from other runs' points. Several axes are laid out in turn."""
    mean = _column(rows, "mean")
    places = np.arange(len(rows))
    is_curve = len(rows[0]["at"]) == 1 and not any(isinstance(at, str) for at in rows[0]["at"].values())
    style = {"marker": "o", "markersize": 4, "linestyle": "-" if is_curve else ""}
    panel.errorbar(places + offset, mean, _column(rows, "high") - mean, label=label, **style)
    control = _column(rows, "baseline")
    _, drawn = panel.get_legend_handles_labels()
    if not np.isnan(control).all() and "control" not in drawn:
        panel.plot(places, control, "k_", markersize=24, label="control")
    shown = places[:: math.ceil(len(rows) / MAX_TICKS)]
    ticks = ["\n".join(map(position_text, rows[i]["at"].values())) for i in shown]
    panel.set_xticks(shown, ticks, parse_math=False)
    panel.set_xlim(-0.5, len(rows) - 0.5)
    panel.set_xlabel(", ".join(rows[0]["at"]), parse_math=False)
    panel.grid(alpha=0.25)


def _map(panel: Any, rows: Rows) -> None:
    down, across = rows[0]["at"]
    image = _column(rows, "mean").reshape(len({row["at"][down] for row in rows}), -1)
    panel.figure.colorbar(panel.imshow(image, aspect="auto", interpolation="nearest"), ax=panel)
    panel.set(xticks=[], yticks=[])
    panel.set_xlabel(across, parse_math=False)
    panel.set_ylabel(down, parse_math=False)


def _ranks(panel: Any, rows: Rows, label: str) -> None:
    """As a density, since runs may rank among different numbers of members. A calibrated model is flat at 1."""
    count = len({row["at"]["rank"] for row in rows})
    shares = np.nanmean(_column(rows, "mean").reshape(count, -1), axis=1)
    panel.stairs(count * shares, np.linspace(0, 1, count + 1), baseline=None, linewidth=1.5, label=label)
    panel.axhline(shares.sum().round(), color="0.5", linewidth=1, zorder=0)
    panel.set(xlabel="the truth's rank, as a share")
