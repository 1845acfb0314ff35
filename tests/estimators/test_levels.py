"""The multilevel pilot's model and allocation, against the formulas that their docstrings give."""

import math

import pytest

from dqmc.estimators.levels import GROUPS, PairVariances, TermVariance, allocate, fit_variance_model
from dqmc.estimators.rounds import cost_of
from dqmc.samplers import IID

LADDER = [4, 16, 64, 256]


def fitted(corrections, gain=1.0, adds_noise=True):
    pairs = [PairVariances(256, TermVariance(1.0, gain), TermVariance(d, 1.0)) for d in corrections]
    return fit_variance_model(LADDER, pairs, 1024, adds_noise=adds_noise, is_stratified=True)


def test_independent_points_are_shared_by_the_square_root_rule():
    model = fitted([0.16, 0.04, 0.01])
    levels = allocate(model, LADDER, 1e7, IID(), dim=1)
    variances, costs = [1.0, *model.correction_variances], [4, 20, 80, 320]
    factors = [n / math.sqrt(v / c) for n, v, c in zip(levels.values(), variances, costs, strict=True)]
    assert max(factors) < 1.6 * min(factors)  # sizes grow in steps of a quarter
    assert 0.95e7 < cost_of(levels) <= 1e7


@pytest.mark.parametrize(("adds_noise", "expected"), [(True, 0.16 + 0.04), (False, (0.4 + 0.2) ** 2)])
def test_a_correction_over_two_pairs_adds_their_variances_or_their_deviations(adds_noise, expected):
    model = fitted([0.16, 0.04], adds_noise=adds_noise)
    assert model.variance({4: 1, 64: 1}) == pytest.approx(1 + expected)


def test_a_correction_that_showed_no_variance_allows_for_a_change_of_mode():
    assert fitted([0.0]).correction_variances == pytest.approx([4 / k / (GROUPS * 256) for k in LADDER[:-1]])


def test_the_gain_of_rqmc_points_is_not_extended_beyond_the_size_of_one_level():
    model = fitted([0.16], gain=16.0)
    assert model.variance({4: 256}) == pytest.approx(1 / 256 / 16)
    assert model.variance({4: 4096}) == pytest.approx(1 / 4096 / 32)
