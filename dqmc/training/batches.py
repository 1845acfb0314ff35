"""What a task hands to training, and its batches. Examples are read by number, so a resumed run repeats exactly."""

import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from filelock import FileLock
from platformdirs import user_cache_path
from torch import Tensor
from torch.nn.functional import one_hot
from torch.utils import data as loading
from torch.utils.data import Dataset

from dqmc.devices import CPU
from dqmc.errors import DqmcError
from dqmc.samplers.points import Purpose, Seed, integer_seed, spawn, torch_generator
from dqmc.transport.flow import Coordinates

# One example in this many is for validation, where the data has no such part.
HELD_OUT = 20
COUNTING_BATCH = 256
OWN_TRAINER = "or train a dqmc.training.DiffusionModule under your own Trainer"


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
    """What a task hands to training.

    Attributes:
        train: `Examples`, or a torch `Dataset` of samples or of pairs (sample, condition).
        validation: The same.
        description: Says which data it is, in the log and the results.
        classes: If the conditions are classes, as one-hot vectors: each one's name and count. A `Dataset`'s whole
            numbers are taken for classes and counted.
        value_range: The values that a picture shows as black and as white.
    """

    train: Examples
    validation: Examples
    description: str
    coordinates: Coordinates = field(default_factory=Coordinates)
    names: list[str] | None = None
    dtype: str = "float32"
    parameters: dict[str, list[int]] | None = None
    traits: dict[str, Any] = field(default_factory=dict)
    classes: dict[str, int] | None = None
    value_range: list[float] | None = None


def split_batch(batch: Any) -> tuple[Tensor, Tensor | None]:
    """A loader's batch of samples, or of pairs (sample, condition)."""
    parts = list(batch) if isinstance(batch, tuple | list) else [batch]
    if not (len(parts) in (1, 2) and all(isinstance(part, Tensor) for part in parts)):
        found = ", ".join(type(part).__name__ for part in parts)
        raise DqmcError(f"A batch has: {found}. Let the Dataset give a tensor x, or a pair (x, condition) of tensors.")
    if not parts[0].is_floating_point():
        raise DqmcError(f"The samples are {parts[0].dtype}. Convert them to floats of a size near 1, as x / 127.5 - 1.")
    return parts[0], parts[1] if len(parts) == 2 else None


def are_labels(condition: Tensor | None) -> bool:
    """Whether it has one whole number for each sample."""
    return condition is not None and condition.ndim == 1 and not condition.is_floating_point()


def distinct_names(names: Iterable[Any]) -> list[str]:
    """Classes that share a name, as ImageNet's two cranes do, get their numbers too."""
    counts = Counter(texts := [str(name) for name in names])
    return [text if counts[text] == 1 else f"{text} {number}" for number, text in enumerate(texts)]


def as_one_hot(labels: Tensor, classes: int) -> Tensor:
    if labels.is_cpu and not 0 <= labels.min() <= labels.max() < classes:
        raise DqmcError(f"The labels run from {labels.min()} to {labels.max()}. Number {classes} classes from 0.")
    return one_hot(labels.long(), classes).float()


def fixed_order(count: int) -> Tensor:
    """The one shuffle by which data is split or thinned, whatever the job's seed."""
    return torch.randperm(count, generator=torch_generator(0, Purpose.DATA), device=CPU)


def _seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)


