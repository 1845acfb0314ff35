import math
from types import SimpleNamespace

import numpy as np
import pytest
import scoringrules
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dqmc
from benchmarks import coverage_over_dates as benchmark
from dqmc.apps.forecasts import sums


def normals(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def calibrated(n, mean):
    return mean + torch.randn(n, *mean.shape, dtype=torch.float64)


def cases_of(count, *shape):
    return list(zip(means := normals(count, *shape), means + normals(count, *shape, seed=1), strict=True))


def assert_holds(result, truth):
    assert (torch.as_tensor(result.value - truth).abs() < result.half_width(0.999)).all()


@given(st.sampled_from([1, 2, 3, 16, 17]), st.integers(2, 3), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:None of the model's noise")
def test_scores_are_those_of_scoringrules_for_the_members_that_were_drawn(n, replicates, seed):
    drawn, cases, weights = {}, [(i, normals(3, 5, seed=seed + i)) for i in range(4)], normals(5).abs()
    cases[1][1][0, :2] = math.nan

    def sample(count, case):
        drawn.setdefault(case, []).append(x := torch.randn(count, 3, 5, dtype=torch.float64))
        return x

    options = {"sampler": "iid", "weights": weights, "keep": 0, "thresholds": [0.5], "seed": seed, "batch_size": 1}
    scores = dqmc.score(sample, cases, n, replicates, **options)
    x = torch.stack([torch.cat(drawn[i])[-n * replicates :] for i in range(4)]).movedim(1, -1).numpy()
    y = torch.stack([truth for _, truth in cases]).numpy()

    def pooled(values):
        w = weights.numpy() * ~np.isnan(y)
        return (np.nan_to_num(values) * w).sum((0, 2)) / w.sum((0, 2))

    expected = {
        "rmse": pooled((x.mean(-1) - y) ** 2) ** 0.5,
        "mae": pooled(abs(x.mean(-1) - y)),
        "crps": pooled(scoringrules.crps_ensemble(y, x, estimator="nrg")),
        "fair_crps": pooled(scoringrules.crps_ensemble(y, x, estimator="fair")),
        "spread": pooled(x.var(-1, ddof=1)) ** 0.5,
        "brier": pooled(((x > 0.5).mean(-1) - (y > 0.5)) ** 2)[None],
        "rank_histogram": np.stack([pooled((x < y[..., None]).sum(-1) == k) for k in range(n * replicates + 1)]),
    }
    for key, value in expected.items():
        np.testing.assert_allclose(scores[key].value, value, rtol=1e-6, atol=1e-12, err_msg=key)
    assert scores.left_out == 2


def test_stratified_members_forecast_better_and_the_models_own_scores_stay():
    cases = cases_of(60, 400)
    stratified, independent = (dqmc.score(calibrated, cases, 4, 2, sampler=name) for name in ("auto", "iid"))
    for scores in (stratified, independent):
        for key, truth in {"fair_crps": math.pi**-0.5, "spread": 1, "spread_skill": 1}.items():
            assert_holds(scores[key], truth)
    assert_holds(independent["rmse"], (9 / 8) ** 0.5)
    assert_holds(stratified["rank_histogram"], 1 / 3)
    strata = [stats.truncnorm(*stats.norm.ppf([k / 4, (k + 1) / 4])).var() for k in range(4)]
    assert_holds(stratified.worth["rmse"], 8 / np.mean(strata))
    difference = (stratified - independent)["crps"]
    assert difference.interval()[1] < 0 and difference.error < stratified["crps"].error
    with pytest.raises(dqmc.DqmcError, match="same cases"):
        stratified - dqmc.score(calibrated, cases[::-1], 4, 2)


def test_each_case_has_its_own_noise_and_the_trials_run_once():
    calls = []
    dqmc.score(
        lambda n, _: calls.append(torch.randn(n, 3)) or calls[-1], ((0, torch.zeros(3)) for _ in range(100)), 4, 2
    )
    assert sum(map(len, calls)) <= 816 and len(torch.cat(calls).unique(dim=0)) >= 800


@pytest.mark.parametrize("name", benchmark.SERIES)
def test_the_error_bar_over_dates_covers(name):
    found = benchmark.coverage(name, seeds=60)
    assert found.covered >= benchmark.least_share(60)
    assert any(slow in name for slow in ("drift", "year", "0.9")) or found.width < 2


def test_a_field_that_drifts_beneath_daily_noise_and_ten_alike_cases_are_covered():
    drifting = 10 + benchmark.SERIES["a slow drift beneath daily noise"](np.random.default_rng(0), 100)
    alike = (1 + 0.3 * np.arange(10))[:, None].repeat(100, 1)
    for series, message in ((drifting[::3], "drift or cycle"), (alike, "worth about")):
        mae = dqmc.score(lambda n, _: 1e-6 * torch.randn(n, 100), [(0, row) for row in series], 1, 1, keep=0)["mae"]
        assert message in mae.doubt
        assert ((mae.value - 10).abs() < mae.half_width()).double().mean() >= 0.9


def test_a_threshold_that_no_case_has_met_gets_the_rule_of_three():
    brier = dqmc.score(calibrated, cases_of(20, 6), 2, thresholds=[1e3])["brier"]
    assert brier.value == 0 and brier.half_width().item() == pytest.approx(3 / 20)


def test_an_event_that_was_forecast_and_never_came_gets_the_rule_of_three():
    brier = dqmc.score(lambda n, _: torch.randn(n, 1), [(0, torch.zeros(1))] * 20, thresholds=[2.0])["brier"]
    low, high = brier.interval()
    assert low == 0 < brier.value and high.item() == pytest.approx(brier.value.item() + 3 / 20)


@pytest.mark.parametrize("size", [1, 6])
def test_an_undeclared_fill_is_refused_until_it_is_said_what_it_is(size):
    cases = [(0, np.zeros(size)) for _ in range(4)]
    cases[2][1][0] = -9999

    def mae(**options):
        return dqmc.score(lambda n, _: 1e-6 * torch.randn(n, size), cases, 2, **options)["mae"].value

    for options in ({}, {"missing": -999}):
        with pytest.raises(dqmc.DqmcError, match="missing=-9999"):
            mae(**options)
    assert mae(missing=-9999) == pytest.approx(0, abs=1e-5)
    assert mae(missing=[]) == pytest.approx(9999 / 4 / size)
    members = dqmc.ensemble(dqmc.from_sampler(lambda n: torch.randn(n, 3)), n=4)
    assert members.crps([0.0, 1.0, -9999.0], missing=-9999).left_out == 1


@pytest.mark.parametrize("differs", ["mask", "weights"])
def test_a_paired_difference_is_of_the_same_values_and_weights(differs):
    cases, weights = cases_of(4, 6), torch.arange(1.0, 7)
    whole = dqmc.score(calibrated, cases, 2, weights=weights)
    assert (dqmc.score(calibrated, cases, 2, weights=weights / 7) - whole)["crps"].value == pytest.approx(0, abs=1e-6)
    mask = torch.where(weights == 3, math.nan, 0.0) if differs == "mask" else 0
    other = dqmc.score(
        lambda *given: calibrated(*given) + mask, cases, 2, weights=weights if differs == "mask" else weights.flip(0)
    )
    with pytest.raises(dqmc.DqmcError, match=r"same (values and weights|cases)"):
        other - whole


@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: x.numpy(), lambda x: {"a": [x]}, lambda x: SimpleNamespace(a=[x])]
)
def test_a_sampler_may_step_its_condition_in_place(wrap):
    def sample(n, condition):
        inner = getattr(condition, "a", None) or (condition["a"] if isinstance(condition, dict) else [condition])
        inner[0] += 1
        return torch.as_tensor(inner[0]) + 1e-6 * torch.randn(n, 3)

    assert dqmc.score(sample, [(wrap(x), x + 1) for x in normals(3, 3)], 2)["mae"].value < 1e-5


