"""The return-level plot."""

from collections.abc import Mapping, Sequence
from typing import Any


def return_levels(runs: Mapping[str, Sequence[Mapping[str, Any]]], quantity: str = "score") -> Any:
    """For each labelled run, its rows' thresholds against 1 / probability, with a 95% band."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    for label, rows in runs.items():
        rows = [row for row in rows if row["low"]]  # a probability that may be 0 has no finite return period
        levels = [row["threshold"] for row in rows]
        periods = [1 / row["mean"] for row in rows]
        shortest = [1 / row["high"] for row in rows]
        longest = [1 / row["low"] for row in rows]
        (line,) = panel.plot(periods, levels, label=label or None)
        panel.fill_betweenx(levels, shortest, longest, color=line.get_color(), alpha=0.2, linewidth=0)
    if not any(row["low"] for rows in runs.values() for row in rows):  # an empty axis cannot be logarithmic
        panel.set_xlim(1, 10)
    panel.set(xscale="log", xlabel="return period, in samples of the model (with a 95% band)")
    panel.set_ylabel(quantity, parse_math=False)
    panel.grid(alpha=0.25)
    if any(runs):
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
