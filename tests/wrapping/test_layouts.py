"""Sampling code whose noise has no axis of members, or hides in other ways."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import dqmc
from dqmc import progress


def chunked(n):
    return torch.cat([torch.randn(min(3, n - start), 6) for start in range(0, n, 3)])


def seeded_members(n):
    return torch.stack([torch.randn(6, generator=torch.Generator().manual_seed(i)) for i in range(n)])


def flat(n):
    return torch.randn(6 * n).view(6, n).T


def rejecting(n):
    x = torch.randn(n + 40, 6)
    return x[x[:, 0].abs() < 3][:n]


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize("layout", [chunked, seeded_members, flat, rejecting])
def test_any_layout_keeps_its_law_and_its_batches_and_gains(layout):
    sizes = []
    transport = dqmc.from_sampler(lambda n: sizes.append(n) or layout(n), batch_size=8)
    members = dqmc.ensemble(transport, n=64, replicates=16)
    assert max(sizes) == np.median(sizes) == 8 and members.run.stratified_share == 1
    assert stats.kstest(members.samples[:, ::8, 1:].flatten(), "norm").pvalue > 1e-3
    assert members.mean().stderr.square().mean() < 1 / 1024 / 4


def test_interacting_members_get_the_callers_batch_size_with_levels_too():
    def sample(n, steps):
        return (x := torch.randn(n)) - x.mean()

    for options in ({}, {"control_steps": [2]}):
        result = dqmc.estimate(torch.square, dqmc.from_sampler(sample, 16), n=128, batch_size=4, **options)
        assert "calls of 4" in result.latent
        assert abs(result.value - 3 / 4) < result.half_width(0.999) < 0.15


def test_a_map_with_a_norm_over_the_batch_is_refused_unless_its_size_is_given():
    def scaled(z):
        return z / z.abs().max()

    with pytest.raises(dqmc.DqmcError, match="other rows of its batch"):
        dqmc.estimate(torch.square, scaled, latent_shape=1)
    result = dqmc.estimate(torch.square, scaled, latent_shape=1, batch_size=2, n=128)
    assert abs(result.value - 2 / math.pi) < result.half_width(0.999) < 0.05


def test_trials_survive_running_out_of_memory():
    def sample(n):
        if n > 3:
            raise torch.OutOfMemoryError("out of memory")
        return torch.randn(n)

    assert dqmc.estimate(torch.clone, dqmc.from_sampler(sample), n=16, replicates=4).stderr < 64**-0.5 / 3


def test_guidance_takes_gradients_as_it_is_written():
    def sample(n):
        x = torch.randn(n, requires_grad=True)
        return x - torch.autograd.grad((x - 3).square().sum(), x)[0] / 4

    assert dqmc.estimate(torch.clone, dqmc.from_sampler(sample), n=64).value == pytest.approx(1.5, abs=0.01)


def test_a_module_that_draws_late_from_a_seeded_generator_is_stratified():
    class Churn(nn.Module):
        def forward(self, x, generator, is_on):
            return x + torch.randn(x.shape, generator=generator) if is_on else x + 0

    churn = Churn()

    def sample(n):
        x, generator = torch.zeros(n), torch.Generator().manual_seed(1)
        for step in range(12):
            x = churn(x, generator, step > 7)
        return x

    result = dqmc.estimate(torch.square, dqmc.from_sampler(sample), n=64)
    assert abs(result.value - 4) < result.half_width(0.999) and result.stratified_share == 1


def test_unheard_noise_is_valid_and_a_fixed_key_beside_it_is_refused():
    with ThreadPoolExecutor(1) as pool:
        transport = dqmc.from_sampler(lambda n: torch.randn(n) + pool.submit(torch.randn, n).result())
        result = dqmc.estimate(torch.square, transport, n=32)
    assert abs(result.value - 2) < result.half_width(0.999) and result.stratified_share is None
    with pytest.raises(dqmc.DqmcError, match="repeat"):
        dqmc.from_sampler(
            lambda n: torch.randint(2, (n,)) + torch.randn(n) + torch.tensor(9 * np.random.default_rng(0).random(n))
        )


def test_names_reach_the_result():
    transport = dqmc.from_sampler(lambda n: {"wind": 5 + torch.randn(n, 2), "heat": 300 + torch.randn(n)})
    result = dqmc.estimate(lambda x: {"gust": x["wind"].sum(1), "heat": x["heat"]}, transport, n=64)
    assert (result["gust"].value, result["heat"].value) == pytest.approx((10, 300), abs=0.02)
    assert dqmc.ensemble(transport).mean()["wind"].value.tolist() == pytest.approx([5, 5], abs=0.05)


def test_a_call_of_hours_says_so_early(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))

    def slow(z):
        now[0] += len(z) / 4
        return z

    with pytest.warns(dqmc.DqmcWarning, match=r"hours or more.*n=") as said:
        dqmc.estimate(slow, torch.clone, latent_shape=1, batch_size=128)
    assert len(said) == 1
