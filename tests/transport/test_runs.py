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
