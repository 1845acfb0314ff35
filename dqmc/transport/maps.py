"""Transports: maps from standard normal noise to samples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.samplers import as_shape
from dqmc.samplers.points import Device
from dqmc.transport.boundary import Boundary, Form
from dqmc.transport.checks import check_log_det, check_rows
from dqmc.transport.devices import to_host, widest_float
from dqmc.transport.jacobians import value_and_jacobian
from dqmc.transport.noise import Noise, Rhythm
from dqmc.transport.parameters import Parameters
from dqmc.transport.precision import full_precision

NOISE_RULES_OUT_WEIGHTS = (
    "Importance weights need each sample's density, which a model that adds noise does not have. Use a "
    "deterministic solver (eta = 0), or leave the density out (estimator=plain)."
)


class Mapped(NamedTuple):
    """Samples, log |det dx/dz| in float64, and the steps (counted from 1) that folded at any of the points."""

    samples: Tensor
    log_det: Tensor
    folded_steps: frozenset[int] = frozenset()


class Traced(NamedTuple):
    """The same before anything is read back from the device: `folds` has a truth value for each step."""

    samples: Tensor
    log_det: Tensor
    folds: Tensor


def folded_steps(folds: Tensor) -> frozenset[int]:
    return frozenset(step for step, folded in enumerate(folds.tolist(), 1) if folded)


class Transport(ABC):
    """`transport(z)` maps latents (n, *latent_shape) to samples (n, ...), each row on its own."""

    latent_shape: tuple[int, ...]
    device: torch.device
    latent_dtype: torch.dtype = torch.float32
    names: tuple[str, ...] | None = None
    # Set where f and log_prob take a dictionary of named parameters.
    named_parameters: Parameters | None = None
    # The most samples that one call may make, and whether they depend on each other.
    batch_limit: int | None = None
    members_interact: bool = False
    # How much wider than N(0, I) the latents should be, by default, when there are weights.
    base_width: float = 1.0

    @property
    def dim(self) -> int:
        return math.prod(self.latent_shape)

    @property
    def sample_bytes(self) -> int:
        """The size of one sample, as far as it is known before any is made."""
        return 0

    @property
    def solver_steps(self) -> int | None:
        """None if the transport has no step count that dqmc can change."""
        return None

    @property
    def adds_noise(self) -> bool:
        return False

    @property
    def rhythm(self) -> Rhythm:
        return Rhythm()

    @property
    def shares_noise(self) -> bool:
        """Whether the samples of one call may have noise in common, so that replicates must not share a call."""
        return False

    @abstractmethod
    def push(self, z: Tensor) -> Tensor:
        """The map itself, with autograd left as the caller set it."""

    @abstractmethod
    def with_log_det(self, z: Tensor) -> Mapped:
        """The samples and what importance weights need."""

    def traced(self, z: Tensor) -> Traced:
        x, log_det, folded = self.with_log_det(z.to(self.device, widest_float(self.device)))
        return Traced(x, log_det, torch.tensor([step + 1 in folded for step in range(max(folded, default=1))]))

    def jacobian(self, z: Tensor) -> Tensor:
        """The Jacobians (n, dim, dim) of the map, up to a fixed change of the output's coordinates."""
        return value_and_jacobian(self.push, z)[1]

    def generate(self, noise: Noise) -> Tensor:
        """Samples whose latent, and any noise added later, come from `noise`."""
        return self(noise.draw(0, self.dim, self.device, self.latent_dtype).view(-1, *self.latent_shape))

    def with_steps(self, steps: int) -> "Transport":
        raise DqmcError(
            "This transport has its own solver, whose step count is fixed. Leave out steps= and control_steps=, or "
            "write the function as sample(n, steps) and wrap it with dqmc.from_sampler(sample, steps=K)."
        )

    def verify(self, weighted: bool, batch_size: int) -> None:
        """Try the map on a few latents before an estimate relies on it."""
        if not self.adds_noise:
            check_rows(self, self.latent_shape, self.latent_dtype, batch_size)
        if weighted:
            with full_precision(self.device):
                check_log_det(
                    self,
                    lambda z: self.traced(z).log_det.cpu().double(),
                    self.latent_shape,
                    self.latent_dtype,
                    batch_size,
                )

    def __call__(self, z: Tensor) -> Tensor:
        if tuple(z.shape[1:]) != self.latent_shape:
            expected = ", ".join(["n", *map(str, self.latent_shape)])
            raise DqmcError(f"The latents have shape {tuple(z.shape)}, and this transport takes ({expected}).")
        with torch.no_grad():
            return self.push(z.to(self.device))


