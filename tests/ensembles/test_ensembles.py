import math
import sys

import arviz
import numpy as np
import pytest
import scoringrules
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dqmc
from dqmc import progress
from dqmc.ensembles import statistics
from tests.exact import standard_normal

# Each component is a problem of its own, so one ensemble shows the bias and the coverage of thousands.
MANY = 2000
NORMAL = dqmc.from_callable(lambda z: z, MANY, dtype=torch.float64)
TRUTH = torch.linspace(-2, 2, MANY, dtype=torch.float64)


def statistics_and_truths(members, truth):
    yield "mean", members.mean(), 0.0
    yield "var", members.var(), 1.0
    yield "std", members.std(), 1.0
    yield "quantile", members.quantile(0.9), stats.norm.ppf(0.9)
    yield "median", members.quantile(0.5), 0.0
    yield "exceedance", members.mean(lambda x: x > truth), torch.from_numpy(stats.norm.sf(truth))
    yield "crps", members.crps(truth), torch.from_numpy(scoringrules.crps_normal(truth.numpy(), 0.0, 1.0))


@pytest.mark.parametrize("sampler", ["auto", "iid", "sobol", "lhs", "antithetic"])
def test_every_statistic_is_covered(sampler):
    for name, result, exact in statistics_and_truths(dqmc.ensemble(NORMAL, sampler=sampler), TRUTH):
        assert ((result.value - exact).abs() <= result.half_width() + 1e-12).double().mean() >= 0.92, name
        assert result.half_width().mean() < 0.45, name


def test_the_usual_formulas_are_biased_on_stratified_members_and_ours_are_not():
    members, exact = dqmc.ensemble(NORMAL, n=8), scoringrules.crps_normal(TRUTH.numpy(), 0.0, 1.0).mean()
    fair = scoringrules.crps_ensemble(TRUTH.numpy(), members.samples[0].T.numpy(), estimator="fair").mean()
    assert fair / exact < 0.95 and members.samples.var(1).mean() > 1.1
    assert members.crps(TRUTH).value.mean().item() == pytest.approx(exact, rel=0.003)
    assert members.var().value.mean().item() == pytest.approx(1, rel=0.007)


def test_single_members_give_the_usual_formulas():
    members = dqmc.ensemble(NORMAL, n=1, replicates=9, sampler="iid")
    x = members.samples[:, 0]
    np.testing.assert_allclose(
        members.crps(TRUTH).value, scoringrules.crps_ensemble(TRUTH.numpy(), x.T.numpy(), estimator="fair")
    )
    torch.testing.assert_close(members.var().value, x.var(0))
    assert torch.equal(members.ranks(TRUTH), (x < TRUTH).sum(0))