def test_a_torch_dataset_ends_at_its_length():
    class Validation(torch.utils.data.Dataset):
        def __len__(self):
            return 3

        def __getitem__(self, day):
            return cases_of(9, 2)[day]

    assert dqmc.score(calibrated, Validation(), 2).cases == 3


def test_a_score_prints_when_a_station_reported_once():
    cases = cases_of(4, 3)
    for _, truth in cases[1:]:
        truth[0] = math.nan
    assert "± inf" in repr(dqmc.score(calibrated, cases, 2, keep=0)["rmse"])


def test_merging_old_cases_keeps_the_values(monkeypatch):
    cases = cases_of(101, 3)
    whole = dqmc.score(calibrated, cases, 2)
    monkeypatch.setattr(sums, "MAX_BLOCKS", 32)
    merged = dqmc.score(calibrated, cases, 2)
    assert merged["crps"].value == pytest.approx(whole["crps"].value)
    assert merged["crps"].error == pytest.approx(whole["crps"].error, rel=0.6)


@pytest.mark.filterwarnings("ignore:spread_skill is NaN")
def test_labelled_variables_are_aligned_kept_and_exported():
    coords = {"lead": [6, 12], "lat": [10.0, 20.0, 30.0]}

    def sample(n, offset):
        t = xarray.DataArray(1e-4 * torch.randn(n, 2, 3).numpy() + offset, coords, ("member", "lead", "lat"))
        return xarray.Dataset({"t": t, "rain": 0 * t})

    truth = xarray.DataArray([[1.0, 2, 3], [4, 5, np.nan]], coords)
    truth = xarray.Dataset({"rain": truth * 0, "t": truth}).transpose().isel(lat=slice(None, None, -1))
    weights = xarray.DataArray([0.0, 1, 3], {"lat": coords["lat"]})
    scores = dqmc.score(sample, [(0, truth), (-1, truth)], keep="lead", weights=weights, thresholds={"t": 1, "rain": 0})
    assert scores["mae"]["t"].value.tolist() == pytest.approx([3.25, 5.5], abs=1e-3)
    assert scores.to_xarray()["mae"].sel(variable="t", lead=12) == pytest.approx(5.5, abs=1e-3)
    assert "mae t lead=12" in repr(scores) and len(scores.plot().axes) == 10
    with pytest.raises(dqmc.DqmcError, match="another grid"):
        dqmc.score(sample, [(0, truth.assign_coords(lat=[1, 2, 3]))])


