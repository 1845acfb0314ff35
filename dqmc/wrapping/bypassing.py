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
from types import FrameType
from typing import Any

import torch
from torch import nn

from dqmc.errors import DqmcWarning
from dqmc.transport.adapters import hooks_on_all_modules, uncompiled
from dqmc.wrapping.interception import Interceptor
from dqmc.wrapping.state import generator_state

# A block has no trial calls, so it trusts the quiet modules once one has run this often, as a denoiser soon does.
QUIET_CALLS = 3
# A source in the tally of noise.
UNEXPECTED = "a module that drew nothing at first"
# Compiled code is looked for among this many of the intercepted calls, since each look walks the whole stack.
MAX_INSPECTED_CALLS = 256


@dataclass
class Modules:
    """What interception has shown of a model's modules. `intercepting` adds to it, and later calls start from it.

    noisy   those inside which something was drawn; interception never pauses for them
    quiet   how often each one ran with no draw, as the outermost such module
    """

    noisy: set[nn.Module] = field(default_factory=set)
    quiet: Counter[nn.Module] = field(default_factory=Counter)


class _Bypass:
    """The hooks of one `intercepting` block, all of which end with `hooks`. They work in two phases.

    Learning: hooks on all modules (`_began`, `_ended`) sort them into the noisy and the quiet.
    Bypassing: hooks on the quiet ones (`_pause`, `_resume`) leave the `mode` while those run.

    `has_uncompiled` says that some compiled code was seen to run under interception, and so without its compilation.
    """

    def __init__(self, mode: Interceptor, hooks: ExitStack, known: Modules, patience: float) -> None:
        self.mode = mode
        self.hooks = hooks
        self.known = known
        self.patience = patience
        self.thread = threading.get_ident()
        self.running: list[tuple[nn.Module, int]] = []  # each with the count of random operations as it was entered
        self.paused: nn.Module | None = None
        self.states_at_pause: list[int | None] = []
        self.inspected_calls = 0
        self.has_uncompiled = False

        # A compiled kernel would draw unseen, so compiled code runs as such only inside quiet modules.
        self.eagerly = hooks.enter_context(ExitStack())
        self.eagerly.enter_context(uncompiled())
        self.learning = hooks.enter_context(ExitStack())
        if patience:
            self.learning.enter_context(hooks_on_all_modules(before=self._began, after=self._ended))
        else:
            self._stop_learning()

    def _began(self, module: nn.Module, inputs: Any) -> None:
        if threading.get_ident() == self.thread:
            self.running.append((module, self.mode.calls))

    def _ended(self, module: nn.Module, inputs: Any, output: Any) -> None:
        is_innermost = bool(self.running) and self.running[-1][0] is module
        if threading.get_ident() != self.thread or not is_innermost:
            return
        _, calls_before = self.running.pop()
        if calls_before != self.mode.calls:
            self.known.noisy.add(module)
        elif not self._is_in_quiet_module():  # a pause for the enclosing module would cover this one
            self.known.quiet[module] += 1
            if self.known.quiet[module] == self.patience:
                self._stop_learning()

    def _is_in_quiet_module(self) -> bool:
        return any(module not in self.known.noisy and calls == self.mode.calls for module, calls in self.running[-1:])

    def _stop_learning(self) -> None:
        self.learning.close()
        may_be_compiled = "torch._dynamo" in sys.modules
        self.mode.on_call = self._inspect if may_be_compiled else None
        for module in self.known.quiet:
            if not isinstance(module, torch.jit.ScriptModule):  # those take no hooks
                self.hooks.enter_context(module.register_forward_pre_hook(self._pause))
                self.hooks.enter_context(module.register_forward_hook(self._resume, always_call=True))

    def _inspect(self) -> None:
        self.has_uncompiled |= _is_in_compiled_function()
        self.inspected_calls += 1
        if self.has_uncompiled or self.inspected_calls >= MAX_INSPECTED_CALLS:
            self.mode.on_call = None

    def _pause(self, module: nn.Module, inputs: Any) -> None:
        # Modes form a stack, and torch has no public way to see its top.
        is_on_top = torch.overrides._get_current_function_mode() is self.mode
        is_quiet = module not in self.known.noisy and module in self.known.quiet
        if is_on_top and is_quiet and threading.get_ident() == self.thread:  # a card's backward pass has its own thread
            if self.mode.on_call is not None:  # after module.compile(), this hook is itself inside the compiled call
                self._inspect()
            self.mode.__exit__(None, None, None)
            self.eagerly.close()
            self.paused, self.states_at_pause = module, _generator_states(inputs)

    def _resume(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if self.paused is not module or threading.get_ident() != self.thread:
            return
        if _generator_states(inputs) != self.states_at_pause:
            self.known.noisy.add(module)
            self.mode.noise.tally[UNEXPECTED] = 0
        self.paused = None
        self.eagerly.enter_context(uncompiled())
        self.mode.__enter__()


def _is_in_compiled_function() -> bool:
    """Whether the wrapper that `torch.compile` returns is on the call stack."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code.co_qualname.startswith("_TorchDynamoContext.__call__"):
            return True
        frame = frame.f_back
    return False


def _generator_states(inputs: tuple[Any, ...]) -> list[int | None]:
    """Of the generators that a module is likely to use: its inputs' device's, and any among its inputs."""
    generators = [given for given in inputs if isinstance(given, torch.Generator)]
    return [generator_state(inputs, {}), *(generator_state((), {"generator": each}) for each in generators)]


@contextmanager
def intercepting(
    mode: Interceptor, known: Modules | None = None, patience: float = QUIET_CALLS
) -> Iterator[Interceptor]:
    """`with mode`, except inside modules that draw nothing, once one of them has run `patience` times.

    What the block shows is added to `known`. A patience of 0 trusts that from the start, and an infinite one never.
    """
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
