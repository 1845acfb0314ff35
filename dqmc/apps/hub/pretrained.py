"""A diffusers model and scheduler as a transport. This module never imports diffusers itself."""

import copy
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor

from dqmc import limits
from dqmc.devices import CPU, nearest_dtype, upload, with_index
from dqmc.errors import DqmcError, first_line
from dqmc.noise.rqmc import Noise
from dqmc.samplers import as_shape
from dqmc.transport.adapters import CALL_ERRORS, in_eval_mode
from dqmc.transport.model import Traits, Transport
from dqmc.wrapping.calling import TrialNoise
from dqmc.wrapping.interception import Draw, Interceptor
from dqmc.wrapping.state import seeded

# The scheduler is tried on one small image, whose noise is thrown away.
TRIAL_SHAPE = (1, 1, 4, 4)
TRIAL_SEED = 0
# A few steps show as well as many whether the network treats each row on its own.
MAX_VERIFIED_STEPS = 4


class DiffusersTransport(Transport):
    """diffusers' denoising loop, from latents z (n, *latent_shape) to samples x of the same shape:

        x = init_noise_sigma z
        for each of the scheduler's times t:
            output = unet(scale_model_input(x, t), t, **conditioning)
            x = scheduler.step(output, t, x, **step_options)

    z is draw 0 of the noise. Any noise that `step` adds is intercepted, and takes the next numbers.

    Sampling changes nothing here. A scheduler keeps a position and past outputs, so each batch steps its own copy, and
    the network is in eval mode only for the length of the batch.
    """

    def __init__(
        self,
        unet: Any,
        scheduler: Any,
        steps: int,
        shape: tuple[int, ...],
        step_options: dict[str, Any],
        conditioning: dict[str, Any],
    ) -> None:
        weight = next(unet.parameters())
        self.unet = unet
        self.scheduler = copy.deepcopy(scheduler)
        self.steps = steps
        # A flow's dynamic shift is an option of its times.
        self.time_options = {
            key: conditioning[key] for key in conditioning.keys() & {"mu"} if _times_take(scheduler, key)
        }
        self.conditioning = {key: value for key, value in conditioning.items() if key not in self.time_options}
        self.latent_shape = shape
        self.latent_dtype = getattr(unet, "dtype", weight.dtype)  # weights may be stored in a narrower type
        self.device = with_index(_execution_device(unet, default=weight.device))
        self.step_options = _checked_options(scheduler, step_options)
        self._calls: int | None = None  # the loop ends after so many
        self._noisy_counts: dict[int, bool] = {}
        self.check_steps()

    def check_steps(self) -> None:
        """Only those of a run. Levels and gradients may use any other count that works at all."""
        check_steps(self.scheduler, self.steps, **self.time_options)
        self._adds_noise  # noqa: B018

    @property
    def _adds_noise(self) -> bool:
        """A last step adds none, so that may depend on the count."""
        if self.steps not in self._noisy_counts:
            self._noisy_counts[self.steps] = any(self._noisy_counts.values()) or self._draws_noise()
        return self._noisy_counts[self.steps]

    def _draws_noise(self) -> bool:
        """Trying it catches the options that add noise to an otherwise deterministic scheduler."""

        def stand_in_network(x: Tensor, t: Tensor) -> Tensor:
            """Bounded, and with twice the channels, for a scheduler that expects a learned variance."""
            return x.sin().repeat(1, 2, 1, 1) / 2

        observer = Interceptor(TrialNoise(1, TRIAL_SEED), axis_of=lambda draw: None)
        z = torch.linspace(-1, 1, math.prod(TRIAL_SHAPE), device=self.device).view(TRIAL_SHAPE)
        try:
            with seeded(TRIAL_SEED, [self.device]):
                self._loop(z, stand_in_network, observer, self.steps)
        except (*CALL_ERRORS, KeyError) as error:
            raise DqmcError(
                f"{type(self.scheduler).__name__} fails in {self.steps} steps: {first_line(error).rstrip('.')}. Use "
                "another scheduler, or another number of steps."
            ) from error
        return any(draw.is_normal for draw in observer.draws)

    @property
    def traits(self) -> Traits:
        return Traits(self.steps, self._adds_noise, sample_bytes=self.dim * self.latent_dtype.itemsize)

    def calls_per_sample(self, steps: int | None = None) -> int:
        """A second-order scheduler lists more times than it has steps."""
        return len(self._scheduler_for(steps or self.steps).timesteps)

    def _scheduler_for(self, steps: int) -> Any:
        return scheduled(self.scheduler, steps, **self.time_options)

    def with_steps(self, steps: int) -> Self:
        """The same model with another step count. The two share their network."""
        changed = copy.copy(self)
        changed.steps = limits.STEPS.check("steps", steps)
        return changed

    def _loop(
        self, z: Tensor, predict: Callable[..., Tensor], around_steps: AbstractContextManager[Any], steps: int
    ) -> Tensor:
        """The class's loop, with `predict(x, t)` for the network. Only `scheduler.step` runs inside `around_steps`."""
        scheduler = self._scheduler_for(steps)
        uses_variance = "learned" in str(option_of(scheduler, "variance_type"))
        x = z * getattr(scheduler, "init_noise_sigma", 1.0)
        for t in scheduler.timesteps[: self._calls]:
            scaled = scheduler.scale_model_input(x, t) if hasattr(scheduler, "scale_model_input") else x
            output = predict(scaled, t)
            channels = x.shape[1]
            if output.shape[1] == 2 * channels and not uses_variance:
                output = output[:, :channels]  # the second half is a variance, which this scheduler does not use
            with around_steps:
                x = scheduler.step(output, t, x, return_dict=False, **self.step_options)[0]
        return x

    def _denoise(self, z: Tensor, around_steps: AbstractContextManager[Any]) -> Tensor:
        """The loop with the real network, and its one condition repeated for every row of z."""
        given = _repeated(self.conditioning, len(z), self.device)

        def predict(x: Tensor, t: Tensor) -> Tensor:
            t = upload(t, x.device, nearest_dtype(t.dtype, x.device))
            return self.unet(x, t, **given, return_dict=False)[0]

        with in_eval_mode(self.unet.modules()):
            return self._loop(z.to(self.latent_dtype), predict, around_steps, self.steps)

    def push(self, z: Tensor) -> Tensor:
        return self._denoise(z, nullcontext())

    def generate(self, noise: Noise) -> Tensor:
        if not self._adds_noise:
            return super().generate(noise)
        z = noise.draw(0, self.latent_shape, self.device, self.latent_dtype).view(-1, *self.latent_shape)
        noise.tally[noise.source] += z.numel()

        def axis_of(draw: Draw) -> int | None:
            """A draw with the batch's shape has a row for each sample. Any other is left alone."""
            return 0 if draw.shape == z.shape else None

        with seeded(noise.seed, [self.device]), torch.set_grad_enabled(noise.is_differentiable):
            return self._denoise(z, Interceptor(noise, axis_of, first=1))

    def verify(self, weighted: bool, batch_size: int) -> None:
        self.check_steps()
        shortened = copy.copy(self)
        shortened._calls = MAX_VERIFIED_STEPS
        Transport.verify(shortened, weighted, batch_size)


