"""What a network learns on a path x_t = alpha(t) x + sigma(t) noise: a target that is linear in x and the noise.

    network(c x_t, time)  ~  a x + b noise

The path and the target are two linear equations for x and the noise. So every objective gives every solver the same
two predictions, and the same field dx_t/dt = alpha' x + sigma' noise.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from dqmc.devices import CPU, upload
from dqmc.errors import DqmcError, check_choice, check_positive
from dqmc.transport.schedules import ContinuousVP, Schedule

Coefficient = Tensor | float
# "velocity" is the released spelling of "v". Everywhere else the word means dx/dt.
PREDICTIONS = ("noise", "v", "sample", "drift", "velocity")


class Readout(NamedTuple):
    """At one time: the network's inputs c and `time`, and how its output is read.

    v = (p x_t + q output) / `divisor`, where `v` is (p, q). The other three are the (p, q) of p x_t + q v.
    """

    c: float
    time: float
    v: tuple[float, float]
    divisor: float
    sample: tuple[float, float]
    noise: tuple[float, float]
    velocity: tuple[float, float]


class Objective(Schedule):
    """A path with its target. A subclass defines `scales`, `training_times` and `target`.

    Times `t` are float64 tensors on the CPU, and a coefficient is a number or has their shape.
    """

    @abstractmethod
    def scales(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """alpha(t) and sigma(t)."""

    @abstractmethod
    def target(self, t: Tensor) -> tuple[Coefficient, Coefficient]:
        """The a and b for which the network learns a x + b noise."""

    def inputs(self, t: Tensor) -> tuple[Coefficient, Tensor]:
        """The factor c on the network's input, and the time in (0, 1] that it is told."""
        return 1.0, t

    def weight(self, t: Tensor) -> Coefficient:
        """Of the squared error. An absolute error gets its root."""
        return 1.0

    def for_data(self, x: Tensor) -> Self:
        """With any option filled in that depends on the data, of which `x` is a sample."""
        return self

    def probe(self) -> list[float]:
        """How it reads a network at a few times, by which it is known again."""
        t = torch.linspace(0.1, 0.9, 5, dtype=torch.float64, device=CPU)
        return _table(t, *self.inputs(t), *self.scales(t), *self.target(t)).flatten().tolist()

    def residual(self, network: Callable[[Tensor, Tensor], Tensor], x: Tensor, noise: Tensor, u: Tensor) -> Tensor:
        """sqrt(weight) (output - target) for a batch `x` (n, ...), at the training times of uniform `u` (n,)."""
        t = self.training_times(u)
        c, time, alpha, sigma, a, b, weight = _table(
            t, *self.inputs(t), *self.scales(t), *self.target(t), self.weight(t)
        )
        root = weight.sqrt()
        table = upload(torch.stack([time, c * alpha, c * sigma, root, root * a, root * b]), x.device, x.dtype)
        alpha, sigma, root, a, b = table[1:].view(5, -1, *[1] * (x.ndim - 1))
        output = network(alpha * x + sigma * noise, table[0])
        if output.shape != x.shape:
            raise DqmcError(f"The network turned shape {tuple(x.shape)} into {tuple(output.shape)}; they must agree.")
        return root * output.to(x.dtype) - (a * x + b * noise)

    def readout(self, t: float) -> Readout:
        """Through v = alpha noise - sigma x. With output = a x + b noise and r^2 = alpha^2 + sigma^2,

        v = (r^2 output - (alpha a + sigma b) x_t) / (alpha b - sigma a)
        x = (alpha x_t - sigma v) / r^2,    noise = (sigma x_t + alpha v) / r^2
        """
        if t in self._readouts:
            return self._readouts[t]
        now = torch.tensor(t, dtype=torch.float64, device=CPU)
        c, time, alpha, sigma, a, b = _table(now, *self.inputs(now), *self.scales(now), *self.target(now)).tolist()
        if not abs(alpha * b - sigma * a) > 0:
            raise DqmcError(
                f"At t = {t:g}, where alpha = {alpha:g} and sigma = {sigma:g}, the network's target is its input and "
                "tells a solver nothing. Predict v, or keep alpha and sigma above 0."
            )
        (d_alpha, d_sigma), square, size = self.rates_at(t), alpha**2 + sigma**2, math.hypot(a, b)
        self._readouts[t] = Readout(
            c,
            time,
            v=(-(alpha * a + sigma * b) / size, square / size),
            divisor=(alpha * b - sigma * a) / size,
            sample=(alpha / square, -sigma / square),
            noise=(sigma / square, alpha / square),
            velocity=((alpha * d_alpha + sigma * d_sigma) / square, (alpha * d_sigma - sigma * d_alpha) / square),
        )
        return self._readouts[t]

    @cached_property
    def _readouts(self) -> dict[float, Readout]:
        """Every batch asks for the same times."""
        return {}


def _table(t: Tensor, *coefficients: Coefficient) -> Tensor:
    """(coefficients, *t.shape)."""
    return torch.stack([torch.as_tensor(each, dtype=t.dtype, device=CPU).expand_as(t) for each in coefficients])


