"""The state of others' callbacks, optimizers and schedulers, packed so that the model loads without their classes.

A checkpoint holds only plain data and tensors. A state that has other objects is pickled into a tensor of bytes, and
only a training that resumes unpacks it.
"""

import io
import pickle
import sys
import warnings
from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, DqmcWarning, first_line

PACKED = "dqmc-pickled"
# Containers, paths and NumPy's numbers: rebuilding one runs no code of the file's choosing.
HARMLESS = {
    "builtins": {"bool", "bytearray", "complex", "dict", "float", "frozenset", "int", "list", "range", "set", "str"},
    "collections": {"Counter", "OrderedDict", "defaultdict", "deque"},
    "datetime": {"date", "datetime", "timedelta"},
    "numpy": {"_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar"},
    "pathlib": {"PosixPath", "WindowsPath"},
}


def _is_plain(value: Any) -> bool:
    if type(value) in (dict, OrderedDict):
        return all(map(_is_plain, [*value, *value.values()]))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in (type(None), bool, int, float, str, Tensor)


class _Pickler(pickle.Pickler):
    """Tensors stay outside the pickle, where `torch.load` can move them to another device."""

    def __init__(self, file: io.BytesIO, tensors: list[Tensor]) -> None:
        super().__init__(file)
        self.tensors = tensors

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Tensor):
            return None
        self.tensors.append(value.detach())
        return len(self.tensors) - 1


class _Unpickler(pickle.Unpickler):
    def __init__(self, packed: dict[str, Any], trust: bool) -> None:
        super().__init__(io.BytesIO(packed[PACKED].numpy().tobytes()))
        self.tensors, self.trust = packed["tensors"], trust

    def persistent_load(self, number: int) -> Tensor:
        return self.tensors[number]

    def find_class(self, module: str, name: str) -> Any:
        is_harmless = module in sys.modules and name in HARMLESS.get(module.partition(".")[0], ())
        if not (is_harmless or self.trust):
            raise DqmcError(
                f"The saved training state holds a {module}.{name}, and resuming would run that code. If you trust "
                "the folder, resume with trust_checkpoint=true."
            )
        return super().find_class(module, name)


def packed(state: Any, trust: bool) -> Any:
    """`state` as plain data. It warns now if resuming will need more trust than this training has."""
    if _is_plain(state):
        return state
    file, tensors = io.BytesIO(), list[Tensor]()
    try:
        _Pickler(file, tensors).dump(state)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise DqmcError(
            f"The state of a callback, the optimizer or the scheduler cannot be saved ({first_line(error)}). Let its "
            "state_dict return numbers, lists and tensors."
        ) from error
    content = {PACKED: torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8), "tensors": tensors}
    try:
        unpacked(content, trust)
    except DqmcError as refusal:
        warnings.warn(str(refusal), DqmcWarning, stacklevel=2)
    return content


def unpacked(content: Any, trust: bool) -> Any:
    return _Unpickler(content, trust).load() if isinstance(content, dict) and PACKED in content else content
