import math

import numpy as np
import pytest
import torch
from scipy import integrate

import dqmc
from dqmc.apps.posteriors.whitening import Box, Whitening
from dqmc.networks import UNet
from dqmc.transport import DDIM, ContinuousVP, DiscreteVP, Euler, FlowTransport, Heun
from dqmc.transport.flow import Rescaling
from dqmc.transport.objectives import PREDICTIONS
from tests.exact import MixtureField, mixture_flow, random_mlp

SOLVERS = [Euler, DDIM, Heun]


def difference_log_det(transport, z, h=1e-6):
    steps = h * torch.eye(z.numel(), dtype=torch.float64).view(-1, *z.shape)
    return torch.linalg.slogdet((transport(z + steps) - transport(z - steps)).flatten(1) / (2 * h))[1].item()


def assert_exact_log_det(transport):
    z = dqmc.randn(2, transport.latent_shape, dtype=torch.float64, seed=0)
    x, log_det, _ = transport.with_log_det(z)
    torch.testing.assert_close(x, transport(z))
    assert log_det.tolist() == pytest.approx([difference_log_det(transport, point) for point in z], abs=1e-5)


def test_the_continuous_schedule_integrates_its_beta():
    schedule = ContinuousVP()
    alpha, sigma = schedule.scales_at(0.37)
    assert alpha == pytest.approx(math.exp(-integrate.quad(schedule.beta, 0, 0.37)[0] / 2))
    assert (alpha**2 + sigma**2, schedule.beta(0), schedule.beta(1)) == pytest.approx((1, 0.1, 20))


def test_the_discrete_schedule_is_diffusers():
    from diffusers import DDPMScheduler

    schedule = DiscreteVP()
    times = schedule.training_times((torch.arange(1000, dtype=torch.float64) + 0.5) / 1000)
    np.testing.assert_allclose(schedule.scales(times)[0] ** 2, DDPMScheduler().alphas_cumprod, rtol=1e-4)
    assert schedule.scales_at(0) == (1, 0)
    slope = 2 * math.log(schedule.scales_at(0.4 - 1e-6)[0] / schedule.scales_at(0.4)[0]) / 1e-6
    assert schedule.beta(0.4) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("schedule", [ContinuousVP(), DiscreteVP()], ids=repr)
@pytest.mark.parametrize(("solver", "order"), [(Euler, 1), (DDIM, 1), (Heun, 2)])
def test_solvers_reach_the_gaussian_flow_at_their_order(solver, order, schedule):
    mean, std, z = torch.tensor([1.0, -2.0]).double(), 0.5, dqmc.randn(8, 2, dtype=torch.float64, seed=0)
    alpha, sigma = schedule.scales_at(1)
    stretch = std / math.hypot(alpha * std, sigma)
    errors = []
    for steps in (25, 50):
        x, log_det, _ = mixture_flow([mean.tolist()], std, solver(steps), schedule=schedule).with_log_det(z)
        errors.append((x - mean - stretch * (z - alpha * mean)).abs().max().item())
    assert math.log2(errors[0] / errors[1]) > order - 0.25
    assert log_det.tolist() == pytest.approx([2 * math.log(stretch)] * 8, abs=0.15)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_prediction_describes_the_same_flow(solver):
    z = dqmc.randn(8, 2, dtype=torch.float64, seed=0)
    first, *others = (mixture_flow([[2, 1], [-1, 0]], 0.7, solver(6), prediction)(z) for prediction in PREDICTIONS)
    for other in others:
        torch.testing.assert_close(other, first)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("kind", ["mlp", "bounded", "unet", "foreign"])
