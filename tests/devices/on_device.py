"""The library gives the same numbers on the second card as on the CPU, while the first card is the current one."""

from contextlib import nullcontext

import diffusers
import numpy as np
import pytest
import torch
from torch.distributed.utils import _recursive_to
from torch.distributions import Exponential, Normal

import dqmc
from dqmc.apps.paired.regression import Regression
from dqmc.devices import all_to_host, upload
from dqmc.estimators.densities import as_log_prob
from dqmc.estimators.integrand import MIN_FIELD_VALUES, Integrand
from dqmc.training.batches import TensorExamples, as_it_is, make_batch, noised
from dqmc.training.recipe import Recipe
from dqmc.training.resumable import RecipeModule
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport import ContinuousVP, DiscreteVP, Euler, FlowTransport
from dqmc.transport.flow import Coordinates
from tests.devices import simulated
from tests.devices.card import CLOSE, DEVICE, FIRST, WAITS_ARE_AVOIDABLE, only_simulated, two_cards
from tests.devices.metering import Meter, metered
from tests.exact import random_mlp, squared_norm, standard_normal

SMALL = {"n": 32, "replicates": 2}
UNET = {"_target_": "dqmc.networks.UNet", "width": 4, "multipliers": [1, 2], "blocks": 1, "groups": 2}
pytestmark = [pytest.mark.second_device, pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")]

FLOW = FlowTransport(random_mlp((2,), blocks=1).float(), 2, prediction="drift", solver=Euler(2))


def assert_same(call, transport=FLOW):
    here, there = (call(transport.accelerated(device=device)) for device in ("cpu", DEVICE))
    torch.testing.assert_close(there.values, here.values, **CLOSE)


class Conditioned(TensorExamples):
    def read(self, indices, seed):
        return self.samples[indices], self.samples[indices].cos()


@pytest.mark.parametrize("schedule", [ContinuousVP(), DiscreteVP()], ids=["continuous", "discrete"])
@pytest.mark.parametrize("network", ["mlp", "bounded", "unet", "conditional"])
def test_a_training_step(network, schedule):
    shape, mlp = [1, 4, 4], {"_target_": "dqmc.networks.MLP", "width": 8, "blocks": 1}
    config = {"mlp": mlp, "bounded": mlp | {"bound": 2.0}, "unet": UNET | {"attention": False}, "conditional": UNET}
    given = shape if network == "conditional" else None
    spec = ModelSpec(shape, given, config[network], describe(schedule), "noise", {}, describe(Coordinates()))
    examples = (Conditioned if given else TensorExamples)(dqmc.randn(4, shape, seed=0))
    batch, found = as_it_is(make_batch(examples, Coordinates(), torch.arange(4), 0)), []
    for device in (torch.device("cpu"), DEVICE):
        module = RecipeModule(spec, Recipe(steps=1), 1, 0, {}).to(device)
        (moved,) = _recursive_to(batch, device, False)  # as DistributedDataParallel moves it
        loss = module.training_step(module.transfer_batch_to_device(moved, device, 0), 0)
        loss.backward()
        found.append([loss.detach().cpu(), *(parameter.grad.cpu() for parameter in module.network.parameters())])
        module.optimizer_step(0, 0, module.configure_optimizers())
        assert all(parameter.isfinite().all() for parameter in module.average.parameters())
    torch.testing.assert_close(found[1], found[0], **CLOSE)


@pytest.mark.parametrize("sampler", [*dqmc.samplers.NAMED, dqmc.samplers.Sobol("nested")], ids=str)
def test_every_sampler(sampler):
    assert_same(lambda model: dqmc.estimate(squared_norm, model, sampler=sampler, solver="ddpm", **SMALL))


@pytest.mark.parametrize("solver", ["euler", "heun", "ddim"])
@pytest.mark.parametrize(
    "weights", [{}, {"log_prob": standard_normal}, {"log_prob": standard_normal, "normalized": True}]
)
def test_every_solver_and_estimator(solver, weights):
    assert_same(lambda model: dqmc.estimate(squared_norm, model, solver=solver, steps=6, **weights, **SMALL))


@pytest.mark.parametrize(
    "options",
    [{"base": "student_t"}, {"base": "logistic"}, {"rotation": "gradient"}, {"rotation": "jacobian", "base": "wide"}],
    ids=str,
)
def test_bases_and_rotations(options):
    assert_same(lambda model: dqmc.estimate(squared_norm, model, log_prob=standard_normal, **options, **SMALL))


@pytest.mark.parametrize("levels", [2, [2, 4]], ids=str)
def test_several_step_counts(levels):
    assert_same(
        lambda model: dqmc.estimate(
            squared_norm, model, solver="ddpm", steps=8, control_steps=levels, n=8, replicates=2
        )
    )


DATA = torch.tensor([1.2, 0.4, 2.2, 1.9, 0.8, 1.5])


def posterior(x):
    return Normal(x[:, :1], x[:, 1:]).log_prob(DATA).sum(1) - x[:, 0] ** 2 / 50 - x[:, 1]


def test_a_fitted_density_with_cpu_constants():
    fitted = dqmc.fit(log_prob=posterior, dim=2, constraints={1: "positive"})
    assert_same(lambda model: dqmc.estimate(lambda x: x - DATA[:2], model, log_prob=posterior, **SMALL), fitted)
    assert_same(lambda model: dqmc.ensemble(model, 32, 3, log_prob=posterior).std(), fitted)


def test_a_cpu_distribution_and_a_numpy_f():
    target = Normal(torch.zeros(2), torch.ones(2))
    assert_same(lambda model: dqmc.estimate(lambda x: np.sum(np.asarray(x), axis=1), model, log_prob=target, **SMALL))


def test_an_f_with_constants_on_the_device_beside_a_cpu_density():
    target = Normal(torch.zeros(2), torch.ones(2))

    def call(model):
        scale = torch.tensor([1.0, 2.0]).to(model.device)
        return dqmc.estimate(lambda x: x * scale, model, log_prob=target, **SMALL)

    assert_same(call)


def test_a_users_own_sampler_and_map():
    def results(device):
        def sample(n):
            x = torch.randn(n, 3, device=device)
            return x.tanh() + torch.randn_like(x)

        wide = dqmc.from_callable(lambda z: 1.5 * z, 2, device=device, invertible=True)
        mapped = dqmc.estimate(squared_norm, wide, log_prob=standard_normal, **SMALL)
        return dqmc.ensemble(dqmc.from_sampler(sample), 8, 2).samples, mapped.values

    torch.testing.assert_close(results(DEVICE), results("cpu"), **CLOSE)


def test_a_default_device_does_not_make_every_draw_a_replay(monkeypatch):
    monkeypatch.setattr(torch, "get_default_device", lambda: torch.device("cpu"))  # as torch 2.6 and 2.7 answer

    def sample(n):
        return sum(torch.randn(n) for _ in range(10))

    with torch.device(DEVICE):
        transport = dqmc.from_sampler(sample)
        members = dqmc.ensemble(transport, n=64)
    assert transport.device.type == DEVICE.type
    assert members.var().value == pytest.approx(10, rel=0.2)


def test_the_devices_generator_is_seeded_for_each_call_and_put_back():
    module = torch.get_device_module(DEVICE)
    transport = dqmc.from_sampler(lambda n: torch.randn(n, device=DEVICE) + torch.rand((), device=DEVICE))
    before = module.get_rng_state(DEVICE)
    first, second = (dqmc.ensemble(transport, n=4).samples for _ in range(2))
    assert torch.equal(first, second) and torch.equal(before, module.get_rng_state(DEVICE))
    with pytest.raises(dqmc.DqmcError, match="seeds itself"):
        dqmc.from_sampler(lambda n: (torch.manual_seed(0), torch.rand(3 * n, device=DEVICE).view(3, n).sum(0))[1])


def test_other_laws_are_the_cpus():
    def sample(n, device):
        ones = torch.ones(n, 4, device=device)
        draws = [torch.rand_like(ones), ones.multinomial(2), ones.multinomial(3, True), ones.clone().exponential_()]
        draws += [torch.randint(5, (n, 2), device=device), torch.bernoulli(ones / 3), torch.poisson(ones)]
        return torch.cat([draw.float() for draw in draws], 1)

    here, there = (dqmc.ensemble(dqmc.from_sampler(lambda n, on=on: sample(n, on)), n=8) for on in ("cpu", DEVICE))
    torch.testing.assert_close(there.samples, here.samples, atol=1e-4, rtol=0)


def test_a_tail_that_renews_its_noise():
    transport = dqmc.from_sampler(lambda n: (torch.randint(400, (n, 12), device=DEVICE) % 4 == 0).sum(1))
    tail = dqmc.tail(torch.clone, transport, threshold=8, n=64, replicates=8)
    low, high = tail.answer.interval(0.999)
    assert "renewing" in tail.method and low < 3.917e-4 < high  # of a binomial law with 12 trials of 1 / 4


@pytest.mark.parametrize("gradient", [False, True])
def test_a_tail(gradient):
    def tail_on(device):
        transport = dqmc.from_sampler(lambda n: torch.randn(n, 3, device=device) + torch.randn(n, 3, device=device))
        return dqmc.tail(lambda x: x.sum(1), transport, threshold=7.0, n=32, replicates=8, gradient=gradient)

    here, there = tail_on("cpu"), tail_on(DEVICE)
    assert there.answer.value == pytest.approx(here.answer.value, rel=0.3) and there.members.samples.sum(2).min() > 6.99


def test_scores_of_a_model_of_paired_fields():
    fields = dqmc.randn(12, (2, 1, 5, 3), seed=0)
    network = dqmc.networks.UNet((1, 5, 3), (1, 5, 3), width=4, multipliers=(1, 1), blocks=1, groups=2, attention=False)
    options = {"coordinates": Regression.fitted(lambda: fields), "condition_shape": (1, 5, 3), "prediction": "v"}
    model, cases = dqmc.transport.FlowTransport(network, (1, 5, 3), **options).using(steps=2), [*map(tuple, fields[:3])]
    here, there = (dqmc.score(each, cases, 2)["crps"].value for each in (model, model.accelerated(device=DEVICE)))
    assert there == pytest.approx(here, rel=1e-3)


@only_simulated
def test_the_cards_behave_like_real_ones(monkeypatch):
    monkeypatch.setattr(simulated.state, "used", set())
    x, module = torch.ones(3, device=DEVICE), torch.get_device_module(DEVICE)
    for mixed in (lambda: x + torch.ones(3), lambda: torch.ones(3)[x.long()], lambda: x + x.to(FIRST)):
        with pytest.raises(RuntimeError, match="same device"):
            mixed()
    with module.device(DEVICE):
        assert {made.device for made in (torch.ones(1, device=DEVICE.type), torch.ones(1).to(DEVICE.type))} == {DEVICE}
    assert torch.ones(1, device=DEVICE.type).device == FIRST
    before = module.get_rng_state(FIRST), torch.get_rng_state(), module.get_rng_state(DEVICE)
    torch.randn_like(x)
    after = module.get_rng_state(FIRST), torch.get_rng_state(), module.get_rng_state(DEVICE)
    assert list(map(torch.equal, before, after)) == [True, True, False]


@two_cards
def test_a_model_on_two_cards_draws_other_numbers_on_each(monkeypatch):
    monkeypatch.setattr(simulated.state, "used", set())

    def sample(n):
        return torch.rand(n, device=DEVICE) - torch.rand(n, device=FIRST).to(DEVICE) + 0 * torch.randn(n, device=DEVICE)

    assert dqmc.ensemble(dqmc.from_sampler(sample), n=64).var().value == pytest.approx(1 / 6, rel=0.25)


@two_cards
def test_noise_that_is_not_stratified_is_the_same_on_whichever_card_is_current(monkeypatch):
    monkeypatch.setattr(simulated.state, "used", set())
    found = []
    for card in (FIRST, DEVICE):
        with torch.get_device_module(card).device(card):
            model = dqmc.from_sampler(lambda n: torch.randn(n, device=DEVICE.type) + torch.rand(n, device=DEVICE.type))
            found.append(dqmc.ensemble(model, n=4).samples)
            assert model.device == card
    torch.testing.assert_close(*found)


@only_simulated
def test_a_model_that_starts_the_device_in_its_first_call_is_judged_as_any_other(monkeypatch):
    def sample(n):
        started.append(True)
        return torch.randn(n, 3, device=DEVICE) + 0.1 * torch.rand(n, 3, device=DEVICE)

    started = []
    monkeypatch.setattr(simulated.Module, "is_initialized", staticmethod(lambda: bool(started)))
    lazy, eager = (dqmc.estimate(lambda x: x.sum(1), dqmc.from_sampler(sample), **SMALL) for _ in range(2))
    assert (lazy.noise, lazy.value) == (eager.noise, eager.value)


@two_cards
def test_a_device_without_an_index_stays_the_card_that_was_current():
    with torch.get_device_module(DEVICE).device(DEVICE):
        flow, mapped = FLOW.accelerated(device=DEVICE.type), dqmc.from_callable(torch.sin, 2, device=DEVICE.type)
    for model in (flow, mapped):
        assert model(dqmc.randn(4, 2, seed=0)).device == DEVICE


@pytest.mark.parametrize("sampler", sorted(dqmc.samplers.NAMED.keys() - {"lattice"}))
def test_a_seed_has_the_same_points_in_many_dimensions(sampler):
    sets = [dqmc.samplers.NAMED[sampler].points(16, 22_001, 3, device) for device in ("cpu", DEVICE)]
    here, there = (torch.cat([points.cells(*tile).cpu() for tile in points.tiles(1, 16)]) for points in sets)
    assert torch.equal(here, there)


def test_transfers_keep_any_layout_and_type():
    grid = torch.arange(24.0).view(4, 6)
    tensors = [
        grid.T,
        grid[1, 2],
        grid[:1, 3],
        grid[0].expand(3, 6),
        grid > 7,
        grid.long()[:0],
        grid.bfloat16()[:, ::2],
    ]
    moved = [upload(tensor, DEVICE) for tensor in tensors]
    assert {tensor.device for tensor in moved} == {DEVICE}
    on_device = upload(grid, DEVICE)
    record = all_to_host({"moved": moved, "views": [on_device.T, on_device[:1, 3]], "other": [1, grid]})
    torch.testing.assert_close(record, {"moved": tensors, "views": [grid.T, grid[:1, 3]], "other": [1, grid]})


def field_on(device, size=MIN_FIELD_VALUES, mean=0.0):
    """A model with a land mask."""
    land = torch.zeros(size).masked_fill(torch.arange(size) % 7 == 0, torch.nan).to(device)
    return lambda n, given=mean: given + land + torch.randn(n, size, device=device).exp()


@pytest.mark.parametrize("size", [MIN_FIELD_VALUES - 1, MIN_FIELD_VALUES])
@pytest.mark.parametrize("f", [torch.sqrt, lambda x: x.cpu(), np.sqrt], ids=["there", "moved", "NumPy"])
def test_fields_have_the_same_sums_and_error_bars(size, f):
    here, there = (
        dqmc.estimate(f, dqmc.from_sampler(field_on(device, size)), n=16, replicates=3, batch_size=5)
        for device in ("cpu", DEVICE)
    )
    torch.testing.assert_close([there.value, there.error], [here.value, here.error], equal_nan=True, **CLOSE)


@pytest.mark.parametrize(("fault", "message"), [("f", "f returned NaN"), ("samples", "every sample has it")])
def test_a_nan_in_a_field_on_the_device_is_refused(fault, message):
    field = field_on(DEVICE)
    model = dqmc.from_sampler(lambda n: (40 - field(n)).log() if fault == "samples" and n > 8 else field(n))
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.estimate(lambda x: (40 - x).log() if fault == "f" else x, model, n=512, replicates=2)


@pytest.mark.parametrize("n", [2, 40])
def test_scores_of_fields_are_the_same(n):
    cases = [(day, field_on("cpu", 300, day)(1)[0].view(3, 100)) for day in range(4)]

    def scores(device):
        field = field_on(device, 300)
        return dqmc.score(lambda n, day: field(n, day).view(n, 3, 100), cases, n, keep=0, thresholds=[2.0])

    here, there = scores("cpu"), scores(DEVICE)
    assert there.left_out == here.left_out > 0
    torch.testing.assert_close(*({key: each[key].value for key in each} for each in (there, here)), **CLOSE)


def test_ties_are_ranked_at_random():
    def dry(n, _):
        return torch.randn(n, 4000, device=DEVICE).clamp(min=0)

    cases = [(0, torch.randn(4000, generator=torch.Generator().manual_seed(day)).clamp(min=0)) for day in range(3)]
    ranks = dqmc.score(dry, cases, n=1, replicates=3)["rank_histogram"].value
    torch.testing.assert_close(ranks, torch.full_like(ranks, 1 / 4), atol=0.02, rtol=0)


@only_simulated
@pytest.mark.parametrize("room", [12, 33], ids=["for a batch", "for its sums, and not for their copy"])
def test_sums_that_do_not_fit_the_device_go_to_the_host(monkeypatch, room):
    model = dqmc.from_sampler(field_on(DEVICE))
    options, sizes = {"sampler": "iid", "n": 16, "replicates": 2, "batch_size": 8}, []
    whole = dqmc.estimate(torch.sqrt, model, **options)
    monkeypatch.setattr(simulated.state, "largest", room * 8 * MIN_FIELD_VALUES)
    cramped = dqmc.estimate(lambda x: sizes.append(len(x)) or x.sqrt(), model, **options)
    assert sizes[-4:] == [8] * 4
    torch.testing.assert_close(cramped.values, whole.values, equal_nan=True)


@only_simulated
@pytest.mark.parametrize(("memory", "stays"), [(16 * 16 * 1200, True), (16 * 16 * 1200 - 1, False)])
def test_members_are_scored_on_the_host_if_they_would_crowd_the_device(monkeypatch, memory, stays):
    monkeypatch.setattr(simulated.state, "memory", memory)
    field, cases = field_on(DEVICE, 300), [(0.0, torch.zeros(300))] * 20
    meter = metered(lambda: dqmc.score(field, cases, n=8, replicates=2))
    assert (meter.downloaded < 20 * 16 * 1200 / 4) == (stays and simulated.state.has_float64)


def test_a_distribution_on_the_device_with_points_off_its_support():
    x = torch.tensor([[0.5], [-1.0], [2.0], [-3.0]])
    log_prob = as_log_prob(Exponential(torch.ones(1, device=DEVICE)))
    assert log_prob(x.to(DEVICE)).tolist() == [-0.5, -torch.inf, -2.0, -torch.inf]
    assert log_prob(x[1::2].to(DEVICE)).tolist() == [-torch.inf] * 2


@pytest.mark.parametrize("rung", ["gaussian", "network"])
def test_a_density_whose_data_is_on_the_default_device(rung):
    with torch.device(DEVICE):
        data = DATA.to(DEVICE)

        def log_prob(x):
            return -(data - x[:, :1]).square().sum(1) / 2 - x[:, 1] ** 2 / 2

        fitted = dqmc.fit(log_prob=log_prob, dim=2, rung=rung, train_steps=2, width=8)
        mean = dqmc.estimate(lambda x: x[:, 0] - data.mean(), fitted, log_prob=log_prob, n=256, replicates=4)
        members = dqmc.ensemble(fitted, 256, 4, log_prob=log_prob)
        assert members.mean(lambda x: x[:, 0] - data.mean()).value == pytest.approx(0, abs=0.02)
    assert mean.value == pytest.approx(0, abs=0.02)


class Denoiser(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, x, t, return_dict):
        return [(self.weight * x + t.expand(len(x)).view(-1, 1, 1, 1) / 1000).tanh()]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", sorted(kind.__name__ for kind in diffusers.DDPMScheduler().compatibles))
def test_a_diffusers_scheduler(name):
    """UniPC makes small tensors from Python's numbers in each step. Those waits are its own."""

    def members(device):
        model = dqmc.from_diffusers(Denoiser().to(device), getattr(diffusers, name)(), steps=4, latent_shape=(1, 4, 4))
        return dqmc.ensemble(model, n=2, replicates=1).samples

    with Meter() as meter:
        there = members(DEVICE)
    here = members("cpu")
    torch.testing.assert_close(there / here.abs().max(), here / here.abs().max(), check_dtype=False, **CLOSE)
    assert not meter.solver_waits or name == "UniPCMultistepScheduler" or not WAITS_ARE_AVOIDABLE


def test_a_seeded_generator_of_the_card_is_answered_like_the_global_one():
    def sample(n):
        generator = torch.Generator(DEVICE).manual_seed(42)
        return sum(torch.randn(n, generator=generator, device=DEVICE) for _ in range(4))

    members = dqmc.ensemble(dqmc.from_sampler(sample), n=64)
    assert members.var().value == pytest.approx(4, rel=0.2) and not torch.equal(*members.samples[:2])


def test_a_mistake_in_f_is_not_tried_on_a_card():
    torch.zeros(1, device=DEVICE)
    with Meter() as meter, pytest.raises(IndexError):
        dqmc.estimate(lambda x: x[:, [0, 3]], dqmc.from_callable(torch.sin, 3), **SMALL)
    assert not meter.devices


def test_a_users_data_may_be_anywhere():
    def sample(n, _=None):
        z = torch.randn(n, 300, device=DEVICE)
        return {"there": z, "here": z[:, 0].cpu()}

    truth = {"there": torch.zeros(300, device=DEVICE), "here": torch.zeros(())}
    scores = dqmc.score(sample, [(0, truth)] * 2, n=16, thresholds=[torch.zeros((), device=DEVICE)])
    assert scores["brier"]["there"].value.item() == pytest.approx(0.25, abs=0.01)
    scale = torch.full((3,), 2.0, device=DEVICE)
    mapped = dqmc.from_callable(lambda z: z * scale, 3)
    assert mapped.device == DEVICE
    assert dqmc.estimate(squared_norm, mapped, n=256).value == pytest.approx(12, rel=0.01)


def test_draws_are_fitted_under_a_default_device():
    with torch.device(DEVICE):
        fitted = dqmc.fit(torch.tensor([1.0, 3.0]) + dqmc.randn(512, 2, seed=0), train_steps=2, width=8)
        assert dqmc.estimate(lambda x: x, fitted, n=64).value.tolist() == pytest.approx([1, 3], abs=0.1)


@only_simulated
@pytest.mark.parametrize("largest", [12_000, 30_000])
def test_members_that_fill_the_device_are_scored_on_the_host(monkeypatch, largest):
    def crps():
        return dqmc.score(field_on(DEVICE, 320), [(0.0, torch.zeros(320))] * 2, n=16, sampler="iid")["crps"].value

    roomy = crps()
    monkeypatch.setattr(simulated.state, "largest", largest)
    assert crps() == pytest.approx(roomy, rel=1e-5)


def test_fit_trains_on_the_current_card():
    draws = dqmc.randn(512, 2, seed=0).square()
    with torch.get_device_module(DEVICE).device(DEVICE) if DEVICE != FIRST else nullcontext():
        meter = metered(lambda: dqmc.fit(draws, accelerator="gpu", train_steps=2, width=8, rung="network"))
    assert meter.devices == {DEVICE}


def test_batches_follow_the_device():
    wide = FlowTransport(random_mlp((512,)).float(), 512)
    here, there = (Integrand(squared_norm, wide.accelerated(device=d)).default_batch_size for d in ("cpu", DEVICE))
    assert there > here


@only_simulated
def test_running_out_of_memory_halves_the_batch(monkeypatch):
    model, sizes = FLOW.accelerated(device=DEVICE), []
    whole = dqmc.estimate(squared_norm, model, n=1024, replicates=2)
    monkeypatch.setattr(simulated.state, "largest", 4 * 16 * 300)
    halved = dqmc.estimate(lambda x: sizes.append(len(x)) or squared_norm(x), model, n=1024, replicates=2)
    assert sizes == [256] * 8
    torch.testing.assert_close(halved.values, whole.values, **CLOSE)
    with pytest.raises(dqmc.DqmcError, match="does not fit in memory"):
        dqmc.estimate(lambda x: x.new_zeros(5000) + x, model, n=4)


def test_the_u_net_is_channels_last_on_a_cpu_only():
    def layout(network, device):
        return FlowTransport(network, (1, 4, 4)).accelerated(device=device).network.head[2].weight.is_contiguous()

    options = {key: value for key, value in UNET.items() if key != "_target_"}
    free, forced = (
        dqmc.networks.UNet((1, 4, 4), **options),
        dqmc.networks.UNet((1, 4, 4), channels_last=True, **options),
    )
    assert [layout(free, "cpu"), layout(free, DEVICE), layout(forced, DEVICE)] == [False, True, False]


def test_the_first_trial_seeds_the_devices_generator_and_puts_it_back():
    module = torch.get_device_module(DEVICE)
    torch.zeros(1, device=DEVICE)
    before, stories = module.get_rng_state(DEVICE).clone(), []
    for device in ("cpu", DEVICE):
        model = dqmc.from_sampler(lambda n, on=device: torch.randn(n, 3, device=on) + 0.1 * torch.rand(3, device=on))
        stories.append(dqmc.estimate(lambda x: x.sum(1), model, **SMALL).noise)
    assert stories[0] == stories[1]
    assert torch.equal(module.get_rng_state(DEVICE), before)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: dqmc.estimate(lambda x: x, model, control_steps=2, n=64, replicates=4),
        lambda model: dqmc.tail(lambda x: x, model, probability=1e-4, n=16, replicates=4, gradient=True).threshold(),
    ],
    ids=["levels", "shifts"],
)
def test_levels_and_shifts_under_a_default_device(call):
    def walk(n, steps):
        return sum(torch.randn(n) for _ in range(steps)) / steps**0.5

    here = call(dqmc.from_sampler(walk, steps=4))
    with torch.device(DEVICE):
        there = call(dqmc.from_sampler(walk, steps=4))
    torch.testing.assert_close(there.value, here.value, **CLOSE)


def test_a_batch_on_the_card_gets_its_noise_there():
    clean = torch.zeros(64, 64, device=DEVICE)
    first, again, other = (noised(clean, None, torch.Generator().manual_seed(seed)).noise for seed in (0, 0, 1))
    assert first.device == clean.device and first.std().item() == pytest.approx(1, abs=0.05)
    assert torch.equal(first, again) and not torch.equal(first, other)
