"""What a report shows of scores and predictions, and the figures by which a model of fields is judged."""

import json
import warnings
from operator import itemgetter
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure

from dqmc.apps.forecasts.maps import EDGES
from dqmc.apps.forecasts.scorecard import Scores, position_text, scorecard_figure, with_error_bar
from dqmc.apps.forecasts.storing import estimates_in_row, from_arrays
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.estimators.ratios import Interval
from dqmc.estimators.result import Result
from dqmc.formatting import with_error
from dqmc.reporting import curves
from dqmc.reporting.images import Arrays, show
from dqmc.reporting.records import Record
from dqmc.reporting.results import Row, Run
from dqmc.reporting.series import Series
from dqmc.reporting.studies import Figures, StudyReport
from dqmc.reporting.tables import Table, interval, number, verbatim
from dqmc.studies.study import COSTS

# A table ends here, and refers to results.json.
MAX_LINES = 240
# A line of fewer values than this has a marker at each.
MAX_MARKED = 32


class ScoresReport(StudyReport):
    """Seeds are not pooled, since they have the same cases."""

    name = "scores"

    def records(self, series: Series, section: list[Series]) -> list[Record]:
        """One for each row. With an IID run of the same cases, it also has the paired difference from that run."""
        run = series.runs[0]
        against_independent = {} if series.is_iid else _against_independent(run)
        differences = _differences(run, series.baseline.runs[0]) if series.baseline else {}
        records = []
        for row in series.rows:
            at = ", ".join(f"{axis}={position_text(position)}" for axis, position in row["at"].items())
            record = {"method": series.label, "quantity": row["quantity"], "variable": row["variable"], "at": at}
            record |= {key: row.get(key) for key in ("lead", "n", "mean", "stderr", "low", "high", "baseline", *COSTS)}
            if "uncalibrated" in row:
                record["uncalibrated"] = row["uncalibrated"]
            record |= against_independent.get(_place(row), {})
            record |= differences.get(_place(row), {})
            records.append(record)
        return records

    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        """One model's scores, with all methods' lines for one score together."""
        by_score: dict[tuple[Any, ...], list[Record]] = {}
        for record in filter(self.is_answer, records):
            by_score.setdefault((record["variable"], record["quantity"], record["at"]), []).append(record)
        shown = [record for of_score in by_score.values() for record in of_score]

        columns = verbatim("variable", "quantity", "at", "method") | {
            "score": lambda record: None if record["mean"] is None else with_error(record["mean"], record["stderr"]),
            "uncalibrated": number("uncalibrated"),
            "control": number("baseline"),
            "% better": interval("improvement", ".1f"),
            "minus IID": interval("difference", ".2g"),
            "worth": interval("worth"),
        }

        sizes = {"{cases:,} cases of {members} members".format(**series.runs[0].summary) for series in section}
        notes = [*sorted(sizes), "95% intervals in brackets"]
        if len(shown) > MAX_LINES:
            notes.append("the rest is in results.json")
        of_differences = [record["difference_note"] for record in shown if record.get("difference_note")]
        if of_differences:
            notes.append(f"minus IID: {of_differences[0]}")
        return [Table.of(f"{model}: scores ({'; '.join(notes)})", shown[:MAX_LINES], columns)]

    def figures(self, findings: curves.Findings, pictured: dict[str, Arrays], omissions: list[str]) -> Figures:
        """The scorecard, the figures of fields on a grid, and the first case of the variables that are on none."""
        figures: Figures = {"scorecard": scorecard_figure({each.label: each.rows for each, _ in findings})}
        figures |= field_figures(pictured)
        shown = []
        for method, arrays in pictured.items():
            for key, fields in arrays.items():
                if key.startswith("case:"):
                    shown.append((f"{key.removeprefix('case:')}\n{method}".strip(), fields))
        if shown:
            figure = Figure(figsize=(13, 2.3 * len(shown) + 0.5), layout="constrained")
            figure.suptitle("The first case", fontsize=10)
            for (label, fields), panels in zip(shown, figure.subplots(len(shown), 4, squeeze=False), strict=True):
                _example_row(figure, panels, label, fields)
            figures["lines" if "examples" in figures else "examples"] = figure
        return figures

    def is_answer(self, record: Record) -> bool:
        return bool(record["quantity"] != "rank_histogram")

    def headline(self, record: Record) -> tuple[str, Interval] | None:
        if record["quantity"] not in ("crps", "rmse", "spread_skill") or record["mean"] is None:
            return None
        return "score", Interval(record["mean"], record["low"], record["high"])


class PredictionReport(StudyReport):
    """Its result is a file."""

    name = "predict"

    def records(self, series: Series, section: list[Series]) -> list[Record]:
        summary = series.runs[0].summary
        own = {key: summary[key] for key in ("cases", "members", *COSTS, "seconds", "output")}
        return [{"method": series.label, "quantity": "members", "n": series.runs[0].config["n"], **own}]

    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        sizes = {key.replace("_", " "): number(key, ",d") for key in ("cases", "members", "network_calls")}
        return [Table.of(f"{model}: predictions", records, verbatim("method") | sizes | {"file": itemgetter("output")})]


