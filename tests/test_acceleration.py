import shutil
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import silu
from torch.utils._python_dispatch import TorchDispatchMode

import dqmc
from dqmc.devices import Compiled, with_weights
from dqmc.networks import MLP, UNet
from dqmc.training import hardware
from dqmc.training.checkpoint import read_checkpoint
from dqmc.training.hardware import Hardware
from dqmc.transport import FlowTransport
from tests.exact import random_mlp


class Mine(nn.Module):
    """Its last layer stays in float32, as many people's do."""

    def __init__(self):
        super().__init__()
        self.inner, self.last = nn.Linear(3, 5), nn.Linear(5, 3)

    def forward(self, x, t):
        hidden = self.inner(x).tanh()
        with torch.autocast("cpu", enabled=False):
            return self.last(hidden.float())


NETWORKS = {
    "mlp": lambda: (random_mlp((3,)).float(), (3,)),
    "unet": lambda: (UNet((1, 4, 4), width=4, multipliers=(1, 2), blocks=1, groups=2), (1, 4, 4)),
    "a user's": lambda: (Mine(), (3,)),
}


class Conversions(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.of_each_weight = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten._to_copy.default and isinstance(args[0], nn.Parameter):
            self.of_each_weight[id(args[0])] += 1
        return func(*args, **(kwargs or {}))


@pytest.fixture
def traced_only(monkeypatch):
    """The real tracer, which fails on a break in the graph, and no C++ compiler. It gives the graphs."""
    graphs, compile = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda f, mode=None, **rest: compile(f, backend=backend, fullgraph=True, **rest)
    )
    return graphs


@pytest.mark.parametrize("kind", NETWORKS)
def test_frozen_weights_are_converted_once_and_are_never_stale(kind):
    torch.manual_seed(0)
    network, shape = NETWORKS[kind]()
    plain = FlowTransport(network.requires_grad_(False), shape, prediction="v").using(steps=4)
    fast, z = plain.accelerated(precision="bfloat16"), dqmc.randn(4, shape, seed=0)
    with Conversions() as seen:
        before = fast(z)
    assert set(seen.of_each_weight.values()) == {1}
    assert all(weight.dtype == torch.float32 and not weight.requires_grad for weight in network.parameters())
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(before, plain(z))
    for weight in network.parameters():
        weight.data.mul_(0.5)
    assert (fast(z) - plain(z)).norm() < 0.1 * (fast(z) - before).norm()


def test_automatic_precision_keeps_float32_for_weights(monkeypatch):
    monkeypatch.setattr("dqmc.devices.has_native_bfloat16", lambda device: True)
    plain = FlowTransport(random_mlp((3,)).float(), 3, prediction="drift").using(steps=4)
    fast, z = plain.accelerated(precision="auto"), dqmc.randn(8, 3, seed=0)
    assert not torch.equal(fast(z), plain(z))
    torch.testing.assert_close(fast.with_log_det(z)[:2], plain.with_log_det(z)[:2], rtol=0, atol=0)


def test_a_job_records_the_precision_that_it_took(trained, commands, monkeypatch, without_drawing):
    monkeypatch.setattr("dqmc.devices.has_native_bfloat16", lambda device: True)
    sweep = ["method=rqmc,isrqmc", "precision=auto", "n=32", "replicates=2", "hydra.sweep.dir=sweep"]
    commands.here("evaluate", "-m", trained.option, *sweep)
    assert [commands.results(f"sweep/{job}")["config"]["precision"] for job in (0, 1)] == ["bfloat16", "float32"]


@pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
def test_sampling_and_weights_each_compile_to_one_graph_for_all_steps(traced_only):
    plain = FlowTransport(random_mlp((3,)).float(), 3, prediction="drift").using("heun", steps=3)
    fast, z = plain.accelerated(compile=True), dqmc.randn(8, 3, seed=0)
    torch.testing.assert_close(fast(z), plain(z))
    torch.testing.assert_close(fast.with_log_det(z)[:2], plain.with_log_det(z)[:2])
    assert len(traced_only) == 2


@pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
def test_compiled_code_gets_its_weights_in_bfloat16(traced_only):
    network, shape = NETWORKS["unet"]()
    eager = FlowTransport(network, shape, prediction="v").using(steps=2).accelerated(precision="bfloat16")
    fast, z = eager.accelerated(precision="bfloat16", compile=True), dqmc.randn(2, shape, seed=0)
    for _ in range(2):
        assert torch.equal(fast(z), eager(z))
    (graph,) = traced_only
    inputs = [node.meta["example_value"] for node in graph.graph.nodes if node.op == "placeholder"]
    assert {each.dtype for each in inputs if each.shape[2:] == (3, 3)} == {torch.bfloat16}


def test_odd_batch_sizes_share_their_kernels(traced_only):
    compiled = Compiled(lambda x: x.sin() + 1)
    for size in (8, 3, 5, 6, 7, 9, 8):
        compiled(torch.zeros(size))
    assert len(traced_only) <= 3


def test_doubling_sizes_and_many_models_all_stay_compiled(monkeypatch):
    runs, compile = [], torch.compile

    def backend(graph, inputs):
        return lambda *arguments: (runs.append(graph), graph(*arguments))[1]

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", lambda f, mode=None, **rest: compile(f, backend=backend, **rest))
    for width in range(2, 5):
        compiled, network, begun = Compiled(with_weights), nn.Linear(1, width), len(set(runs))
        for power in range(1, 11):
            compiled(network, {}, torch.zeros(2**power, 1))
        assert len(set(runs)) - begun <= 5
    assert len(runs) == 30


