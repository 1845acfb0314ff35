"""Ranks and cards from the variables that torchrun's and srun's manuals list, with CUDA as a mock."""

import os
from types import SimpleNamespace
from unittest.mock import Mock, patch

import pytest
import torch
from lightning.pytorch.accelerators import cuda

from dqmc.cli import ranks as placement
from dqmc.errors import DqmcError, DqmcWarning
from dqmc.training import loop
from dqmc.training.hardware import Hardware
from dqmc.training.recipe import Recipe


def slurm(rank, size, local, nodes=1, node=0):
    task = {"PROCID": rank, "STEP_NUM_TASKS": size, "LOCALID": local, "STEP_NUM_NODES": nodes, "NODEID": node}
    return {f"SLURM_{name}": value for name, value in (task | {"JOB_ID": 7, "STEP_NODELIST": "gpu[03-04]"}).items()}


def torchrun(rank, size, local, local_size):
    return {"RANK": rank, "WORLD_SIZE": size, "LOCAL_RANK": local, "LOCAL_WORLD_SIZE": local_size}


@pytest.fixture
def launched(monkeypatch):
    def launch(variables, seen, **trainer):
        os.environ.update({name: str(value) for name, value in variables.items()})
        monkeypatch.setattr(torch.cuda, "device_count", lambda: seen)
        return placement.as_launched(Hardware("gpu", **trainer))

    with patch.dict(os.environ):
        yield launch


@pytest.mark.parametrize(
    ("variables", "seen", "trainer", "rank", "card"),
    [
        (slurm(3, 4, 3), 4, {"devices": 4}, 3, 3),
        (slurm(3, 4, 3), 1, {"devices": 4}, 3, 0),
        (slurm(3, 4, 3), 1, {"devices": "auto"}, 3, 0),
        (slurm(3, 4, 3), 2, {"devices": 4}, 3, 1),
        (slurm(1, 2, 1), 4, {"devices": [0, 2]}, 1, 2),
        (slurm(1, 4, 0, nodes=2, node=1), 2, {"devices": 2, "nodes": 2}, 1, 0),
        (slurm(2, 4, 2, nodes=2), 4, {"devices": 2, "nodes": 2}, 2, 2),
        (torchrun(5, 8, 1, 4), 4, {"devices": "auto"}, 5, 1),
        (slurm(1, 2, 0, nodes=2, node=1) | torchrun(7, 8, 3, 4), 4, {"devices": 4, "nodes": 2}, 7, 3),
    ],
    ids=["all", "one", "one, auto", "two a task", "listed", "cyclic", "3 + 1 tasks", "torchrun", "torchrun in srun"],
)
def test_we_and_lightning_agree_with_the_launcher(launched, monkeypatch, variables, seen, trainer, rank, card):
    hardware = launched(variables, seen, **trainer)
    assert (hardware.placement.rank, hardware.device()) == (rank, torch.device("cuda", card))
    monkeypatch.setattr(cuda.CUDAAccelerator, "is_available", staticmethod(lambda: True))
    for library in ("lightning.fabric.utilities", "lightning_utilities.core"):  # later tests' loggers need rank 0
        monkeypatch.setattr(f"{library}.rank_zero.rank_zero_only.rank", 0, raising=False)
    module = Mock(recipe=Recipe(steps=1), total_steps=1)
    trainer = loop._trainer(module, hardware, [], [], None, False)
    monkeypatch.setattr(type(trainer.strategy.cluster_environment), "teardown", lambda _: None)
    trainer.strategy.set_world_ranks()
    found = trainer.global_rank, trainer.world_size, trainer.strategy.root_device
    assert found == (rank, hardware.placement.size, hardware.device())


def test_the_nodes_of_a_slurm_job_meet_at_the_first(launched):
    launched(slurm(1, 2, 0, nodes=2, node=1), 1, nodes=2)
    assert os.environ["MASTER_ADDR"] == "gpu03"


@pytest.mark.parametrize("trainer", [{"devices": 4}, {"devices": "auto", "nodes": 2}])
def test_another_number_of_tasks_is_refused(launched, trainer):
    with pytest.raises(DqmcError, match="3 process"):
        launched(slurm(0, 3, 0), 4, **trainer)


def test_a_task_with_no_card_is_refused(launched):
    with pytest.raises(DqmcError, match="PyTorch sees 0"):
        launched(slurm(0, 2, 0), 0, devices=2).device()


@pytest.mark.parametrize(
    ("uuids", "visible", "is_shared"),
    [("ab", "00", False), ("aa", "00", True), ("aa", ["MIG-1", "MIG-2"], False)],
    ids=["cgroups", "one card", "two slices of one card"],
)
def test_tasks_that_see_one_card_each_compare_them(launched, monkeypatch, uuids, visible, is_shared):
    ranks = []
    for rank in range(2):
        hardware = launched(slurm(rank, 2, rank) | {"CUDA_VISIBLE_DEVICES": visible[rank]}, 1, devices=2)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _, uuid=uuids[rank]: SimpleNamespace(uuid=uuid))
        world = SimpleNamespace(gather=lambda own: ranks.append(own) or ranks)
        try:
            placement.check_cards(hardware, world)
        except DqmcError as error:
            assert "2 ranks would share one GPU" in str(error)
            ranks.clear()
    assert len(ranks) == (0 if is_shared else 2)


def test_a_rank_without_a_gpu_among_others_is_refused():
    other = placement.RankCard("gpu03", "cuda:0", "a", may_share=False)
    with pytest.raises(DqmcError, match="Rank 1 sees no GPU"):
        placement.check_cards(Hardware("cpu"), SimpleNamespace(gather=lambda own: [other, own]))


def test_cards_that_would_stay_idle_are_named(launched, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(uuid=device.index))
    hardware = launched(slurm(0, 2, 0, nodes=2), 4, devices="auto", nodes=2)
    with pytest.warns(DqmcWarning, match=r"1 rank\(s\) were launched on a node with 4 GPUs"):
        placement.check_cards(hardware, SimpleNamespace(gather=lambda own: [own]))


def test_slurm_cannot_be_asked_for_every_gpu(refused):
    assert "trainer.devices=4" in refused("evaluate", "-m", "hydra/launcher=slurm_ddp", "trainer=ddp")
