import os
import time

import pytest
import torch

import dqmc
from benchmarks import plain
from benchmarks.gpu import stages
from benchmarks.gpu.bench import CannotRun
from benchmarks.measuring import Line, as_aim
from dqmc.networks import MLP
from dqmc.tasks import GaussianMixture
from dqmc.transport import Euler, FlowTransport


def test_the_plain_loop_computes_what_we_do():
    torch.manual_seed(0)
    network = MLP([2], width=16)
    torch.nn.init.normal_(network.head.weight, std=0.1)
    flow, log_prob = FlowTransport(network, 2, prediction="drift", solver=Euler(8)), GaussianMixture().log_prob
    torch.manual_seed(1)
    z = torch.randn(64, 2)
    x, log_det, *_ = flow.with_log_det(z)
    weights = (log_prob(x) + log_det - dqmc.transport.Gaussian().log_prob(z)).exp()
    for density, factors in ((None, 1), (log_prob, weights)):
        torch.manual_seed(1)
        expected = (factors * x.square().sum(1)).mean().item()
        assert plain.euler_estimate(flow, 64, density) == pytest.approx(expected, rel=1e-3)


def crashing(bench):
    yield Line("before the crash", 1)
    os._exit(9)


def wrong(bench):
    yield Line("error", 2, at_most=1)


def slow(bench):
    yield as_aim(Line("speed-up", 1, at_least=2))


def needing(bench):
    raise CannotRun("It needs two cards.")


def hanging(bench):
    time.sleep(600)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "minutes", "verdicts", "passes"),
    [
        ([crashing, wrong, slow], 5, ["FAILED", "MISSED A BOUND", "passed"], False),
        ([slow, needing], 5, ["passed", "not run"], True),
        ([hanging, hanging, slow], 0.1, ["OUT OF TIME"] * 3, False),
    ],
)
def test_a_stage_goes_on_after_a_failure_and_stops_in_time(steps, minutes, verdicts, passes, tmp_path, monkeypatch):
    monkeypatch.setitem(stages.STAGES, "trial", steps)
    assert bool(stages.run_stage("trial", tmp_path, minutes, [])) != passes
    table = (tmp_path / "trial.txt").read_text()
    assert [line.strip().rpartition(",")[0] for line in table.splitlines() if line.endswith(" s")] == verdicts
    assert ("before the crash" in table) == (crashing in steps)