def from_diffusers(
    unet: Any,
    scheduler: Any,
    steps: int | None = None,
    *,
    latent_shape: Sequence[int] | None = None,
    eta: float = 0.0,
    **conditioning: Any,
) -> Transport:
    """Wrap diffusers' own denoising loop, with any scheduler. If it adds noise, that is stratified too.

    Samples are in the model's own units: **-1 to 1 for images, where a pipeline gives 0 to 1.** A pipeline's are
    `(x / 2 + 0.5).clamp(0, 1)`. For a whole pipeline, with its guidance and decoder, use `from_sampler`.

    Args:
        unet: The model. It runs in eval mode, and is left as it was.
        scheduler: A diffusers scheduler, which is copied.
        steps: The number of denoising steps, which you must give: the samples depend on it.
        latent_shape: (channels, height, width), if the model's config does not give it.
        eta: The amount of added noise, for a scheduler whose `step` takes it, such as DDIM.
        **conditioning: Passed to the model at every step, such as `encoder_hidden_states`. Give tensors a leading
            axis of length 1: the one condition is repeated for all samples. `mu` goes to a flow's scheduler.

    Examples:
        >>> from diffusers import DDPMScheduler, UNet2DModel
        >>> blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
        >>> unet = UNet2DModel(sample_size=4, block_out_channels=[32], **blocks)
        >>> transport = dqmc.from_diffusers(unet, DDPMScheduler(), steps=2)
        >>> dqmc.ensemble(transport, n=4, replicates=2).samples.shape
        torch.Size([2, 4, 3, 4, 4])
    """
    if steps is None:
        raise DqmcError("Give from_diffusers the number of steps that you sample with, as steps=50.")
    steps = limits.STEPS.check("steps", steps)
    if not all(hasattr(scheduler, name) for name in ("set_timesteps", "step", "config")):
        raise DqmcError(f"The second argument must be a diffusers scheduler, not a {type(scheduler).__name__}.")
    _check_suited(scheduler)
    shape = model_shape(unet) if latent_shape is None else as_shape(latent_shape)
    _repeated(conditioning, 1, CPU)  # refuses a batch of conditions now, and not in the first run
    return DiffusersTransport(unet, scheduler, steps, shape, {"eta": eta}, conditioning)


