import copy
import csv
import dataclasses
import json
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from dqmc.cli import report
from dqmc.reporting.records import row_records
from dqmc.reporting.report import write_report
from dqmc.reporting.results import find_runs
from dqmc.reporting.series import gather
from dqmc.reporting.studies import ConvergenceReport, StudyReport
from dqmc.reporting.tables import Table, verbatim
from dqmc.studies import Convergence
from tests.conftest import Commands


@pytest.fixture(scope="module")
def runs(trained, tmp_path_factory):
    commands = Commands(tmp_path_factory.mktemp("sweep"))
    commands.here("evaluate", "-m", trained.option, "sampler=iid,sobol", "seed=0,1", "n=128", "replicates=4")
    return find_runs([commands.folder])


def test_seeds_are_pooled_and_paired_with_iid(runs):
    iid, sobol = gather([*runs, runs[0]])["gmm"]  # a repeat of a seed is not new data
    assert (iid.label, sobol.label, sobol.baseline) == ("ISMC (iid, importance)", "ISRQMC (sobol, importance)", iid)
    values = [np.concatenate([run.rows[-1]["values"] for run in pair]) for pair in (runs[:2], runs[2:])]
    record = row_records(sobol)[-1]
    assert record["replicates"] == 8
    assert record["rmse"] == pytest.approx(np.sqrt(np.mean((values[1] - 20) ** 2)))
    assert record["stderr"] == pytest.approx(values[1].std(ddof=1) / 8**0.5)
    assert record["vrf"] == pytest.approx(values[0].var() / values[1].var())
    assert record["vrf_low"] < record["vrf"] < record["vrf_high"]


def test_pooling_keeps_the_error_bar_above_the_rounding(runs):
    seeds = copy.deepcopy(runs[2:])
    for run in seeds:
        run.rows[-1]["values"] = [20 + 1e-9 * index for index in range(4)]
    assert gather(seeds)["gmm"][0].rows[-1]["stderr"] == pytest.approx(20 * 2**-23)


def test_an_infinite_error_is_strict_json_and_reaches_the_table(runs, tmp_path, capsys):
    for number, run in enumerate(copy.deepcopy(runs[2:])):
        run.rows[-1] |= {"stderr": np.inf, "allowance": np.inf}
        run.summary["log_normalizer_stderr"] = np.inf
        (tmp_path / str(number)).mkdir()
        dataclasses.replace(run, folder=tmp_path / str(number)).save({})
    write_report(find_runs([tmp_path]), [], tmp_path / "report")
    assert " inf " in capsys.readouterr().out
    for path in (tmp_path / "0/results.json", tmp_path / "report/comparison.json"):
        assert json.loads(path.read_text(), parse_constant=pytest.fail)["rows"][-1]["stderr"] == "Infinity"


def as_another_model(run):
    run.provenance["checkpoint_sha256"] = run.provenance["training"]["model_sha256"] = "f" * 64


@pytest.mark.parametrize(
    ("change", "label"),
    [
        (lambda run: run.config["solver"].update(steps=9), "solver.steps=9"),
        (as_another_model, "checkpoint=ffffffff"),
        (lambda run: run.config.update(precision="bfloat16"), "precision=bfloat16"),
    ],
)
def test_another_model_or_solver_is_neither_paired_nor_pooled(runs, change, label):
    change(other := copy.deepcopy(runs[3]))
    _, same, different = gather([runs[0], runs[2], other])["gmm"]
    assert same.baseline is not None
    assert different.baseline is None
    assert different.label.endswith(label)


def test_users_text_stays_text(runs, tmp_path, capsys):
    name = r"=1+1 <script>alert(1)</script> [red] $\nope$"
    rows = [row | {"quantity": name} for row in runs[0].rows]
    run = dataclasses.replace(runs[0], rows=rows, summary=runs[0].summary | {"exact": {name: 20.0}})
    write_report([run], [], tmp_path)
    assert name in capsys.readouterr().out
    with (tmp_path / "comparison.csv").open() as file:
        assert next(csv.DictReader(file))["quantity"] == f"'{name}"

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "comparison.html").read_text())
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [found["src"][:22] for tag, found in tags if tag == "img"] == ["data:image/png;base64,"]


