"""The model that a fit gives."""

from typing import Any

from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.noise.defensive import FarLaw
from dqmc.training.checkpoint import TrainedTransport
from dqmc.training.specs import ModelSpec


class FittedTransport(TrainedTransport):
    """A model of draws or of a density.

    Attributes:
        rung: Which kind of model a density got: "gaussian", "skewed" or "network".
        reason: Why.
        evaluations: Of the density, in the fit.
    """

    def __init__(self, spec: ModelSpec, weights: dict[str, Tensor], origin: dict[str, Any], trust: bool) -> None:
        super().__init__(spec, weights, origin, trust)
        fitting = origin.get("fit", {})
        self.rung: str = fitting.get("rung", "network")
        self.reason: str = fitting.get("reason", "")
        self.evaluations: int = fitting.get("evaluations", 0)
        self.is_proposal = _was_fitted_to_a_density(origin)
        self.base_width = fitting.get("base_width", 1.0)
        self.far_laws = tuple(FarLaw(reach, axis and tuple(axis)) for reach, axis in origin.get("far_laws", ()))
        if self.reason:  # its base is wide already, and a wider one can still miss a far tail, but in silence
            more = "more train_steps" if self.rung == "network" else "rung='network'"
            self.cure_for_weights = (
                f"Fit again with {more}, or in parameters with lighter tails; failing that, use NUTS. Another base may "
                "silence this warning without curing it."
            )

    def __repr__(self) -> str:
        if not self.reason:
            return super().__repr__()
        fitted = f"Fitted(rung={self.rung!r}, dim={self.dim}, evaluations={self.evaluations:,}: {self.reason})"
        return "\nAllowed to miss mass: ".join([fitted, *self.origin["fit"].get("accepted_doubts", ())])

    def verify(self, weighted: bool, batch_size: int) -> None:
        if weighted and (doubts := self.origin.get("fit", {}).get("doubts")):  # earlier releases only warned of these
            raise DqmcError(f"{' '.join(doubts)} To go on without that mass, fit again with allow_missing_mass=True.")
        super().verify(weighted, batch_size)


def _was_fitted_to_a_density(origin: dict[str, Any]) -> bool:
    """Earlier releases did not record that. There, a user's problem had a density if it had no draws, or by its key."""
    task, options = origin.get("task", {}), origin.get("settings", {}).get("task", {})
    has_density = origin.get("has_density") or task.get("samples") is None or options.get("log_prob") is not None
    return "bounds" in task and "samples" in task and bool(has_density)
