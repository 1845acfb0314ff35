"""Routes that the score hides until the last moment."""

import math

import pytest
import torch
from scipy import stats

import dqmc

pytestmark = pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
LATENTS = dqmc.from_callable(torch.clone, 3)


def gust_or_failure(z):
    """A failure beyond z = 4.1 gives no sign before it comes, and is 70 times as likely as a gust above 5."""
    return z[:, 0] + 20 * (z[:, 2] > 4.1)


TRUTH = stats.norm.sf(5) + stats.norm.sf(4.1)


@pytest.mark.parametrize("gradient", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_hidden_route_is_found(gradient):
    tails = [dqmc.tail(gust_or_failure, LATENTS, threshold=5.0, gradient=gradient, seed=seed) for seed in range(20)]
    intervals = [tail.answer.interval() for tail in tails]
    assert sum(low < TRUTH < high for low, high in intervals) >= stats.binom(20, 0.9).ppf(0.01)
    mended = next(tail for tail in tails if "missed a route" in tail.method)
    assert (mended.members.samples[mended.members.weights > 0][:, 2] > 4.1).double().mean() > 0.9
    assert mended.probability(2.0).value == pytest.approx(stats.norm.sf(2), rel=0.3)


def test_a_threshold_and_a_tolerance_go_on_along_it():
    tail = dqmc.tail(gust_or_failure, LATENTS, probability=1e-6, rel_tol=0.4, seed=0)
    low, high = tail.threshold().interval()
    assert low < 20 + stats.norm.isf(1e-6 / stats.norm.sf(4.1)) < high < low + 2


def test_a_plain_event_pays_little_for_the_pilot():
    tail = dqmc.tail(lambda z: z[:, 0], LATENTS, threshold=5.0, seed=0)
    assert tail.method == "splitting in 7 stages" and 2048 + 6 * 1792 < tail.samples < 1.2 * (2048 + 6 * 1792)


@pytest.mark.parametrize("failure", [pytest.param("raise", marks=pytest.mark.slow), "nan"])
def test_a_model_may_fail_on_inflated_noise(failure):
    def sample(n):
        z = torch.randn(n, 200)
        is_wild = z.std(1) > 1.4
        if failure == "raise" and is_wild.any():
            raise RuntimeError("no such input was ever trained on")
        return z[:, 0].masked_fill(is_wild, math.nan)

    low, high = dqmc.tail(lambda x: x, dqmc.from_sampler(sample), threshold=4.3, n=32, seed=0).answer.interval()
    assert low < stats.norm.sf(4.3) < high


def test_below_the_threshold_the_interval_allows_for_the_missed_route():
    def score(z):
        return torch.maximum(z[:, 0], (1 + z[:, 1]).where(z[:, 1] > 3.8, -9))

    tails = (dqmc.tail(score, LATENTS, threshold=5.2, seed=seed) for seed in range(20))
    found = next(tail for tail in tails if "missed a route" in tail.method).probability(4.7)
    low, high = found.interval()
    assert 0 < low < stats.norm.sf(3.8) < high < 2e-3 and found.half_width() >= 0.99 * (high - found.value)


def test_a_stuck_run_has_an_error_that_reaches_its_ceiling():
    def rough(z):
        return 0.3 * z[:, 0] + torch.special.ndtri((1e5 * z[:, 1].double()).frac().abs().clamp(1e-12, 1 - 1e-12))

    found = dqmc.tail(rough, LATENTS, threshold=3.5, seed=0).answer
    low, high = found.interval()
    assert low == 0 < found.value and found.value + found.half_width() == pytest.approx(high)