def _place(row: Row) -> tuple[Any, ...]:
    """What identifies a row among those of one run."""
    return row["quantity"], row["variable"], *row["at"].items()


def _against_independent(run: Run) -> dict[tuple[Any, ...], Record]:
    """The improvement and the worth that the run found from its own members, with their intervals."""
    found: dict[tuple[Any, ...], Record] = {}
    for key in ("improvement", "worth"):
        for row in run.summary.get(key, ()):
            record = found.setdefault(_place(row), {})
            record |= {key: row["mean"], f"{key}_low": row["low"], f"{key}_high": row["high"]}
    return found


def _differences(run: Run, baseline: Run) -> dict[tuple[Any, ...], Record]:
    """As `dqmc.score`'s results subtract. Their refusal, or a diagnostic of theirs, becomes the note."""
    own = from_arrays(run.arrays())
    other = from_arrays(baseline.arrays())
    if own is None or other is None:
        return _differences_of_rows(run, baseline)
    no_account = Result.without_value(n=1, replicates=1)
    try:
        scores = Scores(own, no_account) - Scores(other, no_account)
    except DqmcError as error:
        return {_place(row): {"difference_note": str(error)} for row in run.rows}
    with warnings.catch_warnings(action="ignore", category=DqmcWarning):
        results = {key: scores[key] for key in scores if key != "rank_histogram"}
    return {
        _place(row): _record(row["mean"], row["low"], row["high"], results[row["quantity"]].doubt)
        for row in scores.rows(results)
        if row["low"] is not None
    }


def _differences_of_rows(run: Run, baseline: Run) -> dict[tuple[Any, ...], Record]:
    """For older results, which have a score for each block of dates and no sums."""
    if run.summary["left_out"] != baseline.summary["left_out"]:
        return {}
    baseline_rows = {_place(row): row for row in baseline.rows}
    found = {}
    for row in run.rows:
        other = baseline_rows.get(_place(row))
        if other is None or row["quantity"] == "rank_histogram":
            continue
        has_same_blocks = len(row["values"]) == len(other["values"]) > 1
        if has_same_blocks and np.isfinite(np.array([row["values"], other["values"]], float)).all():
            own_estimates = estimates_in_row(row["mean"], row["values"])
            result = with_error_bar(own_estimates, estimates_in_row(other["mean"], other["values"]))
            low, high = result.interval()
            found[_place(row)] = _record(float(result.value), float(low), float(high), result.doubt)
    return found


def _record(change: float, low: float, high: float, note: str | None) -> Record:
    return {"difference": change, "difference_low": low, "difference_high": high, "difference_note": note}


def _example_row(figure: Figure, panels: Any, label: str, fields: np.ndarray) -> None:
    """One row of panels. All but the spread share a scale of colours."""
    low, high = np.nanquantile(fields[:3], [0, 1]) if np.isfinite(fields[:3]).any() else (0, 1)
    for panel, field, title in zip(panels, fields, ("truth", "one member", "mean", "spread"), strict=True):
        panel.set_title(title, fontsize=10)
        if field.ndim == 1:
            panel.plot(field, marker="." if len(field) < MAX_MARKED else None, linewidth=1)
            continue
        colours = {"cmap": "magma", "vmin": 0} if title == "spread" else {"vmin": low, "vmax": high}
        image = show(panel, field, field.shape, **colours)
        if title in ("mean", "spread"):
            figure.colorbar(image, ax=panel)
    panels[0].set_ylabel(label, fontsize=9)


# The figures by which a model of fields is judged, from the arrays of `dqmc.apps.forecasts.maps`.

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
        for index, own in enumerate(methods):
            # A mean square for each wavenumber, which add up to the variance of a field.
            power = own.array("spectrum")[:, 1:] / (own.axes["cases"] * own.array("example")[0].size)
            truth, members, mean = np.where(power > 0, power, np.nan)
            wavelengths = 2 * (len(truth) + 1) / np.arange(1, len(truth) + 1)
            if not index:
                above.plot(wavelengths, truth, color="black", linewidth=2.5, label="truth")
            for panel, unit in ((above, 1), (below, truth)):
                panel.plot(wavelengths, members / unit, color=f"C{index}", label=f"members: {own.method}")
                panel.plot(wavelengths, mean / unit, color=f"C{index}", linestyle=":", label="their mean")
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
        for index, (label, counts) in enumerate(curves.items()):
            beyond, total = counts[::-1].cumsum()[::-1][1:], counts.sum()
            shares = f"{counts[1] / total:.0%} at 0" + (f", {counts[0] / total:.0%} below" if counts[0] else "")
            style = {"color": f"C{index - 1}"} if index else {"color": "black", "linewidth": 2.5}
            shown = (beyond >= MIN_BEYOND) & (edges > 0)
            panel.plot(edges[shown], beyond[shown] / total, label=f"{label} ({shares})", **style)
        panel.set(yscale="log", xlabel=methods[0].name, ylabel="share of values above", xlim=(0, None))
        _finish(panel)
    return figure
