"""Base maps from the cube to latents: z_j = F^-1(u_j) for a distribution function F, with the density p0 of z.

Chen and Yu (section 3.1) take F = Phi. The wider laws are dqmc's own: see "A better rate" in docs/method.md.
"""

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
        """z = F^-1(u) for rows `start` to `stop` of the `points` u, (stop - start, dim)."""

    @abstractmethod
    def log_prob(self, z: Tensor) -> Tensor:
        """log p0(z), (n,), for z of shape (n, dim)."""


@dataclass(frozen=True)
class Gaussian(Base):
    """N(0, scale^2 I). A scale above 1 makes the weighted integrand vanish at the cube's faces.

    z = scale Phi^-1(u), and a coordinate has the density exp(-(z / scale)^2 / 2) / (scale sqrt(2 pi)).
    """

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
        log_normalizer = math.log(self.scale * math.sqrt(2 * math.pi))
        return (-((z / self.scale) ** 2) / 2 - log_normalizer).sum(1)


@dataclass(frozen=True)
class Logistic(Base):
    """Independent logistic coordinates: exponential tails, for a model whose own tails are too light.

    z = scale log(u / (1 - u)), and a coordinate has the density e^-a / (scale (1 + e^-a)^2), for a = |z| / scale.
    """

    scale: float = 0.7

    def __post_init__(self) -> None:
        check_positive("base.scale", self.scale)

    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        return (self.scale * points.uniform(start, stop).logit()).to(dtype)

    def log_prob(self, z: Tensor) -> Tensor:
        a = z.abs() / self.scale
        return (-a - 2 * (-a).exp().log1p() - math.log(self.scale)).sum(1)


@dataclass(frozen=True)
class StudentT(Base):
    """Independent Student t coordinates with `df` degrees of freedom: polynomial tails.

    A coordinate has the density c (1 + (z / scale)^2 / df)^(-(df + 1) / 2), for
    c = Gamma((df + 1) / 2) / (Gamma(df / 2) scale sqrt(df pi)).
    """

    df: float = 8.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive("base.df", self.df)
        check_positive("base.scale", self.scale)

    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        from scipy.special import stdtrit

        u = points.uniform(start, stop).cpu().numpy()  # PyTorch has no quantile function for this law
        z = stdtrit(self.df, u)
        return torch.from_numpy(self.scale * z).to(points.device, dtype)

    def log_prob(self, z: Tensor) -> Tensor:
        df = self.df
        log_c = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(self.scale * math.sqrt(df * math.pi))
        return (log_c - (df + 1) / 2 * ((z / self.scale) ** 2 / df).log1p()).sum(1)


NAMED: dict[str, Base] = {
    "gaussian": Gaussian(),
    "wide": Gaussian(1.5),
    "student_t": StudentT(),
    "logistic": Logistic(),
}
STANDARD = Gaussian()


class WidenedNoise(DerivedNoise):
    """The latent z follows `base`, with the weight log w = log N(z) - log p0(z). Later draws are the parent's.

    The base map needs the points in the cube and not their normals, so the parent must be RQMC noise. Once
    drawn, the `latents` z and their `log_q` = log p0(z) are kept.
    """

    noise: RQMCNoise
    latents: Tensor
    log_q: Tensor

    def __init__(self, noise: RQMCNoise, base: Base) -> None:
        super().__init__(noise)
        self.base = base

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        if number != 0:
            return self.noise.draw(number, shape, device, dtype)
        points = self.noise.randomization.points(0, size_of(shape), device)
        z = self.base.draw(points, self.noise.start, self.noise.stop, dtype)
        self.latents, self.log_q = z.clone(), self.base.log_prob(z)
        self.set_log_ratio(0, STANDARD.log_prob(z) - self.log_q)
        return z
