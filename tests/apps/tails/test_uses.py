"""What people do with a tail: its members, its ratios, and thresholds as they have them."""

import math

import numpy as np
import pytest
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dqmc
from dqmc.apps.tails import evaluation
from dqmc.apps.tails.population import Goal
from dqmc.apps.tails.tail import run_tail
from dqmc.estimators.plan import AutomaticSampler, Plain, Plan
from dqmc.studies.study import ReplicateStore
from tests.wrapping.test_choices import END, PAD, texts, threes


def normal_tail(mean=0.0, **options):
    return dqmc.tail(lambda z: z[:, 0] + mean, torch.clone, latent_shape=1, **options)


def assert_holds(result, truth):
    low, high = result.interval(0.999)
    assert low < truth < high


@pytest.mark.parametrize("gradient", [False, True])
def test_members_are_the_runs_own_and_cost_nothing(gradient):
    today, calls = [10.0], []
    transport = dqmc.from_sampler(lambda n: calls.append(n) or today[0] + torch.randn(n))
    tail = dqmc.tail(torch.clone, transport, probability=1e-4, gradient=gradient)
    today[0], made, threshold = 0.0, sum(calls), tail.threshold().value
    assert_holds(tail.members.mean(), 10 + stats.truncnorm(threshold - 10, math.inf).mean())
    assert tail.members.samples.min() > threshold and sum(calls) == made
    assert (tail.some_members(5).weights > 0).sum() == 5


@given(st.integers(0, 2**32), st.integers(1, 40))
def test_the_archive_holds_a_fair_selection_for_every_threshold_however_it_was_filled(seed, batch):
    rng, sample = np.random.default_rng(seed), torch.empty(1).expand(evaluation.MAX_MEMBER_BYTES)
    entries = [evaluation.Entry(int(id), float(rng.integers(30)), sample) for id in rng.permutation(200)]
    kept = []
    for start in range(0, 200, batch):
        kept = evaluation.pruned([*kept, *entries[start : start + batch]])
    for threshold in range(-1, 30):
        ids = {entry.id for entry in entries if entry.score > threshold}
        assert [entry.id for entry in evaluation.selection(kept, ids)] == sorted(ids)[: evaluation.MIN_MEMBERS]
    assert len(kept) < 90


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_texts_that_end_early_have_a_tail_and_members():
    tail = dqmc.tail(threes, dqmc.from_sampler(lambda n: texts(n, 8), batch_size=16), threshold=6)
    # Eight threes; seven among seven or eight tokens with no end before the last three.
    assert_holds(tail.answer, 4.0**-8 * (1 + 8 * 2 + 1))
    tokens = tail.members.samples.flatten(0, 1)
    assert threes(tokens).min() >= 7 and not (tokens[:, :-1] == END).any() and not (tokens == PAD).any()


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize("shared", [False, True], ids=["other seeds", "one seed"])
def test_a_risk_ratio_covers(shared):
    truth, options = stats.norm.sf(2) / stats.norm.sf(2.3), {"threshold": 2.3, "n": 64, "replicates": 8}
    ratios = [
        normal_tail(0.3, seed=k, **options) / normal_tail(seed=k + 99 * (not shared), **options) for k in range(30)
    ]
    assert sum(low < truth < high for low, high in (ratio.interval() for ratio in ratios)) >= 26
    logs, relative = torch.tensor([[math.log(ratio.value), ratio.stderr / ratio.value] for ratio in ratios]).T
    # Levels that the replicates share make their scatter a little larger than that of whole runs.
    assert 0.7 < relative.square().mean().sqrt() / logs.std() < 2
    assert isinstance(ratios[0], dqmc.Result) and ratios[0].cost > 1000


def test_a_ratios_error_cancels_only_between_runs_with_one_seed():
    first, again, other = (normal_tail(threshold=3.0, seed=seed) for seed in (0, 0, 1))
    assert ((first / again).value, (first / again).stderr) == (1, 0)
    ratio, relative = first / other, [each.answer.stderr / each.answer.value for each in (first, other)]
    assert ratio.stderr == pytest.approx(ratio.value * math.hypot(*relative))


