"""Steps from noise to data. The transport differentiates `step`, so each deterministic one gets exact weights."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from torch import Tensor

from dqmc.errors import DqmcError, check_choice, check_integer, make_fields_plain
from dqmc.transport.diffusion.ode import Diffusion

SPACING_POWERS = {"linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Solver(ABC):
    """`steps` steps from t = 1 to t = 0; quadratic spacing puts more of them near the data."""

    steps: int = 32
    spacing: str = "linear"

    def __post_init__(self) -> None:
        make_fields_plain(self)
        check_integer("solver.steps", self.steps)
        check_choice("spacing", self.spacing, SPACING_POWERS)

    @property
    def adds_noise(self) -> bool:
        """Whether `step` calls `model.fresh_noise`, which rules out importance weights."""
        return False

    def times(self) -> list[float]:
        return [(k / self.steps) ** SPACING_POWERS[self.spacing] for k in range(self.steps, -1, -1)]

    @abstractmethod
    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        """Move a batch `x` of shape (n, *event) from time `t` to the earlier time `s`."""


@dataclass(frozen=True)
class Euler(Solver):
    """Explicit Euler steps of the probability-flow ODE: x_s = x_t + (s - t) velocity(x_t, t)."""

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
    """DDIM without clipping (Song, Meng and Ermon, 2021, equations 12 and 16). `eta` = 0 adds no noise.

    x_s = alpha_s sample(x_t) + sqrt(sigma_s^2 - c^2) noise(x_t) + c z, with c = eta (sigma_s / sigma_t) sqrt(1 - r^2)
    for r = alpha_t / alpha_s and a fresh standard normal z.
    """

    eta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.eta, bool) or not isinstance(self.eta, int | float) or not 0 <= self.eta <= 1:
            raise DqmcError(f"solver.eta must be a number from 0 to 1, not {self.eta!r}.")

    @property
    def adds_noise(self) -> bool:
        return self.eta > 0

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        sample, noise = model.denoise(x, t)
        alpha, sigma = model.schedule.scales_at(s)
        if not (self.eta and sigma):
            return alpha * sample + sigma * noise
        earlier_alpha, earlier_sigma = model.schedule.scales_at(t)
        fresh = self.eta * sigma / earlier_sigma * math.sqrt(1 - (earlier_alpha / alpha) ** 2)
        return alpha * sample + math.sqrt(max(sigma**2 - fresh**2, 0)) * noise + fresh * model.fresh_noise(x)


@dataclass(frozen=True)
class DDPM(DDIM):
    """Ancestral sampling with the posterior variance (Ho, Jain and Abbeel, 2020), which is DDIM with eta = 1."""

    eta: float = 1.0


NAMED: dict[str, type[Euler | DDIM | Heun]] = {"euler": Euler, "ddim": DDIM, "ddpm": DDPM, "heun": Heun}


def as_solver(solver: str | Solver | None, steps: int | None, default: Solver) -> Solver:
    """`default` with the given changes; a solver chosen by name keeps the default's time grid."""
    if isinstance(solver, Solver):
        if steps is not None:
            raise DqmcError("Give steps either in the solver object or as steps=, not both.")
        return solver
    if solver is not None:
        check_choice("solver", solver, NAMED)
        default = NAMED[solver](default.steps, default.spacing)
    if steps is None or steps == default.steps:
        return default
    steps = check_integer("solver.steps", steps)
    if "__dataclass_fields__" in vars(type(default)):
        return replace(default, steps=steps)
    changed = copy.copy(default)  # a subclass with a constructor of its own
    vars(changed)["steps"] = steps
    return changed
