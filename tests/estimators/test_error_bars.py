import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dqmc
from dqmc.estimators.influence import TailSummary
from tests.exact import standard_normal

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
NORMAL = dqmc.from_callable(lambda z: z[:, 0], 1, dtype=torch.float64)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.8])
def test_the_tail_index_is_that_of_a_pareto_law(shape):
    values = torch.from_numpy(stats.genpareto(shape).rvs((4096, 200), random_state=0))
    fit = TailSummary.in_members(values - values.mean(0), torch.full((4096,), 1 / 4096), 16).pareto
    assert fit.index.mean().item() == pytest.approx(shape, abs=0.03)
    assert shape != 0.2 or fit.index.std().item() == pytest.approx(fit.stderr.mean().item(), rel=0.6)


def test_intervals_cover_a_skewed_mean_where_student_t_does_not():
    with warnings.catch_warnings(action="ignore"):  # this tail is at the edge of a warning
        results = [dqmc.estimate(lambda z: (1.5 * z).exp(), NORMAL, n=256, seed=seed) for seed in range(150)]
    errors = np.abs([result.value - math.exp(1.5**2 / 2) for result in results])
    assert np.mean(errors < [result.half_width() for result in results]) >= 0.92
    assert np.mean(errors < [stats.t.ppf(0.975, 15) * result.stderr for result in results]) < 0.9


@pytest.mark.parametrize(
    "f", [torch.square, torch.sin, torch.clone, lambda z: (-50 * z**2).exp(), lambda z: (8 * z - 14).sigmoid()]
)
def test_light_and_bounded_tails_get_little_allowance(f):
    results = [dqmc.estimate(f, NORMAL, n=256, seed=seed) for seed in range(30)]
    assert sum(result.error for result in results) < 1.25 * sum(result.stderr for result in results)
    assert results[0].tail_index is None


@given(st.sampled_from([-1e6, -1.0, 1e-6, 3.0]), st.floats(-5, 5), st.integers(5, 256))
def test_the_allowance_follows_f_whatever_the_batches(scale, shift, batch_size):
    def both(z):
        return torch.stack([z.cos(), scale * (z.exp() + shift)], 1)

    alone = dqmc.estimate(torch.exp, NORMAL, n=256, replicates=4)
    moved = dqmc.estimate(both, NORMAL, n=256, replicates=4, batch_size=batch_size)
    assert moved.allowance[1].item() == pytest.approx(abs(scale) * alone.allowance, rel=1e-6)
    assert alone.allowance > 0.1 * alone.stderr


@pytest.mark.parametrize("batch_size", [7, 1024])
@pytest.mark.parametrize("shift", [-1e4, 3.0, 50.0])
def test_a_self_normalized_error_bar_does_not_depend_on_where_zero_is(shift, batch_size):
    """The weights fall faster than f grows, so no tail is heavy. An ensemble sees all points, and not a sketch."""
    wide = dqmc.from_callable(lambda z: 1.2 * z, 2, dtype=torch.float64, invertible=True)
    options = {"log_prob": standard_normal, "n": 1024, "replicates": 8, "sampler": "sobol", "base": "gaussian"}

    def f(x):
        return x[:, 0].exp()

    centred = dqmc.estimate(f, wide, rotation="none", **options)
    moved = dqmc.estimate(lambda x: f(x) + shift, wide, rotation="none", batch_size=batch_size, **options)
    assert moved.tail_index is None and moved.allowance > 0.3 * moved.stderr
    assert moved.error == pytest.approx(centred.error, rel=1e-3)
    assert moved.error == pytest.approx(dqmc.ensemble(wide, **options).mean(f).error, rel=1e-3)


def test_a_mean_that_does_not_exist_is_doubted():
    with pytest.warns(dqmc.DqmcWarning, match="mean may not exist"):
        result = dqmc.estimate(lambda z: 1 / torch.special.ndtr(z), NORMAL, n=256)
    assert result.tail_index == pytest.approx(1, abs=0.1)
    assert result.interval() == (-math.inf, math.inf) and "± inf" in repr(result)


def test_a_tail_without_a_variance_is_covered():
    with warnings.catch_warnings(action="ignore"):  # a few of these cannot tell that there is a mean
        results = [dqmc.estimate(lambda z: torch.special.ndtr(z) ** -0.7, NORMAL, n=128, seed=s) for s in range(60)]
    ours, student = coverage(results, 1 / 0.3)
    assert student < 0.75 and ours >= 0.9
    assert np.median([result.half_width() for result in results]) < 50


def test_an_infinite_error_names_its_value():
    with pytest.warns(dqmc.DqmcWarning, match="error of wild is infinite"):
        result = dqmc.estimate(lambda z: {"tame": z, "wild": torch.special.ndtr(z) ** -1.5}, NORMAL, n=256)
    assert result["tame"].error < 0.01


def test_a_pixel_that_is_seldom_inked_gets_no_advice_and_a_finite_error():
    offsets = torch.cat([torch.full((2,), 3.5), torch.zeros(30)])
    images = dqmc.from_callable(lambda z: (6 * (z - offsets)).sigmoid(), 32)
    result = dqmc.estimate(torch.clone, images, n=256)
    assert result.tail_index > 1 and result.half_width().max() < 1e-2


