"""A user's own f, as a config names it."""

import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from dqmc.errors import DqmcError, first_line
from dqmc.labelled.parameters import OfParameters, Parameters
from dqmc.tasks.task import Quantities
from dqmc.transport.adapters import LabelledAdapter

MAX_ROWS = 4096


def imported(name: str, value: Any, group: str = "task") -> Any:
    """The object that a dotted name stands for; anything else as it is."""
    if not isinstance(value, str):
        return value
    try:
        return pkgutil.resolve_name(value)
    except (ImportError, AttributeError, ValueError) as error:
        raise DqmcError(
            f"Cannot import {group}.{name}={value}: {first_line(error)}. Put its module in the working folder, in the "
            "--config-dir folder or on PYTHONPATH."
        ) from error


def own_quantities(
    f: Callable[[Any], Any] | None,
    example: Tensor,
    names: Sequence[str] | str | None,
    exact: Sequence[float] | float | None,
    parameters: Parameters | None = None,
) -> Quantities:
    """With no `f`, the quantities are the sample's own values."""
    function = f or (lambda x: x)
    of_columns = function if parameters is None else OfParameters(function, parameters)
    count = (adapter := LabelledAdapter("f", of_columns, example.device))(example).numel() // len(example)
    if count > MAX_ROWS:
        raise DqmcError(f"f has {count:,} values, and a report holds up to {MAX_ROWS:,}. Use dqmc.estimate.")
    default = Parameters({"x" if f is None else "f": () if count == 1 else (count,)}).names
    names = names or (adapter.labels.names if adapter.labels and adapter.labels.are_named else default)
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    exact = [exact] if isinstance(exact, int | float) else exact
    if len(set(names)) != count or len(names) != count or (exact is not None and len(exact) != count):
        raise DqmcError(f"f has {count} value(s), so task.names and task.exact need one distinct entry for each.")
    return Quantities(function, names, exact)
