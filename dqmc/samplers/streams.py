"""Random streams, spawned from one seed so that no two purposes, replicates or blocks share one."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import check_integer
from dqmc.transfers import CPU, upload

Seed = int | np.random.SeedSequence
DEFAULT_POOL = np.random.SeedSequence(0).pool_size


# Keys below a replicate's stream, far from those that samplers use for their blocks.
CORRECTION, LATER_DRAWS, ROW_ORDER, UNSTRATIFIED, CALLS, LEADING = range(2**31, 2**31 + 6)
# A model's normal draws are numbered from 0, and those that are made into other laws from here.
FIRST_NON_NORMAL = 2**29


class Purpose(IntEnum):
    """The first key below a user's seed. The numbers are part of what a seed means: never change them."""

    REPLICATE = 0
    PILOT = 1
    BOOTSTRAP = 2
    INITIALIZATION = 3
    SHUFFLE = 4
    TRAINING_NOISE = 5
    VALIDATION_NOISE = 6
    DATA = 7
    SENSORS = 8
    LEVEL = 9
    CASE = 10
    TAIL = 11
    CALIBRATION = 12


def spawn(seed: Seed, *key: int) -> np.random.SeedSequence:
    """The child stream of `seed` at `key`. Unlike `SeedSequence.spawn`, it keeps no position."""
    if not isinstance(seed, np.random.SeedSequence):
        check_integer("seed", seed, minimum=0)
        seed = np.random.SeedSequence(int(seed))
    if not key and seed.pool_size == DEFAULT_POOL:  # making the same again is a fair part of a small draw's time
        return seed
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *map(int, key)))


def random_words(seed: Seed, start: int, stop: int, device: torch.device = CPU) -> Tensor:
    """Words `start` to `stop` of the stream's endless sequence of uniform int32 values, the same on every device."""
    bits = np.random.PCG64DXSM(spawn(seed))
    bits.advance(start // 2)
    pairs = (stop + 1) // 2 - start // 2
    words = upload(torch.from_numpy(bits.random_raw(pairs).view(np.int32)), device)
    return words[start % 2 :][: stop - start]


def shifted_right(words: Tensor, bits: int) -> Tensor:
    """The unsigned shift of int64 words, which fills with zeros."""
    return (words >> bits).bitwise_and_(2 ** (64 - bits) - 1)


def integer_seed(seed: Seed, *key: int) -> int:
    return int(spawn(seed, *key).generate_state(1, np.uint64)[0])


def torch_generator(seed: Seed, *key: int) -> torch.Generator:
    return torch.Generator().manual_seed(integer_seed(seed, *key))


def fresh_seed(generator: torch.Generator | None = None) -> int:
    """A seed from `generator`, or from PyTorch's global one, which moves on as after any draw."""
    return int(torch.randint(2**62, (), generator=generator, device="cpu" if generator is None else generator.device))


def chosen_seed(seed: int | None) -> int:
    """That of a public function. With none, calls must not share their noise, and `torch.manual_seed` repeats them."""
    return fresh_seed() if seed is None else check_integer("seed", seed, minimum=0)


@contextmanager
def keeping_seeds_fresh() -> Iterator[None]:
    """Around users' code, whose `torch.manual_seed` would give all later calls one seed.

    If the block moves PyTorch's global generator, that goes on from a seed that its earlier state gives.
    """
    before = torch.get_rng_state()
    try:
        yield
    finally:
        if not torch.equal(before, torch.get_rng_state()):
            earlier = torch.Generator().set_state(before)
            torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=earlier, device=CPU)))
