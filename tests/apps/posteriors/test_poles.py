"""Densities that are infinite at a bound get the right answer, or a warning with the size of the loss."""

import math
import re

import pytest
import torch
from torch.distributions import Beta, Dirichlet

import dqmc

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")


def estimated(transport, log_prob):
    return dqmc.estimate(lambda x: x[:, 0], transport, log_prob=log_prob, n=2048)


def half_gamma(distance):
    return -distance.log() / 2 - distance


@pytest.mark.parametrize(
    ("log_prob", "options", "mean"),
    [
        (Beta(0.5, 0.5), {}, 0.5),
        (lambda x: half_gamma(x[:, 0] - 1000), {"dim": 1, "constraints": (1000, None)}, 1000.5),
        (lambda x: half_gamma(3 - x[:, 0]), {"dim": 1, "constraints": (None, 3)}, 2.5),
    ],
    ids=["two bounds", "lower", "upper"],
)
def test_float64_samples_keep_the_mass_at_a_pole(log_prob, options, mean, tmp_path):
    dqmc.fit(log_prob=log_prob, **options).save(tmp_path / "model.ckpt")
    result = estimated(dqmc.load(tmp_path / "model.ckpt"), log_prob)
    assert result.value == pytest.approx(mean, abs=5e-6)  # in float32 they are off by 4e-5 or more


def in_float32(x):
    return Beta(0.5, 0.5, validate_args=False).log_prob(x[:, 0].float())


@pytest.mark.parametrize(
    ("log_prob", "options", "place"),
    [
        (Beta(1.0, 0.2), {}, "x[0] = 1"),
        (Dirichlet(torch.tensor([3.0, 5.0, 0.1])), {}, "x[2] = 0"),
        (in_float32, {"dim": 1, "constraints": (0, 1)}, "x[0] = 1"),
    ],
    ids=["bound", "simplex", "a density that rounds"],
)
def test_a_loss_that_float64_cannot_cure_is_refused_with_its_size(log_prob, options, place):
    with pytest.raises(dqmc.DqmcError, match=re.escape(f"towards the bound {place}.")) as said:
        dqmc.fit(log_prob=log_prob, **options)
    fitted = dqmc.fit(log_prob=log_prob, allow_missing_mass=True, **options)
    lost = 1 - math.exp(estimated(fitted, log_prob).log_normalizer)
    stated = float(re.search(r"loses about (\S+)", str(said.value))[1])
    assert lost / 3 < stated < 3 * lost


@pytest.mark.parametrize("log_prob", [Beta(1.0, 1.0), Beta(1000.0, 1.0), Beta(0.5, 2.0)], ids=str)
def test_a_finite_density_and_a_mild_pole_at_zero_keep_float32(log_prob):
    assert dqmc.fit(log_prob=log_prob).dtype == torch.float32


def test_a_pole_is_named_behind_a_block():
    def log_prob(p):
        return p["w"].log().sum(1) - 0.9 * (1 - p["rate"]).log()

    with pytest.raises(dqmc.DqmcError, match="towards the bound rate = 1"):
        dqmc.fit(log_prob=log_prob, dim={"w": 3, "rate": ()}, constraints={"w": "simplex", "rate": (0, 1)})
