from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dqmc
from dqmc.noise.coarse import CoarseNoise, DrawSchedule
from dqmc.noise.rqmc import InterleavedNoise, RQMCNoise
from dqmc.samplers import IID
from dqmc.samplers.latin import Automatic
from dqmc.samplers.points import spawn
from dqmc.samplers.randomization import Randomization
from dqmc.transport import DDPM
from tests.exact import mixture_flow, squared_norm

DIM, STEPS = 24, 64


class Decay:
    """Euler steps of dx = -2 x dt + dW from N(1, 1), whose mean and variance are known at every step count."""

    def __init__(self, noise=1.0):
        self.noise, self.spent = noise, 0

    def __call__(self, n, steps):
        self.spent += n * steps * (n > 1)  # the audit's single samples count among the trials
        x = 1 + torch.randn(n, DIM, dtype=torch.float64)
        for _ in range(steps):
            x = x * (1 - 2 / steps) + (self.noise * torch.randn_like(x) / steps**0.5 if self.noise else 0)
        return x

    def second_moment(self, steps):
        kept = (1 - 2 / steps) ** 2
        return 2 * kept**steps + self.noise**2 / steps * (1 - kept**steps) / (1 - kept)


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("levels", ["auto", [4, 16], [5, 64], 8], ids=str)
def test_the_expectation_is_the_full_models_and_the_cost_is_counted(noise, levels):
    transport = dqmc.from_sampler(model := Decay(noise), steps=STEPS).for_a_run()
    assert transport.draw_schedule == (1, model.noise > 0)  # the last of the trials
    model.spent = 0
    result = dqmc.estimate(lambda x: x.square().mean(1), transport, n=32, control_steps=levels)
    assert abs(result.value - model.second_moment(STEPS)) < result.half_width(0.999)
    assert result.half_width(0.999) < abs(model.second_moment(4) - model.second_moment(STEPS)) / 2
    assert result.cost == model.spent <= 32 * 16 * STEPS
    for steps, bias in result.step_bias.items():
        assert abs(bias.value - (model.second_moment(steps) - model.second_moment(STEPS))) < bias.half_width(0.999)
    assert not isinstance(levels, list) or list(result.step_bias) == [steps for steps in levels if steps < STEPS]


def test_levels_pay_on_a_field_at_equal_cost():
    transport = dqmc.from_sampler(lambda n, steps: Decay()(n, steps).sin(), steps=256)
    found = dqmc.compare(
        lambda x: x * x.roll(1, 1), transport, samplers=["auto"], n=16, replicates=8, control_steps="auto"
    )
    assert found["multilevel"].low > max(4, found["auto"].high)
    assert repr(found).splitlines()[1].startswith("multilevel")


def test_where_levels_do_not_pay_a_tenth_is_lost_at_most():
    transport = dqmc.from_sampler(lambda n, steps: (steps * torch.randn(n, 30)).cos(), steps=STEPS)
    plain, tried = (dqmc.estimate(lambda x: x, transport, n=64, control_steps=levels) for levels in (None, "auto"))
    assert tried.levels is None and "one level" in tried.latent
    assert tried.n >= 0.9 * plain.n and tried.cost <= plain.cost
    balanced = dqmc.estimate(lambda x: x, transport, n=64, control_steps="auto", sampler="sobol")
    assert (balanced.n, balanced.replicates) == (64, 14)


@pytest.mark.parametrize("sampler", ["auto", "sobol", "lhs"])
def test_a_tolerance_extends_every_level(sampler):
    transport = dqmc.from_sampler(model := Decay(), steps=16).for_a_run()
    assert transport.draw_schedule == (1, model.noise > 0)  # the last of the trials
    model.spent = 0
    result = dqmc.estimate(
        lambda x: x.square().mean(1), transport, n=4, control_steps=[4], abs_tol=4e-3, sampler=sampler
    )
    assert (result.stopped_by, result.cost) == ("tolerance", model.spent)
    assert result.n > 4 and abs(result.value - model.second_moment(16)) < result.half_width(0.999)


def test_batches_change_nothing_and_small_levels_fill_them():
    sizes, flow = [], mixture_flow([[1, 1], [-1, 0]], solver=DDPM(32))
    options = {"n": 8, "control_steps": [2, 8]}
    whole = dqmc.estimate(lambda x: sizes.append(len(x)) or squared_norm(x), flow, **options)
    assert min(sizes) >= 16 > whole.levels[32]
    torch.testing.assert_close(dqmc.estimate(squared_norm, flow, batch_size=7, **options).values, whole.values)


@given(st.integers(1, 9), st.integers(1, 20), st.integers(1, 2), st.integers(1, 3))
def test_coarse_draws_are_independent_standard_normals(steps, more, leading, per_step):
    fine = RQMCNoise(Randomization(IID(), 3000, 0), 0, 3000)
    coarse = CoarseNoise(fine, steps + more, steps, DrawSchedule(leading, per_step))
    draws = [coarse.draw(k, 1, torch.device("cpu"), torch.float64) for k in range(leading + per_step * steps + 1)]
    assert (torch.cat(draws, 1).T.cov() - torch.eye(len(draws))).abs().max() < 0.12