@given(st.integers(3, 5), st.integers(1, 6), st.integers(0, 999))
def test_sorted_sums_equal_the_sums_over_pairs(replicates, n, seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(replicates, n, 1, generator=generator, dtype=torch.float64).round(decimals=1)
    w = torch.rand(replicates, n, generator=generator, dtype=torch.float64) + 0.01
    w, truth = w / w.sum(), torch.tensor([0.3], dtype=torch.float64)
    for row, kept in enumerate([slice(None), slice(1, None)]):  # all replicates, and all but the first
        owners, values, weights = torch.arange(len(x[kept])).repeat_interleave(n), x[kept].flatten(), w[kept].flatten()
        pairs = weights[:, None] * weights * (owners[:, None] != owners)
        gaps = (values[:, None] - values).abs()
        crps = weights @ (values - truth).abs() / weights.sum() - (pairs * gaps).sum() / pairs.sum() / 2
        assert statistics.crps_estimates(x, w, truth)[0][row].item() == pytest.approx(crps.item())
        assert statistics.variance_estimates(x, w)[row].item() == pytest.approx(
            ((pairs * gaps**2).sum() / pairs.sum() / 2).item()
        )


@pytest.mark.parametrize("n", [1, 5, statistics.MAX_UNSORTED_MEMBERS + 1])
def test_the_forms_for_equal_and_for_any_weights_agree(n):
    x = torch.randn(3, n, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    w, y = torch.full((3, n), 1 / (3 * n), dtype=torch.float64), TRUTH[:4]
    torch.testing.assert_close(statistics.pair_sums(x), (x[:, :, None] - x[:, None]).abs().sum((1, 2)) / 2)
    torch.testing.assert_close(statistics.moments(x).variance, statistics.variance_estimates(x, w)[0])
    torch.testing.assert_close(statistics.crps_terms(x - y).fair_crps, statistics.crps_estimates(x, w, y)[0][0])


def test_weights_give_the_targets_statistics():
    shifted, truth = dqmc.from_callable(lambda z: 0.5 + 1.4 * z, 1, invertible=True), TRUTH[1500:1501]
    members = dqmc.ensemble(shifted, n=256, log_prob=standard_normal)
    assert members.weights.shape == (8, 256)
    for name, result, exact in statistics_and_truths(members, truth):
        assert (result.value - exact).abs() < result.half_width(0.999) < 0.1, name
    assert float(arviz.summary(members.to_arviz(), kind="stats").loc["x[0]", "sd"]) == pytest.approx(1, abs=0.03)
    dataset = members.to_xarray()
    assert dataset["x"].weighted(dataset["weight"]).mean().item() == pytest.approx(members.mean().value.item())


def test_ranks_of_a_calibrated_truth_are_flat_and_those_of_a_narrow_model_are_not():
    members, truth = dqmc.ensemble(NORMAL, n=8), dqmc.randn(1, MANY, sampler="iid", seed=5)[0]
    assert stats.chisquare(members.ranks(truth).bincount(minlength=9)).pvalue > 0.01
    np.testing.assert_allclose(members.rank_histogram(truth).value, 0.2, atol=0.02)
    histogram = members.rank_histogram(TRUTH, members=2)
    below = stats.norm.cdf(TRUTH)
    exact = torch.tensor([np.mean((1 - below) ** 2), np.mean(2 * below * (1 - below)), np.mean(below**2)])
    assert ((histogram.value - exact).abs() < histogram.half_width(0.999)).all()
    dry = dqmc.ensemble(lambda z: 0 * z, n=2, latent_shape=MANY)
    assert stats.chisquare(dry.ranks(0.0).bincount(minlength=9)).pvalue > 0.01


def test_a_field_too_large_to_keep_is_refused_before_it_is_drawn():
    sizes = []
    transport = dqmc.from_sampler(lambda n: sizes.append(n) or torch.randn(n, 256, 256))
    sizes.clear()
    with pytest.raises(dqmc.DqmcError, match=r"dqmc\.estimate"):
        dqmc.ensemble(transport, n=2**20)
    assert not sizes


def test_bad_requests():
    one, two = (dqmc.ensemble(NORMAL, n=4, replicates=count) for count in (1, 2))
    assert one.mean().stderr is two.var().stderr is None
    for call, message in [
        (one.var, "2 or more"),
        (lambda: two.crps(TRUTH[:3]), "must agree"),
        (lambda: two.quantile(90), "between 0 and 1"),
        (lambda: two.crps(math.nan), "NaN"),
    ]:
        with pytest.raises(dqmc.DqmcError, match=message):
            call()
    with pytest.warns(dqmc.DqmcWarning, match="beyond the 0.99 quantile"):
        two.quantile(0.99)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_calls_show_progress_in_a_terminal_and_nothing_in_a_pipe(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    transport = dqmc.fit(log_prob=standard_normal, dim=1)
    dqmc.estimate(torch.sin, transport, n=8)
    dqmc.compare(torch.cos, transport, n=8)
    dqmc.ensemble(transport)
    shown = capsys.readouterr()
    assert [word in shown.err for word in ("Fitting", "Estimating", "Comparing", "Sampling")] == [is_terminal] * 4
    assert is_terminal or shown == ("", "")


def test_ranks_of_dry_days_are_flat_over_dates():
    members = dqmc.ensemble(dqmc.from_sampler(lambda n: torch.randn(n).clamp(min=0.1)), n=64, replicates=4)
    torch.manual_seed(0)
    ranks = torch.stack([members.ranks(truth) for truth in torch.randn(600, dtype=torch.float64).clamp(min=0.1)])
    assert stats.chisquare(ranks.bincount()).pvalue > 1e-3


def test_a_labelled_truth_is_aligned_and_masked_values_are_left_out():
    coords = {"y": [0, 1, 2], "x": [5, 6, 7]}
    field = xarray.DataArray(np.arange(9.0).reshape(3, 3), coords).where(lambda values: values > 0)

    def sample(n):
        return field.expand_dims(member=n) + 1e-3 * torch.randn(n, 3, 3).numpy()

    members = dqmc.ensemble(dqmc.from_sampler(sample), n=8)
    crps = members.crps((field + 1).where(field < 8).T.sortby("y", ascending=False))
    assert crps.left_out == 2 and crps.value.flatten()[1:-1].tolist() == pytest.approx([1] * 7, abs=0.01)
    assert members.crps(np.ma.masked_greater(field.values, 6)).left_out == 3
    with pytest.raises(dqmc.DqmcError, match="another grid"):
        members.crps(field.assign_coords(x=[5, 6, 8]))
    with pytest.raises(dqmc.DqmcError, match="only where every sample"):
        dqmc.ensemble(dqmc.from_sampler(lambda n: torch.randn(n, 3).log()))


def test_the_same_samples_get_the_same_error_bar_from_estimate_and_ensemble():
    rain = dqmc.from_callable(lambda z: (z - 1).relu() ** 2, 70)
    estimated, kept = dqmc.estimate(torch.clone, rain, n=32, replicates=8), dqmc.ensemble(rain, 32, 8).mean()
    torch.testing.assert_close(estimated.error, kept.error, rtol=0.05, atol=0)
