"""The return-level plot."""

from collections.abc import Mapping, Sequence
from typing import Any


def return_levels(runs: Mapping[str, Sequence[Mapping[str, Any]]], quantity: str = "score") -> Any:
    """For each labelled run, its rows' thresholds against 1 / probability, with a 95% band."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    for label, rows in runs.items():
        rows = [row for row in rows if row["low"]]
        levels = [row["threshold"] for row in rows]
        mean, low, high = ([1 / row[key] for row in rows] for key in ("mean", "low", "high"))
        (line,) = panel.plot(mean, levels, label=label or None)
        panel.fill_betweenx(levels, high, low, color=line.get_color(), alpha=0.2, linewidth=0)
    if not any(row["low"] for rows in runs.values() for row in rows):  # an empty axis cannot be logarithmic
        panel.set_xlim(1, 10)
    panel.set(xscale="log", xlabel="return period, in samples of the model (with a 95% band)")
    panel.set_ylabel(quantity, parse_math=False)
    panel.grid(alpha=0.25)
    if any(runs):
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
