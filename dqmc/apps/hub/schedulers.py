"""Another of diffusers' schedulers for a model, if it assumes the noise that the model was trained with."""

import inspect
from typing import Any

import torch
from torch import Tensor

from dqmc.apps.hub.pretrained import option_of, takes_option
from dqmc.errors import DqmcError, first_line, optional_module, suggestion

# With `alphas_cumprod`, these say how a network's training added noise, and what it predicts.
TRAINING_OPTIONS = ("prediction_type", "sigma_data")
# Where a config lacks these, or left them at its class's defaults, from_config would take the other class's.
CARRIED_OPTIONS = ("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "clip_sample")
# Schedulers without `alphas_cumprod` can stand in for each other only within one of these.
FAMILIES = ("FlowMatch", "EDM")


def scheduler_class(name: str, own: Any) -> Any:
    diffusers = optional_module("diffusers", "diffusers")
    kind = getattr(diffusers, name, None) if name.endswith("Scheduler") else None
    if isinstance(kind, type) and callable(getattr(kind, "step", None)):
        return kind
    is_edm = _family(own) == "EDM"
    listed = sorted(each.__name__ for each in own.compatibles if each.__name__.startswith("EDM") == is_edm)
    raise DqmcError(
        f"{name!r} is none of diffusers' schedulers with a step.{suggestion(name, listed)} Choose task.scheduler from: "
        f"{', '.join(listed)}."
    )


def constructor_options(kind: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of `arguments` that the scheduler is made with, such as use_karras_sigmas."""
    of_step = inspect.signature(kind.step).parameters if hasattr(kind, "step") else {}
    return {key: value for key, value in arguments.items() if takes_option(kind, key) and key not in of_step}


def replacement(own: Any, kind: Any, options: dict[str, Any]) -> Any:
    own_options = {"clip_sample": False} | dict(own.config)
    carried = {key: own_options[key] for key in CARRIED_OPTIONS if key in own_options and takes_option(kind, key)}
    try:
        other = kind.from_config(own.config, **carried | options)
    except (ImportError, NotImplementedError, TypeError, ValueError) as error:
        raise DqmcError(
            f"{kind.__name__} cannot be made for this model: {first_line(error).rstrip('.')}. Check task.scheduler and "
            "task.arguments."
        ) from error
    if "Inverse" in kind.__name__ or not _assume_the_same_training(own, other):
        raise DqmcError(
            f"{kind.__name__} assumes other noise than this model was trained with ({type(own).__name__}), so its "
            "samples would be wrong. Choose another task.scheduler."
        )
    return other


def _family(scheduler: Any) -> str:
    name = "FlowMatch" if option_of(scheduler, "use_flow_sigmas") else type(scheduler).__name__
    return next((prefix for prefix in FAMILIES if name.startswith(prefix)), name)


def _signal_levels(scheduler: Any) -> Tensor | None:
    return None if option_of(scheduler, "use_flow_sigmas") else getattr(scheduler, "alphas_cumprod", None)


def _assume_the_same_training(first: Any, second: Any) -> bool:
    """diffusers lists some schedulers as compatible that ignore the model's noise schedule."""
    if any(option_of(first, key) != option_of(second, key) for key in TRAINING_OPTIONS):
        return False
    ours, theirs = _signal_levels(first), _signal_levels(second)
    if ours is None or theirs is None:
        return ours is theirs and _family(first) == _family(second)
    return ours.shape == theirs.shape and torch.allclose(ours.double(), theirs.double(), rtol=1e-3, atol=1e-6)
