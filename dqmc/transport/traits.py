"""What a model says of itself, and what only some models can do."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

from torch import Tensor

from dqmc.errors import DqmcError

FIXED_STEPS = (
    "This transport has its own solver, whose step count is fixed. Leave out steps= and control_steps=, or write the "
    "function as sample(n, steps) and wrap it with dqmc.from_sampler(sample, steps=K)."
)
NO_DENSITY = (
    "Importance weights need each sample's density, and so a one-to-one map. A model that adds noise, clips or decodes "
    "has none. Use a deterministic solver (eta = 0), wrap a one-to-one map with dqmc.from_callable(..., "
    "invertible=True), or leave the density out (estimator=plain)."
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
