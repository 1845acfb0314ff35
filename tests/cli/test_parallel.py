import os
import signal
import socket

import numpy as np
import pytest
import torch
from filelock import FileLock

from dqmc.cli import ranks as resources
from dqmc.cli.job import Job
from dqmc.errors import DqmcError
from dqmc.training.checkpoint import read_checkpoint
from dqmc.training.hardware import Hardware
from tests.cli.faults import FAULTY
from tests.cli.wandb_files import offline_runs

pytestmark = pytest.mark.slow


def test_a_sweep_of_two_ddp_jobs_gives_exactly_two_runs(commands, tiny):
    sweep = ["-m", "trainer=ddp", "training.steps=6,9", "logger=wandb", "hydra.sweep.dir=sweep"]
    output = commands.run("train", *(option for option in tiny if "steps" not in option), *sweep)
    assert output.count("Finished in") == 2
    assert len(list(commands.folder.rglob("*.ckpt"))) == 4
    assert len(list(commands.folder.rglob("*.wandb"))) == 2
    for job, steps in enumerate([6, 9]):
        folder = commands.folder / f"sweep/{job}"
        assert read_checkpoint(folder / "checkpoints/last.ckpt")["global_step"] == steps
        assert offline_runs(folder)[0].name == f"training.steps={steps}"

    # Two ranks see the batches and the noise that one process sees in two partial batches.
    commands.here("train", *tiny, "training.steps=9", "training.accumulate=2", "hydra.run.dir=single")
    ddp, single = (read_checkpoint(commands.folder / run / "checkpoints/last.ckpt") for run in ("sweep/1", "single"))
    torch.testing.assert_close(ddp["weights"], single["weights"])
    assert ddp["origin"]["validation_loss"] == pytest.approx(single["origin"]["validation_loss"], rel=1e-5)


def test_a_signal_to_the_parent_saves_and_ends_all_ranks(commands, tiny):
    process = commands.start("train", *tiny, "trainer=ddp", "training.steps=100000", "hydra.run.dir=run")
    commands.wait_for(process, (last := commands.folder / "run/checkpoints/last.ckpt").exists)
    process.send_signal(signal.SIGTERM)
    output = process.communicate(timeout=60)[0]
    assert process.returncode == 1
    assert f"Error: Stopped by SIGTERM at step {read_checkpoint(last)['global_step']}:" in output
    assert "Traceback" not in output


@pytest.mark.parametrize("replicates", [1, 5])
def test_ranks_share_replicates_and_agree_with_one_process(commands, trained, replicates):
    arguments = [trained.option, "method=tuned", "n=2048", f"replicates={replicates}"]
    commands.here("evaluate", *arguments, "trainer=ddp", "hydra.run.dir=shared")
    commands.here("evaluate", *arguments, "hydra.run.dir=single")
    shared, single = commands.results("shared"), commands.results("single")
    assert shared["provenance"]["ranks"] == 2
    np.testing.assert_allclose(*([row["values"] for row in results["rows"]] for results in (shared, single)), rtol=1e-6)


def test_a_mistake_in_a_job_of_several_ranks_is_said_once(commands):
    assert commands.run("evaluate", "trainer=ddp", "checkpoint=gone", ok=False).count("no checkpoint file") == 1


def test_a_parallel_local_sweep(commands, trained):
    sweep = ["-m", "hydra/launcher=local", "sampler=iid,sobol", "n=64,0", "hydra.sweep.dir=sweep"]
    output = commands.run("evaluate", trained.option, *sweep, env={"OMP_NUM_THREADS": "999"}, ok=False)
    assert output.count("Failed: sampler=") == 2
    assert "ISRQMC" in output
    assert commands.results("sweep/2")["provenance"]["threads"] == max(resources.usable_cores() // 2, 1)


def test_workers_keep_different_cards_and_share_the_cores(tmp_path, monkeypatch):
    job = Job("train", {}, {}, tmp_path / "0", "", "sweep", parallel_jobs=4, import_paths=[])
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    with FileLock(tmp_path / ".slot-0.lock"):  # another worker's
        slot = resources.own_slot(job)
    assert Hardware("gpu", slot=slot).device().index == 1 == resources.own_slot(job)
    monkeypatch.setattr(resources, "usable_cores", lambda: 16)
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert [resources.thread_share(job, processes, False) for processes in (1, 2, 8)] == [4, 2, 1]


def test_jobs_of_several_devices_get_their_own_cards(monkeypatch, refused, trained):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", "1")
    jobs = [Hardware("gpu", devices=2, slot=slot) for slot in range(2)]
    assert [(job.cards(jobs=2), job.device().index) for job in jobs] == [([0, 1], 1), ([2, 3], 3)]
    with pytest.raises(DqmcError, match=r"3 jobs side by side.*6 GPU.*sees 4.*n_jobs"):
        jobs[0].cards(jobs=3)
    child = Job("train", {}, {}, trained.folder / "0", "", "sweep", parallel_jobs=2, import_paths=[], slot=1)
    assert resources.own_slot(child) == 1


def test_the_default_trainer_uses_apples_gpu(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
    assert (Hardware().device().type, Hardware("cpu").device().type) == ("mps", "cpu")


def test_a_signal_to_the_whole_group_outlasts_the_loaders(commands, tiny):
    process = commands.start("train", *tiny, "trainer.workers=1", "training.steps=100000", "hydra.run.dir=run")
    commands.wait_for(process, (last := commands.folder / "run/checkpoints/last.ckpt").exists)
    os.killpg(process.pid, signal.SIGTERM)
    output = process.communicate(timeout=60)[0]
    assert f"Error: Stopped by SIGTERM at step {read_checkpoint(last)['global_step']}:" in output
    assert "Traceback" not in output


@pytest.mark.parametrize("fault", ["raises", "killed"])
def test_one_ranks_failure_ends_the_others_with_its_message(commands, fault):
    """Two ranks as a cluster starts them, with no parent of ours. The healthy one would compute for ten minutes."""
    (commands.folder / "faulty.py").write_text(FAULTY)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": "2"}
    job = ["experiment=pretrained", f"task.sample=faulty.{fault}", "trainer=ddp", "hydra.run.dir=run"]
    ranks = [commands.start("evaluate", *job, env=shared | {"RANK": rank, "LOCAL_RANK": rank}) for rank in "01"]
    output = ranks[0].communicate(timeout=60)[0]
    ranks[1].communicate(timeout=60)
    assert all(rank.returncode for rank in ranks)
    assert {"raises": "Rank 1 failed. KeyError: 'no such layer'", "killed": "Rank 1 was killed"}[fault] in output
