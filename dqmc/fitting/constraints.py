"""Parameter constraints, from `torch.distributions` or a config, as the bounds of a box."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.distributions import constraints as torch_constraints

from dqmc.errors import DqmcError, check_choice
from dqmc.transport.coordinates import Box

NAMED = ("real", "positive", "nonnegative", "unit_interval")


def as_box(constraints: Any, dim: int, names: Sequence[str] | None = None) -> Box:
    """One constraint for all coordinates, a list with one for each, or a mapping from some indices or names."""
    if isinstance(constraints, Mapping):
        each = [None] * dim
        keys: list[Any] = [*range(dim), *(names or [])]
        for key, constraint in constraints.items():
            check_choice("constrained coordinate", key, keys)
            each[keys.index(key) % dim] = constraint
        constraints = each
    if isinstance(constraints, Sequence) and not isinstance(constraints, str):
        if len(constraints) != dim:
            raise DqmcError(f"There are {len(constraints)} constraints for {dim} coordinates. Give one for each.")
        bounds = torch.cat([_bounds(constraint, 1) for constraint in constraints], dim=1)
    else:
        bounds = _bounds(constraints, dim)
    if not (bounds[0] < bounds[1]).all():
        raise DqmcError(f"Each lower bound must be below its upper bound; they are {bounds.T.tolist()}.")
    lower, upper = ([bound if math.isfinite(bound) else None for bound in side] for side in bounds.tolist())
    return Box(lower, upper)


def _bounds(constraint: Any, count: int) -> torch.Tensor:
    """Lower and upper bounds (2, count)."""
    if isinstance(constraint, str):
        check_choice("constraint", constraint, NAMED)
        constraint = getattr(torch_constraints, constraint)
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if isinstance(constraint, Sequence) and len(constraint) == 2:
        low, high = constraint
    else:
        low, high = getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)
        unbounded = constraint is None or constraint is torch_constraints.real
        if getattr(constraint, "is_discrete", False) or (low is None and high is None and not unbounded):
            raise DqmcError(
                f"The constraint {constraint} is not supported: only real, one-sided and interval constraints are. "
                "Write log_prob in terms of such parameters, for example with torch.distributions.biject_to."
            )
    sides = (-math.inf if low is None else low, math.inf if high is None else high)
    try:
        return torch.stack([torch.as_tensor(side, dtype=torch.float64).flatten().cpu().expand(count) for side in sides])
    except (RuntimeError, TypeError) as error:
        raise DqmcError(
            f"The bounds of {constraint} do not fit {count} coordinate(s). Give one number each."
        ) from error
