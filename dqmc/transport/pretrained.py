"""A diffusers model and scheduler as a transport. This module never imports diffusers itself."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_integer
from dqmc.samplers import as_shape
from dqmc.transport.maps import Transport, from_callable


def from_diffusers(
    unet: Any,
    scheduler: Any,
    steps: int = 10,
    *,
    latent_shape: Sequence[int] | None = None,
    **conditioning: Any,
) -> Transport:
    """Wrap diffusers' own denoising loop, for a deterministic scheduler such as DDIM or Euler.

    Keyword arguments such as `encoder_hidden_states` or `class_labels` go to the model at every step. Give tensors
    a leading dimension of 1: the one condition is repeated for the whole ensemble. The model is put in eval mode,
    and the scheduler is copied.
    """
    check_integer("steps", steps)
    if not all(hasattr(scheduler, name) for name in ("set_timesteps", "step", "config")):
        raise DqmcError(f"The second argument must be a diffusers scheduler, not a {type(scheduler).__name__}.")
    shape = _model_shape(unet) if latent_shape is None else as_shape(latent_shape)
    weight = next(unet.eval().parameters())
    scheduler = copy.deepcopy(scheduler)
    _refuse_added_noise(scheduler, steps)

    def denoise(z: Tensor) -> Tensor:
        given = _repeated(conditioning, len(z), weight.device)
        return _loop(copy.deepcopy(scheduler), steps, z, lambda x, t: unet(x, t, **given, return_dict=False)[0])

    return from_callable(denoise, shape, device=weight.device, dtype=weight.dtype)


def _loop(scheduler: Any, steps: int, z: Tensor, predict: Any, **step_options: Any) -> Tensor:
    scheduler.set_timesteps(steps, device=z.device)
    x = z * getattr(scheduler, "init_noise_sigma", 1.0)
    for t in scheduler.timesteps:
        scaled = scheduler.scale_model_input(x, t) if hasattr(scheduler, "scale_model_input") else x
        x = scheduler.step(predict(scaled, t), t, x, return_dict=False, **step_options)[0]
    return x


def _refuse_added_noise(scheduler: Any, steps: int) -> None:
    """Try the scheduler with two seeds and a stand-in model. A list of class names would miss the options that add
    noise to an otherwise deterministic scheduler."""
    outcomes = []
    takes_generator = "generator" in inspect.signature(scheduler.step).parameters
    for seed in range(2):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            options = {"generator": torch.Generator().manual_seed(seed)} if takes_generator else {}
            z = torch.linspace(-1, 1, 16).view(1, 1, 4, 4)
            outcomes.append(_loop(copy.deepcopy(scheduler), steps, z, lambda x, t: x.sin() / 2, **options))
    if not torch.equal(*outcomes):
        raise DqmcError(
            f"{type(scheduler).__name__} adds fresh noise at its steps. Only the first latent would be evenly spread, "
            "and that noise is ordinary Monte Carlo, so the gain would be lost. Use a deterministic scheduler, such "
            "as DDIMScheduler.from_config(scheduler.config)."
        )


def _model_shape(unet: Any) -> tuple[int, ...]:
    config = getattr(unet, "config", None)
    size, channels = getattr(config, "sample_size", None), getattr(config, "in_channels", None)
    if size is None or channels is None:
        raise DqmcError(
            "The model's config does not give its sample size. Pass latent_shape=(channels, height, width)."
        )
    if isinstance(size, int):
        size = (size,) if "1D" in type(unet).__name__ else (size, size)
    return (channels, *size)


def _repeated(value: Any, n: int, device: torch.device, name: str = "") -> Any:
    if isinstance(value, dict):
        return {key: _repeated(item, n, device, key) for key, item in value.items()}
    if not isinstance(value, Tensor):
        return value
    if value.ndim and len(value) != 1:
        raise DqmcError(f"{name} has shape {tuple(value.shape)}. An ensemble has one condition: pass {name}[:1].")
    return value.to(device).expand(n, *value.shape[1:])
