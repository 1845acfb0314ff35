"""The intervals of spreads, their ratios and slopes, against simulations whose truth is known."""

import math

import numpy as np
import pytest
from scipy import stats

from dqmc.estimators.ratios import (
    Deviation,
    ReplicateDeviations,
    context_rsd,
    deviation_interval,
    deviation_ratio,
    fitted_slope,
    paired_variance_ratio,
    variance_ratio,
)

TRIALS = 400


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def coverage(intervals, truth):
    return np.mean([low <= truth <= high for _, low, high in intervals])


def median_width(intervals):
    return np.median([math.log(high / low) for _, low, high in intervals])


def scores(rng, contexts, replicates, correlation):
    shared, own = rng.normal(size=replicates), rng.normal(size=(contexts, replicates))
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * own


@pytest.mark.parametrize("correlation", [0.5, 0.95])
@pytest.mark.parametrize(("contexts", "replicates"), [(4, 16), (20, 20)])
def test_stability_intervals_cover_when_contexts_share_their_latents(rng, contexts, replicates, correlation):
    pairs = [[scale * scores(rng, contexts, replicates, correlation) for scale in (6, 2)] for _ in range(TRIALS)]
    assert coverage([context_rsd(method) for _, method in pairs], 2) > 0.92
    ratios = [paired_variance_ratio(*pair) for pair in pairs]
    assert coverage(ratios, 9) > 0.92
    # Contexts that were all alike would leave the F interval of one.
    assert median_width(ratios) < 1.5 * 2 * math.log(stats.f.ppf(0.975, replicates - 1, replicates - 1))


def test_stability_intervals_cover_when_contexts_differ_and_pairing_removes_what_they_share(rng):
    def scales():
        return np.exp(rng.normal(size=(20, 1)) / 4 - 1 / 16)  # their mean square is 1

    def scattered(scales):
        return scales * scores(rng, 20, 200, 0)

    assert coverage([context_rsd(scattered(scales())) for _ in range(TRIALS)], 1) > 0.9
    trials = [(scales(), scales()) for _ in range(TRIALS)]
    unlike = [paired_variance_ratio(scattered(a), scattered(b)) for a, b in trials]
    alike = [paired_variance_ratio(scattered(a), scattered(a)) for a, _ in trials]
    assert min(coverage(unlike, 1), coverage(alike, 1)) > 0.92
    assert median_width(alike) < median_width(unlike) / 2


@pytest.mark.parametrize("replicates", [4, 8, 20])
def test_heavy_tailed_errors_are_covered(rng, replicates):
    """Laplace errors have a kurtosis of 6, about that of scrambled Sobol' points."""
    errors = rng.laplace(scale=0.5**0.5, size=(2 * TRIALS, replicates))
    assert coverage([deviation_interval(ReplicateDeviations.of(each)) for each in errors], 1) > 0.92
    assert coverage([variance_ratio(3 * rng.normal(size=replicates), each) for each in errors], 9) > 0.92


@pytest.mark.parametrize("bias", [0, 1, 30])
@pytest.mark.parametrize("replicates", [4, 20])
def test_the_rmse_is_covered_and_a_bias_steadies_it(rng, replicates, bias):
    errors = bias + rng.normal(size=(TRIALS, replicates))
    intervals = [deviation_interval(ReplicateDeviations.of_errors(each)) for each in errors]
    assert coverage(intervals, math.hypot(bias, 1)) > 0.92
    assert (median_width(intervals) < 0.2) == (bias == 30)


@pytest.mark.parametrize("exact", [0.0, None])
@pytest.mark.parametrize("replicates", [4, 20])
def test_slopes_cover_when_sizes_share_their_points(rng, replicates, exact):
    sizes = [32 * 2**k for k in range(9)]
    sums = rng.normal(size=(TRIALS, len(sizes), replicates)) * np.sqrt(np.diff([0, *sizes]))[:, None]
    slopes = [fitted_slope(sizes, each, exact) for each in sums.cumsum(1) / np.array(sizes)[:, None]]
    assert coverage(slopes, -0.5) > 0.92
    assert np.median([high - low for _, low, high in slopes]) < 2 / replicates**0.5


def test_known_degrees_of_freedom_give_the_chi_square_and_f_intervals():
    assert deviation_interval(Deviation(2.0, 7)) == pytest.approx(
        (2, *2 * (7 / stats.chi2.isf([0.025, 0.975], 7)) ** 0.5)
    )
    expected = 4 / stats.f.isf([0.025, 0.975], 30, 7)
    assert deviation_ratio(Deviation(2.0, 30), Deviation(1.0, 7))[1:] == pytest.approx(tuple(expected))


def test_what_cannot_show_its_error_has_no_interval(rng):
    assert context_rsd(rng.normal(size=(1, 16))).low is None
    assert context_rsd(np.ones((4, 16))) == (0, None, None)
    assert paired_variance_ratio(rng.normal(size=(4, 16)), np.ones((4, 16))) is None
    assert fitted_slope([8, 16, 32], rng.normal(size=(3, 2)), None) is None


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_intervals_do_not_depend_on_the_unit(rng, unit):
    a, b = rng.normal(size=(2, 4, 16))
    assert paired_variance_ratio(unit * a, unit * b) == pytest.approx(paired_variance_ratio(a, b))
    assert fitted_slope([1, 2, 4, 8], unit * a, 0.0) == pytest.approx(fitted_slope([1, 2, 4, 8], a, 0.0))
