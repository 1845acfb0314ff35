import copy
import csv
import dataclasses
import html
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from dqmc import DqmcError
from dqmc.cli import report
from dqmc.reporting.curves import draw_convergence
from dqmc.reporting.images import snapshots
from dqmc.reporting.paper import write_paper
from dqmc.reporting.records import row_records
from dqmc.reporting.results import Failure, find_runs
from dqmc.reporting.series import gather
from tests.reporting.synthetic import compiled_text, convergence, needs_latex, stability

RATES = {("iid", "plain"): 0.6, ("sobol", "plain"): 0.7, ("iid", "importance"): 0.5, ("sobol", "importance"): 1}
SCALES = [0.1, 0.2, 0.3, 0.4, 0.45]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Four of the mixture, two of MNIST, and three of vorticity."""
    folder = tmp_path_factory.mktemp("runs")
    digits = {"quantity": "pixel_mean", "exact": None, "arrays": {"images": np.eye(32, 784).reshape(32, 1, 28, 28)}}
    return [
        *(convergence(folder, "gmm_paper", sampler, rate, estimator) for (sampler, estimator), rate in RATES.items()),
        convergence(folder, "mnist_paper", "iid", 0.5, **digits),
        convergence(folder, "mnist_paper", "sobol", 0.75, **digits),
        stability(folder, "iid", [1] * 5, [1.0, 2.0, 4.0]),
        stability(folder, "blocked", SCALES, [2.0, 4.2, 8.8]),  # on a machine half as fast
        stability(folder, "lhs", [0.25] * 5, [9.0] * 3),
    ]


def text_of(folder):
    return html.unescape(re.sub(r"<[^>]*>", " ", (folder / "index.html").read_text()))


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@needs_latex
def test_the_command_writes_every_figure_and_table(runs, tmp_path, monkeypatch, capsys):
    arguments = [str(runs[0].folder.parent), "--paper", "--format", "png,pdf,tex", "-o", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["dqmc-report", *arguments])
    report.main()
    figures = {f"figure-{number}.{suffix}" for number in range(1, 6) for suffix in ("png", "pdf")}
    tables = {f"{name}.{suffix}" for name in ("table-1", "table-2", "numbers", "settings") for suffix in ("tex", "csv")}
    assert {path.name for path in tmp_path.glob("[!.]*")} == figures | tables | {"index.html", "index.tex"}
    assert re.findall(r'src="(.{22})', (tmp_path / "index.html").read_text()) == ["data:image/png;base64,"] * 5
    for name in figures | tables:
        (tmp_path / name).rename(tmp_path / "kept")
        (tmp_path / name).write_text("mine")
        with pytest.raises(DqmcError, match=f"{name} has changed"):
            write_paper(runs[:1], [], tmp_path, ["pdf", "tex"])
        (tmp_path / "kept").replace(tmp_path / name)
    document = compiled_text(tmp_path / "index.tex")
    assert re.findall(r"(?:Figure|Table) (\d)\.", document) == list("1234512")
    for text in (document, text_of(tmp_path), capsys.readouterr().out):
        assert re.search(r"MAER at lead 0\.25 +80\.0% \[.*?\] +47\.5%", text)
        assert "Missing" not in text


def test_our_numbers_stand_beside_the_right_published_ones(runs, tmp_path, without_drawing):
    records = write_paper(runs[::-1], [], tmp_path, ["tex"])
    found = {record["number"]: (record["ours"], record["published"]) for record in records}
    expected = {
        "RMSE of ISMC at N = 8,192": ((0.95 / 8192) ** 0.5, 0.08),
        "RMSE of ISRQMC at N = 8,192": (0.95**0.5 / 8192, 0.002),
        "RMSE of ISMC over ISRQMC's at N = 8,192": (8192**0.5, 40),  # though MC does better than ISMC
        "slope of ISRQMC, N = 128 to 8,192": (-1, -0.95),
        "slope of RQMC, N = 128 to 8,192": (-0.75, -1),
        "RSD reduction of MAER at lead 0.75": (0.6, 0.66),
        "RSD reduction of MSSIM loss at lead 0": (0.8, 0.458),
        "VRF of the Laplacian's RMSE at lead 0.25": (25, None),
        "time, online, noise cached: RQMC (s)": (4.2, 2.3062),
        "time, in full, noise included: overhead": (0.1, 0.0318),
    }
    for number, pair in expected.items():
        assert found[number] == pytest.approx(pair), number
    reductions = [float(row["rsd_reduction"]) for row in rows_of(tmp_path / "table-1.csv") if row["quantity"] == "maer"]
    assert reductions == pytest.approx([1 - scale for scale in SCALES] + [0.75] * 5)
    of_network, *overheads = (row["overhead"] for row in rows_of(tmp_path / "table-2.csv"))
    assert list(map(float, overheads)) == pytest.approx([0.05, 0.1])
    assert not of_network
    assert "time, network only: overhead" not in found


def test_the_paper_experiments_have_the_published_settings_and_smaller_runs_do_not(runs, tmp_path, without_drawing):
    def differing(runs):
        write_paper(runs, [], tmp_path, ["tex"])
        rows = rows_of(tmp_path / "settings.csv")
        return {(row["experiment"], row["setting"]): row["these runs"] for row in rows if row["verdict"] == "DIFFERS"}

    full = copy.deepcopy(runs)
    for run, data in zip(full[4:], ["60,000 training images"] * 2 + ["120,000 windows"] * 3, strict=True):
        run.provenance.update(data=data, device="NVIDIA H20")
    assert not differing(full)
    assert "Not a reproduction" not in text_of(tmp_path)

    for run in full[:4]:
        run.config["solver"]["steps"] = 8
        run.provenance["training"]["settings"]["training.steps"] = 50  # it wins over the epochs
    for run in full[4:]:
        run.provenance.update(data="4,750 training images", device="NVIDIA H200")
    found = differing(full[:6] + full[7:8])
    assert list(found) == [
        ("mixture", "training"),
        ("mixture", "solver"),
        ("MNIST", "data"),
        ("vorticity", "data"),
        ("vorticity", "device"),
    ]
    assert found["mixture", "training"].startswith("50 steps")
    assert "Not a reproduction at the published settings: they differ for mixture (training, solver)" in text_of(
        tmp_path
    )


def test_the_page_says_what_is_missing_or_failed(runs, tmp_path, without_drawing):
    write_paper([*runs[:3], runs[7]], [Failure(Path("job"), "sampler=iid", "Out of memory.")], tmp_path)
    text = text_of(tmp_path)
    assert re.findall(r"the (\w+) experiment has no finished evaluation of (.*?)\.", text) == [
        ("mixture", "ISRQMC"),
        ("MNIST", "MC, RQMC"),
        ("vorticity", "IID MC"),
    ]
    assert "Out of memory." in text
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"index.html"} | {f"figure-{n}.png" for n in (1, 2, 3, 5)}


def test_a_training_that_was_not_recorded_does_not_pass_for_the_papers(runs, tmp_path, without_drawing):
    for run in (older := copy.deepcopy(runs[6:8])):
        del run.provenance["training"]
    write_paper(older, [], tmp_path)
    assert len(re.findall("DIFFERS +not recorded", text_of(tmp_path))) == 2


@pytest.mark.parametrize(("shuffle", "verdict"), [(True, "DIFFERS"), (False, "same")])
def test_shuffled_blocks_are_not_the_papers(runs, tmp_path, shuffle, verdict, without_drawing):
    iid, blocked = copy.deepcopy(runs[6:8])
    blocked.config["sampler"]["shuffle"] = shuffle
    write_paper([iid, blocked], [], tmp_path, ["tex"])
    assert [row["verdict"] for row in rows_of(tmp_path / "settings.csv") if row["setting"] == "blocks"] == [verdict]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (lambda run: run.config["solver"].update(steps=9), "solver.steps"),
        (lambda run: run.config["sampler"].update(scramble="nested"), "sampler.scramble"),
        (lambda run: run.provenance.update(checkpoint_sha256="other", training={}), "checkpoint"),
    ],
)
def test_ambiguous_runs_are_refused_before_anything_is_written(runs, tmp_path, change, key):
    change(other := copy.deepcopy(runs[3]))
    with pytest.raises(DqmcError, match=f"^The mixture runs differ in {key}. Give one sweep's folder"):
        write_paper([*runs, other], [], tmp_path)
    assert not list(tmp_path.iterdir())


def test_only_importance_weights_may_have_a_precision_of_their_own(runs, tmp_path):
    def with_bfloat16(chosen):
        changed = [dataclasses.replace(run, config=run.config | {"precision": "bfloat16"}) for run in runs[:4]]
        return [new if chosen(new.config) else old for new, old in zip(changed, runs, strict=False)]

    assert write_paper(with_bfloat16(lambda config: "Plain" in config["estimator"]["_target_"]), [], tmp_path)
    with pytest.raises(DqmcError, match="The mixture runs differ in precision"):
        write_paper(with_bfloat16(lambda config: "IID" in config["sampler"]["_target_"]), [], tmp_path)


def test_runs_with_a_refinement_are_not_the_papers(runs, tmp_path):
    rotated = dataclasses.replace(runs[3], config=runs[3].config | {"rotation": "gradient"})
    with pytest.raises(DqmcError, match="No run is of the paper's experiments"):
        write_paper([rotated], [], tmp_path)


def test_absolute_errors_are_drawn_on_a_scale_from_zero(runs):
    for absolute, error, lowest in ((False, -1, -1), (True, 1, 0)):
        (image,) = snapshots({"iid": runs[6].arrays()}, 0, absolute).axes[6].images
        assert np.allclose(image.get_array(), error)
        assert image.get_clim() == pytest.approx((lowest, 1))


def test_a_real_sweep_with_too_few_replicates_for_intervals(trained, commands, without_drawing):
    commands.here("evaluate", "-m", trained.option, "method=ismc,isrqmc", "n=32", "replicates=1", "hydra.sweep.dir=s")
    write_paper(find_runs([commands.folder / "s"]), [], commands.folder)
    assert re.search(r"slope of ISRQMC, N = 32 to 32 +too few replicates or sizes", text_of(commands.folder))


def test_a_curve_from_single_samples_is_given_no_slope_of_the_replicates(runs):
    def legend(run):
        (series,) = next(iter(gather([run]).values()))
        panel = Figure().subplots()
        draw_convergence(panel, [(series, row_records(series, []))], "pixel_mean", with_names=True)
        return panel.get_legend().get_texts()[0].get_text()

    measured = copy.deepcopy(runs[4])
    measured.summary["single_samples"] = {"pixel_mean": {"size": 1.0, "freedom": 100}}
    assert "slope" in legend(runs[4]) and "slope" not in legend(measured)
