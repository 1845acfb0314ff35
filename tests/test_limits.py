"""Sizes past the limits. The memory is said to be small, so that a check that fails lets through only a small job."""

import gzip
import json
import re
import struct
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import dqmc
from dqmc import errors, limits
from dqmc.cli.messages import explain
from dqmc.estimators.plan import Plain, Plan
from dqmc.networks import MLP, UNet, unet
from dqmc.tasks.mnist import IMAGE_MAGIC, read_images
from dqmc.training.recipe import Recipe

MEMORY = 2**20


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(limits, "host_memory", lambda: MEMORY)


def total(x):
    return x.sum(1)


def log_prob(x):
    return -x.square().sum(1)


def sample(n, condition):
    return torch.randn(n, 64)


def model():
    return dqmc.from_callable(lambda z: z, 64)


def plan(n=8, replicates=2, **options):
    return Plan(dqmc.samplers.IID(), Plain(), n, replicates, **options)


def nested(depth):
    return 1.0 if depth == 0 else [nested(depth - 1)]


COUNTS = {
    "n": lambda: plan(n=2**40),
    "replicates": lambda: plan(replicates=10**9),
    "control_steps": lambda: plan(control_steps=[1, 10**9]),
    "solver.steps": lambda: dqmc.transport.Euler(10**9),
    "schedule.steps": lambda: dqmc.transport.DiscreteVP(10**9),
    "steps": lambda: dqmc.from_sampler(lambda n, steps: torch.randn(n), steps=10**9),
    "The number of values in the shape": lambda: dqmc.randn(8, 10**10, seed=0),
    "network.blocks": lambda: MLP([1], width=1, blocks=2000),
    "training.batch_size": lambda: Recipe(steps=1, batch_size=10**9),
    "training.validation_examples": lambda: Recipe(steps=1, validation_examples=10**9),
    "dim": lambda: dqmc.fit(log_prob=log_prob, dim={"a": 2000}),
    "The number of free dimensions": lambda: dqmc.fit(log_prob=log_prob, dim=257, max_evaluations=1000),
}
KEPT = {
    "ensemble": (lambda: dqmc.ensemble(model(), n=256), "2,048 members"),
    "predict": (lambda: dqmc.predict(sample, [0], n=2048), "2,048 members"),
    "score": (lambda: dqmc.score(sample, [(0, torch.zeros(64))], n=1024), "2,048 members"),
    "tail": (lambda: dqmc.tail(total, model(), threshold=1.0), "stage of 2,048"),
    "batch": (lambda: dqmc.estimate(total, model(), n=2048, batch_size=10**9), "batch of 2,048"),
    "sums": (lambda: dqmc.estimate(lambda x: x.repeat(1, 64), model(), n=2, replicates=64), "sums of 64"),
    "randn": (lambda: dqmc.randn(8, 2**16, seed=0), "Normals"),
    "net": (lambda: dqmc.samplers.sobol_net(2**16, 8), "65,536 points"),
    "sobol": (lambda: dqmc.randn(2, 2**16, seed=0), "tables"),
    "latent": (lambda: dqmc.from_callable(lambda z: z, 2**16), "latents"),
    "mlp": (lambda: MLP([2], width=128), "network.width"),
    "unet": (lambda: UNet([1, 8, 8], width=32, multipliers=[1, 2]), "network.width"),
    "levels": (lambda: UNet([1, 8, 8], width=1, groups=1, multipliers=[1] * 12), "network.multipliers"),
    "examples": (lambda: dqmc.tasks.GaussianMixture(examples=2**16), "task.examples"),
    "pilot": (lambda: dqmc.fit(log_prob=log_prob, dim=1, rung="network", train_steps=1, width=4), "max_evaluations"),
}
NESTED = {
    "shape": lambda deep: dqmc.randn(8, deep, seed=0),
    "sampler": lambda deep: dqmc.estimate(total, model(), sampler=deep),
    "control_steps": lambda deep: dqmc.estimate(total, model(), control_steps=deep),
    "constraints": lambda deep: dqmc.fit(log_prob=log_prob, dim=1, constraints=deep),
    "condition": lambda deep: dqmc.predict(sample, [deep]),
    "case": lambda deep: dqmc.score(sample, [(0, {"x": deep})]),
    "weights": lambda deep: dqmc.score(sample, [(0, torch.zeros(64))], weights=deep),
    "truth": lambda deep: dqmc.ensemble(model(), n=2).crps(deep),
    "means": lambda deep: dqmc.tasks.GaussianMixture(deep),
}


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_past_its_limit_is_refused_by_name(name):
    with pytest.raises(dqmc.DqmcError, match=f"^{name} is [0-9,]+, past the limit"):
        COUNTS[name]()


