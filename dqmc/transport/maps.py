"""Transports: deterministic maps from a standard normal latent to samples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.samplers import as_shape
from dqmc.samplers.points import Device
from dqmc.transport.jacobians import value_and_jacobian


class Mapped(NamedTuple):
    """Samples, log |det dx/dz| in float64, and the steps (counted from 1) that folded at any of the points."""

    samples: Tensor
    log_det: Tensor
    folded_steps: frozenset[int] = frozenset()


class Transport(ABC):
    """`transport(z)` maps latents (n, *latent_shape) to samples (n, ...), each row on its own."""

    latent_shape: tuple[int, ...]
    device: torch.device
    latent_dtype: torch.dtype = torch.float32
    names: tuple[str, ...] | None = None

    @property
    def dim(self) -> int:
        return math.prod(self.latent_shape)

    @abstractmethod
    def push(self, z: Tensor) -> Tensor:
        """The map itself, with autograd left as the caller set it."""

    @abstractmethod
    def with_log_det(self, z: Tensor) -> Mapped:
        """The samples and what importance weights need."""

    def jacobian(self, z: Tensor) -> Tensor:
        """The Jacobians (n, dim, dim) of the map, up to a fixed change of the output's coordinates."""
        return value_and_jacobian(self.push, z)[1]

    def __call__(self, z: Tensor) -> Tensor:
        if tuple(z.shape[1:]) != self.latent_shape:
            expected = ", ".join(["n", *map(str, self.latent_shape)])
            raise DqmcError(f"The latents have shape {tuple(z.shape)}, and this transport takes ({expected}).")
        with torch.no_grad():
            return self.push(z.to(self.device))


class CallableTransport(Transport):
    """Any deterministic function of a latent."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        latent_shape: tuple[int, ...],
        device: torch.device,
        dtype: torch.dtype,
        invertible: bool,
    ) -> None:
        self.function, self.latent_shape, self.device = function, latent_shape, device
        self.latent_dtype, self.invertible = dtype, invertible
        self._orientation: float | None = None

    def push(self, z: Tensor) -> Tensor:
        x = self.function(z.to(self.latent_dtype))
        if not isinstance(x, Tensor):
            try:
                x = torch.as_tensor(x, device=self.device)
            except (TypeError, ValueError, RuntimeError) as error:
                raise DqmcError(
                    f"The callable returned a {type(x).__name__}. Return a tensor; for a diffusers pipeline, that is "
                    "pipeline(..., output_type='pt').images."
                ) from error
        if x.ndim == 0 or len(x) != len(z):
            raise DqmcError(f"The callable turned {len(z)} latents into shape {tuple(x.shape)}. Return one row each.")
        return x

    def with_log_det(self, z: Tensor) -> Mapped:
        if not self.invertible:
            raise DqmcError(
                "Importance weights need a one-to-one map, which clipping, a decoder or added noise rules out. Leave "
                "out log_prob, or wrap a map that is one-to-one with dqmc.from_callable(..., invertible=True)."
            )
        x, jacobian = value_and_jacobian(self.push, z)
        if jacobian.shape[1] != jacobian.shape[2]:
            raise DqmcError(f"An invertible map returns {self.dim} values a sample, not {jacobian.shape[1]}.")
        sign, log_det = torch.linalg.slogdet(jacobian.double())
        # A reflection is one-to-one too: only a change of sign shows a fold.
        self._orientation = self._orientation or sign[0].item()
        folded = bool((sign * self._orientation <= 0).any())
        return Mapped(x, log_det, frozenset([1] if folded else []))


def from_callable(
    function: Callable[[Tensor], Tensor],
    latent_shape: int | Sequence[int],
    *,
    device: Device = "cpu",
    dtype: torch.dtype | None = None,
    invertible: bool = False,
) -> Transport:
    """Wrap a deterministic function from N(0, I) latents (n, *latent_shape) to samples (n, ...).

    It is called twice on one latent, to check that it draws no noise of its own. `invertible=True` promises that it
    is differentiable and one-to-one onto the target's support, which importance weights need.
    """
    if not callable(function):
        raise DqmcError(f"from_callable takes a function of the latents, not a {type(function).__name__}.")
    shape, dtype = as_shape(latent_shape), dtype or torch.get_default_dtype()
    transport = CallableTransport(function, shape, torch.device(device), dtype, invertible)
    probe = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0))
    first, second = (transport(probe.clone()).double().nan_to_num() for _ in range(2))
    # Some GPU kernels differ in their last digits from call to call.
    if (first - second).norm() > max(1e-3, 4 * torch.finfo(dtype).eps) * first.norm():
        raise DqmcError(
            "The callable gave two different samples for one latent. Noise drawn inside it is ordinary Monte Carlo, "
            "so the gain would be lost. Use a deterministic solver (eta = 0), and put the network in eval mode."
        )
    return transport