def test_a_ratio_with_an_event_that_was_never_met_is_a_bound():
    with pytest.warns(dqmc.DqmcWarning):
        never = dqmc.tail(lambda z: z[:, 0].clamp(max=1), torch.clone, latent_shape=1, threshold=2.0)
    met = normal_tail(threshold=2.0)
    with pytest.warns(dqmc.DqmcWarning, match="No sample exceeded"):
        large, small = met / never, never / met
    assert (large.value, large.interval()[1], small.value, small.interval()[0]) == (math.inf, math.inf, 0, 0)
    assert large.interval()[0] == pytest.approx(1 / small.interval()[1]) and large.interval()[0] > 1
    with pytest.raises(dqmc.DqmcError, match="Neither"):
        never / never


def test_tails_that_found_their_own_thresholds_are_divided_at_one():
    warm, today = normal_tail(0.5, probability=1e-3), normal_tail(probability=1e-3, seed=1)
    with pytest.raises(dqmc.DqmcError, match=r"a\.probability\(t\)"):
        warm / today
    assert_holds(warm.probability(3.0) / today.probability(3.0), stats.norm.sf(2.5) / stats.norm.sf(3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_threshold_on_a_step_means_what_it_does_in_torch(dtype):
    def tenths(z):
        return ((10 * z[:, 0].double()).round() / 10).to(dtype)

    tail = dqmc.tail(tenths, torch.clone, latent_shape=1, threshold=1.1, n=1024)
    assert tail.answer.value == pytest.approx(stats.norm.sf(1.15), rel=0.01)
    assert tail.probability(0.3).value == pytest.approx(stats.norm.sf(0.35), rel=0.01)


@pytest.mark.parametrize("in_sample", [False, True])
def test_minus_infinity_is_a_low_score(in_sample):
    def log_rain(z):
        return (z - 1).clamp(min=0).log()

    parts = (torch.clone, lambda n: log_rain(torch.randn(n))) if in_sample else (log_rain, torch.randn)
    tail = dqmc.tail(parts[0], dqmc.from_sampler(parts[1]), threshold=math.log(3))
    assert_holds(tail.answer, stats.norm.sf(4))
    assert_holds(tail.threshold(0.01), math.log(stats.norm.isf(0.01) - 1))
    assert all(math.isfinite(row["threshold"]) for row in tail.rows())
    with pytest.raises(dqmc.DqmcError, match="no finite threshold"):
        tail.threshold(0.5)
    with pytest.raises(dqmc.DqmcError, match="smaller probability"):
        dqmc.tail(parts[0], dqmc.from_sampler(parts[1]), probability=0.5)


@pytest.mark.parametrize("wrap", [np.float32, np.array, torch.tensor, lambda x: xarray.DataArray([x]).chunk().max()])
def test_a_threshold_may_be_any_scalar(wrap):
    assert normal_tail(threshold=wrap(1.0)).answer.value == normal_tail(threshold=1.0).answer.value


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize("gradient", [False, True])
def test_a_resumed_run_has_the_same_members_without_its_model(tmp_path, gradient):
    calls, plan = [], Plan(AutomaticSampler(), Plain(), 16, 4)
    store = ReplicateStore(tmp_path, 0, 1, lambda records: [records], progress=False)
    score, sample, goal = (torch.clone, torch.randn, 3.5) if gradient else (threes, texts, 1)

    def run():
        transport = dqmc.from_sampler(lambda n: calls.append(n) or sample(n), batch_size=4)
        calls.clear()
        return run_tail(score, transport, Goal(goal, None), plan, gradient, store)

    first, again = run(), run()
    assert not calls and repr(first) == repr(again) and torch.equal(first.members.samples, again.members.samples)


def test_the_members_model_starts_each_later_run_as_the_callers_does():
    sizes = []
    transport = dqmc.from_sampler(lambda n: sizes.append(n) or torch.randn(n))
    kept = dqmc.tail(lambda x: x, transport, probability=1e-4).members.transport

    def calls_in_a_run(model):
        sizes.clear()
        dqmc.estimate(lambda x: x, model, n=16)
        return list(sizes)

    assert calls_in_a_run(kept) == calls_in_a_run(transport) == calls_in_a_run(kept)
