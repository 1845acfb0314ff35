"""Answering the random calls of unchanged PyTorch code with evenly spread normals."""

import math
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dqmc.samplers.streams import Seed, integer_seed
from dqmc.transfers import CPU
from dqmc.transport.noise import Noise

NORMAL_DRAWS = {"randn", "randn_like", "normal", "normal_"}
OTHER_DRAWS = {"rand", "rand_like", "randint", "randint_like", "randperm", "random_", "uniform_", "multinomial"}
OTHER_DRAWS |= {"bernoulli", "bernoulli_", "poisson", "binomial", "geometric_", "exponential_", "cauchy_"}
OTHER_DRAWS |= {"log_normal_", "gumbel_softmax", "_standard_gamma", "_sample_dirichlet"}
DROPOUTS = {"dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout", "feature_alpha_dropout"}
RANDOM = NORMAL_DRAWS | OTHER_DRAWS | DROPOUTS
OTHER_LAYOUT = "normals with no axis of members"

Shape = tuple[int, ...]
# The members' axis in a draw of this shape; WHOLE if all of it is one point's, and None if it cannot be spread.
AxisRule = Callable[[Shape], int | None]
WHOLE = -1


class Answering(TorchFunctionMode):
    """Within this mode, each normal draw is made as asked and then overwritten with the next draw of `noise`.

    Making it first keeps its dtype, device, strides and errors, and moves its generator as usual. A draw from a
    generator state that was seen before is a replay, as in a Brownian tree, and gets the same answer again.

    shapes   of the normal draws, answered or not
    others   for each draw of another kind, its generator's state and the place in the code
    """

    def __init__(self, noise: Noise, axis_of: AxisRule, first: int = 0) -> None:
        super().__init__()
        self.axis_of, self.draws = axis_of, 0
        self.shapes: list[Shape] = []
        self.others: dict[int, str] = {}
        self.devices: set[torch.device] = set()
        self.on_call: Callable[[], None] | None = None
        self.restart(noise, first)

    def restart(self, noise: Noise, first: int = 0) -> None:
        self.noise, self.next_number = noise, first
        self._numbers: dict[int, int] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.on_call is not None:
            self.on_call()
        if getattr(func, "__name__", None) in RANDOM:
            return self._draw(func, args, kwargs or {})
        return func(*args, **kwargs) if kwargs else func(*args)

    def _draw(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = func.__name__
        if name in DROPOUTS and not _drops(args, kwargs):
            return func(*args, **kwargs)
        self.draws += 1
        before = generator_state(args, kwargs)
        mean, std = _mean_and_std(name, args, kwargs)
        result = func(*args, **kwargs)
        if not result.numel() or result.is_meta:
            return result
        # A default device can hide which generator is used, and one that stands still tells nothing.
        state = before if before != generator_state(args, kwargs) else None
        self.devices.add(result.device)
        if name not in NORMAL_DRAWS:
            self.noise.tally[name] += result.numel()
            if state is not None:
                self.others[state] = _place()
            return result
        self.shapes.append(tuple(result.shape))
        axis = self.axis_of(self.shapes[-1])
        self.noise.tally[OTHER_LAYOUT if axis is None else self.noise.source] += result.numel()
        if axis is not None:
            with torch.set_grad_enabled(self.noise.is_differentiable and torch.is_grad_enabled()):
                z = self._normals(result, axis, state)
                overwritten = result if z.requires_grad and not result.requires_grad else result.detach()
                overwritten.copy_(z if name.startswith("randn") else mean + std * z)
        return result

    def _normals(self, like: Tensor, axis: int, state: int | None) -> Tensor:
        number = self.next_number
        if state is not None:
            number = self._numbers.setdefault(hash((state, like.shape)), number)
        self.next_number += number == self.next_number
        parts = torch.view_as_real(like) if like.is_complex() else like
        dtype = torch.float64 if parts.dtype == torch.float64 else torch.float32
        shape = tuple(parts.shape if axis == WHOLE else parts.movedim(axis, 0).shape[1:])
        z = self.noise.draw(number, shape, like.device, dtype).view(-1, *shape)
        z = z[0] if axis == WHOLE else z.movedim(0, axis)
        return torch.view_as_complex(z.contiguous()) / math.sqrt(2) if like.is_complex() else z


def _drops(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    given = dict(zip(("input", "p", "training"), args, strict=False)) | kwargs
    return bool(given.get("p", 0.5) and given.get("training", given.get("train", True)))


def _mean_and_std(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Any]:
    if name not in ("normal", "normal_"):
        return 0.0, 1.0
    given = dict(zip(("mean", "std"), args[name == "normal_" :], strict=False)) | kwargs
    parts = given.get("mean", 0.0), given.get("std", 1.0)
    mean, std = (torch.clone(part) if id(part) == id(kwargs.get("out")) else part for part in parts)
    return mean, std


def generator_state(args: tuple[Any, ...], kwargs: dict[str, Any]) -> int | None:
    """A fingerprint of the generator that this call is about to use."""
    if (generator := kwargs.get("generator")) is not None:
        return hash(generator.get_state().numpy().tobytes())
    tensors = (part.device for part in (*args, *kwargs.values()) if isinstance(part, Tensor))
    device = torch.device(kwargs["device"]) if kwargs.get("device") is not None else next(tensors, None)
    device = device or torch.get_default_device()
    if device.type == "cpu":
        return hash(torch.get_rng_state().numpy().tobytes())
    read = getattr(getattr(torch, device.type, None), "get_rng_state", None)
    return None if read is None else hash(read(device).numpy().tobytes())


def _place() -> str:
    frame: Any = sys._getframe(1)
    while frame.f_back and (frame.f_globals is globals() or frame.f_globals.get("__name__", "").startswith("torch.")):
        frame = frame.f_back
    return f"the draw at {frame.f_code.co_filename}:{frame.f_lineno}"


def other_states() -> dict[str, int]:
    """Fingerprints of the global generators outside PyTorch; 0 for one that has been seeded and not used since."""
    numpy: Any = np.random.get_state(legacy=False)["state"]
    python, key = random.getstate()[1], numpy.get("key", (0, 0))
    # Seeding fills a Mersenne Twister in a known pattern, which its first draw scrambles.
    numpy_is_fresh = int(key[1]) == (1812433253 * (int(key[0]) ^ int(key[0]) >> 30) + 1) % 2**32
    return {
        "NumPy": 0 if numpy_is_fresh else hash(tuple(np.asarray(part).tobytes() for part in numpy.values())),
        "Python's random": 0 if python[0] == 2**31 else hash(python),
    }


@contextmanager
def counting_others(noise: Noise) -> Iterator[None]:
    before = other_states()
    yield
    noise.tally.update({name: 0 for name, state in other_states().items() if state not in (0, before[name])})


@contextmanager
def seeded(seed: Seed, devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Run on global generators of our own, and put the caller's back.

    Noise that is not spread then differs between replicates and ranks, and repeats with the seed.
    """
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(integer_seed(seed, 0))
        np.random.seed(integer_seed(seed, 1) % 2**32)
        torch.default_generator.manual_seed(integer_seed(seed, 2))
        for device in set(devices) - {CPU}:
            module = torch.get_device_module(device)
            if hasattr(module, "get_rng_state"):
                stack.callback(module.set_rng_state, module.get_rng_state(device), device)
                _seed_card(module, device, seed)
        yield


def _seed_card(module: Any, device: torch.device, seed: Seed) -> None:
    """Cards are counted from the current one, so that a job draws the same on any card, and two cards never do."""
    if not hasattr(module, "default_generators"):  # Apple's MPS has one card
        module.manual_seed(integer_seed(seed, 3))
        return
    offset = (device.index - module.current_device()) % module.device_count()
    # Through its generator: making a card current would leave a context, of some hundred MB, on another job's card.
    module.default_generators[device.index].manual_seed(integer_seed(seed, 3 + offset))
