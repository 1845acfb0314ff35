"""Deterministic steps from noise to data. The transport differentiates `step`, so each gets exact weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from dqmc.errors import DqmcError, check_choice, check_integer
from dqmc.transport.diffusion import Diffusion

SPACING_POWERS = {"linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Solver(ABC):
    """`steps` steps from t = 1 to t = 0; quadratic spacing puts more of them near the data."""

    steps: int = 32
    spacing: str = "linear"

    def __post_init__(self) -> None:
        check_integer("solver.steps", self.steps)
        check_choice("spacing", self.spacing, SPACING_POWERS)

    def times(self) -> list[float]:
        return [(k / self.steps) ** SPACING_POWERS[self.spacing] for k in range(self.steps, -1, -1)]

    @abstractmethod
    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        """Move a batch `x` of shape (n, *event) from time `t` to the earlier time `s`."""


@dataclass(frozen=True)
class Euler(Solver):
    """Explicit Euler steps of the probability-flow ODE: x_s = x_t + (s - t) v(x_t, t)."""

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        return x + (s - t) * model.velocity(x, t)


@dataclass(frozen=True)
class Heun(Solver):
    """The explicit trapezoidal rule, of second order, at two network calls a step."""

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        slope = model.velocity(x, t)
        predicted = x + (s - t) * slope
        if s == 0:  # a learned field is undefined at sigma = 0, and one Euler step keeps the order
            return predicted
        return x + (s - t) * (slope + model.velocity(predicted, s)) / 2


@dataclass(frozen=True)
class DDIM(Solver):
    """DDIM with eta = 0 and no clipping: x_s = alpha_s sample(x_t) + sigma_s noise(x_t)."""

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        sample, noise = model.denoise(x, t)
        alpha, sigma = model.schedule.scales_at(s)
        return alpha * sample + sigma * noise


NAMED: dict[str, type[Euler | DDIM | Heun]] = {"euler": Euler, "ddim": DDIM, "heun": Heun}


def as_solver(solver: str | Solver | None, steps: int | None, default: Solver) -> Solver:
    """`default` with the given changes; a solver chosen by name keeps the default's time grid."""
    if isinstance(solver, Solver):
        if steps is not None:
            raise DqmcError("Give steps either in the solver object or as steps=, not both.")
        return solver
    if solver is not None:
        check_choice("solver", solver, NAMED)
    kind = type(default) if solver is None else NAMED[solver]
    return kind(default.steps if steps is None else steps, default.spacing)
