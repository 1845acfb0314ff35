import numpy as np
import pytest
import scoringrules
import torch
from torch import nn

from dqmc.estimators import Plain
from dqmc.estimators.plan import Plan, run_here
from dqmc.samplers import IID, BlockedSobol, LatinHypercube
from dqmc.studies import Stability
from dqmc.tasks.vorticity import Vorticity
from dqmc.transport import Euler, FlowTransport
from dqmc.transport.flow import Rescaling


class Still(nn.Module):
    def forward(self, x, t, condition):
        return torch.zeros_like(x)


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return Vorticity(tmp_path_factory.mktemp("cache"), grid=(32, 17), frames=10)


@pytest.fixture(scope="module")
def transport(task):
    """Its members are the last coarse frame plus half the latent."""
    coordinates = Rescaling(scale=0.5, baseline=[[0, 0, 1, 0, 0]] * 5)
    options = {"prediction": "velocity", "solver": Euler(1), "coordinates": coordinates, "condition_shape": task.shape}
    return FlowTransport(Still(), task.shape, **options)


def test_streamed_figures_equal_a_direct_computation(task, transport):
    plan = Plan(BlockedSobol(1000), Plain(), n=16, replicates=3, batch_size=5)
    findings = Stability(contexts=3).run(task, transport, plan, run_here, False)
    contexts = task.contexts(3, False)
    banks = torch.stack(
        [plan.replicate_points(r).points(0, transport.dim, transport.device).normal() for r in range(3)]
    )
    members = torch.stack([c.condition[2] + banks.view(3, 16, *task.shape).double() / 2 for c in contexts]).numpy()
    truth = np.stack([context.truth for context in contexts])
    maer = np.abs(members.mean(2) - truth[:, None]).mean((-2, -1)) / np.abs(truth).mean((-2, -1))[:, None]

    assert len(findings.rows) == 15
    for lead, row in enumerate(findings.rows[:5]):
        assert (row["quantity"], row["lead"]) == ("maer", lead / 4)
        np.testing.assert_allclose(row["values"], maer[..., lead], rtol=1e-5)
        assert row["rsd"] == pytest.approx(np.sqrt(maer[..., lead].var(1, ddof=1).mean()), rel=1e-2)
    deviations = members.mean(2) - members.mean((1, 2))[:, None]
    squares = 3 / 2 * np.square(deviations).mean((2, 3, 4))
    np.testing.assert_allclose(np.square(findings.summary["field_distances"]), squares, rtol=1e-3)
    shown = findings.summary["shown_context"]
    np.testing.assert_allclose(findings.arrays["spread"], members[shown, 0].std(0, ddof=1), rtol=1e-4)
    errors = np.abs(members[shown, 0] - truth[shown])
    np.testing.assert_allclose(findings.arrays["error_deviation"], errors.std(0, ddof=1), rtol=1e-3)
    seconds = findings.summary["seconds_per_context"]
    assert 0 < seconds["denoiser"] < seconds["online"] < seconds["full"]


def test_the_iid_field_variance_is_the_member_variance_over_n(task, transport):
    findings = Stability(contexts=1).run(task, transport, Plan(IID(), Plain(), n=8, replicates=8), run_here, False)
    np.testing.assert_allclose(findings.summary["field_variance"], 0.25 / 8, rtol=0.1)


def test_the_crps_and_the_spread_skill_ratio_are_the_models_own(task, transport):
    findings = Stability(contexts=2).run(
        task, transport, Plan(LatinHypercube(), Plain(), n=4, replicates=8), run_here, False
    )
    errors = np.stack([context.truth - context.condition[2] for context in task.contexts(2, False)])
    for lead, row in enumerate(findings.summary["calibration"]):
        crps = scoringrules.crps_normal(errors[:, lead], 0.0, 0.5).mean()
        assert abs(row["crps"] - crps) < 5 * row["crps_stderr"] < 0.02 * crps
        assert row["spread_skill"] == pytest.approx(0.5 / np.sqrt(np.mean(errors[:, lead] ** 2)), rel=0.02)
