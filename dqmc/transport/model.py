"""A model: noise in, samples out."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, cast, runtime_checkable

import torch
from torch import Tensor

from dqmc.devices import CPU, full_precision, to_host, upload
from dqmc.errors import DqmcError, first_line
from dqmc.noise.bases import FarLaw
from dqmc.noise.coarse import DrawSchedule
from dqmc.noise.rqmc import Noise
from dqmc.structure import Labels, Parameters
from dqmc.transport.checks import check_log_det, check_rows


class Output(NamedTuple):
    """What a model's samples are, beyond a tensor.

    names            of their columns
    parameters       set where f and log_prob take a dictionary of those
    labels           their variables and grid
    libraries        whose arrays the model's own code returns, for each variable: torch, numpy, masked or xarray
    allows_overflow  the user means f to wrap around on narrow integers
    """

    names: tuple[str, ...] | None = None
    parameters: Parameters | None = None
    labels: Labels | None = None
    libraries: tuple[str, ...] = ()
    allows_overflow: bool = False


class Proposal(NamedTuple):
    """What a model knows of its use with importance weights.

    needs_weights  it was fitted to a density, so its samples are no answer without them
    target         gives that density, for as long as it is at hand
    base_width     how much wider than N(0, I) its latents should be, by default
    far_laws       where a few of them should go besides
    cure           what would make the weights more even, in place of the usual advice
    """

    needs_weights: bool = False
    target: Callable[[], Callable[[Any], Any]] | None = None
    base_width: float = 1.0
    far_laws: tuple[FarLaw, ...] = ()
    cure: str | None = None


class Transport:
    """`generate(noise)` makes samples (n, ...), `traits` says how, and `output` what they are.

    A map of one latent only defines `latent_shape` and `push`. `transport(z)` then maps latents (n, *latent_shape) to
    samples, each row on its own.
    """

    latent_shape: tuple[int, ...]
    device: torch.device = CPU
    latent_dtype: torch.dtype = torch.float32
    output: Output = Output()
    proposal: Proposal = Proposal()

    @property
    def names(self) -> tuple[str, ...] | None:
        """Of a sample's columns, if they have any."""
        return self.output.names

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

    def for_a_run(self) -> Transport:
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
        if not self.proposal.needs_weights:
            return self
        plain = copy.copy(self)
        plain.proposal = self.proposal._replace(needs_weights=False, target=None)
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
    kept.output = run.output
    return kept


# What a model says of itself, and what only some models can do.

FIXED_STEPS = (
    "This transport has its own solver, whose step count is fixed. Leave out steps= and control_steps=, or write the "
    "function as sample(n, steps) and wrap it with dqmc.from_sampler(sample, steps=K)."
)
NO_DENSITY = (
    "Importance weights need each sample's density, and so a one-to-one map. A model that adds noise, draws its class, "
    "clips or decodes has none. Use a deterministic solver (eta = 0) and one class, wrap a one-to-one map with "
    "dqmc.from_callable(..., invertible=True), or leave the density out (estimator=plain)."
)


@dataclass(frozen=True)
class Traits:
    """
    steps             the solver's, if dqmc can change them
    sample_bytes      the size of one sample, as far as it is known before any is made
    batch_limit       the most samples that one call may make
    by_calls          its noise cannot be told apart by member, so a whole call is one point
    interacts         a sample's law depends on the batch, so calls must have the size that the user means
    has_other_noise   its samples also depend on random numbers that dqmc does not control
    has_call_noise    some of those belong to a whole call, so a sample has its own only when it is made alone
    has_inert_draws   it makes draws for a whole call that moved no trial sample, but might move an extreme one
    makes_choices     it makes draws that are not normal, apart from those
    padding           the token that follows the end of a text, once a text has been seen to end early
    """

    steps: int | None = None
    adds_noise: bool = False
    sample_bytes: int = 0
    batch_limit: int | None = None
    by_calls: bool = False
    interacts: bool = False
    has_other_noise: bool = False
    has_call_noise: bool = False
    has_inert_draws: bool = False
    makes_choices: bool = False
    padding: int | None = None


class TraitsChanged(Exception):
    """A run's audit has shown more of a model than its probes did. The work in hand starts again."""


class Traced(NamedTuple):
    """Samples and log |det dx/dz|, still on the device. `folds` has a truth value for each step."""

    samples: Tensor
    log_det: Tensor
    folds: Tensor


class Stepped(Protocol):
    """A model whose solver dqmc can set, as levels need."""

    def with_steps(self, steps: int) -> Any:
        """The same model with another step count."""


@runtime_checkable
class Invertible(Protocol):
    """A one-to-one map of the latent, as importance weights need."""

    def traced(self, z: Tensor) -> Traced:
        """From latents (n, *latent_shape)."""

    def jacobian(self, z: Tensor) -> Tensor:
        """The Jacobians (n, dim, dim) of the map, up to a fixed change of the output's coordinates."""


def stepped(model: Any) -> Stepped:
    """The model itself, or an error that says how to give it a step count."""
    if model.traits.steps is None:
        raise DqmcError(FIXED_STEPS)
    return cast(Stepped, model)


def invertible(model: Any) -> Invertible:
    """The model itself, or an error that says why it has no density."""
    if model.traits.adds_noise or not isinstance(model, Invertible):
        raise DqmcError(NO_DENSITY)
    return model


# Exact Jacobians of maps that treat each row of a batch on its own.

# One Jacobian of this size takes 4,096 backward passes, and 64 MiB in float32.
MAX_JACOBIAN_DIM = 4096
# So much of PyTorch's own message is quoted in ours.
MAX_QUOTED_CHARACTERS = 70


def value_and_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """y = `function(x)` for a batch x (n, ...), and its Jacobians (n, outputs, inputs), with both sides flattened:

        J[r, i, j] = d y[r, i] / d x[r, j] = d (sum_s y[s, i]) / d x[r, j]

    The two are equal because rows do not affect each other. So one reverse-mode gradient for each output i serves the
    whole batch.
    """
    if x[0].numel() > MAX_JACOBIAN_DIM:
        raise DqmcError(
            f"Exact Jacobians stop at {MAX_JACOBIAN_DIM:,} dimensions, and this latent has {x[0].numel():,}. "
            "Importance weights collapse long before that: use the plain estimator."
        )
    with torch.inference_mode(False), torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        try:
            y = function(x)
        except RuntimeError as error:
            message = str(error).lower()
            if "inference tensor" not in message and "requires grad" not in message:
                raise
            quoted = first_line(error)[:MAX_QUOTED_CHARACTERS]
            raise DqmcError(
                f"The map cannot be differentiated ({quoted}...). Write it in torch operations, and "
                "make or clone its constants outside torch.inference_mode()."
            ) from error
        if not y.requires_grad:
            raise DqmcError("The map has no gradient. Write it in torch operations, outside torch.no_grad().")
        totals = y.reshape(len(y), -1).sum(0)
        rows = [torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)[0] for total in totals]
    jacobian = torch.stack(rows, dim=1).reshape(len(x), len(rows), -1)
    return y.detach(), jacobian
