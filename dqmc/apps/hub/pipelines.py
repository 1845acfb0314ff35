"""A saved diffusers pipeline as a transport, with its own scheduler or another."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from dqmc.apps.hub.hub import PipelineFiles
from dqmc.apps.hub.pretrained import DiffusersTransport, model_shape
from dqmc.apps.hub.schedulers import constructor_options, replacement, scheduler_class
from dqmc.apps.hub.spacings import check_steps
from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError, check_options, first_line, optional_module
from dqmc.transfers import CPU
from dqmc.transport import Transport
from dqmc.wrapping.calling import Meant
from dqmc.wrapping.sampling import from_sampler

# These are diffusers' denoising loop without its scaling of the noise and of the inputs, which most schedulers need.
BARE_LOOPS = ("DDPMPipeline", "DDIMPipeline")
SCALING = {"init_noise_sigma", "scale_model_input"}
# These are the same images in other layouts. f always gets the colours first, from 0 to 1.
IMAGE_TYPES = ("np", "pt", "pil")


class _FullLoop(DiffusersTransport):
    """The whole denoising loop in place of a bare one, with images from 0 to 1 as a pipeline gives them."""

    def _denoise(self, z: Tensor, around_steps: AbstractContextManager[Any]) -> Tensor:
        return (super()._denoise(z, around_steps) / 2 + 0.5).clamp(0, 1)

    def verify(self, weighted: bool, batch_size: int) -> None:
        """diffusers' own U-Net treats each row alone, so no samples are spent on trying that."""
        self.check_steps()


def load_pipeline(files: PipelineFiles, device: torch.device) -> Any:
    diffusers = optional_module("diffusers", "diffusers")
    diffusers.utils.logging.disable_progress_bar()
    try:
        # Without accelerate, the default for low_cpu_mem_usage only prints a long notice.
        options = {"local_files_only": True, "low_cpu_mem_usage": find_spec("accelerate") is not None}
        pipeline = diffusers.DiffusionPipeline.from_pretrained(files.folder, **options)
    except Exception as error:  # safetensors and JSON have errors of their own
        # A snapshot holds only links to the files of its repository's folder.
        whole = files.folder if files.revision is None else files.folder.parents[1]
        raise DqmcError(
            f"Cannot load the pipeline: {first_line(error).rstrip('.')}. If {whole} is incomplete, remove it and get "
            "it again. To load a variant such as fp16, call the pipeline from task.sample."
        ) from error
    pipeline.set_progress_bar_config(disable=True)
    return pipeline.to(device)


def pipeline_transport(
    pipeline: Any,
    scheduler: str | None,
    steps: int,
    arguments: dict[str, Any],
    batch_size: int | None,
    meant: Meant | None = None,
) -> Transport:
    """`scheduler` names a class of diffusers, to take the place of the pipeline's own.

    Each of `arguments` goes to the pipeline if it takes it, and else to the scheduler.
    """
    if "generator" in arguments:
        raise DqmcError("dqmc makes the noise, so task.arguments.generator has no place. Use seed=.")
    own, declared = getattr(pipeline, "scheduler", None), inspect.signature(pipeline.__call__).parameters
    kind = type(own) if scheduler is None else scheduler_class(scheduler, own)
    of_scheduler = constructor_options(kind, {key: value for key, value in arguments.items() if key not in declared})
    if scheduler is not None or of_scheduler:
        pipeline.scheduler = replacement(own, kind, of_scheduler)
    options = {key: value for key, value in arguments.items() if key not in of_scheduler}
    steps = options.pop("num_inference_steps", steps)
    if options.get("output_type") in IMAGE_TYPES:
        del options["output_type"]
    if type(pipeline).__name__ in BARE_LOOPS:
        return _FullLoop(pipeline.unet, pipeline.scheduler, steps, model_shape(pipeline.unet), options, {})
    _check_effect(pipeline, options)
    if hasattr(
        getattr(pipeline, "scheduler", None), "alphas_cumprod"
    ):  # a flow's pipeline sets its times in its own way
        check_steps(pipeline.scheduler, steps)
    sample = _sampling_function(pipeline, options)
    used = None if scheduler is None else _watch(pipeline.scheduler)
    pair = f"{type(pipeline).__name__} with {kind.__name__}"
    try:
        transport = from_sampler(sample, steps, batch_size, **(meant or Meant())._asdict())
    except Exception as error:
        if isinstance(error, DqmcError) or is_out_of_memory(error):
            raise
        raise DqmcError(
            f"{pair} failed: {first_line(error).rstrip('.')}. Check task.arguments and task.scheduler."
        ) from error
    # A pipeline that was written for one scheduler may leave out the scaling that another needs, and still run.
    if used is not None and not used >= SCALING and getattr(pipeline.scheduler, "init_noise_sigma", 1) != 1:
        raise DqmcError(f"{pair} would give wrong samples: it does not scale the noise. Choose another task.scheduler.")
    return transport


def _check_effect(pipeline: Any, options: dict[str, Any]) -> None:
    """Many pipelines swallow keywords that they do not know, and an eta that their scheduler does not take."""
    name = type(pipeline).__name__
    check_options(name, pipeline.__call__, options)
    ignored = options.keys() - inspect.signature(pipeline.__call__).parameters.keys()
    if options.get("eta") and "eta" not in inspect.signature(pipeline.scheduler.step).parameters:
        ignored.add("eta")
    if ignored:
        raise DqmcError(
            f"task.arguments.{min(ignored)} may have no effect: {name} or its scheduler does not name it. Leave it "
            "out, or call the pipeline from a function, given as task.sample."
        )


def _sampling_function(pipeline: Any, arguments: dict[str, Any]) -> Callable[[int, int], Any]:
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


def _watch(scheduler: Any) -> set[str]:
    """The names of the scheduler's attributes that are read from now on."""
    kind, used = type(scheduler), set[str]()

    def noting(self: Any, name: str) -> Any:
        used.add(name)
        return object.__getattribute__(self, name)

    scheduler.__class__ = type(kind.__name__, (kind,), {"__getattribute__": noting})
    return used
