"""Launches and waits. `make bench ONLY=launches` counts them at the paper's size."""

import pytest
import torch
from torch.distributions import Normal

import dqmc
from dqmc.apps.tails.states import States
from dqmc.devices import memory_of
from dqmc.noise.rqmc import RQMCNoise
from dqmc.samplers.randomization import Randomization
from dqmc.training.batches import TensorExamples, TrainingData
from dqmc.training.hardware import Hardware
from dqmc.training.loop import train
from dqmc.training.recipe import Recipe
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport import ContinuousVP, Euler, FlowTransport
from dqmc.transport.flow import Coordinates
from tests.devices import simulated
from tests.devices.card import DEVICE, WAITS_ARE_AVOIDABLE, only_simulated
from tests.devices.metering import metered
from tests.exact import random_mlp, squared_norm

pytestmark = [
    pytest.mark.second_device,
    pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning"),
    pytest.mark.skipif(not WAITS_ARE_AVOIDABLE, reason="every copy to this device blocks"),
]
FLOW = FlowTransport(random_mlp((2,), blocks=1).float(), 2, prediction="drift", solver=Euler(2))
DIM = 40_960


def test_the_meter_knows_what_waits():
    x, host = torch.ones(3, device=DEVICE), torch.ones(3)
    ranks, pinned = x.long(), host.pin_memory()
    reads = [x.sum().item, x.cpu, x.tolist, lambda: x[x > 0], x.nonzero, x.unique, ranks.bincount]
    copies = [lambda: host.to(DEVICE), lambda: host.to(DEVICE, non_blocking=True), lambda: x[host.long()]]
    free = [x.exp, lambda: x[ranks], lambda: pinned.to(DEVICE, non_blocking=True), lambda: x * torch.tensor(2.0)]
    assert [metered(call).waits.total() for call in [*reads, *copies, *free]] == [1] * 10 + [0] * 4
    assert metered(lambda: x.view(3, 1).exp().T + 1).launches == 2


@pytest.mark.skipif(DEVICE.type != "cuda", reason="only CUDA reports its own waits")
@pytest.mark.parametrize("solver", ["euler", "ddpm"])
def test_cuda_itself_sees_no_wait_while_a_model_samples(solver):
    model = FLOW.accelerated(device=DEVICE).using(solver, steps=3)

    def sample():
        model.generate(RQMCNoise(Randomization(dqmc.samplers.NAMED["auto"], 2**17, 0), 0, 2**17))

    sample()
    torch.cuda.set_sync_debug_mode("error")
    try:
        sample()
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("sampler", sorted(dqmc.samplers.NAMED.keys() - {"lattice", "lhs"}))
def test_a_draw_takes_few_launches_and_no_wait(sampler):
    dqmc.randn(8, DIM, sampler="iid", device=DEVICE, seed=0)  # the first use of a device checks its integers
    dqmc.randn(8, DIM, sampler="cosine", device=DEVICE, seed=0)  # and a basis is uploaded once
    meter = metered(lambda: dqmc.randn(256, DIM, sampler=sampler, device=DEVICE, seed=0))
    for_the_net = 25 if sampler in ("cosine", "mirrored") else 0  # its normals, and their way into the hypercube
    assert meter.launches <= 60 + for_the_net and not meter.waits
    # A net is computed on the card. For other points the host makes one word a value, or a pair of values.
    words = {"sobol": 0, "blocked": 0, "antithetic": 0.5, "mirrored": 0.5}.get(sampler, 1)
    assert meter.uploaded < 256 * DIM * 4 * (words + 1 / 25)


def moved_states(samples, moves):
    states = States.fresh(1, samples, 0)
    for move in range(moves):
        states = states.pcn_proposal(0.5, States.fresh(1, samples, move + 1))
    return states


def test_a_tails_noise_is_the_cpus_in_few_launches():
    states, found = moved_states(8, 30), []
    meter = metered(lambda: found.append(states.draw(3, DIM, DEVICE, torch.float32)))
    assert (meter.launches <= 500 / 8, meter.waits) == (True, {}) or memory_of(DEVICE) < 12 * 2**30
    torch.testing.assert_close(
        found[0].cpu(), states.draw(3, DIM, torch.device("cpu"), torch.float32), atol=1e-4, rtol=0
    )


@only_simulated
@pytest.mark.parametrize("moves", [2, 30])
def test_a_tails_noise_takes_a_small_share_of_a_small_card(monkeypatch, moves):
    monkeypatch.setattr(simulated.state, "memory", 2**27)
    states = moved_states(8, moves)
    assert metered(lambda: states.draw(0, DIM, DEVICE, torch.float32)).largest < 2**27 / 64


def on_the_card():
    return Normal(torch.zeros(2, device=DEVICE), 1.0, validate_args=False)


@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"solver": "ddpm"},
        lambda: {"solver": "ddpm", "sampler": "sobol"},
        lambda: {"rotation": "gradient"},
        lambda: {"log_prob": lambda x: -squared_norm(x) / 2, "base": "student_t"},
        lambda: {"log_prob": Normal(torch.zeros(2), 1.0)},
        lambda: {"log_prob": on_the_card()},
    ],
    ids=["plain", "noisy", "noisy Sobol'", "rotated", "weighted", "CPU density", "device density"],
)
def test_the_host_waits_once_for_each_batch(options):
    def meter(batches, steps):
        model, given = FLOW.accelerated(device=DEVICE), options() | {"n": 8 * batches, "steps": steps}
        return metered(lambda: dqmc.estimate(squared_norm, model, replicates=1, batch_size=8, **given))

    long, short = meter(4, 6), meter(1, 2)
    assert (long.batch_waits.total() - short.batch_waits.total(), long.solver_waits) == (3, {})


def field(n, given=0.0):
    return given + torch.randn(n, 1000, device=DEVICE)


@pytest.mark.parametrize(
    "run",
    [
        lambda n: dqmc.estimate(torch.square, dqmc.from_sampler(field), n=n, replicates=2, batch_size=256),
        lambda n: dqmc.score(field, [(0.0, torch.zeros(1000))] * 2, n=n, batch_size=256),
    ],
    ids=["sums", "scores"],
)
def test_fields_stay_on_the_device(run):
    few, many = metered(lambda: run(512)), metered(lambda: run(1024))
    assert many.downloaded - few.downloaded < 4 * 1000 * 16
    assert many.batch_waits.total() <= 2 * many.batches


def test_training_steps_do_not_wait(tmp_path):
    """Apart from the loss, which is read at every tenth."""
    network = {"_target_": "dqmc.networks.MLP", "width": 8, "blocks": 1}
    spec = ModelSpec([2], None, network, describe(ContinuousVP()), "noise", {}, describe(Coordinates()))
    data = TrainingData(*[TensorExamples(dqmc.randn(64, 2, seed=0))] * 2, "normals")

    def waits(steps):
        recipe = Recipe(steps=steps, batch_size=8, validation_examples=8, clip_norm=1.0)
        options = {"seed": 0, "origin": {}, "folder": tmp_path / str(steps), "progress": False}
        return metered(lambda: train(spec, data, recipe, Hardware("gpu", [DEVICE.index]), **options)).waits

    more = waits(13) - waits(3)
    assert more.total() == 1, more
