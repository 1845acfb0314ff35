import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dqmc
from benchmarks.tails import standard_events
from dqmc.apps.tails.states import States
from dqmc.transport import DDPM
from dqmc.wrapping.calling import TrialNoise
from tests.exact import mixture_flow

CPU, EVENTS = torch.device("cpu"), standard_events()
LINE = dqmc.from_callable(lambda z: z.sum(1) / 20**0.5, 20)


def walk(n):
    return sum(torch.randn(n, 4) for _ in range(4)).sum(1) / 4


def same(x):
    return x


def assert_holds(result, truth):
    low, high = result.interval(0.999)
    assert low < truth < high


@given(st.integers(0, 2**32), st.integers(0, 6), st.integers(1, 40))
def test_fresh_states_are_latin_hypercubes_in_any_order_and_width(seed, bits, dim):
    states = States.fresh(2, n := 2**bits, seed)
    z = states.draw(3, dim, CPU, torch.float64)
    strata = (torch.special.ndtr(z).view(2, n, dim).sort(1).values * n - torch.arange(n)[:, None]).flatten()
    assert strata.min() > -1e-4 and strata.max() < 1 + 1e-4
    rows = torch.randperm(2 * n, generator=torch.Generator().manual_seed(seed))[:3]
    torch.testing.assert_close(states[rows].draw(3, dim + 5, CPU, torch.float64)[:, :dim], z[rows])


