"""Intercepting the random calls of unchanged PyTorch code, and making their results from chosen normals."""

import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dqmc.devices import widest_float
from dqmc.noise.rqmc import Noise
from dqmc.samplers.points import FIRST_NON_NORMAL
from dqmc.wrapping.laws import LAWS, Inversion, Law, Shape, is_idle
from dqmc.wrapping.state import generator_state, global_states

# A source in the tally of noise.
OTHER_LAYOUT = "normals with no axis of members"
BACKWARD_PASSES = (Tensor.backward, torch.autograd.backward, torch.autograd.grad)


class Draw(NamedTuple):
    """The shape of the normals that one random operation needs. For the other fields, see `Law` and `Inversion`."""

    shape: Shape
    is_normal: bool = True
    couples_last_axis: bool = False

    @property
    def independent_shape(self) -> Shape:
        """Its leading axes along which values are independent. Only those can run over the members."""
        return self.shape[:-1] if self.couples_last_axis else self.shape


AxisRule = Callable[[Draw], int | None]
"""The members' axis in a draw; WHOLE if all of it belongs to one point, and None if it is left to PyTorch."""
WHOLE = -1


class Origin(NamedTuple):
    """Where a random operation's numbers came from.

    site             a fingerprint of the calls in the user's code that led to it
    place            the innermost of those, for a message
    shape, is_normal of its result
    state            a fingerprint of its generator before it; None if that is unknown
    follows_seed     that state came from the global generators as they were at the start, by draws alone
    """

    site: int
    place: str
    shape: tuple[int, ...]
    is_normal: bool
    state: int | None
    follows_seed: bool


class GeneratorUse(NamedTuple):
    """A use of a generator for a choice. The same state in two calls shows that the code seeds itself.

    place         where it happened, for a message
    draw          None if the numbers cannot be replaced
    is_ordinary   its numbers were left alone, and no choice of ours came before it that could have seeded it
    """

    place: str
    draw: Draw | None
    is_ordinary: bool


class _Operation(NamedTuple):
    """A random operation that PyTorch has just run.

    arguments   by name, with the values that they had before it
    state       a fingerprint of its generator before it; None if that is unknown
    next_state  the same after it
    """

    name: str
    arguments: dict[str, Any]
    result: Tensor
    state: int | None
    next_state: int | None
    is_in_place: bool


