"""What training and the studies ask of a task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from dqmc.devices import has_float64
from dqmc.estimators.integrands.densities import LogProb
from dqmc.estimators.scores.cases import Case, Cases
from dqmc.fitting.ladder import Checkpoint, Trainer
from dqmc.training.batches import TrainingData
from dqmc.training.specs import ModelSpec
from dqmc.transport import FlowTransport, Transport
from dqmc.transport.coordinates.calibration import Calibration


class OwnModel(NamedTuple):
    """`digest` changes when the model does, so that saved work on another one is not taken up.

    `revision` is the commit of a model from the hub.
    """

    transport: Transport
    digest: str
    description: str
    revision: str | None = None


class Task(ABC):
    """Constructing a task only checks its options; data is touched when it is asked for."""

    # The options that stand in for `traits` with a checkpoint that has none.
    defining_options: tuple[str, ...] = ()
    # The options that only training reads, if that is known; those that only a study reads; and those of `prepare`.
    training_options: tuple[str, ...] | None = None
    evaluation_options: tuple[str, ...] = ()
    preparation_options: tuple[str, ...] = ()
    # If so, the validation losses of different training seeds cannot be compared closely.
    seed_draws_validation = False
    # How its cases are scored, unless the study says otherwise.
    keep: Sequence[str | int] = ()

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""

    @property
    def defines_the_model(self) -> bool:
        """False if it has only conditions, which a trained model then checks for itself."""
        return True

    def misfit(self, identity: Mapping[str, Any]) -> str | None:
        """For a task that does not define the model: what a checkpoint of this `identity` has that it does not want."""
        return None

    def usual_solver(self, checkpoint: Checkpoint, configured: dict[str, Any]) -> dict[str, Any]:
        """The solver with which to evaluate a `checkpoint`, if the user has chosen none."""
        return configured

    def without_truths(self) -> Self:
        """This task for a study that needs only its conditions."""
        return self

    @property
    def condition_shape(self) -> tuple[int, ...] | None:
        return None

    def identity(self) -> dict[str, Any]:
        """Plain data that a checkpoint's task must share with this one."""
        return {"shape": list(self.shape)}

    def traits(self) -> dict[str, Any]:
        """What else defines the data. Evaluation only picks a training that had the same; None is not known."""
        return {}

    def labels_record(self) -> dict[str, Any] | None:
        """What its data says of its variables, units and places, as plain data for a checkpoint."""
        return None

    def as_trained(self, record: Mapping[str, Any]) -> Self:
        """This task with its data in the order and the units of a checkpoint's `labels_record`, or else an error."""
        return self

    def unseen_by(self, origin: Mapping[str, Any]) -> Self | None:
        """This task with only the cases that a checkpoint of this `origin` never saw. None if it cannot tell."""
        return None

    def unused_options(self) -> dict[str, str]:
        """The options that its other options make useless, each with the reason."""
        return {}

    def own_model(self, device: torch.device, batch_size: int | None = None) -> "OwnModel | None":
        """The model, for a task that brings one and needs no checkpoint."""
        return None

    @property
    def has_cases(self) -> bool:
        return type(self).cases is not Task.cases or hasattr(self, "contexts")

    def cases(self, count: int | None, progress: bool) -> Cases:
        """For a conditional model: the first `count` of the cases that it was not trained on, or all, in time order."""
        contexts = cast(Any, self).contexts(count or 1, progress)  # the released way to give them
        return Cases.of(
            lambda: [Case(each.condition, each.truth, None, each.baseline, each.sensors) for each in contexts]
        )

    def conditions(self, model: Any, count: int | None, progress: bool) -> Cases:
        """The first `count`, or all, of the cases that the `model` can be given, whether or not they have a truth."""
        return self.cases(count, progress)

    def calibration(self, model: Callable[[], FlowTransport], seed: int) -> Calibration | None:
        """That of the `model()` that has just been trained, if the task fits one."""
        return None

    @abstractmethod
    def training_data(self, seed: int, progress: bool) -> TrainingData:
        """Read, download or generate the examples."""

    def fitted(
        self, spec: ModelSpec, seed: int, train: Trainer, progress: bool, begun: Checkpoint | None
    ) -> Checkpoint:
        """The checkpoint's content, from `train` unless the task knows better. `begun` is a training to go on with."""
        return train(self.training_data(seed, progress), 0)

    def prepare(self, seed: int, progress: bool) -> None:
        """Fill whatever cache the task keeps, ahead of training."""
        self.training_data(seed, progress)


@dataclass(frozen=True)
class Quantities:
    """`f` maps samples to (n, len(names)) values, whose exact expectations may be known.

    With `has_field`, the mean and the spread of the whole sample are estimated too.
    """

    f: Callable[[Tensor], Tensor]
    names: Sequence[str]
    exact: Sequence[float] | None = None
    has_field: bool = False


class ExpectationTask(Task):
    """A task whose question is an expectation, for the convergence study."""

    normalized: bool = False
    # Whether its model is only a proposal for its density, so that estimates are weighted by default.
    wants_weights: bool = False
    shown_samples: int = 32

    @abstractmethod
    def quantities(self, example: Tensor) -> Quantities:
        """What to average; `example` is a small batch of samples."""

    def quantities_for(self, example: Tensor, transport: Transport) -> Quantities:
        is_movable = example.dtype != torch.float64 or has_float64(transport.device)
        return self.quantities(example.to(transport.device) if is_movable else example)

    def density(self) -> LogProb | None:
        """The target's log-density, normalized if `normalized` says so."""
        return None
