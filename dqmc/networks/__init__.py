"""The networks. Each is called as `network(x, t, condition=None)` and returns the shape of `x`."""

from dqmc.networks.mlp import MLP
from dqmc.networks.unet import UNet

__all__ = ["MLP", "UNet"]
