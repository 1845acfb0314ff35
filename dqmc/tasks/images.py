"""A user's own images, with or without classes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc import limits
from dqmc.devices import widest_float
from dqmc.errors import DqmcError, check_integer
from dqmc.files import is_hub_name
from dqmc.samplers.points import Seed
from dqmc.tasks.image_files import Classes, ImageSource, open_images
from dqmc.tasks.task import ExpectationTask, Quantities, imported, own_quantities
from dqmc.training.batches import HELD_OUT, TrainingData, as_one_hot, fixed_order
from dqmc.transport.flow import Rescaling, class_number

# Images of one size up to the first keep it. Any others get the second.
MAX_OWN_SIDE, USUAL_SIDE = 64, 32
NAMED_CLASSES = 4
# Images that span less of 0 to 1, as 12 bits in a file of 16 do, would lose most of their levels as bytes.
FAINT_SPAN = 0.25


def pixel_mean(images: Tensor) -> Tensor:
    return images.flatten(1).mean(1, keepdim=True, dtype=widest_float(images.device))


def colour_and_contrast(images: Tensor) -> dict[str, Tensor]:
    """Of each image in (n, 3, height, width): its channels' means, and the standard deviation of all its values."""
    if images.ndim != 4 or images.shape[1] != 3:
        raise DqmcError(f"These samples have shape {tuple(images.shape[1:])}, and no three colours. Give task.f=null.")
    red, green, blue = images.mean((2, 3)).unbind(1)
    return {"red": red, "green": green, "blue": blue, "contrast": images.std((1, 2, 3))}


def image_quantities(f: Any, example: Tensor, names: Any, exact: Any) -> Quantities:
    """With no `f`, the mean pixel."""
    return own_quantities(f or pixel_mean, example, names or (None if f else "pixel_mean"), exact)


@dataclass(frozen=True)
class ImageExamples:
    """The images with these `numbers`."""

    source: ImageSource
    numbers: np.ndarray
    shape: tuple[int, ...]
    is_slow = True

    def __len__(self) -> int:
        return len(self.numbers)

    def read(self, indices: Tensor, seed: Seed) -> tuple[Tensor, Tensor | None]:
        numbers, labels = self.numbers[indices.numpy()], self.source.labels
        images = torch.from_numpy(np.stack([self.source.read(number, self.shape) for number in numbers.tolist()]))
        return images, None if labels is None else as_one_hot(torch.from_numpy(labels[numbers]), len(self.source.names))


