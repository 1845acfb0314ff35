"""The same numbers on a second device as on the CPU. test_devices.py runs this file, in a process for each device.

DQMC_DEVICE is "simulated", "simulated without float64", or "real" for this machine's accelerator.
"""

import os

import numpy as np
import pytest
import torch
from torch.distributed.utils import _recursive_to
from torch.distributions import Normal

import dqmc
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.training.batches import TensorExamples, as_it_is, make_batch
from dqmc.training.hardware import Hardware
from dqmc.training.module import DiffusionModule
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport import ContinuousVP, DiscreteVP, Euler, FlowTransport
from dqmc.transport.coordinates import Coordinates
from dqmc.transport.regression import Regression
from tests.devices import simulated
from tests.exact import random_mlp, squared_norm, standard_normal

KIND = os.environ.get("DQMC_DEVICE", "simulated")
DEVICE = Hardware("gpu").device() if KIND == "real" else simulated.register(has_float64=KIND == "simulated")
# A real card's kernels round in their own ways, and its convolutions use TF32.
CLOSE = {"rtol": 5e-3, "atol": 5e-3} if KIND == "real" else {"rtol": 2e-4, "atol": 2e-5}
SMALL = {"n": 32, "replicates": 2}
UNET = {"_target_": "dqmc.networks.UNet", "width": 4, "multipliers": [1, 2], "blocks": 1, "groups": 2}
pytestmark = [pytest.mark.second_device, pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")]
only_simulated = pytest.mark.skipif(KIND == "real", reason="it reads the simulation's counters")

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
    examples = (Conditioned if given else TensorExamples)(dqmc.randn(4, shape))
    batch, found = as_it_is(make_batch(examples, Coordinates(), torch.arange(4), 0)), []
    for device in (torch.device("cpu"), DEVICE):
        module = DiffusionModule(spec, Recipe(steps=1), 1, 0, {}).to(device)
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
    transport = dqmc.from_sampler(lambda n: torch.randn(n, device=DEVICE) + torch.rand(n, device=DEVICE))
    before = module.get_rng_state(DEVICE)
    first, second = (dqmc.ensemble(transport, n=4).samples for _ in range(2))
    assert torch.equal(first, second) and torch.equal(before, module.get_rng_state(DEVICE))
    with pytest.raises(dqmc.DqmcError, match="seeds itself"):
        dqmc.from_sampler(lambda n: (module.manual_seed(0), torch.rand(n, device=DEVICE))[1])


@pytest.mark.parametrize("gradient", [False, True])
def test_a_tail(gradient):
    def tail_on(device):
        transport = dqmc.from_sampler(lambda n: torch.randn(n, 3, device=device) + torch.randn(n, 3, device=device))
        return dqmc.tail(lambda x: x.sum(1), transport, threshold=7.0, n=32, replicates=8, gradient=gradient)

    here, there = tail_on("cpu"), tail_on(DEVICE)
    assert there.answer.value == pytest.approx(here.answer.value, rel=0.3) and there.members.samples.sum(2).min() > 6.99


def test_scores_of_a_model_of_paired_fields():
    fields = dqmc.randn(12, (2, 1, 5, 3))
    network = dqmc.networks.UNet((1, 5, 3), (1, 5, 3), width=4, multipliers=(1, 1), blocks=1, groups=2, attention=False)
    options = {"coordinates": Regression.fitted(lambda: fields), "condition_shape": (1, 5, 3), "prediction": "v"}
    model, cases = dqmc.transport.FlowTransport(network, (1, 5, 3), **options).using(steps=2), [*map(tuple, fields[:3])]
    here, there = (dqmc.score(each, cases, 2)["crps"].value for each in (model, model.accelerated(device=DEVICE)))
    assert there == pytest.approx(here, rel=1e-3)


TINY_UNET = ["network.width=4", "network.groups=2", "network.multipliers=[1]", "network.attention=false"]
JET = ["experiment=vorticity_paper", "task.grid=[16,17]", "task.frames=9", "task.train=1", "task.validation=1"]
JOBS = {
    "gmm": (["experiment=gmm"], ["network.width=8", "task.examples=64"], []),
    "mnist": (["experiment=mnist", "task.folder=digits"], TINY_UNET, []),
    "vorticity": (JET, [*TINY_UNET, "network.blocks=1"], ["study.contexts=1", "solver=ddpm"]),
    "custom": (["experiment=custom", "task.samples=draws.npy"], ["network.width=8"], []),
    "pretrained": (["experiment=pretrained", f"task.sample={__name__}.walk", "task.steps=2"], None, []),
}


def walk(n, steps, device):
    return sum(torch.randn(n, 5, 4, device=device) for _ in range(steps)).sin()


@pytest.mark.parametrize("task", JOBS)
def test_an_evaluation_job(task, commands):
    shared, training, evaluation = JOBS[task]
    np.save(commands.folder / "draws.npy", dqmc.randn(64, 2).double())
    (commands.folder / "digits").mkdir()
    header = b"".join(size.to_bytes(4, "big") for size in (2051, 20, 28, 28))
    (commands.folder / "digits/train-images-idx3-ubyte").write_bytes(header + bytes(range(196)) * 80)
    shared = [*shared, *["task.mirrors=[]"] * (task == "mnist")]
    if training is not None:
        briefly = ["training.steps=1", "training.batch_size=2", "training.validation_examples=2", "trainer=cpu"]
        commands.here("train", *shared, *training, *briefly)
        evaluation = [*evaluation, "solver.steps=2"]
    for trainer in ("cpu", "default"):
        commands.here(
            "evaluate", *shared, *evaluation, "n=4", "replicates=2", f"trainer={trainer}", f"hydra.run.dir={trainer}"
        )
    here, there = commands.results("cpu"), commands.results("default")
    assert (here["provenance"]["device"], there["provenance"]["device"] == "cpu") == ("cpu", False)
    np.testing.assert_allclose(*([row["values"] for row in run["rows"]] for run in (there, here)), **CLOSE)


def waits_for(call):
    before = simulated.state.waits
    call()
    return simulated.state.waits - before


@only_simulated
def test_the_device_behaves_like_one():
    x = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(3)[x.long()]
    assert [waits_for(read) for read in (x.sum().item, x.cpu, x.tolist, lambda: x[x > 0], x.exp)] == [1, 1, 1, 1, 0]


@only_simulated
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "ddpm"}, {"log_prob": lambda x: -squared_norm(x) / 2}, {"log_prob": Normal(torch.zeros(2), 1.0)}],
    ids=["plain", "noisy", "weighted", "CPU density"],
)
def test_the_host_waits_once_for_each_batch(options):
    def waits(batches, steps):
        model = FLOW.accelerated(device=DEVICE)
        model.verify = lambda *_: None  # trial calls come once, before the batches
        return waits_for(
            lambda: dqmc.estimate(
                squared_norm, model, n=8 * batches, replicates=1, batch_size=8, steps=steps, **options
            )
        )

    assert waits(4, 6) - waits(1, 2) == 3


def test_batches_follow_the_device():
    wide = FlowTransport(random_mlp((512,)).float(), 512)
    here, there = (Integrand(squared_norm, wide.accelerated(device=d)).default_batch_size for d in ("cpu", DEVICE))
    assert there > here


@only_simulated
def test_running_out_of_memory_halves_the_batch(monkeypatch):
    model, sizes = FLOW.accelerated(device=DEVICE), []
    whole = dqmc.estimate(squared_norm, model, n=1024, replicates=2)
    monkeypatch.setattr(simulated.state, "largest", 16 * 300)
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
        model = dqmc.from_sampler(lambda n, on=device: torch.randn(n, 3, device=on) + 0.1 * torch.rand(n, 3, device=on))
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
