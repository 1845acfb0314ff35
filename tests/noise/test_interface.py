"""The contract of `Noise`: repeatable draws, and weights that pass through derived noise."""

import math

import pytest
import torch

import dqmc
from dqmc.devices import CPU
from dqmc.noise.bases import Gaussian, WidenedNoise
from dqmc.noise.rqmc import DerivedNoise, RQMCNoise
from dqmc.samplers.randomization import Randomization


def log_ratio(scale, z):
    """log N(x) - log N(x; 0, scale^2) at x = scale z."""
    return ((1 - scale**2) * z.square() / 2 + math.log(scale)).sum(1)


class Scaled(DerivedNoise):
    def draw(self, number, shape, device, dtype):
        z = self.noise.draw(number, shape, device, dtype)
        self.set_log_ratio(number, log_ratio(1.1, z))
        return 1.1 * z


class ScaledByAssignment(DerivedNoise):
    def draw(self, number, shape, device, dtype):
        z = self.noise.draw(number, shape, device, dtype)
        self.log_weight = self.log_weight + log_ratio(1.1, z)
        return 1.1 * z


def points():
    return RQMCNoise(Randomization(dqmc.samplers.Sobol(), 16, 0), 0, 16)


def drawn(noise, number):
    return noise.draw(number, 3, CPU, torch.float64)


@pytest.mark.parametrize("kind", [Scaled, ScaledByAssignment])
def test_the_weight_is_the_density_ratio_of_all_draws_through_all_layers(kind):
    noise = kind(Scaled(WidenedNoise(points(), Gaussian(1.5))))
    latent, added = drawn(noise, 0), drawn(noise, 1)
    expected = Gaussian().log_prob(latent) - Gaussian(1.5 * 1.1**2).log_prob(latent)
    expected += Gaussian().log_prob(added) - Gaussian(1.1**2).log_prob(added)
    torch.testing.assert_close(noise.log_weight, expected)


def test_a_draw_that_is_made_twice_counts_once():
    noise = Scaled(points())
    z, log_weight = drawn(noise, 0), noise.log_weight
    assert torch.equal(drawn(noise, 0), z) and torch.equal(noise.log_weight, log_weight)