class Images(ExpectationTask):
    """The images in `data`. A study estimates their mean and their spread, beside `f`.

    Args:
        data: A folder, whose subfolders are classes; a .npy or .npz file; or a Hugging Face data set, by name or path.
            An evaluation needs none.
        size: A side, or [height, width]. By default it is the images' own, if they share one of up to 64, and else 32.
        channels: 1 for grey and 3 for colour. By default it is grey only if all images are.
        column: Which array of a .npz file, or column of a data set, has the images.
        classes: Which one has the classes. False leaves them out.
        label: The class to sample, by name or number. By default the classes come in their shares of the training.
        f: Maps images (n, channels, height, width) to the values to average; by default, to their mean pixel.
        names: Of those values.
        exact: Their exact expectations, if known.
    """

    training_options = ("size", "channels", "column", "classes")
    evaluation_options = ("label", "f", "names", "exact")
    # The checkpoint has the shape and the classes.
    defines_the_model = False

    def __init__(
        self,
        data: str | None = None,
        size: int | Sequence[int] | None = None,
        channels: int | None = None,
        column: str | None = None,
        classes: Classes = None,
        label: str | int | None = None,
        f: Callable[[Tensor], Any] | str | None = None,
        names: Sequence[str] | None = None,
        exact: Sequence[float] | float | None = None,
    ) -> None:
        sides = size if isinstance(size, list | tuple) and len(size) == 2 else [size, size]
        self.size = None if size is None else tuple(check_integer("task.size", side) for side in sides)
        self.channels = None if channels is None else check_integer("task.channels", channels)
        self.data, self.column, self.classes, self.label = data, column, classes, label
        self.f, self.names, self.exact = imported("f", f), names, exact
        self._open = cache(open_images)

    @property
    def source(self) -> ImageSource:
        if self.data is None:
            raise DqmcError("Give the images: task.data=FOLDER, a .npy or .npz file, or a Hugging Face data set.")
        return self._open(str(self.data), self.column, self.classes, self.channels)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        if self.size is not None:
            limits.check_memory(f"An image of size {self.size}", 12 * self.size[0] * self.size[1], "Lower task.size.")
        survey = self.source.survey
        own = survey.size if survey.size and max(survey.size) <= MAX_OWN_SIDE else (USUAL_SIDE, USUAL_SIDE)
        return (self.channels or survey.channels, *(self.size or own))

    @property
    def condition_shape(self) -> tuple[int, ...] | None:
        return (len(self.source.names),) if self.source.names else None

    def identity(self) -> dict[str, Any]:
        return {"images": self.source.digest, "read_with": [self.column, self.classes, self.channels]}

    def misfit(self, identity: Mapping[str, Any]) -> str | None:
        if self.data is None:
            return None
        digest = self._open(str(self.data), *identity.get("read_with", ())).digest
        return None if digest == identity.get("images") else f"other images than those of {self.data}"

    def chosen_class(self) -> str | int | None:
        return self.label

    def reference(self, model: Any) -> "ImageExamples":
        """The images that `model` was trained and validated on."""
        identity, place = model.origin["task"], self.data or model.origin.get("traits", {}).get("place")
        if place is None or not (Path(str(place)).expanduser().exists() or is_hub_name(str(place), Path())):
            raise DqmcError(f"The training's images are not at {place}. Give task.data, or study.reference.")
        source = self._open(str(place), *identity["read_with"])
        if source.digest != identity["images"]:
            raise DqmcError(
                f"The images in {place} have changed since the training. To use them, give study.reference."
            )
        return ImageExamples(source, np.arange(len(source)), model.latent_shape)

    def quantities(self, example: Tensor) -> Quantities:
        return replace(image_quantities(self.f, example, self.names, self.exact), has_field=True)

    def training_data(self, seed: int, progress: bool) -> TrainingData:
        source, (_, _, low, high) = self.source, self.source.survey
        if len(source) < 2 or low == high:
            raise DqmcError(f"{source.place} has one image, or only blank ones. Give more.")
        labels = np.zeros(len(source), dtype=int) if source.labels is None else source.labels
        train, validation = (ImageExamples(source, part, self.shape) for part in split(labels))
        counts = np.bincount(labels[train.numbers], minlength=len(source.names)).tolist()
        classes = dict(zip(source.names, counts, strict=False))
        if self.label is not None:  # before the training that an evaluation follows
            class_number(self.label, classes)
        described = f"{len(train):,} training and {len(validation):,} validation images"
        described += f" of {' x '.join(map(str, self.shape))} from {source.place}"
        if classes:
            described += f", in {len(classes)} classes ({', '.join(list(classes)[:NAMED_CLASSES])}"
            described += ", ...)" if len(classes) > NAMED_CLASSES else ")"
        return TrainingData(
            train,
            validation,
            described,
            Rescaling(scale=(high - low) / 2, offset=(high + low) / 2),
            traits={"place": source.place},
            classes=classes or None,
            value_range=_black_and_white(low, high),
        )


def _black_and_white(low: float, high: float) -> list[float]:
    """Values within 0 to 1 keep that range, unless they are faint and were no bytes."""
    were_bytes = all(math.isclose(255 * end, round(255 * end), rel_tol=1e-5) for end in (low, high))
    return [0.0, 1.0] if 0 <= low < high <= 1 and (were_bytes or high - low >= FAINT_SPAN) else [low, high]


def split(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers for training and for validation, which gets every twentieth, but never the whole of a class."""
    order = fixed_order(len(labels)).numpy()
    order = order[np.argsort(labels[order], kind="stable")]
    rank_in_class = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    is_held_out = (np.arange(len(order)) % HELD_OUT == HELD_OUT - 1) & (rank_in_class > 0)
    is_held_out[rank_in_class.argmax()] |= not is_held_out.any()
    return order[~is_held_out], order[is_held_out]
