"""A copy of a condition, for a sampling function that may change it in place."""

import copy
import dataclasses
from collections.abc import MutableMapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from dqmc.errors import check_nesting
from dqmc.labelled.labels import is_pandas
from dqmc.labelled.layout import is_xarray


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
