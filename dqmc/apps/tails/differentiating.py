"""Reverse-mode gradients of a sample in its noise, through code that turns autograd off, in bounded memory.

These gradients only aim a shift of the noise, so they may be rough. No estimate uses the samples that are made here.
"""

import math
import textwrap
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

from dqmc.devices import is_out_of_memory
from dqmc.errors import first_line
from dqmc.formatting import format_number
from dqmc.noise.rqmc import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape, size_of
from dqmc.transport.adapters import CALL_ERRORS, uncompiled

# Beyond this many values of one size of draw, neighbouring draws share a gradient; but this many groups remain.
MAX_TRACED_VALUES, MIN_GROUPS = 2**15, 16
# One operation's saved tensors lie side by side, and a segment of the tape must not end among them.
SEGMENT_OVERLAP = 16
# With more segments of the tape than this, the pilot's repeated passes would cost about as much as splitting.
MAX_SEGMENTS = 32
GIB = 2**30
ONLY_TORCH = "A shift needs differentiable PyTorch operations all the way from the noise to the score."
FEWER_STEPS = "Write the sampler as sample(n, steps), and pass steps= to from_sampler: a gradient then takes few steps."
# Operations by which values leave PyTorch. They refuse, or warn of, a tensor that has a graph.
TO_NUMPY = ("numpy", "__array__", "__dlpack__")
TO_NUMBER = ("item", "__float__")
# Guidance takes gradients of its own. They must not free our graph, and are part of what we differentiate.
WITH_GRAPH = {"retain_graph": True, "create_graph": True}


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


# One backward pass from a batch's scores to its noise, and the ways in which that can fail.


class ShiftUnsuited(Exception):
    """Why the event is left to splitting. If there is a `cure`, the user is warned."""

    def __init__(self, reason: str, cure: str = "") -> None:
        super().__init__(reason)
        self.cure = cure


class Backward(NamedTuple):
    """The `scores` (samples,), and their `gradients` (samples, the group's size) in each group of draws that has one.

    `sample_bytes` is what autograd saved for one sample. If some traced value `reaches_numpy`, a part may be missing.
    """

    scores: Tensor
    gradients: dict[DrawGroup, Tensor]
    sample_bytes: int
    reaches_numpy: bool


def backpropagate(tape: Tape) -> Backward:
    """For a tape whose forward pass gives the scores and their `TracedNoise`. It closes the tape.

    Running out of memory is left to the driver. Any other failure is a `ShiftUnsuited`.
    """
    try:
        scores, gradients = _scores_and_gradients(tape)
    except (*CALL_ERRORS, AssertionError) as error:
        if is_out_of_memory(error):
            raise
        cause = textwrap.shorten(first_line(error), 120)
        raise ShiftUnsuited(f"taking a gradient failed ({cause})", ONLY_TORCH) from error
    finally:
        tape.close()
    # A tape that could not count its bytes is taken to be full with one sample.
    sample_bytes = tape.total_bytes // len(scores) if tape.is_bounded else tape.budget
    return Backward(scores, gradients, sample_bytes, tape.mode.reached_numpy)


def _scores_and_gradients(tape: Tape) -> tuple[Tensor, dict[DrawGroup, Tensor]]:
    """Samples do not interact, so the gradient of the scores' sum holds each sample's own in its row."""
    scores, traced = tape.record()
    if tape.total_bytes > MAX_SEGMENTS * tape.budget:
        needed = format_number(tape.total_bytes / len(scores) / GIB, ".1f")
        raise ShiftUnsuited(f"the gradient of one sample needs {needed} GiB", FEWER_STEPS)
    gradients = {}
    if scores.requires_grad and traced.leaves:
        with torch.inference_mode(False), torch.enable_grad():
            found = torch.autograd.grad(scores.sum(), list(traced.leaves.values()), allow_unused=True)
        gradients = {group: part for group, part in zip(traced.leaves, found, strict=True) if part is not None}
    if not gradients and tape.mode.reached_numpy:
        raise ShiftUnsuited("NumPy cuts the score off from the noise", ONLY_TORCH)
    if not gradients:
        raise ShiftUnsuited("the score has no gradient in the noise", ONLY_TORCH)
    return scores.detach(), gradients


# Keeping autograd's graph whole through sampling code that was written to run without one.


class ForcedGradients(TorchFunctionMode):
    """Runs every operation with autograd on, whatever `no_grad` and `inference_mode` say, and sees through `detach`.

    A tensor is *traced* if it is a result in the graph. The mode serves one forward pass, and keeps:

    reached_numpy   a traced tensor left for NumPy, where no gradient can follow
    _guided         the traced tensors that the code has marked for its own next `backward`
    _traced         all traced tensors, for `detach_survivors`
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
        written = args[0] if result is None and args else result  # x[i] = y returns nothing
        if _is_traced(written):
            self._traced.append(weakref.ref(base_of(written)))
        return result

    def detach_survivors(self) -> None:
        """The code may have kept some tensors, such as a buffer that it wrote to. It must find them as it left them."""
        for reference in self._traced:
            tensor = reference()
            if _is_traced(tensor):
                tensor.detach_()
        self._traced.clear()

    def _run(self, func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The operation; or, if it would cut the graph or fail with autograd on, one that gives the same values."""
        x = args[0] if args else None
        if getattr(func, "__module__", None) == "torch.autograd" and name == "grad":
            return func(*args, **kwargs | WITH_GRAPH)
        if _is_traced(x):
            result = self._without_cutting(name, func, args, kwargs)
            if result is not NotImplemented:
                return result
        sets_data = name == "data" and len(args) == 2  # x.data = y
        if sets_data and _is_traced(args[1]) and args[0].shape == args[1].shape:
            args[0].copy_(args[1])
            return None
        if isinstance(out := kwargs.get("out"), Tensor):  # autograd refuses that, but follows a copy into the tensor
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
            args = tuple(map(_savable, args))
            kwargs = {key: _savable(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)

    def _without_cutting(self, name: str, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What takes the place of an operation that would cut the graph at the traced tensor args[0], or fail on it.

        NotImplemented for all other operations.
        """
        x = args[0]
        if name == "detach" or (name == "data" and len(args) == 1):
            return x.view_as(x)
        if name == "detach_":
            return x
        if name == "__deepcopy__":
            return x.clone()
        if name == "tensor":
            return x.to(device=kwargs.get("device"), dtype=kwargs.get("dtype"), copy=True)
        if name in TO_NUMPY or name in TO_NUMBER:
            self.reached_numpy |= name in TO_NUMPY
            return func(x.detach(), *args[1:], **kwargs)
        if name == "requires_grad_" or (name == "requires_grad" and len(args) == 2):
            self._guided.append(x)
            return x if name == "requires_grad_" else None
        if name == "backward":  # it must stop at the tensors that the code has marked, and not walk our whole graph
            inputs = self._guided or None
            self._guided = []
            return func(*args, **kwargs | WITH_GRAPH | {"inputs": inputs})
        return NotImplemented


def base_of(tensor: Tensor) -> Tensor:
    """The tensor that owns the memory, if this one is a view."""
    return tensor if tensor._base is None else tensor._base


def _is_traced(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.grad_fn is not None


def _name_of(func: Any) -> str:
    """Reading or setting an attribute goes by the attribute's name."""
    name = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name in ("__get__", "__set__") else name


def _savable(value: Any) -> Any:
    """Autograd cannot save what was made in inference mode, such as weights that were loaded there."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
