"""The pointwise linear fit on which `paired` builds."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from dqmc.apps.paired.regression import Regression


def fitted(x, c):
    x, c = (torch.tensor(each, dtype=torch.float32) for each in (x, c))
    return Regression.fitted(lambda: zip(x, c, strict=True))


def predicted(fit, c):
    return fit.decode(torch.zeros(1, *fit.scale.shape), torch.tensor(c, dtype=torch.float32)).numpy()


def test_with_enough_examples_it_is_least_squares():
    rng = np.random.default_rng(0)
    c = rng.normal(size=(300, 2, 1, 2))
    x = 280 + 2 * c[:, :1] - c[:, 1:] + 0.5 * rng.normal(size=(300, 1, 1, 2))
    design, fit = np.c_[np.ones(300), c[:, :, 0, 0]], fitted(x, c)
    slopes, (residual,), *_ = np.linalg.lstsq(design, x[:, 0, 0, 0], rcond=None)
    np.testing.assert_allclose(predicted(fit, c)[:, 0, 0, 0], design @ slopes, atol=0.02)
    assert fit.scale[0, 0, 0] == pytest.approx(math.sqrt(residual / 297), rel=1e-3)


def test_rain_on_a_desert_does_not_move_the_temperature():
    rng = np.random.default_rng(0)
    c = np.stack([3 * rng.normal(size=(80, 4, 8)), rng.gamma(0.7, 8, (80, 4, 8))], 1)
    c[:, 1, 0] = rng.exponential(2e-3, (80, 8)) * (rng.random((80, 8)) < 0.2)
    fit = fitted(c[:, :1] + rng.normal(size=(80, 1, 4, 8)), c)
    c[:, 1, 0] = 10
    assert np.abs(predicted(fit, c) - c[:, :1])[:, :, 0].max() < 1.5


def test_targets_that_are_never_observed_together():
    rng = np.random.default_rng(0)
    c = 3 * rng.normal(size=(60, 1, 2, 2))
    x = c + 0.1 * rng.normal(size=(60, 2, 2, 2))
    x[::2, 0], x[1::2, 1] = np.nan, np.nan
    fit = fitted(x, c)
    assert np.abs(predicted(fit, c) - c).max() < 0.2 and fit.scale.numpy() == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize("predictors", [3, 9, 30])
def test_few_examples_give_no_scale_that_is_too_small(predictors):
    rng = np.random.default_rng(0)
    c, x = rng.normal(size=(40, predictors, 10, 10)), rng.normal(size=(40, 1, 10, 10))
    fit = fitted(x[:10], c[:10])
    assert 0.6 < fit.scale.median() < 1.3 and np.std(predicted(fit, c[10:]) - x[10:]) < 2


def test_the_residual_goes_on_past_the_coast_unless_an_earlier_release_fitted_it():
    rng = np.random.default_rng(0)
    x, c = rng.normal(size=(2, 40, 1, 2, 5))
    x[..., :2] = np.nan
    fit, given = fitted(x, c), [torch.tensor(each[:3]).float() for each in (x, c)]
    y, released = fit.encode(*given), replace(fit, extends_edges=False).encode(*given)
    assert torch.equal(y[..., 2:], released[..., 2:]) and not released[..., :2].any()
    assert torch.equal(y[..., :2], y[..., 2:3].expand(-1, -1, -1, 2)) and fit.decode(y, given[1])[..., :2].isnan().all()
