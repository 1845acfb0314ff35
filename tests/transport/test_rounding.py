"""Every audit lets a kernel's rounding pass, and still finds a fault behind it."""

import warnings
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch

import dqmc
from dqmc.estimators import Plain
from dqmc.estimators.plan import Plan, run_here
from dqmc.reporting.series import _are_alike
from dqmc.samplers import Sobol
from dqmc.studies.examples import examples_of, gives_the_same_examples
from dqmc.transport.checks import BatchDependence
from tests.transport.kernels import KERNELS, WIDTH, network, to_tf32

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
every_kernel = pytest.mark.parametrize("kernel", KERNELS)
SEEDS = range(3)


def run(model):
    return dqmc.estimate(lambda x: x[:, 0], model, n=16, replicates=2, batch_size=16)


def sampler_of(function):
    """Arrays of float32 hide the arithmetic that made them, as a pipeline's do."""
    return dqmc.from_sampler(lambda n: function(torch.randn(n, WIDTH)).numpy())


def with_private_noise(function, size):
    rng = np.random.default_rng(0)
    return lambda z: function(z + size * torch.from_numpy(rng.standard_normal(z.shape)).float())


@every_kernel
@pytest.mark.parametrize("outputs", [1, WIDTH])
def test_rounding_is_no_fault_of_a_map(kernel, outputs):
    for seed in SEEDS:
        model = dqmc.from_callable(network(kernel, seed, outputs), WIDTH)
        model.verify(weighted=False, batch_size=16)
        assert "over calls" not in run(model).latent


@every_kernel
@pytest.mark.parametrize("outputs", [1, WIDTH])
def test_rounding_is_no_interaction_and_no_hidden_generator(kernel, outputs):
    for seed in SEEDS:
        result = run(sampler_of(network(kernel, seed, outputs)))
        assert result.stratified_share == 1 and "over calls" not in result.latent


@every_kernel
def test_a_pull_between_rows_is_found_behind_rounding(kernel):
    for seed in SEEDS:
        forward = network(kernel, seed)

        def pulled(z, forward=forward):
            return forward(z - 0.2 * z.mean(0))

        with pytest.raises(BatchDependence):
            dqmc.from_callable(pulled, WIDTH).verify(weighted=False, batch_size=16)
        with warnings.catch_warnings(action="ignore"):
            assert "over calls" in run(sampler_of(pulled)).latent


@every_kernel
def test_the_audit_finds_a_pull_that_only_large_batches_have(kernel):
    for seed in SEEDS:
        forward = network(kernel, seed)
        with pytest.warns(dqmc.DqmcWarning):
            result = run(sampler_of(lambda z, forward=forward: forward(z - z[0] / 2 if len(z) > 8 else z)))
        assert "over calls" in result.latent


@every_kernel
def test_a_hidden_generator_is_found_behind_rounding(kernel):
    for seed in SEEDS:
        noisy = with_private_noise(network(kernel, seed), 0.02 if "bfloat16" not in kernel else 0.2)
        with pytest.raises(dqmc.DqmcError, match="noise of its own"):
            dqmc.from_callable(noisy, WIDTH)
        with warnings.catch_warnings(action="ignore"):
            assert sampler_of(noisy).traits.has_other_noise


def test_exact_arithmetic_leaves_no_room_for_a_small_fault():
    with pytest.raises(BatchDependence):
        dqmc.from_callable(lambda z: z + 0.002 * z.sum(0), WIDTH).verify(weighted=False, batch_size=16)


@pytest.mark.parametrize("pull", [0.0, 0.5])
def test_no_trial_hands_nan_to_the_code(pull):
    """On CUDA, the check in multinomial is an assert in a kernel, after which the card is unusable."""
    rng, were_finite = np.random.default_rng(0), []

    def sample(n):
        x = torch.randn(n, 4) + torch.from_numpy(rng.standard_normal((n, 4))).float()
        were_finite.append(bool(x.isfinite().all()))
        return x + pull * x.sum(0) + torch.multinomial(x.softmax(1), 1)

    with warnings.catch_warnings(action="ignore"):
        assert dqmc.from_sampler(sample).traits.interacts == bool(pull)
    assert all(were_finite)


