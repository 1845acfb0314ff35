"""From finished runs to tables, figures, files and a tracker's charts."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from dqmc.apps.forecasts import report as predictions
from dqmc.apps.forecasts import report as scorecards
from dqmc.apps.tails import study as extremes
from dqmc.files import claim, is_from_earlier_release, write_json
from dqmc.reporting import curves, images, models
from dqmc.reporting.curves import Findings
from dqmc.reporting.page import check_formats, page_patterns, save_figure, write_page
from dqmc.reporting.records import (
    Record,
    bias_records,
    calibration_records,
    ensemble_record,
    field_records,
    row_records,
)
from dqmc.reporting.results import Failure, Run
from dqmc.reporting.series import Series, gather
from dqmc.reporting.tables import (
    Block,
    Column,
    Paragraph,
    Picture,
    Table,
    bias_table,
    calibration_table,
    convergence_table,
    field_table,
    legend,
    printable,
    stability_tables,
)
from dqmc.reporting.trackers import Tracker, write_csv

Figures = dict[str, Figure | None]
Drawing = Callable[[Findings, list[str]], Figure | None]

FORMAT_VERSION = 1
MAX_PICTURED = 8
PANELS, MAX_PAGES = 6, 8
MAX_CHARTED = 64
# Of a table's name in its files, which may hold a user's name for a quantity.
MAX_NAME_LENGTH = 48
POOLING = "One model's runs that differ only in their seed are pooled, apart from scores and tails."
CHARTED = ("mean", "stderr", "rmse", "rsd", "ess", "vrf", "gain", "rsd_reduction", "slope", "pareto_k")
CHARTED_SCORES = ["crps", "crps_stderr", "spread_skill", "spread_skill_stderr", "probability", "worth", "difference"]
CHARTED_SCORES += ["improvement", "uncalibrated"]
# As patterns, so that a file in their way is found before the work. A further page has a number.
FIGURES: tuple[str, ...] = (
    "against-*",
    "calibration",
    "distributions",
    "errors",
    "examples",
    "extremes",
    "fields",
    "lines",
    "samples",
)
FIGURES += ("scorecard", "snapshots", "spectra", "tail", "uncertainty")
FIGURES += tuple(f"{name}{page}" for name in ("bias", "convergence", "stability") for page in ("", "-[2-8]"))
FURTHER = {
    "fields": (field_records, field_table),
    "step_bias": (bias_records, bias_table),
    "calibration": (calibration_records, calibration_table),
}


class Parts(NamedTuple):
    records: Callable[[Series], list[Record]]
    table: Callable[[str, list[Series], list[Record]], Table]
    figures: Callable[[list[Series], dict[str, images.Arrays]], Figures]


OWN_PARTS = {
    "scores": Parts(scorecards.score_records, scorecards.score_table, scorecards.score_figures),
    "predict": Parts(predictions.prediction_records, predictions.prediction_table, lambda *_: {}),
    "tail": Parts(extremes.tail_records, extremes.tail_table, extremes.tail_figures),
}


@dataclass
class Report:
    series: list[Series] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    ensembles: list[Record] = field(default_factory=list)
    # The records of "fields", "step_bias", "calibration" and "over_seeds", where there are any.
    further: dict[str, list[Record]] = field(default_factory=dict)
    omissions: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: list[Path] = field(default_factory=list)

    def add_table(self, table: Table, prefix: str, name: str) -> None:
        """Its files take the `name` if it has none of its own."""
        name = re.sub(r"[^\w-]", "_", table.name or name)[:MAX_NAME_LENGTH]
        taken = (each.name for each in self.tables)
        self.tables.append(replace(table, name=_unused(f"table-{prefix}{name}", taken)))

    def print(self) -> None:
        for table in self.tables:
            table.print()
        print("", *legend(self.tables), *self.omissions, "", sep="\n")
        for path in self.figures:
            print(f"Figure: {path}")

    def send_to(self, tracker: Tracker) -> None:
        """Curves against n, lead or threshold; each one's last point or mean over leads; and attachments."""
        points: dict[tuple[str, float], dict[str, float]] = {}
        lines: dict[str, list[Record]] = {}
        for record in self.records:
            prefix = f"{record['method']}/" if len(self.series) > 1 else ""
            name = "/".join(filter(None, [record["quantity"], record.get("variable")]))
            if record["quantity"] != "rank_histogram":  # it is in the table and the figure
                at = re.sub(r"lead=[^,]*", "", record.get("at", "")).strip(", ")
                lines.setdefault(f"{prefix}{name}{at and '/' + at}", []).append(record)
        for record in [*self.further.get("calibration", ()), *self.further.get("fields", ())]:
            prefix = f"{record['method']}/" if len(self.series) > 1 else ""
            lines.setdefault(prefix + record.get("quantity", "calibration"), []).append({"lead": None, "n": 0} | record)
        summary = {}
        for name, records in list(lines.items())[:MAX_CHARTED]:
            axis = next(key for key in ("threshold", "lead", "n") if isinstance(records[0].get(key), int | float))
            for measure in (*CHARTED, *CHARTED_SCORES):
                known = {record[axis]: record[measure] for record in records if record.get(measure) is not None}
                for position, value in (
                    known.items() if len(known) > 1 or (measure in ("rmse", "rsd") and 0 not in known) else ()
                ):
                    points.setdefault((axis, position), {axis: position})[f"{name}/{measure}"] = value
                if known:
                    headline = known[max(known)] if axis != "lead" else sum(known.values()) / len(known)
                    summary[f"{name}/{measure}"] = headline
        for (axis, _), metrics in sorted(points.items()):
            tracker.log(metrics, axis)
        tracker.attach_table("results", self.records)
        for name, records in ({"ensembles": self.ensembles} | self.further).items():
            if records:
                tracker.attach_table(name, records)
        tracker.attach_figures(self.figures)
        tracker.summarize(summary)