def _execution_device(unet: Any, default: torch.device) -> Any:
    """An offloaded model's weights rest elsewhere, and accelerate's hooks say where it runs."""
    for module in unet.modules():
        hook = getattr(module, "_hf_hook", None)
        device = getattr(hook, "execution_device", None)
        if device is not None:
            return device
    return default


def _check_suited(scheduler: Any) -> None:
    """One that was made from another's config may not read the part of it that describes the model's training."""
    name = type(scheduler).__name__
    config = scheduler.config
    has_betas = "beta_schedule" in config and not config.get("use_flow_sigmas")
    if has_betas and not takes_option(type(scheduler), "beta_schedule"):
        fault = "ignores the betas in its config. If the model was trained with them, its samples will be wrong"
    elif "Inverse" in name:
        fault = "goes from samples to noise, so it makes no samples"
    else:
        return
    raise DqmcError(f"{name} {fault}. Use another scheduler. {AS_IT_IS}")


def _times_take(scheduler: Any, key: str) -> bool:
    return key in inspect.signature(scheduler.set_timesteps).parameters


def takes_option(kind: Any, key: str) -> bool:
    """Whether the constructor of this class of scheduler has a parameter `key`."""
    return key in inspect.signature(kind.__init__).parameters


def option_of(scheduler: Any, key: str) -> Any:
    """None unless the scheduler uses it: a config also carries the keys of the one that it was made from."""
    return scheduler.config.get(key) if takes_option(type(scheduler), key) else None


