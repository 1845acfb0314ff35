"""What a report shows when it compares several trainings: the scatter over their seeds, and figures by setting."""

import re
import statistics
from itertools import pairwise
from typing import Any

from matplotlib.figure import Figure

from dqmc.estimators.ratios import Interval
from dqmc.reporting.curves import Findings, draw_curve, line_style, panels_for, with_legend
from dqmc.reporting.records import Record
from dqmc.reporting.series import Series
from dqmc.reporting.tables import Column, Table, number, verbatim
from dqmc.settings import as_typed

# For each panel: what its axis shows, and a series' value.
Headlines = dict[str, tuple[str, Interval]]

# Series that differ only in these are repeats of one experiment, with other models.
SEED_KEYS = ("training.seed", "seed", "checkpoint")
SOLVER_KEYS, STEP_KEYS = ("solver", "task.scheduler"), ("solver.steps", "task.steps")
PLACE_KEYS = ("quantity", "variable", "at", "lead")
MEASURES = {"mean": "estimate", "rmse": "RMSE", "rsd": "RSD", "gain": "gain", "vrf": "variance reduction"}
MEASURES |= {"threshold": "threshold", "probability": "probability"}
MAX_FIGURES, MAX_PANELS = 4, 6
# An axis is logarithmic if its values span this factor.
WIDE_RANGE = 4
# Counts of calls that are nearer than this share a tick.
MIN_TICK_RATIO = 1.2


def columns(series: Series) -> Record:
    """For a spreadsheet to group a series' rows by."""
    choices = series.runs[0].provenance["choices"]
    parts = {group: choices.get(group) for group in ("sampler", "estimator", "solver")}
    varied = {key: value for key, value in series.differences.items() if key in series.training}
    as_cells = {key: as_typed(value) if isinstance(value, list) else value for key, value in varied.items()}
    return parts | {"checkpoint": series.settings["checkpoint"]} | as_cells


def trainings(everyone: list[Series]) -> list[Record]:
    """The record of each checkpoint's training."""
    known = {series.settings["checkpoint"]: series.runs[0].provenance.get("training") for series in everyone}
    return [{"checkpoint": digest} | training for digest, training in known.items() if training]


def over_seeds(findings: Findings, omissions: list[str]) -> list[Record]:
    """Each figure's mean and standard deviation over the models that differ only in their training's seed."""
    groups: dict[str, Findings] = {}
    for series, records in findings:
        if "training.seed" in series.training:
            answers = list(filter(series.report.is_answer, records))
            groups.setdefault(series.label_without(SEED_KEYS), []).append((series, answers))
    rows = []
    for label, group in groups.items():
        seeds = {series.settings["checkpoint"]: series.training["training.seed"] for series, _ in group}
        if len(set(seeds.values())) < 2:
            continue
        if len(set(seeds.values())) < len(seeds):
            omissions.append(
                f"{label} has several checkpoints of one training seed, so no scatter over seeds is given."
            )
            continue
        places: dict[tuple[Any, ...], dict[str, list[Record]]] = {}
        for series, records in group:
            for record in records:
                by_model = places.setdefault(tuple(map(record.get, PLACE_KEYS)), {})
                by_model.setdefault(series.settings["checkpoint"], []).append(record)
        shared = {key: value for key, value in columns(group[0][0]).items() if key not in SEED_KEYS}
        for place, by_model in places.items():
            if len(by_model) > 1:
                row = {"method": label, **dict(zip(PLACE_KEYS, place, strict=True)), "models": len(by_model)}
                rows.append(row | _scatter(list(by_model.values())) | shared)
    return rows


def _scatter(by_model: list[list[Record]]) -> Record:
    """A model that was scored with several seeds counts once, with their mean."""
    scatter: Record = {}
    for measure in MEASURES:
        if all(record.get(measure) is not None for records in by_model for record in records):
            values = [statistics.fmean(record[measure] for record in records) for records in by_model]
            scatter |= {measure: statistics.fmean(values), f"{measure}_sd": statistics.stdev(values)}
    return scatter


