import itertools
import json
import signal
from datetime import datetime
from types import SimpleNamespace

import pytest
import torch

from dqmc.cli.saved_work import exclusive
from dqmc.training.checkpoint import read_checkpoint

pytestmark = pytest.mark.slow


def test_training_killed_while_saving_resumes_to_the_same_weights(commands, tiny):
    arguments = [*tiny, "training.steps=120", "training.validate_every=3"]
    folder = commands.folder / "killed/checkpoints"
    process = commands.start("train", *arguments, "hydra.run.dir=killed")
    commands.wait_for(process, lambda: (folder / "last.ckpt").exists() and any(folder.glob(".last.ckpt.*.partial")))
    process.kill()
    process.wait()
    assert 0 < read_checkpoint(folder / "last.ckpt")["global_step"] < 120
    for name in ("killed", "whole", "whole"):  # a finished run may be asked again
        commands.here("train", *arguments, f"hydra.run.dir={name}")
    assert sorted(path.name for path in folder.iterdir()) == [
        ".best.ckpt.dqmc",
        ".last.ckpt.dqmc",
        "best.ckpt",
        "last.ckpt",
    ]
    for name in ("best.ckpt", "last.ckpt"):
        resumed, whole = (read_checkpoint(commands.folder / run / "checkpoints" / name) for run in ("killed", "whole"))
        torch.testing.assert_close(resumed["weights"], whole["weights"], atol=0, rtol=0)
        assert resumed["origin"] == whole["origin"]


def test_evaluation_killed_skips_what_it_finished(commands, trained):
    arguments = [trained.option, "n=2048", "replicates=40"]
    process = commands.start("evaluate", *arguments, "hydra.run.dir=killed")
    commands.wait_for(process, (commands.folder / "killed/replicates/n2048-0002.pt").exists)
    process.send_signal(signal.SIGKILL)
    process.wait()
    saved = {path: path.stat().st_mtime_ns for path in commands.folder.glob("killed/replicates/*.pt")}
    assert 3 <= len(saved) < 40
    for name in ("killed", "whole"):
        commands.here("evaluate", *arguments, f"hydra.run.dir={name}")
    assert commands.results("killed")["rows"] == commands.results("whole")["rows"]
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


def test_a_changed_job_is_refused_and_nothing_is_lost(commands, refused, trained, tiny):
    arguments = ["n=32", "replicates=2", "hydra.run.dir=out"]
    commands.here("evaluate", trained.option, *arguments)
    before = commands.results("out")
    assert "solver.steps was 8, now 9" in refused("evaluate", trained.option, *arguments, "solver.steps=9")
    assert "checkpoint or code has changed" in refused(
        "evaluate", f"checkpoint={trained.path.with_name('last.ckpt')}", *arguments
    )
    assert commands.results("out") == before
    commands.here("train", *tiny, "training.steps=3", "hydra.run.dir=model")
    assert "training.steps was 3, now 2" in refused("train", *tiny, "training.steps=2", "hydra.run.dir=model")


def test_a_folder_takes_one_job_at_a_time(commands, refused, trained):
    (commands.folder / "out").mkdir()
    with exclusive(commands.folder / "out"):
        assert "Another job is running" in refused("evaluate", trained.option, "hydra.run.dir=out")


def test_jobs_of_the_same_second_get_their_own_folders(commands, refused, monkeypatch):
    ticks = itertools.count()
    clock = SimpleNamespace(now=lambda: datetime(2030, 1, 1, microsecond=next(ticks)))
    monkeypatch.setattr("hydra.core.utils.datetime", clock)
    for _ in range(6):
        refused("evaluate", "n=0")
    names = [path.name for path in commands.folder.glob("outputs/gmm/evaluate-*")]
    assert len(names) == 6 and len({name.rpartition("_")[0] for name in names}) == 1


def test_a_failed_job_leaves_the_rest_of_the_sweep(commands, trained, capfd):
    with pytest.raises(SystemExit, match="1"):
        commands.here("evaluate", "-m", trained.option, "n=64", "solver.steps=8,0,9", "hydra.sweep.dir=sweep")
    comparison = json.loads((commands.folder / "sweep/comparison.json").read_text())
    assert len({row["method"] for row in comparison["rows"]}) == 2
    assert comparison["problems"][0].startswith("Failed: solver.steps=0 ")
    assert "Failed: solver.steps=0" in (commands.folder / "sweep/comparison.html").read_text()
    assert "1 of the sweep's jobs failed" in capfd.readouterr().err
