"""What training and the studies ask of a task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dqmc.estimators.integrands.densities import LogProb
from dqmc.training.batches import TrainingData


class Task(ABC):
    """Constructing a task only checks its options; data is touched when it is asked for."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""

    @property
    def condition_shape(self) -> tuple[int, ...] | None:
        return None

    def identity(self) -> dict[str, Any]:
        """Plain data that a checkpoint's task must share with this one."""
        return {"shape": list(self.shape)}

    @abstractmethod
    def training_data(self, seed: int, progress: bool) -> TrainingData:
        """Read, download or generate the examples."""

    def prepare(self, seed: int, progress: bool) -> None:
        """Fill whatever cache the task keeps, ahead of training."""
        self.training_data(seed, progress)


@dataclass(frozen=True)
class Quantities:
    """`f` maps samples to (n, len(names)) values, whose exact expectations may be known."""

    f: Callable[[Tensor], Tensor]
    names: Sequence[str]
    exact: Sequence[float] | None = None


class ExpectationTask(Task):
    """A task whose question is an expectation, for the convergence study."""

    normalized: bool = False

    @abstractmethod
    def quantities(self, example: Tensor) -> Quantities:
        """What to average; `example` is a small batch of samples."""

    def density(self) -> LogProb | None:
        """The target's log-density, normalized if `normalized` says so."""
        return None
