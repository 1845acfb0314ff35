"""The few points that are kept beside the running sums, so that the error bar can see tails and jumps.

A sketch covers the C watched components of f. Each part is one table, so that a batch takes few launches on a GPU.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

MAX_EXTREMES, MAX_FIRST_POINTS = 64, 256
# A large field keeps fewer rows, to stay within this many values.
SKETCH_VALUES, MIN_ROWS = 2**18, 4


def _rows_kept(most: int, components: int) -> int:
    return min(max(SKETCH_VALUES // max(components, 1), MIN_ROWS), most)


@dataclass(frozen=True)
class Extremes:
    """The points at which each component of w f is largest, and those at which it is smallest.

    products   (rows, 2 C), descending: C columns of w f, and then C of -w f
    weights    w at the same points; None without weights
    """

    products: Tensor
    weights: Tensor | None

    @classmethod
    def of(cls, f: Tensor, w: Tensor, weighted: bool) -> "Extremes":
        """From a batch's f (n, C) and w (n,)."""
        products = w[:, None] * f
        largest, rows = cls._largest(torch.cat([products, -products], dim=1))
        return cls(largest, w[rows] if weighted else None)

    @classmethod
    def merged(cls, parts: Sequence["Extremes"]) -> "Extremes":
        """Of all their points, whose weights must be in one unit."""
        largest, rows = cls._largest(torch.cat([part.products for part in parts]))
        weights = [part.weights for part in parts if part.weights is not None]
        return cls(largest, torch.cat(weights).gather(0, rows) if weights else None)

    @staticmethod
    def _largest(products: Tensor) -> tuple[Tensor, Tensor]:
        rows = _rows_kept(MAX_EXTREMES, products.shape[1] // 2)
        return products.topk(min(len(products), rows), dim=0)

    @property
    def components(self) -> int:
        return self.products.shape[1] // 2

    def times(self, factor: float) -> "Extremes":
        """With the weights in another unit."""
        return Extremes(factor * self.products, None if self.weights is None else factor * self.weights)

    def of_components(self, columns: slice) -> "Extremes":
        def chosen(table: Tensor) -> Tensor:
            return table.unflatten(1, (2, -1))[..., columns].flatten(1)

        return Extremes(chosen(self.products), None if self.weights is None else chosen(self.weights))


@dataclass(frozen=True)
class FirstPoints:
    """A fair sample of a point set: its first rows. `table` is (points, 2 + C): log w, log_prob, and then f."""

    table: Tensor

    @classmethod
    def of(cls, log_weights: Tensor, log_densities: Tensor, f: Tensor) -> "FirstPoints":
        """From a batch's (n,), (n,) and (n, C)."""
        rows = _rows_kept(MAX_FIRST_POINTS, f.shape[1])
        return cls(torch.column_stack([log_weights[:rows], log_densities[:rows], f[:rows]]))

    @classmethod
    def joined(cls, parts: Sequence["FirstPoints"]) -> "FirstPoints":
        """All their points, with the components that all of them have."""
        width = min(part.table.shape[1] for part in parts)
        return cls(torch.cat([part.table[:, :width] for part in parts]))

    @property
    def log_weights(self) -> Tensor:
        return self.table[:, 0]

    @property
    def log_densities(self) -> Tensor:
        return self.table[:, 1]

    @property
    def values(self) -> Tensor:
        return self.table[:, 2:]

    def trimmed(self) -> "FirstPoints":
        """No more rows than are kept, as a copy that frees the others."""
        return FirstPoints(self.table[: _rows_kept(MAX_FIRST_POINTS, self.values.shape[1])].clone())

    def of_components(self, columns: slice) -> "FirstPoints":
        return FirstPoints(torch.cat([self.table[:, :2], self.values[:, columns]], dim=1))
