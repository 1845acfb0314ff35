"""From finished runs to tables, figures, files and the loggers' charts."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from dqmc.files import claim, is_from_earlier_release, write_json
from dqmc.reporting import models
from dqmc.reporting.images import Arrays
from dqmc.reporting.loggers import Loggers, Outcome
from dqmc.reporting.page import page_patterns, save_figure, write_page
from dqmc.reporting.records import (
    Record,
)
from dqmc.reporting.results import Failure, Run, write_csv
from dqmc.reporting.series import Series, gather
from dqmc.reporting.studies import Tabulating
from dqmc.reporting.tables import (
    Block,
    Paragraph,
    Picture,
    Table,
    legend,
    printable,
    verbatim,
)

FORMAT_VERSION = 1
MAX_PICTURED = 8
MAX_CHARTED = 64
# Of a table's name in its files, which may hold a user's name for a quantity.
MAX_NAME_LENGTH = 48
POOLING = "One model's runs that differ only in their seed are pooled, apart from scores, tails and quality."
CHARTED = ("mean", "stderr", "rmse", "rsd", "ess", "vrf", "gain", "rsd_reduction", "slope", "pareto_k")
CHARTED_SCORES = ["crps", "crps_stderr", "spread_skill", "spread_skill_stderr", "probability", "worth", "difference"]
CHARTED_SCORES += ["improvement", "uncalibrated"]
# As patterns, so that a file in their way is found before the work. A further page has a number.
FIGURES: tuple[str, ...] = (
    "against-*",
    "calibration",
    "calls",
    "distributions",
    "errors",
    "examples",
    "extremes",
    "fields",
    "lines",
    "samples",
)
FIGURES += ("ranking", "scorecard", "snapshots", "spectra", "tail", "uncertainty")
FIGURES += tuple(f"{name}{page}" for name in ("bias", "convergence", "stability") for page in ("", "-[2-8]"))


@dataclass
class Report:
    series: list[Series] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    # The records of the studies' further tables and of "over_seeds", where there are any.
    further: dict[str, list[Record]] = field(default_factory=dict)
    omissions: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: list[Path] = field(default_factory=list)

    def add_table(self, table: Table, prefix: str, name: str) -> None:
        """Its files take the `name` if it has none of its own."""
        name = re.sub(r"[^\w-]", "_", table.name or name)[:MAX_NAME_LENGTH]
        taken = (each.name for each in self.tables)
        self.tables.append(replace(table, name=_unused(f"table-{prefix}{name}", taken)))

    def add_further(self, model: str, prefix: str, name: str, records: Iterable[Record], table_of: Tabulating) -> None:
        if found := [{"model": model} | record for record in records]:
            self.further.setdefault(name, []).extend(found)
            self.add_table(table_of(model, found), prefix, name)

    def print(self) -> None:
        for table in self.tables:
            table.print()
        print("", *legend(self.tables), *self.omissions, "", sep="\n")
        for path in self.figures:
            print(f"Figure: {path}")

    def send_to(self, loggers: Loggers, headlines: dict[str, Any]) -> None:
        """Curves against n, lead or threshold; each one's last point or mean over leads; the `headlines`, and files."""
        points: dict[str, dict[float, dict[str, float]]] = {}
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
            axes = (key for key in ("threshold", "lead", "n") if isinstance(records[0].get(key), int | float))
            axis = next(axes, "n")
            for measure in (*CHARTED, *CHARTED_SCORES):
                known = {each.get(axis) or 0: each[measure] for each in records if each.get(measure) is not None}
                if len(known) > 1 or (measure in ("rmse", "rsd") and 0 not in known):
                    for position, value in known.items():
                        points.setdefault(axis, {}).setdefault(position, {axis: position})[f"{name}/{measure}"] = value
                if known:
                    headline = known[max(known)] if axis != "lead" else sum(known.values()) / len(known)
                    summary[f"{name}/{measure}"] = headline
        for axis, along in sorted(points.items()):
            for number, position in enumerate(sorted(along)):
                loggers.log_point(along[position], axis, None if axis == "n" else number)
        loggers.log_outcome(Outcome(summary | headlines, {"results": self.records} | self.further, self.figures))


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
        for study in dict.fromkeys(series.report for series in everyone):
            section = [series for series in everyone if series.report is study]
            findings = [(series, study.records(series, section)) for series in section]
            records = [
                {"model": model} | record | models.columns(series) for series, found in findings for record in found
            ]
            report.series += section
            report.records += records
            for table in study.tables(model, section, records):
                report.add_table(table, prefix, study.name)
            for name, (records_of, table_of) in study.further.items():
                report.add_further(model, prefix, name, chain(*map(records_of, section)), table_of)
            over_seeds = [] if study.compares_seeds else models.over_seeds(findings, report.omissions)
            report.add_further(model, prefix, "over_seeds", over_seeds, models.seed_table)
            figures = models.figures(findings, report.omissions)
            figures |= study.figures(findings, _pictured(section, report.omissions), report.omissions)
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


def _pictured(section: list[Series], omissions: list[str]) -> dict[str, Arrays]:
    pictured = {series.label: arrays for series in section[:MAX_PICTURED] if (arrays := series.runs[0].arrays())}
    if pictured and len(section) > MAX_PICTURED:
        omissions.append(f"The pictures of samples show the first {MAX_PICTURED} of {len(section)} methods.")
    return pictured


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
    claim_report(folder, overwrite, formats, {str(run.config["model"]) for run in runs})
    report = build_report(runs, folder, formats)
    members = [(series.label, run) for series in report.series for run in series.runs]
    problems = [*map(str, failures), *run_warnings(members)]
    write_csv(folder / "comparison.csv", report.records)
    content = {"rows": report.records, "ensembles": [], **report.further, "problems": problems}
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
    columns = verbatim(*records[0])
    return Table.of("Runs", records, columns, name="table-runs", text_columns=len(columns))
