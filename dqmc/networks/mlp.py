"""A residual MLP that can carry its own Jacobian forward, and the small one that embeds the time."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dqmc import limits
from dqmc.errors import check_integer, check_positive

EMBEDDING_WIDTH = 32
# Activations of this many values, with their tangents, stay in a CPU's L2 cache.
CPU_CHUNK_VALUES = 2**18 + 2**17
HAS_AVX512 = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
# With fewer, oneDNN's call costs more than it saves.
MIN_ONEDNN_VALUES = 2**15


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


def check_weights(count: int) -> None:
    """About `count` weights, on the default device. Training keeps four more copies of them.

    A network on the meta device only waits for a checkpoint's weights, so they may fill the memory.
    """
    example = torch.empty(0, device=None)  # get_default_device misses `with device:` in older versions of torch
    what, cure = f"A network of about {count:,} weights", "Lower network.width or network.blocks."
    limits.check_memory(what, count * example.itemsize, cure, device=example.device, may_fill=example.is_meta)


class MLP(nn.Module):
    """`blocks` residual blocks h + W2 silu(W1 h + E t), for samples of any `shape`, flattened.

    With a `bound`, the output is bound * tanh(output / bound). Every derivative of SiLU and tanh is bounded, so the
    output and all its derivatives in x then are, as the convergence theorem assumes.

    The stem and the head are narrow, so each is multiplied into its neighbour's weights. That saves two wide products.
    """

    is_launch_bound = True
    takes_bfloat16_weights = True

    def __init__(
        self,
        shape: Sequence[int],
        condition_shape: Sequence[int] | None = None,
        width: int = 256,
        blocks: int = 4,
        bound: float | None = None,
    ) -> None:
        super().__init__()
        self.arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        width, blocks = check_integer("network.width", width), limits.BLOCKS.check("network.blocks", blocks)
        check_weights(width * (2 * blocks * width + 2 * math.prod(shape) + math.prod(condition_shape or [0])))
        if bound is not None:
            check_positive("network.bound", bound)
        self.bound = bound
        self.embedding = TimeEmbedding(EMBEDDING_WIDTH, 2 * EMBEDDING_WIDTH, max_frequency=30.0)
        self.stem = nn.Linear(math.prod(shape), width)
        self.condition = None if condition_shape is None else nn.Linear(math.prod(condition_shape), width)
        self.time = nn.Linear(EMBEDDING_WIDTH, blocks * width)
        self.inner = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(blocks))
        self.outer = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(blocks))
        self.head = nn.Linear(width, math.prod(shape))
        # With v or drift prediction, a zero output is the exact flow of N(0, I): a good place to start.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def _entered(self, x: Tensor, condition: Tensor | None) -> tuple[Tensor, Tensor]:
        """The stem's output h and the first block's W1 h, both (n, width)."""
        x, first = x.reshape(len(x), -1), self.inner[0]
        if self.condition is None or condition is None:
            return self.stem(x), torch.addmm(first(self.stem.bias), x, first(self.stem.weight.T))
        hidden = self.stem(x) + self.condition(condition.reshape(len(x), -1))
        return hidden, first(hidden)

    def _last_branch(self, active: Tensor) -> Tensor:
        """What the last block's activation (rows, width) adds to the head's output."""
        return active @ (self.head.weight @ cast(Tensor, self.outer[-1].weight)).T

    def forward(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> Tensor:
        hidden, active = self._entered(x, condition)
        first, *shifts = self.time(self.embedding(t)).chunk(len(self.inner), dim=1)
        active = silu(active + first)
        for outer, inner, shift in zip(self.outer[:-1], self.inner[1:], shifts, strict=True):
            hidden = hidden + _product(outer, active)
            active = silu(_product(inner, hidden) + shift)
        output = (self.head(hidden) + self._last_branch(active)).view(x.shape)
        return output if self.bound is None else self.bound * torch.tanh(output / self.bound)

    @torch.no_grad()
    def value_and_jacobian(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output, and its Jacobians (n, dim, dim), from one pass that carries dim tangents beside the value."""
        width, dim = self.stem.weight.shape
        rows = max(CPU_CHUNK_VALUES // ((dim + 1) * width), 1) if x.device.type == "cpu" else len(x)
        shifts = self.time(self.embedding(t)).expand(len(x), -1)
        parts = [slice(start, start + rows) for start in range(0, len(x), rows)]
        found = [self._with_tangents(x[p], shifts[p], None if condition is None else condition[p]) for p in parts]
        output, jacobian = (torch.cat(each) for each in zip(*found, strict=True))
        if self.bound is not None:
            squashed = torch.tanh(output / self.bound)
            output, jacobian = self.bound * squashed, jacobian * (1 - squashed**2)[:, :, None]
        return output.view(x.shape), jacobian

    def _with_tangents(self, x: Tensor, shifts: Tensor, condition: Tensor | None) -> tuple[Tensor, Tensor]:
        """`forward` up to its bound. A name with d_ holds that value's derivatives in x, (dim x rows, width)."""
        hidden, active = self._entered(x, condition)
        d_hidden = self.stem.weight.T.repeat_interleave(len(x), dim=0)
        d_active = self.inner[0](self.stem.weight.T).repeat_interleave(len(x), dim=0)
        for block, shift in enumerate(shifts.chunk(len(self.inner), dim=1)):
            if block:
                outer, inner = self.outer[block - 1], self.inner[block]
                active = _product(inner, hidden.add_(_product(outer, active)))
                d_active = _product(inner, d_hidden.add_(_product(outer, d_active)))
            gate = active.add_(shift).sigmoid()
            active.mul_(gate)
            d_active.view(-1, *active.shape).mul_(gate.lerp_(gate.new_ones(()), active))  # gate + silu (1 - gate)
        d_output = d_hidden @ self.head.weight.T + self._last_branch(d_active)
        return self.head(hidden) + self._last_branch(active), d_output.unflatten(0, (-1, len(x))).permute(1, 2, 0)


def _product(layer: nn.Module, x: Tensor) -> Tensor:
    """`layer(x)`. Sampling in float32 goes through oneDNN, since PyTorch's usual library leaves AMD's AVX-512 idle."""
    is_plain = (
        x.is_cpu and x.dtype == torch.float32 and not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
    )
    if HAS_AVX512 and is_plain and not torch.compiler.is_compiling() and x.numel() >= MIN_ONEDNN_VALUES:
        return layer(x.to_mkldnn()).to_dense()
    return layer(x)


class Zero(nn.Module):
    """The exact network for N(0, I). With it, a transport is its change of coordinates alone."""

    is_zero = True

    def forward(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> Tensor:
        return torch.zeros_like(x)