@given(st.integers(1, 9), st.integers(1, 20))
def test_both_levels_follow_one_path_whether_or_not_their_steps_nest(steps, more):
    fine = RQMCNoise(Randomization(IID(), 5, 0), 0, 5)

    def end(noise, count):
        return sum(noise.draw(1 + k, 3, torch.device("cpu"), torch.float64) for k in range(count)) / count**0.5

    torch.testing.assert_close(
        end(CoarseNoise(fine, steps + more, steps, DrawSchedule()), steps), end(fine, steps + more)
    )


def test_the_added_noise_of_a_difference_is_stratified_within_each_replicate():
    points = [Randomization(Automatic(8, 8), 8, spawn(0, replicate)) for replicate in range(3)]
    z = InterleavedNoise(points, 0, 24).draw(5, 4000, torch.device("cpu"), torch.float64).view(8, 3, -1)
    assert ((8 * torch.special.ndtr(z)).long().sort(0).values == torch.arange(8)[:, None, None]).all()
    between = torch.corrcoef(z.flatten(0, 1)).view(8, 3, 8, 3)[:, 0, :, 1:]
    assert between.abs().max() < 0.07


def test_rare_changes_of_mode_are_covered():
    """Each component is its own problem: its mode depends on a threshold that the solver's bias moves."""

    def sample(n, steps):
        z = torch.randn(n, 1500)
        return 4.0 * (z > 0.3 + 0.5 / steps) + 0.1 * z * (1 + 1 / steps)

    result = dqmc.estimate(lambda x: x, dqmc.from_sampler(sample, steps=256), n=8, control_steps=[4, 16, 64])
    errors = (result.value - 4 * stats.norm.sf(0.3 + 0.5 / 256)).abs()
    assert (errors <= result.half_width()).double().mean() >= 0.92
    assert result.error.mean() < 2.5 * errors.square().mean().sqrt()


def test_a_change_of_mode_that_no_difference_has_met_is_covered():
    def sample(n, steps):
        z = torch.randn(n, 64)
        return 4.0 * (z > 0.3 + 0.05 / steps) + 0.1 * z * (1 + 1 / steps)

    result = dqmc.estimate(lambda x: x, dqmc.from_sampler(sample, steps=256), n=8, control_steps=[4])
    errors = (result.value - 4 * stats.norm.sf(0.3 + 0.05 / 256)).abs()
    assert (errors <= result.half_width()).double().mean() >= 0.92


def test_auto_points_follow_the_dimension_and_extend_in_place():
    low, high = (dqmc.estimate(torch.square, torch.sin, latent_shape=dim, n=64) for dim in (4, 100))
    assert (low.latent.split()[0], high.latent.split()[0]) == ("BlockedSobol", "Latin")
    seen = []
    grown = dqmc.estimate(lambda x: seen.append(len(x)) or x.mean(1), torch.exp, latent_shape=100, n=16, abs_tol=1e-3)
    assert sum(seen) == 16 * grown.n > 16 * 16
    assert abs(grown.value - np.exp(0.5)) < grown.half_width(0.999)


def test_auto_is_no_worse_than_iid_for_interactions_where_sobol_is():
    def variance(sampler):
        mixing = torch.linalg.qr(dqmc.randn(256, 256, sampler="iid", seed=0)).Q
        return (
            dqmc.estimate(lambda z: (z @ mixing) ** 2, torch.clone, latent_shape=256, n=16, sampler=sampler)
            .stderr.square()
            .mean()
        )

    assert variance("auto") < 1.1 * variance("iid") < variance("sobol")


@given(st.integers(1, 70), st.integers(1, 300), st.integers(0, 3), st.integers(0, 99))
def test_every_block_of_a_growing_hypercube_is_one(first, dim, doublings, seed):
    points = Automatic(0, first).points(first << doublings, dim, seed)
    u, edges = points.uniform(), [0, *(first << k for k in range(doublings + 1))]
    for low, high in pairwise(edges):
        assert ((u[low:high] * (high - low)).floor().sort(0).values == torch.arange(high - low)[:, None]).all()
    assert torch.equal(points.uniform(len(u) // 3), u[len(u) // 3 :])
    assert torch.equal(Automatic(0, first).points(first, dim, seed).uniform(), u[:first])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_steps": "all"}, "auto"),
        ({"control_steps": [0]}, "at least 1"),
        ({"control_steps": [4, 99]}, "well below"),
    ],
)
def test_bad_levels(options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.estimate(squared_norm, mixture_flow([[0, 0]]), **options)
    with pytest.raises(dqmc.DqmcError, match=r"steps=K"):
        dqmc.estimate(torch.sin, dqmc.from_sampler(torch.randn), control_steps="auto")