@dataclass(frozen=True)
class DatasetExamples:
    """The items of a torch `Dataset`. For a task with no `condition_shape`, their labels are left out."""

    dataset: Any
    condition_shape: Sequence[int] | None
    collate: Callable[[list[Any]], Any] = loading.default_collate
    is_slow = True

    def __len__(self) -> int:
        return len(self.dataset)

    def read(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        x, condition = self._batch(indices, seed)
        if self.condition_shape is None or condition is None:
            return x, None
        return x, as_one_hot(condition, self.condition_shape[0]) if are_labels(condition) else condition

    def _batch(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        # Random transforms draw from the global generators, which must follow the step and not the worker.
        _seed_globals(integer_seed(seed) % 2**32)
        items = [self.dataset[index] for index in indices.tolist()]
        try:
            return split_batch(self.collate(items))
        except (TypeError, RuntimeError) as error:
            raise DqmcError(
                f"The data set's items cannot be stacked ({str(error)[-100:]}). Let it give tensors of one shape."
            ) from error

    def classes(self) -> dict[str, int] | None:
        """With the names that torchvision's data sets have, or else by number."""
        every = torch.arange(len(self), device=CPU)
        if self.condition_shape is None or not are_labels(self._batch(every[:1], 0)[1]):
            return None
        one_hots: Any = (self.read(part, 0)[1] for part in every.split(COUNTING_BATCH))
        counts: Any = sum(each.sum(0).long() for each in one_hots)
        whole = self.dataset.dataset if isinstance(self.dataset, loading.Subset) else self.dataset
        names = getattr(whole, "classes", ())
        names = distinct_names(names if len(names) == len(counts) else range(len(counts)))
        return dict(zip(names, counts.tolist(), strict=True))


def as_training_data(given: Any, shape: Sequence[int], condition_shape: Sequence[int] | None) -> TrainingData:
    """From what a task's `training_data` returns: that, a torch `Dataset` or a `LightningDataModule`."""
    if isinstance(given, TrainingData):
        data = given
    elif hasattr(given, "train_dataloader"):
        data = _of_data_module(given, condition_shape)
    else:
        data = _split(_as_examples(given, condition_shape), type(given).__name__)
    train, validation = (_as_examples(each, condition_shape) for each in (data.train, data.validation))
    if not (len(train) and len(validation)):
        raise DqmcError(f"There are {len(train)} examples to train on and {len(validation)} to validate. Give more.")
    found = [
        None if part is None else tuple(part.shape[1:]) for part in train.read(torch.zeros(1, device=CPU).long(), 0)
    ]
    if found != [tuple(shape), None if condition_shape is None else tuple(condition_shape)]:
        raise DqmcError(
            f"The task has the shape {tuple(shape)} and the condition_shape {condition_shape}, and its examples have "
            f"{found[0]} and {found[1]}. Make them agree."
        )
    classes = data.classes or (train.classes() if isinstance(train, DatasetExamples) else None)
    return replace(data, train=train, validation=validation, classes=classes)


def _as_examples(given: Any, condition_shape: Sequence[int] | None) -> Any:
    if hasattr(given, "read") and not isinstance(given, loading.Dataset):
        return given
    if isinstance(given, loading.IterableDataset) or not (hasattr(given, "__getitem__") and hasattr(given, "__len__")):
        raise DqmcError(
            f"A training resumes exactly by reading examples by number, which a {type(given).__name__} cannot do. Give "
            f"a Dataset with __len__ and __getitem__, {OWN_TRAINER}."
        )
    return DatasetExamples(given, condition_shape)


def _split(examples: Any, name: str) -> TrainingData:
    if not isinstance(examples, DatasetExamples):
        raise DqmcError(f"training_data returned a {name}. Return TrainingData(train, validation, description).")
    order = fixed_order(len(examples)).tolist()
    count = max(len(order) // HELD_OUT, 1)
    train = replace(examples, dataset=loading.Subset(examples.dataset, order[count:]))
    validation = replace(examples, dataset=loading.Subset(examples.dataset, order[:count]))
    return TrainingData(train, validation, f"{len(train):,} of the {len(order):,} examples of a {name}")


def _of_data_module(module: Any, condition_shape: Sequence[int] | None) -> TrainingData:
    """Its loaders say what the examples are. Their order and the batch size are the training's."""
    from lightning.pytorch.utilities.model_helpers import is_overridden

    name = type(module).__name__
    for hook in ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"):
        if is_overridden(hook, module):
            raise DqmcError(
                f"dqmc makes its own batches, so {name}.{hook} would not run. Move it to the Dataset, {OWN_TRAINER}."
            )

    def examples_of(loader: Any) -> DatasetExamples:
        sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
        dataset = _as_examples(getattr(loader, "dataset", None), condition_shape).dataset
        if isinstance(sampler, loading.SubsetRandomSampler):
            dataset = loading.Subset(dataset, sampler.indices)
        elif not isinstance(sampler, loading.RandomSampler | loading.SequentialSampler | loading.DistributedSampler):
            raise DqmcError(
                f"dqmc draws its own batches, so {name}'s sampler would not run. Use a Subset, {OWN_TRAINER}."
            )
        return DatasetExamples(dataset, condition_shape, loader.collate_fn)

    # A random split must be the same on every rank and after a resume, or validation would see training examples.
    _seed_globals(0)
    with FileLock(user_cache_path("dqmc", ensure_exists=True) / "preparing.lock"):  # ranks must not download at once
        module.prepare_data()
    module.setup("fit")
    train = examples_of(module.train_dataloader())
    if not is_overridden("val_dataloader", module):
        return _split(train, name)
    return TrainingData(train, examples_of(module.val_dataloader()), f"the {len(train):,} examples of a {name}")


# Training batches as a pure function of the seed, the step and the rank.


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
    # Drawn on the host, the noise of a batch that is on a card already would hold up every step.
    own = generator if clean.is_cpu else torch.Generator(clean.device).manual_seed(generator.initial_seed())
    noise = torch.randn(clean.shape, generator=own, dtype=torch.float32, device=clean.device)
    # One time from each of n strata takes most of the time's variance out of the loss.
    strata = torch.randperm(n, generator=generator, device=CPU)
    u = (strata + torch.rand(n, generator=generator, dtype=torch.float64, device=CPU)) / n
    return Batch(clean, noise.to(clean.dtype), u.numpy(), [] if condition is None else [condition])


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
