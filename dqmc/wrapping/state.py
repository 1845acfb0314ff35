"""What a call of a sampling function may change, and must not: its generators, its modules, and its condition."""

import copy
import dataclasses
import random
import threading
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from dqmc.devices import CPU
from dqmc.errors import check_nesting
from dqmc.noise.rqmc import Noise
from dqmc.samplers.points import Seed, integer_seed
from dqmc.structure import is_pandas, is_xarray
from dqmc.transport.adapters import hooks_on_all_modules

# Each global generator's key below a call's seed. They are part of what a seed means: never change them.
PYTHON_KEY, NUMPY_KEY, CPU_KEY, FIRST_CARD_KEY = range(4)
# The fingerprint of a generator that has been seeded and not used since.
UNUSED = 0
# Seeding fills a Mersenne Twister's words in a known pattern, which its first draw scrambles. NumPy's second word
# follows from its first by this multiplier. Python's first word is always the same.
TWISTER_MULTIPLIER = 1812433253
PYTHONS_FIRST_WORD = 2**31
# A larger buffer, such as a quantized weight, is copied to the host.
MAX_DEVICE_BYTES = 2**20
# Parameters are many, so only a function's first call copies them, and no more than this.
MAX_PARAMETER_BYTES = 2**30


# The generators behind the noise that dqmc does not replace: watching their states, and seeding them.


def generator_state(args: tuple[Any, ...], kwargs: dict[str, Any]) -> int | None:
    """A fingerprint of the generator that an operation with these arguments uses; None if it cannot be read."""
    generator = kwargs.get("generator")
    if generator is not None:
        return _fingerprint(generator.get_state())
    device = _device_of(args, kwargs)
    if device.type == "cpu":
        return _fingerprint(torch.get_rng_state())
    backend = getattr(torch, device.type, None)
    get_rng_state = getattr(backend, "get_rng_state", None)
    return None if get_rng_state is None else _fingerprint(get_rng_state(device))


def global_states(devices: Iterable[torch.device]) -> set[int | None]:
    """Fingerprints of PyTorch's global generators on the CPU and on these devices."""
    return {generator_state((), {"device": device}) for device in {CPU, *devices}}


def _fingerprint(state: Tensor) -> int:
    return hash(state.numpy().tobytes())


def _device_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.device:
    """Where an operation runs: on the device that it names, or else that of its first tensor, or else the default."""
    if kwargs.get("device") is not None:
        return torch.device(kwargs["device"])
    for argument in (*args, *kwargs.values()):
        if isinstance(argument, Tensor):
            return argument.device
    return torch.get_default_device()


def other_states() -> dict[str, int]:
    """Fingerprints of the global generators outside PyTorch, by the names that messages give them."""
    return {"NumPy": _numpy_state(), "Python's random": _python_state()}


def _numpy_state() -> int:
    state: Any = np.random.get_state(legacy=False)["state"]
    if "key" in state:
        first, second = map(int, state["key"][:2])
        second_after_seeding = (TWISTER_MULTIPLIER * (first ^ (first >> 30)) + 1) % 2**32
        if second == second_after_seeding:
            return UNUSED
    return hash(tuple(np.asarray(part).tobytes() for part in state.values()))


def _python_state() -> int:
    words = random.getstate()[1]
    return UNUSED if words[0] == PYTHONS_FIRST_WORD else hash(words)


@contextmanager
def counting_others(noise: Noise) -> Iterator[None]:
    """Enter in the noise's tally each generator outside PyTorch that the block uses, with 0 for an unknown count."""
    before = other_states()
    yield
    for name, state in other_states().items():
        if state not in (UNUSED, before[name]):
            noise.tally[name] += 0


