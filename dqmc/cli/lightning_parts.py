"""The callbacks, the optimizer and the scheduler of a config, checked before any data is read."""

from typing import Any

import torch

from dqmc.cli.building import make_each
from dqmc.errors import DqmcError, check_choice
from dqmc.training.optimization import Optimization
from dqmc.training.recipe import Recipe


def make_callbacks(config: dict[str, Any]) -> list[Any]:
    callbacks = make_each(config, "callbacks")
    if not callbacks:
        return []
    from lightning.pytorch import Callback  # Lightning takes seconds to import

    from dqmc.training.module import TRAINING_METRICS, VALIDATION_METRICS

    for name, callback in callbacks.items():
        if not isinstance(callback, Callback):
            raise DqmcError(f"{name} is a {type(callback).__name__}. A callback subclasses lightning.pytorch.Callback.")
    # A callback of the user's own may log further metrics.
    if all(type(callback).__module__.startswith("lightning.") for callback in callbacks.values()):
        for name, callback in callbacks.items():
            if getattr(callback, "monitor", None) is not None:
                check_choice(f"{name}.monitor", callback.monitor, [*VALIDATION_METRICS, *TRAINING_METRICS])
    return list(callbacks.values())


def checked_optimization(settings: dict[str, Any], recipe: Recipe) -> Optimization:
    optimization = Optimization(settings["optimizer"], settings["lr_scheduler"])
    optimizer = optimization.make_optimizer([torch.zeros(2, 2, requires_grad=True)], recipe.learning_rate)
    if optimization.lr_scheduler:
        # The number of steps in an epoch is not known yet, and any will do here.
        optimization.period(steps_per_epoch=1)
        optimization.make_scheduler(optimizer, recipe.total_steps(examples=100 * recipe.batch_size), period=1)
    return optimization
