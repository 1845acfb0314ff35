"""A call that names no seed takes a new one from PyTorch's global generator, and records it."""

import inspect

import pytest
import torch

import dqmc

pytestmark = [pytest.mark.fresh_seeds, pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")]
SMALL = {"n": 8, "replicates": 4}
OF_LATENTS = {"latent_shape": 3, **SMALL}


def product(z):
    return z[:, 0] * z[:, 1]


def forecast(n, level):
    return level + torch.randn(n, 5)


def estimated(**seed):
    return (result := dqmc.estimate(product, torch.clone, **OF_LATENTS, **seed)).value, result.seed


def compared(**seed):
    return (gains := dqmc.compare(product, torch.clone, samplers="lhs", **OF_LATENTS, **seed))["lhs"].value, gains.seed


def kept(**seed):
    return (members := dqmc.ensemble(torch.clone, **OF_LATENTS, **seed)).samples.tolist(), members.seed


def scored(**seed):
    return (scores := dqmc.score(forecast, [(0, torch.zeros(5))] * 3, **SMALL, **seed))["rmse"].value, scores.seed


def predicted(**seed):
    return (members := dqmc.predict(forecast, [0], **SMALL, **seed)).x.values.tolist(), members.seed


def tailed(**seed):
    odds = dqmc.tail(product, torch.clone, threshold=2.0, latent_shape=2, n=32, replicates=4, **seed).probability()
    return odds.values.tolist(), odds.seed


def fitted(**seed):
    model = dqmc.fit(log_prob=lambda x: -(x**2).sum(1) - x.sum(1).sin() / 9, dim=2, rung="gaussian", **seed)
    return model(torch.ones(1, 2)).tolist(), model.seed


CALLS = {"estimate": estimated, "compare": compared, "ensemble": kept, "score": scored, "predict": predicted}
CALLS |= {"tail": tailed, "fit": fitted}


def test_no_public_function_has_a_seed_of_its_own():
    public = {name: getattr(dqmc, name) for name in dqmc.__all__ if name.islower() and not name.startswith("_")}
    seeds = {name: inspect.signature(each).parameters.get("seed") for name, each in public.items() if callable(each)}
    assert {name for name, seed in seeds.items() if seed} > CALLS.keys()
    assert all(seed.default is None for seed in seeds.values() if seed)


@pytest.mark.parametrize("call", CALLS.values())
def test_calls_differ_and_can_be_repeated(call):
    torch.manual_seed(1)
    (first, seed), (second, _) = call(), call()
    assert first != second
    assert call(seed=seed) == (first, seed)
    torch.manual_seed(1)
    assert call()[0] == first


@pytest.mark.parametrize("seeds", [[None] * 20, range(20)])
def test_a_sum_of_draws_has_the_variance_of_independent_ones(seeds):
    """In each coordinate. Nets whose rows kept their order would be correlated from call to call."""
    variances = sum(dqmc.randn(1024, 8, seed=seed) for seed in seeds).var(0)
    assert variances.tolist() == pytest.approx([20] * 8, rel=4 * (2 / 1024) ** 0.5)


def test_seeding_inside_a_call_does_not_fix_later_seeds():
    def seeding(z):
        torch.manual_seed(0)
        return z

    def in_a_block():
        with dqmc.stratify(8):
            return torch.randn(seeding(8)).square().sum().item()

    def by_f():
        return dqmc.estimate(seeding, torch.clone, **OF_LATENTS).seed

    def by_the_map():
        return dqmc.estimate(product, dqmc.from_callable(seeding, 3), **SMALL).seed

    for call in (in_a_block, by_f, by_the_map):
        assert len({call() for _ in range(4)}) == 4
