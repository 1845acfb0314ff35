"""Training batches as a pure function of the seed, the step and the rank, so that a resumed run repeats exactly."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from dqmc.devices import CPU
from dqmc.samplers.points import Purpose, Seed, integer_seed, spawn, torch_generator
from dqmc.transport.flow import Coordinates


class Examples(Protocol):
    def __len__(self) -> int: ...

    def read(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        """The samples and their conditions, in the data's own units; `seed` drives anything random in them."""


@dataclass(frozen=True)
class TensorExamples:
    """Training examples that are held in memory, one in each row of `samples`."""

    samples: Tensor

    def __len__(self) -> int:
        return len(self.samples)

    def read(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        return self.samples[indices], None


@dataclass(frozen=True)
class TrainingData:
    """What a task hands to training. `description` says which data it is, in the log and the results."""

    train: Examples
    validation: Examples
    description: str
    coordinates: Coordinates = field(default_factory=Coordinates)
    names: list[str] | None = None
    dtype: str = "float32"
    parameters: dict[str, list[int]] | None = None
    traits: dict[str, Any] = field(default_factory=dict)


class Batch(NamedTuple):
    """Encoded samples, their noise, uniform numbers for their times, and a seed for dropout.

    `u` is an array so that nothing moves it to the device: schedules work in float64, on the CPU. Where the examples
    have gaps, the loss counts only what `is_known`.
    """

    clean: Tensor
    noise: Tensor
    u: np.ndarray
    condition: list[Tensor]
    seed: int
    is_known: Tensor | None = None


def make_batch(examples: Examples, coordinates: Coordinates, indices: Tensor, seed: Seed) -> Batch:
    x, condition = examples.read(indices, spawn(seed, 0))
    generator = torch_generator(seed, 1)
    clean = coordinates.encode(x, condition).float()
    noise = torch.randn(clean.shape, generator=generator, dtype=torch.float32, device=CPU)
    # One time from each of len(x) strata takes most of the time's variance out of the loss.
    strata = torch.randperm(len(x), generator=generator, device=CPU)
    u = (strata + torch.rand(len(x), generator=generator, dtype=torch.float64, device=CPU)) / len(x)
    conditions = [] if condition is None else [coordinates.encode_condition(condition).float()]
    is_known = ~clean.isnan() if getattr(examples, "has_gaps", False) else None
    clean = clean if is_known is None else clean.nan_to_num(0.0)
    return Batch(clean, noise, u.numpy(), conditions, integer_seed(seed, 2) >> 1, is_known)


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
