"""Images as people keep them: in a folder, a NumPy stack or a Hugging Face data set. None is kept in memory."""

import hashlib
import io
import os
import re
import shutil
import tempfile
import unicodedata
import weakref
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps

from dqmc.errors import DqmcError, check_choice, first_line, optional_module
from dqmc.files import is_hub_name
from dqmc.progress import advance, showing_progress
from dqmc.training.batches import distinct_names

# Pillow may lack a reader for some of these. Such a file is then named, and not passed over.
SUFFIXES = {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".tga", ".jp2"}
SUFFIXES |= {".ppm", ".pgm", ".pbm", ".pnm", ".avif", ".heic", ".heif", ".jxl"}
# What systems and editors leave beside people's files.
STRAY = (".", "__MACOSX", "@eaDir")
TRAINING_SPLIT = re.compile(r"(.*[_ -])?train(ing)?([_ -]?(set|data|images))?", re.IGNORECASE)
OTHER_SPLIT = re.compile(r"(.*[_ -])?(test(ing)?|val(id(ation)?)?|dev|eval)([_ -]?(set|data|images))?", re.IGNORECASE)
LABEL_NAMES = ("label", "labels", "y", "class", "classes", "target", "targets")
LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)
MAX_COLOURS, MAX_LISTED = 4, 20
# A large JPEG is checked at a fraction of its size, which is much faster.
SURVEYED_SIDE, SURVEYED_AT_ONCE = 256, 64

Classes = bool | str | None
"""None takes the data's classes if it has any, False leaves them out, and a name says which column has them."""


class Survey(NamedTuple):
    """Of all the images: the most channels, their size if they share one, and their range of values."""

    channels: int
    size: tuple[int, ...] | None
    low: float
    high: float


class ImageSource(ABC):
    """Images by number. If they have classes, `labels` has each one's place in `names`."""

    place: str
    part = ""  # which of a file's arrays it is
    keeps_four = False  # a fourth band of bytes is data, and no alpha
    names: Sequence[str] = ()
    labels: np.ndarray | None = None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def stored(self, index: int) -> bytes | np.ndarray:
        """A file's content, or an array (channels, height, width)."""

    def name_of(self, index: int) -> str:
        return f"Image {index} of {self.place}"

    def _decoded(self, index: int, side: int) -> tuple[np.ndarray, bool]:
        """As floats, and whether its type said what white is, which is then 1."""
        with self._naming(index):
            stored = self.stored(index)
            pixels = _pixels_of(stored, side) if isinstance(stored, bytes) else stored
            pixels = pixels if self.keeps_four else _on_white(pixels)
            has_white = pixels.dtype.kind == "u" and pixels.itemsize <= 2
            values = pixels.astype(np.float32) / np.float32(256**pixels.itemsize - 1 if has_white else 1)
            if not np.isfinite(values).all():
                raise ValueError("it has NaN or infinite values")
        return values, has_white

    @contextmanager
    def _naming(self, index: int) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
            cause = "Pillow does not know its format" if isinstance(error, Image.UnidentifiedImageError) else error
            raise DqmcError(f"{self.name_of(index)} cannot be read: {cause}. Convert or remove it.") from error

    def read(self, index: int, shape: Sequence[int]) -> np.ndarray:
        """As float32 of this `shape`: the middle part that has its proportions, resized."""
        channels, height, width = shape
        pixels = self._decoded(index, max(height, width))[0]
        if (len(pixels), channels) == (3, 1):
            pixels = np.tensordot(LUMA, pixels, 1)[None]
        if len(pixels) not in (1, channels):
            raise DqmcError(f"{self.name_of(index)} has {len(pixels)} channels, which cannot be made into {channels}.")
        if pixels.shape[1:] != (height, width):
            resized = [np.asarray(ImageOps.fit(Image.fromarray(each), (width, height))) for each in pixels]
            pixels = np.stack(resized).clip(pixels.min(), pixels.max())  # bicubic weights overshoot at edges
        return np.broadcast_to(pixels, shape)

    @property
    def has_own_range(self) -> bool:
        """Whether 0 is black and 1 is white, as in a file of 8 or 16 bits."""
        return self._decoded(0, SURVEYED_SIDE)[1] or (self.survey.low >= 0 and self.survey.high <= 1)

    @property
    def digest(self) -> str:
        """Of the images and their classes, wherever they lie. Checkpoints store it."""
        return self._digests[0]

    @property
    def images_digest(self) -> str:
        """Of the images alone."""
        return self._digests[1]

    @cached_property
    def _digests(self) -> list[str]:
        with_classes, alone = hashlib.sha256(repr(list(self.names)).encode()), hashlib.sha256()
        with_classes.update(b"" if self.labels is None else self.labels.astype("<i8").tobytes())
        for index in range(len(self)):
            with self._naming(index):
                stored = self.stored(index)
            own = hashlib.sha256(stored if isinstance(stored, bytes) else stored.tobytes()).digest()
            with_classes.update(own)
            alone.update(own)
        return [with_classes.hexdigest(), alone.hexdigest()]

    @cached_property
    def survey(self) -> Survey:
        """It decodes every image, so that a bad one is named before any work."""

        def facts(index: int) -> tuple[tuple[int, ...], float, float, bool] | DqmcError:
            try:
                pixels, has_white = self._decoded(index, SURVEYED_SIDE)
            except DqmcError as error:
                return error.with_traceback(None)
            return pixels.shape, float(pixels.min()), float(pixels.max()), has_white

        shapes, bad, low, high, any_white, unscaled = set(), {}, np.inf, -np.inf, False, None
        with ThreadPoolExecutor(torch.get_num_threads()) as threads, showing_progress("Reading", len(self), "images"):
            for start in range(0, len(self), SURVEYED_AT_ONCE):
                for index, found in enumerate(threads.map(facts, range(start, len(self))[:SURVEYED_AT_ONCE]), start):
                    advance(1)
                    if isinstance(found, DqmcError):
                        bad[index] = str(found)
                        continue
                    shapes.add(found[0])
                    low, high, any_white = min(low, found[1]), max(high, found[2]), any_white or found[3]
                    unscaled = index if found[1] < 0 or found[2] > 1 else unscaled
        if bad:
            first, *others = bad
            more = f" Nor can {len(others):,} more be read:" if others else ""
            raise DqmcError(bad[first] + more + "".join(f"\n    {self.name_of(each)}" for each in others[:MAX_LISTED]))
        if any_white and unscaled is not None:
            raise DqmcError(
                f"{self.name_of(unscaled)} has values beyond 0 to 1, among images of 8 or 16 bits. Convert it."
            )
        sizes = {shape[1:] for shape in shapes}
        return Survey(max(shapes)[0], sizes.pop() if len(sizes) == 1 else None, low, high)

    def _take_labels(self, values: Any) -> None:
        names, self.labels = np.unique(np.asarray(values).reshape(len(self)), return_inverse=True)
        self.names = [str(name) for name in names.astype(str)]