def seed_table(model: str, records: list[Record]) -> Table:
    def with_deviation(measure: str) -> Column:
        mean, deviation = (
            number(measure, ".6g" if measure in ("mean", "threshold") else ".3g"),
            number(f"{measure}_sd", ".2g"),
        )
        return lambda record: f"{mean(record)} (sd {deviation(record)})" if measure in record else None

    shown = dict(MEASURES)
    for better, lesser in (("rmse", "rsd"), ("gain", "vrf")):
        if all(better in record for record in records):
            del shown[lesser]
    table = verbatim("method", "quantity", "variable", "at")
    table["lead"] = lambda record: None if record["at"] else number("lead", ".2f")(record)
    table["models"] = number("models", "d")
    table |= {title: with_deviation(measure) for measure, title in shown.items()}
    return Table.of(f"{model}: over training seeds", records, table)


def _headlines(series: Series, records: list[Record]) -> Headlines:
    """Leads and other places are averaged, and then have no interval."""
    found: dict[str, tuple[str, list[Interval]]] = {}
    for record in filter(series.report.is_answer, records):
        if headline := series.report.headline(record):
            title, value = headline
            panel = " of ".join(filter(None, [record["quantity"], record.get("variable")]))
            found.setdefault(panel, (title, []))[1].append(value)

    def averaged(values: list[Interval]) -> Interval:
        return values[0] if len(values) == 1 else Interval(statistics.fmean(each.value for each in values))

    return {panel: (title, averaged(values)) for panel, (title, values) in found.items()}


def figures(findings: Findings, omissions: list[str]) -> dict[str, Figure | None]:
    """One for each training setting that the models differ in, apart from their seeds, and one for the solvers."""
    varied = [key for series, _ in findings for key in series.differences if key in series.training]
    keys = [key for key in dict.fromkeys(varied) if key not in (*SEED_KEYS, "extended_from", "init_weights")]
    if len(keys) > MAX_FIGURES:
        omissions.append(f"There are figures against the first {MAX_FIGURES} of {len(keys)} training settings.")
    headlines = [(series, _headlines(series, records)) for series, records in findings]
    names = {key: re.sub(r"[^\w.-]", "_", f"against-{key}") for key in keys[:MAX_FIGURES]}
    return {name: _against(key, keys, headlines) for key, name in names.items()} | {"calls": _against_calls(headlines)}


def _calls_per_sample(series: Series) -> int:
    """0 in the results of earlier releases."""
    return series.runs[0].provenance.get("calls_per_sample", 0)


def _against_calls(headlines: list[tuple[Series, Headlines]]) -> Figure | None:
    """If the solver or the step count is swept: one curve for each solver, in the band of its intervals."""
    headlines = [(series, found) for series, found in headlines if found and _calls_per_sample(series)]
    if not any(key in series.differences for series, _ in headlines for key in (*SOLVER_KEYS, *STEP_KEYS)):
        return None
    curves: dict[str, list[tuple[Series, Headlines]]] = {}
    for series, found in headlines:
        curves.setdefault(series.label_without((*STEP_KEYS, *SEED_KEYS)), []).append((series, found))
    names = list(dict.fromkeys(panel for _, found in headlines for panel in found))[:MAX_PANELS]
    counts = sorted({_calls_per_sample(series) for series, _ in headlines})
    ticks = [count for before, count in pairwise([0, *counts]) if count > MIN_TICK_RATIO * before]
    figure, panels = panels_for(names, len(curves), (4.5, 4.0))
    for name, panel in panels:
        ends = []
        for index, (label, own) in enumerate(curves.items()):
            by_calls: dict[int, list[Interval]] = {}
            for series, found in own:
                by_calls.setdefault(_calls_per_sample(series), []).extend(found[name][1:] if name in found else ())
            if points := [(calls, _envelope(values)) for calls, values in sorted(by_calls.items()) if values]:
                draw_curve(panel, points, line_style(index, own[0][0]) | {"label": label})
                ends += [value.value if value.low is None else value.low for _, value in points]
        panel.set(xscale="log", yscale="log" if _spans_a_wide_range(ends) else "linear")
        panel.set_xticks(ticks, [f"{count:,}" for count in ticks])
        panel.set_xticks([], minor=True)
        title = next(found[name][0] for _, found in headlines if name in found)
        panel.set(xlabel="network calls a sample", ylabel=f"{title}\n(bands: 95% intervals)")
    return with_legend(figure)


