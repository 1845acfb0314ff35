"""Figures of vorticity forecasts."""

import math
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

Arrays = dict[str, np.ndarray]

# The characters of a row's label that fit beside a field, of three in a row.
LABEL_WIDTH = 20
SHOWN = "Context {}, of median difficulty; first replicate. Dots are sensors; x across, y up."


def _field_grid(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    width = 9.3 / columns
    # The layout leaves too little room for a second colour bar's label.
    figure = Figure(figsize=(10.5, 0.52 * width * rows + 0.6), layout=ConstrainedLayoutEngine(rect=(0, 0, 0.985, 1)))
    figure.suptitle(title, fontsize=10)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _draw(panel: Any, field: np.ndarray, limit: float, signed: bool = True) -> Any:
    nx, ny = field.shape
    dx, dy = 2 * math.pi / nx, math.pi / ny
    colours = {"cmap": "RdBu_r", "vmin": -limit} if signed else {"cmap": "viridis", "vmin": 0}
    panel.set(xticks=[], yticks=[])
    extent = (-dx / 2, (nx - 0.5) * dx, -dy / 2, (ny - 0.5) * dy)
    return panel.imshow(field.T, origin="lower", extent=extent, vmax=limit, **colours)


def _mark_sensors(panel: Any, content: Arrays) -> None:
    nx, ny = content["truth"].shape[1:]
    x, y = content["sensors"].T
    panel.scatter(x * 2 * math.pi / nx, y * math.pi / ny, s=2, color="black", linewidths=0)


def _limit(fields: list[np.ndarray]) -> float:
    return float(np.quantile(np.abs(fields), 0.999)) or 1.0


def snapshots(arrays: dict[str, Arrays], context: int, absolute: bool = False) -> Figure:
    """The truth, the ensemble means and their signed or `absolute` errors at the first, middle and last lead."""
    first = next(iter(arrays.values()))
    truth, count = first["truth"], len(arrays)
    figure, panels = _field_grid(1 + 2 * count, 3, SHOWN.format(context))
    errors = {label: content["mean"] - truth for label, content in arrays.items()}
    rows = [("truth", truth), *((f"mean\n{label}", content["mean"]) for label, content in arrays.items())]
    rows += [(f"error\n{label}", np.abs(error) if absolute else error) for label, error in errors.items()]
    limits = float(np.abs(truth).max()), _limit([fields for _, fields in rows[count + 1 :]])
    images = {}
    for row, (label, fields) in enumerate(rows):
        panels[row, 0].set_ylabel("\n".join(fill(part, LABEL_WIDTH) for part in label.splitlines()), fontsize=9)
        for panel, lead in zip(panels[row], (0, len(truth) // 2, -1), strict=True):
            images[row > count] = _draw(panel, fields[lead], limits[row > count], signed=row <= count or not absolute)
            if row == 0:
                panel.set_title(f"forecast lead {first['leads'][lead]:g}", fontsize=11)
                _mark_sensors(panel, first)
    figure.colorbar(images[False], ax=panels[: count + 1], label="vorticity", aspect=12 * (count + 1))
    label, ends = ("absolute error of the mean", "max") if absolute else ("mean minus truth", "both")
    figure.colorbar(images[True], ax=panels[count + 1 :], label=label, aspect=12 * count, extend=ends)
    return figure


def uncertainty(arrays: dict[str, Arrays], context: int) -> Figure:
    """At the first lead: the truth, and each method's mean, spread and standard deviation of the absolute error."""
    first = next(iter(arrays.values()))
    figure, panels = _field_grid(len(arrays), 4, f"The first lead. {SHOWN.format(context)}")
    limit = float(np.abs(first["truth"][0]).max())
    spread_limit = _limit([content["spread"][0] for content in arrays.values()])
    for row, (label, content) in zip(panels, arrays.items(), strict=True):
        row[0].set_ylabel(fill(label, LABEL_WIDTH * 3 // 4), fontsize=9)
        signed = [_draw(panel, content[name][0], limit) for panel, name in zip(row, ("truth", "mean"), strict=False)]
        _mark_sensors(row[0], content)
        names = ("spread", "error_deviation")
        positive = [
            _draw(panel, content[name][0], spread_limit, False) for panel, name in zip(row[2:], names, strict=True)
        ]
    titles = ("truth and sensors", "ensemble mean", "ensemble spread", "standard deviation\nof the absolute error")
    for panel, title in zip(panels[0], titles, strict=True):
        panel.set_title(title, fontsize=11)
    shape: dict[str, Any] = {"aspect": 12 * len(arrays), "pad": 0.02}
    figure.colorbar(signed[0], ax=panels[:, :2], label="vorticity", **shape)
    figure.colorbar(positive[0], ax=panels[:, 2:], label="standard deviation", extend="max", **shape)
    return figure
