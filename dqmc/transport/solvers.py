"""Steps from noise to data. The transport differentiates `step`, so each deterministic one gets exact weights.

Every step goes from a time t to a smaller time s, which is nearer to the data.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dqmc import limits
from dqmc.errors import DqmcError, check_choice, make_fields_plain
from dqmc.transport.schedules import Schedule

SPACING_POWERS = {"linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Solver(ABC):
    """`steps` steps from t = 1 to t = 0; quadratic spacing puts more of them near the data."""

    steps: int = 32
    spacing: str = "linear"

    def __post_init__(self) -> None:
        make_fields_plain(self)
        limits.STEPS.check("solver.steps", self.steps)
        check_choice("spacing", self.spacing, SPACING_POWERS)

    @property
    def adds_noise(self) -> bool:
        """Whether `step` calls `model.fresh_noise`, which rules out importance weights."""
        return False

    def times(self) -> list[float]:
        """(k / steps)^p for k = steps, ..., 0, where p is 1 for linear spacing and 2 for quadratic."""
        p = SPACING_POWERS[self.spacing]
        return [(k / self.steps) ** p for k in range(self.steps, -1, -1)]

    @abstractmethod
    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        """Move a batch `x` of shape (n, *event) from time `t` to time `s` < `t`."""


@dataclass(frozen=True)
class Euler(Solver):
    """Explicit Euler steps of the probability-flow ODE: x_s = x_t + (s - t) velocity(x_t, t).

    With linear spacing this is the step map of Chen and Yu (section 3.2), for which their theorem is proved.
    """

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        return x + (s - t) * model.velocity(x, t)


@dataclass(frozen=True)
class Heun(Solver):
    """The explicit trapezoidal rule, of second order, at two network calls a step:

        predicted = x_t + (s - t) velocity(x_t, t)
        x_s = x_t + (s - t) (velocity(x_t, t) + velocity(predicted, s)) / 2

    The last step, to s = 0, is an Euler step.
    """

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        slope = model.velocity(x, t)
        predicted = x + (s - t) * slope
        if s == 0:  # a learned field is undefined at sigma = 0, and one Euler step keeps the order
            return predicted
        return x + (s - t) * (slope + model.velocity(predicted, s)) / 2


@dataclass(frozen=True)
class DDIM(Solver):
    """DDIM without clipping (Song, Meng and Ermon, 2021, equations 12 and 16). `eta` = 0 adds no noise.

        x_s = alpha_s sample + sqrt(sigma_s^2 - c^2) noise + c z
        c = eta (sigma_s / sigma_t) sqrt(1 - (alpha_t / alpha_s)^2)

    `sample` and `noise` are the model's predictions at (x_t, t), and z is a fresh standard normal. The last step has
    sigma_s = 0 and draws none. Chen and Yu use eta = 0 for their vorticity experiment (appendix A.4).
    """

    eta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        is_number = isinstance(self.eta, int | float) and not isinstance(self.eta, bool)
        if not (is_number and 0 <= self.eta <= 1):
            raise DqmcError(f"solver.eta must be a number from 0 to 1, not {self.eta!r}.")

    @property
    def adds_noise(self) -> bool:
        return self.eta > 0

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        sample, noise = model.denoise(x, t)
        alpha_s, sigma_s = model.schedule.scales_at(s)
        if self.eta == 0 or sigma_s == 0:
            return alpha_s * sample + sigma_s * noise
        alpha_t, sigma_t = model.schedule.scales_at(t)
        c = self.eta * sigma_s / sigma_t * math.sqrt(1 - (alpha_t / alpha_s) ** 2)
        noise_scale = math.sqrt(max(sigma_s**2 - c**2, 0))  # rounding may put c above sigma_s
        return alpha_s * sample + noise_scale * noise + c * model.fresh_noise(x)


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
    chosen = default
    if solver is not None:
        check_choice("solver", solver, NAMED)
        chosen = NAMED[solver](default.steps, default.spacing)
    if steps is None or steps == chosen.steps:
        return chosen
    return _with_steps(chosen, limits.STEPS.check("solver.steps", steps))


def _with_steps(solver: Solver, steps: int) -> Solver:
    """A copy with another step count. A user's subclass may have a constructor that `replace` cannot call."""
    is_own_dataclass = "__dataclass_fields__" in vars(type(solver))
    if is_own_dataclass:
        return replace(solver, steps=steps)
    changed = copy.copy(solver)
    vars(changed)["steps"] = steps  # past the frozen base class
    return changed


# A network, a schedule and what the network predicts, seen as a probability-flow ODE.
#
# The ODE is dx/dt = f(x, t) - g(t)^2 score(x, t) / 2 (Chen and Yu, section 2.4). A variance-preserving schedule has
# f = -beta x / 2 and g^2 = beta.

# "velocity" is the released spelling of "v". Everywhere else the word means dx/dt.
PREDICTIONS = ("noise", "v", "sample", "drift", "velocity")


def input_and_target(
    prediction: str, output: Tensor, x: Tensor, noise: Tensor, alpha: Tensor, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """The two tensors whose distance is the training loss, for clean data `x` and the `noise` added to it.

    `output` is the network's at alpha x + sigma noise. All three are (n, *event), and `alpha` and `sigma` broadcast to
    that. A drift is compared as v = sigma drift, so that its target stays finite as sigma goes to 0.
    """
    if prediction == "noise":
        return output, noise
    if prediction == "sample":
        return output, x
    predicted_v = sigma * output if prediction == "drift" else output
    return predicted_v, alpha * noise - sigma * x


@dataclass(frozen=True)
class Diffusion:
    """What a solver sees. With x_t = alpha x_0 + sigma noise, `network(x_t, t)` predicts one of:

    - `noise`: the noise;
    - `sample`: x_0;
    - `v`: alpha noise - sigma x_0;
    - `drift`: v / sigma, so that the ODE's field is beta alpha / 2 times the output, with no pole at t = 0.

    `fresh_noise(x)` gives standard normals of the shape of `x`, stratified over its rows during an estimate.
    """

    network: Callable[[Tensor, float], Tensor]
    schedule: Schedule
    prediction: str = "noise"
    fresh_noise: Callable[[Tensor], Tensor] = torch.randn_like

    def __post_init__(self) -> None:
        check_choice("prediction", self.prediction, PREDICTIONS)

    def _predicted_v(self, x: Tensor, t: float, alpha: float, sigma: float) -> Tensor:
        """Any kind of output as v, by noise = sigma x + alpha v and x_0 = alpha x - sigma v."""
        output = self.network(x, t)
        if self.prediction == "noise":
            return (output - sigma * x) / alpha
        if self.prediction == "sample":
            return (alpha * x - output) / sigma
        if self.prediction == "drift":
            return sigma * output
        return output

    def denoise(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """The predicted x_0 = alpha x - sigma v and noise = sigma x + alpha v, for a batch `x`, (n, *event)."""
        alpha, sigma = self.schedule.scales_at(t)
        v = self._predicted_v(x, t, alpha, sigma)
        return alpha * x - sigma * v, sigma * x + alpha * v

    def velocity(self, x: Tensor, t: float) -> Tensor:
        """The field of the probability-flow ODE at a batch `x`, (n, *event). With score = -noise / sigma,

            dx/dt = -beta (x + score) / 2 = beta alpha v / (2 sigma)

        Chen and Yu call this field v_theta. It is not the prediction v.
        """
        alpha, sigma = self.schedule.scales_at(t)
        beta = self.schedule.beta(t)
        v = self._predicted_v(x, t, alpha, sigma)
        return beta * alpha / (2 * sigma) * v
