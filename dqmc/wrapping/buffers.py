"""Leaving the buffers and parameters of a sampling function's modules as they were, such as batch norm's statistics."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from dqmc.transport.adapters import hooks_on_all_modules

# A larger buffer, such as a quantized weight, is copied to the host.
MAX_DEVICE_BYTES = 2**20
# Parameters are many, so only a function's first call copies them, and no more than this.
MAX_PARAMETER_BYTES = 2**30


class _Snapshot:
    """A module's own buffers, and its other attributes, among which a cache keeps its key.

    Its `parameters` are watched for writes in place. Offloading and casting replace them, and change no model.
    """

    def __init__(self, module: nn.Module, parameters: dict[str, Tensor]) -> None:
        self.module = module
        self.attributes = dict(vars(module))
        self.buffers = dict(module._buffers.items())
        self.values = {name: _copy_of(buffer) for name, buffer in self.buffers.items() if _is_plain(buffer)}
        self.parameters = parameters
        self.values |= {name: _copy_of(parameter) for name, parameter in parameters.items()}

    def changed(self) -> list[str]:
        now = self.module._buffers.items()
        names = [name for name, buffer in now if buffer is not self.buffers.get(name) or self._was_written(name)]
        as_cast = [name for name, each in self.parameters.items() if each.dtype == self.values[name].dtype]
        return names + [name for name in as_cast if self._was_written(name)]

    def _was_written(self, name: str) -> bool:
        """By value, since batch norm's kernels do not count their writes."""
        before, now = self.values.get(name), self.parameters.get(name, self.buffers.get(name))
        if before is None or now is None:
            return False
        if now.shape != before.shape:
            return True
        now = now.to(before.device)
        return not (torch.equal(now, before) or ((now == before) | (now.isnan() & before.isnan())).all())

    def restore(self, names: list[str]) -> None:
        for name in names:
            if name in self.buffers:
                self.module._buffers[name] = self.buffers[name]
            elif name not in self.parameters:
                del self.module._buffers[name]
            buffer = self.parameters.get(name, self.buffers.get(name))
            if buffer is not None and self._was_written(name):
                with torch.inference_mode(buffer.is_inference()):
                    if buffer.shape == self.values[name].shape:
                        buffer.data.copy_(self.values[name])
                    else:
                        buffer.data = self.values[name].to(buffer.device)
        attributes = self.attributes | {"training": self.module.training}  # the function may switch it, and back
        vars(self.module).clear()
        vars(self.module).update(attributes)


def _is_plain(buffer: Any) -> TypeGuard[Tensor]:
    """Whether it has values that can be copied and compared."""
    return type(buffer) in (Tensor, nn.Parameter) and buffer.layout == torch.strided and not buffer.is_meta


def _parameters_of(module: nn.Module) -> dict[str, Tensor]:
    """Its own, but for quantized ones."""
    return {name: each for name, each in module._parameters.items() if _is_plain(each) and each.element_size() > 1}


def _copy_of(buffer: Tensor) -> Tensor:
    return buffer.detach().to("cpu" if buffer.nbytes > MAX_DEVICE_BYTES else buffer.device, copy=True)


class Buffers:
    """Undoes what calls write to buffers. `written` has the name of one such buffer for each module that had any."""

    def __init__(self, written: dict[nn.Module, str] | None = None) -> None:
        self.written = dict(written or {})
        self._is_keeping = False
        self._is_first = written is None
        self._undone: dict[nn.Module, tuple[_Snapshot, list[str]]] = {}

    def keeps_a_setup(self, call_again: Callable[[], Any]) -> bool:
        """Whether the first call wrote what a second does not, as loading weights on demand does. That is redone."""
        undone, self._undone = self._undone, {}
        if not undone:
            return False
        with self.kept():
            before = {module: _Snapshot(module, _parameters_of(module)) for module in undone}
            call_again()
            once = [module for module, snapshot in before.items() if not snapshot.changed()]
        for module in once:
            after, names = undone[module]
            after.restore(names)
            del self.written[module]
        return bool(once)

    @contextmanager
    def kept(self, holders: Iterable[Any] = (), in_full: bool = True) -> Iterator[None]:
        """Put back, when the outermost such block ends, the buffers of the modules that are known to write any.

        `in_full` adds every module that runs, and those that the `holders` refer to.
        """
        if self._is_keeping:
            yield
            return
        snapshots: dict[nn.Module, _Snapshot] = {}
        thread = threading.get_ident()
        room = MAX_PARAMETER_BYTES if self._is_first else 0

        def snapshot_of(module: nn.Module) -> _Snapshot:
            nonlocal room
            parameters = _parameters_of(module) if room > 0 or module in self.written else {}
            room -= sum(each.nbytes for each in parameters.values())
            return _Snapshot(module, parameters)

        def notice(module: nn.Module, inputs: Any = None) -> None:
            if module not in snapshots and threading.get_ident() == thread:
                with torch._C.DisableTorchFunction():  # the copies are no operations of the model's
                    snapshots.update({each: snapshot_of(each) for each in module.modules() if each not in snapshots})

        self._is_keeping, is_first = True, self._is_first
        try:
            with ExitStack() as hooks:
                for module in [*self.written, *(_modules_of(holders) if in_full else ())]:
                    notice(module)
                if in_full:
                    hooks.enter_context(hooks_on_all_modules(before=notice))
                yield
            self._is_first = False
        finally:
            self._is_keeping = False
            with torch._C.DisableTorchFunction():
                for module, snapshot in snapshots.items():
                    if names := snapshot.changed():
                        self.written.setdefault(module, names[0])
                        if is_first:
                            self._undone.setdefault(module, (_Snapshot(module, snapshot.parameters), names))
                        snapshot.restore(names)


def _modules_of(holders: Iterable[Any], depth: int = 3) -> Iterator[nn.Module]:
    """Those that a function names or is bound to. No hook sees a module that is used through a method of its own."""
    for holder in holders if depth else ():
        parts: list[Any] = []
        if issubclass(type(holder), nn.Module):
            yield holder
        elif type(holder) is MethodType:
            parts = [holder.__self__, *getattr(holder.__self__, "__dict__", {}).values()]
        elif type(holder) is partial:
            parts = [holder.func, *holder.args, *holder.keywords.values()]
        elif type(holder) is FunctionType:
            parts = [holder.__globals__.get(name) for name in holder.__code__.co_names]
            for cell in holder.__closure__ or ():
                with suppress(ValueError):  # it is empty
                    parts.append(cell.cell_contents)
        yield from _modules_of(parts, depth - 1)
