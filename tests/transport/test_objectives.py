"""Every objective under every solver, with the exact network for a mixture of Gaussians."""

import math
from dataclasses import dataclass

import diffusers
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dqmc
from dqmc.transport import (
    DDIM,
    DDPM,
    DPM,
    EDM,
    Denoising,
    Diffusion,
    DiscreteVP,
    Euler,
    FlowMatching,
    FlowTransport,
    Heun,
    Schedule,
    Solver,
)
from tests.exact import random_mlp, squared_norm
from tests.transport.test_flow import assert_exact_log_det

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@dataclass(frozen=True)
class Bent(Schedule):
    """Neither straight nor of constant variance."""

    def scales(self, t):
        return 1 - t**2, 3 * t

    def training_times(self, u):
        return u


OBJECTIVES = [Denoising(), FlowMatching(), EDM(2.0), Denoising(Bent(), "sample")]


class Exact(torch.nn.Module):
    """For equal parts of N(mean, std^2 I), or for the one that a one-hot condition picks.

    Each kind of output is written as its paper defines it, and not through the objective's coefficients.
    """

    def __init__(self, objective, means, std=1.0):
        super().__init__()
        self.objective, self.std = objective, std
        self.means = torch.nn.Parameter(torch.tensor(means, dtype=torch.float64), requires_grad=False)

    def denoise(self, x, alpha, sigma, condition):
        offsets, variance = x[:, None] - alpha * self.means, (alpha * self.std) ** 2 + sigma**2
        shares = (-offsets.square().sum(-1) / (2 * variance)).softmax(1)
        if condition is not None:
            shares = torch.where(condition.any(1, keepdim=True), condition, shares)
        sample = (shares[..., None] * (self.means + alpha * self.std**2 * offsets / variance)).sum(1)
        return sample, (x - alpha * sample) / sigma

    def forward(self, x, time, condition=None):
        t = time[0].item()
        if isinstance(self.objective, EDM):
            d = self.objective.sigma_data
            sigma = 2 * d * 0.002 * (80 / 0.002) ** t
            c_skip, c_out, c_in = d**2 / (sigma**2 + d**2), sigma * d / math.hypot(sigma, d), 1 / math.hypot(sigma, d)
            return (self.denoise(x / c_in, 1, sigma, condition)[0] - c_skip * x / c_in) / c_out
        alpha, sigma = (1 - t, t) if isinstance(self.objective, FlowMatching) else self.objective.scales_at(t)
        sample, noise = self.denoise(x, alpha, sigma, condition)
        if isinstance(self.objective, FlowMatching):
            return noise - sample
        return {"sample": sample, "noise": noise, "v": alpha * noise - sigma * sample}[self.objective.prediction]


def exact(objective, solver, means=((1.0, -2.0),), std=1.0, **options):
    network = Exact(objective, means, std)
    return FlowTransport(network, len(means[0]), objective=objective, solver=solver, dtype=torch.float64, **options)


Z = dqmc.randn(8, 2, dtype=torch.float64, seed=0)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
@pytest.mark.parametrize(("solver", "order"), [(Euler, 1), (DDIM, 1), (Heun, 2), (DPM, 2)])
def test_every_solver_reaches_every_objectives_gaussian_flow_at_its_order(objective, solver, order):
    mean, (alpha, sigma) = torch.tensor([1.0, -2.0]).double(), objective.scales_at(1)
    expected = mean + 2 * (objective.latent_scale * Z - alpha * mean) / math.hypot(2 * alpha, sigma)
    errors = [(exact(objective, solver(k, "quadratic"), std=2.0)(Z) - expected).abs().max() for k in (100, 200)]
    assert math.log2(errors[0] / errors[1]) > order - 0.3 and errors[1] < 0.25


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_ancestral_sampling_has_the_datas_variance(objective):
    x = dqmc.ensemble(exact(objective, DDPM(200), std=2.0), n=1024, replicates=2).samples
    assert x.reshape(-1, 2).std(0).tolist() == pytest.approx([2, 2], rel=0.07)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
@pytest.mark.parametrize("solver", [Euler, Heun, DDIM, DPM])
def test_the_log_determinant_is_exact(objective, solver):
    options = {"objective": objective, "solver": solver(4), "dtype": torch.float64}
    assert_exact_log_det(exact(objective, solver(4), [[1, 0, 2], [0, -1, 0]]))
    guided = FlowTransport(random_mlp((3,), (2,)), 3, condition_shape=[2], can_be_guided=True, **options)
    assert_exact_log_det(guided.given(torch.tensor([1.0, 0.0]), guidance=2.5))


