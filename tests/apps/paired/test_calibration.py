"""An untrained network leaves the noise as it is, so the right factors are known in closed form."""

import numpy as np
import pytest
import torch
from scipy import fft, stats

import dqmc
from dqmc.apps.forecasts.maps import cosine_basis
from dqmc.apps.paired.bounds import Bounds
from dqmc.apps.paired.calibrating import fitted_calibration
from dqmc.apps.paired.model import Calibration, PairedTransport
from dqmc.apps.paired.regression import Regression
from dqmc.samplers.points import thinned
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport import ContinuousVP, Euler

SHAPE = (1, 12, 16)
GAINS = [0.7, 1.6, 1.3, 0.8]


class Still(torch.nn.Module):
    def forward(self, x, t, condition):
        return 0 * x


def model(bounds=None):
    zeros, ones = torch.zeros(SHAPE), torch.ones(SHAPE)
    fit = Regression(zeros, ones[None], ones, zeros, ones[:, :1, :1], bounds and [vars(bounds)])
    parts = {"network": {"_target_": f"{__name__}.Still"}, "schedule": describe(ContinuousVP())}
    spec = ModelSpec(SHAPE, SHAPE, **parts, prediction="v", solver=describe(Euler(1)), coordinates=describe(fit))
    return PairedTransport(spec, {}, {}, trust=True)


def test_the_factors_are_those_of_the_truths_noise():
    z = np.random.default_rng(0).normal(size=(2, 190, *SHAPE))
    factors = np.array(GAINS)[cosine_basis(*SHAPE[1:]).octaves]
    pairs = torch.tensor(np.stack([z[0] + fft.idctn(factors * z[1], axes=(2, 3), norm="ortho"), z[0]], 1)).float()
    fitted = fitted_calibration(model(), lambda time: tuple(pairs[time]), range(190), seed=0)
    assert fitted.calibration.gains[0] == pytest.approx(GAINS, rel=0.15)
    assert fitted.before == pytest.approx([np.mean(factors**2) ** -0.5], rel=0.03)
    calibrated = model().calibrated(fitted.calibration)
    cases = [(condition, truth) for truth, condition in pairs[:40]]
    assert dqmc.score(calibrated, cases, 4)["spread_skill"].value == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("border", [-0.3, 0.5])
def test_members_are_dry_as_often_as_the_truth(border):
    u = torch.randn(100, *SHAPE, generator=torch.Generator().manual_seed(0))
    truths, rain = u.abs().where(u > border, 0.0), model(Bounds(0.0, lower_gap=0.6))
    fitted = fitted_calibration(rain, lambda time: (truths[time], torch.zeros(SHAPE)), range(100), 0)
    rain = rain.calibrated(fitted.calibration)
    members = rain.given(torch.zeros(SHAPE))(dqmc.randn(256, SHAPE, seed=0))
    assert (members == 0).float().mean() == pytest.approx(stats.norm.cdf(border), abs=0.02) and members.min() == 0
    assert (
        rain.uncalibrated().given(torch.zeros(SHAPE))(dqmc.randn(256, SHAPE, seed=0)) == 0
    ).float().mean() == pytest.approx(0.5, abs=0.01)


def test_the_determinant_has_the_factors():
    calibrated = model().calibrated(Calibration(model().fit, [GAINS], [[0, 0]]))
    expected = np.log(np.array(GAINS)[cosine_basis(*SHAPE[1:]).octaves]).sum()
    log_det = calibrated.given(torch.zeros(SHAPE)).with_log_det(dqmc.randn(2, SHAPE, seed=0)).log_det
    assert log_det.tolist() == pytest.approx([expected] * 2, rel=1e-5)


def test_thinning_keeps_every_hour_of_a_daily_cycle():
    hours = np.bincount(np.array(thinned(768, 192)) % 4)
    assert hours.sum() == 192 and hours.min() > 30 and thinned(5, 192) == [0, 1, 2, 3, 4]