@dataclass(frozen=True)
class Denoising(Objective):
    """Denoising regression on any `schedule`, where the network predicts one of:

    - `noise`: the noise;
    - `sample`: x;
    - `v`: alpha noise - sigma x;
    - `drift`: v / sigma, so that the ODE's field has no pole at t = 0. Its loss is that of v.
    """

    schedule: Schedule = field(default_factory=ContinuousVP)
    prediction: str = "v"

    def __post_init__(self) -> None:
        check_choice("prediction", self.prediction, PREDICTIONS)

    def scales(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return self.schedule.scales(t)

    def training_times(self, u: Tensor) -> Tensor:
        return self.schedule.training_times(u)

    def rates_at(self, t: float) -> tuple[float, float]:
        return self.schedule.rates_at(t)

    def sampling_times(self, times: list[float]) -> list[float]:
        return self.schedule.sampling_times(times)

    @property
    def latent_scale(self) -> float:
        return self.schedule.latent_scale

    def target(self, t: Tensor) -> tuple[Coefficient, Coefficient]:
        if self.prediction in ("noise", "sample"):
            return (0.0, 1.0) if self.prediction == "noise" else (1.0, 0.0)
        alpha, sigma = self.scales(t)
        return (-1.0, alpha / sigma) if self.prediction == "drift" else (-sigma, alpha)

    def weight(self, t: Tensor) -> Coefficient:
        return self.scales(t)[1] ** 2 if self.prediction == "drift" else 1.0


@dataclass(frozen=True)
class FlowMatching(Objective):
    """The velocity noise - x of the straight path x_t = (1 - t) x + t noise (Lipman and others, 2023).

    Training `times` are "uniform", or "logit_normal": the logistic function of a standard normal (Esser and others,
    2024).
    """

    times: str = "uniform"

    def __post_init__(self) -> None:
        check_choice("objective.times", self.times, ("uniform", "logit_normal"))

    def scales(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return 1 - t, t

    def target(self, t: Tensor) -> tuple[Coefficient, Coefficient]:
        return -1.0, 1.0

    def training_times(self, u: Tensor) -> Tensor:
        return u if self.times == "uniform" else torch.special.ndtri(u).sigmoid()


# The root mean square of the images for which Karras and others state their noise levels.
USUAL_SIGMA_DATA = 0.5
# A network may take its time's logarithm, or divide by it.
LEAST_TIME = 1e-4


@dataclass(frozen=True)
class EDM(Objective):
    """The path x_t = x + sigma noise, with the preconditioning of Karras and others (2022, table 1).

    With d = `sigma_data` and r = sqrt(sigma^2 + d^2),

        x ~ (d / r)^2 x_t + (sigma d / r) network(x_t / r, time)

    Here sigma is proportional to t, and the network's time is log sigma, scaled to run from 0 to 1. Training draws
    log sigma from N(`p_mean`, `p_std`^2). Sampling spaces sigma^(1 / `rho`) evenly from `sigma_max` to `sigma_min`,
    and then steps to 0. These levels are for d = 0.5, and grow with d, which by default is measured on the data.
    """

    sigma_data: float | None = None
    sigma_min: float = 0.002
    sigma_max: float = 80.0
    rho: float = 7.0
    p_mean: float = -1.2
    p_std: float = 1.2

    def __post_init__(self) -> None:
        for name in ("sigma_min", "sigma_max", "rho", "p_std", *["sigma_data"] * (self.sigma_data is not None)):
            check_positive(f"objective.{name}", getattr(self, name))
        bounds = math.log(self.sigma_min), math.log(self.sigma_max)
        if not (isinstance(self.p_mean, int | float) and bounds[0] < self.p_mean < bounds[1]):
            raise DqmcError("objective.p_mean must lie between the logarithms of objective.sigma_min and sigma_max.")

    def for_data(self, x: Tensor) -> Self:
        # Two digits come out the same on any machine.
        size = float(f"{x.double().square().nanmean().sqrt().item():.2g}")
        return replace(self, sigma_data=self.sigma_data or size or USUAL_SIGMA_DATA)

    @property
    def latent_scale(self) -> float:
        return self.sigma_max * self._d / USUAL_SIGMA_DATA

    @property
    def _d(self) -> float:
        return self.sigma_data or USUAL_SIGMA_DATA

    @property
    def _first_time(self) -> float:
        return self.sigma_min / self.sigma_max

    def scales(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(t), self.latent_scale * t

    def inputs(self, t: Tensor) -> tuple[Coefficient, Tensor]:
        r = ((self.latent_scale * t) ** 2 + self._d**2).sqrt()
        return 1 / r, (1 - t.log() / math.log(self._first_time)).clamp(min=LEAST_TIME)

    def target(self, t: Tensor) -> tuple[Coefficient, Coefficient]:
        sigma, d = self.latent_scale * t, self._d
        r = (sigma**2 + d**2).sqrt()
        return sigma / (d * r), -d / r

    def training_times(self, u: Tensor) -> Tensor:
        sigma = (self.p_mean + self.p_std * torch.special.ndtri(u)).exp()
        return (sigma / self.sigma_max).clamp(self._first_time, 1)

    def sampling_times(self, times: list[float]) -> list[float]:
        *noisy, end = times
        last, lowest = noisy[-1], self._first_time ** (1 / self.rho)
        return [1.0, *((lowest + (1 - lowest) * (t - last) / (1 - last)) ** self.rho for t in noisy[1:]), end]


NAMED: dict[str, type[Objective]] = {"diffusion": Denoising, "flow": FlowMatching, "edm": EDM}


def as_objective(objective: str | Objective) -> Objective:
    """From a user's argument. Its path must run from the data to the noise."""
    if not isinstance(objective, Objective):
        check_choice("objective", objective, NAMED)
        return NAMED[objective]()
    (first_alpha, first_sigma), (last_alpha, last_sigma) = objective.scales_at(0), objective.scales_at(1)
    if not (first_sigma < first_alpha and last_alpha < last_sigma):
        raise DqmcError(
            f"This path has alpha = {first_alpha:.3g} and sigma = {first_sigma:.3g} at t = 0, and {last_alpha:.3g} and "
            f"{last_sigma:.3g} at t = 1. It must run from the data, at t = 0, to noise."
        )
    return objective