def test_a_backward_pass_that_cannot_be_compiled_runs_as_it_is(monkeypatch):
    from torch._dynamo.backends.common import aot_autograd

    if not hasattr(torch._functorch.config, "force_non_lazy_backward_lowering"):
        pytest.skip("This torch compiles a backward pass only when it runs")

    def fail(graph, inputs):
        raise RuntimeError("no kernel")

    backend, compile = aot_autograd(fw_compiler=lambda graph, inputs: graph, bw_compiler=fail), torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, mode=None, **rest: compile(f, backend=backend, **rest))
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(dqmc.DqmcWarning, match="Compilation failed"):
        Compiled(lambda x: x.square())(x).sum().backward()
    assert x.grad.tolist() == [2, 2]


def test_weights_are_not_stale_inside_a_callers_autocast():
    network, z = Mine().requires_grad_(False), dqmc.randn(4, 3, seed=0)
    fast = FlowTransport(network, 3, prediction="v").using(steps=2).accelerated(precision="bfloat16")
    with torch.autocast("cpu", torch.bfloat16):
        fast(z)
        network.inner.weight.zero_()
        inside = fast(z)
    assert torch.equal(inside, fast(z))


def test_a_training_goes_on_in_its_precision_and_in_a_new_layout(commands, monkeypatch):
    monkeypatch.setattr(hardware, "has_native_bfloat16", lambda device: True)
    small = ["network.width=4", "network.groups=2", "training.batch_size=2", "training.validation_examples=2"]
    job = ["experiment=mnist", "task.mirrors=[]", *small, "hydra.run.dir=run"]
    with monkeypatch.context() as on_a_card:
        on_a_card.setattr(UNet, "lay_out_for", lambda self, *_: setattr(self, "layout", torch.contiguous_format))
        commands.here("train", *job, "training.steps=1", "trainer.precision=32-true")
    commands.here("train", *job, "training.steps=2")
    saved = read_checkpoint(commands.folder / "run/checkpoints/last.ckpt")
    assert saved["origin"]["settings"]["trainer"] == {"precision": "32-true"}
    moments = [state["exp_avg"] for state in saved["optimizer_states"][0]["state"].values()]
    assert all(each.is_contiguous(memory_format=torch.channels_last) for each in moments if each.ndim == 4)


def test_a_graphs_output_survives_the_next_replay(monkeypatch):
    buffer = torch.zeros(2)
    monkeypatch.setattr(torch, "compile", lambda function, **_: lambda x: buffer.copy_(function(x)))
    replayed = Compiled(torch.neg, graphs=True)
    assert [each.tolist() for each in [replayed(torch.ones(2)), replayed(torch.zeros(2))]] == [[-1, -1], [0, 0]]


@pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
def test_a_compiled_training_stores_what_an_eager_one_does(commands, tiny, traced_only):
    for wanted in ("false", "true"):
        commands.here("train", *tiny, "training.steps=4", f"trainer.compile={wanted}", f"hydra.run.dir={wanted}_run")
    eager, compiled = (
        read_checkpoint(commands.folder / f"{run}_run/checkpoints/last.ckpt") for run in ("false", "true")
    )
    torch.testing.assert_close(compiled["state_dict"], eager["state_dict"])
    assert len(traced_only) == 2  # of the training and of the validation


@given(st.integers(1, 3), st.integers(1, 3), st.booleans(), st.sampled_from([1, 7, 300]))
def test_the_mlp_is_its_formula(dim, blocks, has_condition, rows):
    """At 300 rows its products take another library, where the processor has AVX-512."""
    torch.manual_seed(rows)
    network = MLP([dim], [2] if has_condition else None, width=128, blocks=blocks)
    nn.init.normal_(network.head.weight, std=0.1)
    x, t, condition = torch.randn(rows, dim).requires_grad_(), torch.rand(rows), torch.randn(rows, 2)
    hidden = network.stem(x) + (network.condition(condition) if has_condition else 0)
    for block, shift in enumerate(network.time(network.embedding(t)).chunk(blocks, 1)):
        hidden = hidden + network.outer[block](silu(network.inner[block](hidden) + shift))
    output = network.head(hidden)
    jacobian = torch.stack([torch.autograd.grad(each, x, retain_graph=True)[0] for each in output.sum(0)], 1)
    with torch.no_grad():
        found = network(x, t, condition), *network.value_and_jacobian(x, t, condition)
    torch.testing.assert_close(found, (output, output, jacobian), rtol=1e-4, atol=1e-5)


def test_automatic_settings_follow_the_card_the_network_and_the_work(monkeypatch):
    gpu = Hardware("gpu", precision="auto", compile="auto", workers="auto")
    cpu = Hardware("cpu", compile="auto", workers="auto")
    assert (cpu.compiles(10**6), cpu.loading_workers(2**25)) == (False, 0)
    monkeypatch.setattr(Hardware, "device", lambda _: torch.device("cuda"))
    monkeypatch.setattr(hardware, "has_native_bfloat16", lambda device: True)
    monkeypatch.setattr(hardware, "SHARED_MEMORY", ".")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 6)
    assert [gpu.lightning_precision(NETWORKS[kind]()[0]) for kind in ("mlp", "unet")] == ["32-true", "bf16-mixed"]
    assert [gpu.compiles(steps) for steps in (2000, 50_000)] == [False, True]
    for free, batch_bytes, workers in ((2**36, 2**25, 5), (2**26, 2**25, 0), (2**36, 2**15, 0)):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: SimpleNamespace(free=free))
        assert gpu.loading_workers(batch_bytes) == workers


@pytest.mark.parametrize("key", ["compile", "trainer.compile", "trainer.workers"])
def test_a_bad_value_is_refused(refused, key):
    assert key in refused("train", "experiment=gmm", f"{key}=fast")
