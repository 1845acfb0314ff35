"""The one place where users' functions are called: f, log_prob, maps and networks.

A function gets a copy of its argument, in a calling convention that it accepts, and its modules run in eval mode. It is
refused if that makes it another function. What it returns becomes a tensor of its own precision.
"""

import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.functional import pad
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from dqmc.devices import (
    CPU,
    Compiled,
    Weights,
    cards_from_current,
    in_bfloat16,
    is_launch_bound,
    is_out_of_memory,
    nearest_dtype,
    with_weights,
)
from dqmc.errors import DqmcError, first_line
from dqmc.structure import Labels, as_tensor, is_pandas, is_xarray, unlabelled

Convention = Callable[[Tensor], Any]
"""Converts a batch (n, ...) to one kind of argument, and calls the user's function on that."""

# What code raises when it is given an argument of a kind that it does not expect.
CALL_ERRORS = (RuntimeError, TypeError, ValueError, IndexError, AttributeError)
# A message shows this many of a sample's values.
MAX_SHOWN_VALUES = 6
# Relative to the largest value. Eval mode may choose other kernels.
MODE_TOLERANCE = 1e-2


class Candidate(NamedTuple):
    """A calling convention to try. If it is `on_host`, it reads the samples on the CPU wherever they were made."""

    convention: Convention
    on_host: bool