def test_the_command(runs, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", ["dqmc-report", str(runs[0].folder.parent), str(runs[0].folder), "-o", str(tmp_path)]
    )
    report.main()
    assert "ISRQMC" in capsys.readouterr().out
    assert len(json.loads((tmp_path / "comparison.json").read_text())["rows"]) == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no results.json"),
        ('{"format', "Cannot read"),
        ("[]", "no format version"),
        ('{"format_version": 2}', "Upgrade"),
    ],
)
def test_the_command_refuses_what_it_cannot_read(tmp_path, monkeypatch, capsys, content, message):
    if content:
        (tmp_path / "results.json").write_text(content)
    monkeypatch.setattr(sys, "argv", ["dqmc-report", str(tmp_path)])
    with pytest.raises(SystemExit, match="1"):
        report.main()
    assert message in capsys.readouterr().err


def test_the_table_ranks_by_error_and_marks_bias(trained, commands, capfd):
    commands.here(
        "evaluate",
        "-m",
        trained.option,
        "method=mc,rqmc,ismc,isrqmc",
        "n=1024",
        "replicates=6",
        "hydra.sweep.dir=sweep",
    )
    lines = [
        line.split() for line in capfd.readouterr().out.splitlines() if ", plain)" in line or ", importance)" in line
    ]
    assert [line[0] for line in lines[:2]] == ["ISRQMC", "ISMC"]
    assert [line[5] for line in lines[:4]] == ["no", "no", "YES", "YES"]
    rows = [row for row in json.loads((commands.folder / "sweep/comparison.json").read_text())["rows"] if "gain" in row]
    assert [row["gain"] for row in rows] == pytest.approx([(rows[2]["rmse"] / row["rmse"]) ** 2 for row in rows])


def test_every_quantity_gets_a_panel_or_a_word(runs, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("dqmc.reporting.studies.MAX_PAGES", 2)
    names = [f"x[{index}]" for index in range(13)]
    rows = [row | {"quantity": name} for name in names for row in runs[0].rows]
    run = dataclasses.replace(runs[0], rows=rows, summary=runs[0].summary | {"exact": dict.fromkeys(names, 20.0)})
    assert [path.stem for path in write_report([run], [], tmp_path).figures] == ["convergence", "convergence-2"]
    assert "the first 12 of 13 quantities" in capsys.readouterr().out


def test_heun_pays_for_two_calls_a_step_in_new_and_in_released_results(trained, commands):
    sweep = ["solver=euler,heun", "sampler=iid", "estimator=plain", "n=32", "replicates=2", "hydra.sweep.dir=sweep"]
    commands.here("evaluate", "-m", trained.option, *sweep)
    now = json.loads((commands.folder / "sweep/comparison.json").read_text())["rows"]
    euler, heun = now  # each made 64 samples and 2 examples
    assert (euler["cost"], heun["cost"], euler["network_calls"], heun["network_calls"]) == (528, 528, 528, 990)
    assert heun["gain"] / euler["gain"] == pytest.approx((euler["rmse"] / heun["rmse"]) ** 2 * 8 / 15)
    for path in commands.folder.glob("sweep/?/results.json"):
        path.write_text(path.read_text().replace("network_calls", "unknown"))
    assert write_report(find_runs([commands.folder]), [], commands.folder / "report").records == now


@pytest.mark.parametrize(("errors_off", "verdict"), [(3, False), (10, None), (13, True)])
def test_bias_is_not_denied_where_few_replicates_cannot_tell(runs, errors_off, verdict):
    run = copy.deepcopy(runs[0])
    run.rows[-1].update(mean=20.0 + errors_off, stderr=1.0)  # with 4 replicates, t's 99.9% limit is 12.9
    assert row_records(gather([run])["gmm"][0])[-1]["biased"] is verdict


class Counts(StudyReport):
    name = "counts"

    def records(self, series, section):
        return [{"method": series.label, "quantity": f"{len(series.rows)} rows"}]

    def tables(self, model, section, records):
        return [Table.of("Counts", records, verbatim("quantity"))]


class Counting(Convergence):
    report = f"{__name__}.Counts"


def of_study(run, target):
    return dataclasses.replace(run, config=run.config | {"study": {"_target_": target}})


def test_a_study_brings_its_own_report(runs, tmp_path):
    written = write_report([of_study(runs[0], f"{__name__}.Counting")], [], tmp_path)
    assert [(table.name, table.body) for table in written.tables] == [("table-counts", [["3 rows"]])]


@pytest.mark.parametrize("target", ["stranger.Study", "dqmc.studies.import_module", "os.abort", None])
def test_reading_results_imports_nothing_that_they_name(runs, tmp_path, monkeypatch, target):
    (tmp_path / "stranger.py").write_text("raise AssertionError")
    monkeypatch.syspath_prepend(tmp_path)
    (series,) = gather([of_study(runs[0], target)])["gmm"]
    assert type(series.report) is ConvergenceReport
