"""Whatever holds a user's numbers, as a tensor."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError

# Other libraries' outputs are mappings, but only this one of their fields holds the samples.
LIBRARY_OUTPUTS = {
    "images": "For a diffusers pipeline, that is pipeline(..., output_type='pt').images.",
    "sequences": "For a language model, that is model.generate(...).sequences.",
}


def as_tensor(name: str, values: Any) -> Tensor:
    """A copy of what the function `name` returned: a tensor, array, list, frame, series or PIL images."""
    parts = values if isinstance(values, list) else [values]
    if any(isinstance(part, np.ma.MaskedArray | torch.masked.MaskedTensor) for part in parts):
        raise DqmcError(
            f"{name} returned a masked array, whose hidden values would be counted. Return only the values that count."
        )
    if isinstance(values, Tensor):
        tensor = values.clone()
    elif parts and all(isinstance(part, Tensor) and part.shape == parts[0].shape for part in parts):
        tensor = torch.stack(parts)
    elif parts and all(type(part).__module__.startswith("PIL.") for part in parts):
        pictures = [part.convert("RGB") if part.mode == "P" else part for part in parts]  # "P" has a palette's indices
        # As bytes, their squares would wrap around at 255.
        tensor = _from_numpy(name, pictures if isinstance(values, list) else pictures[0]).float()
    else:
        tensor = _from_numpy(name, values)
    if tensor.is_complex():
        raise DqmcError(f"{name} returned complex numbers. Return real ones, as with torch.view_as_real.")
    return tensor


def _from_numpy(name: str, values: Any) -> Tensor:
    hint = "".join(f" {advice}" for field, advice in LIBRARY_OUTPUTS.items() if hasattr(values, field))
    refusal = DqmcError(f"{name} returned a {type(values).__name__}. Return one tensor of numbers for the batch.{hint}")
    if values is None or isinstance(values, Mapping):
        raise refusal
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufcO":
            raise refusal
        is_native = array.dtype.name in ("bool", "uint8", "int32", "int64", "float16", "float32")
        dtype = array.dtype.name if is_native else complex if array.dtype.kind == "c" else float
        return torch.from_numpy(np.array(array, dtype, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise refusal from error


def filled(values: Any) -> Any:
    """With NaN where a masked array or tensor hides its values. Anything else is returned as it is."""
    if isinstance(values, torch.masked.MaskedTensor):
        return values.get_data().where(values.get_mask(), math.nan)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), math.nan)
    return values
