"""The figures by which a model of fields is judged, from the arrays of `dqmc.apps.forecasts.maps`."""

import json
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure

from dqmc.apps.forecasts.maps import EDGES
from dqmc.reporting.pictures import Arrays

# A field is drawn as rain is if its truth is never negative, and at least this share of it is 0.
DRY_SHARE = 0.02
# The curves of a distribution end where the truth has fewer values beyond than this.
MIN_BEYOND = 3
# A field that is more oblong than this is stretched.
MAX_ASPECT = 4
MISSING = "0.85"
# The characters of a legend's line that fit in a panel.
LEGEND_WIDTH = 50


class Pictured(NamedTuple):
    """One variable of one method."""

    method: str
    variable: str
    arrays: Arrays

    def array(self, kind: str) -> np.ndarray:
        return self.arrays[f"{kind}:{self.variable}"]

    @property
    def axes(self) -> dict[str, Any]:
        return dict(json.loads(str(self.array("axes"))))

    @property
    def name(self) -> str:
        return _with_units(", ".join(filter(None, [self.variable or "value", self.axes["slice"]])), self.axes["units"])

    @property
    def is_like_rain(self) -> bool:
        truth = self.array("histogram")[0]
        return bool(not truth[0] and DRY_SHARE * truth.sum() <= truth[1] < truth.sum())


def field_figures(pictured: dict[str, Arrays]) -> dict[str, Figure]:
    everyone = [
        Pictured(method, key.removeprefix("example:"), arrays)
        for method, arrays in pictured.items()
        for key in arrays
        if key.startswith("example:")
    ]
    if not everyone:
        return {}
    by_variable: dict[str, list[Pictured]] = {}
    for each in everyone:
        by_variable.setdefault(each.variable, []).append(each)
    rows = [each for methods in by_variable.values() for each in methods]
    figures = {"examples": _examples(rows), "errors": _errors(rows), "spectra": _spectra(list(by_variable.values()))}
    if rainy := [methods for methods in by_variable.values() if methods[0].is_like_rain]:
        figures["distributions"] = _distributions(rainy)
    return figures


def _with_units(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units else name


def _rows_of_maps(rows: list[Pictured], columns: int, width: float) -> tuple[Figure, list[Any]]:
    """A subfigure for each row, with room for maps that are `width` inches wide."""
    shapes = [each.array("example").shape[1:][:: -1 if each.axes["is_transposed"] else 1] for each in rows]
    heights = [width * np.clip(down / across, 1 / MAX_ASPECT, 1.5) + 1.7 for down, across in shapes]
    figure = Figure(figsize=(width * columns + 1, sum(heights)), layout="constrained")
    return figure, list(figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0])


