"""The function on the cube: base map, rotation, transport, then f and the importance weight."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError, FoldError
from dqmc.estimators.integrands.densities import LogProb, as_float64, checked_log_prob, locate
from dqmc.samplers import PointSet, Sampler
from dqmc.samplers.streams import Seed
from dqmc.transport import Base, Gaussian, Transport
from dqmc.transport.rotation import Rotation


class Evaluated(NamedTuple):
    """f (n, ...) and log-weights (n,) in float64. `values` is None where every weight is zero."""

    values: Tensor | None
    log_weights: Tensor
    folded_steps: frozenset[int] = frozenset()

    def rows(self, start: int, stop: int) -> "Evaluated":
        values = None if self.values is None else self.values[start:stop]
        return Evaluated(values, self.log_weights[start:stop], self.folded_steps)


@dataclass(frozen=True)
class Integrand:
    """log w = log_prob(x) - log p0(z) + log |det dx/dz|; with no `log_prob`, every weight is 1."""

    f: Callable[[Tensor], Tensor]
    transport: Transport
    log_prob: LogProb | None = None
    base: Base = field(default_factory=Gaussian)
    rotation: Rotation | None = None
    allow_folds: bool = False

    @property
    def default_batch_size(self) -> int:
        """A power of two that keeps a batch's latents, or its Jacobians, within a fixed number of values."""
        dim = self.transport.dim
        size = 2**17 // dim if self.log_prob is None else 2**20 // dim**2
        return 1 << (min(max(size, 4), 4096).bit_length() - 1)

    def randomized(self, sampler: Sampler, n: int, stream: Seed) -> Callable[[int, int], Evaluated]:
        """A function that evaluates the rows from `start` to `stop` of one randomization."""
        points = sampler.points(n, self.transport.dim, stream, self.transport.device)
        return lambda start, stop: self(self.draw(points, start, stop))

    def draw(self, points: PointSet, start: int, stop: int) -> Tensor:
        """Base points (n, dim), before the rotation."""
        dtype = self.transport.latent_dtype if self.log_prob is None else torch.float64
        return self.base.draw(points, start, stop, dtype)

    def latents(self, drawn: Tensor) -> Tensor:
        return (drawn if self.rotation is None else self.rotation(drawn)).view(-1, *self.transport.latent_shape)

    @torch.no_grad()
    def __call__(self, drawn: Tensor) -> Evaluated:
        if self.log_prob is None:
            x = check_samples(self.transport(self.latents(drawn)))
            return Evaluated(self._checked_f(x), x.new_zeros(len(x), dtype=torch.float64))

        x, log_det, folded = self.transport.with_log_det(self.latents(drawn))
        if folded and not self.allow_folds:
            raise FoldError(fold_message(folded))
        log_weights = checked_log_prob(self.log_prob, check_samples(x)) - self.base.log_prob(drawn) + log_det
        if not (log_weights < math.inf).all():
            raise DqmcError("A step's Jacobian is not finite. Use more solver steps, or train the model again.")
        # f may be undefined where the density is zero, so it never sees those points.
        alive = log_weights > -math.inf
        if not alive.any():
            return Evaluated(None, log_weights, folded)
        living = self._checked_f(x[alive])
        values = living.new_zeros(len(x), *living.shape[1:])
        values[alive] = living
        return Evaluated(values, log_weights, folded)

    def _checked_f(self, x: Tensor) -> Tensor:
        values = as_float64("f", self.f(x), x.device)
        if values.ndim == 0 or len(values) != len(x):
            raise DqmcError(
                f"f returned shape {tuple(values.shape)} for {len(x)} samples. Return one row for each sample: "
                f"({len(x)},) or ({len(x)}, ...)."
            )
        if values.ndim > 1 and values.shape[1] == len(x) > 1 and self.f(x[:1]).shape[1:] != values.shape[1:]:
            raise DqmcError(
                f"f returned shape {tuple(values.shape)} for {len(x)} samples: inside it, an (n, 1) tensor has "
                "broadcast against an (n,) one. Squeeze the first."
            )
        finite = values.isfinite().reshape(len(x), -1).all(1)
        if not finite.all():
            raise DqmcError(
                f"f returned NaN or infinity at {locate(x[~finite][0])}. It must be finite wherever the density is "
                "not zero."
            )
        return values


def check_samples(x: Tensor) -> Tensor:
    if not x.isfinite().all():
        raise DqmcError("The model produced NaN or infinite samples. Use more solver steps, or train it again.")
    return x


def fold_message(steps: frozenset[int]) -> str:
    listed = ", ".join(map(str, sorted(steps)[:8]))
    return (
        f"The map folded at step {listed}: a Jacobian determinant is not positive, so the map is not one-to-one and "
        "importance weights are wrong. Use more solver steps."
    )
