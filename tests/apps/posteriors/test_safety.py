"""Posteriors that get a right answer or a warning."""

import math
import re

import numpyro.distributions
import pytest
import torch

import dqmc
from tests.exact import standard_normal


def mean_of(log_prob, **options):
    return dqmc.estimate(torch.clone, dqmc.fit(log_prob=log_prob, **options), log_prob=log_prob, n=256, replicates=8)


@pytest.mark.slow
def test_the_aliases_of_a_period_are_found_named_and_kept_with_the_model(tmp_path):
    generator = torch.Generator().manual_seed(3)
    days = torch.randint(-150, 150, (40,), generator=generator) + 0.003 * torch.randn(40, generator=generator).double()
    readings = 2 * (2 * math.pi * 0.3 * days).cos() + torch.randn(40, generator=generator)

    def log_prob(x):
        return standard_normal(readings - x[:, 1:] * (2 * math.pi * x[:, :1] * days).cos())

    with pytest.raises(dqmc.DqmcError, match=r"separate modes.*allow_missing_mass") as said:
        dqmc.fit(log_prob=log_prob, dim=2, constraints={0: (0, 1)})
    periods = map(float, re.findall(r"x = \[([\d.]+)", str(said.value)))
    assert sorted(periods) == pytest.approx([0.3, 0.7], abs=1e-3)


@pytest.mark.parametrize("image", [lambda x: x.flip(1), torch.neg], ids=["swap", "sign"])
def test_a_mirror_image_is_found(image):
    def one(x):
        return standard_normal((x - torch.tensor([300.0, 340.0])) / 0.01)

    with pytest.raises(dqmc.DqmcError, match="50% at"):
        dqmc.fit(log_prob=lambda x: torch.logaddexp(one(x), one(image(x))), dim=2)


def test_a_mean_that_does_not_exist_warns():
    def log_prob(x):
        return -2 * x[:, 0].double().log1p()

    with pytest.warns(dqmc.DqmcWarning, match="heavy tail"):
        dqmc.estimate(torch.clone, dqmc.fit(log_prob=log_prob, dim=1, constraints="positive"), log_prob=log_prob)


@pytest.mark.parametrize(("centre", "width", "bounds"), [(3e44, 1e43, "positive"), (2450000.3, 1e-3, None)])
@pytest.mark.filterwarnings("ignore:(overflow|invalid value) encountered")
def test_parameters_in_physical_units(centre, width, bounds):
    result = mean_of(lambda p: -(((p[0] - centre) / width) ** 2) / 2, dim=1, constraints=bounds)
    assert abs(result.value.item() - centre) < width / 50


def test_a_solver_that_raises_far_out_is_reported_and_nearby_it_is_the_error():
    def within(reach):
        def log_prob(p):
            if abs(p[0]) > reach:
                raise RuntimeError("no convergence")
            return -((p[0] - 1) ** 2) / 2

        return log_prob

    assert mean_of(within(25), dim=1).value.item() == pytest.approx(1, abs=0.01)
    with pytest.raises((RuntimeError, dqmc.DqmcError), match="no convergence"):
        mean_of(within(0.01), dim=1)


def test_a_density_in_bfloat16_is_flagged():
    transport = dqmc.from_callable(lambda z: 1.2 * z, 1, invertible=True)
    with pytest.warns(dqmc.DqmcWarning, match="rounded in steps"):
        dqmc.estimate(torch.square, transport, log_prob=lambda x: (standard_normal(x) - 200).bfloat16())


def test_numpyros_constraints():
    known = numpyro.distributions.constraints
    bounds = [known.positive, known.interval(1.0, 3.0)]
    assert mean_of(lambda x: -2 * x[:, 0], dim=2, constraints=bounds).value.tolist() == pytest.approx(
        [0.5, 2], abs=0.02
    )
