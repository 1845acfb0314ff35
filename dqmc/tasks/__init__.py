"""Tasks: each has its data, its target and its quantities."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dqmc.tasks import vorticity
from dqmc.tasks.cases import Cases
from dqmc.tasks.gmm import GaussianMixture
from dqmc.tasks.images import Images
from dqmc.tasks.mnist import MNIST
from dqmc.tasks.task import ExpectationTask, Quantities, Task
from dqmc.training.batches import Examples, TensorExamples, TrainingData

if TYPE_CHECKING:
    from dqmc.apps.hub.task import Pretrained
    from dqmc.apps.paired.task import Paired
    from dqmc.apps.posteriors.task import Custom

__all__ = [
    "MNIST",
    "Cases",
    "Custom",
    "Examples",
    "ExpectationTask",
    "GaussianMixture",
    "Images",
    "Paired",
    "Pretrained",
    "Quantities",
    "Task",
    "TensorExamples",
    "TrainingData",
    "vorticity",
]

# Each is imported on first use, so that the framework runs without it.
_OF_APPLICATIONS = {"Custom": "posteriors.task", "Paired": "paired.task", "Pretrained": "hub.task"}


def __getattr__(name: str) -> Any:
    if name not in _OF_APPLICATIONS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"dqmc.apps.{_OF_APPLICATIONS[name]}"), name)
