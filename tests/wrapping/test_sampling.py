"""Samplers that draw their own noise."""

import gc
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

import dqmc
from dqmc.samplers import PointSet
from dqmc.transport import DDIM, DDPM, DiscreteVP
from tests.exact import MixtureField, mixture_flow, squared_norm, standard_normal

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
OUTER, ZEROS = torch.Generator().manual_seed(0), torch.zeros(3)
PRIVATE = np.random.default_rng(0)
WAYS = {
    "randn": lambda n: torch.randn(n, 3),
    "randn with size": lambda n: torch.randn(size=(n, 3), dtype=torch.float64),
    "randn with out": lambda n: torch.randn(n, 3, out=torch.empty(n, 3)),
    "half": lambda n: torch.randn(n, 3, dtype=torch.float16),
    "complex": lambda n: torch.view_as_real(torch.randn(n, 2, dtype=torch.complex64)).flatten(1) * 2**0.5,
    "like, transposed": lambda n: torch.randn_like(torch.empty(3, n).T),
    "like, channels last": lambda n: torch.randn_like(
        torch.empty(n, 3, 2, 2, memory_format=torch.channels_last)
    ).flatten(1),
    "normal": lambda n: (torch.normal(ZEROS.expand(n, 3) + 4, 2.0) - 4) / 2,
    "normal with size": lambda n: (torch.normal(mean=4.0, std=2.0, size=(n, 3)) - 4) / 2,
    "normal_": lambda n: (torch.empty(n, 6)[:, ::2].normal_(4, std=2) - 4) / 2,
    "init": lambda n: torch.nn.init.normal_(torch.empty(n, 3), std=2.0) / 2,
    "sample": lambda n: distributions.Normal(ZEROS, 1.0).sample((n,)),
    "rsample": lambda n: distributions.MultivariateNormal(ZEROS, torch.eye(3)).rsample((n,)),
    "generator": lambda n: torch.randn(n, 3, generator=OUTER),
    "seeded generator": lambda n: torch.randn(n, 3, generator=torch.Generator().manual_seed(0)),
    "seeds everything": lambda n: (random.seed(0), np.random.seed(0), torch.manual_seed(0), torch.randn(n, 3))[-1],
    "members last": lambda n: torch.randn(16, n).T,
    "members in the middle": lambda n: torch.randn(16, n, 3).sum(0) / 4,
    "a loop": lambda n: torch.stack([torch.randn(16) for _ in range(n)]),
    "one a call": lambda n: torch.randn(1, 3),
    "an array": lambda n: torch.randn(n, 3).numpy(),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_drawing_normals_is_stratified(way):
    transport = dqmc.from_sampler(WAYS[way], batch_size=1 if way == "a loop" else None)
    members = dqmc.ensemble(transport, n=16, replicates=2, sampler="lhs")
    assert members.run.stratified_share == 1
    if way == "members in the middle":  # a sum of 16 stratified draws
        assert members.samples.mean(1).abs().max() < 0.2
    else:
        strata = (16 * stats.norm.cdf(members.samples.double().sort(1).values) - 0.5).transpose(0, 2, 1)
        np.testing.assert_allclose(strata, np.broadcast_to(np.arange(16), strata.shape), atol=0.51)


@pytest.fixture(autouse=True)
def private_generator_from_its_start():
    PRIVATE.bit_generator.state = np.random.default_rng(0).bit_generator.state


def walk(n, steps=6):
    return torch.stack([torch.randn(n, 2) for _ in range(steps)], dim=1)


@pytest.mark.parametrize("sampler", dqmc.samplers.NAMED)
def test_each_member_sees_independent_standard_normals(sampler):
    members = dqmc.ensemble(dqmc.from_sampler(lambda n: walk(n, 3)), n=4, replicates=300, sampler=sampler)
    for x in members.samples.flatten(2).unbind(1):
        assert stats.kstest(x.square().sum(1), stats.chi2(6).cdf).pvalue > 1e-3
        assert (torch.corrcoef(x.T) - torch.eye(6)).abs().max() < 0.22


@pytest.mark.parametrize("sampler", ["sobol", "lattice", "lhs", "auto"])
def test_draws_do_not_share_a_row_order(sampler):
    result = dqmc.estimate(lambda x: x[:, :-1, 0] * x[:, 1:, 0], dqmc.from_sampler(walk), n=256, sampler=sampler)
    assert result.values.var(0).mean() < 2 / 256


@given(st.sampled_from(list(dqmc.samplers.NAMED)), st.integers(1, 20))
def test_the_batch_size_changes_nothing(sampler, batch_size):
    options = {"transport": dqmc.from_sampler(lambda n: walk(n, 2)), "n": 16, "replicates": 1, "sampler": sampler}
    assert torch.equal(dqmc.ensemble(batch_size=batch_size, **options).samples, dqmc.ensemble(**options).samples)


OTHERS = {
    "uniform": (lambda n: (torch.rand(n) - 0.5) * 12**0.5, 1, "100%"),
    "uniform, not in the members' order": (lambda n: torch.rand(2 * n).view(2, n)[1] * 12**0.5 - 3**0.5, 1 / 3, "rand"),
    "categorical": (lambda n: 2.0 * torch.multinomial(torch.ones(2), n, replacement=True) - 1, 1, "100%"),
    "dropout": (lambda n: torch.nn.functional.dropout(torch.ones(n)) - 1, 1, "100%"),
    "flattened": (lambda n: torch.randn(3 * n).view(3, n)[0], 1, "100%"),
    "shared, of the batch's size by chance": (lambda n: torch.randn(64).sum().expand(n) / 8, 1, "100%"),
    "an aten op": (lambda n: torch.ops.aten.randn.default([n]), None, "cannot intercept"),
    "NumPy": (lambda n: torch.from_numpy(np.random.randn(n)), None, "NumPy"),
    "random": (lambda n: torch.tensor([random.gauss(0, 1) for _ in range(n)]), None, "Python"),
    "a private generator": (
        lambda n: torch.from_numpy(PRIVATE.normal(size=n)),
        None,
        "cannot see",
    ),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_noise_that_cannot_be_stratified_stays_valid_and_is_reported(kind):
    other, share, source = OTHERS[kind]
    states = torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()
    result = dqmc.estimate(torch.square, dqmc.from_sampler(lambda n: torch.randn(n) + other(n)), n=64, replicates=32)
    assert abs(result.value - 2) < result.half_width(0.999) < 1
    assert (result.stratified_share, source in repr(result)) == (share, True)
    assert torch.equal(states[0], torch.get_rng_state())
    assert states[1:] == (np.random.get_state()[1].tolist(), random.getstate())


def resampling(n):
    x = torch.randn(n)
    return x[torch.multinomial(x.softmax(0), n, replacement=True)]


def privately_resampling(n):
    x = torch.randn(n)
    return x[PRIVATE.choice(n, n, p=x.double().softmax(0).numpy())]


@pytest.mark.parametrize(
    "sample",
    [
        lambda n: (x := torch.randn(n)) - x.mean(),
        lambda n: (x := torch.cat([torch.randn(1) for _ in range(n)])) - x.mean(),
        resampling,
        privately_resampling,
    ],
    ids=["centred", "a centred loop", "a particle filter", "one with its own generator"],
)
def test_members_that_depend_on_each_other_keep_their_own_law(sample):
    with pytest.warns(dqmc.DqmcWarning, match="ordinary Monte Carlo"):
        result = dqmc.estimate(torch.square, dqmc.from_sampler(sample), n=4, replicates=400)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        theirs = torch.stack([sample(4).square().mean() for _ in range(4000)])
    assert abs(result.value - theirs.mean()) < 1.1 * result.half_width(0.999) < 0.35


@pytest.mark.parametrize(
    "seeded",
    [
        lambda n: torch.cat([torch.rand(1, generator=torch.Generator().manual_seed(i)) for i in range(n)]),
        lambda n: torch.manual_seed(0) and torch.rand(3 * n).view(3, n).sum(0),
        lambda n: np.random.seed(0) or torch.from_numpy(np.random.randn(n)),
        lambda n: random.seed(0) or random.random(),
        lambda n: torch.from_numpy(np.random.default_rng(0).normal(size=n)),
    ],
    ids=["a generator", "the global generator", "NumPy", "random", "a private generator"],
)
def test_seeded_noise_that_cannot_be_stratified_is_refused(seeded):
    with pytest.raises(dqmc.DqmcError, match="repeat in every replicate"):
        dqmc.from_sampler(lambda n: torch.randn(n) + seeded(n))


def test_a_replayed_seed_gets_the_same_numbers():
    def sample(n):
        seed = int(torch.randint(10**9, ()))
        return torch.stack([torch.randn(n, generator=torch.Generator().manual_seed(seed + k)) for k in (0, 1, 0)], 1)

    first, other, again = dqmc.ensemble(dqmc.from_sampler(sample)).samples.unbind(2)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_memory_does_not_grow_with_the_steps():
    alive = []

    def sample(n, steps):
        for _ in range(steps):
            x = torch.randn(n, 50)
        alive.append(sum(issubclass(type(thing), PointSet) for thing in gc.get_objects()))
        return x

    transport = dqmc.from_sampler(sample, steps=2)
    for steps in (2, 200):
        dqmc.estimate(squared_norm, transport, n=8, replicates=1, steps=steps)
    assert alive[-1] == alive[-2]


def test_stratify_makes_one_even_ensemble_around_any_code():
    def drawn(seed):
        with dqmc.stratify(16, seed=seed) as members:
            together = walk(16)
            alone = torch.cat([walk(1) for _ in members])
            after = torch.randn(16, 1, 2)
        return torch.cat([together, alone, after], dim=1).flatten(1)

    x = drawn(0)
    assert ((x > 0).sum(0) == 8).all()
    assert x.unique(dim=1).shape == x.shape
    assert torch.equal(x, drawn(0))
    assert not torch.equal(drawn(None), drawn(None))


def test_stratify_says_when_it_could_not():
    with pytest.warns(dqmc.DqmcWarning, match="nothing was stratified"), dqmc.stratify(4, seed=0):
        walk(1)
    with pytest.warns(dqmc.DqmcWarning, match="axis=0"), dqmc.stratify(4, seed=0):
        torch.randn(4, 4, 9)
    with dqmc.stratify(4, seed=0, axis=1):
        assert ((torch.randn(4, 4, 9) > 0).sum(1) == 2).all()


def test_randn_can_follow_a_generator():
    assert torch.equal(dqmc.randn(4, 2, seed=0), dqmc.randn(4, 2, seed=0))
    assert not torch.equal(dqmc.randn(4, 2, seed=None), dqmc.randn(4, 2, seed=None))
    generator = torch.Generator().manual_seed(3)
    first, second = (dqmc.randn(4, 2, generator=generator) for _ in range(2))
    assert torch.equal(first, dqmc.randn(4, 2, generator=generator.manual_seed(3)))
    assert not torch.equal(first, second)


@pytest.mark.parametrize("eta", [0.5, 1.0])
def test_our_noisy_solvers_are_diffusers(eta):
    from diffusers import DDIMScheduler, DDPMScheduler

    field = MixtureField([[1, -1], [-2, 0]], 0.5, "noise", DiscreteVP())
    ours = mixture_flow([[1, -1], [-2, 0]], 0.5, DDPM(10) if eta == 1 else DDIM(10, eta=eta), "noise", DiscreteVP())
    scheduler = (DDPMScheduler if eta == 1 else DDIMScheduler)(clip_sample=False, timestep_spacing="trailing")
    scheduler.set_timesteps(10)
    x = z = dqmc.randn(8, 2, dtype=torch.float64, seed=0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for t in scheduler.timesteps:
            noise = field(x, (t[None].double() + 1) / 1000)
            x = scheduler.step(noise, t, x, **{} if eta == 1 else {"eta": eta}).prev_sample
        torch.manual_seed(0)
        torch.testing.assert_close(ours(z), x, atol=1e-3, rtol=0)
    with pytest.raises(dqmc.DqmcError, match="adds noise"):
        dqmc.estimate(squared_norm, ours, log_prob=standard_normal)


class Denoiser(torch.nn.Module):
    """It notes whether anything listened to its calls, and draws noise from its call number `noisy_from` on."""

    def __init__(self, noisy_from=99):
        super().__init__()
        self.inner, self.noisy_from, self.heard = torch.nn.Tanh(), noisy_from, []

    def forward(self, x):
        self.heard.append(torch.overrides.has_torch_function((x,)))
        return self.inner(x) + (torch.randn_like(x) if len(self.heard) > self.noisy_from else 0)


class Step(torch.nn.Module):
    def __init__(self, denoiser):
        super().__init__()
        self.denoiser = denoiser

    def forward(self, x):
        return self.denoiser(x) + torch.randn_like(x)


def test_listening_pauses_inside_a_module_until_it_draws():
    step, x = Step(denoiser := Denoiser(noisy_from=7)), torch.zeros(4, 9)
    with dqmc.stratify(4, seed=0) as members:
        assert all((((step(x) > 0).sum(0) == 2).all()) for _ in range(7))
        assert members.stratified_share == 1
        step(x), step(x)
    assert denoiser.heard == [True] * 4 + [False] * 4 + [True]
    assert "drew nothing at first" in repr(members)
    assert not torch.overrides.has_torch_function((x,)) and not denoiser._forward_hooks


def test_compiled_code_is_stratified_too():
    graphs, layers = [], torch.nn.Sequential(torch.nn.Tanh(), torch.nn.Tanh())
    network = torch.compile(layers, backend=lambda graph, _: graphs.append(graph) or graph)
    step = torch.compile(lambda x: x / 2 + torch.randn_like(x), backend="eager")

    def sample(n):
        x = torch.randn(n, 3)
        for _ in range(6):
            x = step(0 * network(x) + x)
        return x

    dqmc.estimate(torch.square, dqmc.from_sampler(lambda n: network(torch.randn(n, 3))), n=8)
    with pytest.warns(dqmc.DqmcWarning, match="runs uncompiled"):
        result = dqmc.estimate(torch.square, dqmc.from_sampler(sample), n=64, replicates=8)
    assert ((result.value - (1 - 4**-7) * 4 / 3).abs() < result.half_width(0.999)).all()
    assert result.stratified_share == 1
    assert graphs
    layers.compile(backend="eager")
    with pytest.warns(dqmc.DqmcWarning, match="runs uncompiled"):
        dqmc.estimate(torch.square, dqmc.from_sampler(lambda n: layers(torch.randn(n, 3))), n=8)
