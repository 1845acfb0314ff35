"""The pilot of `gradient=True`, and the gradients that aim it."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import dqmc
from benchmarks.tails_curved import curved
from dqmc.apps.tails import gradients, shifting


def walk(n, steps=4):
    x = torch.randn(n, 16)
    for _ in range(steps):
        x = math.sqrt(1 - 1 / steps) * x.detach() + torch.randn_like(x) / math.sqrt(steps)
    return x.cpu()


def mean(x):
    return x.sum(1) / 4


def assert_holds(tail, truth):
    low, high = tail.answer.interval(0.999)
    assert low < truth < high


def on_curved(event, seed):
    return dqmc.tail(
        event.score, torch.clone, threshold=event.threshold, latent_shape=event.dim, gradient=True, seed=seed
    )


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_the_runs_that_keep_their_shift_cover_and_the_most_curved_give_way():
    event = curved(10, 0.3)
    kept = [tail.answer for seed in range(30) if "splitting" not in (tail := on_curved(event, seed)).method]
    assert sum(each.interval()[0] < 1e-5 < each.interval()[1] for each in kept) >= 0.85 * len(kept) > 15
    assert any(each.n > 128 for each in kept)
    assert all("too curved" in on_curved(curved(100, 0.9), seed).method for seed in range(3))


def test_the_pilot_sees_the_true_second_moment(monkeypatch):
    """For a linear score, E w^2 / p^2 of a shift by b is exp(b^2) P(z > 2 b) / p^2. An eighth is not shifted."""
    seen, needed = [], shifting._samples_needed
    monkeypatch.setattr(shifting, "_samples_needed", lambda w: seen.append(w.mean()) or needed(w))
    for seed in range(6):
        dqmc.tail(lambda x: x[:, 0], torch.clone, threshold=4.0, latent_shape=5, gradient=True, seed=seed)
    exact = math.exp(16) * stats.norm.sf(8) / stats.norm.sf(4) ** 2 / (7 / 8)
    assert sum(seen) / 6 == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize("guard", [torch.no_grad, torch.inference_mode])
def test_gradients_pass_through_code_that_turns_them_off(guard):
    tail = dqmc.tail(guard()(mean), dqmc.from_sampler(guard()(walk)), threshold=4.5, gradient=True)
    assert tail.method == "1 shift of the noise" and tail.gain > 10_000
    assert_holds(tail, stats.norm.sf(4.5))


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_uniform_noise_has_gradients_too():
    waiting = dqmc.from_sampler(lambda n: -torch.rand(n, 30).log().sum(1))
    tail = dqmc.tail(torch.clone, waiting, threshold=stats.gamma(30).isf(1e-5), gradient=True, seed=0)
    assert "shift" in tail.method and "splitting" not in tail.method
    assert_holds(tail, 1e-5)


@pytest.mark.parametrize("steps", [32, 96])
def test_a_gradient_takes_few_steps_where_it_can(steps):
    traced = set()

    def sample(n, steps):
        x = walk(n, steps)
        traced.update([steps] if x.requires_grad else [])
        return x

    tail = dqmc.tail(mean, dqmc.from_sampler(sample, steps=steps), threshold=4.0, gradient=True, n=32, replicates=8)
    assert traced == {32} and tail.answer.error < 0.2 * tail.answer.value and "1 shift" in tail.method
    assert_holds(tail, stats.norm.sf(4))


def test_a_graph_that_does_not_fit_is_made_again_and_paid_for(monkeypatch):
    def sample(n):
        x = torch.randn(n, 16)
        for _ in range(50):
            x = x.sinh().asinh()
        return x

    transport = dqmc.from_sampler(sample)
    options = {"threshold": 4.0, "gradient": True, "n": 32, "replicates": 8}
    monkeypatch.setattr(shifting, "SEARCHES", 4)
    whole = dqmc.tail(mean, transport, **options)
    monkeypatch.setattr(gradients, "CPU_TAPE_BYTES", 50 * 64)
    in_windows = dqmc.tail(mean, transport, **options)
    assert in_windows.answer.value == pytest.approx(whole.answer.value, rel=0.02) and in_windows.samples > whole.samples
    monkeypatch.setattr(gradients, "CPU_TAPE_BYTES", 3 * 64)
    with pytest.warns(dqmc.DqmcWarning, match="steps="):
        assert "splitting" in dqmc.tail(mean, transport, **options | {"n": 128}).method


@pytest.mark.parametrize(
    ("sample", "score", "reason"),
    [
        (lambda n: walk(n).numpy(), mean, "NumPy"),
        (walk, lambda x: x.numpy().sum(1) / 4, "NumPy"),
        (lambda n: walk(n).tolist(), mean, "no gradient"),
        (lambda n: torch.optim.SGD([x := walk(n)], 0.1) and x, mean, "failed"),
    ],
)
def test_a_cut_graph_is_named_and_splitting_loses_only_one_gradient(sample, score, reason):
    transport = dqmc.from_sampler(sample)
    with pytest.warns(dqmc.DqmcWarning, match=reason):
        tail = dqmc.tail(score, transport, threshold=3.5, gradient=True)
    plain = dqmc.tail(score, transport, threshold=3.5)
    assert reason in tail.method and 0 < tail.samples - plain.samples <= 3
    assert tail.answer.value == pytest.approx(plain.answer.value, rel=1e-6)


@pytest.mark.parametrize(
    "regime",
    [
        lambda n: torch.multinomial(torch.tensor([0.998, 0.002]).expand(n, 2), 1)[:, 0],
        lambda n: (torch.rand(n) + 0.002).floor(),
        lambda n: torch.from_numpy(np.random.rand(n) < 0.5) & (torch.rand(n) < 0.004),
    ],
    ids=["a choice", "a gradient of zero", "NumPy"],
)
def test_a_rare_regime_that_has_no_gradient_is_left_to_splitting(regime):
    with pytest.warns(dqmc.DqmcWarning) as said:
        tail = dqmc.tail(
            torch.clone, dqmc.from_sampler(lambda n: torch.randn(n) + 3 * regime(n)), threshold=4.5, gradient=True
        )
    assert "splitting" in tail.method and "gradient=True has no effect" in str(said[0].message)


def test_noise_that_moves_nothing_does_not_stop_a_shift():
    def sample(n):
        return walk(n) * (torch.rand(1, 16) >= 0) * (torch.rand(n, 1) >= 0) + 0 * torch.randn(n, 1)

    assert dqmc.tail(mean, dqmc.from_sampler(sample), threshold=4.0, gradient=True).method == "1 shift of the noise"


def test_a_gradient_that_misleads_is_found_out():
    def sample(n):  # a straight-through estimator, which hides that x forgets its past
        x = torch.randn(n, 16)
        for _ in range(20):
            x = x - 0.2 * torch.tensor(x.tolist()) + 0.6 * torch.randn_like(x)
        return x

    assert "misleads" in dqmc.tail(mean, dqmc.from_sampler(sample), probability=1e-3, gradient=True).method


def test_a_graph_that_is_partly_cut_is_named_too():
    def score(x):
        return 0.1 * x[:, 0] + torch.from_numpy(x[:, 1].numpy())

    with pytest.warns(dqmc.DqmcWarning, match="NumPy may hide"):
        assert "splitting" in dqmc.tail(score, dqmc.from_sampler(walk), probability=1e-4, gradient=True).method


def test_a_score_that_is_often_minus_infinity_is_shifted():
    tail = dqmc.tail(
        lambda x: mean(x).clamp(min=0).log(), dqmc.from_sampler(walk), threshold=math.log(4), gradient=True
    )
    assert "1 shift" in tail.method
    assert_holds(tail, stats.norm.sf(4))
