"""Splitting on any noise, and on roll-outs."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dqmc
from dqmc.apps.tails.splitting import rank_correlation
from dqmc.apps.tails.states import States, Timeline

CPU = torch.device("cpu")


def assert_holds(tail, truth):
    low, high = tail.answer.interval(0.999)
    assert low < truth < high < 100 * low


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 9)), max_size=6), st.integers(0, 2**32))
def test_states_follow_their_moves_as_plain_vectors_do(moves, seed):
    timeline = Timeline({0: 4, 2**29: 2, 1: 3})

    def vector(states):  # with a longer draw than the timeline knows, and one that it lacks
        return torch.cat(
            [states.draw(k, dim, CPU, torch.float64) for k, dim in ((0, 4), (2**29, 2), (1, 4), (7, 2))], 1
        )

    positions = torch.tensor([*range(9), 8, 9, 9])
    states = States.fresh(3, 1, seed)
    z = vector(states)
    for number, (is_renewal, cut) in enumerate(moves):
        innovations, starts = States.fresh(3, 1, seed + 1 + number), torch.tensor([cut, 8 - cut % 9, 0])
        if is_renewal:
            stops = starts + torch.tensor([99, 2, 1 + cut])
            states = states.renewal_proposal(starts, stops, innovations, timeline)
            z = vector(innovations).where((starts[:, None] <= positions) & (positions < stops[:, None]), z)
        else:
            states, z = states.pcn_proposal(0.6, innovations), 0.8 * z + 0.6 * vector(innovations)
    torch.testing.assert_close(vector(states), z, atol=1e-5, rtol=0)


def test_the_correlation_of_ranks_is_1_for_chains_that_stand_and_0_for_independent_states():
    scores = torch.randn(8, 2000, generator=torch.Generator().manual_seed(0))
    assert rank_correlation(scores[:1].expand(8, -1).round()) == pytest.approx(1)
    assert abs(rank_correlation(scores)) < 0.03


NOISES = {
    "a mask that is always 1": (
        lambda n: torch.randn(n) * (torch.rand(1, 4) >= 0).float().mean(),
        3.5,
        stats.norm.sf(3.5),
    ),
    "waiting times": (lambda n: -torch.rand(n, 6).log().sum(1), 21.0, stats.gamma(6).sf(21)),
    "tokens": (
        lambda n: torch.ones(20 * n, 4).multinomial(1).view(n, 20).eq(2).sum(1),
        13,
        stats.binom(20, 0.25).sf(13),
    ),
    "Student's t": (lambda n: torch.distributions.StudentT(8.0).sample((n,)), 6.0, stats.t(8).sf(6)),
    "some NumPy": (lambda n: 0.96 * torch.randn(n) + 0.28 * torch.from_numpy(np.random.randn(n)), 4, stats.norm.sf(4)),
}


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize("name", NOISES)
def test_noise_of_any_kind_is_split_in_batches(name):
    (sample, threshold, truth), sizes = NOISES[name], []
    tail = dqmc.tail(torch.clone, dqmc.from_sampler(lambda n: sizes.append(n) or sample(n)), threshold=threshold)
    assert_holds(tail, truth)
    assert tail.members.samples.min() > threshold and tail.samples / len(sizes) > 8


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize(
    "common", [lambda: torch.rand(()) < 0.01, lambda: np.random.rand() < 0.5], ids=["torch", "NumPy"]
)
def test_noise_that_a_call_shares_gets_one_sample_a_call(common):
    sizes = []
    transport = dqmc.from_sampler(lambda n: sizes.append(n) or torch.randn(n) + 3 * common())
    share = 0.01 if torch.is_tensor(common()) else 0.5
    sizes.clear()
    tail = dqmc.tail(torch.clone, transport, threshold=3.0, n=64, replicates=16)
    assert set(sizes) == {1}
    assert_holds(tail, share * stats.norm.sf(0) + (1 - share) * stats.norm.sf(3))


@pytest.mark.parametrize(
    "other",
    [lambda x: torch.from_numpy(np.random.randn(len(x))), lambda x: (x > 3) * torch.rand(())],
    ids=["NumPy", "a draw that only extremes feel"],
)
def test_replicates_share_no_call_where_some_noise_is_not_ours(other):
    sizes = []
    transport = dqmc.from_sampler(lambda n: sizes.append(n) or (x := torch.randn(n)) + other(x))
    sizes.clear()
    dqmc.tail(torch.clone, transport, threshold=0.0, n=32, replicates=4)
    assert [size for size in sizes if size > 1] == [32] * 4


def chaotic(noise):
    """The angle forgets its past at once. The sum of the last four draws is the score, so the truth is known."""
    angle = sum(3**step * z for step, z in enumerate(noise[:12].flip(0)))
    signs = (angle * torch.arange(1.0, 5.0)[:, None]).sin().sign()
    return (signs * noise[12:]).sum(0) / 2


def test_a_chaotic_roll_out_is_renewed_from_its_end():
    transport = dqmc.from_sampler(lambda n: chaotic(torch.stack([torch.randn(n) for _ in range(16)])))
    with warnings.catch_warnings(action="ignore"):
        tails = [dqmc.tail(torch.clone, transport, threshold=stats.norm.isf(1e-3), seed=seed) for seed in range(12)]
    ratios = torch.tensor([tail.answer.value / 1e-3 for tail in tails])
    assert all("renewing the late" in tail.method for tail in tails)
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 12**0.5 < 0.4


def test_a_smooth_or_a_narrow_event_is_not_renewed():
    for score in (lambda x: x.sum(1), lambda x: -x[:, 0].abs()):
        assert "renewing" not in dqmc.tail(score, torch.clone, latent_shape=16, probability=1e-4).method


def test_a_run_that_did_worse_than_counting_says_so():
    def hashed(z):
        return (1e9 * z.sum(1)).sin()

    with pytest.warns(dqmc.DqmcWarning) as said:
        tail = dqmc.tail(hashed, dqmc.from_callable(torch.clone, 2, dtype=torch.float64), probability=3e-3)
    assert tail.gain < 1 and any("worse than counting" in str(each.message) for each in said)


def test_ties_at_a_ceiling_do_not_swell_the_stages():
    with pytest.warns(dqmc.DqmcWarning):
        tails = [
            dqmc.tail(lambda x: x[:, 0].clamp(max=1), torch.clone, latent_shape=1, threshold=1, seed=k)
            for k in range(4)
        ]
    assert max(tail.samples for tail in tails) < 2048 * 10


def test_choices_that_all_matter_alike_are_renewed_anywhere():
    """pCN's step is small here too. Renewing only the late choices has six times the variance."""
    sample, threshold, truth = NOISES["tokens"]
    transport = dqmc.from_sampler(sample)
    tails = [dqmc.tail(torch.clone, transport, threshold=threshold, seed=seed) for seed in range(8)]
    assert not any("late" in tail.method for tail in tails)
    assert torch.tensor([tail.answer.value / truth for tail in tails]).log().square().mean() < 0.2


def test_chains_that_have_stopped_give_no_false_bound():
    transport = dqmc.from_sampler(lambda n: torch.from_numpy(np.random.binomial(12, 0.2, n)))
    with pytest.warns(dqmc.DqmcWarning):
        tail = dqmc.tail(torch.clone, transport, threshold=10, n=32, replicates=4)
    assert tail.answer.value == 0 and tail.answer.interval()[1] > 1e-3
