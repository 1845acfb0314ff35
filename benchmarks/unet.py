"""Sampling speed of the 128.8M U-Net, and what the Sobol' latents add to the small vorticity study."""

import copy
import math
from collections.abc import Iterator

import torch

import dqmc
from benchmarks.measuring import Line, side_by_side
from dqmc.networks import UNet
from dqmc.precision import has_native_bfloat16
from dqmc.transport import DDIM, DiscreteVP, FlowTransport

SHAPE = (5, 128, 64)


def flow(network: UNet) -> FlowTransport:
    transport = FlowTransport(network, SHAPE, schedule=DiscreteVP(), solver=DDIM(5), condition_shape=SHAPE)
    return transport.given(torch.zeros(SHAPE))


def run() -> Iterator[Line]:
    network, z = UNet(SHAPE, SHAPE), dqmc.randn(4, SHAPE)
    plain = copy.deepcopy(network).to(memory_format=torch.contiguous_format)
    # The network turns its input to channels-last; the baseline turns it back.
    plain.down[0].register_forward_pre_hook(lambda layer, inputs: inputs[0].contiguous())
    variants = {"eager": flow(plain), "channels-last": flow(network)}
    if has_native_bfloat16(torch.device("cpu")):
        variants["bfloat16"] = flow(network).accelerated(precision="bfloat16")
    seconds = side_by_side({name: lambda model=model: model(z) for name, model in variants.items()}, rounds=2)
    note = f"{seconds['eager'] / len(z):.2f} s a sample in eager float32"
    yield Line("channels-last float32 over eager float32", seconds["eager"] / seconds["channels-last"], note)
    if "bfloat16" in seconds:
        yield Line("bfloat16 over channels-last float32", seconds["channels-last"] / seconds["bfloat16"], at_least=1.8)
        yield Line("bfloat16 over eager float32", seconds["eager"] / seconds["bfloat16"], at_least=1.8)

    small = flow(UNet(SHAPE, SHAPE, width=32, multipliers=(1, 2, 3), blocks=1, attention=False, groups=8, patch=2))
    bank = dqmc.randn(32, SHAPE)
    calls = {"bank": lambda: dqmc.randn(32, math.prod(SHAPE)), "context": lambda: [small(z) for z in bank.split(8)]}
    seconds = side_by_side(calls, rounds=3)
    share = 100 * seconds["bank"] / (4 * seconds["context"])
    yield Line("blocked latents, % of the small study's time (4 contexts)", share, at_most=1)
