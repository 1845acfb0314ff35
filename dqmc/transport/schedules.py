"""Paths from the data, at t = 0, to noise, at t = 1: x_t = alpha(t) x + sigma(t) noise.

The two here preserve the variance: alpha^2 + sigma^2 = 1. They are the marginals of the forward SDE of Chen and Yu
(section 2.4), as dx = -beta x / 2 dt + sqrt(beta) dw.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dqmc import limits
from dqmc.errors import DqmcError, check_positive

# In steps. A time that rounding has put this little above a grid point is on it.
GRID_TOLERANCE = 1e-9


class Schedule(ABC):
    """A path, and the times at which it is trained. Times are float64 tensors on the CPU.

    A subclass defines `training_times` and `scales`, or in place of that `log_signal` if alpha^2 + sigma^2 = 1.
    """

    @abstractmethod
    def training_times(self, u: Tensor) -> Tensor:
        """Map uniform numbers in [0, 1) to the times at which the network is trained."""

    def scales(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """alpha(t) and sigma(t), each of the shape of `t`."""
        log_signal = self.log_signal(t)
        alpha = (log_signal / 2).exp()
        sigma = (-log_signal.expm1()).sqrt()  # expm1 keeps sigma accurate near t = 0
        return alpha, sigma

    def log_signal(self, t: Tensor) -> Tensor:
        """log alpha(t)^2."""
        if type(self).scales is Schedule.scales:
            raise DqmcError(f"The schedule {type(self).__name__} has no path. Define its scales, or its log_signal.")
        return 2 * self.scales(t)[0].log()

    def sampling_times(self, times: list[float]) -> list[float]:
        """The times that a solver visits, for the `times` from 1 to 0 that it asks for."""
        return times

    @property
    def latent_scale(self) -> float:
        """Sampling starts from a standard normal times this: the deviation of x_1, for data of unit variance."""
        return math.hypot(*self.scales_at(1))

    def scales_at(self, t: float) -> tuple[float, float]:
        """alpha and sigma at one time. They are computed on the host, so a solver's step waits for no device."""
        alpha, sigma = self.scales(torch.tensor(t, dtype=torch.float64, device="cpu"))
        return alpha.item(), sigma.item()

    def rates_at(self, t: float) -> tuple[float, float]:
        """alpha' and sigma' at t > 0. Unless `beta` gives them, by differences on the side to which a solver steps."""
        if type(self).scales is Schedule.scales and type(self).beta is not Schedule.beta:
            (alpha, sigma), beta = self.scales_at(t), self.beta(t)
            return -beta * alpha / 2, beta * alpha**2 / (2 * sigma)
        rounding = max(
            torch.finfo(each.dtype).eps for each in self.scales(torch.ones((), dtype=torch.float64, device="cpu"))
        )
        h = rounding ** (1 / 3) * t  # which balances the rounding and the error of second order
        now, before, earlier = (self.scales_at(t - k * h) for k in range(3))
        d_alpha, d_sigma = ((3 * now[i] - 4 * before[i] + earlier[i]) / (2 * h) for i in range(2))
        return d_alpha, d_sigma

    def beta(self, t: float) -> float:
        """The rate -d/dt log alpha(t)^2."""
        return -2 * self.rates_at(t)[0] / self.scales_at(t)[0]


@dataclass(frozen=True)
class ContinuousVP(Schedule):
    """A rate that rises linearly in continuous time:

        beta(t) = beta_min + (beta_max - beta_min) t
        log alpha(t)^2 = -t (beta_min + (beta_max - beta_min) t / 2)

    Training times are t_0 + (1 - t_0) u^training_power, for uniform u and t_0 = `first_training_time`. A power above 1
    puts more of them near the data.
    """

    beta_min: float = 0.1
    beta_max: float = 20.0
    first_training_time: float = 1e-4
    training_power: float = 1.0

    def __post_init__(self) -> None:
        for name in ("beta_min", "beta_max", "first_training_time", "training_power"):
            check_positive(name, getattr(self, name))

    def log_signal(self, t: Tensor) -> Tensor:
        return -t * (self.beta_min + (self.beta_max - self.beta_min) * t / 2)

    def beta(self, t: float) -> float:
        return self.beta_min + (self.beta_max - self.beta_min) * t

    def training_times(self, u: Tensor) -> Tensor:
        return self.first_training_time + (1 - self.first_training_time) * u**self.training_power


@dataclass(frozen=True)
class DiscreteVP(Schedule):
    """N = `steps` noising steps, whose variances b_0, ..., b_(N-1) run linearly from `beta_start` to `beta_end`.

    log alpha^2 is interpolated linearly, so that any solver can use it. For k / N < t <= (k + 1) / N,

        log alpha(t)^2 = sum over i <= k of log(1 - b_i) - (k + 1 - t N) log(1 - b_k)
        beta(t) = -N log(1 - b_k)

    Training times are uniform on 1 / N, 2 / N, ..., 1.
    """

    steps: int = 1000
    beta_start: float = 1e-4
    beta_end: float = 0.02

    def __post_init__(self) -> None:
        limits.STEPS.check("schedule.steps", self.steps)
        if not (0 < self.beta_start < 1 and 0 < self.beta_end < 1):
            raise DqmcError(f"Discrete betas lie between 0 and 1, not at {self.beta_start} and {self.beta_end}.")

    @cached_property
    def _log_factors(self) -> Tensor:
        """log(1 - b_i), (steps,)."""
        betas = torch.linspace(self.beta_start, self.beta_end, self.steps, dtype=torch.float64, device="cpu")
        return torch.log1p(-betas)

    def _interval(self, t: Tensor) -> Tensor:
        """The k of each time. One on the grid belongs to the interval below it, which a reverse step crosses."""
        k = (t * self.steps - GRID_TOLERANCE).ceil().long() - 1
        return k.clamp(0, self.steps - 1)

    def log_signal(self, t: Tensor) -> Tensor:
        k = self._interval(t)
        log_factors = self._log_factors.to(t.device)
        return log_factors.cumsum(0)[k] - (k + 1 - t * self.steps) * log_factors[k]

    def beta(self, t: float) -> float:
        k = self._interval(torch.tensor(t, dtype=torch.float64, device="cpu"))
        return -self.steps * self._log_factors[k].item()

    def training_times(self, u: Tensor) -> Tensor:
        return ((u * self.steps).floor() + 1) / self.steps
