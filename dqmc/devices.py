"""What differs between devices: float64, memory, and which cards there are."""

from contextlib import suppress
from functools import cache

import torch

from dqmc.errors import DqmcError, first_line

ASSUMED_MEMORY = 8 * 2**30
CPU_CHUNK_VALUES, MEMORY_PER_CHUNK_VALUE = 2**18, 1024
# In lower case. Only CUDA's own allocator raises the dedicated error.
NO_MEMORY = ("out of memory", "allocate memory", "alloc_failed", "allocation_failed")
KERNEL_LIMITS = (
    "invalid configuration argument",  # a grid of over 65,535 blocks along y or z
    "cuda error: invalid argument",  # the same, from CUDA 13 on
    "batch size exceeds",  # efficient attention
    "32-bit index",
    "32bitindexmath",
    "int_max",  # upsampling
    "numeric_limits<int32_t>::max()",
    "numeric_limits<int>::max()",
    "cudnn_status_not_supported",
    "unable to find an engine",
    "unable to find a valid cudnn algorithm",
)
# After these, every call on the card fails.
FATAL = ("device-side assert triggered", "illegal memory access", "illegal instruction", "launch failure")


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


def nearest_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    return widest_float(device) if dtype == torch.float64 else dtype


def with_index(device: torch.device | str | int) -> torch.device:
    """A device without an index means the card that is current now, and that may change."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:  # a build without CUDA asserts
        raise DqmcError(
            f'The device "{device}" cannot be used ({first_line(error)[:100]}). Give "cpu", "cuda", "cuda:1" or "mps".'
        ) from None


def memory_of(device: torch.device) -> int:
    """Of an accelerator, in bytes."""
    properties = getattr(torch.get_device_module(device), "get_device_properties", None)
    return getattr(properties and properties(device), "total_memory", ASSUMED_MEMORY)


def batch_scale(device: torch.device) -> int:
    """How many times larger a batch is here than on a CPU: about one for each GiB of the device's memory."""
    return 1 if device.type == "cpu" else max(memory_of(device) >> 30, 1)


def chunk_values(device: torch.device) -> int:
    """How many values an elementwise computation should take at a time.

    On a CPU they fit the cache. An accelerator pays for each launch, so there they and their temporaries take a few
    percent of its memory.
    """
    return CPU_CHUNK_VALUES if device.type == "cpu" else max(memory_of(device) // MEMORY_PER_CHUNK_VALUE, 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a smaller batch may cure this error: the memory is full, or a kernel's limit on sizes is passed."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return _says(error, NO_MEMORY + KERNEL_LIMITS) and not _says(error, FATAL)


def is_kernel_limit(error: BaseException) -> bool:
    """Of those errors, the ones that more memory would not cure. Some also have causes other than the batch's size."""
    return _says(error, KERNEL_LIMITS)


def _says(error: BaseException, phrases: tuple[str, ...]) -> bool:
    return isinstance(error, RuntimeError) and any(phrase in str(error).lower() for phrase in phrases)


def cards_from_current() -> list[torch.device]:
    """All cards, with the current one first; none before CUDA has started, since asking must not start it."""
    kind = None
    with suppress(RuntimeError):  # torch 2.6 raises where there is none
        kind = torch.accelerator.current_accelerator()
    if kind is None:
        return []
    module = torch.get_device_module(kind)
    if not getattr(module, "is_initialized", module.is_available)():
        return []
    current, count = getattr(module, "current_device", lambda: 0)(), module.device_count()
    return [torch.device(kind.type, (current + offset) % count) for offset in range(count)]