class Adapter:
    """Calls `function` on batches (n, ...) of samples from a model on `device`, and returns a tensor (n, ...).

    Users do not declare what their function takes, so `_first_call` tries the `candidates` in turn. It alone changes
    the adapter, by keeping what it finds:

    convention   the first one that worked
    wants_host   that one reads the samples on the CPU, so a caller can save a transfer by moving them there itself
    device       another card than the model's, if the function's own data proves to be there
    _given_on    where the samples were; a batch from elsewhere starts a new search
    _modules     those that the function ran, even from a closure, and that later calls put in eval mode

    `name` is what messages call the function.
    """

    # How a message introduces the error of the last candidate.
    last_convention = "Given an array"

    def __init__(self, name: str, function: Callable[..., Any], device: torch.device = CPU) -> None:
        self.name = name
        self.function = function
        self.device = device
        self.convention: Convention | None = None
        self.wants_host = False
        self._given_on = device
        self._modules: set[nn.Module] = set()
        owner = getattr(function, "__self__", function)
        if isinstance(owner, nn.Module):
            self._modules.update(owner.modules())

    def __call__(self, x: Tensor) -> Tensor:
        # Samples move to the CPU once any function is known to want them there.
        if self.convention is None or x.device != self._given_on:
            return self._first_call(x)
        with in_eval_mode(self._modules):
            return self._through(self.convention, x)

    def candidates(self, x: Tensor) -> list[Candidate]:
        """In the order tried: `x` where it is, on `device`, on the CPU (for constants there), and as a NumPy array."""
        candidates = [Candidate(self.as_given, on_host=False)]
        if x.device != self.device:
            candidates.append(Candidate(partial(self._on, self.device), on_host=False))
        if x.device != CPU:
            candidates.append(Candidate(partial(self._on, CPU), on_host=True))
        candidates.append(Candidate(self._with_numpy, on_host=True))
        return candidates

    def as_given(self, x: Tensor) -> Any:
        """The function's own output for a copy of `x`, which it is free to overwrite."""
        return self.function(x.clone())

    def _on(self, device: torch.device, x: Tensor) -> Any:
        return self.function(x.to(device, nearest_dtype(x.dtype, device), copy=True))

    def _with_numpy(self, x: Tensor) -> Any:
        if x.dtype == torch.bfloat16:  # NumPy has no such type
            x = x.float()
        return self.function(x.detach().cpu().numpy().copy())

    def read(self, output: Any) -> Tensor:
        """A copy of the function's output, as a tensor."""
        return as_tensor(self.name, output)

    def check(self, values: Tensor, rows: int) -> None:
        """Refuse `values` unless they are (rows, ...). In the first call, that rules out the convention."""
        if values.ndim == 0 or len(values) != rows:
            raise DqmcError(
                f"{self.name} returned shape {tuple(values.shape)} for {rows} samples. Return one row for each sample: "
                f"({rows},) or ({rows}, ...)."
            )

    def _through(self, convention: Convention, x: Tensor) -> Tensor:
        values = self.read(convention(x))
        self.check(values, len(x))
        return values

    def _first_call(self, x: Tensor) -> Tensor:
        """The values by the first convention that works. If none does, raise the error that the first gave."""
        errors = []
        for convention, on_host in self.candidates(x):
            try:
                with self._finding_modules():
                    values = self._through(convention, x)
            except CALL_ERRORS as error:
                if is_out_of_memory(error):
                    raise
                errors.append(error)
            else:
                if self._needs_eval_mode(convention, x, values):
                    raise DqmcError(
                        f"{self.name} runs a module in training mode, where it gives other values, draws noise or "
                        "changes its buffers, as dropout and batch norm do. Call .eval() on the network. If you mean "
                        "that noise, run the network inside a function for dqmc.from_sampler."
                    )
                self.convention = convention
                self.wants_host |= on_host
                self._given_on = x.device
                return values

        first, last = errors[0], errors[-1]
        card = _card_named_by(first, x)
        if card is not None and card != self.device:
            self.device = card  # the function's own data is there
            return self._first_call(x)
        if first_line(last) != first_line(first):
            first.add_note(f"{self.last_convention}, it raised {type(last).__name__}: {first_line(last)}")
        raise first

    def _needs_eval_mode(self, convention: Convention, x: Tensor, values: Tensor) -> bool:
        """Whether the modules as they are would not give these `values`. They run on copies of their buffers."""
        training = [module for module in self._modules if module.training]
        if not training:
            return False
        buffers = [
            (each._buffers, name, old, old.clone())
            for each in training
            for name, old in each.named_buffers(recurse=False)
        ]
        state, differs = torch.get_rng_state(), False
        try:
            for own, name, _, copy in buffers:
                own[name] = copy
            with suppress(*CALL_ERRORS), uncompiled(), torch.no_grad():  # batch norm counts a call, and then may fail
                found, due = (each.detach().cpu().double() for each in (self._through(convention, x.detach()), values))
                scale = due.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
                differs = not torch.allclose(found, due, 0, MODE_TOLERANCE * scale, equal_nan=True)
            has_written = any(
                own[name] is not copy or not (torch.equal(copy, old) or old.isnan().any())
                for own, name, old, copy in buffers
            )
        finally:
            for own, name, old, _ in buffers:
                own[name] = old
        return differs or has_written or not torch.equal(state, torch.get_rng_state())

    @contextmanager
    def _finding_modules(self) -> Iterator[None]:
        """Each module that this thread runs joins `_modules`, and is in eval mode from then until the block ends."""
        thread = threading.get_ident()
        with ExitStack() as stack:

            def notice(module: nn.Module, inputs: Any) -> None:
                if module not in self._modules and threading.get_ident() == thread:
                    self._modules.update(module.modules())
                    stack.enter_context(in_eval_mode(module.modules()))

            stack.enter_context(in_eval_mode(self._modules))
            stack.enter_context(uncompiled())
            stack.enter_context(hooks_on_all_modules(before=notice))
            yield


class LabelledAdapter(Adapter):
    """For a function that may return a dictionary or an xarray object. `labels` are those of its latest output."""

    labels: Labels | None = None
    fills_masks = False

    def read(self, output: Any) -> Tensor:
        values, self.labels = unlabelled(self.name, output, masks=self.fills_masks)
        return values


def library_of(array: Any) -> str:
    """Whose meaning the array's methods have. JAX's follow NumPy's, and a list or a frame is read as a tensor."""
    if is_xarray(array):
        return "xarray"
    if isinstance(array, np.ma.MaskedArray):
        return "masked"
    is_numpy = hasattr(array, "__array__") and not (isinstance(array, Tensor) or is_pandas(array))
    return "numpy" if is_numpy else "torch"