def test_atomic_sums_are_no_hidden_generator():
    """CUDA's index_add_ adds in any order, which bfloat16 shows."""
    rng = np.random.default_rng(0)
    source, target = torch.from_numpy(rng.integers(64, size=(2, 1024)))

    def sample(n):
        x, total = torch.randn(n, 64).bfloat16(), torch.zeros(n, 64, dtype=torch.bfloat16)
        for edges in torch.from_numpy(rng.permutation(1024)).view(16, -1):
            total.index_add_(1, target[edges], x[:, source[edges]])
        return total.float()

    assert run(dqmc.from_sampler(sample)).stratified_share == 1


@every_kernel
def test_a_density_may_round_by_the_batch_but_not_be_normalized_over_it(kernel):
    identity = dqmc.from_callable(lambda z: z, WIDTH, invertible=True)
    weighted = partial(dqmc.estimate, lambda x: x[:, 0], identity, n=16, replicates=2)
    for seed in SEEDS:
        forward = network(kernel, seed)

        def log_prob(x, forward=forward):
            return forward(x).sum(1) - x.square().sum(1) / 2

        with warnings.catch_warnings(action="ignore"):  # that the weights are uneven
            weighted(log_prob=log_prob)
        if "chance" not in kernel:  # a density that never repeats is taken for an unbiased estimate of one
            with pytest.raises(dqmc.DqmcError, match="other rows of its batch"):
                weighted(log_prob=lambda x, log_prob=log_prob: log_prob(x) - log_prob(x).max())


def test_rounding_is_no_error_of_the_jacobian():
    for seed in range(8):
        weights = 0.3 * torch.randn(4, 2, 2, generator=torch.Generator().manual_seed(seed))

        def flow(z, hidden=lambda x: x, weights=weights):
            for weight in weights:
                z = z + hidden(((z + (to_tf32(z.detach()) - z.detach())) @ weight).tanh())
            return z

        dqmc.from_callable(flow, 2, invertible=True).verify(weighted=True, batch_size=64)
        with pytest.raises(dqmc.DqmcError, match="finite differences"):
            dqmc.from_callable(partial(flow, hidden=torch.detach), 2, invertible=True).verify(True, 64)


def resume(wrap, before, now, machines=("one", "another")):
    """Whether a job that began with one network may go on with another."""
    plan, saved = Plan(Sobol(), Plain(), n=16, replicates=2), []
    with patch("platform.node", return_value=machines[0]):
        examples_of(wrap(before).for_a_run(), plan, 2, lambda *piece: saved.extend(run_here(*piece)) or saved, True)
    with patch("platform.node", return_value=machines[1]):
        return gives_the_same_examples(wrap(now).for_a_run(), plan, 2, SimpleNamespace(saved=lambda _: saved[0]))


@pytest.mark.parametrize("wrap", [sampler_of, partial(dqmc.from_callable, latent_shape=WIDTH)], ids=["sampler", "map"])
def test_on_the_same_kernels_rounding_excuses_no_change(wrap):
    forward, here = network("bfloat16 by size", 0), ("one", "one")

    def shifted(z):
        return forward(z) + 0.005 * forward(torch.eye(WIDTH)).std()

    assert resume(wrap, forward, forward, here)
    assert resume(wrap, forward, shifted)
    assert not resume(wrap, forward, shifted, here)
    assert resume(wrap, network("bfloat16 by chance", 0), network("bfloat16 by chance", 0), here)


def test_on_the_same_kernels_a_changed_model_is_not_pooled():
    forward = network("bfloat16 by size", 0)
    changed = sampler_of(lambda z: 1.005 * forward(z)).signature
    assert not _are_alike(sampler_of(forward).signature, changed)
    with patch("platform.node", return_value="another"):
        assert _are_alike(sampler_of(forward).signature, changed)


@pytest.mark.parametrize("wrap", [sampler_of, partial(dqmc.from_callable, latent_shape=WIDTH)], ids=["sampler", "map"])
@pytest.mark.parametrize(
    ("before", "now", "change"),
    [
        ("float32", "TF32 for batches", 0.02),
        ("TF32 for batches", "float32", 0.02),
        ("float16 by chance", "float16 by chance", 0.02),
        ("bfloat16 by size", "bfloat16 by place", 0.2),
        ("bfloat16 by chance", "bfloat16 by chance", 0.2),
    ],
)
def test_a_job_resumes_on_other_kernels_but_not_with_other_weights(wrap, before, now, change):
    for seed in SEEDS:
        assert resume(wrap, network(before, seed), network(now, seed))
        assert not resume(wrap, network(before, seed), network(now, seed, change=change))
