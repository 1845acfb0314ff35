"""What a user wants fitted: draws, a density, or both, with the parameters' shapes and constraints."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions import constraints as torch_constraints

from dqmc import limits
from dqmc.apps.posteriors.draws import read_draws
from dqmc.apps.posteriors.target import Target
from dqmc.apps.posteriors.text import TableOptions
from dqmc.apps.posteriors.whitening import BLOCKS, Box
from dqmc.devices import CPU
from dqmc.errors import DqmcError, check_choice, check_integer, check_nesting, first_line
from dqmc.estimators.densities import Density, LogProb, as_log_prob, support_of
from dqmc.samplers import as_shape, sobol_net
from dqmc.structure import Parameters
from dqmc.transport.adapters import CALL_ERRORS, unvalidated_distributions

DEFAULT_EVALUATIONS, MIN_EVALUATIONS = 1_000_000, 1000
RUNGS = ("auto", "gaussian", "skewed", "network")
# The first calls of a density, which find out how it wants to be called, take at most this many evaluations.
PROBING_CALLS = 400
TABLE_OPTIONS = [field.name for field in dataclasses.fields(TableOptions)]

NAMED = ("real", "positive", "nonnegative", "unit_interval")
# PyTorch, Pyro and NumPyro give their constraints' classes the same names.
BLOCK_CLASSES = {"_Simplex": "simplex", "_CorrCholesky": "corr_cholesky", "_OrderedVector": "ordered"}
BLOCK_CLASSES |= {"_PositiveOrderedVector": "positive_ordered"}


class Problem:
    def __init__(
        self,
        samples: Any = None,
        log_prob: LogProb | Distribution | None = None,
        dim: int | Mapping[str, Any] | None = None,
        constraints: Any = None,
        table: dict[str, Any] | None = None,
        columns: Any = None,
        rung: str = "auto",
        max_evaluations: int | None = None,
        allow_missing_mass: bool = False,
    ) -> None:
        if samples is None and log_prob is None:
            raise DqmcError(
                "There is nothing to fit. Give samples (task.samples=FILE), or a density and its dimension "
                "(task.log_prob=module.function task.dim=D)."
            )
        check_nesting("constraints", constraints)
        for option in table or {}:
            check_choice("table option", option, TABLE_OPTIONS)
        check_choice("rung", rung, RUNGS)
        if not isinstance(allow_missing_mass, bool):
            raise DqmcError(f"allow_missing_mass must be true or false, not {allow_missing_mass!r}.")
        self.allow_missing_mass = allow_missing_mass
        if samples is not None and rung not in ("auto", "network"):
            raise DqmcError(
                f"rung={rung} is for a density alone: samples always train a network. Leave one of them out."
            )
        if samples is None and columns is not None:
            raise DqmcError("columns chooses among the columns of samples, and there are none. Leave it out.")
        wanted = DEFAULT_EVALUATIONS if max_evaluations is None else max_evaluations
        self.rung, self.budget = rung, check_integer("max_evaluations", wanted, MIN_EVALUATIONS)
        self.draws = None if samples is None else read_draws(samples, TableOptions(**(table or {})), columns)
        self.log_prob = None if log_prob is None else as_log_prob(log_prob)
        self.names = None if self.draws is None else self.draws.names
        self.parameters = None
        if isinstance(dim, Mapping):
            self.parameters = Parameters({str(name): list(as_shape(shape)) for name, shape in dim.items()})
            dim = limits.PARAMETERS.check("dim", sum(map(math.prod, self.parameters.shapes.values())))
            self.names = self.parameters.names

        sizes, event = {} if dim is None else {"dim": check_integer("dim", dim)}, None
        if self.draws is not None:
            sizes["the samples' width"] = self.draws.values.shape[1]
        if isinstance(log_prob, Distribution):
            sizes["the distribution's size"] = (log_prob.batch_shape + log_prob.event_shape).numel()
            constraints = support_of(log_prob) if constraints is None else constraints
            event = log_prob.event_shape[-getattr(_innermost(constraints), "event_dim", 1) :].numel()
        if len(set(sizes.values())) != 1:
            stated = " and ".join(f"{source} is {size}" for source, size in sizes.items())
            raise DqmcError(
                f"{stated}; they must agree." if sizes else "Give dim, the number of parameters of log_prob."
            )
        self.width = limits.PARAMETERS.check("dim", next(iter(sizes.values())))
        self.box = as_box(constraints, self.width, self.names, event)
        self.dim = self.box.free_dim
        if self.draws is None:
            limits.DENSITY_PARAMETERS.check("The number of free dimensions", self.dim)
        self._order_draws()

    def _order_draws(self) -> None:
        """Named parameters take their values by name, if the draws have the same ones."""
        if self.draws and self.draws.names and self.names and sorted(self.draws.names) == sorted(self.names):
            order = [self.draws.names.index(name) for name in self.names]
            if order != sorted(order):
                self.draws = dataclasses.replace(self.draws, values=self.draws.values[:, order], names=self.names)

    def identity(self) -> dict[str, Any]:
        digest = None
        if self.draws is not None:
            hashed = hashlib.sha256(np.ascontiguousarray(self.draws.values.numpy()).data)
            hashed.update(b"" if self.draws.weights is None else self.draws.weights.numpy().tobytes())
            digest = hashed.hexdigest()
        found = {"shape": [self.dim], "samples": digest, "bounds": [self.box.lower, self.box.upper]}
        return found | ({"blocks": self.box.blocks} if self.box.blocks else {})

    def traits(self) -> dict[str, Any]:
        """A density is known by its values at some fixed points, which follow its code, its data and its options."""
        if self.draws is not None:
            return {}
        unit = sobol_net(32, self.dim)[1:] + 1 / 97
        target = self.target()
        values = target(torch.cat([4 * unit - 2, (math.pi * (unit - 0.5)).tan() * 20]))
        finite = values.isfinite()
        # Its constant does not change the model. The arcsinh keeps the rounding of huge values comparable.
        relative = (values - values[finite][:1].sum()).asinh()
        pairs = zip(relative.tolist(), finite, strict=True)
        return {"density": [value if is_finite else "zero" for value, is_finite in pairs]}

    def _probe(self) -> Tensor:
        rows = 7 if self.width != 7 else 8
        return self.box.decode(torch.linspace(-1, 1, rows * self.dim, dtype=torch.float64, device=CPU).view(rows, -1))

    @cached_property
    def density(self) -> Density:
        assert self.log_prob is not None
        density, probe = Density(self.log_prob, parameters=self.parameters), self._probe()
        try:
            with torch.no_grad(), np.errstate(all="ignore"):
                density(probe)
        except DqmcError:
            raise
        except CALL_ERRORS as error:
            cause = ". ".join([first_line(error)[:200], *getattr(error, "__notes__", ())])
            if re.search("constraint|support|domain|positive", cause):
                raise DqmcError(f"log_prob refused a point ({cause}). Give its constraints.") from error
            raise DqmcError(
                f"log_prob failed on a batch of shape {tuple(probe.shape)}: {cause}. It must take (n, dim) and return "
                "(n,), or take one point and return a number; check dim. Bind other arguments with functools.partial."
            ) from error
        return density

    def target(self) -> Target:
        return Target(self.density, self.box, self.budget, PROBING_CALLS)

    @cached_property
    def dtype(self) -> torch.dtype:
        """Of the model's samples: that of the draws, or the default one, unless log_prob takes only the other."""
        dtype = torch.get_default_dtype() if self.draws is None else self.draws.values.dtype
        if self.log_prob is None:
            return dtype
        other = torch.float32 if dtype == torch.float64 else torch.float64
        for candidate in (dtype, other):
            try:
                with torch.no_grad(), unvalidated_distributions(), np.errstate(all="ignore"):
                    values = self.density.as_given(self._probe().to(candidate))
                return candidate if isinstance(values, Tensor) and values.ndim == 1 else torch.float64
            except CALL_ERRORS:
                continue
        return torch.float64  # a NumPy density