def test_dry_days_rank_evenly_in_the_members_precision():
    truths = normals(50, 400).clamp(min=0.1)
    scores = dqmc.score(lambda n, _: torch.randn(n, 400).clamp(min=0.1), [(0, truth) for truth in truths], 2, 4)
    assert_holds(scores["rank_histogram"], 1 / 5)


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([], {}, "no cases"),
        (cases_of, {}, "is a function"),
        ([torch.zeros(3)], {}, "must be a pair"),
        ([(torch.zeros(3), torch.zeros(4))], {}, "must agree"),
        ([(torch.zeros(3), torch.full((3,), math.nan))], {}, "Nothing is left"),
        (cases_of(2, 3), {"keep": "lead"}, "unnamed axes"),
        (cases_of(2, 3), {"weights": -1}, "not negative"),
        (cases_of(2, 3), {"thresholds": "wet"}, "must be numbers"),
    ],
)
def test_bad_input(cases, options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.score(calibrated, cases, **options)


@pytest.mark.parametrize("unit", [2.0**-80, 2.0**-42, 2.0**-38, 2.0**48, 2.0**70])
def test_scores_follow_the_units(unit):
    """Squares of float32 values vanish below 1e-23, and overflow above 2e19."""

    def scores(scale):
        cases = [(0, scale * dqmc.randn(1, 50, seed=day)[0]) for day in range(4)]
        return dqmc.score(lambda n, _: scale * torch.randn(n, 50), cases)

    ordinary, scaled = scores(1.0), scores(unit)
    for key in ("rmse", "spread", "crps"):
        assert scaled[key].value / unit == pytest.approx(ordinary[key].value, rel=1e-5)