def _pixels_of(content: bytes, side: int) -> np.ndarray:
    """A file's first frame, upright, as (channels, height, width). A JPEG may be shrunk, but not below `side`."""
    with Image.open(io.BytesIO(content)) as opened:
        opened.draft(None, (side, side))
        image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):  # converting these would clip them at 255
        has_16_bits = image.mode == "I" and opened.format != "TIFF"
        return np.asarray(image, dtype=np.uint16 if has_16_bits else None)[None]
    is_grey = Image.getmodebase(image.mode) == "L"
    pixels = np.asarray(image.convert("RGBA" if image.has_transparency_data else "L" if is_grey else "RGB"))
    pixels = _on_white(np.moveaxis(np.atleast_3d(pixels), 2, 0))
    return pixels[:1] if (is_grey or image.mode.startswith("P")) and (pixels[:3] == pixels[0]).all() else pixels


def _on_white(pixels: np.ndarray) -> np.ndarray:
    """Four channels of bytes are colours and an alpha."""
    if pixels.dtype != np.uint8 or len(pixels) != 4:
        return pixels
    return np.rint(255 - (255 - pixels[:3]) * (pixels[3] / 255)).astype(np.uint8)


def _only(candidates: Sequence[str], chosen: Any, everyone: Sequence[str], key: str, place: str) -> str | None:
    """The column that the user chose, or the one that could be meant."""
    if isinstance(chosen, str):
        check_choice(key, chosen, everyone)
        return chosen
    if len(candidates) > 1:
        raise DqmcError(f"{place} has {' and '.join(candidates)}. Choose one with {key}=NAME.")
    return next(iter(candidates), None)


