import pytest
import torch

import dqmc
from dqmc.estimators.integrand import Integrand
from dqmc.estimators.tuning import gradient_directions, jacobian_directions
from dqmc.tasks import GaussianMixture
from tests.exact import mixture_flow, squared_norm, standard_normal


def test_the_jacobian_finds_the_direction_between_the_modes():
    axis = torch.tensor([2.0, -1.0, 0.0, 2.0]).double() / 3
    flow = mixture_flow([(3 * axis).tolist(), (-3 * axis).tolist()])
    assert (jacobian_directions(Integrand(squared_norm, flow), 256, 0)[0] @ axis).abs() > 0.999


def test_a_gradient_rotation_pays_on_a_ridge_in_high_dimension():
    axis = torch.ones(3000) / 3000**0.5
    transport = dqmc.from_callable(lambda z: z, 3000)

    def ridge(x):
        return (x @ axis).cos()

    assert gradient_directions(Integrand(ridge, transport), 64, 0).shape == (1, 3000)
    plain, rotated = (dqmc.estimate(ridge, transport, n=128, rotation=name) for name in ("none", "gradient"))
    assert rotated.stderr < plain.stderr / 5
    assert abs(rotated.value - torch.e**-0.5) < 4 * rotated.stderr
    assert (plain.pilot_evaluations, rotated.pilot_evaluations) == (0, 256)


@pytest.mark.parametrize("control_steps", [None, 2])
def test_the_stated_cost_of_a_rotation_is_what_the_network_was_asked(control_steps):
    flow, rows = mixture_flow([[1.0, 0.0, 1.0]]), []
    flow.network.register_forward_pre_hook(lambda network, inputs: rows.append(len(inputs[0])))

    def stated_and_counted(rotation):
        rows.clear()
        result = dqmc.estimate(squared_norm, flow, n=64, rotation=rotation, control_steps=control_steps)
        return torch.tensor([result.cost, result.network_calls, sum(rows)])

    added = stated_and_counted("gradient") - stated_and_counted("none")
    assert added.tolist() == [256 * (control_steps or 8)] * 3


@pytest.mark.parametrize("means", [[[3, 3], [-3, -3]], [[4, -1], [-2, 1]]])
def test_the_automatic_choice_beats_the_published_recipe(means):
    task, flow = GaussianMixture(means), mixture_flow(means)
    options = {"log_prob": task.log_prob, "normalized": True}
    recipe = dqmc.estimate(squared_norm, flow, sampler="sobol", base="gaussian", rotation="none", **options)
    tuned = dqmc.estimate(squared_norm, flow, **options)
    assert tuned.stderr < recipe.stderr / 4
    assert abs(tuned.value - task.quantities(None).exact[0]) < 4 * tuned.stderr
    assert 0 < tuned.pilot_evaluations < 0.2 * 16 * 4096


def test_the_pilot_keeps_the_default_where_nothing_helps():
    transport = dqmc.from_callable(lambda z: z, 10, invertible=True)
    options = {"log_prob": standard_normal, "n": 1024}
    automatic = dqmc.estimate(lambda x: x, transport, **options)
    default = dqmc.estimate(lambda x: x, transport, sampler="sobol", base="gaussian", rotation="none", **options)
    assert automatic.pilot_evaluations > 0
    assert torch.equal(automatic.values, default.values)  # which also shows that the pilot has its own stream
