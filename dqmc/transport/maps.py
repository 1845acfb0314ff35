"""`dqmc.from_callable`: a user's deterministic map of one latent."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dqmc.devices import upload, widest_float, with_index
from dqmc.errors import DqmcError
from dqmc.noise.rqmc import Noise
from dqmc.samplers import as_shape
from dqmc.samplers.points import Device, keeping_seeds_fresh
from dqmc.transport.adapters import Adapter, Candidate, library_of
from dqmc.transport.checks import BatchDependence, check_rows, differs_alone
from dqmc.transport.model import (
    NO_DENSITY,
    Output,
    Traced,
    TracingTransport,
    Traits,
    TraitsChanged,
    Transport,
    value_and_jacobian,
)


class MapAdapter(Adapter):
    """A map gets its latents on its own device, or as an array. `library` is that of its latest output."""

    library = "torch"

    def read(self, output: Any) -> Tensor:
        self.library = library_of(output)
        return super().read(output)

    def candidates(self, x: Tensor) -> list[Candidate]:
        candidates = [Candidate(self.as_given, on_host=False)]
        if x.device != self.device:
            candidates.append(Candidate(partial(self._on, self.device), on_host=False))
        return [*candidates, Candidate(self._with_numpy, on_host=True)]


class CallableTransport(TracingTransport):
    """Any deterministic function of a latent. Runs sample from a copy, so this one never changes."""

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
        self._adapter = MapAdapter("The callable", function, device)

    def for_a_run(self) -> "AuditedMap":
        return AuditedMap(self)

    def generate(self, noise: Noise) -> Tensor:
        """One call as a run of its own, for a caller that has not asked `for_a_run`."""
        return self.for_a_run().generate(noise)

    def push(self, z: Tensor) -> Tensor:
        return self._adapter(z.to(self.latent_dtype))

    def traced(self, z: Tensor) -> Traced:
        """x = T(z) and log |det dT/dz|, from the whole Jacobian. A determinant's change of sign is a fold."""
        if not self.invertible:
            raise DqmcError(NO_DENSITY)
        x, jacobian = value_and_jacobian(self.push, upload(z, self.device, self.latent_dtype))
        if jacobian.shape[1] != jacobian.shape[2]:
            raise DqmcError(f"An invertible map returns {self.dim} values a sample, not {jacobian.shape[1]}.")
        sign, log_det = torch.linalg.slogdet(jacobian.to(widest_float(jacobian.device)))
        has_folded = (sign * self._orientation(sign[0]) <= 0).any()
        return Traced(x, log_det, has_folded[None])

    def _orientation(self, sign: Tensor) -> Tensor:
        """The sign that all determinants must have, given a batch's first. A reflection is one-to-one too."""
        return sign


class AuditedMap(CallableTransport):
    """One run's view of a map. It finds the function's modules anew, and audits each batch that is the largest so far.

    A map whose rows prove to depend on each other is refused, unless it `may_interact`. It is then a map of whole
    batches.
    """

    def __init__(self, model: CallableTransport, may_interact: bool = False) -> None:
        vars(self).update(vars(model))
        self._adapter = MapAdapter("The callable", model.function, model.device)
        self.may_interact = may_interact
        self._interacts = False
        self._audited_rows = 1
        self._first_sign: Tensor | None = None

    def for_a_run(self) -> "AuditedMap":
        return self

    @property
    def traits(self) -> Traits:
        return Traits(by_calls=self._interacts, interacts=self._interacts)

    def generate(self, noise: Noise) -> Tensor:
        unaudited = partial(Transport.generate, self)
        samples = unaudited(noise)
        if noise.rows > self._audited_rows and not noise.is_differentiable:
            if differs_alone(unaudited, noise, samples):
                self._note_interaction()
                raise TraitsChanged
            self._audited_rows = noise.rows
        return samples

    def verify(self, weighted: bool, batch_size: int) -> None:
        try:
            super().verify(weighted, batch_size)
        except BatchDependence:
            self._note_interaction()

    def _note_interaction(self) -> None:
        if not self.may_interact:
            raise BatchDependence
        self._interacts = True

    def _orientation(self, sign: Tensor) -> Tensor:
        """The first that is not 0 in the whole run, since a fold may lie between two batches."""
        known = sign if self._first_sign is None else self._first_sign
        self._first_sign = torch.where(known != 0, known, sign)
        return self._first_sign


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
        device: Where the function wants its latents. If its own data proves to be on a card, they go there.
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
    transport = CallableTransport(function, shape, with_index(device), dtype, invertible)
    with keeping_seeds_fresh():
        check_rows(transport, shape, batch_size=1)
    transport.output = Output(libraries=(transport._adapter.library,))
    transport.device = transport._adapter.device  # the trial may have found the function's data on a card
    return transport