@pytest.mark.parametrize("objective", [FlowMatching(), EDM(3.2)], ids=repr)
def test_the_mixture_gives_20_at_a_slope_near_minus_one(objective):
    model, log_prob = exact(objective, DPM(24), [[3, 3], [-3, -3]]), dqmc.tasks.GaussianMixture().log_prob
    plain = {"sampler": "sobol", "base": "gaussian", "rotation": "none", "normalized": True, "replicates": 48}
    results = [dqmc.estimate(squared_norm, model, log_prob=log_prob, n=n, **plain) for n in (16, 512)]
    few, many = ((result.values - 20).square().mean().sqrt() for result in results)
    assert abs(results[1].value - 20) < results[1].half_width(0.999) < 0.1
    assert math.log(many / few, 32) < -0.8


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_the_exact_network_leaves_a_residual_that_the_input_cannot_predict(objective):
    """That is what minimizing the loss means, so training and sampling agree on what the network is."""
    network, seen = Exact(objective, [[1.0]], std=2.0), []
    x, noise = dqmc.randn(4096, 2, dtype=torch.float64, seed=0).split(1, dim=1)
    for u in (0.2, 0.9):
        uniform = torch.full((4096,), u, dtype=torch.float64)
        residual = objective.residual(lambda *z: seen.append(z[0]) or network(*z), 1 + 2 * x, noise, uniform)
        assert abs(residual.mean()) < 0.01 * residual.std()
        assert abs(np.corrcoef(residual.flatten(), seen[-1].flatten())[0, 1]) < 0.01


def run_scheduler(scheduler, x, output):
    for timestep in scheduler.timesteps:
        x = scheduler.step(output(x, timestep), timestep, x).prev_sample
    return x


MIXTURE = [[2.0, 1.0], [-1.0, 0.0]]


def test_dpm_is_diffusers_multistep_solver():
    objective = Denoising(DiscreteVP(), "noise")
    scheduler = diffusers.DPMSolverMultistepScheduler(timestep_spacing="trailing")
    scheduler.set_timesteps(20)
    network = Exact(objective, MIXTURE, 0.5)
    theirs = run_scheduler(scheduler, Z, lambda x, step: network(x.double(), (step[None].double() + 1) / 1000))
    torch.testing.assert_close(exact(objective, DPM(20), MIXTURE, 0.5)(Z), theirs.double(), atol=2e-4, rtol=0)


def test_flow_matching_is_diffusers_euler_scheduler():
    scheduler, network = diffusers.FlowMatchEulerDiscreteScheduler(), Exact(FlowMatching(), MIXTURE, 0.5)
    scheduler.set_timesteps(sigmas=np.linspace(1, 0.1, 10))
    theirs = run_scheduler(scheduler, Z, lambda x, step: network(x.double(), step[None].double() / 1000))
    torch.testing.assert_close(exact(FlowMatching(), Euler(10), MIXTURE, 0.5)(Z), theirs, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("solver", "scheduler"), [(Euler, diffusers.EDMEulerScheduler), (DPM, diffusers.EDMDPMSolverMultistepScheduler)]
)
def test_edm_is_diffusers(solver, scheduler):
    network, scheduler = random_mlp((2,), scale=0.5), scheduler()
    scheduler.set_timesteps(18)

    def output(x, c_noise):
        time = (4 * c_noise[None].double() - math.log(0.002)) / math.log(80 / 0.002)
        return network(scheduler.scale_model_input(x, c_noise).double(), time.expand(len(x)))

    ours = FlowTransport(network, 2, objective="edm", solver=solver(18), dtype=torch.float64)(Z)
    torch.testing.assert_close(ours, run_scheduler(scheduler, 80 * Z, output).detach().double(), atol=2e-4, rtol=0)


@given(st.floats(0.01, 1), st.sampled_from(OBJECTIVES))
def test_the_two_predictions_add_up_to_the_input(t, objective):
    sample, noise = Diffusion(lambda x, time: x.sin() + time, objective).denoise(Z, t)
    alpha, sigma = objective.scales_at(t)
    torch.testing.assert_close(alpha * sample + sigma * noise, Z)


def test_edm_measures_the_data_and_scales_with_it():
    objective = EDM().for_data(5 * dqmc.randn(512, 4, seed=0))
    assert (objective.sigma_data, objective.latent_scale) == (5, 800)
    assert EDM(0.5).for_data(Z).sigma_data == 0.5
    sigma = objective.scales(objective.training_times((torch.arange(999).double() + 0.5) / 999))[1]
    assert ((sigma / 10).log().mean().item(), sigma.log().std().item()) == pytest.approx((-1.2, 1.2), abs=0.01)


