"""A saved diffusers pipeline as a transport, with its own scheduler or another."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_options, first_line, optional_module, suggestion
from dqmc.transfers import CPU
from dqmc.transport import Transport
from dqmc.transport.outside.pretrained import DiffusersTransport, model_shape
from dqmc.transport.outside.sampling import from_sampler

# These are diffusers' denoising loop without its scaling of the noise and of the inputs, which most schedulers need.
BARE_LOOPS = ("DDPMPipeline", "DDIMPipeline")
SCALING = {"init_noise_sigma", "scale_model_input"}
# With `alphas_cumprod`, these say how a network's training added noise, and what it predicts.
TRAINING_OPTIONS = ("prediction_type", "sigma_data")
BETA_OPTIONS = ("num_train_timesteps", "beta_start", "beta_end", "beta_schedule")


class _FullLoop(DiffusersTransport):
    """The whole denoising loop in place of a bare one, with images from 0 to 1 as a pipeline gives them."""

    def _denoise(self, z: Tensor, around_steps: AbstractContextManager[Any]) -> Tensor:
        return (super()._denoise(z, around_steps) / 2 + 0.5).clamp(0, 1)

    def verify(self, weighted: bool, batch_size: int) -> None:
        """diffusers' own U-Net treats each row alone, so no samples are spent on trying that."""


def load_pipeline(folder: Path, device: torch.device) -> Any:
    diffusers = optional_module("diffusers", "diffusers")
    diffusers.utils.logging.disable_progress_bar()
    try:
        # Without accelerate, the default for low_cpu_mem_usage only prints a long notice.
        options = {"local_files_only": True, "low_cpu_mem_usage": find_spec("accelerate") is not None}
        pipeline = diffusers.DiffusionPipeline.from_pretrained(folder, **options)
    except Exception as error:  # safetensors and JSON have errors of their own
        raise DqmcError(
            f"Cannot load {folder}: {first_line(error).rstrip('.')}. If the files are incomplete, delete them and get "
            "them again."
        ) from error
    pipeline.set_progress_bar_config(disable=True)
    return pipeline.to(device)


def pipeline_transport(
    pipeline: Any, scheduler: str | None, steps: int, arguments: dict[str, Any], batch_size: int | None
) -> Transport:
    """`scheduler` names a class of diffusers, to take the place of the pipeline's own."""
    if scheduler is not None:
        pipeline.scheduler = _swapped(pipeline.scheduler, scheduler)
    if type(pipeline).__name__ in BARE_LOOPS and "output_type" not in arguments:
        options = {key: value for key, value in arguments.items() if key != "num_inference_steps"}
        steps = arguments.get("num_inference_steps", steps)
        return _FullLoop(pipeline.unet, pipeline.scheduler, steps, model_shape(pipeline.unet), options, {})
    check_options(type(pipeline).__name__, pipeline.__call__, arguments)
    sample = _sampling_function(pipeline, arguments)
    if scheduler is not None:
        sample = _refusing_unscaled_noise(sample, pipeline)
    return from_sampler(sample, steps, batch_size)


def _swapped(own: Any, name: str) -> Any:
    diffusers = optional_module("diffusers", "diffusers")
    listed = sorted(kind.__name__ for kind in own.compatibles)
    if not name.endswith("Scheduler") or not hasattr(diffusers, name):
        raise DqmcError(
            f"diffusers has no scheduler {name!r}.{suggestion(name, listed)} Choose task.scheduler from: "
            f"{', '.join(listed)}."
        )
    kind = getattr(diffusers, name)
    # Where a config left these at its class's defaults, from_config would take the other class's.
    carried = {key: own.config[key] for key in BETA_OPTIONS if key in own.config and _takes(kind, key)}
    try:
        other = kind.from_config(own.config, **carried)
    except (ImportError, NotImplementedError, TypeError, ValueError) as error:
        raise DqmcError(
            f"{name} cannot be made for this model: {first_line(error).rstrip('.')}. Choose another task.scheduler."
        ) from error
    if "Inverse" in name or not _assume_the_same_training(own, other):
        raise DqmcError(
            f"{name} assumes other noise than this model was trained with ({type(own).__name__}), so its samples would "
            "be wrong. Choose another task.scheduler."
        )
    return other


def _takes(kind: type, option: str) -> bool:
    return option in inspect.signature(kind).parameters


def _assume_the_same_training(first: Any, second: Any) -> bool:
    """diffusers lists some schedulers as compatible that ignore the model's noise schedule."""

    def option(scheduler: Any, key: str) -> Any:
        # A config also carries the keys that its class ignores.
        return scheduler.config.get(key) if _takes(type(scheduler), key) else None

    def schedule(scheduler: Any) -> Tensor | None:
        return None if option(scheduler, "use_flow_sigmas") else getattr(scheduler, "alphas_cumprod", None)

    ours, theirs = schedule(first), schedule(second)
    if any(option(first, key) != option(second, key) for key in TRAINING_OPTIONS):
        return False
    if ours is None or theirs is None:
        return ours is theirs
    return ours.shape == theirs.shape and torch.allclose(ours.double(), theirs.double(), rtol=1e-3, atol=1e-6)


def _sampling_function(pipeline: Any, arguments: dict[str, Any]) -> Callable[[int, int], Tensor]:
    declared = inspect.signature(pipeline.__call__).parameters
    size = next((name for name in ("batch_size", "num_images_per_prompt") if name in declared), None)
    if size is None:
        raise DqmcError(f"{type(pipeline).__name__} has no batch size. Call it from a function, given as task.sample.")

    def sample(n: int, steps: int) -> Any:
        options = {size: n, "num_inference_steps": steps, "output_type": "np"} | arguments
        images = pipeline(**options)[0]
        if options["output_type"] != "np":
            return images
        images = torch.as_tensor(images, device=CPU)
        return images.movedim(-1, 1) if images.ndim == 4 else images

    return sample


def _refusing_unscaled_noise(sample: Callable[[int, int], Any], pipeline: Any) -> Callable[[int, int], Any]:
    """A pipeline that was written for one scheduler may leave out the scaling that another needs, and still run."""
    kind, used = type(pipeline.scheduler), set[str]()
    refusal = f"{type(pipeline).__name__} does not work with {kind.__name__}"

    def noting(scheduler: Any, name: str) -> Any:
        used.add(name)
        return object.__getattribute__(scheduler, name)

    pipeline.scheduler.__class__ = type(kind.__name__, (kind,), {"__getattribute__": noting})

    def checked(n: int, steps: int) -> Any:
        try:
            images = sample(n, steps)
        except (TypeError, AttributeError, ValueError) as error:
            raise DqmcError(f"{refusal}: {first_line(error).rstrip('.')}. Choose another task.scheduler.") from error
        if not used >= SCALING and getattr(pipeline.scheduler, "init_noise_sigma", 1) != 1:
            raise DqmcError(f"{refusal}: it does not scale the noise for it. Choose another task.scheduler.")
        return images

    return checked
