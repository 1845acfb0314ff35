"""The arithmetic that a network runs in."""

import hashlib
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import torch

from dqmc.errors import check_choice

PRECISIONS = ("float32", "bfloat16", "auto")


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 is faster than float32 here; where it is emulated, it is far slower."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # PyTorch has no public test of this in all the versions that we support.
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return device.type == "cpu" and probe is not None and bool(probe())


def uses_bfloat16(precision: str, device: torch.device) -> bool:
    check_choice("precision", precision, PRECISIONS)
    return precision == "bfloat16" or (precision == "auto" and has_native_bfloat16(device))


def kernels_key(device: torch.device, batch_size: int | None) -> str | None:
    """A hash of what chooses the kernels, so that equal keys mean equal rounding. None if cuDNN chooses by timing."""
    if torch.backends.cudnn.benchmark:
        return None
    switches: list[Any] = [switch.fp32_precision for switch in _newer_switches()]
    switches = switches or [torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32]
    processor = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.node()
    facts = device.type, processor, torch.__version__, torch.get_num_threads(), switches, batch_size
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Real float32, whatever the process has chosen: no autocast, TF32 or bfloat16 products.

    Their rounding is the same in every replicate, so it would bias importance weights unseen.
    """
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        # PyTorch has an older and a newer set of switches. The older write to the newer, and refuse to be read
        # once the two disagree.
        switches = _newer_switches()
        for switch in switches:
            stack.callback(_restore, switch, switch.fp32_precision)
        with suppress(RuntimeError):
            if (matmul := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            if device.type == "cuda" and torch.backends.cudnn.allow_tf32:
                stack.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
                torch.backends.cudnn.allow_tf32 = False
        for switch in switches:
            on_cudnn = any(switch is getattr(torch.backends.cudnn, name, None) for name in ("conv", "rnn"))
            if switch.fp32_precision not in ("none", "ieee") and (device.type == "cuda" or not on_cudnn):
                switch.fp32_precision = "ieee"
        yield


@cache
def _newer_switches() -> list[Any]:
    backends = (torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn)
    found = [getattr(backend, name, None) for backend in backends for name in ("matmul", "conv", "rnn")]
    return [switch for switch in found if hasattr(switch, "fp32_precision")]


def _restore(switch: Any, value: str) -> None:
    if switch.fp32_precision != value:
        switch.fp32_precision = "none"  # it may only have followed the process-wide switch
        if switch.fp32_precision != value:
            switch.fp32_precision = value
