"""Programs written for a release keep working, and what it stored keeps opening. record.py made the evidence."""

import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import dqmc
from dqmc.reporting.report import write_report
from dqmc.reporting.results import find_runs
from dqmc.reporting.status import find_failures
from dqmc.tasks.vorticity.cache import CachedWindows
from dqmc.tasks.vorticity.windows import WINDOW
from tests.released import record

RELEASE = Path(__file__).with_name("bbb810f")
FACTS = json.loads((RELEASE / "facts.json").read_text())
# Still silent in a pipe, and with False; by default a terminal now shows a bar.
AUTOMATIC_NOW = {("dqmc.fit", "progress")}


@pytest.fixture
def stored(commands):
    shutil.copytree(RELEASE, commands.folder, dirs_exist_ok=True)
    np.save(commands.folder / "draws.npy", record.draws())
    return commands.folder


def assert_holds_all_of(now, then, place=""):
    """Later versions may add fields. An error bar may also widen, since too narrow a one is a wrong result."""
    if isinstance(then, dict):
        for key in then.keys() - {"seconds", "method"}:
            assert_holds_all_of(now[key], then[key], key)
    elif isinstance(then, list):
        for mine, theirs in zip(now, then, strict=True):
            assert_holds_all_of(mine, theirs, place)
    elif place == "stderr":
        assert now >= then * (1 - 1e-6)
    else:
        assert now == (pytest.approx(then, rel=1e-4) if isinstance(then, float) else then), place


def test_public_names_keep_their_arguments_and_defaults():
    now = record.surface()
    for name, released in FACTS["surface"].items():
        positional = [parameter[0] for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert [parameter[0] for parameter in now[name][: len(positional)]] == positional, name
        current = {parameter: default for parameter, _, default in now[name]}
        for parameter, _, default in released:
            assert (name, parameter) in AUTOMATIC_NOW or default in (current[parameter], "?"), f"{name}({parameter})"


@pytest.mark.parametrize("option", FACTS["configs"])
def test_config_options_keep_their_keys_and_targets(option):
    now = record.config_keys(option)
    assert FACTS["configs"][option].keys() <= now.keys()
    for key, value in FACTS["configs"][option].items():
        if key.endswith("_target_"):
            assert pkgutil.resolve_name(value) is pkgutil.resolve_name(now[key])


def test_named_samplers_keep_their_points():
    assert record.points() == FACTS["points"]


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_a_checkpoint_gives_the_same_estimates():
    now = record.estimates(dqmc.load(RELEASE / "model/checkpoints/best.ckpt"))
    np.testing.assert_allclose(now, FACTS["estimates"], rtol=1e-4)


def test_a_training_folder_is_taken_up_again(commands, stored):
    before = torch.load(stored / "resumed/checkpoints/last.ckpt", weights_only=True)
    commands.here("train", *record.RESUME)
    assert "Resuming from step 3" in (stored / "resumed/train.log").read_text()
    transport = dqmc.load(stored / "resumed/checkpoints/last.ckpt", trust=True)
    torch.testing.assert_close(dict(transport.network.state_dict()), before["weights"])


def test_a_sweep_resumes_from_the_register_and_its_saved_replicates(commands, stored):
    (stored / "sweep/1/replicates/n64-0001.pt").unlink()
    saved = {path: path.read_bytes() for path in stored.glob("sweep/?/replicates/*")}
    commands.here("evaluate", *record.EVALUATE)
    assert saved == {path: path.read_bytes() for path in saved}
    for job in ("sweep/0", "sweep/1"):
        then = json.loads((RELEASE / job / "results.json").read_text())
        assert_holds_all_of(commands.results(job)["rows"], then["rows"])


def test_results_give_the_same_comparison(stored, tmp_path):
    runs = find_runs([stored])
    assert runs[0].arrays()["images"].tolist() == [[[[1, 0], [0, 1]]]]
    write_report(runs, find_failures([stored]), tmp_path)
    now, then = (json.loads((folder / "comparison.json").read_text()) for folder in (tmp_path, RELEASE / "sweep"))
    assert_holds_all_of(now, then)


def test_the_vorticity_cache_is_read_and_not_made_again(stored):
    task = dqmc.tasks.vorticity.Vorticity(stored / "jet", **record.JET)
    fine, coarse = CachedWindows(task.cache, "test", 1).read(0, 0)
    assert fine[4:, 3, 5].tolist() == FACTS["jet"]
    assert len(coarse) == WINDOW
