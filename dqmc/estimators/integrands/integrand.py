"""The function on the cube: base map, rotation, transport, then f and the importance weight."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError, FoldError
from dqmc.estimators.integrands.densities import Density, LogProb, checked_densities
from dqmc.progress import advance
from dqmc.samplers.randomization import Randomization
from dqmc.transport import Base, Gaussian, Transport
from dqmc.transport.boundary import Boundary, locate
from dqmc.transport.devices import CPU, batch_scale, is_out_of_memory, to_host
from dqmc.transport.maps import NOISE_RULES_OUT_WEIGHTS, folded_steps
from dqmc.transport.noise import EvenNoise, Noise
from dqmc.transport.parameters import OfParameters
from dqmc.transport.precision import full_precision
from dqmc.transport.rotation import Rotation

BAD_SAMPLES = "The model produced NaN or infinite samples. Use more solver steps, or train it again."


class Evaluated(NamedTuple):
    """f (n, ...) and log-weights (n,) on the CPU. `values` is None where every weight is zero."""

    values: Tensor | None
    log_weights: Tensor
    folded_steps: frozenset[int] = frozenset()
    log_densities: Tensor | None = None
    noise: Mapping[str, int] = {}

    def rows(self, start: int, stop: int) -> "Evaluated":
        """The batch's tally of noise stays with its first rows."""
        values, densities = (None if part is None else part[start:stop] for part in (self.values, self.log_densities))
        return Evaluated(
            values, self.log_weights[start:stop], self.folded_steps, densities, {} if start else self.noise
        )


class Quantity(Boundary):
    def __init__(self, function: Callable[..., Any], transport: Transport) -> None:
        named = transport.named_parameters
        super().__init__("f", function if named is None else OfParameters(function, named), transport.device)

    @property
    def names(self) -> list[str] | None:
        return self.function.names if isinstance(self.function, OfParameters) else None

    def _first_call(self, x: Tensor) -> Tensor:
        values = super()._first_call(x)
        if values.ndim > 1 and values.shape[1] == len(x) > 1 and self(x[:1]).shape[1:] != values.shape[1:]:
            raise DqmcError(
                f"f returned shape {tuple(values.shape)} for {len(x)} samples: inside it, an (n, 1) tensor has "
                "broadcast against an (n,) one. Squeeze the first."
            )
        return values