def _draw(panel: Any, own: Pictured, field: np.ndarray, title: str, cmap: str, norm: Normalize) -> Any:
    """A `field` that is coarser than the grid holds blocks of its points."""
    axes, positions = own.axes, []
    for key, size in zip(("rows", "columns"), field.shape, strict=True):
        full = own.array(key)
        block = -(-len(full) // size)
        positions.append(np.array([full[start : start + block].mean() for start in range(0, len(full), block)]))
    (down, across), labels = positions, [axes["rows"], axes["columns"]]
    if axes["is_transposed"]:
        field, down, across, labels = field.T, across, down, labels[::-1]
    colours = colormaps[cmap].with_extremes(bad=MISSING)
    image = panel.pcolormesh(across, down, np.ma.masked_invalid(field), cmap=colours, norm=norm, rasterized=True)
    if labels[0] is None and not axes["rows_rise"]:
        panel.set_ylim(sorted(panel.get_ylim(), reverse=True))
    panel.set_box_aspect(np.clip(field.shape[0] / field.shape[1], 1 / MAX_ASPECT, 1.5))
    panel.set(title=title, xlabel=labels[1], ylabel=labels[0])
    panel.title.set_fontsize(10)
    panel.tick_params(labelsize=8)
    panel.label_outer()
    return image


def _colour_bar(part: Any, image: Any, panels: Any, label: str, **options: Any) -> Any:
    bar = part.colorbar(image, ax=panels, location="bottom", aspect=18 * np.size(panels), pad=0.03, **options)
    bar.set_label(label, parse_math=False)
    return bar


def _range(fields: np.ndarray) -> tuple[float, float]:
    known = fields[np.isfinite(fields)]
    return (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)


def _examples(rows: list[Pictured]) -> Figure:
    """A field such as temperature is mostly its mean, so a second row shows the departures from that."""
    shown = [
        (own, of_departures)
        for own in rows
        for of_departures in (False, True)
        if not (of_departures and own.is_like_rain)
    ]
    figure, parts = _rows_of_maps([own for own, _ in shown], 5, 2.6)
    for (own, of_departures), part in zip(shown, parts, strict=True):
        panels = part.subplots(1, 4 + ("condition" in own.axes), sharey=True)
        (_departures if of_departures else _example)(own, part, panels)
    return figure


def _example(own: Pictured, part: Any, panels: Any) -> None:
    axes, fields = own.axes, dict(zip(("truth", "mean", "a member", "another"), own.array("example"), strict=True))
    part.suptitle(f"{own.method}: {axes['time'] or 'the first case'}", fontsize=10, parse_math=False)
    if "condition" in axes:
        title, condition = f"condition {axes['condition']}".strip(), own.array("condition")
        if axes["condition_units"] == axes["units"] and (axes["units"] or axes["condition"] == own.variable):
            fields = {title: condition} | fields
        else:
            image = _draw(panels[0], own, condition, title, "cividis", Normalize(*_range(condition)))
            bar = _colour_bar(part, image, panels[0], _with_units(axes["condition"], axes["condition_units"]))
            bar.ax.locator_params(nbins=3)
    low, high = _range(np.array(list(fields.values())))
    colours = ("YlGnBu", PowerNorm(0.5, 0, high or 1)) if own.is_like_rain else ("viridis", Normalize(low, high))
    for panel, (title, field) in zip(panels[-len(fields) :], fields.items(), strict=True):
        image = _draw(panel, own, field, title, *colours)
    _colour_bar(part, image, panels[-len(fields) :], own.name)


def _departures(own: Pictured, part: Any, panels: Any) -> None:
    truth, mean, *members = own.array("example")
    shown = dict(zip((-4, -2, -1), ("truth", "that member", "the other"), strict=True))
    departures = np.array([truth, *members]) - mean
    sizes = np.abs(departures[np.isfinite(departures)])
    limit = (float(np.quantile(sizes, 0.995)) if sizes.size else 0) or 1
    for (place, title), field in zip(shown.items(), departures, strict=True):
        image = _draw(panels[place], own, field, f"{title} minus the mean", "RdBu_r", Normalize(-limit, limit))
    panels[-4].tick_params(labelleft=True)
    for panel in (*panels[:-4], panels[-3]):
        panel.set_axis_off()
    _colour_bar(part, image, panels, own.name, extend="both")


def _errors(rows: list[Pictured]) -> Figure:
    figure, parts = _rows_of_maps(rows, 2, 4.2)
    for own, part in zip(rows, parts, strict=True):
        count, error, variance, squared = own.array("errors")
        with np.errstate(invalid="ignore", divide="ignore"):
            bias, ratio = error / count, np.sqrt(variance / squared.clip(0))
        part.suptitle(f"{own.method}: over {own.axes['cases']:,} cases", fontsize=10, parse_math=False)
        left, right = part.subplots(1, 2, sharey=True)
        limit = _range(np.abs(bias))[1] or 1
        image = _draw(left, own, bias, "bias: the mean minus the truth", "RdBu_r", Normalize(-limit, limit))
        _colour_bar(part, image, left, own.name)
        image = _draw(right, own, ratio.clip(0.25, 4), "spread over skill", "PuOr", LogNorm(0.5, 2))
        bar = _colour_bar(part, image, right, "too sure (below 1), or too unsure", extend="both")
        bar.set_ticks([0.5, 0.7, 1, 1.4, 2], labels=["0.5", "0.7", "1", "1.4", "2"])
        bar.minorticks_off()
    return figure


def _panels(variables: list[list[Pictured]], title: str, heights: list[float]) -> tuple[Figure, Any]:
    """A column for each variable."""
    figure = Figure(figsize=(4.4 * len(variables) + 0.8, sum(heights) + 1), layout="constrained")
    figure.suptitle(title, fontsize=10)
    return figure, figure.subplots(len(heights), len(variables), squeeze=False, sharex="col", height_ratios=heights).T


def _finish(panel: Any) -> None:
    panel.grid(alpha=0.25)
    for text in panel.legend(fontsize=8, frameon=False).get_texts():
        text.set(text=fill(text.get_text(), LEGEND_WIDTH), parse_math=False)


def _spectra(variables: list[list[Pictured]]) -> Figure:
    figure, columns = _panels(variables, "Power spectra, from the cosine transform", [3, 1.5])
    for methods, (above, below) in zip(variables, columns, strict=True):
        for number, own in enumerate(methods):
            # A mean square for each wavenumber, which add up to the variance of a field.
            power = own.array("spectrum")[:, 1:] / (own.axes["cases"] * own.array("example")[0].size)
            truth, members, mean = np.where(power > 0, power, np.nan)
            wavelengths = 2 * (len(truth) + 1) / np.arange(1, len(truth) + 1)
            if not number:
                above.plot(wavelengths, truth, color="black", linewidth=2.5, label="truth")
            for panel, unit in ((above, 1), (below, truth)):
                panel.plot(wavelengths, members / unit, color=f"C{number}", label=f"members: {own.method}")
                panel.plot(wavelengths, mean / unit, color=f"C{number}", linestyle=":", label="their mean")
        above.set(yscale="log" if (power > 0).any() else "linear", ylabel="variance at each wavenumber", title=own.name)
        below.set(xscale="log", xlabel="wavelength, in grid points", ylabel="over the truth's")
        below.axhline(1, color="black", linewidth=1)
        below.xaxis.set_major_formatter("{x:g}")
        below.xaxis.set_minor_formatter("")
        below.set_xticks(2.0 ** np.arange(1, int(np.log2(wavelengths[0])) + 1))
        below.invert_xaxis()
        below.grid(alpha=0.25)
        _finish(above)
    return figure


def _distributions(variables: list[list[Pictured]]) -> Figure:
    figure, panels = _panels(variables, "How often each value is exceeded, over all points and cases", [3])
    edges = EDGES.numpy()
    for methods, (panel,) in zip(variables, panels, strict=True):
        curves = {"truth": methods[0].array("histogram")[0]}
        curves |= {f"members: {own.method}": own.array("histogram")[1] for own in methods}
        for number, (label, counts) in enumerate(curves.items()):
            beyond, total = counts[::-1].cumsum()[::-1][1:], counts.sum()
            shares = f"{counts[1] / total:.0%} at 0" + (f", {counts[0] / total:.0%} below" if counts[0] else "")
            style = {"color": f"C{number - 1}"} if number else {"color": "black", "linewidth": 2.5}
            shown = (beyond >= MIN_BEYOND) & (edges > 0)
            panel.plot(edges[shown], beyond[shown] / total, label=f"{label} ({shares})", **style)
        panel.set(yscale="log", xlabel=methods[0].name, ylabel="share of values above", xlim=(0, None))
        _finish(panel)
    return figure
