import pytest
import torch
from torch.func import jacrev, vmap

import dqmc
from dqmc.networks import UNet, mlp
from dqmc.transport import ContinuousVP, Diffusion
from tests.exact import random_mlp

SMALL = {"width": 8, "multipliers": (1, 2), "blocks": 1, "groups": 4}


def test_the_published_unet_has_the_published_size():
    with torch.device("meta"):
        network, x = UNet((5, 128, 64), (5, 128, 64)), torch.empty(2, 5, 128, 64)
        assert network(x, torch.empty(2), x).shape == x.shape
    assert sum(parameter.numel() for parameter in network.parameters()) == 128_808_901


@pytest.mark.parametrize("bound", [None, 0.3])
def test_forward_tangents_are_autograds_jacobian(bound, monkeypatch):
    monkeypatch.setattr(mlp, "CPU_CHUNK_VALUES", 200)
    network = random_mlp((3,), (2,), bound=bound)
    x, t, condition = (
        dqmc.randn(8, 3, seed=0).double(),
        torch.linspace(0.1, 1, 8).double(),
        dqmc.randn(8, 2, seed=0).double(),
    )
    value, jacobian = network.value_and_jacobian(x, t, condition)
    torch.testing.assert_close(value, network(x, t, condition))
    torch.testing.assert_close(
        jacobian, vmap(jacrev(lambda *row: network(*(a[None] for a in row))[0]))(x, t, condition)
    )


def test_the_bounded_field_is_bounded_far_out_and_near_time_zero():
    far = 1e6 * dqmc.randn(16, 2, seed=0).double()
    for bound in (None, 2.0):
        network = random_mlp((2,), bound=bound)
        model = Diffusion(lambda x, t, network=network: network(x, x.new_full((16,), t)), ContinuousVP(), "drift")
        fastest = max(model.velocity(far, t).abs().max() for t in (1e-12, 0.3, 1.0))
        assert (fastest <= 20 / 2 * 2.0) == (bound is not None)


def test_one_shared_time_equals_a_time_for_each_row():
    network, x = UNet((1, 8, 8), patch=2, **SMALL).eval(), dqmc.randn(4, (1, 8, 8), seed=0)
    torch.testing.assert_close(network(x, torch.tensor([0.3]).expand(4)), network(x, torch.full((4,), 0.3)))


def test_activation_checkpointing_keeps_the_gradients():
    gradients = []
    for recompute in (False, True):
        torch.manual_seed(0)
        network = UNet((1, 8, 8), dropout=0.5, checkpoint_activations=recompute, **SMALL)
        network(dqmc.randn(2, (1, 8, 8), seed=0), torch.tensor([0.2, 0.7])).square().sum().backward()
        gradients.append([parameter.grad for parameter in network.parameters()])
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(("shape", "message"), [((2,), "network=mlp")])
def test_a_grid_that_does_not_fit_is_refused(shape, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        UNet(shape)
