"""Changes of variables between the user's samples x and the roughly standard y that the network models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.transfers import CPU, resident, upload
from dqmc.transport.coordinates.bijections import BLOCKS, Bijection, Bounded, Warp


class Coordinates:
    """The identity, and the interface of the others."""

    needs_float64: ClassVar[bool] = False

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return x

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return y

    def log_det(self, y: Tensor) -> Tensor:
        """log |det d decode / dy|, of shape (n,)."""
        return y.new_zeros(len(y))

    def encode_condition(self, condition: Tensor) -> Tensor:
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
        if self.baseline is None or condition is None:
            return self.offset
        mixing = upload(torch.tensor(self.baseline, dtype=condition.dtype, device=CPU), condition.device)
        return self.offset + (mixing[:, :, None, None] * condition[:, None]).sum(2)

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return (x - self._centre(condition)) / self.scale

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.scale * y + self._centre(condition)

    def log_det(self, y: Tensor) -> Tensor:
        return y.new_full((len(y),), y[0].numel() * math.log(self.scale))

    def encode_condition(self, condition: Tensor) -> Tensor:
        return condition / self.condition_scale


@dataclass(frozen=True)
class Box(Coordinates):
    """Real vectors onto a box: an exponential for one finite bound, a sigmoid for two. None is no bound.

    Each of the `blocks`, a (kind, first column, columns), is constrained as a whole, and may have fewer free values.
    """

    lower: Sequence[float | None]
    upper: Sequence[float | None]
    blocks: Sequence[Sequence[Any]] = ()

    @cached_property
    def _parts(self) -> list[tuple[Bijection, slice, slice]]:
        """Each constrained part, with its free values and its columns. What lies between them is copied."""
        found, parts, lost = {block[1]: block for block in self.blocks}, [], 0
        for column, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            part: Bijection
            if column in found:
                part = BLOCKS[found[column][0]](found[column][2])
            elif low is not None or high is not None:
                part = Bounded(low, high)
            else:
                continue
            parts.append((part, slice(column - lost, column - lost + part.free), slice(column, column + part.size)))
            lost += part.size - part.free
        return parts

    @property
    def bounded(self) -> list[int]:
        """The free values that have two bounds."""
        between = (part for part in self._parts if None not in (self.lower[part[2].start], self.upper[part[2].start]))
        return [free.start for _, free, _ in between]

    @property
    def free_dim(self) -> int:
        return len(self.lower) - sum(part.size - part.free for part, _, _ in self._parts)

    def _mapped(self, values: Tensor, pieces: list[tuple[slice, Tensor]]) -> Tensor:
        joined, done = list[Tensor](), 0
        for taken, piece in pieces:
            joined, done = [*joined, values[:, done : taken.start], piece], taken.stop
        return torch.cat([*joined, values[:, done:]], dim=1)

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._mapped(x, [(columns, part.encode(x[:, columns])) for part, _, columns in self._parts])

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._mapped(y, [(free, part.decode(y[:, free])) for part, free, _ in self._parts])

    def log_det(self, y: Tensor) -> Tensor:
        return sum((part.log_det(y[:, free]) for part, free, _ in self._parts), y.new_zeros(len(y)))

    def inside(self, x: Tensor) -> Tensor:
        if not self._parts:
            return x
        return self._mapped(x, [(columns, part.inside(x[:, columns])) for part, _, columns in self._parts])


@dataclass(frozen=True)
class Whitening(Box):
    """x = box(warp(mean + matrix y)), which gives y zero mean and unit covariance. `warp` holds a Warp's fields."""

    needs_float64: ClassVar[bool] = True
    mean: Sequence[float] = field(kw_only=True)
    matrix: Sequence[Sequence[float]] = field(kw_only=True)
    warp: dict[str, Any] | None = field(kw_only=True, default=None)

    @classmethod
    def of(cls, free: Tensor, box: Box, weights: Tensor | None = None, warp: Warp | None = None) -> "Whitening":
        """Fit to unconstrained samples (n, d), with weights that sum to 1."""
        values = free.double() if warp is None else warp.encode(free.double())[0]
        mean = values.mean(0) if weights is None else weights @ values
        return cls.with_moments(mean, torch.atleast_2d(torch.cov(values.T, aweights=weights)), box, warp)

    @classmethod
    def with_moments(cls, mean: Tensor, covariance: Tensor, box: Box, warp: Warp | None = None) -> "Whitening":
        """The symmetric root of the correlation matrix keeps each latent axis close to one parameter, which is the
        alignment that Sobol' points reward."""
        spread = covariance.diagonal().sqrt()
        values, vectors = torch.linalg.eigh((covariance / spread / spread[:, None]).nan_to_num())
        if values[0] < 1e-12:
            involved = (vectors[:, 0].abs() > 0.01).nonzero().flatten() + 1
            raise DqmcError(
                f"Columns {', '.join(map(str, involved.tolist()))} are linearly dependent, so the samples have no "
                "density. Leave one of them out with columns=, and compute it in f."
            )
        matrix = spread[:, None] * (vectors * values.sqrt()) @ vectors.T
        return cls(
            box.lower,
            box.upper,
            box.blocks,
            mean=mean.tolist(),
            matrix=matrix.tolist(),
            warp=None if warp is None else warp.plain(),
        )

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor, float, Warp | None]:
        with torch.inference_mode(False):
            mean, matrix = (torch.tensor(part, dtype=torch.float64, device="cpu") for part in (self.mean, self.matrix))
            return (
                mean,
                matrix,
                torch.linalg.slogdet(matrix)[1].item(),
                None if self.warp is None else Warp.of(self.warp),
            )

    def to_free(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The unconstrained values, and log |det| of that map."""
        mean, matrix, log_det, warp = self._constants
        free = resident(mean, y.device) + y.double() @ resident(matrix, y.device).T
        free, more = (free, free.new_zeros(len(free))) if warp is None else warp.decode(free)
        return free, more + log_det

    def from_free(self, free: Tensor) -> Tensor:
        mean, matrix, _, warp = self._constants
        values = free if warp is None else warp.encode(free)[0]
        return torch.linalg.solve(matrix.to(free.device), (values - mean.to(free.device)).T).T

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.from_free(super().encode(x.double()))

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return super().decode(self.to_free(y)[0])

    def log_det(self, y: Tensor) -> Tensor:
        free, log_det = self.to_free(y)
        return super().log_det(free) + log_det
