"""From a problem's constrained parameters to roughly standard free ones: a box, then a whitening."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from dqmc.apps.posteriors.bijections import BLOCKS, Bijection, Bounded, Edge, Warp
from dqmc.errors import DqmcError
from dqmc.transfers import CPU, resident
from dqmc.transport.coordinates.changes import Coordinates

# A correlation matrix with a smaller eigenvalue is singular but for rounding.
MIN_EIGENVALUE = 1e-12
# The error message names the columns with more than this in the unit null vector.
MIN_NAMED_LOADING = 0.01


class _Part(NamedTuple):
    """One constraint of a `Box`: its columns of y, which are `free`, and its `columns` of x."""

    bijection: Bijection
    free: slice
    columns: slice


@dataclass(frozen=True)
class Box(Coordinates):
    """Real vectors onto a box: an exponential for one finite bound, a sigmoid for two. None is no bound.

    Each of the `blocks`, a (kind, first column, columns), is constrained as a whole, and may have fewer free values.
    So y is (n, free_dim), and x is (n, len(lower)). The Jacobian is block diagonal, so log-determinants add.
    """

    lower: Sequence[float | None]
    upper: Sequence[float | None]
    blocks: Sequence[Sequence[Any]] = ()

    @cached_property
    def _parts(self) -> list[_Part]:
        """The constraints, in the order of their columns. What lies between them is copied."""
        block_at = {first: (kind, size) for kind, first, size in self.blocks}
        parts = []
        dropped = 0  # how many fewer free values than columns the parts so far have
        for column, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if column in block_at:
                kind, size = block_at[column]
                bijection = BLOCKS[kind](size)
            elif low is not None or high is not None:
                bijection = Bounded(low, high)
            else:
                continue
            free = slice(column - dropped, column - dropped + bijection.free)
            parts.append(_Part(bijection, free, slice(column, column + bijection.size)))
            dropped += bijection.size - bijection.free
        return parts

    @property
    def bounded(self) -> list[int]:
        """The columns of y whose x has two bounds."""
        return [
            part.free.start
            for part in self._parts
            if self.lower[part.columns.start] is not None and self.upper[part.columns.start] is not None
        ]

    def edges(self, dtype: torch.dtype) -> list[Edge]:
        """Those of all the constraints, by their columns in the whole of x and of y."""
        return [
            edge._replace(column=part.columns.start + edge.column, axis=part.free.start + edge.axis)
            for part in self._parts
            for edge in part.bijection.edges(dtype)
        ]

    @property
    def free_dim(self) -> int:
        """The number of columns of y."""
        return len(self.lower) - sum(part.bijection.size - part.bijection.free for part in self._parts)

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return _spliced(x, [(part.columns, part.bijection.encode(x[:, part.columns])) for part in self._parts])

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return _spliced(y, [(part.free, part.bijection.decode(y[:, part.free])) for part in self._parts])

    def log_det(self, y: Tensor) -> Tensor:
        """log |det dx/dy|, (n,). The Jacobian is block diagonal, so it is the sum of the parts' own."""
        total = y.new_zeros(len(y))
        for part in self._parts:
            total = total + part.bijection.log_det(y[:, part.free])
        return total

    def inside(self, x: Tensor) -> Tensor:
        if not self._parts:
            return x
        return _spliced(x, [(part.columns, part.bijection.inside(x[:, part.columns])) for part in self._parts])


def _spliced(values: Tensor, replacements: list[tuple[slice, Tensor]]) -> Tensor:
    """`values` with each run of columns replaced by its tensor, which may have another width. The runs are in order."""
    pieces = []
    done = 0
    for columns, replacement in replacements:
        pieces += [values[:, done : columns.start], replacement]
        done = columns.stop
    pieces.append(values[:, done:])
    return torch.cat(pieces, dim=1)


class _Affine(NamedTuple):
    """y -> mean + matrix y in float64 on the CPU, with log |det matrix|."""

    mean: Tensor
    matrix: Tensor
    log_det: float


