"""A saved diffusers pipeline as a transport, with its own scheduler or another."""

import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.apps.hub.pretrained import DiffusersTransport, check_steps, model_shape, option_of, takes_option
from dqmc.devices import CPU, is_out_of_memory
from dqmc.errors import DqmcError, check_options, first_line, optional_module, suggestion
from dqmc.files import is_hub_name
from dqmc.transport import Transport
from dqmc.wrapping.calling import Meant
from dqmc.wrapping.sampling import from_sampler

# These are diffusers' denoising loop without its scaling of the noise and of the inputs, which most schedulers need.
BARE_LOOPS = ("DDPMPipeline", "DDIMPipeline")
SCALING = {"init_noise_sigma", "scale_model_input"}
# These are the same images in other layouts. f always gets the colours first, from 0 to 1.
IMAGE_TYPES = ("np", "pt", "pil")

INDEX = "model_index.json"
# With `alphas_cumprod`, these say how a network's training added noise, and what it predicts.
TRAINING_OPTIONS = ("prediction_type", "sigma_data")
# Where a config lacks these, or left them at its class's defaults, from_config would take the other class's.
CARRIED_OPTIONS = ("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "clip_sample")
# Schedulers without `alphas_cumprod` can stand in for each other only within one of these.
FAMILIES = ("FlowMatch", "EDM")


class PipelineFiles(NamedTuple):
    """`revision` is the commit of a model from the hub, by which the cache names its folder."""

    folder: Path
    revision: str | None = None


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
    if hasattr(getattr(pipeline, "scheduler", None), "alphas_cumprod"):  # a flow's pipeline sets its own times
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


# Where a diffusers pipeline's files are: in a folder, or in the Hugging Face Hub's cache.


def locate(name: str, revision: str | None = None) -> PipelineFiles:
    """A hub name, `owner/model`, is downloaded, or taken from the cache when offline."""
    folder = Path(name).expanduser()
    if not is_hub_name(name, Path()):
        if not (folder / INDEX).is_file():
            raise DqmcError(
                f"{folder} has no {INDEX}. Give a folder that a pipeline's save_pretrained wrote, or a hub name such "
                "as google/ddpm-cifar10-32."
            )
        if revision is not None:
            raise DqmcError(f"task.revision is for a model on the hub, and {folder} is a folder. Leave it out.")
        return PipelineFiles(folder)
    download = partial(optional_module("diffusers", "diffusers").DiffusionPipeline.download, name, revision=revision)
    try:
        with quiet_libraries():
            snapshot = Path(download())
    except Exception as error:  # the hub, its HTTP client and diffusers each have errors of their own
        with quiet_libraries(), suppress(Exception):  # diffusers turns to the cache after only some of them
            snapshot = Path(download(local_files_only=True))
            return PipelineFiles(snapshot, revision=snapshot.name)
        wanted = name if revision is None else f"{name} at revision {revision}"
        raise DqmcError(
            f"{wanted} is no folder, is not in the hub's cache, and could not be downloaded ({_cause(error)}). Check "
            "the name, the network and HF_HUB_OFFLINE; a private model needs `hf auth login`."
        ) from error
    return PipelineFiles(snapshot, revision=snapshot.name)


def _cause(error: BaseException) -> str:
    """The libraries wrap an error in long advice of their own. The innermost one says what happened."""
    while error.__cause__ is not None:
        error = error.__cause__
    return first_line(error).partition(". ")[0].rstrip(".")


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """They log each request and each retry, which would bury our one line."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)


# Another of diffusers' schedulers for a model, if it assumes the noise that the model was trained with.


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
