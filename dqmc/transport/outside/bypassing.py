"""Letting networks that draw no noise run at full speed.

Intercepting random calls slows every PyTorch call, and turns off fused and compiled paths. Nearly all of those calls
are a denoiser's. So one whole call, or the first steps of a block, show which modules draw nothing, and interception
then pauses while those run. If one draws after all, that noise is not stratified: it is reported, and the pauses end.
"""

import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from dqmc.errors import DqmcWarning
from dqmc.transport.adapters import uncompiled
from dqmc.transport.outside.generators import generator_state
from dqmc.transport.outside.interception import Interceptor

QUIET_CALLS = 3
UNEXPECTED = "a module that drew nothing at first"
# Compiled code is looked for among this many of the intercepted calls.
INSPECTED_CALLS = 256


@dataclass
class Modules:
    """What interception has shown of a model's modules."""

    noisy: set[nn.Module] = field(default_factory=set)
    quiet: Counter[nn.Module] = field(default_factory=Counter)


class _Bypass:
    def __init__(self, mode: Interceptor, hooks: ExitStack, known: Modules, patience: float) -> None:
        self.mode, self.hooks, self.thread, self.patience = mode, hooks, threading.get_ident(), patience
        self.noisy, self.quiet, self.inspected, self.has_uncompiled = known.noisy, known.quiet, 0, False
        self.running: list[tuple[nn.Module, int]] = []
        self.paused: tuple[nn.Module, list[int | None]] | None = None
        # A compiled kernel would draw unseen, so compiled code runs as such only inside quiet modules.
        self.eagerly = hooks.enter_context(ExitStack())
        self.eagerly.enter_context(uncompiled())
        self.learning = hooks.enter_context(ExitStack())
        if patience:
            self.learning.callback(register_module_forward_pre_hook(self._began).remove)
            self.learning.callback(register_module_forward_hook(self._ended, always_call=True).remove)
        else:
            self._stop_learning()

    def _began(self, module: nn.Module, inputs: Any) -> None:
        if threading.get_ident() == self.thread:
            self.running.append((module, self.mode.calls))

    def _ended(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if threading.get_ident() != self.thread or not self.running or self.running[-1][0] is not module:
            return
        if self.running.pop()[1] != self.mode.calls:
            self.noisy.add(module)
        elif not self.running or self.running[-1][0] in self.noisy or self.running[-1][1] != self.mode.calls:
            self.quiet[module] += 1
            if self.quiet[module] == self.patience:
                self._stop_learning()

    def _stop_learning(self) -> None:
        self.learning.close()
        self.mode.on_call = self._inspect if "torch._dynamo" in sys.modules else None
        for module in self.quiet:
            if not isinstance(module, torch.jit.ScriptModule):
                self.hooks.callback(module.register_forward_pre_hook(self._pause).remove)
                self.hooks.callback(module.register_forward_hook(self._resume, always_call=True).remove)

    def _inspect(self) -> None:
        frame: Any = sys._getframe()
        while frame is not None and not frame.f_code.co_qualname.startswith("_TorchDynamoContext.__call__"):
            frame = frame.f_back
        self.has_uncompiled |= frame is not None
        self.inspected += 1
        if self.has_uncompiled or self.inspected >= INSPECTED_CALLS:
            self.mode.on_call = None

    def _pause(self, module: nn.Module, inputs: Any) -> None:
        # Modes form a stack, and torch has no public way to see its top.
        is_on_top = torch.overrides._get_current_function_mode() is self.mode
        if is_on_top and module not in self.noisy and module in self.quiet:
            if self.mode.on_call is not None:  # after module.compile(), this hook is itself inside the compiled call
                self._inspect()
            self.mode.__exit__(None, None, None)
            self.eagerly.close()
            self.paused = module, _states(inputs)

    def _resume(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if self.paused is not None and self.paused[0] is module and threading.get_ident() == self.thread:
            if _states(inputs) != self.paused[1]:
                self.noisy.add(module)
                self.mode.noise.tally[UNEXPECTED] = 0
            self.paused = None
            self.eagerly.enter_context(uncompiled())
            self.mode.__enter__()


def _states(inputs: tuple[Any, ...]) -> list[int | None]:
    own = [generator_state((), {"generator": given}) for given in inputs if isinstance(given, torch.Generator)]
    return [generator_state(inputs, {}), *own]


@contextmanager
def intercepting(
    mode: Interceptor, known: Modules | None = None, patience: float = QUIET_CALLS
) -> Iterator[Interceptor]:
    """`with mode`, except inside modules that draw nothing, once one of them has run `patience` times."""
    with mode, ExitStack() as hooks:
        bypass = _Bypass(mode, hooks, known or Modules(), patience)
        try:
            yield mode
        finally:
            if bypass.paused is not None:  # Ctrl-C skips a module's hooks
                mode.__enter__()
    if bypass.has_uncompiled:
        warnings.warn(
            "Part of the sampling code is compiled, and runs uncompiled here so that its noise can be replaced. The "
            "answer is right, but slower. A network wrapped as `network = torch.compile(network)` stays compiled.",
            DqmcWarning,
            stacklevel=3,
        )
