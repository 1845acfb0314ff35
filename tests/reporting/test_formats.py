import csv
import dataclasses
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from dqmc.cli import report
from dqmc.reporting.curves import convergence_figure, stability_figure
from dqmc.reporting.page import save_figure, write_page
from dqmc.reporting.records import row_records
from dqmc.reporting.report import write_report
from dqmc.reporting.series import gather
from dqmc.reporting.tables import Paragraph, Table
from tests.reporting.synthetic import compiled_text, convergence, needs_latex, stability

NAMES = [r"a_b 5% \input{secret}", r"$\nope$ #1 & {x} ~y ^z <a> |b|", '[first] --flag "q"', "*star", "^^5cinput secret"]


def as_model(run, model):
    return dataclasses.replace(run, config=run.config | {"model": model})


def findings_of(runs):
    (section,) = gather(runs).values()
    return [(series, row_records(series)) for series in section]


@needs_latex
@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("formats", [["png", "pdf", "tex"], ["tex"]])
def test_a_report_compiles_and_its_names_stay_text(tmp_path, formats):
    models = [r"é 温_% \input{secret}", r"é 温_# \input{secret}"]  # their files' names would be the same
    runs = [
        as_model(convergence(tmp_path / "100%_{runs}", "gmm", "sobol", 1, quantity=name), model)
        for model, name in zip(models, NAMES, strict=False)
    ]
    (tmp_path / "secret.tex").write_text("LEAKED")
    written = write_report(runs, [], tmp_path, formats)
    assert len({*written.figures}) == len({table.name for table in written.tables}) == 2
    text = compiled_text(tmp_path / "comparison.tex")
    assert "LEAKED" not in text
    for name in [*NAMES[:2], r"[U+6E29]_% \input{secret}", r"[U+6E29]_# \input{secret}"]:
        assert name in text
    assert ("root mean square error\n" in text.replace("  ", "\n")) is ("pdf" in formats)  # the label of a vector axis


@needs_latex
def test_any_text_and_any_size_of_table_comes_through(tmp_path):
    (tmp_path / "secret.tex").write_text("LEAKED")
    names = [*NAMES, "± √ é β Ω 温度 😀 ą", "new\n\\input{secret}", "x" * 200, ""]
    of_names = Table("A\n\\input{secret}", ["[name]", "*"], [[name, name] for name in names], name="names")
    cells = [[f"r{row}c{column}." for column in range(24)] for row in range(130)]
    large = Table("W" * 300, [f"column {column}" for column in range(24)], cells, name="large")
    long = Table("Long", ["row"], [[f"only{row}."] for row in range(130)], name="long")
    blocks = [of_names, large, long, Paragraph(names, is_problem=True)]
    write_page(tmp_path / "page.html", NAMES[0], blocks, ["tex"])
    assert all(path.read_text().isascii() for path in tmp_path.glob("*.tex"))
    text = compiled_text(tmp_path / "page.tex")
    assert "LEAKED" not in text
    for name in [*NAMES, "±", "√", "β", "[U+6E29][U+5EA6]"]:
        assert text.count(name) >= 3, name
    assert set(text.split()) >= {cell for row in cells + long.body for cell in row}


def test_each_table_has_its_numbers_in_full_beside_it(tmp_path, without_drawing):
    runs = [stability(tmp_path, "iid", [1] * 5, [1] * 3), stability(tmp_path, "blocked", [1 / 3] * 5, [1] * 3)]
    write_report(runs, [], tmp_path / "plain")
    assert {path.suffix for path in (tmp_path / "plain").glob("[!.]*")} == {".png", ".html", ".csv", ".json"}
    write_report(runs, [], tmp_path, ["tex"])
    tables = {"table-ensembles", "table-runs"} | {f"table-stability-{row['quantity']}" for row in runs[0].rows}
    for suffix in ("tex", "csv"):
        assert {path.stem for path in tmp_path.glob(f"*.{suffix}")} == tables | {"comparison"}
    with (tmp_path / "table-stability-maer.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["rsd_reduction"]) == pytest.approx(2 / 3)


def test_a_pdf_has_truetype_fonts_and_is_the_same_on_another_day(tmp_path, monkeypatch):
    runs, contents = [convergence(tmp_path, "gmm", "sobol", 1)], []
    for day in (1, 2):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", str(day * 86400))  # matplotlib's date
        write_report(runs, [], tmp_path, ["pdf"])
        contents.append((tmp_path / "convergence.pdf").read_bytes())
    assert contents[0] == contents[1]
    assert b"/FontFile2" in contents[0]
    assert b"/Type3" not in contents[0]
    assert b"/Subtype /Image" not in contents[0]


@pytest.mark.parametrize("formats", ["png,svg", "", "png,,pdf"])
def test_an_unknown_format_is_refused_before_any_folder_is_read(tmp_path, monkeypatch, capsys, formats):
    monkeypatch.setattr(sys, "argv", ["dqmc-report", str(tmp_path / "absent"), "--format", formats])
    with pytest.raises(SystemExit, match="1"):
        report.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("Choose from: png, pdf, tex.")


def assert_bands_are_the_records(panel, findings, measure):
    for band, (_, records) in zip(panel.collections, findings, strict=True):
        own = [record for record in records if record["quantity"] == records[0]["quantity"]]
        limits = {record[f"{measure}_{end}"] for record in own for end in ("low", "high")}
        assert set(band.get_paths()[0].vertices[:, 1]) == limits


def test_a_convergence_figure_has_bands_slopes_and_words(tmp_path):
    findings = findings_of([convergence(tmp_path, "gmm", "iid", 0.5), convergence(tmp_path, "gmm", "sobol", 0.9)])
    (panel,) = convergence_figure(findings, ["squared_norm"]).axes
    assert_bands_are_the_records(panel, findings, "rmse")
    legend = [text.get_text().replace("\N{MINUS SIGN}", "-") for text in panel.get_legend().get_texts()]
    assert [text.partition(" [")[:2] for text in legend] == [
        ("MC (iid, plain): slope -0.50", " ["),
        ("RQMC (sobol, plain): slope -0.90", " ["),
    ]
    assert (panel.get_title(), panel.get_ylabel().splitlines()[0]) == ("mean squared norm", "root mean square error")


def test_a_stability_figure_takes_no_stored_interval(tmp_path):
    run = stability(tmp_path, "iid", [1, 2, 3, 4, 5], [1] * 3)
    for row in run.rows:
        row["rsd_interval"] = [0.5, 0.6]
    findings = findings_of([run])
    assert_bands_are_the_records(stability_figure(findings, ["maer"]).axes[0], findings, "rsd")


@pytest.mark.parametrize(("low", "high"), [(2.1e-3, 2.3e-3), (1.1, 4.9), (0.21, 1.9), (1.2e-7, 9e-6), (2e-6, 3)])
def test_a_logarithmic_axis_has_several_labels(tmp_path, without_drawing, low, high):
    figure = Figure()
    panel = figure.subplots()
    panel.set(yscale="log", ylim=(low, high))
    save_figure(figure, tmp_path, "figure", ["png"])
    labels = [label for label in panel.get_yticklabels() if low <= label.get_position()[1] <= high]
    assert 2 <= len(labels) == len(np.unique([label.get_text() for label in labels])) <= 8
