"""A user's own problem: samples, a density, or both."""

import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.errors import DqmcError, first_line
from dqmc.estimators.integrands.densities import LogProb, as_float64
from dqmc.fitting.problem import Problem
from dqmc.tasks.task import ExpectationTask, Quantities
from dqmc.training.batches import TrainingData

MAX_ROWS = 4096


class Custom(ExpectationTask):
    """The model is trained on `samples` if there are any, and otherwise on pilot draws from `log_prob`."""

    def __init__(
        self,
        samples: Any = None,
        log_prob: LogProb | Distribution | str | None = None,
        dim: int | None = None,
        constraints: Any = None,
        normalized: bool = False,
        f: Callable[[Tensor], Tensor] | str | None = None,
        names: Sequence[str] | None = None,
        exact: Sequence[float] | float | None = None,
        table: dict[str, Any] | None = None,
    ) -> None:
        target = _imported("log_prob", log_prob)
        self.problem = Problem(samples, target, dim, constraints, table)
        self.f, self.names, self.exact = _imported("f", f), names, exact
        self.normalized = normalized or isinstance(target, Distribution)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.problem.dim,)

    @property
    def dtype(self) -> torch.dtype:
        return self.problem.dtype

    def identity(self) -> dict[str, Any]:
        return self.problem.identity()

    def density(self) -> LogProb | None:
        return self.problem.log_prob

    def quantities(self, example: Tensor) -> Quantities:
        f = self.f or (lambda x: x)
        count = as_float64("f", f(example), example.device).numel() // len(example)
        if count > MAX_ROWS:
            raise DqmcError(f"f has {count:,} values, and a report holds up to {MAX_ROWS:,}. Use dqmc.estimate.")
        stem = "x" if self.f is None else "f"
        default = [stem] if count == 1 else [f"{stem}[{i}]" for i in range(count)]
        names = self.names or (self.problem.columns if self.f is None else None) or default
        exact = [self.exact] if isinstance(self.exact, int | float) else self.exact
        names = [names] if isinstance(names, str) else [str(name) for name in names]
        if len(set(names)) != count or len(names) != count or (exact is not None and len(exact) != count):
            raise DqmcError(f"f has {count} value(s), so task.names and task.exact need one distinct entry for each.")
        return Quantities(f, names, exact)

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        return self.problem.training_data(seed)


def _imported(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return pkgutil.resolve_name(value)
    except (ImportError, AttributeError, ValueError) as error:
        raise DqmcError(
            f"Cannot import task.{name}={value}: {first_line(error)}. Put its module in the working folder, in the "
            "--config-dir folder or on PYTHONPATH."
        ) from error