@dataclass(frozen=True)
class Whitening(Box):
    """x = box(warp(mean + matrix y)), which gives y zero mean and unit covariance.

    `mean` is (free_dim,) and `matrix` is (free_dim, free_dim). `warp` holds a `Warp`'s fields, and stands above for its
    `decode`. All are plain data, since checkpoints store them.
    """

    needs_float64: ClassVar[bool] = True
    mean: Sequence[float] = field(kw_only=True)
    matrix: Sequence[Sequence[float]] = field(kw_only=True)
    warp: dict[str, Any] | None = field(kw_only=True, default=None)

    @classmethod
    def of(cls, free: Tensor, box: Box, weights: Tensor | None = None, warp: Warp | None = None) -> "Whitening":
        """Fit to unconstrained samples (n, free_dim), with weights (n,) that sum to 1."""
        values = free.double() if warp is None else warp.encode(free.double()).values
        mean = values.mean(0) if weights is None else weights @ values
        covariance = torch.atleast_2d(torch.cov(values.T, aweights=weights))
        return cls.with_moments(mean, covariance, box, warp)

    @classmethod
    def with_moments(cls, mean: Tensor, covariance: Tensor, box: Box, warp: Warp | None = None) -> "Whitening":
        """matrix = diag(std) R^(1/2), for the standard deviations std and the correlation matrix R of `covariance`.

        Any root of the covariance would whiten. The symmetric root of R keeps each latent axis close to one parameter,
        which is the alignment that Sobol' points reward.
        """
        std = covariance.diagonal().sqrt()
        correlation = (covariance / std / std[:, None]).nan_to_num()
        eigenvalues, eigenvectors = torch.linalg.eigh(correlation)
        if eigenvalues[0] < MIN_EIGENVALUE:
            involved = (eigenvectors[:, 0].abs() > MIN_NAMED_LOADING).nonzero().flatten() + 1
            raise DqmcError(
                f"Columns {', '.join(map(str, involved.tolist()))} are linearly dependent, so the samples have no "
                "density. Leave one of them out with columns=, and compute it in f."
            )
        matrix = std[:, None] * (eigenvectors * eigenvalues.sqrt()) @ eigenvectors.T
        return cls(
            box.lower,
            box.upper,
            box.blocks,
            mean=mean.tolist(),
            matrix=matrix.tolist(),
            warp=None if warp is None else warp.plain(),
        )

    @cached_property
    def _affine(self) -> _Affine:
        with torch.inference_mode(False):  # a later caller may take gradients through them
            mean = torch.tensor(self.mean, dtype=torch.float64, device=CPU)
            matrix = torch.tensor(self.matrix, dtype=torch.float64, device=CPU)
            return _Affine(mean, matrix, torch.linalg.slogdet(matrix).logabsdet.item())

    @cached_property
    def _warp(self) -> Warp | None:
        with torch.inference_mode(False):
            return None if self.warp is None else Warp.of(self.warp)

    def to_free(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The unconstrained values warp(mean + matrix y), (n, free_dim), and log |det| of that map, (n,)."""
        mean, matrix, log_det = self._affine
        u = resident(mean, y.device) + y.double() @ resident(matrix, y.device).T
        if self._warp is None:
            return u, u.new_zeros(len(u)) + log_det
        free, warp_log_det = self._warp.decode(u)
        return free, warp_log_det + log_det

    def from_free(self, free: Tensor) -> Tensor:
        """y = matrix^-1 (warp^-1(free) - mean), (n, free_dim)."""
        mean, matrix, _ = self._affine
        u = free if self._warp is None else self._warp.encode(free).values
        return torch.linalg.solve(matrix.to(free.device), (u - mean.to(free.device)).T).T

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.from_free(super().encode(x.double()))

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        free, _ = self.to_free(y)
        return super().decode(free)

    def log_det(self, y: Tensor) -> Tensor:
        free, log_det = self.to_free(y)
        return super().log_det(free) + log_det