def _unused(name: str, taken: Iterable[str]) -> str:
    """With underscores after it if it is taken, also on a file system that ignores case."""
    folded = {each.casefold() for each in taken}
    while name.casefold() in folded:
        name += "_"
    return name


def build_report(runs: list[Run], folder: Path, formats: Collection[str] = ("png",)) -> Report:
    """Compare the runs, and draw their figures into `folder`."""
    report, sections = Report(), gather(runs)
    for model, everyone in sections.items():
        prefix = _prefix(model) if len(sections) > 1 else ""
        for study in dict.fromkeys(series.study for series in everyone):
            section = [series for series in everyone if series.study == study]
            own = OWN_PARTS.get(study)
            records_of = own.records if own else partial(row_records, section=section)
            by_series = [(series, records_of(series)) for series in section]
            records = [
                {"model": model} | record | models.columns(series) for series, found in by_series for record in found
            ]
            report.series += section
            report.records += records
            if own:
                report.add_table(own.table(model, section, records), prefix, study)
            elif study == "stability":
                ensembles = [{"model": model} | ensemble_record(series) for series in section]
                report.ensembles += ensembles
                for table in stability_tables(model, records, ensembles):
                    report.add_table(table, prefix, study)
            else:
                report.add_table(convergence_table(model, records), prefix, study)
            for name, (records_of, table_of) in FURTHER.items():
                if found := [{"model": model} | record for series in section for record in records_of(series)]:
                    report.further.setdefault(name, []).extend(found)
                    report.add_table(table_of(model, found), prefix, name)
            if over_seeds := [{"model": model} | record for record in models.over_seeds(by_series, report.omissions)]:
                report.further.setdefault("over_seeds", []).extend(over_seeds)
                report.add_table(models.seed_table(model, over_seeds), prefix, "over_seeds")
            figures = models.figures(by_series, report.omissions) | _figures(by_series, report.omissions)
            for name, figure in figures.items():
                if figure is not None:
                    name = _unused(prefix + name, (path.stem for path in report.figures))
                    report.figures.append(save_figure(figure, folder, name, formats))
    return report


def _prefix(model: str) -> str:
    return re.sub(r"\W", "_", model) + "-"


def claim_report(
    folder: Path, overwrite: bool, formats: Collection[str] = (), models: Iterable[str] = (), also: Iterable[str] = ()
) -> None:
    """Refuse a folder in which a comparison of these `models` would replace what is no unedited report of dqmc's."""
    prefixes = ("", *map(_prefix, models))
    figures = [f"{prefix}{name}{again}" for prefix in prefixes for name in FIGURES for again in ("", "_")]
    marker = folder / "comparison.json"
    files = [*also, *page_patterns("comparison", figures, formats, ["table-*"]), "comparison.csv", marker.name]
    claim(folder, files, overwrite, is_from_earlier_release(marker, "rows"))


def _paged(name: str, draw: Drawing, findings: Findings, names: list[str], omissions: list[str]) -> Figures:
    quantities = list(dict.fromkeys(names))
    pages = [quantities[start : start + PANELS] for start in range(0, len(quantities), PANELS)]
    if len(pages) > MAX_PAGES:
        omissions.append(f"The {name} figures show the first {PANELS * MAX_PAGES} of {len(quantities):,} quantities.")
    figures = {}
    for number, page in enumerate(pages[:MAX_PAGES], start=1):
        figures[name if number == 1 else f"{name}-{number}"] = draw(findings, page)
    return figures


