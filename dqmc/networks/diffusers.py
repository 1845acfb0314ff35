"""A model from diffusers, such as `UNet2DModel`, under dqmc's call `network(x, t, condition)`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dqmc.errors import DqmcError

# Their time embeddings are made for this many steps.
TIMESTEPS = 1000


def sizes_for(shape: Sequence[int], condition_shape: Sequence[int] | None) -> dict[str, Any]:
    """Its constructor's arguments for these samples. A condition is a class, or is stacked on the channels."""
    sizes = {"in_channels": shape[0], "out_channels": shape[0], "sample_size": list(shape[1:])}
    if condition_shape is None:
        return sizes
    if len(condition_shape) == 1:
        return sizes | {"num_class_embeds": condition_shape[0] + 1}
    return sizes | {"in_channels": shape[0] + condition_shape[0]}


class DiffusersNetwork(nn.Module):
    """Of K classes, number K stands for none."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> Tensor:
        if condition is None or condition.ndim > 2:
            return self.model(x if condition is None else torch.cat([x, condition], 1), TIMESTEPS * t).sample
        classes = condition.shape[1]
        if self.model.config.get("num_class_embeds") != classes + 1:
            raise DqmcError(f"For {classes} classes and for none, the network needs num_class_embeds={classes + 1}.")
        numbers = torch.cat([condition, 1 - condition.sum(1, keepdim=True)], 1).argmax(1)
        return self.model(x, TIMESTEPS * t, class_labels=numbers).sample


def is_of_diffusers(kind: Any) -> bool:
    """Whether a class has their way of being called. Asking imports nothing."""
    return getattr(getattr(kind, "forward", None), "__module__", "").startswith("diffusers.")


def as_network(network: nn.Module) -> nn.Module:
    return DiffusersNetwork(network) if is_of_diffusers(type(network)) else network
