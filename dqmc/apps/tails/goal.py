"""What a tail is asked for."""

import math
from numbers import Real
from typing import Any, NamedTuple

from dqmc.errors import DqmcError
from dqmc.formatting import format_number


class Goal(NamedTuple):
    """One of the two is given, and the other is wanted."""

    threshold: float | None
    probability: float | None


def checked_goal(threshold: Any, probability: Any) -> Goal:
    """From the user's arguments, of which exactly one must be None."""
    if (threshold is None) == (probability is None):
        raise DqmcError("Give either a threshold, to get its probability, or a probability, to get its threshold.")
    if probability is None:
        return Goal(checked_number(threshold), None)
    return Goal(None, checked_probability(probability))


def checked_number(value: Any) -> float:
    """A tensor, array or xarray object of one value will do."""
    if hasattr(value, "shape") and math.prod(value.shape) == 1:
        value = (value.compute() if hasattr(value, "compute") else value).item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        shown = f"values of shape {tuple(value.shape)}" if getattr(value, "shape", ()) else repr(value)
        raise DqmcError(f"A threshold or a probability is one finite number, not {shown}.")
    return float(value)


def checked_probability(value: Any) -> float:
    """One number strictly between 0 and 1."""
    probability = checked_number(value)
    if not 0 < probability < 1:
        shown = format_number(probability, "g")
        raise DqmcError(f"A probability lies between 0 and 1, as 1e-5 does, and {shown} does not.")
    return probability
