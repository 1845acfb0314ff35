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

# Each global generator's key below a call's seed. They are part of what a seed means: never change them.
PYTHON_KEY, NUMPY_KEY, CPU_KEY, FIRST_CARD_KEY = range(4)
# The fingerprint of a generator that has been seeded and not used since.
UNUSED = 0
# Seeding fills a Mersenne Twister's words in a known pattern, which its first draw scrambles. NumPy's second word
# follows from its first by this multiplier. Python's first word is always the same.
TWISTER_MULTIPLIER = 1812433253
PYTHONS_FIRST_WORD = 2**31


def generator_state(args: tuple[Any, ...], kwargs: dict[str, Any]) -> int | None:
    """A fingerprint of the generator that an operation with these arguments uses; None if it cannot be read."""
    generator = kwargs.get("generator")
    if generator is not None:
        return _fingerprint(generator.get_state())
    device = _device_of(args, kwargs)
    if device.type == "cpu":
        return _fingerprint(torch.get_rng_state())
    backend = getattr(torch, device.type, None)
    get_rng_state = getattr(backend, "get_rng_state", None)
    return None if get_rng_state is None else _fingerprint(get_rng_state(device))


def global_states(devices: Iterable[torch.device]) -> set[int | None]:
    """Fingerprints of PyTorch's global generators on the CPU and on these devices."""
    return {generator_state((), {"device": device}) for device in {CPU, *devices}}


def _fingerprint(state: Tensor) -> int:
    return hash(state.numpy().tobytes())


def _device_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.device:
    """Where an operation runs: on the device that it names, or else that of its first tensor, or else the default."""
    if kwargs.get("device") is not None:
        return torch.device(kwargs["device"])
    for argument in (*args, *kwargs.values()):
        if isinstance(argument, Tensor):
            return argument.device
    return torch.get_default_device()


def other_states() -> dict[str, int]:
    """Fingerprints of the global generators outside PyTorch, by the names that messages give them."""
    return {"NumPy": _numpy_state(), "Python's random": _python_state()}


def _numpy_state() -> int:
    state: Any = np.random.get_state(legacy=False)["state"]
    if "key" in state:
        first, second = map(int, state["key"][:2])
        second_after_seeding = (TWISTER_MULTIPLIER * (first ^ (first >> 30)) + 1) % 2**32
        if second == second_after_seeding:
            return UNUSED
    return hash(tuple(np.asarray(part).tobytes() for part in state.values()))


def _python_state() -> int:
    words = random.getstate()[1]
    return UNUSED if words[0] == PYTHONS_FIRST_WORD else hash(words)


@contextmanager
def counting_others(noise: Noise) -> Iterator[None]:
    """Enter in the noise's tally each generator outside PyTorch that the block uses, with 0 for an unknown count."""
    before = other_states()
    yield
    for name, state in other_states().items():
        if state not in (UNUSED, before[name]):
            noise.tally[name] += 0


@contextmanager
def seeded(seed: Seed, devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Run on global generators of our own, and put the caller's back.

    Noise that is not stratified then differs between replicates and ranks, and repeats with the seed.
    """
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(integer_seed(seed, PYTHON_KEY))
        np.random.seed(integer_seed(seed, NUMPY_KEY) % 2**32)
        torch.default_generator.manual_seed(integer_seed(seed, CPU_KEY))
        for device in set(devices) - {CPU}:
            module = torch.get_device_module(device)
            if hasattr(module, "get_rng_state"):
                stack.callback(module.set_rng_state, module.get_rng_state(device), device)
                _seed_card(module, device, seed)
        yield


def _seed_card(module: Any, device: torch.device, seed: Seed) -> None:
    """Cards are counted from the current one, so that a job draws the same on any card, and two cards never do."""
    if not hasattr(module, "default_generators"):  # Apple's MPS has one card
        module.manual_seed(integer_seed(seed, FIRST_CARD_KEY))
        return
    offset = (device.index - module.current_device()) % module.device_count()
    # Through its generator: making a card current would leave a context, of some hundred MB, on another job's card.
    module.default_generators[device.index].manual_seed(integer_seed(seed, FIRST_CARD_KEY + offset))