@pytest.mark.parametrize("width", [0.3, 0.55])  # the weights' index is 1 - width^2
def test_weights_with_a_heavy_tail_are_covered(width):
    narrow = dqmc.from_callable(lambda z: width * z, 1, invertible=True)
    options = {"log_prob": standard_normal, "base": "gaussian", "n": 256}
    with pytest.warns(dqmc.DqmcWarning, match="student_t|no point has shown"):
        results = [dqmc.estimate(lambda x: x[:, 0].abs(), narrow, seed=seed, **options) for seed in range(20)]
    ours, student = coverage(results, math.sqrt(2 / math.pi))
    assert student < 0.8 and ours >= 0.9


def test_collapsed_weights_bound_no_statistic_of_an_ensemble():
    far = dqmc.from_callable(lambda z: z + 6, 1, invertible=True)
    with pytest.warns(dqmc.DqmcWarning, match="error bar is infinite"):
        members = dqmc.ensemble(far, log_prob=standard_normal, base="gaussian", n=64)
    with warnings.catch_warnings(action="ignore"):
        results = members.mean(), members.std(), members.quantile(0.5), members.rank_histogram(0.0)
        assert "inf" in repr(members.summary())
    assert all(result.error.isinf().all() for result in results) and members.run.log_normalizer_stderr == math.inf


def test_weights_that_only_wiggle_keep_a_narrow_evidence():
    def log_prob(x):  # the excess of a weight over 1 has a tail index of 1, and stays tiny
        return standard_normal(x) + (1e-6 / (1e-5 + torch.special.ndtr(x[:, 0]))).log1p()

    model = dqmc.from_callable(lambda z: z, 1, dtype=torch.float64, invertible=True)
    assert dqmc.estimate(torch.sin, model, log_prob=log_prob, base="gaussian", n=256).log_normalizer_stderr < 1e-3


def test_a_rounded_density_is_covered():
    def rounded(x):
        return (standard_normal(x) * 8).round() / 8

    wide = dqmc.from_callable(lambda z: 1.2 * z, 1, dtype=torch.float64, invertible=True)
    with pytest.warns(dqmc.DqmcWarning, match="rounded in steps"):
        result = dqmc.estimate(lambda x: x[:, 0].abs(), wide, log_prob=rounded, n=2048)
    assert 5 * result.stderr < abs(result.value - math.sqrt(2 / math.pi)) < result.half_width() < 0.1


def test_the_evidence_allows_for_a_constant_in_float32():
    constant = torch.tensor(3e4).lgamma()
    result = dqmc.estimate(
        torch.clone,
        dqmc.from_callable(lambda z: z, 1, invertible=True),
        log_prob=lambda x: standard_normal(x).to(x.dtype) + constant - 279000,
        n=256,
    )
    assert 1e-4 < abs(result.log_normalizer + 279000 - math.lgamma(3e4)) < 2 * result.log_normalizer_stderr < 0.1


def test_replicates_that_agree_across_a_jump_keep_an_interval():
    probability = 64.02 / 256
    result = dqmc.estimate(lambda z: z < stats.norm.ppf(probability), NORMAL, n=256)
    low, high = result.interval()
    assert result.stderr == 0
    assert low < probability < high < low + 2 / 256


def of_members(f, transport, n):
    return dqmc.ensemble(transport, n=n, replicates=16).mean(f)


@pytest.mark.parametrize("mean", [dqmc.estimate, of_members])
def test_an_event_that_no_point_has_met_gets_the_rule_of_three(mean):
    assert mean(lambda z: z > 4.5, NORMAL, n=64).interval() == pytest.approx((0, 3 / 1024))
    assert mean(lambda z: z < 4.5, NORMAL, n=64).interval() == pytest.approx((1 - 3 / 1024, 1))
    with pytest.warns(dqmc.DqmcWarning, match="error of loss, cap is infinite.*return booleans"):
        named = mean(lambda z: {"z": z, "loss": 1e6 * (z > 5), "cap": z.clamp(min=5), "event": z > 5}, NORMAL, n=64)
    assert named["event"].interval() == pytest.approx((0, 3 / 1024)) and named["z"].interval()[0] < 0


@pytest.mark.parametrize("mean", [dqmc.estimate, of_members])
@pytest.mark.parametrize(("unit", "zero"), [(1, 0), (1, 288), (1e-6, 0)])
def test_a_pinned_value_may_move_as_its_neighbours_do(mean, unit, zero):
    result = mean(lambda z: zero + unit * torch.stack([z.sign(), 0 * z], 1), NORMAL, n=64)
    assert result.half_width()[1].item() == pytest.approx(unit * 2 * 3 / 1024) and "one value" in result.doubt


def test_a_pinned_value_passes_a_tolerance():
    result = dqmc.estimate(lambda z: torch.stack([1 + z, 0 * z], 1), NORMAL, rel_tol=0.01, max_n=4096)
    assert result.stopped_by == "tolerance"


