"""Changes of variables between the user's samples x and the roughly standard y that the network models.

Training encodes x as y, and sampling decodes y as x. A density changes as log q(x) = log q(y) - log |det dx/dy|
(Chen and Yu, section 2.3), so decoding adds one term to a sample's log-determinant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from dqmc.transfers import CPU, upload


class Coordinates:
    """The identity, and the interface of the others. x and y are batches, (n, ...).

    A class that `needs_float64` is decoded on the host where the device has no such type.
    """

    needs_float64: ClassVar[bool] = False

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """y from x. The `condition` is in the data's own units."""
        return x

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        """x from y."""
        return y

    def log_det(self, y: Tensor) -> Tensor:
        """log |det d decode / dy|, of shape (n,)."""
        return y.new_zeros(len(y))

    def encode_condition(self, condition: Tensor) -> Tensor:
        """The condition as the network sees it."""
        return condition

    def inside(self, x: Tensor) -> Tensor:
        """`x` with the values that rounding put on a bound moved just inside, where a density is defined."""
        return x


@dataclass(frozen=True)
class Rescaling(Coordinates):
    """x = offset + scale y + baseline(condition), for fields of shape (channels, height, width).

    Channel i of the baseline is the sum over j of `baseline[i][j]` times channel j of the condition, so the network
    models only what a simple forecast misses.
    """

    scale: float = 1.0
    offset: float = 0.0
    condition_scale: float = 1.0
    baseline: Sequence[Sequence[float]] | None = None

    def _centre(self, condition: Tensor | None) -> Tensor | float:
        """offset + baseline(condition)."""
        if self.baseline is None or condition is None:
            return self.offset
        mixing = upload(torch.tensor(self.baseline, dtype=condition.dtype, device=CPU), condition.device)
        return self.offset + (mixing[:, :, None, None] * condition[:, None]).sum(2)

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return (x - self._centre(condition)) / self.scale

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.scale * y + self._centre(condition)

    def log_det(self, y: Tensor) -> Tensor:
        """d log scale, for the d values of a sample."""
        return y.new_full((len(y),), y[0].numel() * math.log(self.scale))

    def encode_condition(self, condition: Tensor) -> Tensor:
        return condition / self.condition_scale
