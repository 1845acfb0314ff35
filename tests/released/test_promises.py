"""Programs written for a release keep working, and what it stored keeps opening. record.py made the evidence."""

import json
import pkgutil
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import dqmc
from dqmc.reporting.report import write_report
from dqmc.reporting.results import find_failures, find_runs
from dqmc.tasks.vorticity.data import WINDOW, CachedWindows
from dqmc.training.checkpoint import read_checkpoint
from tests.released import record

RELEASES = {path.parent: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*/facts.json"))}
# The first release took no sampling functions, and always trained a network.
LATER = [path for path, facts in RELEASES.items() if "own" in facts]
# `progress` is still silent in a pipe. The changelog has the upgrade steps of the others.
CHANGED_DEFAULTS = {("dqmc.fit", "progress"), ("dqmc.from_diffusers", "steps"), ("dqmc.predict", "sampler")}
CHANGED_DEFAULTS |= {("dqmc.tasks.MNIST", "folder"), ("dqmc.networks.UNet", "groups")}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def facts(release):
    return RELEASES[release]


@pytest.fixture
def stored(commands, release):
    shutil.copytree(release, commands.folder, dirs_exist_ok=True)
    shutil.copy(record.DRAWS, commands.folder)
    return commands.folder


def assert_holds_all_of(now, then, place=""):
    """Later versions may add fields. An error bar may also widen, since too narrow a one is a wrong result."""
    if isinstance(then, dict):
        for key in then.keys() - {"seconds", "method"}:
            assert_holds_all_of(now[key], then[key], key)
    elif isinstance(then, list):
        for mine, theirs in zip(now, then, strict=True):
            assert_holds_all_of(mine, theirs, place)
    elif place in ("stderr", "allowance"):
        assert now >= then * (1 - 1e-6)
    else:
        assert now == (pytest.approx(then, rel=1e-4) if isinstance(then, float) else then), place


def rows_without_checks(results):
    """The first releases left a job's trials and examples out of its cost."""
    checks = results["summary"].get("checks", {})
    costs = checks.keys() & {"cost", "network_calls"}
    return [row | {key: row[key] - checks[key] for key in costs} for row in results["rows"]]


def test_public_functions_keep_their_arguments_and_defaults(facts):
    now = record.surface()
    for name in facts["surface"].keys() & now.keys():
        released = facts["surface"][name]
        positional = [parameter[0] for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert [parameter[0] for parameter in now[name][: len(positional)]] == positional, name
        current = {parameter: default for parameter, _, default in now[name]}
        for parameter, _, default in released:
            is_changed = (name, parameter) in CHANGED_DEFAULTS or (parameter, current[parameter]) == ("seed", "None")
            assert is_changed or default in (current[parameter], "?"), f"{name}({parameter})"


@pytest.mark.parametrize("option", sorted({option for facts in RELEASES.values() for option in facts["configs"]}))
def test_config_options_keep_their_keys_and_targets(option):
    now = record.config_keys(option)
    for key, value in (item for facts in RELEASES.values() for item in facts["configs"].get(option, {}).items()):
        assert key in now
        if key.endswith("_target_"):
            assert pkgutil.resolve_name(value) is pkgutil.resolve_name(now[key])


def test_named_samplers_keep_their_points(facts):
    """But for `lhs`, which is another Latin hypercube now."""
    assert {name for name, points in record.points().items() if points != facts["points"][name]} <= {
        f"lhs {n}" for n in (13, 16, 300, 1024)
    }


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_a_checkpoint_gives_the_same_estimates(release, facts):
    now = record.estimates(dqmc.load(release / "model/checkpoints/best.ckpt"))
    np.testing.assert_allclose(*(np.delete(each, 2, 0) for each in (now, facts["estimates"])), rtol=1e-4)  # not lhs


def test_a_training_folder_is_taken_up_again(commands, stored):
    before = torch.load(stored / "resumed/checkpoints/last.ckpt", weights_only=True)
    commands.here("train", *record.RESUME)
    assert "Resuming from step 3" in (stored / "resumed/train.log").read_text()
    transport = dqmc.load(stored / "resumed/checkpoints/last.ckpt", trust=True)
    torch.testing.assert_close(dict(transport.network.state_dict()), before["weights"])


def test_a_sweep_resumes_from_the_register_and_its_saved_replicates(commands, stored, release):
    (stored / "sweep/1/replicates/n64-0001.pt").unlink()
    saved = {path: path.read_bytes() for path in stored.glob("sweep/?/replicates/*")}
    commands.here("evaluate", *record.EVALUATE)
    assert saved == {path: path.read_bytes() for path in saved}
    for job in ("sweep/0", "sweep/1"):
        then = json.loads((release / job / "results.json").read_text())
        assert_holds_all_of(rows_without_checks(commands.results(job)), rows_without_checks(then))


def test_results_give_the_same_comparison(stored, release, tmp_path):
    runs = find_runs([stored / "sweep"])
    assert runs[0].arrays()["images"].tolist() == [[[[1, 0], [0, 1]]]]
    write_report(runs, find_failures([stored]), tmp_path)
    now, then = (json.loads((folder / "comparison.json").read_text()) for folder in (tmp_path, release / "sweep"))
    assert_holds_all_of(now, then)


def test_the_vorticity_cache_is_read_and_not_made_again(stored, facts):
    task = dqmc.tasks.vorticity.Vorticity(stored / "jet", **record.JET)
    fine, coarse = CachedWindows(task.cache, "test", 1).read(0, 0)
    assert fine[4:, 3, 5].tolist() == facts["jet"]
    assert len(coarse) == WINDOW


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize("release", LATER, ids=lambda path: path.name)
def test_fits_without_a_network_and_sampling_functions_give_the_same_estimates(release, facts):
    for rung in ("gaussian", "skewed"):
        assert dqmc.load(release / f"{rung}.ckpt").rung == rung
        np.testing.assert_allclose(record.fitted_estimate(release / f"{rung}.ckpt"), facts[rung], rtol=1e-4)
    own = (np.delete(each, record.SAMPLERS.index("lhs"), 0) for each in (record.own_estimates(), facts["own"]))
    np.testing.assert_allclose(*own, rtol=1e-4)


@pytest.mark.parametrize("job", record.OWN_JOBS)
@pytest.mark.parametrize("release", LATER, ids=lambda path: path.name)
def test_a_job_on_a_sampling_function_resumes(commands, release, job):
    shutil.copytree(release / job, commands.folder / job)
    (commands.folder / "mine.py").write_bytes(record.MINE.encode())
    pieces = sorted(path for path in commands.folder.glob(f"{job}/replicates/*") if re.search(r"n\d+-", path.name))
    for path in pieces[::2]:
        path.unlink()
    saved = {path: path.read_bytes() for path in pieces[1::2]}
    commands.here("evaluate", *record.OWN_JOBS[job])
    sys.modules.pop("mine")
    assert saved and saved == {path: path.read_bytes() for path in saved}
    then = json.loads((release / job / "results.json").read_text())
    assert_holds_all_of(rows_without_checks(commands.results(job)), rows_without_checks(then))


def test_training_keys_choose_a_released_training(commands, refused, stored):
    job = [*record.TRAIN[:2], "n=32", "replicates=2"]
    commands.here("evaluate", *job, "network=mlp", "network.width=2", "optimizer=adam", "hydra.run.dir=out")
    settings = commands.results("out")["provenance"]["training"]["settings"]
    assert (settings["network.width"], settings["training.steps"], settings["training.seed"]) == (2, 3, 0)
    assert "training.steps=3" in refused("evaluate", *job, "training.steps=4")


def test_a_released_training_is_made_longer_and_its_checkpoint_is_kept(commands, stored):
    before = (stored / "resumed/checkpoints/best.ckpt").read_bytes()
    commands.here("train", *record.RESUME)
    assert (stored / "resumed/checkpoints/best.ckpt").read_bytes() == before
    commands.here("train", *record.RESUME, "training.steps=5")
    assert dqmc.load(stored / "resumed/checkpoints/last.ckpt", trust=True).origin["step"] == 5
    job = [*record.TRAIN[:2], "model=tiny", "trust_checkpoint=true", "n=32", "replicates=2", "hydra.run.dir=out"]
    commands.here("evaluate", *job, "training.steps=3")
    assert Path(commands.results("out")["config"]["checkpoint"]).read_bytes() == before


def test_a_checkpoint_on_its_own_takes_no_settings_from_its_neighbours(commands, stored):
    (stored / "loose").mkdir()
    shutil.copy(stored / "model/checkpoints/best.ckpt", stored / "loose")
    (stored / "loose/settings.json").write_text('{"editor": "mine"}')
    commands.here("evaluate", *record.TRAIN[:2], "n=32", "checkpoint=loose/best.ckpt", "hydra.run.dir=out")
    config = commands.results("out")["config"]
    own = read_checkpoint(stored / "loose/best.ckpt")["origin"].get("settings", {})
    assert (config["network"]["width"], config["training"]) == (2, own.get("training"))


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_a_paired_checkpoint_gives_its_scores_and_they_resume_and_compare(commands, tmp_path):
    shutil.copytree(Path(__file__).parent / "b0880ef/paired", commands.folder, dirs_exist_ok=True)
    write_report(find_runs([commands.folder / "sweep"]), [], tmp_path / "report")
    rows = json.loads((tmp_path / "report/comparison.json").read_text())["rows"]
    iid, lhs = (row for row in rows if row["quantity"] == "crps")
    assert lhs["difference_low"] < lhs["difference"] == pytest.approx(lhs["mean"] - iid["mean"])
    figures = [{key: row[key] for key in ("mean", "baseline", "stderr")} for row in commands.results("sweep/1")["rows"]]
    again = ["evaluate", *record.PAIRED_SCORES[1:-2], "sampler=lhs", "hydra.run.dir=sweep/1"]
    commands.here(*again)
    assert_holds_all_of(commands.results("sweep/1")["rows"], figures)
    (commands.folder / "sweep/1/replicates/case-0001.pt").unlink()
    commands.here(*again)  # that case gets today's Latin hypercube
    assert_holds_all_of(commands.results("sweep/1")["rows"], [{"baseline": row["baseline"]} for row in figures])
    by_default = [each for each in record.PAIRED_SCORES[1:-2] if not each.startswith("solver")]
    commands.here("evaluate", *by_default, "study.cases=1", "hydra.run.dir=default")
    assert commands.results("default")["config"]["solver"]["steps"] == 32
