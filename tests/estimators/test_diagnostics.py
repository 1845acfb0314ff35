import numpy as np
import pytest
import torch
from scipy import stats

import dqmc
from dqmc.estimators.influence import pareto_index
from dqmc.estimators.ratios import fitted_slope, variance_ratio
from tests.exact import mixture_flow, squared_norm, standard_normal


@pytest.mark.parametrize("shape", [-0.2, 0.3, 0.9])
def test_the_pareto_index_is_scipys_fit(shape):
    weights = np.sort(stats.genpareto(shape).rvs(40000, random_state=0))[::-1].copy()
    index = pareto_index(torch.from_numpy(weights[:1024]).log(), len(weights))
    assert index == pytest.approx(stats.genpareto.fit(weights[:600] - weights[600], floc=0)[0], abs=0.03)
    assert index == pytest.approx(shape, abs=0.2)


def test_a_narrow_model_sets_off_the_warnings():
    with pytest.warns(dqmc.DqmcWarning) as warned:
        result = dqmc.estimate(squared_norm, mixture_flow([[0, 0]], std=0.3), log_prob=standard_normal, base="gaussian")
    assert result.pareto_k > 0.7
    text = " ".join(str(warning.message) for warning in warned)
    assert "heavy tail" in text and result.error == np.inf
    assert "use a wider base" in text


def test_a_missed_mode_shows_only_in_a_known_normalizer(recwarn):
    def two_modes(x):
        return torch.logaddexp(standard_normal(x), standard_normal(x - 30)) - np.log(2)

    one_mode = dqmc.from_callable(lambda z: z, 1, invertible=True)
    assert dqmc.estimate(squared_norm, one_mode, log_prob=two_modes, n=256).ess > 0.99
    assert not recwarn
    with pytest.warns(dqmc.DqmcWarning, match="misses part of the target"):
        assert dqmc.estimate(squared_norm, one_mode, log_prob=two_modes, n=256, normalized=True).error == np.inf


def test_variance_ratio_intervals_cover():
    rng = np.random.default_rng(0)
    intervals = [variance_ratio(3 * rng.normal(size=16), rng.normal(size=16)) for _ in range(400)]
    assert 0.92 <= np.mean([low < 9 < high for _, low, high in intervals]) < 0.995


def test_the_slope_is_the_least_squares_fit():
    sizes = [16, 64, 256, 1024]
    values = 5 + np.random.default_rng(0).normal(size=(4, 50)) * np.power(sizes, -0.75)[:, None]
    slope = fitted_slope(sizes, values, 5.0)
    assert slope.value == pytest.approx(np.polyfit(np.log(sizes), np.log(((values - 5) ** 2).mean(1)) / 2, 1)[0])
    assert slope.low < -0.75 < slope.high
    assert fitted_slope(sizes, np.ones((4, 50)), None) is None


def test_compare_tells_what_pays():
    comparison = dqmc.compare(squared_norm, lambda z: z, latent_shape=50, n=64, replicates=64)
    assert comparison["sobol"].low > 3
    assert comparison["lhs"].low > 3
    assert comparison["antithetic"].low < 0.5 < comparison["antithetic"].high  # an even f wastes every second point
    assert "pays" in repr(comparison)
