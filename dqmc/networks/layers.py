"""What the networks share: the sinusoidal embedding of diffusion time, and a check of their sizes."""

import math

import torch
from torch import Tensor, nn

from dqmc.limits import check_memory

# The sinusoidal embedding of diffusion time.


class TimeEmbedding(nn.Module):
    """Times (n,) in [0, 1] to features (n, width), or (1, width) when the whole batch shares one time.

    The sinusoids' angular frequencies fall geometrically from `max_frequency` towards 0.1.
    """

    def __init__(self, width: int, hidden: int, max_frequency: float) -> None:
        super().__init__()
        self.count, self.max_frequency = width // 2, max_frequency
        self.layers = nn.Sequential(nn.Linear(2 * self.count, hidden), nn.SiLU(), nn.Linear(hidden, width))

    def forward(self, t: Tensor) -> Tensor:
        if t.stride(0) == 0:
            t = t[:1]
        fractions = torch.arange(self.count, dtype=t.dtype, device=t.device) / self.count
        angles = t[:, None] * self.max_frequency * torch.exp(-math.log(10 * self.max_frequency) * fractions)
        return self.layers(torch.cat([angles.sin(), angles.cos()], dim=1))


# Whether a network can be built.


def check_weights(count: int) -> None:
    """About `count` weights, on the default device. Training keeps four more copies of them.

    A network on the meta device only waits for a checkpoint's weights, so they may fill the memory.
    """
    example = torch.empty(0, device=None)  # get_default_device misses `with device:` in older versions of torch
    what, cure = f"A network of about {count:,} weights", "Lower network.width or network.blocks."
    check_memory(what, count * example.itemsize, cure, device=example.device, may_fill=example.is_meta)
