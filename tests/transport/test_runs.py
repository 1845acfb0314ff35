"""A model stays as it was wrapped. What a run learns of it stays with that run."""

import pytest
import torch

import dqmc

pytestmark = pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")


def interacts_in_large_calls(n):
    z = torch.randn(n, 2)
    return z - z.mean(0) / 2 if n > 3 else z


@pytest.mark.parametrize(
    "wrap",
    [
        lambda: dqmc.from_sampler(interacts_in_large_calls),
        lambda: dqmc.from_callable(lambda z: z - z.mean(0) / 2 if len(z) > 3 else z, 2),
    ],
    ids=["a sampling function", "a map"],
)
def test_an_audit_changes_the_run_and_not_the_model(wrap):
    model = wrap()
    before = model.traits
    first, second = (dqmc.estimate(torch.square, model, n=16, replicates=2, batch_size=8) for _ in range(2))
    assert first.latent.endswith("over calls of 8") and not before.by_calls
    assert model.traits == before
    assert torch.equal(first.values, second.values)


def test_every_run_makes_the_same_calls():
    calls = []

    def sample(n, steps):
        calls.append((n, steps))
        return sum(torch.randn(n) for _ in range(steps))

    model, made = dqmc.from_sampler(sample, steps=32), []
    for _ in range(2):
        calls.clear()
        dqmc.estimate(torch.square, model, n=8, replicates=2, control_steps=4)
        made.append(list(calls))
    assert made[0] == made[1] and (1, 32) in made[0]


def test_a_fold_between_two_batches_is_found_and_not_remembered():
    model = dqmc.from_callable(lambda z: z.abs() + z / 2, 1, invertible=True)
    with pytest.raises(dqmc.FoldError):
        dqmc.estimate(torch.clone, model, log_prob=torch.distributions.Exponential(1.0), n=8, batch_size=1)
    assert not model.with_log_det(torch.ones(2, 1)).folded_steps
    assert not model.with_log_det(-torch.ones(2, 1)).folded_steps


class Doubled(dqmc.transport.Transport):
    def __init__(self, inner):
        self.inner, self.latent_shape, self.device = inner, inner.latent_shape, inner.device

    @property
    def traits(self):
        return self.inner.traits

    def generate(self, noise):
        return 2 * self.inner.generate(noise)


def test_a_transport_that_holds_another_gets_its_audit():
    model = Doubled(dqmc.from_sampler(interacts_in_large_calls))
    result = dqmc.estimate(lambda x: x[:, 0] ** 2, model, n=64, replicates=32, batch_size=8)
    assert abs(result.value - 4 * (1 - 0.75 / 8)) < result.half_width(0.999) < 4 * 0.75 / 8
    assert not model.traits.interacts


def test_one_that_hides_it_is_refused_with_the_cure():
    inner = dqmc.from_sampler(interacts_in_large_calls)
    model = type("Hiding", (Doubled,), {"generate": lambda self, noise: inner.generate(noise)})(inner)
    with pytest.raises(dqmc.DqmcError, match="keep it as an attribute"):
        dqmc.estimate(torch.square, model, n=16, batch_size=8)


def test_members_keep_the_models_names_and_none_of_the_runs_state():
    named = dqmc.from_callable(lambda z: z, 2)
    named.output = named.output._replace(names=("a", "b"))
    assert dqmc.ensemble(named).names == ["a", "b"]
    kept = dqmc.ensemble(dqmc.from_sampler(interacts_in_large_calls), n=2).transport
    dqmc.estimate(torch.square, kept, n=16, batch_size=8)
    assert not kept.traits.interacts


def test_a_tuple_around_the_batch_is_refused_with_the_cure():
    with pytest.raises(dqmc.DqmcError, match=r"output\[0\]"):
        dqmc.from_sampler(lambda n: (torch.randn(n, 3).numpy(),))
    assert dqmc.ensemble(dqmc.from_sampler(lambda n: tuple(torch.randn(n, 3).numpy()))).samples.shape == (8, 32, 3)