def _card_named_by(error: Exception, x: Tensor) -> torch.device | None:
    """The other card of a mix-up of devices. No card is tried without that: a wrong index there would end CUDA."""
    message = str(error).lower()
    cards = [card for card in cards_from_current() if card != x.device]
    for card in cards:
        if re.search(rf"\b{card}\b", message):
            return card
    for card in cards:  # some messages give only the kind, as in "torch.cuda.FloatTensor"
        if x.is_cpu and re.search(rf"\b{card.type}", message):
            return card
    return None


def describe_sample(sample: Tensor) -> str:
    """Its first values, for a message: "x = [0.5, -1.25]"."""
    values = sample.flatten()
    shown = [f"{value:.4g}" for value in values[:MAX_SHOWN_VALUES].tolist()]
    if len(values) > MAX_SHOWN_VALUES:
        shown.append("...")
    return f"x = [{', '.join(shown)}]"


@contextmanager
def in_eval_mode(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Batch norm and dropout must not run as in training, and their owner must find them as they were."""
    training = [module for module in modules if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


@contextmanager
def uncompiled() -> Iterator[None]:
    """Compiled code runs as plain PyTorch, where hooks and modes see what it does."""
    # Asking the compiler itself would import it, which takes seconds.
    if "torch._dynamo" not in sys.modules or torch.compiler.is_compiling():
        yield
        return
    with torch.compiler.set_stance("force_eager"):
        yield


@contextmanager
def hooks_on_all_modules(before: Callable[..., None], after: Callable[..., None] | None = None) -> Iterator[None]:
    """Every module's call runs `before(module, inputs)` and, even if it fails, `after(module, inputs, output)`."""
    with ExitStack() as stack:
        # A compiled module warns that such hooks fire once more, for its wrapper. That does ours no harm.
        stack.enter_context(_ignoring_warning(".*global hooks on modules"))
        stack.enter_context(register_module_forward_pre_hook(before))
        if after is not None:
            stack.enter_context(register_module_forward_hook(after, always_call=True))
        yield


@contextmanager
def _ignoring_warning(pattern: str) -> Iterator[None]:
    """Add one filter, and take only that one away.

    `warnings.catch_warnings` would restore the whole list, and so drop the filters that the user's code has set
    meanwhile. This block may also end inside a `catch_warnings` of theirs, which has copied the list.
    """
    ours = ("ignore", re.compile(pattern), UserWarning, None, 0)
    original: Any = warnings.filters
    original.insert(0, ours)
    try:
        yield
    finally:
        current: Any = warnings.filters
        for filters in (original, current):
            filters[:] = [entry for entry in filters if entry is not ours]


@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """For trial points, where one extreme row would otherwise make torch refuse the whole batch."""
    before = getattr(Distribution, "_validate_args", __debug__)  # torch has a public setter, but no getter
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


# Batches of tokens. A language model stops once all its texts have ended, so its batches differ in length.

RAGGED = (
    "The model's samples changed their shape between batches. Give them one shape: for texts that end early, pad them "
    "to the greatest length."
)


def are_texts(samples: Tensor) -> bool:
    """Whether these are integers (n, ..., length)."""
    return samples.ndim > 1 and not samples.is_floating_point()


def common_prefixes(*batches: Tensor) -> list[Tensor]:
    """Texts, cut to the length of the shortest batch. Other samples stay as they are."""
    if not all(map(are_texts, batches)):
        return list(batches)
    length = min(batch.shape[-1] for batch in batches)
    return [batch[..., :length] for batch in batches]


def padding_after(alone: Tensor, in_batch: Tensor) -> int | None:
    """The padding token, from one text made `alone` (1, ..., length) and the same text, longer, as it was `in_batch`.

    None if the batch added nothing to it, or more than one kind of token.
    """
    if not are_texts(alone):
        return None
    suffix = in_batch[..., alone.shape[-1] :].cpu().unique()
    return int(suffix) if len(suffix) == 1 else None


def padded_alike(batches: Sequence[Tensor], padding: int | None) -> list[Tensor]:
    """Batches (n, ..., length), all padded to the greatest length. Any other difference in shape is an error."""
    shapes = {batch.shape[1:] for batch in batches}
    if len(shapes) == 1:
        return list(batches)
    shapes_without_length = {shape[:-1] for shape in shapes}
    if padding is None or len(shapes_without_length) > 1:
        raise DqmcError(RAGGED)
    length = max(batch.shape[-1] for batch in batches)
    return [pad(batch, (0, length - batch.shape[-1]), value=padding) for batch in batches]


# Calls of a user's network: its inputs, its precision, its own Jacobian if it has one, and its compilation.

# Forward tangents hold dim + 1 copies of every activation, which stops paying beyond small problems.
MAX_TANGENT_DIM = 64


def network_inputs(x: Tensor, t: float, condition: Tensor | None, dtype: torch.dtype) -> list[Tensor]:
    """x (n, *event), t (n,) and any condition (n, ...), from one condition (1, ...) or one for each row.

    They are copies, since a network may write to its inputs.
    """
    state = x.to(dtype, copy=True)
    # An expanded time has stride 0, which tells a network that one embedding serves the whole batch.
    times = x.new_full((1,), t, dtype=dtype).expand(len(x))
    if condition is None:
        return [state, times]
    return [state, times, condition.clone().expand(len(x), *condition.shape[1:])]


def _own_jacobian(network: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    return network.value_and_jacobian(*inputs)


@dataclass(frozen=True)
class NetworkCalls:
    """How a transport runs its network. Each call of plain sampling is inside `around()`, such as a stopwatch."""

    forward: Callable[..., Tensor] = with_weights
    own_jacobian: Callable[..., tuple[Tensor, Tensor]] = _own_jacobian
    bfloat16: bool = False
    around: Callable[[], AbstractContextManager[Any]] = nullcontext

    def compiled(self, network: nn.Module, device: torch.device) -> "NetworkCalls":
        graphs = device.type == "cuda" and is_launch_bound(network)
        return replace(self, forward=Compiled(with_weights, graphs), own_jacobian=Compiled(_own_jacobian, graphs))

    @contextmanager
    def for_a_batch(self, network: nn.Module, device: torch.device) -> Iterator[Callable[..., Tensor]]:
        """The function `output(x, inputs)`, for all of one batch's steps, with the network in eval mode."""
        precision = in_bfloat16(network, device) if self.bfloat16 else nullcontext(Weights())
        with precision as weights, in_eval_mode(network.modules()):
            yield partial(self._output, network, weights)

    def _output(self, network: nn.Module, weights: Weights, x: Tensor, inputs: list[Tensor]) -> Tensor:
        """`network(*inputs)` for the inputs made from `x`, with the shape and type of `x`."""
        if not x.requires_grad:
            with self.around():
                output = self.forward(network, weights, *inputs)
        elif hasattr(network, "value_and_jacobian") and x.shape[1:].numel() <= MAX_TANGENT_DIM:
            with torch.no_grad():
                value, jacobian = self.own_jacobian(network, *[each.detach() for each in inputs])
            return linearized(x, value.to(x.dtype), jacobian.to(x.dtype))
        else:  # a Jacobian takes many backward passes, which compiled code does not allow
            output = network(*inputs)
        if output.shape != x.shape:
            raise DqmcError(f"The network turned shape {tuple(x.shape)} into {tuple(output.shape)}; they must agree.")
        return output.to(x.dtype)


def linearized(x: Tensor, value: Tensor, jacobian: Tensor) -> Tensor:
    """A tensor equal to `value` (n, ...) whose derivative in `x` (n, ...) is `jacobian` (n, outputs, inputs):

        value + jacobian (x - stop_gradient(x))

    It lets autograd run through a solver step without running through a network that knows its own Jacobian.
    """
    displacement = (x - x.detach()).reshape(len(x), 1, -1)
    return value + (jacobian * displacement).sum(-1).view_as(value)
