"""Steps from noise to data. The transport differentiates `step`, so each deterministic one gets exact weights.

Every step goes from a time t to a smaller time s, which is nearer to the data.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dqmc import limits
from dqmc.errors import DqmcError, check_choice, make_fields_plain
from dqmc.transport.objectives import Denoising, Objective
from dqmc.transport.schedules import Schedule

SPACING_POWERS = {"linear": 1, "quadratic": 2}
# Above the error of a schedule's rates, and below the rounding of float32.
NEGLIGIBLE = 1e-8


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
        """Move a batch `x` of shape (n, *event) from time `t` to time `s` < `t`.

        What a later step needs goes in `model.history`.
        """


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
        c = eta sigma_s sqrt(1 - (alpha_t sigma_s / (alpha_s sigma_t))^2)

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
        c = self.eta * sigma_s * math.sqrt(1 - (alpha_t * sigma_s / (alpha_s * sigma_t)) ** 2)
        noise_scale = math.sqrt(max(sigma_s**2 - c**2, 0))  # rounding may put c above sigma_s
        return alpha_s * sample + noise_scale * noise + c * model.fresh_noise(x)


@dataclass(frozen=True)
class DDPM(DDIM):
    """Ancestral sampling with the posterior variance (Ho, Jain and Abbeel, 2020), which is DDIM with eta = 1."""

    eta: float = 1.0


@dataclass(frozen=True)
class DPM(Solver):
    """DPM-Solver++(2M) (Lu and others, 2022, algorithm 2): of second order, at one network call a step.

    With lambda = log(alpha / sigma) and h = lambda_s - lambda_t, it extrapolates the predicted sample along lambda:

        D = sample + (h / (2 h_before)) (sample - sample_before)
        x_s = (sigma_s / sigma_t) x_t + alpha_s (1 - exp(-h)) D

    The first and the last step have D = sample, and are DDIM's.
    """

    def step(self, model: Diffusion, x: Tensor, t: float, s: float) -> Tensor:
        sample, _ = model.denoise(x, t)
        (alpha_t, sigma_t), (alpha_s, sigma_s) = model.schedule.scales_at(t), model.schedule.scales_at(s)
        decay = alpha_t * sigma_s / (alpha_s * sigma_t)  # exp(-h)
        h = -math.log(decay) if decay else math.inf
        d = sample
        if model.history and s > 0:
            d = sample + h / (2 * model.history["h"]) * (sample - model.history["sample"])
        model.history.update(sample=sample, h=h)
        return sigma_s / sigma_t * x + alpha_s * (1 - decay) * d


NAMED: dict[str, type[Euler | DDIM | Heun | DPM]] = {
    "euler": Euler,
    "ddim": DDIM,
    "ddpm": DDPM,
    "heun": Heun,
    "dpm": DPM,
}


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


@dataclass(frozen=True)
class Diffusion:
    """What a solver sees: `network(x_t, t)` as the probability-flow ODE of Chen and Yu (section 2.4).

    Attributes:
        schedule: The path.
        prediction: One of `Denoising`'s. It is not used if the schedule is an `Objective`, or if one is given.
        fresh_noise: Gives standard normals of the shape of its argument, stratified over its rows during an estimate.
        history: What a solver keeps between one batch's steps, by name: numbers, and tensors (n, ...). The transport
            differentiates through those, so a multistep solver gets exact weights too.
    """

    network: Callable[[Tensor, float], Tensor]
    schedule: Schedule
    prediction: str = "noise"
    fresh_noise: Callable[[Tensor], Tensor] = torch.randn_like
    history: dict[str, Any] = field(default_factory=dict)
    objective: Objective | None = None

    @cached_property
    def _objective(self) -> Objective:
        stated = self.objective or self.schedule
        return stated if isinstance(stated, Objective) else Denoising(stated, self.prediction)

    def _predicted_v(self, x: Tensor, t: float) -> Tensor:
        c, time, v, divisor, *_ = self._objective.readout(t)
        mixed = _mixed(x, self.network(_times(c, x), time), *v)
        return mixed if math.isclose(divisor, 1) else mixed / divisor

    def denoise(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """The predicted sample and noise, for a batch `x` (n, *event) at time `t`."""
        v, readout = self._predicted_v(x, t), self._objective.readout(t)
        return _mixed(x, v, *readout.sample), _mixed(x, v, *readout.noise)

    def velocity(self, x: Tensor, t: float) -> Tensor:
        """The ODE's field alpha' sample + sigma' noise, at a batch `x` (n, *event).

        Where alpha^2 + sigma^2 = 1 this is -beta (x + score) / 2, with score = -noise / sigma. Chen and Yu call it
        v_theta. It is not the prediction v.
        """
        return _mixed(x, self._predicted_v(x, t), *self._objective.readout(t).velocity)


def _times(factor: float, x: Tensor) -> Tensor:
    return x if math.isclose(factor, 1) else factor * x


def _mixed(x: Tensor, y: Tensor, p: float, q: float) -> Tensor:
    """p x + q y. Many paths have a p of 0 or a q of 1, which then cost no kernel."""
    return _times(q, y) if abs(p) < NEGLIGIBLE * min(abs(q), 1) else p * x + _times(q, y)
