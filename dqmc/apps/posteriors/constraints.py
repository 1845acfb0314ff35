"""Parameter constraints, from `torch.distributions` or a config, as the bounds and blocks of a box."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch.distributions import constraints as torch_constraints

from dqmc.apps.posteriors.bijections import BLOCKS
from dqmc.apps.posteriors.whitening import Box
from dqmc.errors import DqmcError, check_choice
from dqmc.transfers import CPU

NAMED = ("real", "positive", "nonnegative", "unit_interval")
# PyTorch, Pyro and NumPyro give their constraints' classes the same names.
BLOCK_CLASSES = {"_Simplex": "simplex", "_CorrCholesky": "corr_cholesky", "_OrderedVector": "ordered"}
BLOCK_CLASSES |= {"_PositiveOrderedVector": "positive_ordered"}


def as_box(constraints: Any, dim: int, names: Sequence[str] | None = None, event: int | None = None) -> Box:
    """One constraint for all coordinates, a list with one for each, or a mapping from some indices or names.

    A name without its indices, such as theta, stands for all of theta[0], theta[1] and so on. A simplex or an ordered
    vector runs along their last index, and a Cholesky factor along the last two; without names, along `event` values.
    """
    constraints = _without_arrays(constraints)
    groups: list[tuple[Any, list[int], int]]
    if isinstance(constraints, Mapping):
        groups = [(constraint, *_columns(key, dim, names or [], constraint)) for key, constraint in constraints.items()]
        for key, constraint in constraints.items():
            _refuse_if_ambiguous(key, constraint)
    elif isinstance(constraints, Sequence) and not isinstance(constraints, str) and not _is_one_pair(constraints):
        if len(constraints) != dim:
            raise DqmcError(
                f"There are {len(constraints)} constraints for {dim} coordinates. Give one for each, or a dictionary."
            )
        groups = [(constraint, [column], 1) for column, constraint in enumerate(constraints)]
    else:
        groups = [(constraints, list(range(dim)), event or dim)]
    bounds, blocks = _bounds(None, dim), list[list[Any]]()
    for constraint, columns, size in groups:
        if (kind := _block_kind(constraint)) is None:
            bounds[:, columns] = _bounds(constraint, len(columns))
            continue
        is_square = kind != "corr_cholesky" or math.isqrt(size) ** 2 == size
        if size < 2 or not is_square or columns != list(range(columns[0], columns[0] + len(columns))):
            raise DqmcError(
                f"The constraint {kind} needs neighbouring coordinates: 2 or more, and a square number for a Cholesky "
                "factor. Name them as one parameter, as in dim={'w': 3}, constraints={'w': 'simplex'}."
            )
        blocks += [[kind, first, size] for first in columns[::size]]
    if not (bounds[0] < bounds[1]).all():
        raise DqmcError(f"Each lower bound must be below its upper bound; they are {bounds.T.tolist()}.")
    lower, upper = ([bound if math.isfinite(bound) else None for bound in side] for side in bounds.tolist())
    return Box(lower, upper, sorted(blocks, key=lambda block: block[1]))


def _without_arrays(constraints: Any) -> Any:
    """With lists and numbers in place of arrays and tensors, at any depth."""
    if hasattr(constraints, "tolist"):
        return constraints.tolist()
    if isinstance(constraints, Mapping):
        return {key: _without_arrays(each) for key, each in constraints.items()}
    if isinstance(constraints, Sequence) and not isinstance(constraints, str):
        return [_without_arrays(each) for each in constraints]
    return constraints


def _refuse_if_ambiguous(key: Any, constraint: Any) -> None:
    """A name's [[a, b], [c, d]] is its lower and its upper bounds. It may have been meant as a pair for each value."""
    match constraint:
        case [[Real() as a, Real() as b], [Real() as c, Real() as d]] if a < b and c < d and a < c and b < d and b != c:
            raise DqmcError(
                f"The bounds of {key} may be (lowers, uppers), or a pair for each value. Name the values: "
                f"{{'{key}[0]': ({a}, {c}), '{key}[1]': ({b}, {d})}} for the first, and "
                f"{{'{key}[0]': ({a}, {b}), '{key}[1]': ({c}, {d})}} for the second."
            )


def _is_one_pair(constraints: Sequence[Any]) -> bool:
    """Whether these are two bounds and not two constraints, since a number alone is no constraint."""
    are_bounds = all(each is None or isinstance(each, Real) for each in constraints)
    return len(constraints) == 2 and are_bounds and any(each is not None for each in constraints)


def _columns(key: Any, dim: int, names: Sequence[str], constraint: Any) -> tuple[list[int], int]:
    """The columns that `key` names, and how many of them a block takes."""
    if key in names or key in range(dim):
        return [names.index(key) if key in names else int(key)], 1
    parts = [re.fullmatch(r"(.*?)(?:\[(.*)\]|\.([\d.]+))?", name, re.DOTALL) for name in names]
    stems = [part[1] for part in parts if part]
    check_choice("constrained coordinate", key, dict.fromkeys(stems or range(dim)))
    found = {i: re.split("[,.]", part[2] or part[3] or "") for i, part in enumerate(parts) if part and part[1] == key}
    kind = _block_kind(constraint)
    is_stan_matrix = any(part and part[1] == key and "." in (part[3] or "") for part in parts)
    if kind and is_stan_matrix:  # Stan writes a matrix column by column
        raise DqmcError(f"{key} is a matrix in Stan's order, so it cannot be constrained as {kind}. Pass it by rows.")
    leading = {tuple(index[: -2 if kind == "corr_cholesky" else -1]) for index in found.values()}
    return list(found), len(found) // len(leading)


def _block_kind(constraint: Any) -> str | None:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if isinstance(constraint, str):
        check_choice("constraint", constraint, [*NAMED, *BLOCKS])
        return constraint if constraint in BLOCKS else None
    return BLOCK_CLASSES.get(type(constraint).__name__)


def _bounds(constraint: Any, count: int) -> torch.Tensor:
    """Lower and upper bounds (2, count)."""
    if isinstance(constraint, str):
        constraint = getattr(torch_constraints, constraint)
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if isinstance(constraint, Sequence) and len(constraint) == 2:
        low, high = constraint
    else:
        low, high = getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)
        unbounded = constraint is None or type(constraint).__name__ == "_Real"
        if getattr(constraint, "is_discrete", False) or (low is None and high is None and not unbounded):
            raise DqmcError(
                f"The constraint {constraint} is not supported: only bounds, simplex, ordered and corr_cholesky are. "
                "Write log_prob in terms of such parameters, for example with torch.distributions.biject_to."
            )
    ends = (-math.inf if low is None else low, math.inf if high is None else high)
    sides = [side.tolist() if hasattr(side, "tolist") else side for side in ends]
    try:
        bounds = [torch.as_tensor(side, dtype=torch.float64, device=CPU) for side in sides]
        return torch.stack([bound.flatten().expand(count) for bound in bounds])
    except (RuntimeError, TypeError) as error:
        raise DqmcError(
            f"The bounds of {constraint} do not fit {count} coordinate(s). Give (lowers, uppers), with one number "
            "each, or a constraint for each value, as in {'b[0]': (0, 1), 'b[1]': 'positive'}."
        ) from error
