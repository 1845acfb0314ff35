"""The errors and warnings that dqmc raises, and the argument checks that every layer shares."""

import inspect
import reprlib
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from math import isfinite
from numbers import Integral, Real
from typing import Any

__all__ = ["DqmcError", "DqmcWarning", "FoldError"]

# Of lists, tuples and dictionaries inside each other. Python's stack ends at a few hundred.
MAX_NESTING = 32


class DqmcError(ValueError):
    """Bad input. The message names the cause and the cure."""


class FoldError(DqmcError):
    """A solver step is not one-to-one, so importance weights would be wrong."""


class DqmcWarning(UserWarning):
    """A result that stands, but deserves doubt."""


def warn_once(message: str, warned: set[str], subject: str) -> None:
    """Unless its `subject` is among the `warned` already."""
    if subject not in warned:
        warned.add(subject)
        warnings.warn(message, DqmcWarning, stacklevel=3)


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DqmcError(f"{name} must be a whole number of at least {minimum}, not {reprlib.repr(value)}.")
    return int(value)


def check_nesting(name: str, value: Any) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = {id(each): each for each in level if isinstance(each, list | tuple | dict)}  # one may hold itself
        if not containers:
            return
        level = [item for each in containers.values() for item in (each.values() if isinstance(each, dict) else each)]
    raise DqmcError(f"{name} is nested past the limit of {MAX_NESTING} levels. Give flatter lists, or an array.")


def as_plain(value: Any) -> Any:
    """`value` with NumPy's scalars and arrays, at any depth, as Python's own numbers and lists."""
    check_nesting("An argument", value)
    return _as_plain(value)


def _as_plain(value: Any) -> Any:
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, dict):
        return {_as_plain(key): _as_plain(item) for key, item in value.items()}
    return type(value)(map(_as_plain, value)) if type(value) in (list, tuple) else value


def make_fields_plain(frozen: Any) -> None:
    vars(frozen).update(as_plain(vars(frozen)))


def check_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value) or value <= 0:
        raise DqmcError(f"{name} must be a positive number, not {reprlib.repr(value)}.")


def check_share(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise DqmcError(f"{name} must be at least 0 and below 1, not {reprlib.repr(value)}.")


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    check_nesting(name, value)
    options = list(choices)
    if value not in options:
        listed = ", ".join(map(str, options))
        raise DqmcError(f"Unknown {name} {value!r}.{suggestion(value, options)} Choose from: {listed}.")


def suggestion(value: Any, options: Iterable[Any]) -> str:
    """A "Did you mean" sentence with a leading space, or nothing if no option is close."""
    close = get_close_matches(str(value), [str(option) for option in options], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def first_line(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def optional_module(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise DqmcError(
            f"This needs {name}, from the extra dqmc[{extra}]. Run `pip install {name.partition('.')[0]}`."
        ) from error


def check_options(owner: str, function: Any, given: Iterable[str]) -> None:
    """Refuse a keyword that `function` does not take, and name the nearest one that it does."""
    try:
        declared = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared.values()):
        for option in given:
            check_choice(f"{owner} option", option, declared)