class Folder(ImageSource):
    """Its subfolders are classes, below any that only wrap them. Of train/ and test/, it is the first."""

    def __init__(self, root: Path, classes: Classes) -> None:
        # macOS and Linux spell accents in different ways, which must not change the order.
        files = sorted(_files_below(root), key=lambda name: unicodedata.normalize("NFC", name))
        while inner := _inner_folder({name.partition("/")[0] if "/" in name else "" for name in files}):
            root, files = root / inner, [name.partition("/")[2] for name in files if name.startswith(f"{inner}/")]
        self.root, self.place = root, str(root)
        self._files = np.array([os.fsencode(name) for name in files])  # compact, and shared with workers
        folders = [unicodedata.normalize("NFC", name.partition("/")[0]) if "/" in name else "" for name in files]
        if classes is not False and len(set(folders)) > 1:
            if "" in folders:
                raise DqmcError(
                    f"{self.root / files[folders.index('')]} lies beside the folders of classes. Move it into one, or "
                    "leave the classes out with task.classes=false."
                )
            self._take_labels(folders)

    def __len__(self) -> int:
        return len(self._files)

    def name_of(self, index: int) -> str:
        return os.path.join(self.root, os.fsdecode(self._files[index]))

    def stored(self, index: int) -> bytes:
        return Path(self.name_of(index)).read_bytes()


def _inner_folder(folders: set[str]) -> str | None:
    """The only one, or the training split. A class that is called "train" has no other split beside it."""
    training = [name for name in folders if TRAINING_SPLIT.fullmatch(name)]
    if len(training) == 1 and any(map(OTHER_SPLIT.fullmatch, folders)):
        return training[0]
    return next(iter(folders)) if len(folders) == 1 else None


def _files_below(folder: Path, prefix: str = "", above: tuple[Path, ...] = ()) -> Iterator[str]:
    """Links are followed, unless they lead back."""
    with os.scandir(folder) as entries:
        for entry in (entry for entry in entries if not entry.name.startswith(STRAY)):
            if not entry.is_dir():
                yield from [prefix + entry.name] * (os.path.splitext(entry.name)[1].lower() in SUFFIXES)
            elif Path(entry.path).resolve() not in (seen := (*above, folder.resolve())):
                yield from _files_below(Path(entry.path), f"{prefix}{entry.name}/", seen)


class Stack(ImageSource):
    """A .npy file of (images, height, width), with any channels second or last; or a .npz file, with any labels."""

    def __init__(self, path: Path, column: str | None, classes: Classes, channels: int | None) -> None:
        self.place, self._path, labels = str(path), path, None
        try:
            if zipfile.is_zipfile(path):
                labels = self._unpack(column, classes)
            self._shape, dtype = (array := self._opened()).shape, array.dtype
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            if isinstance(error, DqmcError):
                raise
            raise DqmcError(
                f"{path} is no stack of numbers ({first_line(error)[:80]}). Save it with np.save."
            ) from error
        if len(self._shape) not in (3, 4) or dtype.kind not in "buif" or not array.size:
            raise DqmcError(
                f"{path} holds {dtype} of shape {self._shape}. Give numbers of shape (images, height, width)."
            )
        axes = [axis for axis in (1, 3) if len(self._shape) == 4 and self._shape[axis] <= MAX_COLOURS]
        if len(self._shape) == 4 and len(axes) != 1:
            axes = [axis for axis in (1, 3) if self._shape[axis] == channels]
            if len(axes) != 1:
                raise DqmcError(
                    f"The channels of {path}, of shape {self._shape}, may be second or last. Give task.channels."
                )
        self._axis, self.keeps_four = axes[0] - 1 if axes else None, channels == 4
        if labels is not None:
            self._take_labels(labels)

    def _unpack(self, column: str | None, classes: Classes) -> np.ndarray | None:
        """A file in an archive cannot be read in parts, so it goes to a temporary folder. Returns the labels."""
        weakref.finalize(self, shutil.rmtree, folder := tempfile.mkdtemp(prefix="dqmc-"), ignore_errors=True)
        with zipfile.ZipFile(self._path) as archive:
            paths = {name.removesuffix(".npy"): Path(archive.extract(name, folder)) for name in archive.namelist()}
        arrays = {name: np.load(path, mmap_mode="r") for name, path in paths.items()}

        def for_training(names: list[str]) -> list[str]:
            return [name for name in names if "train" in name] or names

        stacks = for_training([name for name, array in arrays.items() if array.ndim >= 3])
        if (chosen := _only(stacks, column, list(arrays), "task.column", self.place)) is None:
            raise DqmcError(f"{self.place} has no array of shape (images, height, width).")
        self.part, self._path, count = chosen, paths[chosen], len(arrays[chosen])
        fitting = [name for name, array in arrays.items() if array.ndim in (1, 2) and len(array) == count]
        meant = for_training(
            [
                name
                for name in fitting
                if name == "arr_1" or set(name.lower().removeprefix("train").split("_")) & {*LABEL_NAMES}
            ]
        )
        named = None if classes is False else _only(meant, classes, fitting, "task.classes", self.place)
        if named is None:
            return None
        labels = np.array(arrays[named]).reshape(count, -1)
        is_one_hot = np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all()
        if (labels.shape[1] > 1 and not is_one_hot) or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
            raise DqmcError(f"Not every image of {self.place} has one class in {named}. Give task.classes=false.")
        return labels.argmax(1) if labels.shape[1] > 1 else labels

    def _opened(self) -> np.ndarray:
        """Anew for each image, so that the pages that were read do not stay in this process."""
        return np.load(self._path, mmap_mode="r")

    def __len__(self) -> int:
        return self._shape[0]

    def stored(self, index: int) -> np.ndarray:
        image = np.array(self._opened()[index])
        return image[None] if self._axis is None else np.moveaxis(image, self._axis, 0)