@pytest.mark.parametrize("name", KEPT)
def test_what_cannot_be_kept_is_refused(name, small_memory):
    call, words = KEPT[name]
    with pytest.raises(dqmc.DqmcError, match=words) as refusal:
        call()
    assert "this machine's memory" in str(refusal.value)


def test_images_that_a_file_only_declares_are_refused(tmp_path):
    (tmp_path / "images.gz").write_bytes(gzip.compress(struct.pack(">4I", IMAGE_MAGIC, 2**31, 2**16, 2**16)))
    with pytest.raises(dqmc.DqmcError, match="memory"):
        read_images(tmp_path / "images.gz")


def test_large_jobs_that_keep_little_pass(small_memory):
    plan(n=2**30, replicates=10**4, max_n=2**60)
    assert dqmc.estimate(total, dqmc.from_callable(lambda z: z, 2), n=2**18, replicates=2).n == 2**18
    assert dqmc.randn(2**12, 32, seed=0).nbytes == MEMORY / 2
    with torch.device("meta"):
        MLP([2], width=128)


def test_a_card_is_judged_by_its_own_memory(small_memory, monkeypatch):
    monkeypatch.setattr(limits, "memory_of", lambda device: 8 * MEMORY)
    limits.check_memory("It", 2 * MEMORY, "", device=torch.device("cuda"))
    with pytest.raises(dqmc.DqmcError, match="the GPU's memory"):
        limits.check_memory("It", 3 * MEMORY, "", device=torch.device("cuda"))


def test_the_papers_network_is_counted_nearly_right(monkeypatch):
    counted = []
    monkeypatch.setattr(unet, "check_weights", counted.append)
    with torch.device("meta"):
        weights = sum(each.numel() for each in UNet([1, 128, 64]).parameters())
    assert counted == [pytest.approx(weights, rel=0.3)]


@pytest.mark.parametrize("name", NESTED)
def test_deeply_nested_lists_are_refused(name):
    with pytest.raises(dqmc.DqmcError, match="nested past the limit"):
        NESTED[name](nested(400))


def test_nesting_up_to_the_limit_passes_and_a_list_that_holds_itself_does_not():
    assert errors.as_plain(nested(errors.MAX_NESTING)) == nested(errors.MAX_NESTING)
    endless = []
    endless += [endless, endless]
    with pytest.raises(dqmc.DqmcError, match="nested"):
        errors.as_plain(endless)


def explained(work):
    try:
        work()
    except Exception as error:
        return explain(error)
    return "no error"


@pytest.mark.parametrize("read", [OmegaConf.create, json.loads])
def test_a_command_explains_text_that_is_nested_too_deeply(read):
    depth = 100_000 if read is json.loads else 400
    assert "nested too deeply" in explained(lambda: read("[" * depth + "1" + "]" * depth))


def test_a_users_endless_recursion_keeps_its_traceback():
    assert explained(lambda: nested(-1)) is None


def test_a_command_explains_a_full_memory():
    assert "memory is full" in explained(lambda: torch.empty(2**60, dtype=torch.uint8, device="cpu"))


def test_the_manual_lists_each_limit():
    section = (Path(__file__).parents[1] / "docs/python.md").read_text().partition("## Limits")[2].partition("\n## ")[0]
    listed = [int(number.replace(",", "")) for number in re.findall(r"\| ([0-9,]+) \|$", section, re.MULTILINE)]
    counts = [each.most for each in vars(limits).values() if isinstance(each, limits.Limit)]
    assert listed == [*counts, errors.MAX_NESTING]
    assert (limits.MEMORY_SHARE, "A quarter of the memory" in section) == (1 / 4, True)
