"""A model: noise in, samples out."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.labelled.labels import Labels
from dqmc.labelled.parameters import Parameters
from dqmc.noise.coarse import DrawSchedule
from dqmc.noise.defensive import FarLaw
from dqmc.noise.interface import Noise
from dqmc.precision import full_precision
from dqmc.transfers import to_host, upload
from dqmc.transport.checks import check_log_det, check_rows
from dqmc.transport.jacobians import value_and_jacobian
from dqmc.transport.traits import Traced, Traits, invertible


class Transport:
    """`generate(noise)` makes samples (n, ...), and `traits` says how.

    A map of one latent only defines `push`. `transport(z)` then maps latents (n, *latent_shape) to samples, each row
    on its own.
    """

    latent_shape: tuple[int, ...]
    device: torch.device
    latent_dtype: torch.dtype = torch.float32
    names: tuple[str, ...] | None = None
    # Set where f and log_prob take a dictionary of named parameters.
    named_parameters: Parameters | None = None
    # The variables and the grid of its samples, if they come with any.
    labels: Labels | None = None
    # A proposal was fitted to a density, so its samples are an answer only with weights. `target()` gives that density,
    # for as long as it is at hand.
    is_proposal: bool = False
    target: Callable[[], Callable[[Any], Any]] | None = None
    # Whose arrays the model's own code returns, for each variable: "torch", "numpy" or "xarray". f gets the same.
    libraries: tuple[str, ...] = ()
    # Whether the user means f to wrap around on narrow integers.
    allows_overflow: bool = False
    # How much wider than N(0, I) the latents should be, by default, when there are weights.
    base_width: float = 1.0
    # Where a few of them should go besides.
    far_laws: tuple[FarLaw, ...] = ()
    # What would make its importance weights more even, if it knows better than the usual advice.
    cure_for_weights: str | None = None
    # The token that follows the end of a text, once a text has been seen to end early.
    padding: int | None = None

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def doubts(self) -> list[str]:
        """Advice that each estimate gives."""
        return []

    @property
    def dim(self) -> int:
        """The values in one latent."""
        return math.prod(self.latent_shape)

    @property
    def draw_shape(self) -> tuple[int, ...]:
        """Of one sample's largest draw."""
        return self.latent_shape

    @property
    def draw_schedule(self) -> DrawSchedule:
        """Of its normal draws, if it adds noise."""
        return DrawSchedule()

    @property
    def cost(self) -> int:
        """Of one sample, in solver steps; 1 where those are unknown."""
        return self.traits.steps or 1

    def calls_per_sample(self, steps: int | None = None) -> int:
        """Of one sample, at its own step count or at `steps`. In code that dqmc cannot see, a step counts 1."""
        return steps or self.cost

    def for_a_run(self) -> "Transport":
        """The model that one run samples from. Whatever a run learns of others' code stays with that copy.

        So a result never depends on earlier runs. Asked again, a run's model gives itself. A model that holds others
        as attributes gets the run's own of those.
        """
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Transport)}
        views = {name: part.for_a_run() for name, part in parts.items()}
        if all(views[name] is part for name, part in parts.items()):
            return self
        view = copy.copy(self)
        vars(view).update(views)
        return view

    def unweighted(self) -> Self:
        """The model for a user who means its own law, and not the density that it was fitted to."""
        if not self.is_proposal:
            return self
        plain = copy.copy(self)
        plain.is_proposal, plain.target = False, None
        return plain

    def push(self, z: Tensor) -> Tensor:
        """The map itself, with autograd left as the caller set it."""
        raise DqmcError("This model draws its own noise, and takes no latents. Use dqmc.ensemble to get its samples.")

    def generate(self, noise: Noise) -> Tensor:
        """Samples whose latent, and any noise added later, come from `noise`."""
        members_a_point = noise.members // noise.rows
        z = noise.draw(0, (members_a_point, *self.latent_shape), self.device, self.latent_dtype)
        z = z.view(-1, *self.latent_shape)
        return self.push(z) if noise.is_differentiable else self(z)

    def verify(self, weighted: bool, batch_size: int) -> None:
        """Try the map on a few latents before an estimate relies on it."""
        if not self.traits.adds_noise:
            check_rows(self, self.latent_shape, batch_size)
        if weighted:

            def log_det(z: Tensor) -> Tensor:
                return invertible(self).traced(z).log_det.cpu().double()

            with full_precision(self.device):
                check_log_det(self, log_det, self.latent_shape, self.latent_dtype, batch_size)

    def __call__(self, z: Tensor) -> Tensor:
        if tuple(z.shape[1:]) != self.latent_shape:
            expected = ", ".join(["n", *map(str, self.latent_shape)])
            raise DqmcError(f"The latents have shape {tuple(z.shape)}, and this transport takes ({expected}).")
        with torch.no_grad():
            return self.push(upload(z, self.device))


class Mapped(NamedTuple):
    """Samples, log |det dx/dz| in float64, and the steps (counted from 1) that folded at any of the points."""

    samples: Tensor
    log_det: Tensor
    folded_steps: frozenset[int] = frozenset()


def folded_steps(folds: Tensor) -> frozenset[int]:
    """The steps' numbers, from a truth value for each."""
    return frozenset(step for step, folded in enumerate(folds.tolist(), 1) if folded)


class TracingTransport(Transport, ABC):
    """A transport that computes its log-determinant without reading anything back from the device."""

    @abstractmethod
    def traced(self, z: Tensor) -> Traced:
        """From latents (n, *latent_shape)."""

    def jacobian(self, z: Tensor) -> Tensor:
        """dx/dz, (n, dim, dim)."""
        return value_and_jacobian(self.push, z)[1]

    def with_log_det(self, z: Tensor) -> Mapped:
        """Samples x of the latents z, and log |det dx/dz| (n,). Their density is q(x) = N(z) / |det dx/dz|."""
        with full_precision(self.device):
            x, log_det, folds = self.traced(z)
        if log_det.dtype != torch.float64:
            log_det, folds = to_host(log_det, folds)
        return Mapped(x, log_det.double(), folded_steps(folds))


def with_labels_of(model: Transport, run: Transport) -> Transport:
    """A copy of `model` for a run's members to keep: it has their labels, and nothing else that the `run` learned."""
    kept = copy.copy(model)
    if run.labels is not model.labels:
        kept.labels = run.labels
    return kept