def test_rare_values_that_many_points_have_met_keep_a_narrow_interval():
    wide = dqmc.from_callable(lambda z: 1.5 * z, 1, invertible=True)
    event = dqmc.estimate(lambda x: x[:, 0] > 4, wide, log_prob=standard_normal, base="gaussian", rotation="none")
    assert abs(event.value - stats.norm.sf(4)) < event.half_width() < 0.2 * event.value
    smooth = dqmc.estimate(lambda z: (5 * z - 20).sigmoid(), NORMAL)
    assert abs(smooth.value - 9.5833e-5) < smooth.half_width() < smooth.value


def test_the_variance_of_a_lognormal_hardly_ever_has_an_infinite_error():
    with warnings.catch_warnings(action="ignore"):
        variance = dqmc.ensemble(dqmc.from_callable(torch.exp, 1000), n=32, replicates=8).var()
    assert variance.error.isinf().double().mean() < 0.01


def test_a_smooth_event_that_hardly_a_point_has_met_is_covered():
    with pytest.warns(dqmc.DqmcWarning, match="Raise n"):
        results = [dqmc.estimate(lambda z: (20 * z - 70).sigmoid(), NORMAL, n=32, seed=seed) for seed in range(10)]
    assert coverage(results, 2.4553e-4)[0] >= 0.9


def test_the_spread_of_an_event_that_no_member_has_met():
    spread = dqmc.ensemble(NORMAL, n=32).std(lambda z: z > 3.5)
    assert spread.value == 0 and stats.norm.sf(3.5) ** 0.5 < spread.half_width() < 0.2


def test_what_mirrored_points_cancel_stays_exact():
    assert dqmc.estimate(torch.clone, NORMAL, n=64, sampler="antithetic").error < 1e-12


def test_a_quantile_beyond_the_members_has_no_bound():
    members = dqmc.ensemble(NORMAL, n=32)
    assert members.quantile(0.98).half_width() < 1
    with pytest.warns(dqmc.DqmcWarning, match="at least 768 in all"):
        low, high = members.quantile(1 / 256).interval()
    assert low == -math.inf and stats.norm.ppf(1 / 256) < high < -1.5
    assert "no error bar" in repr(members.summary(0.995))


def test_a_tolerance_waits_for_a_rare_event():
    def rare(z):
        return z > 4.5

    low, high = dqmc.estimate(rare, NORMAL, rel_tol=0.5).interval(0.999)
    assert 0 < low < stats.norm.sf(4.5) < high


def coverage(results, truths):
    errors = np.abs([result.value for result in results] - np.asarray(truths))
    student = stats.t.ppf(0.975, 15) * np.array([result.stderr for result in results])
    return np.mean(errors <= [result.half_width() for result in results]), np.mean(errors <= student)


@pytest.mark.parametrize("at_the_edge", [False, True], ids=["an indicator", "the edge of the support"])
def test_weighted_jumps_are_covered_where_student_t_fails(at_the_edge):
    wide, results = dqmc.from_callable(lambda z: 1.5 * z, 1, invertible=True), []
    # The jump lies close to the edge of a stratum, where the replicates most often agree.
    cuts = 1.5 * stats.norm.ppf((np.arange(34, 54).repeat(2) + 0.06) / 64)
    for seed, cut in enumerate(cuts):
        jump = {"f": lambda x, c=cut: x[:, 0] > c, "log_prob": standard_normal}
        edge = {"f": lambda x: x[:, 0], "log_prob": lambda x, c=cut: standard_normal(x).where(x[:, 0] < c, -math.inf)}
        results.append(dqmc.estimate(transport=wide, n=64, seed=seed, **edge if at_the_edge else jump))
    ours, student = coverage(
        results, -stats.norm.pdf(cuts) / stats.norm.cdf(cuts) if at_the_edge else stats.norm.sf(cuts)
    )
    assert student < 0.85 < 0.93 < ours


def test_an_ensemble_allows_for_the_edge_of_the_support_as_an_estimate_does():
    def half_normal(x):
        return standard_normal(x).where(x[:, 0] > 0, -math.inf)

    model = dqmc.from_callable(lambda z: z, 1, dtype=torch.float64, invertible=True)
    options = {"log_prob": half_normal, "n": 32, "replicates": 8, "sampler": "sobol", "base": "gaussian"}
    estimated = dqmc.estimate(torch.cos, model, rotation="none", **options)
    of_members = dqmc.ensemble(model, **options).mean(torch.cos)
    assert of_members.allowance.item() == pytest.approx(estimated.allowance.item(), rel=1e-3)
    assert of_members.allowance > of_members.stderr


def test_replicates_that_all_missed_the_tail_are_allowed_for():
    results = [dqmc.estimate(lambda z: (z / 2).exp(), NORMAL, n=64, seed=seed) for seed in range(200)]
    ours, student = coverage(results, math.exp(1 / 8))
    assert ours >= 0.93 and ours > student + 0.015


def test_the_printed_error_includes_the_allowance():
    result = dqmc.estimate(lambda z: z > 1e-5, NORMAL, n=256, replicates=8)
    assert result.stderr == 0
    assert repr(result).startswith(f"Result(0.50000 ± {result.allowance:.2g},")
