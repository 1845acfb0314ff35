"""A residual MLP that can carry its own Jacobian forward."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dqmc.errors import check_integer, check_positive
from dqmc.networks.embedding import TimeEmbedding

EMBEDDING_WIDTH = 32
# Activations of this many values, with their tangents, stay in a CPU's L2 cache.
CPU_CHUNK_VALUES = 2**18 + 2**17


class MLP(nn.Module):
    """`blocks` residual blocks h + W2 silu(W1 h + E t), for samples of any `shape`, flattened.

    With a `bound`, the output is bound * tanh(output / bound). Every derivative of SiLU and tanh is bounded, so the
    output and all its derivatives in x then are, as the convergence theorem assumes.
    """

    def __init__(
        self,
        shape: Sequence[int],
        condition_shape: Sequence[int] | None = None,
        width: int = 256,
        blocks: int = 4,
        bound: float | None = None,
    ) -> None:
        super().__init__()
        check_integer("network.width", width)
        check_integer("network.blocks", blocks)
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

    def _stem(self, x: Tensor, condition: Tensor | None) -> Tensor:
        hidden = self.stem(x.reshape(len(x), -1))
        if self.condition is None or condition is None:
            return hidden
        return hidden + self.condition(condition.reshape(len(x), -1))

    def forward(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> Tensor:
        hidden = self._stem(x, condition)
        shifts = self.time(self.embedding(t)).chunk(len(self.inner), dim=1)
        for inner, outer, shift in zip(self.inner, self.outer, shifts, strict=True):
            hidden = hidden + outer(silu(inner(hidden) + shift))
        output = self.head(hidden).view(x.shape)
        return output if self.bound is None else self.bound * torch.tanh(output / self.bound)

    @torch.no_grad()
    def value_and_jacobian(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output, and its Jacobians (n, dim, dim), from one pass that stacks dim tangents under the value."""
        width, dim = self.stem.weight.shape
        rows = max(CPU_CHUNK_VALUES // ((dim + 1) * width), 1) if x.device.type == "cpu" else len(x)
        shifts = self.time(self.embedding(t)).expand(len(x), -1)
        buffers = x.new_empty(2, (dim + 1) * min(rows, len(x)) * width)
        stacked = x.new_empty(dim + 1, len(x), dim)
        # The tangents enter as constants and leave through a narrow head, so two of the wide products fold away.
        entering = (self.inner[0].get_parameter("weight") @ self.stem.weight).T[:, None]
        leaving = (self.head.weight @ self.outer[-1].get_parameter("weight")).T
        for start in range(0, len(x), rows):
            part = slice(start, start + rows)
            value = self._stem(x[part], None if condition is None else condition[part])
            hidden, active = buffers[:, : (dim + 1) * value.numel()].view(2, dim + 1, -1, width)
            hidden[0], hidden[1:] = value, self.stem.weight.T[:, None]
            active[0], active[1:] = self.inner[0](value), entering
            self._run_blocks(hidden, active, shifts[part])
            torch.add(hidden @ self.head.weight.T, active @ leaving, out=stacked[:, part])
        output, jacobian = stacked[0] + self.head.bias, stacked[1:].permute(1, 2, 0)
        if self.bound is not None:
            squashed = torch.tanh(output / self.bound)
            output, jacobian = self.bound * squashed, jacobian * (1 - squashed**2)[:, :, None]
        return output.view(x.shape), jacobian

    def _run_blocks(self, hidden: Tensor, active: Tensor, shifts: Tensor) -> None:
        """Go in place from the first block's W1 h to the last block's activation; both are (1 + dim, rows, width)."""
        flat_hidden, flat_active = hidden.flatten(0, 1), active.flatten(0, 1)
        value, tangents = active[0], active[1:]
        for block, shift in enumerate(shifts.chunk(len(self.inner), dim=1)):
            if block:
                flat_hidden.addmm_(flat_active, self.outer[block - 1].get_parameter("weight").T)
                torch.mm(flat_hidden, self.inner[block].get_parameter("weight").T, out=flat_active)
            gate = value.add_(shift).sigmoid()
            value.mul_(gate)
            tangents.mul_(gate.lerp_(gate.new_ones(()), value))  # silu' = gate + silu (1 - gate)


class Zero(nn.Module):
    """The exact network for N(0, I). With it, a transport is its change of coordinates alone."""

    is_zero = True

    def forward(self, x: Tensor, t: Tensor, condition: Tensor | None = None) -> Tensor:
        return torch.zeros_like(x)