def test_moved_states_are_independent_normals_with_the_stated_correlation():
    before = States.fresh(4000, 1, 0)
    after = before.pcn_proposal(0.6, States.fresh(4000, 1, 1))
    z = torch.cat([states.draw(k, 2, CPU, torch.float64) for states in (before, after) for k in (0, 1)], 1)
    torch.testing.assert_close(
        z.T.cov(), torch.kron(torch.tensor([[1, 0.8], [0.8, 1]]), torch.eye(4)).double(), atol=0.07, rtol=0
    )
    assert stats.kstest(z[:, 4:].flatten(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("name", ["RP107", "RP111", "four branches"])
def test_intervals_cover_known_probabilities_with_no_bias(name, gradient):
    score, dim, threshold, truth = EVENTS[name]
    found = [
        dqmc.tail(score, same, threshold=threshold, gradient=gradient, latent_shape=dim, seed=seed).answer
        for seed in range(30)
    ]
    assert sum(low < truth < high for low, high in (each.interval() for each in found)) >= 25
    ratios = torch.tensor([each.value / truth for each in found])
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 30**0.5 < 0.3


def test_the_references_are_the_published_ones():
    published = {"RP63": 3.79e-4, "RP107": 2.92e-7, "RP111": 7.65e-7, "four branches": 2.22e-3}
    assert {name: EVENTS[name].probability for name in published} == pytest.approx(published, rel=0.06)


@pytest.mark.parametrize("gradient", [False, True])
def test_the_whole_curve_and_the_members_of_a_sampler_that_adds_noise(gradient):
    sizes = []
    transport = dqmc.from_sampler(lambda n: sizes.append(n) or walk(n), batch_size=64)
    tail = dqmc.tail(same, transport, probability=1e-5, gradient=gradient)
    assert ("1 shift" if gradient else "splitting") in tail.method and sum(sizes) / len(sizes) > 40
    assert tail.cost == tail.samples >= sum(sizes) - 20
    for probability in (0.3, 1e-2, 1e-4, 1e-5):
        assert_holds(tail.probability(stats.norm.isf(probability)), probability)
        assert_holds(tail.threshold(probability), stats.norm.isf(probability))
    bar = tail.threshold().value
    assert tail.members.samples.min() > bar - 1e-5
    assert_holds(tail.members.mean(), stats.truncnorm(bar, math.inf).mean())
    assert len(tail.plot().axes[0].lines[0].get_xdata()) > 15
    with pytest.raises(dqmc.DqmcError, match="do not reach"):
        tail.threshold(1e-30)


@pytest.mark.parametrize("gradient", [False, True])
def test_our_own_noisy_solver(gradient):
    model = mixture_flow([[1.0, 2.0, 3.0]], solver=DDPM(4))
    # The map is linear in its 15 normals, so unit vectors give its law.
    units = torch.cat([torch.zeros(1, 15), torch.eye(15)]).view(16, 5, 3)
    mean, *sums = model.generate(TrialNoise(16, 0, lambda number, z: units[:, number].to(z))).sum(1).tolist()
    scale = math.hypot(*(each - mean for each in sums))
    assert_holds(
        dqmc.tail(lambda x: x.sum(1), model, threshold=mean + 4 * scale, gradient=gradient).answer, stats.norm.sf(4)
    )


def test_a_layout_that_is_stratified_over_calls_and_named_samples():
    transport = dqmc.from_sampler(lambda n: {"x": torch.cat([torch.randn(1, 2) for _ in range(n)])})
    tail = dqmc.tail(lambda sample: sample["x"][:, 1], transport, threshold=2.5, n=32, replicates=8)
    assert_holds(tail.answer, stats.norm.sf(2.5))
    assert tail.members.mean()["x"].value[1] > 2.5


def test_the_batch_size_changes_nothing():
    first, second = (dqmc.tail(same, LINE, threshold=3.0, batch_size=size).answer for size in (37, 1000))
    torch.testing.assert_close(first.values, second.values, rtol=0.02, atol=0)


@pytest.mark.parametrize(("name", "method"), [("RP111", "4 shifts"), ("the maximum of 64", "since the event has many")])
def test_several_routes_get_several_shifts_or_splitting(name, method):
    score, dim, threshold, truth = EVENTS[name]
    tail = dqmc.tail(score, same, threshold=threshold, gradient=True, latent_shape=dim)
    assert method in tail.method
    assert_holds(tail.answer, truth)


@pytest.mark.parametrize("gradient", [False, True])
def test_a_tolerance_adds_work_within_a_budget(gradient):
    tail = dqmc.tail(same, LINE, threshold=4.0, rel_tol=(tolerance := 0.01 if gradient else 0.2), gradient=gradient)
    assert tail.stopped_by == "tolerance" and tail.answer.n > 128
    assert tail.answer.interval()[1] <= (1 + tolerance) * tail.answer.value
    assert_holds(tail.answer, stats.norm.sf(4))
    with pytest.warns(dqmc.DqmcWarning, match="budget ran out at n = 256"):
        dqmc.tail(same, LINE, threshold=4.0, rel_tol=1e-4, max_n=256, gradient=gradient)


def test_a_common_event_takes_one_set_of_even_points():
    tail = dqmc.tail(same, lambda z: z[:, 0], threshold=1.0, latent_shape=1)
    assert (tail.method, tail.samples) == ("RQMC points", 2048)
    assert_holds(tail.answer, stats.norm.sf(1))
    assert tail.answer.error < (0.16 * 0.84 / 2048) ** 0.5 / 4


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(
    ("score", "threshold", "truth"),
    [
        (torch.tanh, 2, 0),
        (lambda x: x.clamp(max=3), 3, 0),
        (lambda x: -(x**2), 0, 0),
        (lambda x: (x - 5).relu(), 0, 2.9e-7),
    ],
    ids=["impossible", "ceiling", "peak", "plateau"],
)
def test_an_event_that_is_not_met_gets_an_upper_bound(score, threshold, truth, gradient):
    with pytest.warns(dqmc.DqmcWarning) as said:
        tail = dqmc.tail(score, LINE, threshold=threshold, rel_tol=0.1, gradient=gradient)
    assert "only known to be below" in str(said[-1].message) and tail.samples < 40_000
    assert tail.answer.value == 0 and truth < tail.answer.interval()[1] < 2e-3
    with pytest.raises(dqmc.DqmcError, match="no members"):
        tail.members.mean()


def test_counts_have_ties_and_are_still_right():
    tail = dqmc.tail(lambda x: (x > 1).sum(1), same, threshold=10, latent_shape=20)
    assert_holds(tail.answer, stats.binom(20, stats.norm.sf(1)).sf(10))


def test_chains_that_cannot_move_warn():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        dqmc.tail(lambda x: (1e9 * x[:, 0]).sin(), dqmc.from_callable(same, 1, dtype=torch.float64), probability=1e-4)
    assert any("stopped moving" in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        (lambda n: (z := torch.randn(n)) - z.mean(), {}, "others in its call"),
        (lambda n: torch.randn(n).log(), {}, "NaN"),
        (walk, {"threshold": torch.ones(3)}, "not values of shape"),
        (lambda n: torch.randn(n, 2), {}, "2 values a sample"),
        (walk, {"probability": 0.1}, "either a threshold"),
        (walk, {"threshold": math.nan}, "finite number"),
        (walk, {"threshold": None, "probability": 1}, "between 0 and 1"),
        (walk, {"replicates": 3}, "4 or more"),
    ],
)
def test_refusals(sample, options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.tail(same, dqmc.from_sampler(sample), **{"threshold": 3.0} | options)