class HubDataset(ImageSource):
    """The train split of a Hugging Face data set: by name, from `save_to_disk`, or as a folder of Parquet files."""

    def __init__(self, place: str, column: str | None, classes: Classes) -> None:
        datasets, self.place = optional_module("datasets", "datasets"), place
        try:
            data = (datasets.load_from_disk if _is_saved_dataset(Path(place)) else datasets.load_dataset)(place)
        except Exception as error:
            raise DqmcError(
                f"{place} is no folder of images, and no Hugging Face data set that can be loaded "
                f"({first_line(error)[:160]}). Check the name and the connection."
            ) from error
        if isinstance(data, datasets.DatasetDict):
            if "train" not in data and len(data) > 1:
                raise DqmcError(f"{place} has no train split, but {', '.join(data)}. Save one with save_to_disk.")
            data = data["train"] if "train" in data else next(iter(data.values()))
        features, data = data.features, data.with_format(None)
        images = [name for name, feature in features.items() if isinstance(feature, datasets.Image)]
        if (chosen := _only(images, column, images, "task.column", place)) is None:
            raise DqmcError(f"{place} has no column of images. Cast one with cast_column(NAME, datasets.Image()).")
        self._images = data.select_columns(chosen).cast_column(chosen, datasets.Image(decode=False))
        meant = [
            name for name, kind in features.items() if isinstance(kind, datasets.ClassLabel) or name in LABEL_NAMES
        ]
        if classes is not False and (named := _only(meant, classes, list(features), "task.classes", place)):
            labels = np.asarray(data.select_columns(named).with_format("numpy")[:][named])
            if labels.ndim != 1 or labels.dtype.kind == "f" or (labels.dtype.kind == "i" and labels.min() < 0):
                raise DqmcError(f"Not every image of {place} has one class in {named}. Give task.classes=false.")
            if isinstance(features[named], datasets.ClassLabel):
                self.names, self.labels = distinct_names(features[named].names), labels
            else:
                self._take_labels(labels)

    def __len__(self) -> int:
        return len(self._images)

    def stored(self, index: int) -> bytes:
        (image,) = self._images[index].values()
        if image is None:
            raise ValueError("it is missing")
        return image["bytes"] or Path(image["path"]).read_bytes()


def _is_saved_dataset(path: Path) -> bool:
    return (path / "dataset_dict.json").exists() or ((path / "state.json").exists() and any(path.glob("*.arrow")))


def open_images(
    data: Any, column: str | None = None, classes: Classes = None, channels: int | None = None, key: str = "task.data"
) -> ImageSource:
    path = Path(str(data)).expanduser()
    source: ImageSource
    if path.is_file():
        source = Stack(path.absolute(), column, classes, channels)
    elif path.is_dir():
        is_dataset = _is_saved_dataset(path) or any(path.glob("*.parquet")) or any(path.glob("*/train-*.parquet"))
        source = Folder(path.absolute(), classes)
        if _is_saved_dataset(path) or (is_dataset and not len(source)):
            source = HubDataset(str(path.absolute()), column, classes)
    elif is_hub_name(str(data), Path()) and not path.parent.exists():
        source = HubDataset(str(data), column, classes)
    else:
        raise DqmcError(f"{key} is {data}, which does not exist. Give a folder, a .npy or .npz file, or OWNER/DATASET.")
    if not len(source):
        raise DqmcError(f"{key} is {data}, which has no images. Give a folder of files such as PNG or JPEG.")
    if classes and source.labels is None:
        raise DqmcError(f"task.classes is {classes}, and {data} has no classes. Leave it out.")
    return source
