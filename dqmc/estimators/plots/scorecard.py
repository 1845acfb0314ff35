"""A scorecard as a figure, for one run or for several side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

TITLES = {"rmse": "RMSE", "mae": "MAE", "crps": "CRPS", "fair_crps": "fair CRPS", "spread_skill": "spread / skill"}
TITLES |= {"brier": "Brier score", "rank_histogram": "rank histogram"}
SHOWN = ("rmse", "crps", "spread_skill", "brier", "rank_histogram")
MOST_VARIABLES, MOST_POINTS = 8, 32
Rows = list[dict[str, Any]]


def scorecard_figure(runs: Mapping[str, Rows]) -> Any:
    """A row of panels for each variable. Several axes are laid out in turn, apart from one run's map."""
    from matplotlib.figure import Figure

    everything = [row for rows in runs.values() for row in rows]
    variables = list(dict.fromkeys(row["variable"] for row in everything))[:MOST_VARIABLES]
    keys = [key for key in SHOWN if any(row["quantity"] == key for row in everything)]
    figure = Figure(figsize=(3.1 * len(keys), 2.5 * len(variables) + 0.5), layout="constrained")
    panels = figure.subplots(len(variables), len(keys), squeeze=False)
    for (i, j), panel in np.ndenumerate(panels):
        panel.set_title(
            f"{TITLES[keys[j]]}{f' of {variables[i]}' if variables[i] else ''}", fontsize=10, parse_math=False
        )
        for number, (label, rows) in enumerate(runs.items()):
            if own := [row for row in rows if (row["variable"], row["quantity"]) == (variables[i], keys[j])]:
                is_map = len(runs) == 1 and len(own[0]["at"]) == 2 and len(own) > MOST_POINTS
                draw = _ranks if keys[j] == "rank_histogram" else _map if is_map else _points
                draw(panel, own, label, (number - (len(runs) - 1) / 2) / (len(runs) + 3))
        if keys[j] == "spread_skill" and not panel.images and panel.get_ylim()[1] > 0.3:
            panel.axhline(1, color="0.5", linewidth=1, zorder=0)
    if any(runs):
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], dtype=float)


def _points(panel: Any, rows: Rows, label: str, offset: float) -> None:
    mean, places = _column(rows, "mean"), np.arange(len(rows))
    is_curve = len(rows[0]["at"]) == 1 and not any(isinstance(at, str) for at in rows[0]["at"].values())
    style = {"marker": "o", "markersize": 4, "linestyle": "-" if is_curve else ""}
    panel.errorbar(places + offset, mean, _column(rows, "high") - mean, label=label, **style)
    if (
        not np.isnan(control := _column(rows, "baseline")).all()
        and "control" not in panel.get_legend_handles_labels()[1]
    ):
        panel.plot(places, control, "k_", markersize=24, label="control")
    shown = places[:: math.ceil(len(rows) / 6)]
    ticks = ["\n".join(f"{at:g}" if isinstance(at, float) else str(at) for at in rows[i]["at"].values()) for i in shown]
    panel.set_xticks(shown, ticks, parse_math=False)
    panel.set_xlim(-0.5, len(rows) - 0.5)
    panel.set_xlabel(", ".join(rows[0]["at"]), parse_math=False)
    panel.grid(alpha=0.25)


def _map(panel: Any, rows: Rows, label: str, offset: float) -> None:
    down, across = rows[0]["at"]
    image = _column(rows, "mean").reshape(len({row["at"][down] for row in rows}), -1)
    panel.figure.colorbar(panel.imshow(image, aspect="auto", interpolation="nearest"), ax=panel)
    panel.set(xticks=[], yticks=[])
    panel.set_xlabel(across, parse_math=False)
    panel.set_ylabel(down, parse_math=False)


def _ranks(panel: Any, rows: Rows, label: str, offset: float) -> None:
    """As a density, since runs may rank among different numbers of members. A calibrated model is flat at 1."""
    count = len({row["at"]["rank"] for row in rows})
    shares = np.nanmean(_column(rows, "mean").reshape(count, -1), axis=1)
    panel.stairs(count * shares, np.linspace(0, 1, count + 1), baseline=None, linewidth=1.5, label=label)
    panel.axhline(shares.sum().round(), color="0.5", linewidth=1, zorder=0)
    panel.set(xlabel="the truth's rank, as a share")
