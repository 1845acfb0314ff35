"""Users' log-densities, as checked functions of a batch."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError

LogProb = Callable[[Tensor], Tensor]


def as_log_prob(target: LogProb | Distribution) -> LogProb:
    """A distribution's batch dimensions count as independent coordinates, and off its support the density is zero."""
    if not isinstance(target, Distribution):
        if not callable(target):
            raise DqmcError(f"log_prob must be a function or a torch distribution, not a {type(target).__name__}.")
        return target
    shape = target.batch_shape + target.event_shape

    def log_prob(x: Tensor) -> Tensor:
        if x[0].numel() != shape.numel():
            raise DqmcError(f"The distribution has {shape.numel()} dimensions, and the samples have {x[0].numel()}.")
        x = x.reshape(len(x), *shape)
        support = support_of(target)
        inside = x.new_ones(len(x), dtype=torch.bool) if support is None else support.check(x).view(len(x), -1).all(1)
        values = x.new_full((len(x),), -math.inf, dtype=torch.float64)
        if inside.any():
            values[inside] = target.log_prob(x[inside]).double().view(int(inside.sum()), -1).sum(1)
        return values

    return log_prob


def support_of(distribution: Distribution) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def as_float64(name: str, values: Any, device: torch.device) -> Tensor:
    """The real numbers that the user's function `name` returned."""
    try:
        tensor = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise DqmcError(f"{name} returned a {type(values).__name__}. Return one tensor for the batch.") from error
    if tensor.is_complex():
        raise DqmcError(f"{name} returned complex numbers. Return real ones, as with torch.view_as_real.")
    return tensor.detach().to(device, torch.float64)


def checked_log_prob(log_prob: LogProb, x: Tensor, forgiven: Tensor | None = None) -> Tensor:
    """log_prob(x) in float64. NaN and +inf are errors, except in the `forgiven` rows, where they become -inf."""
    values = as_float64("log_prob", log_prob(x), x.device)
    if values.shape != (len(x),):
        raise DqmcError(
            f"log_prob returned shape {tuple(values.shape)} for {len(x)} samples, and must return ({len(x)},). "
            "Sum or squeeze the other dimensions."
        )
    if forgiven is not None:
        values = values.masked_fill(forgiven & ~(values < math.inf), -math.inf)
    invalid = ~(values < math.inf)
    if invalid.any():
        raise DqmcError(
            f"log_prob returned {values[invalid][0].item()} at {locate(x[invalid][0])}. Return -inf where the density "
            "is zero, or give dqmc.fit the parameters' constraints."
        )
    return values


def locate(sample: Tensor) -> str:
    values = sample.flatten()
    return f"x = [{', '.join(f'{value:.4g}' for value in values[:6].tolist())}{', ...' * (len(values) > 6)}]"