class TracingTransport(Transport):
    """A transport that computes its log-determinant without reading anything back from the device."""

    @abstractmethod
    def traced(self, z: Tensor) -> Traced: ...

    def with_log_det(self, z: Tensor) -> Mapped:
        with full_precision(self.device):
            x, log_det, folds = self.traced(z)
        if log_det.dtype != torch.float64:
            log_det, folds = to_host(log_det, folds)
        return Mapped(x, log_det.double(), folded_steps(folds))


class MapBoundary(Boundary):
    def forms(self, x: Tensor) -> dict[Form, bool]:
        return {self.as_given: False, self._with_numpy: True}


class CallableTransport(TracingTransport):
    """Any deterministic function of a latent."""

    def __init__(
        self,
        function: Callable[[Tensor], Any],
        latent_shape: tuple[int, ...],
        device: torch.device,
        dtype: torch.dtype,
        invertible: bool,
    ) -> None:
        self.function, self.latent_shape, self.device = function, latent_shape, device
        self.latent_dtype, self.invertible = dtype, invertible
        self._boundary = MapBoundary("The callable", function, device)
        self._orientation: Tensor | None = None

    def push(self, z: Tensor) -> Tensor:
        return self._boundary(z.to(self.latent_dtype))

    def verify(self, weighted: bool, batch_size: int) -> None:
        self._boundary = MapBoundary("The callable", self.function, self.device)  # it may call other modules by now
        super().verify(weighted, batch_size)

    def traced(self, z: Tensor) -> Traced:
        if not self.invertible:
            raise DqmcError(
                "Importance weights need a one-to-one map, which clipping, a decoder or added noise rules out. Leave "
                "out log_prob, or wrap a map that is one-to-one with dqmc.from_callable(..., invertible=True)."
            )
        x, jacobian = value_and_jacobian(self.push, z.to(self.device, self.latent_dtype))
        if jacobian.shape[1] != jacobian.shape[2]:
            raise DqmcError(f"An invertible map returns {self.dim} values a sample, not {jacobian.shape[1]}.")
        sign, log_det = torch.linalg.slogdet(jacobian.to(widest_float(jacobian.device)))
        # A reflection is one-to-one too: only a change of sign shows a fold.
        known = sign[0] if self._orientation is None else self._orientation
        self._orientation = torch.where(known != 0, known, sign[0])
        return Traced(x, log_det, (sign * self._orientation <= 0).any()[None])


def from_callable(
    function: Callable[[Tensor], Tensor],
    latent_shape: int | Sequence[int],
    *,
    device: Device = "cpu",
    dtype: torch.dtype | None = None,
    invertible: bool = False,
) -> Transport:
    """Wrap a deterministic function of standard normal latents.

    The function must give one sample for one latent, whatever else is in the batch; a few trial calls check that.

    Args:
        function: Maps latents of shape (n, *latent_shape) to samples (n, ...).
        latent_shape: The shape of one latent.
        device: Where the function wants its latents.
        dtype: Their type; by default PyTorch's default.
        invertible: Promises that the function is differentiable and one-to-one onto the target's support. Importance
            weights need that, since they use the change-of-variables formula q(x) = N(z) / |det dx/dz|.

    Examples:
        >>> transport = dqmc.from_callable(lambda z: 3 + 2 * z, latent_shape=1)
        >>> round(dqmc.estimate(lambda x: x[:, 0], transport).value, 2)
        3.0
    """
    if not callable(function):
        raise DqmcError(f"from_callable takes a function of the latents, not a {type(function).__name__}.")
    shape, dtype = as_shape(latent_shape), dtype or torch.get_default_dtype()
    transport = CallableTransport(function, shape, torch.device(device), dtype, invertible)
    check_rows(transport, shape, dtype, batch_size=1)
    return transport
