"""The distances of DINOv2's features from outside: real images that are clean, blurred, or lack a class.

It reads the folder `fashion`, which examples/idx_to_folder.py writes.
"""

from collections.abc import Iterator

import numpy as np
import torch
from PIL import ImageFilter
from torch import Tensor

from benchmarks.measuring import Line
from dqmc.studies.distances import GROUPS, Group, frechet, kid, mean_interval
from dqmc.studies.features import Features, as_bytes, as_pillow
from dqmc.tasks.image_files import open_images

COUNT, BLUR, MISSING = 1024, 0.5, "bag"


def run() -> Iterator[Line]:
    source, features = open_images("fashion"), Features("dinov2", torch.device("cpu"), "auto")
    first, second, spare = np.random.default_rng(0).permutation(len(source))[: 3 * COUNT].reshape(3, COUNT)

    def read(numbers: np.ndarray) -> Tensor:
        return as_bytes(torch.tensor(np.stack([source.read(number, (1, 28, 28)) for number in numbers])), (0, 1))

    def groups(rows: Tensor) -> list[Group]:
        return [Group.of(part) for part in rows.tensor_split(GROUPS)]

    reference, clean = groups(features(read(first))), features(read(second))
    blurred = [np.asarray(as_pillow(each).filter(ImageFilter.GaussianBlur(BLUR))) for each in read(second)]
    is_missing, lacking = source.labels == source.names.index(MISSING), clean.clone()
    lacking[is_missing[second]] = features(read(spare[~is_missing[spare]][: is_missing[second].sum()]))
    spoiled = {f"blur of {BLUR} pixels": features(torch.tensor(np.stack(blurred))[:, None]), f"no {MISSING}": lacking}
    for distance in (frechet, kid):
        plain, values = distance(groups(clean), reference)
        mean, low, high = mean_interval(values)
        note = f"{mean:.3g} [{low:.3g}, {high:.3g}]; with its bias, {plain:.3g}"
        yield Line(
            f"{distance.__name__}: other real images, in half-widths", abs(mean) / (high - mean), note, at_most=1
        )
        for name, rows in spoiled.items():
            mean, low, high = mean_interval(distance(groups(rows), reference).values - values)
            yield Line(f"  {name} minus those, at least", low, f"{mean:.3g} [{low:.3g}, {high:.3g}]", at_least=0)