def _figures(findings: Findings, omissions: list[str]) -> Figures:
    section = [series for series, _ in findings]
    quantities = [name for series in section for name in series.quantities]
    biased = [record["quantity"] for series in section for record in bias_records(series)]
    figures = _paged("bias", curves.bias_figure, findings, biased, omissions)
    pictured = {series.label: arrays for series in section[:MAX_PICTURED] if (arrays := series.runs[0].arrays())}
    if pictured and len(section) > MAX_PICTURED:
        omissions.append(f"The pictures of samples show the first {MAX_PICTURED} of {len(section)} methods.")

    def having(key: str) -> dict[str, images.Arrays]:
        return {label: arrays for label, arrays in pictured.items() if key in arrays}

    if own := OWN_PARTS.get(section[0].study):
        return own.figures(section, pictured)
    if not section[0].has_leads:
        if not having("field_mean") or any(len(series.rows) > len(series.quantities) for series in section):
            fields = [name for series in section for found in series.summaries("fields") for name in found]
            figures |= _paged("convergence", curves.convergence_figure, findings, [*fields, *quantities], omissions)
        samples = {label: arrays["images"] for label, arrays in having("images").items()}
        samples |= {label: arrays["field_samples"] for label, arrays in having("field_samples").items()}
        figures["samples"] = images.sample_grid(samples) if samples else None
        return figures | {"fields": images.moments(having("field_mean")) if having("field_mean") else None}
    figures |= _paged("stability", curves.stability_figure, findings, quantities, omissions)
    figures["calibration"] = curves.calibration_figure(section)
    if pictured:
        truth = next(iter(pictured.values()))["truth"]
        pictured = {label: arrays for label, arrays in pictured.items() if arrays["truth"].tobytes() == truth.tobytes()}
        context = next(series for series in section if series.label in pictured).runs[0].summary["shown_context"]
        figures["snapshots"] = images.snapshots(pictured, context)
        figures["uncertainty"] = images.uncertainty(having("spread"), context) if having("spread") else None
    return figures


def run_warnings(members: list[tuple[str, Run]]) -> list[str]:
    """One that all of several runs gave is said once."""
    given = [(label, text) for label, run in members for text in run.summary["warnings"]]
    shared = {
        text for _, text in given if len(members) > 1 and all(text in run.summary["warnings"] for _, run in members)
    }
    return list(dict.fromkeys(f"Warning for {'all' if text in shared else label}: {text}" for label, text in given))


def write_report(
    runs: list[Run],
    failures: Sequence[Failure],
    folder: Path,
    formats: Collection[str] = ("png",),
    overwrite: bool = False,
) -> Report:
    """Write comparison.html, .csv and .json beside the figures, and what other `formats` add. Print the tables."""
    check_formats(formats)
    claim_report(folder, overwrite, formats, {str(run.config["model"]) for run in runs})
    report = build_report(runs, folder, formats)
    members = [(series.label, run) for series in report.series for run in series.runs]
    problems = [*map(str, failures), *run_warnings(members)]
    write_csv(folder / "comparison.csv", report.records)
    content = {"rows": report.records, "ensembles": report.ensembles, **report.further, "problems": problems}
    content["trainings"] = models.trainings(report.series)
    write_json(folder / "comparison.json", {"format_version": FORMAT_VERSION, **content})
    blocks: list[Block] = [Paragraph([text], is_problem=True) for text in problems + report.omissions]
    blocks += [*report.tables, Paragraph([*legend(report.tables), POOLING])]
    blocks += [Picture(path, path.stem) for path in report.figures]
    write_page(folder / "comparison.html", "dqmc comparison", [*blocks, _listing(members)], formats)
    report.print()
    print(f"Page: {folder / 'comparison.html'} (the numbers are in comparison.csv beside it)")
    if "tex" in formats:
        print(f"LaTeX: {folder / 'comparison.tex'} (it inputs each table-*.tex; run pdflatex in its folder)")
    for problem in problems:
        print(printable(problem))
    return report


def _listing(members: list[tuple[str, Run]]) -> Table:
    records = [
        {
            "method": label,
            "seed": str(run.config["seed"]),
            "checkpoint": run.provenance["checkpoint_sha256"][:8],
            "device": run.provenance["device"],
            "folder": str(run.folder),
        }
        for label, run in members
    ]
    columns: dict[str, Column] = {key: itemgetter(key) for key in records[0]}
    return Table.of("Runs", records, columns, name="table-runs", text_columns=len(columns))
