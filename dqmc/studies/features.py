"""What the quality study compares: features of images as a file would hold them, or the values of other samples."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from dqmc import limits
from dqmc.devices import CPU, full_precision, upload, uses_bfloat16
from dqmc.errors import DqmcError, first_line, optional_module, suggestion
from dqmc.estimators.driver import map_batches
from dqmc.studies.distances import GROUPS
from dqmc.tasks.task import imported
from dqmc.transport.adapters import Adapter

DINOV2 = "facebook/dinov2-small"
BATCH_SIZE = 64
# A covariance of this side takes 128 MiB, and there are 32 of them.
MAX_FEATURES = 4096

Extractor = Callable[[Tensor], Tensor]


def as_images(samples: Tensor) -> Tensor | None:
    """As (n, 1 or 3, height, width), if they have the shape of grey or colour images."""
    if samples.ndim == 3:
        return samples[:, None]
    if samples.ndim == 4 and samples.shape[1] in (1, 3):
        return samples
    return samples.movedim(3, 1) if samples.ndim == 4 and samples.shape[3] in (1, 3) else None


def as_bytes(images: Tensor, value_range: Sequence[float]) -> Tensor:
    """Clipped and rounded, as a PNG file has them."""
    black, white = value_range
    return ((images.float() - black) * (255 / (white - black))).round().clamp(0, 255).to(torch.uint8)


def as_pillow(image: Tensor) -> Image.Image:
    return Image.fromarray(image.movedim(0, 2).squeeze(2).numpy())


def _dinov2(device: torch.device) -> Extractor:
    """The class token, after the model's own processor: a bicubic resize to 256 pixels, and the middle 224."""
    transformers = optional_module("transformers", "dinov2")
    processor = transformers.AutoImageProcessor.from_pretrained(DINOV2)
    network = transformers.AutoModel.from_pretrained(DINOV2).eval().to(device)

    def features(images: Tensor) -> Tensor:
        with CPU:
            inputs = processor(images=[as_pillow(each).convert("RGB") for each in images], return_tensors="pt")
        return network(upload(inputs["pixel_values"], device)).pooler_output

    return features


def _inception(device: torch.device) -> Extractor:
    """The 2,048 pooled features of TensorFlow's 2015 network, which resizes as TensorFlow did."""
    library = optional_module("torch_fidelity.feature_extractor_inceptionv3", "inception")
    network = library.FeatureExtractorInceptionV3("inception-v3-compat", ["2048"]).eval().to(device)
    return lambda images: network(upload(images, device).expand(-1, 3, -1, -1))[0]


NETWORKS = {"dinov2": _dinov2, "inception": _inception}


def check_features(name: Any) -> None:
    if name in (None, "pixels", *NETWORKS):
        return
    if not (isinstance(name, str) and "." in name and callable(imported("features", name, "study"))):
        hint = suggestion(name, [*NETWORKS, "pixels"])
        raise DqmcError(f"Unknown study.features {name!r}.{hint} Give dinov2, inception, pixels or module.function.")


def are_alike(first: Sequence[float], second: Sequence[float], tolerance: float) -> bool:
    """Of two probes: the same examples' features."""
    return len(first) == len(second) and math.dist(first, second) <= tolerance * math.hypot(*first)


class Features:
    """Maps images as bytes (n, channels, height, width), or other samples as floats, to features (n, d) on the CPU.

    A user's function gets the images as floats from 0 to 1, on the `device`.
    """

    def __init__(self, name: str, device: torch.device, precision: str) -> None:
        self.name, self.device = name, device
        self.is_rounded = name in NETWORKS and uses_bfloat16(precision, device)

    @property
    def tolerance(self) -> float:
        """The share by which rounding may move them, as on another device."""
        return 0.03 if self.is_rounded else 1e-3

    @cached_property
    def _extractor(self) -> Extractor:
        if self.name in NETWORKS:
            try:
                return NETWORKS[self.name](self.device)
            except OSError as error:
                raise DqmcError(
                    f"The weights of {self.name} cannot be downloaded ({first_line(error)[:120]}). Run once with a "
                    "connection, or use study.features=pixels."
                ) from error
        if self.name == "pixels":
            return _as_floats
        function = Adapter("study.features", imported("features", self.name, "study"), self.device)
        return lambda x: function(_as_floats(upload(x, self.device)))

    @torch.no_grad()
    def __call__(self, x: Tensor) -> Tensor:
        extract = self._extractor
        with torch.autocast(self.device.type, torch.bfloat16) if self.is_rounded else full_precision(self.device):
            features = torch.cat(map_batches(extract, x, BATCH_SIZE)).reshape(len(x), -1)
        if features.shape[1] > MAX_FEATURES:
            raise DqmcError(
                f"study.features={self.name} gives {features.shape[1]:,} values, and the limit is {MAX_FEATURES:,}. "
                "Use dinov2, or a function that gives fewer."
            )
        needed = 3 * GROUPS * features.shape[1] ** 2 * torch.float64.itemsize
        limits.check_memory(f"The moments of {features.shape[1]:,} features", needed, "Use fewer.", may_fill=True)
        features = features.cpu().to(torch.promote_types(features.dtype, torch.float32))
        if not features.isfinite().all():
            raise DqmcError(
                f"study.features={self.name} gives NaN or infinity. Give a function whose values are finite."
            )
        return features


def _as_floats(x: Tensor) -> Tensor:
    return x / 255 if x.dtype == torch.uint8 else x
