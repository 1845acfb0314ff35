"""The generators behind the noise that dqmc does not replace: watching their states, and seeding them."""

import random
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.noise.interface import Noise
from dqmc.samplers.streams import Seed, integer_seed
from dqmc.transfers import CPU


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

    Noise that is not stratified then differs between replicates and ranks, and repeats with the seed.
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
