"""One SR3-style U-Net, from a small MNIST model to the 128.8M-parameter conditional one; and diffusers' own."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from dqmc import limits
from dqmc.errors import DqmcError, check_integer
from dqmc.networks.mlp import TimeEmbedding, check_weights

# Of the group norms, if the width is a multiple of it.
USUAL_GROUPS = 32


class Attention(nn.Module):
    """Residual single-head self-attention over the pixels."""

    def __init__(self, channels: int, groups: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(groups, channels)
        self.project_in = nn.Conv2d(channels, 3 * channels, 1, bias=False)
        self.project_out = nn.Conv2d(channels, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.project_in(self.norm(x)).flatten(2).mT[:, None].chunk(3, dim=-1)
        mixed = functional.scaled_dot_product_attention(query, key, value)
        return x + self.project_out(mixed[:, 0].mT.reshape(x.shape))


class Block(nn.Module):
    """Two normalized 3x3 convolutions with the time added between them, a shortcut, and optional attention."""

    def __init__(self, inputs: int, outputs: int, embedding: int, groups: int, dropout: float, attend: bool) -> None:
        super().__init__()
        self.first = nn.Sequential(
            nn.GroupNorm(groups, inputs), nn.SiLU(inplace=True), nn.Conv2d(inputs, outputs, 3, padding=1)
        )
        self.time = nn.Linear(embedding, outputs)
        self.second = nn.Sequential(
            nn.GroupNorm(groups, outputs),
            nn.SiLU(inplace=True),
            nn.Dropout(dropout),
            nn.Conv2d(outputs, outputs, 3, padding=1),
        )
        self.shortcut = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)
        self.attention = Attention(outputs, groups) if attend else nn.Identity()

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        hidden = self.first(x).add_(self.time(time)[:, :, None, None])
        return self.attention(self.second(hidden).add_(self.shortcut(x)))


class UNet(nn.Module):
    """Maps fields of `shape` (channels, height, width), to that shape.

    A condition on the same grid is stacked on the channels. A vector, such as a one-hot class, is added to the time's
    features.

    Level i has `width * multipliers[i]` channels and `blocks` blocks on the way down, one more on the way up.
    `attention` adds it at the coarsest level and in the middle. `patch` folds each patch x patch square of pixels
    into channels first, which divides the cost by about patch^2. `checkpoint_activations` recomputes each block in
    the backward pass instead of storing it. `channels_last` is the memory layout. By default it is used on a CPU and in
    compiled code, but not by CUDA's own group norm, which would convert it back and forth. A grid that the levels
    cannot halve is padded with zeros.
    """

    takes_bfloat16_weights = True

    def __init__(
        self,
        shape: Sequence[int],
        condition_shape: Sequence[int] | None = None,
        width: int = 64,
        multipliers: Sequence[int] = (1, 2, 4, 8, 8),
        blocks: int = 3,
        attention: bool = True,
        groups: int | None = None,
        dropout: float = 0.0,
        patch: int = 1,
        checkpoint_activations: bool = False,
        channels_last: bool | None = None,
    ) -> None:
        super().__init__()
        self.arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        groups = math.gcd(check_integer("network.width", width), USUAL_GROUPS) if groups is None else groups
        _check_geometry(tuple(shape), condition_shape, width, multipliers, blocks, groups, patch)
        self.patch, self.checkpoint_activations = patch, checkpoint_activations
        is_vector = condition_shape is not None and len(condition_shape) == 1
        input_channels = shape[0] + (condition_shape[0] if condition_shape and not is_vector else 0)
        coarsest = len(multipliers) - 1
        self.multiple = patch * 2**coarsest

        def block(inputs: int, outputs: int, attend: bool) -> Block:
            return Block(inputs, outputs, width, groups, dropout, attention and attend)

        self.embedding = TimeEmbedding(width, 4 * width, max_frequency=1000.0)
        self.condition = None
        if condition_shape and is_vector:
            layers = nn.Linear(condition_shape[0], 4 * width), nn.SiLU(), nn.Linear(4 * width, width)
            self.condition = nn.Sequential(*layers)
        self.down = nn.ModuleList([nn.Conv2d(input_channels * patch**2, width, 3, padding=1)])
        skips = [width]
        for level, multiplier in enumerate(multipliers):
            for _ in range(blocks):
                self.down.append(block(skips[-1], width * multiplier, level == coarsest))
                skips.append(width * multiplier)
            if level < coarsest:
                self.down.append(nn.Conv2d(skips[-1], skips[-1], 3, stride=2, padding=1))
                skips.append(skips[-1])

        channels = skips[-1]
        self.middle = nn.ModuleList([block(channels, channels, True), block(channels, channels, False)])
        self.up = nn.ModuleList()
        for level, multiplier in reversed(list(enumerate(multipliers))):
            for _ in range(blocks + 1):
                self.up.append(block(channels + skips.pop(), width * multiplier, level == coarsest))
                channels = width * multiplier
            if level > 0:
                self.up.append(nn.Sequential(nn.Upsample(scale_factor=2), nn.Conv2d(channels, channels, 3, padding=1)))
        output = nn.Conv2d(channels, shape[0] * patch**2, 3, padding=1)
        self.head = nn.Sequential(nn.GroupNorm(groups, channels), nn.SiLU(inplace=True), output)
        self.channels_last = channels_last
        self.lay_out_for(torch.device("cpu"))

    def lay_out_for(self, device: torch.device, is_compiled: bool = False) -> None:
        is_wanted = (device.type == "cpu" or is_compiled) if self.channels_last is None else self.channels_last
        self.layout = torch.channels_last if is_wanted else torch.contiguous_format
        for parameter in self.parameters():
            if parameter.ndim == 4:
                parameter.data = parameter.data.contiguous(memory_format=self.layout)

    def _apply_layer(self, layer: nn.Module, x: Tensor, time: Tensor) -> Tensor:
        if not isinstance(layer, Block):
            return layer(x)
        if self.checkpoint_activations and torch.is_grad_enabled():
            return checkpoint(layer, x, time, use_reentrant=False)
        return layer(x, time)

    def forward(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> Tensor:
        time = self.embedding(t)
        if self.condition is not None:
            time = time + self.condition(condition)
        elif condition is not None:
            x = torch.cat([x, condition], dim=1)
        height, width = x.shape[2:]
        if height % self.multiple or width % self.multiple:
            x = functional.pad(x, (0, -width % self.multiple, 0, -height % self.multiple))
        x = functional.pixel_unshuffle(x, self.patch).contiguous(memory_format=self.layout)
        skips = []
        for layer in self.down:
            x = self._apply_layer(layer, x, time)
            skips.append(x)
        for layer in self.middle:
            x = self._apply_layer(layer, x, time)
        for layer in self.up:
            x = self._apply_layer(layer, torch.cat([x, skips.pop()], dim=1) if isinstance(layer, Block) else x, time)
        return functional.pixel_shuffle(self.head(x), self.patch)[..., :height, :width].contiguous()


def _check_geometry(
    shape: tuple[int, ...],
    condition_shape: Sequence[int] | None,
    width: int,
    multipliers: Sequence[int],
    blocks: int,
    groups: int,
    patch: int,
) -> None:
    for name, value in {"width": width, "blocks": blocks, "groups": groups, "patch": patch}.items():
        check_integer(f"network.{name}", value)
    levels = check_integer("The number of network.multipliers", len(multipliers))
    limits.BLOCKS.check("network.blocks times the number of network.multipliers", blocks * levels)
    if len(shape) != 3:
        raise DqmcError(f"The U-Net takes samples of shape (channels, height, width), not {shape}. Use network=mlp.")
    if condition_shape is not None and tuple(condition_shape[1:]) not in ((), shape[1:]):
        raise DqmcError(f"The condition {tuple(condition_shape)} must be a vector, or lie on the grid {shape[1:]}.")
    if width % groups:
        raise DqmcError(f"network.width ({width}) must be a multiple of network.groups ({groups}).")
    # A level has 2 blocks + 1 blocks of two 3 x 3 convolutions, and those on the way up take twice the channels.
    squares = sum(check_integer("Each of network.multipliers", each) ** 2 for each in multipliers) * int(width) ** 2
    check_weights(9 * (5 * blocks + 3) * squares + 18 * shape[0] * patch**2 * width)
    side = 2 ** (levels - 1)
    cure = "Give fewer network.multipliers."
    limits.check_memory(f"The smallest field that {levels} levels can halve", side**2 * width * 4, cure)


# A U-Net from diffusers, such as `UNet2DModel`, under dqmc's call `network(x, t, condition)`.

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
