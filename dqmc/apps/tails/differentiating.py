"""Reverse-mode gradients of a sample in its noise, through code that turns autograd off, in bounded memory.

These gradients only aim a shift of the noise, so they may be rough. No estimate uses the samples that are made here.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

from dqmc.apps.tails.forcing import ForcedGradients, base_of
from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape, size_of
from dqmc.transport.adapters import uncompiled

# Beyond this many values of one size of draw, neighbouring draws share a gradient; but this many groups remain.
MAX_TRACED_VALUES, MIN_GROUPS = 2**15, 16
# One operation's saved tensors lie side by side, and a segment of the tape must not end among them.
SEGMENT_OVERLAP = 16


class DrawGroup(NamedTuple):
    """The draws with these `numbers`, each of `size` values for one sample, which share one shift."""

    numbers: tuple[int, ...]
    size: int


def draw_groups(sizes: Mapping[int, int]) -> list[DrawGroup]:
    """Groups for draws of these `sizes`, by number. Each is alone, unless a gradient would then grow with the steps.

    The first draw of each size, such as the latent, always stays apart. The later ones form runs of neighbours.
    """
    numbers_by_size = defaultdict(list)
    for number, size in sizes.items():
        numbers_by_size[size].append(number)
    groups = []
    for size, (first, *later) in numbers_by_size.items():
        groups.append(DrawGroup((first,), size))
        max_groups = max(MAX_TRACED_VALUES // size, MIN_GROUPS)
        draws_each = max(math.ceil(len(later) / max_groups), 1)
        for start in range(0, len(later), draws_each):
            groups.append(DrawGroup(tuple(later[start : start + draws_each]), size))
    return groups


class TracedNoise(DerivedNoise):
    """The same draws, as functions of one shift a (rows, size) for each of the `groups`:

        z + a / sqrt(count), at a = 0, for each of a group's `count` draws z

    The divisor makes |a| the length of the shift in the space of all the noise. The shifts are the leaves of autograd's
    graph, and `leaves` gains each one when the model first draws from its group.
    """

    def __init__(self, noise: Noise, groups: list[DrawGroup]) -> None:
        super().__init__(noise)
        self.is_differentiable = True
        self.leaves: dict[DrawGroup, Tensor] = {}
        self._group_of = {number: group for group in groups for number in group.numbers}

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = self.noise.draw(number, shape, device, dtype)
        group = self._group_of.get(number)
        if group is None:
            return z
        if group not in self.leaves:
            self.leaves[group] = torch.zeros(self.rows, group.size, device=device, requires_grad=True)
        a = pad(self.leaves[group], (0, size_of(shape) - group.size))  # a draw's size may depend on earlier ones
        count = len(group.numbers)
        return z + (a / math.sqrt(count)).to(dtype)


class _SegmentFilled(Exception):
    """Ends a repeated forward pass once it has saved the tensor that was asked for."""


class Tape:
    """Holds what autograd saves for the backward pass, but only a segment: the latest `budget` bytes of it.

    When the backward pass asks for an earlier tensor, `forward` runs again as far as that one. This is gradient
    checkpointing that needs no knowledge of the code's steps. `forward` must repeat itself, since a saved tensor is
    known only by its index in the order of saving. Such a repeat has a tape of its own, which ends it at `stop_at`.

    total_bytes   what the first pass saved in all
    passes        how many forward passes it took, in parts of a whole one
    is_bounded    False for code that uses torch.func, which forbids the hooks that this needs
    """

    def __init__(self, forward: Callable[[], Any], budget: int, stop_at: int | None = None) -> None:
        self.forward = forward
        self.budget = budget
        self.stop_at = stop_at
        self.total_bytes = 0
        self.passes = 1.0
        self.is_bounded = True
        self.mode = ForcedGradients()
        self._count = 0
        self._segment_bytes = 0
        self._segment: OrderedDict[int, Tensor] = OrderedDict()
        self._constants: Any = WeakIdKeyDictionary()

    def record(self) -> Any:
        """Run `forward` with autograd forced on, and return what it returns."""
        hooks = torch.autograd.graph.saved_tensors_hooks(self._pack, self._unpack) if self.is_bounded else nullcontext()
        try:
            with torch.inference_mode(False), torch.enable_grad(), uncompiled(), hooks, self.mode:
                return self.forward()
        except RuntimeError as error:
            if not (self.is_bounded and "saved tensor hooks" in str(error)):
                raise
        self.close()
        self.is_bounded = False
        return self.record()

    def close(self) -> None:
        """The graph holds this tape, and would keep its segment until the next garbage collection."""
        self._segment.clear()
        self.mode.detach_survivors()

    def _pack(self, tensor: Tensor) -> Tensor | int:
        """What the graph holds for a saved tensor: its index in the segment, or itself if it lasts anyway."""
        index = self._count
        self._count += 1
        if index == self.stop_at:
            raise _SegmentFilled
        if self._is_lasting(tensor):
            return tensor
        with torch.no_grad():
            self._segment[index] = tensor.clone()  # code that expects no gradients feels free to overwrite it
        self.total_bytes += tensor.nbytes
        self._segment_bytes += tensor.nbytes
        while self._segment_bytes > self.budget and len(self._segment) > 2 * SEGMENT_OVERLAP:
            _, oldest = self._segment.popitem(last=False)
            self._segment_bytes -= oldest.nbytes
        return index

    def _is_lasting(self, tensor: Tensor) -> bool:
        """Weights, and constants that come a second time, take no memory of ours."""
        whole = base_of(tensor)
        if isinstance(whole, nn.Parameter):
            return True
        if whole.requires_grad:
            return False
        is_known = whole in self._constants
        self._constants[whole] = True
        return is_known

    def _unpack(self, packed: Tensor | int) -> Tensor:
        if isinstance(packed, Tensor):
            return packed
        if packed not in self._segment:
            self._refill(packed)
        return self._segment[packed]

    def _refill(self, index: int) -> None:
        """Repeat the forward pass to just beyond the saved tensor `index`, and take the segment that ends there."""
        self._segment.clear()
        again = Tape(self.forward, self.budget, stop_at=index + SEGMENT_OVERLAP)
        with suppress(_SegmentFilled):
            again.record()
        self.passes += again._count / self._count
        self._segment = again._segment.copy()
        self._segment_bytes = again._segment_bytes
        again.close()
        if index not in self._segment:
            raise RuntimeError("the code took another path when it ran again")
