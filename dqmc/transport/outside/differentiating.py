"""Gradients of a sample in its noise, through code that turns autograd off, in bounded memory.

These gradients only aim a shift of the noise, so they may be rough. No estimate uses the samples that are made here.
"""

import math
import weakref
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape, size_of
from dqmc.transport.adapters import uncompiled

# Beyond this many values of one size of draw, neighbouring draws share a gradient; but this many groups remain.
MAX_TRACED_VALUES, MIN_GROUPS = 2**15, 16
# One operation's saved tensors lie side by side, and a segment of the tape must not end among them.
SEGMENT_OVERLAP = 16
TO_NUMPY = ("numpy", "__array__", "__dlpack__")
# Guidance takes gradients of its own. They must not free our graph, and are part of what we differentiate.
WITH_GRAPH = {"retain_graph": True, "create_graph": True}


class DrawGroup(NamedTuple):
    """Draws of one size that move together: by a / sqrt(count) each, for a shift a of the group."""

    numbers: tuple[int, ...]
    size: int


def draw_groups(sizes: Mapping[int, int]) -> list[DrawGroup]:
    """Each draw by itself, unless that would make a gradient grow with the steps. The first always stays apart."""
    by_size = defaultdict(list)
    for number, size in sizes.items():
        by_size[size].append(number)
    groups = []
    for size, (first, *later) in by_size.items():
        length = max(math.ceil(len(later) / max(MAX_TRACED_VALUES // size, MIN_GROUPS)), 1)
        groups.append(DrawGroup((first,), size))
        groups += [DrawGroup(tuple(later[start : start + length]), size) for start in range(0, len(later), length)]
    return groups


class TracedNoise(DerivedNoise):
    """The same draws, plus a shift of 0 for each of the `groups`. Those shifts are the `leaves` of autograd's graph."""

    def __init__(self, noise: Noise, groups: list[DrawGroup]) -> None:
        super().__init__(noise)
        self.is_differentiable = True
        self.leaves: dict[DrawGroup, Tensor] = {}
        self._group_of = {number: group for group in groups for number in group.numbers}

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = self.noise.draw(number, shape, device, dtype)
        if (group := self._group_of.get(number)) is None:
            return z
        if group not in self.leaves:
            self.leaves[group] = torch.zeros(self.rows, group.size, device=device, requires_grad=True)
        shift = pad(self.leaves[group], (0, size_of(shape) - group.size))  # a draw's size may depend on earlier ones
        return z + (shift / math.sqrt(len(group.numbers))).to(dtype)


def _is_traced(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.grad_fn is not None


def _base_of(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


class ForcedGradients(TorchFunctionMode):
    """Runs every operation with autograd on, whatever `no_grad` and `inference_mode` say, and sees through `detach`.

    `reached_numpy` says that a traced tensor left for NumPy, where no gradient can follow.
    """

    def __init__(self) -> None:
        super().__init__()
        self.reached_numpy = False
        self._guided: list[Tensor] = []
        self._traced: list[weakref.ref[Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = _name_of(func)
        if name == "_set_grad_enabled":
            return func(True)  # an autograd.Function asks this flag, and never passes through a mode
        with torch.inference_mode(False), torch.enable_grad():
            result = self._run(func, name, args, kwargs or {})
        if _is_traced(written := args[0] if result is None and args else result):
            self._traced.append(weakref.ref(_base_of(written)))
        return result

    def detach_survivors(self) -> None:
        """The code may have kept some tensors, such as a buffer that it wrote to. It must find them as it left them."""
        for reference in self._traced:
            if _is_traced(tensor := reference()):
                tensor.detach_()
        self._traced.clear()

    def _run(self, func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        x = args[0] if args else None
        if getattr(func, "__module__", None) == "torch.autograd" and name == "grad":
            return func(*args, **kwargs | WITH_GRAPH)
        if _is_traced(x) and (result := self._without_cutting(name, func, args, kwargs)) is not NotImplemented:
            return result
        if name == "data" and len(args) == 2 and _is_traced(args[1]) and args[0].shape == args[1].shape:
            args[0].copy_(args[1])  # x.data = y
            return None
        if isinstance(out := kwargs.get("out"), Tensor):  # autograd refuses out=
            values = func(*args, **{key: value for key, value in kwargs.items() if key != "out"})
            return (out if out.shape == values.shape else out.resize_(values.shape)).copy_(values)
        is_in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if is_in_place and isinstance(x, nn.Parameter):  # as when averaged weights are swapped in
            with torch.no_grad():
                return func(*args, **kwargs)
        if is_in_place and isinstance(x, Tensor) and x.is_inference():  # no gradient can pass through such a buffer
            with torch.inference_mode():
                return func(*args, **kwargs)
        if any(map(_is_traced, (*args, *kwargs.values()))):
            args, kwargs = tuple(map(_savable, args)), {key: _savable(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)

    def _without_cutting(self, name: str, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What takes the place of an operation that would cut the graph at the traced tensor args[0], or fail on it."""
        x = args[0]
        if name == "detach" or (name == "data" and len(args) == 1):
            return x.view_as(x)
        if name == "detach_":
            return x
        if name == "__deepcopy__":
            return x.clone()
        if name == "tensor":
            return x.to(device=kwargs.get("device"), dtype=kwargs.get("dtype"), copy=True)
        if name in TO_NUMPY or name in ("item", "__float__"):
            self.reached_numpy |= name in TO_NUMPY
            return func(x.detach(), *args[1:], **kwargs)
        if name == "requires_grad_" or (name == "requires_grad" and len(args) == 2):
            self._guided.append(x)
            return x if name == "requires_grad_" else None
        if name == "backward":  # it must stop at the tensors that the code has marked, and not walk our whole graph
            guided, self._guided = self._guided, []
            return func(*args, **kwargs | WITH_GRAPH | {"inputs": guided or None})
        return NotImplemented


def _name_of(func: Any) -> str:
    """Reading or setting an attribute goes by the attribute's name."""
    name = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name in ("__get__", "__set__") else name


def _savable(value: Any) -> Any:
    """Autograd cannot save what was made in inference mode, such as weights that were loaded there."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


class _SegmentFilled(Exception):
    pass


class Tape:
    """Holds what autograd saves for the backward pass, but only the latest `budget` bytes of it.

    When the backward pass asks for an earlier tensor, `forward` runs again as far as that one. This is gradient
    checkpointing that needs no knowledge of the code's steps. `forward` must repeat itself.

    total_bytes   what the first pass saved in all
    passes        how many forward passes it took, in parts of a whole one
    is_bounded    False for code that uses torch.func, which forbids the hooks that this needs
    """

    def __init__(self, forward: Callable[[], Any], budget: int, stop_at: int | None = None) -> None:
        self.forward, self.budget, self.stop_at = forward, budget, stop_at
        self.total_bytes, self.passes, self.is_bounded = 0, 1.0, True
        self.mode = ForcedGradients()
        self._count, self._segment_bytes = 0, 0
        self._segment: OrderedDict[int, Tensor] = OrderedDict()
        self._constants: Any = WeakIdKeyDictionary()

    def record(self) -> Any:
        """What `forward` returns."""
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
            self._segment_bytes -= self._segment.popitem(last=False)[1].nbytes
        return index

    def _is_lasting(self, tensor: Tensor) -> bool:
        """Weights, and constants that come a second time, take no memory of ours."""
        whole = _base_of(tensor)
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
        self._segment.clear()
        again = Tape(self.forward, self.budget, stop_at=index + SEGMENT_OVERLAP)
        with suppress(_SegmentFilled):
            again.record()
        self.passes += again._count / self._count
        self._segment, self._segment_bytes = again._segment.copy(), again._segment_bytes
        again.close()
        if index not in self._segment:
            raise RuntimeError("the code took another path when it ran again")
