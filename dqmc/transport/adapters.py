"""The one place where users' functions are called: f, log_prob and maps.

A function gets a copy of its argument, in a form that it accepts, and its modules run in eval mode. What it returns
becomes a tensor of its own precision.
"""

import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dqmc.devices import cards_from_current, is_out_of_memory, nearest_dtype
from dqmc.errors import DqmcError, first_line
from dqmc.labelled.labels import Labels, unlabelled
from dqmc.labelled.tensors import as_tensor
from dqmc.transfers import CPU

Convention = Callable[[Tensor], Any]
CALL_ERRORS = (RuntimeError, TypeError, ValueError, IndexError, AttributeError)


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


class Adapter:
    """Calls `function` on batches of samples from a model on `device`.

    The first call finds the form of argument that works: a tensor where the samples are, on the CPU or
    another card (for a function with constants there), or a NumPy array. It also finds the modules that the function
    calls, even from a closure.
    """

    last_convention = "Given an array"

    def __init__(self, name: str, function: Callable[..., Any], device: torch.device = CPU) -> None:
        self.name, self.function, self.device = name, function, device
        self.convention: Convention | None = None
        self.wants_host, self._given_on = False, device
        owner = getattr(function, "__self__", function)
        self._modules = dict.fromkeys(owner.modules() if isinstance(owner, nn.Module) else ())

    def conventions(self, x: Tensor) -> dict[Convention, bool]:
        """The ways to call the function, in the order tried, and whether each reads the samples on the CPU."""
        moved: dict[Convention, bool] = {self.as_given: False}
        if x.device != self.device:
            moved[partial(self._on, self.device)] = False
        if x.device != CPU:
            moved[partial(self._on, CPU)] = True
        return moved | {self._with_numpy: True}

    def as_given(self, x: Tensor) -> Any:
        return self.function(x.clone())

    def _on(self, device: torch.device, x: Tensor) -> Any:
        return self.function(x.to(device, nearest_dtype(x.dtype, device), copy=True))

    def _with_numpy(self, x: Tensor) -> Any:
        return self.function((x.float() if x.dtype == torch.bfloat16 else x).detach().cpu().numpy().copy())

    def read(self, output: Any) -> Tensor:
        return as_tensor(self.name, output)

    def check(self, values: Tensor, rows: int) -> None:
        if values.ndim == 0 or len(values) != rows:
            raise DqmcError(
                f"{self.name} returned shape {tuple(values.shape)} for {rows} samples. Return one row for each sample: "
                f"({rows},) or ({rows}, ...)."
            )

    def __call__(self, x: Tensor) -> Tensor:
        # Samples move to the CPU once any function is known to want them there.
        if self.convention is None or x.device != self._given_on:
            return self._first_call(x)
        with in_eval_mode(self._modules):
            return self._through(self.convention, x)

    def _through(self, form: Convention, x: Tensor) -> Tensor:
        values = self.read(form(x))
        self.check(values, len(x))
        return values

    def _first_call(self, x: Tensor) -> Tensor:
        errors = []
        for form, on_host in self.conventions(x).items():
            try:
                with self._finding_modules():
                    values = self._through(form, x)
            except CALL_ERRORS as error:
                if is_out_of_memory(error):
                    raise
                errors.append(error)
            else:
                self.convention, self.wants_host, self._given_on = form, on_host or self.wants_host, x.device
                return values
        if (card := _card_named_by(errors[0], x)) is not None and card != self.device:
            self.device = card  # the function's own data is there
            return self._first_call(x)
        if first_line(errors[-1]) != first_line(errors[0]):
            errors[0].add_note(
                f"{self.last_convention}, it raised {type(errors[-1]).__name__}: {first_line(errors[-1])}"
            )
        raise errors[0]

    @contextmanager
    def _finding_modules(self) -> Iterator[None]:
        thread = threading.get_ident()
        with ExitStack() as stack:

            def notice(module: nn.Module, inputs: Any) -> None:
                if module not in self._modules and threading.get_ident() == thread:
                    self._modules.update(dict.fromkeys(module.modules()))
                    stack.enter_context(in_eval_mode(module.modules()))

            stack.enter_context(in_eval_mode(self._modules))
            stack.enter_context(uncompiled())
            stack.callback(nn.modules.module.register_module_forward_pre_hook(notice).remove)
            yield


class LabelledAdapter(Adapter):
    """A function that may return a dictionary or an xarray object, whose `labels` are kept."""

    labels: Labels | None = None

    def read(self, output: Any) -> Tensor:
        values, self.labels = unlabelled(self.name, output, masks=False)
        return values


def _card_named_by(error: Exception, x: Tensor) -> torch.device | None:
    """The other card of a mix-up of devices. No card is tried without that: a wrong index there would end CUDA."""
    text, cards = str(error).lower(), [card for card in cards_from_current() if card != x.device]
    named = [card for card in cards if re.search(rf"\b{card}\b", text)]
    of_kind = [card for card in cards if x.is_cpu and re.search(rf"\b{card.type}", text)]
    return next(iter(named + of_kind), None)


@contextmanager
def uncompiled() -> Iterator[None]:
    """Compiled code runs as plain PyTorch, where hooks and modes see what it does."""
    # Asking the compiler itself would import it, which takes seconds.
    if "torch._dynamo" not in sys.modules or torch.compiler.is_compiling():
        yield
        return
    warnings.filterwarnings("ignore", message=".*global hooks on modules", category=UserWarning)
    with torch.compiler.set_stance("force_eager"):
        yield


def describe_sample(sample: Tensor) -> str:
    values = sample.flatten()
    return f"x = [{', '.join(f'{value:.4g}' for value in values[:6].tolist())}{', ...' * (len(values) > 6)}]"


@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """For trial points, where one extreme row would otherwise make torch refuse the whole batch."""
    before = getattr(Distribution, "_validate_args", __debug__)  # torch has a public setter, but no getter
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