def _envelope(values: list[Interval]) -> Interval:
    """The mean over seeds, within the outermost ends of their intervals."""
    lows, highs = ([each[end] for each in values if each[end] is not None] for end in (1, 2))
    return Interval(statistics.fmean(each.value for each in values), min(lows, default=None), max(highs, default=None))  # type: ignore[type-var]


def _against(key: str, varied: list[str], headlines: list[tuple[Series, Headlines]]) -> Figure | None:
    """Each model is a point with its interval, and a line joins their means at each value of the setting."""
    headlines = [(series, found) for series, found in headlines if key in series.training]
    names = list(dict.fromkeys(panel for _, found in headlines for panel in found))[:MAX_PANELS]
    if not names:
        return None
    positions, tick_labels = _positions([series.training[key] for series, _ in headlines])
    labels = [series.label_without([key, *SEED_KEYS]) for series, _ in headlines]
    # In a random search no two models share their other settings, and there is nothing to join.
    is_grid = len(set(zip(labels, positions, strict=True))) > len(set(labels))
    if not is_grid:
        labels = [series.label_without([*varied, *SEED_KEYS]) for series, _ in headlines]
    figure, panels = panels_for(names, len(set(labels)), (4.5, 4.0))
    for name, panel in panels:
        points = [
            (label, series, x, found[name][1])
            for label, x, (series, found) in zip(labels, positions, headlines, strict=True)
            if name in found
        ]
        for index, label in enumerate(dict.fromkeys(labels)):
            if own := [point[1:] for point in points if point[0] == label]:
                _draw_line(panel, own, line_style(index, own[0][0]) | {"label": label}, is_grid)
        title = next(found[name][0] for _, found in headlines if name in found)
        has_bars = any(point[-1].high is not None for point in points)
        panel.set(xlabel=key, ylabel=title + "\n(bars: 95% intervals)" * has_bars)
        if _spans_a_wide_range([point[-1].value for point in points]):
            panel.set_yscale("log")
        if tick_labels is None and _spans_a_wide_range(positions):
            panel.set_xscale("log")
        if tick_labels is not None or (is_grid and len(set(positions)) <= 2 * MAX_PANELS):
            ticks = sorted(set(positions))
            panel.set_xticks(ticks, tick_labels or [f"{tick:g}" for tick in ticks], parse_math=False)
            panel.set_xticks([], minor=True)
    return with_legend(figure)


def _positions(values: list[Any]) -> tuple[list[float], list[str] | None]:
    """Numbers stand for themselves. Other values are counted off, and come with their names."""
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return values, None
    names = list(dict.fromkeys(map(as_typed, values)))
    return [names.index(as_typed(value)) for value in values], names


def _spans_a_wide_range(values: list[float]) -> bool:
    return min(values) > 0 and max(values) >= WIDE_RANGE * min(values)


def _draw_line(
    panel: Any, points: list[tuple[Series, float, Interval]], style: dict[str, Any], is_joined: bool
) -> None:
    by_model: dict[tuple[str, float], list[float]] = {}
    for series, x, y in points:
        by_model.setdefault((series.settings["checkpoint"], x), []).append(y.value)
        if y.low is not None and y.high is not None:
            panel.vlines(x, y.low, y.high, color=style["color"], alpha=0.4, linewidth=1)
    models = [(x, statistics.fmean(values)) for (_, x), values in by_model.items()]
    xs = sorted({x for x, _ in models})
    means = [statistics.fmean(y for other, y in models if other == x) for x in xs]
    panel.plot(xs, means, **(style if is_joined else style | {"linestyle": "none"}))
    if len(models) > len(xs):
        panel.scatter(*zip(*models, strict=True), s=14, color=style["color"], alpha=0.4)
