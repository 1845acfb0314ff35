"""Quantities of colour images, for `task.f`."""

from torch import Tensor

from dqmc.errors import DqmcError


def colour_and_contrast(images: Tensor) -> dict[str, Tensor]:
    """Of each image in (n, 3, height, width): its channels' means, and the standard deviation of all its values."""
    if images.ndim != 4 or images.shape[1] != 3:
        raise DqmcError(f"These samples have shape {tuple(images.shape[1:])}, and no three colours. Give task.f=null.")
    red, green, blue = images.mean((2, 3)).unbind(1)
    return {"red": red, "green": green, "blue": blue, "contrast": images.std((1, 2, 3))}
