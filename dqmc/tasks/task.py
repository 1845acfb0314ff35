"""What training and the studies ask of a task."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeGuard, runtime_checkable

import torch
from torch import Tensor

from dqmc.devices import has_float64
from dqmc.errors import DqmcError, first_line
from dqmc.estimators.densities import LogProb
from dqmc.structure import OfParameters, Parameters
from dqmc.tasks.cases import Cases
from dqmc.training.batches import Examples
from dqmc.training.checkpoint import Checkpoint, Trainer
from dqmc.training.specs import ModelSpec
from dqmc.transport import Transport
from dqmc.transport.adapters import LabelledAdapter

MAX_ROWS = 4096


class OwnModel(NamedTuple):
    """`digest` changes when the model does, so that saved work on another one is not taken up.

    `revision` is the commit of a model from the hub.
    """

    transport: Transport
    digest: str
    description: str
    revision: str | None = None


class Task(ABC):
    """Data to train on. Constructing a task only checks its options; data is touched when it is asked for.

    Whatever else a task can do is one of the protocols below, and it needs only to have those methods.
    """

    # The options that only training reads, if that is known; those that only a study reads; and those of `prepare`.
    training_options: tuple[str, ...] | None = None
    evaluation_options: tuple[str, ...] = ()
    preparation_options: tuple[str, ...] = ()
    # The options that stand in for `traits` with a checkpoint that has none.
    defining_options: tuple[str, ...] = ()
    # If so, the validation losses of different training seeds cannot be compared closely.
    seed_draws_validation = False
    # Whether it has the method `cases`, but its options give it none.
    lacks_cases = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""

    @property
    def condition_shape(self) -> tuple[int, ...] | None:
        return None

    @abstractmethod
    def training_data(self, seed: int, progress: bool) -> Any:
        """Read, download or generate the examples: as `TrainingData`, a torch `Dataset` or a `LightningDataModule`."""

    def identity(self) -> dict[str, Any]:
        """Plain data that a checkpoint's task must share with this one."""
        return {"shape": list(self.shape)}


@runtime_checkable
class HasTraits(Protocol):
    def traits(self) -> dict[str, Any]:
        """What else defines the data. Evaluation only picks a training that had the same; None is not known."""


@runtime_checkable
class HasUnusedOptions(Protocol):
    def unused_options(self) -> dict[str, str]:
        """The options that its other options make useless, each with the reason."""


@runtime_checkable
class ChoosesClass(Protocol):
    def chosen_class(self) -> str | int | None:
        """The one that an evaluation samples. None draws them all, in their shares of the training."""


@runtime_checkable
class HasReference(Protocol):
    def reference(self, model: Any) -> Examples:
        """The data to which the quality study compares this `model`, in place of the `training_data`."""


@runtime_checkable
class HasCache(Protocol):
    def prepare(self, seed: int, progress: bool) -> None:
        """Fill it, ahead of training."""


@runtime_checkable
class HasCases(Protocol):
    def cases(self, count: int | None, progress: bool) -> Cases:
        """For a conditional model: the first `count` of the cases that it was not trained on, or all, in time order."""


@runtime_checkable
class HasConditions(Protocol):
    def conditions(self, model: Any, count: int | None, progress: bool) -> Cases:
        """The first `count`, or all, of the cases that the `model` can be given, whether or not they have a truth."""


@runtime_checkable
class SparesTruths(Protocol):
    def without_truths(self) -> Task:
        """This task for a study that needs only its conditions."""


@runtime_checkable
class HasLabels(Protocol):
    def labels_record(self) -> dict[str, Any]:
        """What its data says of its variables, units and places, as plain data for a checkpoint."""


@runtime_checkable
class FollowsLabels(Protocol):
    def as_trained(self, record: Mapping[str, Any]) -> Task:
        """This task with its data in the order and the units of a checkpoint's `labels_record`, or else an error."""


@runtime_checkable
class Fits(Protocol):
    def fitted(
        self, spec: ModelSpec, seed: int, train: Trainer, progress: bool, begun: Checkpoint | None
    ) -> Checkpoint:
        """The checkpoint's content, for which it may `train` as it sees fit. `begun` is a training to go on with."""


@runtime_checkable
class Calibrates(Protocol):
    def calibration(self, model: Callable[[], Any], seed: int) -> dict[str, Any] | None:
        """That of the `model()` that has just been trained, as plain data for its checkpoint."""


@runtime_checkable
class HasUsualSolver(Protocol):
    def usual_solver(self, checkpoint: Checkpoint, configured: dict[str, Any]) -> dict[str, Any]:
        """The solver with which to evaluate a `checkpoint`, if the user has chosen none."""


@runtime_checkable
class MayHaveOnlyConditions(Protocol):
    @property
    def defines_the_model(self) -> bool:
        """False if it has only conditions, which a trained model then checks for itself."""


@runtime_checkable
class NamesMisfits(Protocol):
    def misfit(self, identity: Mapping[str, Any]) -> str | None:
        """If it does not define the model: what a checkpoint of this `identity` has that it does not want."""


@runtime_checkable
class KnowsWhatWasSeen(Protocol):
    def seen(self, earlier: Mapping[str, Any]) -> Any:
        """Plain data that says which cases a training sees, with those of the `earlier` origin that it starts from."""

    def unseen_by(self, origin: Mapping[str, Any]) -> Task | None:
        """This task with only the cases that a checkpoint of this `origin` never saw. None if it cannot tell."""


@runtime_checkable
class BringsModel(Protocol):
    def own_model(self, device: torch.device, batch_size: int | None = None) -> OwnModel:
        """The model, which needs no checkpoint."""


def traits_of(task: Task) -> dict[str, Any]:
    return task.traits() if isinstance(task, HasTraits) else {}


def has_cases(task: Task) -> TypeGuard[HasCases]:
    return isinstance(task, HasCases) and callable(task.cases) and not task.lacks_cases


def defines_the_model(task: Task) -> bool:
    return not isinstance(task, MayHaveOnlyConditions) or task.defines_the_model


def conditions_of(task: HasCases, model: Any, count: int | None, progress: bool) -> Cases:
    """Its `conditions`, or else its cases."""
    return task.conditions(model, count, progress) if isinstance(task, HasConditions) else task.cases(count, progress)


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


# A user's own f, as a config names it.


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
