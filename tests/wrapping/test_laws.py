"""Each random operation, made from our normals, against PyTorch's own."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions, nn
from torch.nn import functional as F

import dqmc
from dqmc.wrapping.calling import TrialNoise
from dqmc.wrapping.interception import Interceptor, whole
from dqmc.wrapping.laws import LAWS

WEIGHTS, RAMP = torch.tensor([0.0, 5.0, 0.0, 1.0, 2.0, 0.0]), torch.arange(1.0, 13.0)


def ramp(n, *shape):
    return RAMP.view(shape).repeat(n, *[1] * len(shape)).view(n, *shape)


OPERATIONS = {
    "rand": lambda n: torch.rand(n, 2),
    "rand with out": lambda n: torch.rand(n, 2, out=torch.empty(0, dtype=torch.float64)),
    "rand in bfloat16": lambda n: torch.rand(n, 2, dtype=torch.bfloat16),
    "rand_like": lambda n: torch.rand_like(torch.empty(2, n).T),
    "uniform_": lambda n: torch.empty(n, 4)[:, ::2].uniform_(-3, to=2),
    "uniform_ in bfloat16": lambda n: torch.empty(n, 2, dtype=torch.bfloat16).uniform_(100, 102),
    "init": lambda n: nn.init.uniform_(torch.empty(n, 2), 4, 5),
    "randint": lambda n: torch.randint(5, (n, 2)),
    "randint from low": lambda n: torch.randint(-2, 3, (n, 2)),
    "randint by name": lambda n: torch.randint(low=2, high=5, size=[n, 2], dtype=torch.float32),
    "randint of a size": lambda n: torch.randint(2, size=torch.Size([n]), high=7),
    "randint_like": lambda n: torch.randint_like(torch.empty(n, 2), 3, 6),
    "random_": lambda n: torch.empty(n, 2, dtype=torch.int8).random_(4),
    "random_ from low": lambda n: torch.empty(n, 2).random_(-4, 1),
    "bernoulli": lambda n: torch.bernoulli(torch.tensor([0.0, 0.2, 1.0]).expand(n, 3)),
    "bernoulli of a number": lambda n: torch.empty(n, 2).bernoulli(0.8),
    "bernoulli over its input": lambda n: torch.bernoulli(p := torch.full((n, 2), 0.3), out=p),
    "bernoulli_": lambda n: torch.empty(n, 2, dtype=torch.bool).bernoulli_(),
    "bernoulli_ of a tensor": lambda n: torch.empty(n, 2).bernoulli_(torch.tensor([0.1, 0.7])),
    "multinomial": lambda n: torch.multinomial(WEIGHTS.expand(n, 6), 1),
    "multinomial, flattened": lambda n: WEIGHTS.expand(3 * n, 6).multinomial(num_samples=1).view(n, 3),
    "multinomial with replacement": lambda n: torch.multinomial(WEIGHTS.half(), n, True),
    "multinomial without": lambda n: torch.multinomial(WEIGHTS.expand(n, 6), 2),
    "Categorical": lambda n: distributions.Categorical(WEIGHTS.expand(n, 2, 6)).sample(),
    "Categorical, with the members inside": lambda n: distributions.Categorical(WEIGHTS.expand(3, 6)).sample((n, 4)),
    "gumbel_softmax": lambda n: F.gumbel_softmax(torch.tensor([0.0, 1.0, 2.0]).expand(n, 3), tau=2.0),
    "gumbel_softmax, hard": lambda n: F.gumbel_softmax(torch.arange(3.0)[:, None].expand(3, n), 1, True, dim=0).T > 0.5,
    "exponential_": lambda n: torch.empty(n, 2).exponential_(3),
    "geometric_": lambda n: torch.empty(n, 2, dtype=torch.long).geometric_(0.3),
    "cauchy_": lambda n: torch.empty(n, 2).cauchy_(1, sigma=2),
    "log_normal_": lambda n: torch.empty(n, 2).log_normal_(),
    "Gamma": lambda n: distributions.Gamma(torch.tensor([0.3, 4.0]), 2.0).sample((n,)),
    "StudentT": lambda n: distributions.StudentT(3.0).sample((n,)),
    "Dirichlet": lambda n: distributions.Dirichlet(torch.tensor([0.5, 1.0, 3.0])).sample((n,))[:, :2],
    "Laplace": lambda n: distributions.Laplace(0.0, 1.0).sample((n,)),
    "poisson": lambda n: torch.poisson(torch.tensor([0.0, 0.1, 30.0]).expand(n, 3)),
    "Binomial": lambda n: distributions.Binomial(torch.tensor([0, 7, 3]), torch.tensor([0.5, 0.3, 1])).sample((n,)),
    "dropout": lambda n: F.dropout(ramp(n, 12), 0.3),
    "dropout in place": lambda n: (x := ramp(n, 12), F.dropout(x, 0.3, inplace=True))[0],
    "dropout of all": lambda n: F.dropout(ramp(n, 12), 1.0) + torch.rand(n, 1),
    "torch.dropout_": lambda n: torch.dropout_(ramp(n, 12), 0.3, train=True),
    "feature_dropout": lambda n: torch.feature_dropout(ramp(n, 3, 4), 0.3, True),
    "dropout1d": lambda n: nn.Dropout1d(0.3)(ramp(n, 3, 4)),
    "dropout1d with no batch": lambda n: F.dropout1d(ramp(n, 12), 0.3),
    "dropout2d": lambda n: F.dropout2d(ramp(n, 3, 2, 2), 0.3),
    "dropout3d": lambda n: F.dropout3d(ramp(n, 3, 2, 2, 1), 0.3),
    "dropout3d with no batch": lambda n: F.dropout3d(ramp(n, 3, 2, 2), 0.3),
    "alpha_dropout": lambda n: F.alpha_dropout(ramp(n, 12), 0.3, training=True),
    "feature_alpha_dropout": lambda n: nn.FeatureAlphaDropout(0.3)(ramp(n, 3, 4)),
    "randperm": lambda n: torch.stack([torch.randperm(4) for _ in range(n)]),
}


def projections(samples):
    """Each value, and a sum that shows how they depend on each other."""
    x = samples.double().reshape(len(samples), -1)
    x = torch.cat([x, x @ torch.linspace(1, 2, x.shape[1]).double()[:, None].sqrt()], 1)
    return (x + 1e-4 * torch.randn(x.shape, generator=torch.Generator().manual_seed(len(x)))).T  # it breaks ties


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_is_stratified_and_keeps_its_law(name):
    members = dqmc.ensemble(dqmc.from_sampler(OPERATIONS[name]), n=2048, replicates=2)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        theirs = OPERATIONS[name](20_000)
    ours = members.samples.flatten(0, 1)
    assert (members.run.stratified_share, ours.dtype, ours.shape[1:]) == (1, theirs.dtype, theirs.shape[1:])
    assert members.transport.traits.by_calls == (name == "randperm")
    for own, their in zip(projections(ours), projections(theirs), strict=True):
        assert stats.ks_2samp(own, their, method="asymp").pvalue > 1e-3


@given(st.sampled_from(list(OPERATIONS)), st.floats(-9, 9))
def test_values_stay_in_their_support_at_any_normal(name, z):
    with Interceptor(TrialNoise(1, 0, lambda number, normals: torch.full_like(normals, z)), whole):
        x = OPERATIONS[name](2)
    assert x.isfinite().all()
    if name in ("rand", "rand with out", "rand_like"):
        assert 0 < x.min() <= x.max() < 1
    if name.startswith(("multinomial", "Categorical")):
        assert WEIGHTS[x].all()
    if name == "randint":
        assert 0 <= x.min() <= x.max() < 5


@pytest.mark.parametrize(("high", "share"), [(2**20, 1), (2**20 + 1, 0.5)])
def test_integers_that_our_normals_cannot_resolve_are_left_alone(high, share):
    transport = dqmc.from_sampler(lambda n: torch.randint(high, (n,)) % 2 + 0 * torch.randn(n))
    result = dqmc.estimate(torch.clone, transport, n=256)
    assert result.stratified_share == share and abs(result.value - 0.5) < result.half_width(0.999)


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize(
    ("sample", "variance"),
    [
        (lambda n: torch.vmap(lambda x: x + torch.randn(()), randomness="different")(torch.zeros(n, 1)), 1),
        (lambda n: torch.vmap(lambda x: F.dropout(x) - x, randomness="different")(torch.ones(n, 1)), 1),
        (lambda n: torch.poisson(torch.full((n, 1), 1e12, dtype=torch.float64)) / 1e6 - 1e6, 1),
        (lambda n: torch.ops.aten.bernoulli(self=torch.full((n, 1), 0.1)), 0.1),
    ],
    ids=["normals under vmap", "dropout under vmap", "a huge rate", "ATen's keywords"],
)
def test_what_the_table_cannot_replace_keeps_its_law(sample, variance):
    members = dqmc.ensemble(dqmc.from_sampler(sample), n=512, replicates=4).samples
    assert members.square().mean() == pytest.approx(variance, rel=0.2) and members[0, :32].std() > 0


def test_a_block_does_not_take_the_parts_of_a_simplex_for_members():
    with dqmc.stratify(8, seed=0) as block:
        torch.rand(8), distributions.Dirichlet(torch.ones(8)).sample()
    assert block.stratified_share == 0.5


def test_guidance_differentiates_through_dropout_and_gamma():
    def sample(n):
        x, shape = torch.ones(n, 4, requires_grad=True), torch.full((n, 4), 3.0, requires_grad=True)
        dropped, gamma = F.dropout(x, 0.5), distributions.Gamma(shape, 1.0).rsample()
        of_x, of_shape = torch.autograd.grad(dropped.sum() + gamma.sum(), [x, shape])
        return torch.stack([of_x - dropped.detach(), of_shape], 1)

    samples = dqmc.ensemble(dqmc.from_sampler(sample), n=256).samples
    assert not samples[:, :, 0].any() and samples[:, :, 1].mean() == pytest.approx(1, abs=0.01)  # d E gamma / d shape


def test_other_draws_leave_the_normals_their_numbers():
    def sample(n, extra):
        return torch.stack([(extra(n), torch.randn(n))[1] for _ in range(3)], 1)

    extras = [lambda n: None, torch.rand, lambda n: torch.rand(1, 4), lambda n: torch.randperm(5)]
    plain, *others = (dqmc.ensemble(dqmc.from_sampler(lambda n, f=f: sample(n, f)), n=8).samples for f in extras)
    assert all(torch.equal(plain, each) for each in others)


def test_the_table_names_real_operations():
    assert [name for name in LAWS if not any(hasattr(owner, name) for owner in (torch, torch.Tensor, F))] == []