class Interceptor(TorchFunctionMode):
    """Within this mode, each random operation runs as asked, and its result is then made from the next draw of `noise`.

    Running it first keeps its dtype, device, strides and errors, and moves its generator as usual. A draw from a
    generator state that was seen before is a replay, as in a Brownian tree, and gets the same numbers again. Normal
    draws are numbered from `first`, and choices from FIRST_NON_NORMAL, so that neither changes the other's numbers.
    An operation whose origin `is_constant` is part of the model, and no draw. `devices` are the cards in use.

    An interceptor serves one call or one block, and is the record of it:

    draws                  all that could be replaced, whether `axis_of` allowed it or not
    calls                  how many random operations there were
    origins                of those that gave any numbers
    uses                   of generators for choices, by the generator's state before each
    sites                  for each choice, a fingerprint of the lines of code that led to it
    devices                where the results were
    has_replaced_choices   some choice was made from `noise`

    `on_call`, while it is set, runs before every PyTorch operation, random or not.
    """

    def __init__(
        self,
        noise: Noise,
        axis_of: AxisRule,
        first: int = 0,
        is_constant: Callable[[Origin], bool] = lambda _: False,
        devices: Iterable[torch.device] = (),
    ) -> None:
        super().__init__()
        self.axis_of = axis_of
        self.is_constant = is_constant
        self.on_call: Callable[[], None] | None = None
        self._creator = sys._getframe(1).f_code

        self.draws: list[Draw] = []
        self.calls = 0
        self.origins: list[Origin] = []
        self.uses: dict[int, GeneratorUse] = {}
        self.sites: list[int] = []
        self.devices: set[torch.device] = set()
        self.has_replaced_choices = False

        self._seeded_states = global_states(devices)
        self._constants: set[tuple[int, tuple[int, ...]]] = set()
        self.next_non_normal = FIRST_NON_NORMAL
        self.restart(noise, first)

    def restart(self, noise: Noise, first: int = 0) -> None:
        """Go on with other `noise`, from its normal draw `first`. Earlier draws can no longer be replayed."""
        self.noise = noise
        self.next_normal = first
        self._numbers: dict[tuple[int, Draw], int] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Every operation of the model comes through here, so one that is not random must cost no more than this.
        if self.on_call is not None:
            self.on_call()
        name = getattr(func, "__name__", "")
        law = LAWS.get(name)
        if law is not None:
            return self._intercept(func, law, args, kwargs or {})
        if name in ("backward", "grad") and func in BACKWARD_PASSES:
            with self._within_autograd():
                return func(*args, **kwargs or {})
        return func(*args, **kwargs) if kwargs else func(*args)

    @contextmanager
    def _within_autograd(self) -> Iterator[None]:
        """A checkpoint replays its draws in the backward pass, and must get the same numbers.

        A mode is off inside the operation that it handles, and torch has no public way to turn it on for the engine.
        """
        autograd: Any = torch.autograd
        run_engine, thread = autograd._engine_run_backward, threading.get_ident()

        def intercepted(*args: Any, **kwargs: Any) -> Any:
            if threading.get_ident() != thread or self in torch.overrides._get_current_function_mode_stack():
                return run_engine(*args, **kwargs)
            with self:
                return run_engine(*args, **kwargs)

        autograd._engine_run_backward = intercepted
        try:
            yield
        finally:
            autograd._engine_run_backward = run_engine

    def _intercept(self, func: Any, law: Law, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Run a random operation, and replace its result if its law covers the call and the rule gives it an axis."""
        arguments = dict(zip(law.parameters, args, strict=False)) | kwargs
        if is_idle(func.__name__, arguments):
            return func(*args, **kwargs)
        self.calls += 1
        operation = _run(func, args, kwargs, arguments)
        result = operation.result
        if not result.numel() or result.is_meta:
            return result
        self.devices.add(result.device)
        origin = self._origin_of(operation, law)
        self.origins.append(origin)
        if (origin.state, origin.shape) in self._constants or self.is_constant(origin):  # a replay has another site
            if origin.state is not None:
                self._constants.add((origin.state, origin.shape))
            return result

        # Under vmap, a result hides one value for each row. ATen's own spelling names other arguments.
        is_readable = not _is_in_vmap() and "self" not in kwargs
        inversion = law.invert(result, operation.arguments) if is_readable else None
        if inversion is None:
            return self._left_alone(operation, None)

        draw = Draw(inversion.shape, law.is_normal, inversion.couples_last_axis)
        self.draws.append(draw)
        axis = self.axis_of(draw)
        if axis is None and draw.is_normal:
            self.noise.tally[OTHER_LAYOUT] += result.numel()
            return result
        # A choice takes its number even if it is left alone, so that the others have the same numbers under any rule.
        number = self._number_of(draw, operation.state)
        if not draw.is_normal:
            self.sites.append(origin.site)
        if axis is None:
            return self._left_alone(operation, draw)
        return self._replaced(operation, law, inversion, draw, number, axis)

    def _left_alone(self, operation: _Operation, draw: Draw | None) -> Tensor:
        """PyTorch's own result, which the tally counts under the operation's name."""
        self.noise.tally[operation.name] += operation.result.numel()
        self._note_use(draw)
        return operation.result

    def _replaced(
        self, operation: _Operation, law: Law, inversion: Inversion, draw: Draw, number: int, axis: int
    ) -> Tensor:
        """The result, overwritten with F^-1(Phi(z)) for the normals z of the noise's draw `number`."""
        self.noise.tally[self.noise.source] += math.prod(draw.shape)
        if not draw.is_normal:
            self.has_replaced_choices = True
            self._note_use(draw)
        is_differentiable = self.noise.is_differentiable or law.is_layer
        with torch.set_grad_enabled(torch.is_grad_enabled() and is_differentiable):
            z = self._normals(number, draw, axis, operation.result)
            return _overwritten(operation.result, inversion.values(z), operation.is_in_place)

    def _number_of(self, draw: Draw, state: int | None) -> int:
        """The next number of its kind; or, for a replay, the number that it had before."""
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
        """Standard normals of the draw's shape. For a complex result, (a + i b) / sqrt(2) from two real ones."""
        dtype = _dtype_of_normals(draw, result)
        shape = (*draw.shape, 2) if result.is_complex() else draw.shape
        if axis == WHOLE:
            z = self.noise.draw(number, shape, result.device, dtype).view(-1, *shape)[0]
        else:
            z = self._normals_by_member(number, shape, axis, result.device, dtype)
        if result.is_complex():
            return torch.view_as_complex(z.contiguous()) / math.sqrt(2)
        return z

    def _normals_by_member(
        self, number: int, shape: tuple[int, ...], axis: int, device: torch.device, dtype: torch.dtype
    ) -> Tensor:
        """(*before, members x rows, *after): along `axis`, each member has a run of rows from its own point."""
        before, after = shape[:axis], shape[axis + 1 :]
        rows = shape[axis] // self.noise.members
        members_part = (*before, rows, *after)
        point_shape = members_part if rows > 1 else before + after
        z = self.noise.draw(number, point_shape, device, dtype).reshape(-1, *members_part)
        return z.movedim(0, axis).flatten(axis, axis + 1)

    def _note_use(self, draw: Draw | None) -> None:
        """Of the latest operation."""
        origin = self.origins[-1]
        if origin.state is not None:
            self.uses[origin.state] = GeneratorUse(origin.place, draw, is_ordinary=not self.has_replaced_choices)

    def _origin_of(self, operation: _Operation, law: Law) -> Origin:
        frames = list(self._users_frames())
        site = hash(tuple((frame.f_code, _position(frame.f_code, frame.f_lasti)) for frame in frames))
        place = f"the draw at {frames[0].f_code.co_filename}:{frames[0].f_lineno}" if frames else "a draw"
        follows_seed = operation.state is None or operation.state in self._seeded_states
        if follows_seed:
            self._seeded_states.add(operation.next_state)
        return Origin(site, place, tuple(operation.result.shape), law.is_normal, operation.state, follows_seed)

    def _users_frames(self) -> Iterator[FrameType]:
        """From the innermost to the function that made this mode, without PyTorch's and this module's.

        So all of dqmc's code between `__torch_function__` and here must lie in this module.
        """
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame.f_code is not self._creator:
            is_ours = frame.f_globals is globals()
            if not is_ours and not frame.f_globals.get("__name__", "").startswith("torch."):
                yield frame
            frame = frame.f_back


@lru_cache(maxsize=4096)
def _position(code: CodeType, offset: int) -> Any:
    """The lines and columns of a call. Its offset alone will not do: that moves as Python specializes the code."""
    return next(islice(code.co_positions(), max(offset, 0) // 2, None))


def _run(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], arguments: dict[str, Any]) -> _Operation:
    """Run a random operation as it was asked for, and keep what it would destroy: its inputs and generator state."""
    name = func.__name__
    writes_to_first = name.endswith("_") or kwargs.get("inplace")
    target = args[0] if args and writes_to_first else kwargs.get("out")
    preserved = _preserved(arguments, target)
    before = generator_state(args, kwargs)
    result = func(*args, **kwargs)
    # A default device can hide which generator is used, and one that stands still tells nothing.
    after = generator_state(args, kwargs) if result.numel() and not result.is_meta else before
    state = None if after == before else before
    return _Operation(name, preserved, result, state, after, is_in_place=name.endswith("_") or target is not None)


def _preserved(arguments: dict[str, Any], target: Any) -> dict[str, Any]:
    """The arguments, with a copy of any that the operation overwrites, and without NumPy's narrow types of scalar."""
    preserved = {name: each.item() if isinstance(each, np.generic) else each for name, each in arguments.items()}
    if target is None:
        return preserved
    for name, argument in arguments.items():
        is_only_written = name in ("self", "out")
        if argument is target and not is_only_written:
            preserved[name] = argument.clone()
    return preserved


def _dtype_of_normals(draw: Draw, result: Tensor) -> torch.dtype:
    """At least float32. A choice takes the widest type, since its inverse CDF may need every digit of u."""
    if not draw.is_normal:
        return widest_float(result.device)
    return torch.float64 if result.dtype in (torch.float64, torch.complex128) else torch.float32


def _overwritten(result: Tensor, values: Tensor, is_in_place: bool) -> Tensor:
    """`values`, with the dtype and the strides of `result`, and in its memory unless they need a graph of their own."""
    if not values.requires_grad:
        result.data.copy_(values)  # past autograd, which may have saved `result` for its own gradient
        return result
    destination = result if is_in_place else torch.empty_like(result)
    return destination.copy_(values)


def _is_in_vmap() -> bool:
    functorch: Any = torch._C._functorch  # torch has no public way to ask
    return any(level.key() == functorch.TransformType.Vmap for level in functorch.get_interpreter_stack() or ())


# Where the members of a call lie in its random draws.
#
# In a call of n = 3 members, `randn(3, 8)` is Draw((3, 8)), and fits Pattern(axis=0, shape=(1, 8)). The probes keep the
# patterns that hold for every n, and `by_member` turns them into a rule for the interceptor.


class Pattern(NamedTuple):
    """A kind of draw whose `axis` runs over the members. `shape` is that of one member's part, with that axis kept."""

    axis: int
    shape: Shape
    is_normal: bool


def whole(draw: Draw) -> int:
    """The rule for stratifying over calls: every draw is replaced, and all of a call's noise is one point."""
    return WHOLE


def untouched(draw: Draw) -> None:
    """The rule for watching the function as it is: nothing is replaced."""


def patterns_in(draws: Iterable[Draw], n: int) -> frozenset[Pattern]:
    """Every way in which these draws could hold n members.

    A member of a normal draw has one row. In other draws it may have several in a run, since `multinomial` takes the
    tokens of a batch as one flat list.
    """
    patterns = set()
    for draw in draws:
        for axis, size in enumerate(draw.independent_shape):
            fits = size == n if draw.is_normal else size % n == 0
            if fits:
                members_part = (*draw.shape[:axis], size // n, *draw.shape[axis + 1 :])
                patterns.add(Pattern(axis, members_part, draw.is_normal))
    return frozenset(patterns)


def by_member(patterns: frozenset[Pattern], n: int, of_the_call: frozenset[Draw] = frozenset()) -> AxisRule:
    """The rule for a call of n members: a draw has their axis if it fits exactly one of the `patterns`.

    The draws `of_the_call` have one size for any n, and stay without an axis where that size fits by chance.
    """
    if n == 1:
        return whole

    def axis_of(draw: Draw) -> int | None:
        fitting = patterns_in([draw], n) & patterns
        if len(fitting) != 1 or draw in of_the_call:
            return None
        (pattern,) = fitting
        return pattern.axis

    return axis_of


def of_normals(patterns: frozenset[Pattern]) -> frozenset[Pattern]:
    """Without the patterns of choices, which a rule then leaves to PyTorch."""
    return frozenset(pattern for pattern in patterns if pattern.is_normal)
