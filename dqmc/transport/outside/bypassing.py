"""Letting networks that draw no noise run at full speed.

Listening for random calls slows every PyTorch call, and turns off fused and compiled paths. Nearly all of those calls
are a denoiser's. So the first steps show which modules draw nothing, and listening then pauses while those run. If one
draws after all, that noise is merely not spread: it is reported, and the module is listened to again.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from dqmc.transport.boundary import uncompiled
from dqmc.transport.outside.answering import Answering, generator_state

QUIET_CALLS = 3
UNEXPECTED = "a module that drew nothing at first"


class _Bypass:
    def __init__(self, mode: Answering, hooks: ExitStack) -> None:
        self.mode, self.hooks, self.thread = mode, hooks, threading.get_ident()
        self.running: list[tuple[nn.Module, int]] = []
        self.noisy: set[nn.Module] = set()
        self.quiet: Counter[nn.Module] = Counter()
        self.paused: tuple[nn.Module, int | None] | None = None
        # A compiled kernel would draw unheard, so compiled code runs as such only inside quiet modules.
        self.eagerly = hooks.enter_context(ExitStack())
        self.eagerly.enter_context(uncompiled())
        self.learning = hooks.enter_context(ExitStack())
        self.learning.callback(register_module_forward_pre_hook(self._began).remove)
        self.learning.callback(register_module_forward_hook(self._ended, always_call=True).remove)

    def _began(self, module: nn.Module, inputs: Any) -> None:
        if threading.get_ident() == self.thread:
            self.running.append((module, self.mode.draws))

    def _ended(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if threading.get_ident() != self.thread or not self.running or self.running[-1][0] is not module:
            return
        if self.running.pop()[1] != self.mode.draws:
            self.noisy.add(module)
        elif not self.running or self.running[-1][0] in self.noisy or self.running[-1][1] != self.mode.draws:
            self.quiet[module] += 1
            if self.quiet[module] == QUIET_CALLS:
                self._stop_learning()

    def _stop_learning(self) -> None:
        self.learning.close()
        for module in self.quiet:
            if not isinstance(module, torch.jit.ScriptModule):
                self.hooks.callback(module.register_forward_pre_hook(self._pause).remove)
                self.hooks.callback(module.register_forward_hook(self._resume, always_call=True).remove)

    def _pause(self, module: nn.Module, inputs: Any) -> None:
        # Modes form a stack, and torch has no public way to see its top.
        is_on_top = torch.overrides._get_current_function_mode() is self.mode
        if is_on_top and module not in self.noisy and module in self.quiet:
            self.mode.__exit__(None, None, None)
            self.eagerly.close()
            self.paused = module, generator_state(inputs, {})

    def _resume(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if self.paused is not None and self.paused[0] is module and threading.get_ident() == self.thread:
            if generator_state(inputs, {}) != self.paused[1]:
                self.noisy.add(module)
                self.mode.noise.tally[UNEXPECTED] = 0
            self.paused = None
            self.eagerly.enter_context(uncompiled())
            self.mode.__enter__()


@contextmanager
def listening(mode: Answering) -> Iterator[Answering]:
    """`with mode`, except inside modules that draw nothing."""
    with mode, ExitStack() as hooks:
        bypass = _Bypass(mode, hooks)
        try:
            yield mode
        finally:
            if bypass.paused is not None:  # Ctrl-C skips a module's hooks
                mode.__enter__()
