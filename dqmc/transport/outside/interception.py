"""Intercepting the random calls of unchanged PyTorch code, and making their results from chosen normals."""

import math
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dqmc.devices import widest_float
from dqmc.noise.interface import Noise
from dqmc.samplers.streams import FIRST_NON_NORMAL
from dqmc.transport.outside.generators import generator_state
from dqmc.transport.outside.laws import LAWS, Law, is_idle
from dqmc.transport.outside.layouts import WHOLE, AxisRule, Draw

OTHER_LAYOUT = "normals with no axis of members"


class GeneratorUse(NamedTuple):
    """A use of a generator for other numbers than normals. `draw` is None if the numbers cannot be replaced.

    It `is_ordinary` if its numbers were left alone, and no number of ours came before it that could have seeded it.
    """

    place: str
    draw: Draw | None
    is_ordinary: bool


class Interceptor(TorchFunctionMode):
    """Within this mode, each random operation runs as asked, and its result is then made from the next draw of `noise`.

    Running it first keeps its dtype, device, strides and errors, and moves its generator as usual. A draw from a
    generator state that was seen before is a replay, as in a Brownian tree, and gets the same numbers again. Normal
    draws and the others are numbered apart, so that neither changes the other's numbers.

    draws      all that could be replaced, whether `axis_of` allowed it or not
    calls      how many random operations there were
    uses       by the generator's state before each
    sites      for each draw that is not normal, a fingerprint of the lines of code that led to it
    """

    def __init__(self, noise: Noise, axis_of: AxisRule, first: int = 0) -> None:
        super().__init__()
        self.axis_of, self.calls = axis_of, 0
        self.draws: list[Draw] = []
        self.uses: dict[int, GeneratorUse] = {}
        self.sites: list[int] = []
        self._caller = sys._getframe(1).f_code
        self.devices: set[torch.device] = set()
        self.on_call: Callable[[], None] | None = None
        self.has_replaced_choices = False
        self.next_non_normal = FIRST_NON_NORMAL
        self.restart(noise, first)

    def restart(self, noise: Noise, first: int = 0) -> None:
        self.noise, self.next_normal = noise, first
        self._numbers: dict[tuple[int, Draw], int] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.on_call is not None:
            self.on_call()
        if (law := LAWS.get(getattr(func, "__name__", ""))) is not None:
            return self._intercept(func, law, args, kwargs or {})
        return func(*args, **kwargs) if kwargs else func(*args)

    def _intercept(self, func: Any, law: Law, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = func.__name__
        given = dict(zip(law.parameters, args, strict=False)) | kwargs
        if is_idle(name, given):
            return func(*args, **kwargs)
        self.calls += 1
        target = args[0] if args and (name.endswith("_") or kwargs.get("inplace")) else kwargs.get("out")
        given = _preserved(given, target)
        before = generator_state(args, kwargs)
        result = func(*args, **kwargs)
        if not result.numel() or result.is_meta:
            return result
        # A default device can hide which generator is used, and one that stands still tells nothing.
        state = before if before != generator_state(args, kwargs) else None
        self.devices.add(result.device)
        # Under vmap, a result hides one value for each row. ATen's own spelling names other arguments.
        inversion = None if _is_in_vmap() or "self" in kwargs else law.invert(result, given)
        if inversion is None:
            return self._left_alone(name, result, state, None)
        draw = Draw(inversion.shape, law.is_normal, inversion.couples_last_axis)
        self.draws.append(draw)
        axis = self.axis_of(draw)
        if axis is None and draw.is_normal:
            self.noise.tally[OTHER_LAYOUT] += result.numel()
            return result
        number = self._number_of(draw, state)
        if not draw.is_normal:
            self.sites.append(hash(tuple((frame.f_code, frame.f_lineno) for frame in self._users_frames())))
        if axis is None:
            return self._left_alone(name, result, state, draw)
        self.noise.tally[self.noise.source] += math.prod(draw.shape)
        if not draw.is_normal:
            self.has_replaced_choices = True
            self._note_use(state, draw)
        with torch.set_grad_enabled(torch.is_grad_enabled() and (self.noise.is_differentiable or law.is_layer)):
            values = inversion.values(self._normals(number, draw, axis, result))
            return _overwritten(result, values, is_in_place=name.endswith("_") or target is not None)

    def _left_alone(self, name: str, result: Tensor, state: int | None, draw: Draw | None) -> Tensor:
        self.noise.tally[name] += result.numel()
        self._note_use(state, draw)
        return result

    def _note_use(self, state: int | None, draw: Draw | None) -> None:
        if state is not None:
            frame = next(self._users_frames(), None)
            place = "a draw" if frame is None else f"the draw at {frame.f_code.co_filename}:{frame.f_lineno}"
            self.uses[state] = GeneratorUse(place, draw, is_ordinary=not self.has_replaced_choices)

    def _users_frames(self) -> Iterator[FrameType]:
        """From the innermost to the function that made this mode, without PyTorch's and this module's."""
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame.f_code is not self._caller:
            if frame.f_globals is not globals() and not frame.f_globals.get("__name__", "").startswith("torch."):
                yield frame
            frame = frame.f_back

    def _number_of(self, draw: Draw, state: int | None) -> int:
        if state is not None and (state, draw) in self._numbers:
            return self._numbers[state, draw]
        if draw.is_normal:
            number = self.next_normal
            self.next_normal += 1
        else:
            number = self.next_non_normal
            self.next_non_normal += 1
        if state is not None:
            self._numbers[state, draw] = number
        return number

    def _normals(self, number: int, draw: Draw, axis: int, result: Tensor) -> Tensor:
        """Standard normals of the draw's shape. Along `axis`, each member has its own run of rows."""
        if not draw.is_normal:
            dtype = widest_float(result.device)
        else:
            dtype = torch.float64 if result.dtype in (torch.float64, torch.complex128) else torch.float32
        shape = (*draw.shape, 2) if result.is_complex() else draw.shape
        if axis == WHOLE:
            z = self.noise.draw(number, shape, result.device, dtype).view(-1, *shape)[0]
        else:
            rows_each = shape[axis] // self.noise.members
            own = (*shape[:axis], rows_each, *shape[axis + 1 :])
            squeezed = own if rows_each > 1 else shape[:axis] + shape[axis + 1 :]
            z = self.noise.draw(number, squeezed, result.device, dtype).reshape(-1, *own)
            z = z.movedim(0, axis).flatten(axis, axis + 1)
        return torch.view_as_complex(z.contiguous()) / math.sqrt(2) if result.is_complex() else z


def _preserved(given: dict[str, Any], target: Any) -> dict[str, Any]:
    """The arguments, with a copy of any that the operation reads and then overwrites."""
    if target is None:
        return given
    return {key: part.clone() if part is target and key not in ("self", "out") else part for key, part in given.items()}


def _overwritten(result: Tensor, values: Tensor, is_in_place: bool) -> Tensor:
    if not values.requires_grad:
        result.data.copy_(values)  # past autograd, which may have saved `result` for its own gradient
        return result
    return (result if is_in_place else torch.empty_like(result)).copy_(values)


def _is_in_vmap() -> bool:
    functorch: Any = torch._C._functorch  # torch has no public way to ask
    return any(level.key() == functorch.TransformType.Vmap for level in functorch.get_interpreter_stack() or ())
