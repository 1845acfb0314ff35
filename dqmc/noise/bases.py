"""Base maps: the cube to latents, one coordinate at a time, with the density p0 of the result."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from dqmc.errors import check_positive
from dqmc.noise.interface import DerivedNoise
from dqmc.noise.rqmc import RQMCNoise
from dqmc.samplers import PointSet
from dqmc.samplers.points import DrawShape, size_of


class Base(ABC):
    """The law of the latent: it turns points in the cube into latents, and gives their density."""

    @property
    def needs_weights(self) -> bool:
        """The model was trained from N(0, I); any other base is wrong without importance weights."""
        return True

    @abstractmethod
    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        """The inverse CDF of rows `start` to `stop`, (stop - start, dim)."""

    @abstractmethod
    def log_prob(self, z: Tensor) -> Tensor:
        """log p0(z) for z of shape (n, dim)."""


@dataclass(frozen=True)
class Gaussian(Base):
    """N(0, scale^2 I). A scale above 1 makes the weighted integrand vanish at the cube's faces."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive("base.scale", self.scale)

    @property
    def needs_weights(self) -> bool:
        return self.scale != 1

    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        z = points.normal(start, stop, dtype)
        return z if self.scale == 1 else z.mul_(self.scale)

    def log_prob(self, z: Tensor) -> Tensor:
        return (-((z / self.scale) ** 2) / 2 - math.log(self.scale * math.sqrt(2 * math.pi))).sum(1)


@dataclass(frozen=True)
class Logistic(Base):
    """Independent logistic coordinates: exponential tails, for a model whose own tails are too light."""

    scale: float = 0.7

    def __post_init__(self) -> None:
        check_positive("base.scale", self.scale)

    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        return (self.scale * points.uniform(start, stop).logit()).to(dtype)

    def log_prob(self, z: Tensor) -> Tensor:
        distance = z.abs() / self.scale
        return (-distance - 2 * (-distance).exp().log1p() - math.log(self.scale)).sum(1)


@dataclass(frozen=True)
class StudentT(Base):
    """Independent Student t coordinates with `df` degrees of freedom: polynomial tails."""

    df: float = 8.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive("base.df", self.df)
        check_positive("base.scale", self.scale)

    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        from scipy.special import stdtrit

        z = stdtrit(self.df, points.uniform(start, stop).cpu().numpy())
        return torch.from_numpy(self.scale * z).to(points.device, dtype)

    def log_prob(self, z: Tensor) -> Tensor:
        df = self.df
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(self.scale * math.sqrt(df * math.pi))
        return (constant - (df + 1) / 2 * ((z / self.scale) ** 2 / df).log1p()).sum(1)


NAMED: dict[str, Base] = {
    "gaussian": Gaussian(),
    "wide": Gaussian(1.5),
    "student_t": StudentT(),
    "logistic": Logistic(),
}
STANDARD = Gaussian()


class WidenedNoise(DerivedNoise):
    """The latent follows `base`, and its weight makes up for that."""

    def __init__(self, noise: RQMCNoise, base: Base) -> None:
        super().__init__(noise)
        self.even, self.base = noise, base

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        if number:
            return self.noise.draw(number, shape, device, dtype)
        points = self.even.randomization.points(0, size_of(shape), device)
        z = self.base.draw(points, self.even.start, self.even.stop, dtype)
        self.log_weight = STANDARD.log_prob(z) - self.base.log_prob(z)
        return z
