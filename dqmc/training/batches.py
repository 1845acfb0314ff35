"""Training batches as a pure function of the seed, the step and the rank, so that a resumed run repeats exactly."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from dqmc.devices import CPU, upload
from dqmc.samplers.points import Purpose, Seed, integer_seed, spawn, torch_generator
from dqmc.training.examples import Examples, TrainingData
from dqmc.transport.flow import Coordinates


class Batch(NamedTuple):
    """Encoded samples, their noise, uniform numbers for their times, and a seed for dropout.

    `u` is an array so that nothing moves it to the device: schedules work in float64, on the CPU. Where the examples
    have gaps, the loss counts only what `is_known`.
    """

    clean: Tensor
    noise: Tensor
    u: np.ndarray
    condition: list[Tensor]
    seed: int = 0
    is_known: Tensor | None = None


def noised(clean: Tensor, condition: Tensor | None, generator: torch.Generator) -> Batch:
    n = len(clean)
    noise = torch.randn(clean.shape, generator=generator, dtype=torch.float32, device=CPU)
    # One time from each of n strata takes most of the time's variance out of the loss.
    strata = torch.randperm(n, generator=generator, device=CPU)
    u = (strata + torch.rand(n, generator=generator, dtype=torch.float64, device=CPU)) / n
    return Batch(clean, upload(noise, clean.device, clean.dtype), u.numpy(), [] if condition is None else [condition])


def make_batch(examples: Examples, coordinates: Coordinates, indices: Tensor, seed: Seed) -> Batch:
    x, condition = examples.read(indices, spawn(seed, 0))
    clean = coordinates.encode(x, condition).float()
    condition = None if condition is None else coordinates.encode_condition(condition).float()
    is_known = ~clean.isnan() if getattr(examples, "has_gaps", False) else None
    batch = noised(clean if is_known is None else clean.nan_to_num(0.0), condition, torch_generator(seed, 1))
    return batch._replace(seed=integer_seed(seed, 2) >> 1, is_known=is_known)


class TrainingBatches(Dataset[Batch]):
    """Item i is this rank's i-th partial batch in an endless run of shuffled epochs."""

    def __init__(self, data: TrainingData, size: int, seed: int, rank: int, ranks: int) -> None:
        self.data, self.size, self.seed, self.rank, self.ranks = data, size, seed, rank, ranks
        self._epoch, self._order = -1, torch.empty(0, device=CPU)

    def _shuffled(self, epoch: int) -> Tensor:
        if epoch != self._epoch:
            generator = torch_generator(self.seed, Purpose.SHUFFLE, epoch)
            self._epoch, self._order = epoch, torch.randperm(len(self.data.train), generator=generator, device=CPU)
        return self._order

    def __getitem__(self, index: int) -> Batch:
        number, count = index * self.ranks + self.rank, len(self.data.train)
        start, stop = number * self.size, (number + 1) * self.size
        epochs = range(start // count, math.ceil(stop / count))
        indices = torch.cat([self._shuffled(e)[max(start - e * count, 0) : stop - e * count] for e in epochs])
        seed = spawn(self.seed, Purpose.TRAINING_NOISE, number)
        return make_batch(self.data.train, self.data.coordinates, indices, seed)


class ValidationBatches(Dataset[Batch]):
    """This rank's share of about `count` examples from all over the validation set, with the same noise every time."""

    def __init__(self, data: TrainingData, count: int, size: int, rank: int, ranks: int) -> None:
        self.data, self.size, self.rank, self.ranks = data, min(size, count), rank, ranks
        self.batches = math.ceil(count / (self.size * ranks))

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> Batch:
        number, total = index * self.ranks + self.rank, self.batches * self.ranks * self.size
        places = torch.arange(number * self.size, (number + 1) * self.size, device=CPU)
        indices = places * len(self.data.validation) // total
        seed = spawn(0, Purpose.VALIDATION_NOISE, number)
        return make_batch(self.data.validation, self.data.coordinates, indices, seed)


@dataclass(frozen=True)
class ResumedOrder:
    """Indices from `start` on. Lightning counts the batches before a resume too, so the length is the whole run's."""

    start: int
    total: int

    def __len__(self) -> int:
        return self.total

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.start, self.total))


def as_it_is(batch: Batch) -> Batch:
    """A loader's collation, which would otherwise turn arrays into tensors."""
    return batch
