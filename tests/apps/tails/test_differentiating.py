"""Gradients through code that turns them off."""

import copy
import weakref

import pytest
import torch
from torch import nn

from dqmc.apps.tails.differentiating import MAX_TRACED_VALUES, MIN_GROUPS, Tape, TracedNoise, draw_groups
from dqmc.wrapping.calling import TrialNoise

with torch.inference_mode():
    MATRIX = torch.eye(3).roll(1, 0)
with torch.random.fork_rng():
    torch.manual_seed(0)
    LAYER = nn.TransformerEncoderLayer(4, 1, 8, dropout=0.0, batch_first=True).double().eval()


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return 2 * x

    @staticmethod
    def backward(context, gradient):
        return 2 * gradient


def overwriting(x):
    y = x.sin()
    return x.mul_(0.5).add_(y).clamp_(-9, 9)


def through_a_buffer(x):
    buffer = torch.zeros(2, *x.shape, dtype=x.dtype)
    buffer[1] = x.square()
    return torch.tanh(buffer[1], out=buffer[0])


def guided(x):
    with torch.enable_grad():
        y = x.detach().requires_grad_()
        (pull,) = torch.autograd.grad(y.cos().sum(), y)
    return x.sin() + pull


def guided_by_backward(x):
    with torch.enable_grad():
        y = x.sin().detach()
        y.requires_grad = True
        y.square().sum().backward()
    return y.data + y.grad


STEPS = {
    "x.data = y": lambda x: (y := torch.zeros_like(x), setattr(y, "data", x.sin()))[0],
    "detach": lambda x: x.detach().sin().data.detach_().clone().requires_grad_(False),
    "copies": lambda x: copy.deepcopy(x.sin()),
    "in place": overwriting,
    "a buffer and out=": through_a_buffer,
    "a constant from inference mode": lambda x: (x @ MATRIX.to(x.dtype)).sin() * MATRIX[0].sum(),
    "a fused layer": lambda x: LAYER(x[..., None].expand(-1, -1, 4) * torch.arange(4)).mul(torch.arange(4)).mean(2),
    "a log of its progress": lambda x: (x.numpy(), float(x[0, 0]), x.tolist(), x.sin())[-1],
}
WITHOUT_INFERENCE = {"a Function": Doubling.apply, "guidance": guided, "backward": guided_by_backward}
WITHOUT_INFERENCE["torch.func"] = lambda x: x.sin() + torch.func.grad(lambda y: y.square().sum())(x)


def sampled(step, guard, z, steps=3):
    with guard():
        x = z + 0
        for _ in range(steps):
            x = step(x)
        return x.sum()


def gradient(forward, z, budget=2**20):
    tape = Tape(lambda: forward(z), budget)
    return torch.autograd.grad(tape.record(), z)[0], tape


@pytest.mark.parametrize(
    ("name", "guard"),
    [(name, torch.no_grad) for name in STEPS | WITHOUT_INFERENCE] + [(name, torch.inference_mode) for name in STEPS],
)
@pytest.mark.filterwarnings("ignore:Using backward")
def test_gradients_match_finite_differences(name, guard):
    step, z = (STEPS | WITHOUT_INFERENCE)[name], torch.tensor([[0.3, -0.7, 1.1]], dtype=torch.float64)
    nudges = 1e-6 * torch.eye(3, dtype=torch.float64)
    expected = torch.stack([sampled(step, guard, z + h) - sampled(step, guard, z - h) for h in nudges]) / 2e-6
    found, _ = gradient(lambda z: sampled(step, guard, z), z.requires_grad_())
    torch.testing.assert_close(found[0], expected, atol=1e-7, rtol=1e-5)
    assert torch.is_grad_enabled() and all(weight.grad is None for weight in LAYER.parameters())


def test_memory_stays_within_the_budget_however_many_steps(monkeypatch):
    alive, most, clone = weakref.WeakValueDictionary(), [0], torch.Tensor.clone

    def counting(tensor):
        kept = clone(tensor)
        alive[id(kept)] = kept
        most[0] = max(most[0], len(alive))
        return kept

    monkeypatch.setattr(torch.Tensor, "clone", counting)
    z = torch.linspace(0, 1, 128, dtype=torch.float64).requires_grad_()
    for steps in (90, 100, 101, 400):
        found, tape = gradient(lambda z, k=steps: sampled(torch.sin, torch.no_grad, z, k), z, budget=100 * z.nbytes)
        expected = torch.autograd.grad(sampled(torch.sin, torch.enable_grad, z, steps), z)[0]
        torch.testing.assert_close(found, expected)
        assert (tape.total_bytes, tape.passes > 1) == (steps * z.nbytes, steps > 100)
        tape.close()
    assert 100 <= most[0] <= 101


def test_what_the_code_keeps_has_no_graph_afterwards():
    kept = {"buffer": torch.zeros(2, 3)}

    def step(x):
        kept["buffer"][:1] = x
        kept["last"] = kept["buffer"][:1].sin()
        return kept["last"]

    found, tape = gradient(lambda z: sampled(step, torch.no_grad, z, 1), torch.zeros(1, 3, requires_grad=True))
    tape.close()
    assert found.tolist() == [[1, 1, 1]] and not any(each.requires_grad for each in copy.deepcopy(kept).values())


def test_weights_and_constants_take_none_of_the_budget():
    layer, matrix, z = nn.Linear(64, 64), torch.eye(64), torch.ones(1, 64, requires_grad=True)
    _, tape = gradient(lambda z: sampled(lambda x: layer(x) @ matrix, torch.no_grad, z, 10), z)
    assert tape.total_bytes == matrix.nbytes + 10 * z.nbytes


@pytest.mark.parametrize(("draws", "size"), [(1000, 3072), (1000, 10**6), (100, 1), (1, 5)])
def test_a_gradients_length_does_not_grow_with_the_steps(draws, size):
    groups = draw_groups(dict.fromkeys(range(draws), size))
    assert [number for group in groups for number in group.numbers] == list(range(draws))
    assert groups[0].numbers == (0,) and len(groups) <= 1 + max(MAX_TRACED_VALUES // size, MIN_GROUPS)
    assert len(groups) == draws or draws * size > MAX_TRACED_VALUES


def test_a_group_has_the_gradient_of_a_shift_of_unit_length():
    groups = draw_groups(dict.fromkeys(range(65), MAX_TRACED_VALUES))
    noise = TracedNoise(TrialNoise(1, 0), groups)
    total = sum(noise.draw(k, MAX_TRACED_VALUES, torch.device("cpu"), torch.float32)[0, 0] for k in range(65))
    gradients = torch.autograd.grad(total, list(noise.leaves.values()))
    assert sum(each.square().sum() for each in gradients) == pytest.approx(65)
