import dataclasses

import pytest
import torch
from hydra.utils import instantiate
from torch import nn

import dqmc
from dqmc.training.checkpoint import TrainedTransport
from dqmc.training.recipe import Recipe
from dqmc.training.specs import build
from tests.training.test_loop import SPEC, run

LEAKY = {"_target_": "torch.nn.LeakyReLU", "_args_": [0.2]}


@pytest.mark.parametrize(
    "spec",
    [
        {"_target_": "torch.nn.Sequential", "_args_": [LEAKY, LEAKY | {"_args_": [0.3]}]},
        {"_target_": "torch.nn.LeakyReLU", "_args_": [0.2], "_partial_": True, "inplace": True},
        {"_target_": "builtins.dict", "_convert_": "all", "parts": {"first": LEAKY, "others": [LEAKY]}},
        {"_target_": "builtins.dict", "_convert_": "all", "_recursive_": False, "later": LEAKY},
        {"_target_": "builtins.type", "_convert_": "none", "_args_": [{"width": 3}]},
        {"_target_": "builtins.type", "_convert_": "partial", "_args_": [[1, 2]]},
    ],
)
def test_specs_are_built_as_hydra_builds_them(spec):
    ours, hydras = build(spec, trust=True), instantiate(spec)
    if "_partial_" in spec:
        ours, hydras = ours(), hydras()
    assert repr(ours) == repr(hydras)


@pytest.mark.parametrize("place", [{"_args_": [LEAKY]}, {"bound": {"deep": [LEAKY]}}])
def test_no_place_in_a_spec_imports_without_trust(place):
    with pytest.raises(dqmc.DqmcError, match="trust"):
        build({"_target_": "dqmc.networks.MLP"} | place, trust=False)


class Lazy(nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.rates = torch.linspace(0, 1, 3).tolist()
        self.layers = nn.Sequential(nn.LazyLinear(8), nn.SiLU(), nn.LazyLinear(shape[0]))

    def forward(self, x, t):
        return self.layers(torch.cat([x, t[:, None]], 1))


def test_a_network_with_lazy_layers_trains_and_loads():
    spec = dataclasses.replace(SPEC, network={"_target_": f"{__name__}.Lazy"})
    first, second = (run(Recipe(steps=3), spec) for _ in range(2))
    torch.testing.assert_close(first["weights"], second["weights"], atol=0, rtol=0)
    network = TrainedTransport(spec, first["weights"], {}, trust=True).network
    torch.testing.assert_close(dict(network.state_dict()), first["weights"])
