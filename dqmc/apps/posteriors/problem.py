"""What a user wants fitted: draws, a density, or both, with the parameters' shapes and constraints."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc import limits
from dqmc.apps.posteriors.constraints import as_box
from dqmc.apps.posteriors.reading import read_draws
from dqmc.apps.posteriors.table import TableOptions
from dqmc.apps.posteriors.target import Target
from dqmc.errors import DqmcError, check_choice, check_integer, check_nesting, first_line
from dqmc.estimators.integrands.densities import Density, LogProb, as_log_prob, support_of
from dqmc.labelled.parameters import Parameters
from dqmc.samplers import as_shape, sobol_net
from dqmc.transfers import CPU
from dqmc.transport.adapters import CALL_ERRORS, unvalidated_distributions

DEFAULT_EVALUATIONS, MIN_EVALUATIONS = 1_000_000, 1000
RUNGS = ("auto", "gaussian", "skewed", "network")
# The first calls of a density, which find out how it wants to be called, take at most this many evaluations.
PROBING_CALLS = 400
TABLE_OPTIONS = [field.name for field in dataclasses.fields(TableOptions)]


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
        return {
            "density": [
                value if is_finite else "zero" for value, is_finite in zip(relative.tolist(), finite, strict=True)
            ]
        }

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


def _innermost(constraint: Any) -> Any:
    return _innermost(constraint.base_constraint) if hasattr(constraint, "base_constraint") else constraint
