"""The model that is estimated is the user's, and it is left as it was."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch import nn
from torch.utils.checkpoint import checkpoint

import dqmc
from dqmc.tasks import Pretrained


def seeded(seed=3):
    return torch.Generator().manual_seed(seed)


def assert_holds(result, truth, within):
    assert ((result.value - torch.as_tensor(truth)).abs() <= result.half_width(0.9999) + 1e-5).all()
    assert (torch.as_tensor(result.half_width()) < within).all()


def of_a_task(sample, batch_size=None, **options):
    return Pretrained(sample, **options).own_model(torch.device("cpu"), batch_size).transport


def in_a_fork():
    with torch.random.fork_rng():
        torch.manual_seed(3)
        return nn.Linear(4, 1).weight[0].detach()


CONSTANTS = {
    "normal": lambda: torch.randn(4, generator=seeded()),
    "as many rows as a trial": lambda: torch.randn(2, 4, generator=seeded()).sum(0),
    "as many rows as a real call": lambda: torch.rand(32, 4, generator=seeded())[1],
    "a permutation": lambda: torch.randperm(4, generator=seeded()).float(),
    "a layer": in_a_fork,
}


@pytest.mark.parametrize("is_cached", [False, True])
@pytest.mark.parametrize("kind", CONSTANTS)
def test_a_seeded_constant_is_kept(kind, is_cached):
    constant = functools.cache(CONSTANTS[kind]) if is_cached else CONSTANTS[kind]
    transport = dqmc.from_sampler(lambda n: torch.randn(n, 4, generator=seeded(1)) + constant())
    result = dqmc.estimate(torch.clone, transport, n=32, replicates=8)
    assert_holds(result, CONSTANTS[kind](), within=0.05)
    assert result.stratified_share == 1


@pytest.mark.parametrize("chunk", [1, 2])
def test_a_constant_may_be_made_in_a_loop(chunk):
    def sample(n):
        return torch.cat([torch.randn(min(chunk, n - i), 4) + CONSTANTS["normal"]() for i in range(0, n, chunk)])

    result = dqmc.estimate(torch.square, dqmc.from_sampler(sample), n=32, replicates=8)
    assert_holds(result, 1 + CONSTANTS["normal"]() ** 2, within=0.5)


def test_a_constant_may_follow_the_steps_and_the_condition():
    def sample(n, steps):
        return torch.randn(n) + torch.randn(steps, generator=seeded()).sum()

    truth = torch.randn(40, generator=seeded()).sum()
    assert_holds(dqmc.estimate(torch.clone, dqmc.from_sampler(sample, 40), n=32), truth, within=0.05)
    members = dqmc.predict(lambda n, day: 1e-3 * torch.randn(n, 1) + torch.randn(1, generator=seeded(day)), [1, 2])
    for day, values in enumerate(members["x"].values, 1):
        np.testing.assert_allclose(values, torch.randn(1, generator=seeded(day)).item(), atol=0.01)


def test_a_seeded_chunk_of_a_fixed_size_is_noise_beside_a_constant():
    def sample(n):
        return torch.randn(64, 4, generator=seeded(1))[:n] * CONSTANTS["normal"]()

    result = dqmc.estimate(torch.square, dqmc.from_sampler(sample), n=64)
    assert_holds(result, CONSTANTS["normal"]() ** 2, within=0.3)


@pytest.mark.parametrize(
    ("fixed", "batch_size"),
    [
        (lambda n: torch.from_numpy(np.random.default_rng(1).normal(size=(n, 8))), 4),
        (lambda n: np.random.seed(1) or np.random.randn(), 4),
        (lambda n: 0 * torch.randn(n, 8, generator=(generator := seeded())) + torch.randn(8, generator=generator), 4),
        (lambda n: torch.randn(8, generator=seeded()), 1),
        (lambda n: torch.randn(1, 8, generator=seeded()), 1),
    ],
    ids=["NumPy's rows", "NumPy's global seed", "after seeded rows", "one a call", "one row a call"],
)
def test_a_seed_that_may_be_noise_is_refused_unless_it_is_kept(fixed, batch_size):
    def sample(n, _=None):
        return torch.from_numpy(np.random.randn(n, 8)) + torch.randn(n, 8) + fixed(n)

    with pytest.raises(dqmc.DqmcError, match="keep_seeds=True"):
        dqmc.from_sampler(sample, batch_size=batch_size)
    result = dqmc.estimate(torch.clone, of_a_task(sample, batch_size, keep_seeds=True), n=8)
    assert_holds(result, (torch.zeros(batch_size, 8) + fixed(batch_size)).mean(0), within=0.5)
    dqmc.predict(sample, [0], n=8, batch_size=batch_size, keep_seeds=True)


def test_a_loop_over_a_block_does_not_redraw_a_constant():
    def drawn(**options):
        with dqmc.stratify(4, seed=0, **options) as members:
            return torch.stack([torch.cat([torch.randn(1), CONSTANTS["normal"]()]) for _ in members])

    with pytest.raises(dqmc.DqmcError, match="keep_seeds=True"):
        drawn()
    x = drawn(keep_seeds=True)
    assert (x[:, 1:] == CONSTANTS["normal"]()).all() and (x[:, 0] > 0).sum() == 2


class Counting(nn.Module):
    """It is used through a method, so no hook sees it."""

    def __init__(self, effect, kind="buffer"):
        super().__init__()
        self.effect = effect
        self.calls = (nn.Buffer if kind == "buffer" else nn.Parameter)(torch.zeros(()))

    def sample(self, n, _=None):
        self.calls += 1
        return torch.randn(n, 2) + self.effect * self.calls


@pytest.mark.parametrize("kind", ["batch norm", "buffer", "parameter"])
def test_state_is_refused_unless_allowed_and_is_left_as_it_was(kind):
    held = [nn.BatchNorm1d(2) if kind == "batch norm" else Counting(1.0, kind)]
    sample = held[0].sample if kind != "batch norm" else lambda n, _=None: 1 + held[0](torch.randn(n, 2))
    before = copy.deepcopy(held[0].state_dict())
    cases = [(0, torch.zeros(2))] * 2
    for refused in (lambda: dqmc.from_sampler(sample), lambda: dqmc.score(sample, cases)):
        with pytest.raises(dqmc.DqmcError, match="allow_state=True"):
            refused()
    transport = of_a_task(sample, 8, allow_state=True)
    assert_holds(dqmc.estimate(torch.clone, transport, n=32, replicates=8), 1.0, within=0.1)
    dqmc.score(sample, cases, batch_size=4, allow_state=True)
    torch.testing.assert_close(held[0].state_dict(), before, rtol=0, atol=0)
    assert held[0].training


def test_so_is_that_of_a_module_which_the_functions_owner_holds():
    class Owner:
        def sample(self, n):
            return self.counting.sample(n)

    owner = Owner()
    owner.counting = Counting(1.0)
    with pytest.raises(dqmc.DqmcError, match="allow_state=True"):
        dqmc.from_sampler(owner.sample)
    assert owner.counting.calls == 0


def test_a_count_and_a_cache_are_no_state():
    class Caching(nn.Module):
        length = 0

        def __init__(self):
            super().__init__()
            self.register_buffer("table", None)

        def forward(self, x):
            if self.length < x.shape[1]:
                self.length, self.table = x.shape[1], torch.arange(x.shape[1])
            return x + self.table

    counting, caching = Counting(0.0), Caching()
    result = dqmc.estimate(torch.clone, dqmc.from_sampler(lambda n: caching(counting.sample(n))), n=32)
    assert_holds(result, [0.0, 1.0], within=0.05)
    assert counting.calls == 0 and caching.table is None


def test_weights_are_left_as_they_were_unless_the_first_call_loads_them():
    table, layer, loads = nn.Embedding(5, 3, max_norm=0.1), nn.Linear(3, 1), []
    before = table.weight.clone()

    def sample(n):
        if not loads:
            loads.append(layer.load_state_dict({"weight": torch.zeros(1, 3), "bias": torch.full((1,), 7.0)}))
        return layer(torch.ones(n, 3)) + table(torch.randint(5, (n,))).norm(dim=1, keepdim=True) + torch.randn(n, 1)

    assert_holds(dqmc.estimate(torch.clone, dqmc.from_sampler(sample), n=32, replicates=8), 7.1, within=0.05)
    assert torch.equal(table.weight, before) and layer.bias == 7


POOLS = {
    "resampled": lambda n: (x := torch.randn(10 * n))[torch.multinomial((2 * x).softmax(0), n, True)],
    "the best": lambda n: (x := torch.randn(4 * n, 3))[x[:, 0].topk(n).indices],
    "the nearest of many": lambda n: (x := torch.randn(100 * n))[(x - 0.7).abs().argsort()[:n]],
    "in their order": lambda n: (x := torch.randn(4 * n))[x.topk(n).indices.sort().values],
    "uniform": lambda n: torch.rand(4 * n).topk(n).values,
    "from a loop": lambda n: torch.stack([torch.randn(()) for _ in range(4 * n)]).topk(n).values,
}


@pytest.mark.parametrize("kind", POOLS)
def test_members_that_compete_for_a_pool_interact(kind):
    assert dqmc.from_sampler(POOLS[kind]).traits.interacts


@pytest.mark.parametrize("shape", [(-1, 4), (4, -1)])
def test_members_with_candidates_of_their_own_do_not(shape):
    assert not dqmc.from_sampler(lambda n: torch.randn(4 * n).view(shape).amax(shape.index(4))).traits.interacts


def multinomial(weights):
    return torch.multinomial(weights, len(weights), replacement=True)


def systematic(weights):
    n = len(weights)
    return torch.searchsorted(weights.cumsum(0), (torch.arange(n) + torch.rand(())) / n).clamp(max=n - 1)


def in_numpy(weights):
    return np.random.choice(len(weights), len(weights), p=weights.double().numpy() / weights.double().sum().item())


def particle_filter(n, resample=multinomial, noise=torch.randn, least=1):
    x = noise(n, 8)
    for _ in range(24):
        if n >= least:
            x = x[resample((2 * x[:, 0]).softmax(0))]
        x = 0.7 * x + 0.7 * noise(n, 8)
    return x


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resample": systematic},
        {"resample": in_numpy},
        pytest.param({"noise": torch.rand}, marks=pytest.mark.slow),
        {"least": 12},
        {"least": 12, "resample": systematic},
    ],
    ids=["multinomial", "systematic", "NumPy", "uniform noise", "only in large calls", "systematic in large calls"],
)
def test_a_long_particle_filter_keeps_its_size(options):
    transport = dqmc.from_sampler(functools.partial(particle_filter, **options))
    with pytest.warns(dqmc.DqmcWarning, match="ordinary Monte Carlo"):
        assert dqmc.estimate(torch.clone, transport, n=16, replicates=2).latent.endswith("calls of 16")


@pytest.mark.slow
@pytest.mark.parametrize("resample", [multinomial, systematic])
@pytest.mark.parametrize(("least_share", "pull"), [(0.5, 0.2), (0.2, 1.0)])
def test_so_does_one_that_resamples_when_its_weights_collapse(resample, least_share, pull):
    def sample(n):
        x, log_w = torch.randn(n, 8), torch.zeros(n)
        for _ in range(32):
            log_w = log_w + pull * x[:, 0]
            if 1 / log_w.softmax(0).square().sum() < least_share * n:
                x, log_w = x[resample(log_w.softmax(0))], torch.zeros(n)
            x = 0.8 * x + 0.6 * torch.randn_like(x)
        return x

    with pytest.warns(dqmc.DqmcWarning, match="ordinary Monte Carlo"):
        assert dqmc.estimate(torch.clone, dqmc.from_sampler(sample), n=64, replicates=2).latent.endswith("calls of 64")


@pytest.mark.parametrize(
    "noise",
    [
        lambda n: torch.stack([torch.randn(4) for _ in range(n)]),
        lambda n: torch.randn(4 * n).view(4, n).T + torch.randn(4),
        lambda n: torch.randn(n, 4)[torch.randperm(n)],
        lambda n: (x := torch.randn(4 * n + 20, 4))[torch.rand(len(x)) < x[:, 0].sigmoid()][:n],
    ],
    ids=["by member", "flat and shared", "shuffled", "rejected"],
)
def test_a_long_walk_of_independent_members_is_no_filter(noise):
    assert not dqmc.from_sampler(lambda n: sum(noise(n) for _ in range(12))).traits.interacts


def labelled(x):
    return xr.DataArray(x.numpy(), dims=("member", "site"))


@pytest.mark.parametrize(
    ("wrap", "f"),
    [
        (torch.Tensor.numpy, lambda x: x.var(axis=1)),
        (labelled, lambda x: x.var(axis=1)),
        (lambda x: xr.Dataset({"a": labelled(x)}), lambda x: x["a"].var(axis=1)),
        (lambda x: {"a": x.numpy(), "b": x, "c": labelled(x)}, lambda x: x["b"].var(1).numpy() - x["a"].var(1) / 3),
        (labelled, lambda x: x.var(dim=1, correction=0)),
        (torch.Tensor.numpy, lambda x: torch.var(x, 1, correction=0)),
    ],
    ids=["NumPy", "DataArray", "Dataset", "mixed", "tensors for xarray", "tensors for NumPy"],
)
def test_f_gets_what_the_sampler_returns(wrap, f):
    transport = dqmc.from_sampler(lambda n: wrap(torch.randn(n, 2)))
    truth = 5 / 6 if "b" in getattr(transport.output.labels, "shapes", ()) else 1 / 2
    assert_holds(dqmc.estimate(f, transport, n=256, replicates=8), truth, within=0.05)


def test_and_what_a_map_returns():
    transport = dqmc.from_callable(torch.Tensor.numpy, 2)
    assert_holds(dqmc.estimate(lambda x: x.var(axis=1), transport, n=256, replicates=8), 1 / 2, within=0.05)


def test_bytes_that_wrap_in_a_late_batch_are_refused_unless_meant():
    def sample(n):
        return (256 * torch.rand(n)).to(torch.uint8)

    with pytest.raises(dqmc.DqmcError, match="allow_overflow=True"):
        dqmc.estimate(lambda x: x + 4, dqmc.from_sampler(sample), n=64, batch_size=2)
    for wrap in (dqmc.from_sampler, of_a_task):
        assert_holds(dqmc.estimate(lambda x: x + 4, wrap(sample, allow_overflow=True), n=64), 127.5, within=1)
    assert_holds(dqmc.estimate(lambda x: x.to(torch.uint8) + 4, dqmc.from_sampler(sample), n=64), 127.5, within=1)


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_a_checkpoint_replays_our_noise_and_the_models_constants(use_reentrant):
    def block(x):
        return nn.functional.dropout(x * torch.randn_like(x)) * CONSTANTS["normal"]()

    def sample(n):
        x = torch.ones(n, 4, requires_grad=True)
        y = checkpoint(block, x, use_reentrant=use_reentrant)
        gradient = (y.sum().backward() or x.grad) if use_reentrant else torch.autograd.grad(y.sum(), x)[0]
        return torch.stack([y, gradient], 1)

    y, gradient = dqmc.ensemble(dqmc.from_sampler(sample), n=8, replicates=2).samples.unbind(2)
    torch.testing.assert_close(y, gradient)
    with dqmc.stratify(8, seed=0):
        torch.testing.assert_close(*sample(8).unbind(1))


def test_the_corners_of_pytorchs_laws():
    with dqmc.stratify(64, seed=0):
        gammas = torch._standard_gamma(torch.zeros(64))
        integers = torch.randint(np.int8(-100), np.int8(100), (64,))
        waves = torch.normal(2.0, 0.01, (64,), dtype=torch.complex128)
    assert (gammas == torch._standard_gamma(torch.zeros(64))).all()
    assert integers.min() < -95 and integers.max() > 95
    assert waves.mean().item() == pytest.approx(2 + 2j, abs=0.01)


class Annealed(nn.Module):
    def __init__(self):
        super().__init__()
        self.sigma, self.hidden = 1.0, None

    def cooling(self, n):
        self.sigma *= 0.99
        return self.sigma * torch.randn(n)

    def forward(self, n):
        self.hidden = torch.zeros(1) if self.hidden is None else self.hidden + 1
        return self.hidden + torch.randn(n)


def test_floats_that_one_call_leaves_for_the_next_are_refused_and_put_back():
    start, model = torch.zeros(3), Annealed()

    def in_place(n):
        x = start
        x += 0.5
        return x + torch.randn(n, 3)

    for sample, name in ((in_place, "start"), (model.cooling, "sigma"), (lambda n: model(n), "hidden")):
        with pytest.raises(dqmc.DqmcError, match=f"changes {name}, which moves the next call"):
            dqmc.from_sampler(sample)
    assert (start.tolist(), model.sigma, model.hidden) == ([0, 0, 0], 1, None)


def test_a_private_generator_beside_a_stopwatch_is_no_state():
    generator, spent = np.random.default_rng(0), {"seconds": 0.0}

    def sample(n):
        spent["seconds"] += 1.0
        return torch.randn(n) + torch.from_numpy(generator.normal(size=n))

    result = dqmc.estimate(torch.square, dqmc.from_sampler(sample), n=256)
    assert abs(result.value - 2) < 2 * result.half_width() < 0.5


@pytest.mark.parametrize(
    ("dtype", "high", "f"),
    [(torch.uint8, 256, lambda x: np.arange(256.0)[np.abs(x[:, 0] - x[:, 1])]), (torch.int32, 10**5, lambda x: x**2)],
)
def test_wrapping_is_noticed_where_f_needs_integers_and_in_32_bits(dtype, high, f):
    model = dqmc.from_sampler(lambda n: torch.randint(high, (n, 2), dtype=dtype).numpy())
    with pytest.raises(dqmc.DqmcError, match="allow_overflow"):
        dqmc.estimate(f, model, n=64)
    assert dqmc.estimate(lambda x: np.arange(high)[x[:, 0]] / high, model, n=64).value == pytest.approx(0.5, abs=0.01)


def masked(n):
    return np.ma.masked_array(torch.randn(n, 4).numpy(), np.tile([0, 0, 0, 1], (n, 1)))


def grid(n):
    return xr.DataArray(torch.randn(n, 2, 2).numpy(), {"x": [0, 1]}, ("member", "y", "x"))


@pytest.mark.parametrize(
    ("sample", "f"),
    [
        (masked, lambda x: (x > 0).mean(1)),
        (lambda n: {"sea": masked(n)}, lambda x: {"mean": x["sea"].mean(1) + 0.5}),
        (grid, lambda x: (x > 0).mean(("y", "x"))),
        (lambda n: pd.DataFrame(torch.randn(n, 2).numpy(), columns=["a", "b"]), lambda x: x["a"] + (x.b > 0)),
    ],
    ids=["masked", "masked by name", "a dimension x", "a frame"],
)
def test_f_gets_what_the_sampler_returned(sample, f):
    model = dqmc.from_sampler(sample)
    for result in (dqmc.estimate(f, model, n=64), dqmc.ensemble(model, 64, 16).mean(f)):
        assert np.asarray(result.value).item() == pytest.approx(0.5, abs=0.01)
