"""Whether a network can be built."""

import torch

from dqmc.limits import check_memory


def check_weights(count: int) -> None:
    """About `count` weights, on the default device. Training keeps four more copies of them.

    A network on the meta device only waits for a checkpoint's weights, so they may fill the memory.
    """
    example = torch.empty(0, device=None)  # get_default_device misses `with device:` in older versions of torch
    what, cure = f"A network of about {count:,} weights", "Lower network.width or network.blocks."
    check_memory(what, count * example.itemsize, cure, device=example.device, may_fill=example.is_meta)