class KeptDensity:
    """The density that a model was fitted to. Calling this gives it, once its values have been found unchanged.

    A closure may read data that the program has since replaced, as in a loop over data sets.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.log_prob is not None
        self._log_prob, self._density, self._points = problem.log_prob, problem.density, problem._probe()
        self._values = self._values_now()

    def _values_now(self) -> Tensor:
        with torch.no_grad(), np.errstate(all="ignore"):
            return self._density(self._points).cpu().double()

    def __call__(self) -> LogProb:
        if not self._values_now().allclose(self._values, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise DqmcError(
                "log_prob gives other values than when this model was fitted: it is random, or its data have changed. "
                "Pass the density that you mean as log_prob=, or fit again."
            )
        return self._log_prob

    def __deepcopy__(self, memo: dict[int, Any]) -> "KeptDensity":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled model loses it, as a saved one does: most densities cannot be pickled."""
        return type(None), ()


# Parameter constraints, from `torch.distributions` or a config, as the bounds and blocks of a box.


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
    constraint = _innermost(constraint)
    if isinstance(constraint, str):
        check_choice("constraint", constraint, [*NAMED, *BLOCKS])
        return constraint if constraint in BLOCKS else None
    return BLOCK_CLASSES.get(type(constraint).__name__)


def _innermost(constraint: Any) -> Any:
    return _innermost(constraint.base_constraint) if hasattr(constraint, "base_constraint") else constraint


def _bounds(constraint: Any, count: int) -> torch.Tensor:
    """Lower and upper bounds (2, count)."""
    if isinstance(constraint, str):
        constraint = getattr(torch_constraints, constraint)
    constraint = _innermost(constraint)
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