@dataclass(frozen=True)
class Integrand:
    """log w = log_prob(x) - log p0(z) + log |det dx/dz|; with no `log_prob`, every weight is 1.

    With no `f`, the values are the samples themselves. A batch reads from the device once, at its end.
    """

    f: Callable[[Tensor], Any] | None
    transport: Transport
    log_prob: LogProb | None = None
    base: Base = field(default_factory=Gaussian)
    rotation: Rotation | None = None
    allow_folds: bool = False

    def __post_init__(self) -> None:
        if self.log_prob is not None and self.transport.adds_noise:
            raise DqmcError(NOISE_RULES_OUT_WEIGHTS)
        if self.f is not None and not isinstance(self.f, Boundary):
            vars(self)["f"] = Quantity(self.f, self.transport)
        if self.log_prob is not None and not isinstance(self.log_prob, Boundary):
            vars(self)["log_prob"] = Density(self.log_prob, self.transport.device, self.transport.named_parameters)

    @property
    def default_batch_size(self) -> int:
        """A power of two that keeps a batch's latents, or its Jacobians, within a number of values for the device."""
        dim, scale = self.transport.dim, batch_scale(self.transport.device)
        size = scale * 2**17 // dim if self.log_prob is None else scale * 2**20 // dim**2
        return 1 << (min(max(size, 4), scale * 4096).bit_length() - 1)

    @property
    def cost(self) -> float:
        """Solver steps for each row."""
        return self.transport.solver_steps or 1

    def randomized(self, randomization: Randomization) -> Callable[[int, int], Evaluated]:
        """A function that evaluates the rows from `start` to `stop` of one randomization."""
        return lambda start, stop: self(EvenNoise(randomization, start, stop))

    def _latents(self, drawn: Tensor) -> Tensor:
        return (drawn if self.rotation is None else self.rotation(drawn)).view(-1, *self.transport.latent_shape)

    @torch.no_grad()
    def __call__(self, noise: Noise) -> Evaluated:
        if self.log_prob is None:
            evaluated = self._plain(noise)
        else:
            with full_precision(self.transport.device):
                evaluated = self._weighted(noise)
        advance(noise.rows * (self.transport.solver_steps or 1))
        return evaluated

    def _plain(self, noise: Noise) -> Evaluated:
        transport = self.transport
        if transport.adds_noise:
            x = transport.generate(noise)
        else:
            x = transport(
                self._latents(noise.draw(0, transport.dim, transport.device, transport.latent_dtype, self.base))
            )
        if getattr(self.f, "wants_host", False):
            x = x.cpu()
        try:
            values, finite = to_host(x if self.f is None else self.f(x), x.isfinite().all())
        except Exception as error:
            if is_out_of_memory(error) or x.isfinite().all():
                raise
            raise DqmcError(BAD_SAMPLES) from None
        if not finite:
            raise DqmcError(BAD_SAMPLES)
        log_weights = torch.zeros(len(x), dtype=torch.float64, device=CPU)
        return Evaluated(self._checked(values, x), log_weights, noise=dict(noise.tally) if transport.adds_noise else {})

    def _weighted(self, noise: Noise) -> Evaluated:
        assert isinstance(self.log_prob, Density)
        drawn = noise.draw(0, self.transport.dim, CPU, torch.float64, self.base)
        x, log_det, folds = self.transport.traced(self._latents(drawn))
        if self.log_prob.wants_host or getattr(self.f, "wants_host", False):
            x, log_det, folds = to_host(x, log_det, folds)
        if x.device == CPU:  # here it is free to look before the users' functions do
            self._check_map(x.isfinite().all(), folds.cpu())
        densities = self.log_prob(x)
        values, failure = None, None
        # f may be undefined where the density is zero, so those rows stand in for a living one.
        is_alive = (densities > -math.inf).to(x.device)
        if x.device != CPU or is_alive.any():
            rows = torch.where(is_alive, torch.arange(len(x), device=x.device), is_alive.int().argmax())
            x_alive = x.index_select(0, rows)
            try:
                values = x_alive if self.f is None else self.f(x_alive)
            except Exception as error:
                failure = error
        finite, log_det, folds, densities, *found = to_host(
            x.isfinite().all(), log_det, folds, densities, *([] if values is None else [values])
        )
        folded = self._check_map(finite, folds)
        densities = checked_densities(densities.double(), x)
        log_weights = densities - self.base.log_prob(drawn) + log_det
        if not (log_weights < math.inf).all():
            raise DqmcError("A step's Jacobian is not finite. Use more solver steps, or train the model again.")
        if not (log_weights > -math.inf).any():
            return Evaluated(None, log_weights, folded, densities)
        if failure is not None:
            raise failure
        return Evaluated(self._checked(found[0], x_alive), log_weights, folded, densities)

    def _check_map(self, finite: Tensor, folds: Tensor) -> frozenset[int]:
        if (folded := folded_steps(folds)) and not self.allow_folds:
            raise FoldError(fold_message(folded))
        if not finite:
            raise DqmcError(BAD_SAMPLES)
        return folded

    def _checked(self, values: Tensor, x: Tensor) -> Tensor:
        return values if self.f is None else checked_values(values, x)


def checked_values(values: Tensor, x: Tensor) -> Tensor:
    values = values.detach().double()
    if not (finite := values.isfinite().reshape(len(x), -1).all(1)).all():
        raise DqmcError(
            f"f returned NaN or infinity at {locate(x.cpu()[~finite][0])}. It must be finite wherever the density is "
            "not zero."
        )
    return values


def fold_message(steps: frozenset[int]) -> str:
    listed = ", ".join(map(str, sorted(steps)[:8]))
    return (
        f"The map folded at step {listed}: a Jacobian determinant is not positive, so the map is not one-to-one and "
        "importance weights are wrong. Use more solver steps."
    )
