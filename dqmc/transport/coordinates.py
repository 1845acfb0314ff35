"""Changes of variables between the user's samples x and the roughly standard y that the network models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from dqmc.errors import DqmcError


class Coordinates:
    """The identity, and the interface of the others."""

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
        mixing = condition.new_tensor(self.baseline)[:, :, None, None]
        return self.offset + (mixing * condition[:, None]).sum(2)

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
    """Real vectors onto a box: an exponential for one finite bound, a sigmoid for two. None is no bound."""

    lower: Sequence[float | None]
    upper: Sequence[float | None]

    def _bounded(self) -> list[tuple[int, float, float, bool]]:
        """(coordinate, anchor, signed width, has two bounds) for each coordinate that has a bound."""
        found = []
        for i, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if low is not None:
                found.append((i, low, 1.0 if high is None else high - low, high is not None))
            elif high is not None:
                found.append((i, high, -1.0, False))
        return found

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        y = x.clone()
        for i, anchor, width, closed in self._bounded():
            fraction = (x[:, i] - anchor) / width
            y[:, i] = fraction.logit() if closed else fraction.log()
        return y

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        x = y.clone()
        for i, anchor, width, closed in self._bounded():
            x[:, i] = anchor + width * (y[:, i].sigmoid() if closed else y[:, i].exp())
        return x

    def log_det(self, y: Tensor) -> Tensor:
        total = y.new_zeros(len(y))
        for i, _, width, closed in self._bounded():
            total = total + math.log(abs(width)) + (logsigmoid(y[:, i]) + logsigmoid(-y[:, i]) if closed else y[:, i])
        return total

    def inside(self, x: Tensor) -> Tensor:
        if not self._bounded():
            return x
        low = x.new_tensor([-math.inf if bound is None else bound for bound in self.lower])
        high = x.new_tensor([math.inf if bound is None else bound for bound in self.upper])
        tiny = torch.finfo(x.dtype).tiny
        return x.clamp(torch.maximum(low.nextafter(high), low + tiny), torch.minimum(high.nextafter(low), high - tiny))


@dataclass(frozen=True)
class Whitening(Box):
    """x = box(mean + matrix y), which gives y zero mean and unit covariance."""

    mean: Sequence[float] = field(kw_only=True)
    matrix: Sequence[Sequence[float]] = field(kw_only=True)

    @classmethod
    def of(cls, free: Tensor, box: Box) -> "Whitening":
        """Fit to unconstrained samples (n, d).

        The symmetric root of the correlation matrix keeps each latent axis close to one parameter, which is the
        alignment that Sobol' points reward.
        """
        free = free.double()
        spread = free.std(0)
        values, vectors = torch.linalg.eigh(torch.atleast_2d(torch.corrcoef(free.T)).nan_to_num())
        if values[0] < 1e-12:
            involved = (vectors[:, 0].abs() > 0.01).nonzero().flatten() + 1
            raise DqmcError(
                f"Columns {', '.join(map(str, involved.tolist()))} are linearly dependent, so the samples have no "
                "density. Drop one of them, and compute it in f."
            )
        matrix = spread[:, None] * (vectors * values.sqrt()) @ vectors.T
        return cls(box.lower, box.upper, mean=free.mean(0).tolist(), matrix=matrix.tolist())

    @cached_property
    def _affine(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False):
            return torch.tensor(self.mean, dtype=torch.float64), torch.tensor(self.matrix, dtype=torch.float64)

    def _unwhiten(self, y: Tensor) -> Tensor:
        mean, matrix = (part.to(y.device) for part in self._affine)
        return mean + y.double() @ matrix.T

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        mean, matrix = (part.to(x.device) for part in self._affine)
        return torch.linalg.solve(matrix, (super().encode(x.double()) - mean).T).T

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return super().decode(self._unwhiten(y))

    def log_det(self, y: Tensor) -> Tensor:
        return super().log_det(self._unwhiten(y)) + torch.linalg.slogdet(self._affine[1])[1].item()
