"""`network_calls` against a count of what the network was really given."""

from dataclasses import dataclass

import pytest
import torch
from torch import nn

import dqmc
from dqmc.transport import DDPM, Euler, FlowTransport, Heun, Solver

pytestmark = pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")


class Counting(nn.Module):
    rows = 0

    def forward(self, x, t):
        self.rows += len(x)
        return 0.3 * x.sin()


@dataclass(frozen=True)
class Midpoint(Solver):
    def step(self, model, x, t, s):
        halfway = x + (s - t) / 2 * model.velocity(x, t)
        return x + (s - t) * model.velocity(halfway, (t + s) / 2)


@pytest.fixture(autouse=True)
def without_trials(monkeypatch):
    monkeypatch.setattr(FlowTransport, "verify", lambda *_: None)


@pytest.mark.parametrize("solver", [Euler(12), Heun(12), DDPM(12), Midpoint(12)], ids=repr)
@pytest.mark.parametrize(
    "options",
    [{}, {"control_steps": 3}, {"control_steps": [1, 3]}, {"sampler": "lhs", "abs_tol": 1e-9, "max_n": 256}],
    ids=str,
)
def test_an_estimate_counts_its_network_calls(solver, options):
    transport = FlowTransport(network := Counting(), 2, prediction="v", solver=solver)
    result = dqmc.estimate(lambda x: x[:, 0], transport, **{"n": 64, "replicates": 8, "sampler": "sobol"} | options)
    assert result.network_calls == network.rows
    assert (result.cost == network.rows) == isinstance(solver, Euler | DDPM)


def test_ensembles_and_tails_count_them_too():
    transport = FlowTransport(network := Counting(), 2, prediction="v", solver=Heun(4))
    assert dqmc.ensemble(transport, n=8, replicates=2).run.network_calls == network.rows == 16 * 7
    tail = dqmc.tail(lambda x: x[:, 0], transport, probability=0.01, n=32, replicates=4)
    assert tail.probability().network_calls == tail.network_calls == 7 * tail.samples


def test_a_step_of_a_sampling_function_counts_one():
    transport = dqmc.from_sampler(lambda n, steps: torch.randn(n), steps=5)
    assert dqmc.estimate(lambda x: x, transport, n=8, replicates=2).network_calls == 80