def test_paths_that_cannot_be_sampled_are_refused():
    class Backwards(Bent):
        def scales(self, t):
            return t, 1 - t

    with pytest.raises(dqmc.DqmcError, match="from the data, at t = 0"):
        exact(Denoising(Backwards()), Euler())
    with pytest.raises(dqmc.DqmcError, match="Predict v"):
        exact(Denoising(Bent(), "noise"), Euler())(Z)


# Classes and guidance.

CLASSES = {"condition_shape": [3], "classes": {"cat": 50, "dog": 30, "eel": 20}, "can_be_guided": True}


def animals(solver=None, **options):
    return exact(FlowMatching(), solver or Heun(24), [[-4.0], [0.0], [4.0]], 0.5, **CLASSES | options)


def test_a_class_by_its_name_or_its_number():
    z = dqmc.randn(256, 1, dtype=torch.float64, seed=0)
    assert animals().given("eel")(z).mean().item() == pytest.approx(4, abs=0.01)
    assert torch.equal(animals().given(torch.tensor(2))(z), animals().given("eel")(z))
    by_numbers = animals(classes={"1": 1, "2": 1, "3": 0})
    assert torch.equal(by_numbers.given(1)(z), animals().given("cat")(z))
    for model, label, message in [
        (by_numbers, 0, "from: 1, 2"),
        (by_numbers, 3, "no class"),
        (animals(), "dgo", "dog"),
    ]:
        with pytest.raises(dqmc.DqmcError, match=message):
            model.given(label)


@pytest.mark.parametrize("sampler", ["sobol", "lhs", "mirrored"])
def test_classes_come_in_their_shares_and_are_stratified(sampler):
    result = dqmc.estimate(lambda x: torch.cat([x < -2, x > 2], 1), animals(Euler(8)), n=256, sampler=sampler)
    assert (result.values - torch.tensor([0.5, 0.2])).abs().max() < 0.02  # independent draws scatter by 0.03
    assert result.stratified_share == 1


def test_guidance_extrapolates_from_the_unconditional_output_at_twice_the_calls():
    model, x, one = animals(Euler(1)), Z[:, :1], torch.ones(8).double()
    conditional, none = (model.network(x, one, torch.tensor([row] * 8).double()) for row in ([0, 0, 1], [0, 0, 0]))
    torch.testing.assert_close(model.given("eel", guidance=3)(x), x - (none + 3 * (conditional - none)))
    assert [animals(DPM(5)).given(guidance=scale).calls_per_sample() for scale in (1, 2)] == [5, 10]
    with pytest.raises(dqmc.DqmcError, match="label_dropout"):
        animals(can_be_guided=False).given("eel", guidance=2)
    with pytest.raises(dqmc.DqmcError, match="one class"):
        dqmc.estimate(squared_norm, model, log_prob=lambda x: -squared_norm(x))


# Users' solvers.


@dataclass(frozen=True)
class AdamsBashforth(Solver):
    def memory(self, model):
        return model.history

    def step(self, model, x, t, s):
        slope, memory = model.velocity(x, t), self.memory(model)
        mixed = slope if t == 1 else 1.5 * slope - 0.5 * memory["slope"]
        memory["slope"] = slope
        return x + (s - t) * mixed


def test_a_solvers_history_gets_exact_weights_and_any_other_memory_is_refused():
    assert_exact_log_det(exact(FlowMatching(), AdamsBashforth(5), MIXTURE))
    hidden = {}

    class Hiding(AdamsBashforth):
        def memory(self, model):
            return hidden

    with pytest.raises(dqmc.DqmcError, match=r"model\.history"):
        dqmc.estimate(squared_norm, exact(FlowMatching(), Hiding(5), MIXTURE), log_prob=lambda x: -squared_norm(x))


def test_a_solver_that_draws_noise_is_told_to_say_so():
    class Noisy(Euler):
        def step(self, model, x, t, s):
            return x + model.fresh_noise(x)

    with pytest.raises(dqmc.DqmcError, match="adds_noise = True"):
        dqmc.estimate(squared_norm, exact(FlowMatching(), Noisy(3)))
    Noisy.adds_noise = True
    assert dqmc.estimate(squared_norm, exact(FlowMatching(), Noisy(3)), n=256).value == pytest.approx(8, rel=0.05)


def test_a_schedule_in_float32_has_its_rates_and_a_solver_sees_the_schedule():
    class Rounded(Bent):
        def scales(self, t):
            return super().scales(t.float())

    assert Denoising(Rounded()).rates_at(0.7) == pytest.approx((-1.4, 3), rel=1e-3)

    class Looking(Euler):
        def step(self, model, x, t, s):
            return x * model.schedule.beta_start * (model.prediction == "v")

    model = FlowTransport(random_mlp((2,)), 2, schedule=DiscreteVP(), prediction="v", solver=Looking(1))
    torch.testing.assert_close(model(Z), 1e-4 * Z.float())
