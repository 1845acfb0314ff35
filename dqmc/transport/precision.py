"""The arithmetic that a network runs in."""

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
