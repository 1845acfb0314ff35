"""What differs between devices: float64, memory, and the price of reading a value back."""

from contextlib import suppress
from functools import cache

import torch
from torch import Tensor, nn

CPU = torch.device("cpu")
ASSUMED_MEMORY = 8 * 2**30


@cache
def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def to_host(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the CPU. Each read stalls an accelerator, so they travel as one block of bytes."""
    away = [tensor.detach() for tensor in tensors if tensor.device != CPU]
    if not away:
        return list(tensors)
    pieces = [tensor.to(away[0].device).contiguous().view(-1).view(torch.uint8) for tensor in away]
    arrived = iter(torch.cat(pieces).cpu().split([len(piece) for piece in pieces]))
    return [t if t.device == CPU else next(arrived).clone().view(t.dtype).view(t.shape) for t in tensors]


def batch_scale(device: torch.device) -> int:
    """How many times larger a batch is here than on a CPU: about one for each GiB of the device's memory."""
    if device.type == "cpu":
        return 1
    properties = getattr(torch.get_device_module(device), "get_device_properties", None)
    return max(getattr(properties and properties(device), "total_memory", ASSUMED_MEMORY) >> 30, 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA raises the dedicated error; MPS and the CPU's allocator say it in words."""
    said = isinstance(error, RuntimeError) and any(
        words in str(error) for words in ("out of memory", "allocate memory")
    )
    return said or isinstance(error, torch.OutOfMemoryError | MemoryError)


def lay_out_for(network: nn.Module, device: torch.device) -> nn.Module:
    """Let a network that has a preference arrange its weights for `device`."""
    if (arrange := getattr(network, "lay_out_for", None)) is not None:
        arrange(device)
    return network


def accelerators_in_use() -> set[torch.device]:
    """The current card, if this process has used one. Asking must not start CUDA in a program that runs on the CPU."""
    kind = None
    with suppress(RuntimeError):  # torch 2.6 raises where there is none
        kind = torch.accelerator.current_accelerator()
    if kind is None:
        return set()
    module = torch.get_device_module(kind)
    if not getattr(module, "is_initialized", module.is_available)():
        return set()
    return {torch.device(kind.type, getattr(module, "current_device", lambda: 0)())}
