"""Variance-preserving noise schedules: x_t = alpha(t) x_0 + sigma(t) noise, for t in [0, 1]."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_integer, check_positive


class Schedule(ABC):
    """A schedule is its log alpha(t)^2; sigma follows from alpha^2 + sigma^2 = 1."""

    @abstractmethod
    def log_signal(self, t: Tensor) -> Tensor:
        """log alpha(t)^2, for float64 times on the CPU."""

    @abstractmethod
    def beta(self, t: float) -> float:
        """The rate -d/dt log alpha(t)^2."""

    @abstractmethod
    def training_times(self, u: Tensor) -> Tensor:
        """Map uniform numbers in [0, 1) to the times at which the network is trained."""

    def scales(self, t: Tensor) -> tuple[Tensor, Tensor]:
        log_signal = self.log_signal(t)
        return (log_signal / 2).exp(), (-log_signal.expm1()).sqrt()

    def scales_at(self, t: float) -> tuple[float, float]:
        alpha, sigma = self.scales(torch.tensor(t, dtype=torch.float64, device="cpu"))
        return alpha.item(), sigma.item()


@dataclass(frozen=True)
class ContinuousVP(Schedule):
    """beta(t) rises linearly from `beta_min` to `beta_max`. Training times are u^`training_power` for uniform u."""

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
    """alpha(k / steps)^2 is the product of the first k factors 1 - beta_i, and log-linear between those times."""

    steps: int = 1000
    beta_start: float = 1e-4
    beta_end: float = 0.02

    def __post_init__(self) -> None:
        check_integer("schedule.steps", self.steps)
        if not (0 < self.beta_start < 1 and 0 < self.beta_end < 1):
            raise DqmcError(f"Discrete betas lie between 0 and 1, not at {self.beta_start} and {self.beta_end}.")

    @cached_property
    def _log_factors(self) -> Tensor:
        betas = torch.linspace(self.beta_start, self.beta_end, self.steps, dtype=torch.float64, device="cpu")
        return torch.log1p(-betas)

    def _interval(self, t: Tensor) -> Tensor:
        # A time on the grid belongs to the interval below it, which is the one a reverse step crosses.
        return ((t * self.steps - 1e-9).ceil().long() - 1).clamp(0, self.steps - 1)

    def log_signal(self, t: Tensor) -> Tensor:
        k, factors = self._interval(t), self._log_factors.to(t.device)
        return factors.cumsum(0)[k] - (k + 1 - t * self.steps) * factors[k]

    def beta(self, t: float) -> float:
        k = self._interval(torch.tensor(t, dtype=torch.float64, device="cpu"))
        return -self.steps * self._log_factors[k].item()

    def training_times(self, u: Tensor) -> Tensor:
        return ((u * self.steps).floor() + 1) / self.steps