def test_log_det_matches_finite_differences_of_the_whole_map(solver, conditional, kind):
    shape = (1, 4, 2) if kind == "unet" else (3,)
    condition_shape = shape if conditional else None
    torch.manual_seed(0)
    network = {
        "mlp": lambda: random_mlp(shape, condition_shape),
        "bounded": lambda: random_mlp(shape, condition_shape, bound=0.2),
        "unet": lambda: UNet(shape, condition_shape, width=4, multipliers=(1, 2), blocks=1, groups=1).double(),
        "foreign": lambda: MixtureField([[1, 0, 2], [0, -1, 0]]),
    }[kind]()
    options = {"prediction": "drift", "solver": solver(3), "condition_shape": condition_shape, "dtype": torch.float64}
    transport = FlowTransport(network, shape, **options)
    assert_exact_log_det(transport.given(torch.ones(shape)) if conditional else transport)


def test_log_det_includes_the_change_of_coordinates():
    box = Box([0.0, None, -1.0, None], [None, 2.0, 3.0, None])
    free = dqmc.randn(64, 4, dtype=torch.float64, seed=0) @ torch.arange(16.0).view(4, 4).sin().double() + dqmc.randn(
        64, 4, seed=1
    )
    whitening = Whitening.of(free / 3, box)
    white = whitening.encode(box.decode(free / 3))
    torch.testing.assert_close(white.T.cov(), torch.eye(4).double())
    for coordinates in (whitening, Rescaling(scale=3.0, offset=1.0)):
        options = {"prediction": "drift", "solver": Euler(3), "coordinates": coordinates, "dtype": torch.float64}
        assert_exact_log_det(FlowTransport(random_mlp((4,)), 4, **options))


def test_rounding_never_puts_a_sample_on_a_bound():
    box = Box([0.0, 0.0], [None, 1.0])
    x = box.inside(box.decode(torch.tensor([[-200.0, 50.0]])))
    assert x[0, 0] > 0
    assert x[0, 1] < 1


def test_a_condition_moves_the_samples():
    options = {"prediction": "drift", "solver": Heun(64), "condition_shape": (2,)}
    transport = FlowTransport(MixtureField([[0, 0]]), 2, **options)
    z = dqmc.randn(256, 2, seed=0)
    assert transport.given(torch.tensor([2.0, -1.0]))(z).mean(0).tolist() == pytest.approx([2, -1], abs=0.03)
    with pytest.raises(dqmc.DqmcError, match="given"):
        transport(z)
    with pytest.raises(dqmc.DqmcError, match=r"shape \(2,\)"):
        transport.given(torch.zeros(3))


def test_bfloat16_is_close_and_refuses_weights():
    transport = FlowTransport(random_mlp((3,)).float(), 3, prediction="drift", solver=Euler(4))
    fast, z = transport.accelerated(precision="bfloat16"), dqmc.randn(8, 3, seed=0)
    assert 0 < (fast(z) - transport(z)).abs().max() < 0.05
    with pytest.raises(dqmc.DqmcError, match="precision=float32"):
        fast.with_log_det(z)


def test_a_failed_compilation_falls_back(monkeypatch):
    def no_compiler(*inputs):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda function, **options: no_compiler)
    transport, z = mixture_flow([[1, 1]]), dqmc.randn(4, 2, seed=0)
    with pytest.warns(dqmc.DqmcWarning, match="no C.. compiler"):
        assert torch.equal(transport.accelerated(compile=True)(z), transport(z))


@pytest.mark.parametrize("solver", SOLVERS)
def test_sampling_keeps_every_tensor_on_the_networks_device(solver):
    # The meta device refuses to mix with CPU tensors, as a GPU does.
    network = UNet((1, 4, 4), (2, 4, 4), width=4, multipliers=(1, 2), blocks=1, groups=1).to("meta")
    coordinates = Rescaling(baseline=[[0.5, 0.5]])
    transport = FlowTransport(network, (1, 4, 4), solver=solver(2), coordinates=coordinates, condition_shape=(2, 4, 4))
    assert transport.given(torch.zeros(2, 4, 4))(dqmc.randn(2, (1, 4, 4), seed=0)).device.type == "meta"