def _checked_options(scheduler: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Those to pass to `step`. An eta of 0 asks for nothing."""
    options = {key: value for key, value in options.items() if key != "eta" or value}
    for key in options.keys() - inspect.signature(scheduler.step).parameters.keys():
        cure = "Leave it out, or use DDIMScheduler." if key == "eta" else "Leave it out."
        raise DqmcError(f"{type(scheduler).__name__} has no {key}. {cure}")
    return options


def model_shape(unet: Any) -> tuple[int, ...]:
    """(channels, *size) of one latent, from the model's config. A single size means a square, unless in 1-D."""
    config = getattr(unet, "config", None)
    size = getattr(config, "sample_size", None)
    channels = getattr(config, "in_channels", None)
    if size is None or channels is None:
        raise DqmcError(
            "The model's config does not give its sample size. Pass latent_shape=(channels, height, width)."
        )
    if isinstance(size, int):
        size = (size,) if "1D" in type(unet).__name__ else (size, size)
    return (channels, *size)


def _repeated(value: Any, n: int, device: torch.device, name: str = "") -> Any:
    """The conditioning for n samples: each tensor (1, ...) in it, at any depth of dictionaries, becomes (n, ...)."""
    if isinstance(value, dict):
        return {key: _repeated(item, n, device, key) for key, item in value.items()}
    if not isinstance(value, Tensor):
        return value
    if value.ndim and len(value) != 1:
        raise DqmcError(f"{name} has shape {tuple(value.shape)}. An ensemble has one condition: pass {name}[:1].")
    return upload(value, device).expand(n, *value.shape[1:])


# Step counts at which one of diffusers' schedulers does not go the way that its model was trained for.
#
# DDIM and PNDM list their times by `timestep_spacing`, but always step from t to t - T // steps. Unless the two agree,
# each step lands at another noise level than the next one starts from. And "leading" spacing rounds its stride down, so
# that 501 steps of T = 1,000 begin at time 500.

# A smaller change of the samples is within the error of the steps themselves.
MAX_CHANGE = 0.02
# Of data from -1 to 1, and of a latent model's.
DATA_VARIANCES = (0.25, 1.0)
# A late start shrinks the mean, and changes the samples far less than a few steps do until it is very late.
MAX_CHANGE_BY_START = 0.1
MAX_TRIED = 128
AS_IT_IS = "To run this scheduler as it is, wrap its loop or its pipeline with from_sampler."


def scheduled(scheduler: Any, steps: int, **options: Any) -> Any:
    """A copy of the scheduler, at the start of this many steps."""
    scheduler = copy.deepcopy(scheduler)
    # A scheduler looks its times up in tables on the CPU. Times on the device would make each step wait for it.
    scheduler.set_timesteps(steps, device=CPU, **options)
    return scheduler


def check_steps(scheduler: Any, steps: int, **options: Any) -> None:
    """Refuse a count that fails or changes the samples, and name the nearest ones that do not."""
    if (fault := _fault(scheduler, steps, options)) is None:
        return
    top = min(steps, scheduler.config.get("num_train_timesteps") or steps)
    sides = (range(top, max(top // 4, 1), -1), range(steps + 1, 2 * steps + MAX_TRIED))
    working = [str(count) for side in sides for count in itertools.islice(_working(scheduler, side, options), 1)]
    cure = f"Use {' or '.join(working)} steps, or another scheduler." if working else "No nearby count works either."
    if not fault.startswith(("fails", "lists")):  # those fail in any loop
        cure += f" {AS_IT_IS}"
    raise DqmcError(f"With {steps:,} steps, {type(scheduler).__name__} {fault}. {cure}")


def _working(scheduler: Any, counts: range, options: dict[str, Any]) -> Iterator[int]:
    """Past the nearest ones, only the divisors of T are worth a try."""
    total = scheduler.config.get("num_train_timesteps") or 1
    tried = [*counts[:MAX_TRIED], *(count for count in counts[MAX_TRIED:] if total % count == 0)]
    return (count for count in tried if _fault(scheduler, count, options) is None)


def _fault(scheduler: Any, steps: int, options: dict[str, Any]) -> str | None:
    try:
        scheduler = scheduled(scheduler, steps, **options)
    except (ValueError, IndexError, ZeroDivisionError) as error:
        return f"fails: {first_line(error).rstrip('. ')}"
    if getattr(scheduler, "alphas_cumprod", None) is None or scheduler.config.get("use_flow_sigmas"):
        return None
    levels, spacing = scheduler.alphas_cumprod.tolist(), scheduler.config.get("timestep_spacing")
    total, name = len(levels), type(scheduler).__name__
    # PNDM repeats some of its times, and adds others between them.
    listed = getattr(scheduler, "_timesteps", scheduler.timesteps) if "PNDM" in name else scheduler.timesteps
    times = sorted(map(int, listed.tolist()), reverse=True)
    if not hasattr(scheduler, "sigmas") and not 0 <= times[-1] <= times[0] < total:
        stray = times[-1] if times[-1] < 0 else times[0]
        return f"lists time {stray} of 0 to {total - 1}, by its {spacing} spacing and its steps_offset"
    if not 0 <= times[-1] <= times[0] < total:
        return None

    starts, ends = [levels[time] for time in times], [*(levels[time] for time in times[1:]), 1.0]
    if ("DDIM" in name or "PNDM" in name) and not hasattr(scheduler, "previous_timestep"):
        reached = [*(levels[time - total // steps] if time >= total // steps else 1.0 for time in times[:-1]), 1.0]
        if (change := _change(starts, reached, ends, starts[0])) > MAX_CHANGE:
            return f"steps to other times than its {spacing} spacing lists, which changes the samples by {change:.0%}"
    due = levels[int(total * (1 - 1 / steps))]
    if spacing != "leading" or due >= starts[0]:
        return None
    adds_noise = "DDPM" in name or "Ancestral" in name or "sde" in str(scheduler.config.get("algorithm_type"))
    change = _shift_with_noise(starts[0]) - _shift_with_noise(due) if adds_noise else _change(starts, ends, ends, due)
    if change > MAX_CHANGE_BY_START:
        return f"begins at time {times[0]} of {total}, by its leading spacing, which biases the samples"
    return None


def _shift_with_noise(a: float) -> float:
    """The share of the mean that is lost by a start at the level a, if fresh noise makes the steps forget the rest."""
    return max(a * variance / (a * variance + 1 - a) for variance in DATA_VARIANCES)


def _change(starts: Sequence[float], ends: Sequence[float], due_ends: Sequence[float], due_start: float) -> float:
    """How far DDIM's steps between these signal levels leave the spread or the mean from where the due ones do.

    For data N(m, v) the exact network makes each step linear. Both changes are relative: to the spread, and to m.
    """
    changes = []
    for variance in DATA_VARIANCES:
        gain, mean = _exact_ddim(starts, ends, variance)
        due_gain, due_mean = _exact_ddim([due_start, *starts], [starts[0], *due_ends], variance)
        changes += [abs(gain / due_gain - 1) if due_gain else abs(gain), abs(mean - due_mean)]
    return max(changes)


def _exact_ddim(starts: Sequence[float], ends: Sequence[float], variance: float) -> tuple[float, float]:
    """The sample is gain * z + mean, for data N(1, variance). A level a is that of x = sqrt(a) data + sqrt(1 - a) z."""
    gain, mean = 1.0, 0.0
    for a, b in zip(starts, ends, strict=True):
        slope = (math.sqrt(a * b) * variance + math.sqrt((1 - a) * (1 - b))) / (a * variance + 1 - a)
        gain, mean = slope * gain, math.sqrt(b) + slope * (mean - math.sqrt(a))
    return gain, mean
