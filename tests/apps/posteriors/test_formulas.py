"""The fit's own formulas, against closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dqmc.apps.posteriors.peaks import Peak, _bfgs_factor, newton_step
from dqmc.apps.posteriors.problem import Problem
from dqmc.apps.posteriors.smc import Particles
from dqmc.apps.posteriors.target import OUT_OF_REACH, assess, base_width
from tests.exact import standard_normal


def normals(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@given(st.integers(0, 99))
def test_the_product_form_is_the_bfgs_update(seed):
    step, noise, log_scale = normals(seed, 3, 4)
    fall, scale = step * (noise / 3).exp(), (log_scale / 3).exp()
    (factor,) = _bfgs_factor(step[None], fall[None], scale[None])
    projection = torch.eye(4) - step.outer(fall) / step.dot(fall)
    expected = projection @ scale.square().diag() @ projection.T + step.outer(step) / step.dot(fall)
    torch.testing.assert_close(factor @ factor.T, expected)


@given(st.integers(0, 99))
def test_one_newton_step_finds_a_gaussian_and_its_mass(seed):
    values = normals(seed, 5, 3)
    mean, start, covariance = values[0], values[1], values[2:].T @ values[2:] + torch.eye(3)
    log_prob = torch.distributions.MultivariateNormal(mean, covariance).log_prob
    peak = newton_step(log_prob, Peak(start, log_prob(start).item(), torch.eye(3).double()))
    torch.testing.assert_close(peak.x, mean)
    torch.testing.assert_close(peak.frame @ peak.frame.T, covariance)
    assert peak.log_mass == pytest.approx(0, abs=1e-9)


def assessed(mean, std, count):
    """N(0, 1) as a model of 7 N(mean, std^2)."""
    target = Problem(log_prob=lambda x: standard_normal((x - mean) / std) + math.log(7 / std), dim=1).target()
    return assess(target, lambda z: (z, z.new_zeros(len(z))), count, seed=0)


@pytest.mark.parametrize("std", [0.3, 0.8, 1.0, 1.1])
def test_an_assessment_has_the_effective_sample_size_and_the_normalizer(std):
    found = assessed(0, std, 2**14)
    assert found.ess == pytest.approx(std * math.sqrt(2 - std**2), rel=2e-3)
    assert found.log_normalizer == pytest.approx(math.log(7), abs=1e-3)
    assert found.uncovered == 0


def test_an_assessment_follows_the_models_map_and_can_weigh_its_points_back():
    target = Problem(log_prob=lambda x: standard_normal(x / 4) - math.log(4), dim=1).target()
    found = assess(target, lambda z: (5 * z, z.new_full((len(z),), math.log(5))), 2**14, seed=0)
    assert found.log_normalizer == pytest.approx(0, abs=1e-3)
    assert found.ess == pytest.approx(0.8 * math.sqrt(2 - 0.8**2), rel=2e-3)
    squares = found.free[:, 0] ** 2
    assert [found.weights @ squares, found.model_weights @ squares] == pytest.approx([16, 25], rel=2e-3)


def test_the_effective_sample_size_cuts_off_large_weights_and_is_bounded_by_its_points():
    target = stats.norm(0, 2)
    x = target.ppf((np.arange(100_000) + 0.5) / 100_000)
    cut_off = np.minimum(target.pdf(x) / stats.norm.pdf(x), OUT_OF_REACH)
    assert assessed(0, 2, 2**19).ess == pytest.approx(1 / cut_off.mean(), rel=0.01)
    narrow = assessed(4, 0.02, 2**16)
    assert narrow.ess == pytest.approx(2 / narrow.weights.square().sum().item() / 2**16)
    assert narrow.ess < 1 / OUT_OF_REACH


def test_the_uncovered_mass_is_where_the_wide_base_has_large_weights():
    target, base = stats.norm(4, 0.02), stats.norm(0, base_width(1))
    x = target.ppf((np.arange(10_000) + 0.5) / 10_000)
    share = (target.pdf(x) > OUT_OF_REACH * base.pdf(x)).mean()
    # About 140 stratified points fall there, and each end of the interval may gain or lose one.
    assert assessed(4, 0.02, 2**19).uncovered == pytest.approx(share, rel=2 / 140)


@pytest.mark.parametrize("move", ["_crank_nicolson", "sweep"])
def test_the_moves_keep_a_skewed_target(move):
    law = stats.gumbel_r()
    particles = Particles(lambda x: -(x + (-x).exp()).sum(1), 2, 8192, (), torch.Generator().manual_seed(0))
    particles.beta, particles.x = 1.0, torch.from_numpy(law.rvs((8192, 2), random_state=0))
    particles.log_p, start = particles.log_prob(particles.x), particles.x
    for _ in range(12):
        getattr(particles, move)()
    assert (particles.x != start).double().mean() > 0.9
    assert stats.kstest(particles.x.flatten(), law.cdf).pvalue > 1e-3


def test_the_moves_keep_the_tempered_law_between_the_reference_and_the_target():
    peak = Peak(torch.tensor([4.0]).double(), 0.0, torch.tensor([[0.5]]).double())
    particles = Particles(lambda x: standard_normal(x / 3), 1, 8192, [peak], torch.Generator().manual_seed(0))
    particles.raise_beta(0.8)
    assert 0 < particles.beta < 0.5
    for _ in range(20):
        particles.sweep()
    x = np.linspace(-200, 200, 400_001)
    log_reference = np.log(stats.cauchy.pdf(x, 0, 3) / 4 + 3 * stats.t.pdf(x, 8, 4, 0.5) / 4)
    mass = np.exp((1 - particles.beta) * log_reference + particles.beta * stats.norm.logpdf(x, 0, 3)).cumsum()
    assert stats.kstest(particles.x[:, 0], lambda at: np.interp(at, x, mass / mass[-1])).pvalue > 1e-3