@contextmanager
def seeded(seed: Seed, devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Run on global generators of our own, and put the caller's back.

    Noise that is not stratified then differs between replicates and ranks, and repeats with the seed.
    """
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(integer_seed(seed, PYTHON_KEY))
        np.random.seed(integer_seed(seed, NUMPY_KEY) % 2**32)
        torch.default_generator.manual_seed(integer_seed(seed, CPU_KEY))
        for device in set(devices) - {CPU}:
            module = torch.get_device_module(device)
            if hasattr(module, "get_rng_state"):
                stack.callback(module.set_rng_state, module.get_rng_state(device), device)
                _seed_card(module, device, seed)
        yield


def _seed_card(module: Any, device: torch.device, seed: Seed) -> None:
    """Cards are counted from the current one, so that a job draws the same on any card, and two cards never do."""
    if not hasattr(module, "default_generators"):  # Apple's MPS has one card
        module.manual_seed(integer_seed(seed, FIRST_CARD_KEY))
        return
    offset = (device.index - module.current_device()) % module.device_count()
    # Through its generator: making a card current would leave a context, of some hundred MB, on another job's card.
    module.default_generators[device.index].manual_seed(integer_seed(seed, FIRST_CARD_KEY + offset))


# Leaving the buffers and parameters of a sampling function's modules as they were, such as batch norm's statistics.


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


# Numbers that a sampling function keeps outside buffers: in its globals, its closure, and the objects that those hold.

MAX_ATTRIBUTE_BYTES, MAX_ITEMS, MAX_DEPTH = 2**22, 256, 4
# All copies together stay within the first, where each place that is looked at counts as the second.
MAX_COPIED_BYTES, PLACE_BYTES = 2**27, 2**10
# A module's own tables, which `Buffers` watches.
MODULE_TABLES = ("_parameters", "_buffers", "_modules")


class Attributes:
    """The floats that `holders` refer to, as they are now. Whole numbers are left out, since they may be seeds."""

    def __init__(self, holders: Iterable[Any]) -> None:
        self._seen: set[int] = set()
        self._room = MAX_COPIED_BYTES
        self._kept: list[tuple[Any, Any, Any, Any]] = []  # an owner, a key, the value there, and its copy
        for holder in holders:
            self._visit(holder, MAX_DEPTH)

    def _visit(self, holder: Any, depth: int) -> None:
        if not depth or id(holder) in self._seen:
            return
        self._seen.add(id(holder))
        for owner, key in _places_in(holder):
            if self._room < 0:
                return
            value = _value_at(owner, key)
            self._room -= PLACE_BYTES + (getattr(value, "nbytes", 0) if _is_of_floats(value) else 0)
            if value is None or _is_of_floats(value):
                self._kept.append((owner, key, value, value.detach().clone() if _is_plain(value) else copy.copy(value)))
            else:
                self._visit(value, depth - 1)

    def restore(self) -> list[str]:
        """Put back those that have changed, and return their names."""
        changed = []
        for owner, key, value, before in self._kept:
            now = _value_at(owner, key)
            was_written = isinstance(value, Tensor | np.ndarray) and not _are_equal(value, before)
            if was_written:
                with torch.inference_mode(isinstance(value, Tensor) and value.is_inference()), torch.no_grad():
                    value[...] = before
            if was_written or (now is not value and _is_of_floats(now)):
                changed.append(str(key))
                if isinstance(owner, CellType):
                    owner.cell_contents = value
                else:
                    owner[key] = value
        return changed


def _are_equal(now: Any, before: Any) -> bool:
    """One that has been given another shape cannot be put back, and counts as equal."""
    return now.shape != before.shape or bool(((now == before) | (now != now)).all())


def _is_of_floats(value: Any) -> bool:
    if _is_plain(value):
        return value.is_floating_point() and value.nbytes <= MAX_ATTRIBUTE_BYTES
    is_array = type(value) is np.ndarray and value.dtype.kind == "f" and value.nbytes <= MAX_ATTRIBUTE_BYTES
    return is_array or isinstance(value, float | np.floating)


def _places_in(holder: Any) -> list[tuple[Any, Any]]:
    """Each is a container or a closure's cell, with a key or a name."""
    if type(holder) is FunctionType:
        code, names = holder.__code__, holder.__globals__
        cells = zip(holder.__closure__ or (), code.co_freevars, strict=True)
        return [*cells, *((names, name) for name in code.co_names if name in names)]
    if type(holder) is MethodType:
        return _places_in([holder.__self__, holder.__func__])
    if type(holder) is partial:
        return _places_in([holder.func, *holder.args, *holder.keywords.values()])
    if type(holder) in (list, dict):
        keys = range(len(holder)) if type(holder) is list else holder
        return [(holder, key) for key in islice(keys, MAX_ITEMS)]
    if issubclass(type(holder), nn.Module):
        return [(vars(each), key) for each in holder.modules() for key in vars(each) if key not in MODULE_TABLES]
    with suppress(AttributeError):  # past any __getattr__ of its own
        if not issubclass(type(holder), type | ModuleType | Tensor):
            return _places_in(object.__getattribute__(holder, "__dict__"))
    return []


def _value_at(owner: Any, key: Any) -> Any:
    """Ellipsis where there is none."""
    with suppress(LookupError, ValueError):
        return owner.cell_contents if isinstance(owner, CellType) else owner[key]
    return ...


# A copy of a condition, for a sampling function that may change it in place.


def copied(condition: Any) -> Any:
    """Data and its containers are copied. Any other object, such as a model, a generator or an open file, is shared."""
    check_nesting("The condition", condition)
    return _copied(condition)


def _copied(condition: Any) -> Any:
    if isinstance(condition, np.ndarray):
        return condition.copy(order="K") if condition.flags.writeable else condition
    if is_xarray(condition) or is_pandas(condition):
        return condition.copy(deep=True)
    if isinstance(condition, torch.nn.Module | type):
        return condition
    is_of_tensors = all(hasattr(condition, method) for method in ("clone", "keys", "to"))  # a TensorDict, or a graph
    if isinstance(condition, torch.Tensor) or is_of_tensors:
        return condition.clone()
    if type(condition) in (list, tuple):
        return type(condition)(map(_copied, condition))
    if isinstance(condition, tuple) and hasattr(condition, "_make"):
        return condition._make(map(_copied, condition))
    # A UserDict, such as a tokenizer's output. Another mapping may be a view of a file.
    is_user_dict = isinstance(condition, MutableMapping) and hasattr(condition, "data")
    if isinstance(condition, dict) or is_user_dict:
        duplicate = copy.copy(condition)
        for key, value in condition.items():
            duplicate[key] = _copied(value)
        return duplicate
    if dataclasses.is_dataclass(condition) or isinstance(condition, SimpleNamespace):
        return _with_copied_fields(condition)
    return condition


def _with_copied_fields(record: Any) -> Any:
    """It may be frozen or have slots, and its `__init__` must not run again."""
    duplicate = copy.copy(record)
    names = vars(record) if hasattr(record, "__dict__") else record.__slots__
    for name in names:
        object.__setattr__(duplicate, name, _copied(getattr(record, name)))
    return duplicate
