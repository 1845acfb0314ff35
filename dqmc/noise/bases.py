"""Base maps from the cube to latents: z_j = F^-1(u_j) for a distribution function F, with the density p0 of z.

Chen and Yu (section 3.1) take F = Phi. The wider laws are dqmc's own: see "A better rate" in docs/method.md.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dqmc.devices import CPU, resident
from dqmc.errors import check_positive
from dqmc.noise.rqmc import DerivedNoise, Noise, RQMCNoise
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


# Orthogonal maps of the latent, z -> Q z.
#
# They leave N(0, I) as it is, so they need no weight. Q sends the first axes, along which Sobol' points are best
# stratified, to the directions that matter most.


@dataclass(frozen=True)
class Rotation:
    """Q = H_1 ... H_k, for the Householder reflections H_j = I - 2 v_j v_j'.

    `normals` holds the unit vectors v_j, (k, dim), so no dim x dim matrix is ever formed.
    """

    normals: Tensor

    @classmethod
    def onto(cls, directions: Tensor) -> "Rotation":
        """The Q with Q e_j = plus or minus d_j, for orthonormal rows d_j of `directions`, (k, dim).

        This is Householder's QR factorization: v_j is along a + sign(a_j) e_j, for a = H_(j-1) ... H_1 d_j.
        """
        reflected = directions.double().clone()
        normals = []
        for j in range(len(directions)):
            v = reflected[j].clone()
            v[j] += 1.0 if v[j] >= 0 else -1.0  # the sign that cannot cancel
            v /= v.norm()
            reflected -= 2 * (reflected @ v)[:, None] * v
            normals.append(v)
        return cls(torch.stack(normals))

    def __call__(self, z: Tensor) -> Tensor:
        """Q z for each row of `z`, (n, dim)."""
        for v in resident(self.normals, z.device, z.dtype).flip(0):
            z = torch.addr(z, z @ v, v, alpha=-2)  # z - 2 (z . v) v
        return z


class RotatedNoise(DerivedNoise):
    """Each member's latent z becomes Q z. Later draws are the parent's."""

    def __init__(self, noise: Noise, rotation: Rotation) -> None:
        super().__init__(noise)
        self.rotation = rotation

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = self.noise.draw(number, shape, device, dtype)
        if number != 0:
            return z
        latents = z.view(self.members, -1)
        return self.rotation(latents).view_as(z)


# A base with a defensive part: a few of its points go far out, to where a fit has found mass that its model lacks.
#
# The idea of a defensive mixture is Hesterberg's (1995). Its far laws, and their share, are dqmc's own.

# Of the points. A power of two, so that a net has exactly so many of them.
FAR_SHARE = 1 / 16
# A far law starts this many of the Gaussian part's standard deviations beyond that part's typical radius.
START = 1.6
# A point is far where the mixture's density is this many times the main part's.
FAR_RATIO = 10.0
# With this, a logistic-normal law is about as flat as it can be.
FLATNESS = 1.4


@dataclass(frozen=True)
class FarLaw:
    """N(0, scale^2 I), with another radius r along one unit `direction`, or without one in the whole space.

        log r = log start + log(reach / start) sigmoid(FLATNESS t),    t ~ N(0, 1)

    So each factor of distance up to the `reach` gets about as many points. The density is smooth and vanishes at both
    ends, so it puts no kink into the weights of a mixture's other points.
    """

    reach: float
    direction: tuple[float, ...] | None = None
    inner: float | None = None  # in place of the usual start

    def _rank(self, dim: int) -> int:
        return dim if self.direction is None else 1

    def _part(self, z: Tensor) -> Tensor:
        """The projection of z, (n, dim), whose radius is changed."""
        if self.direction is None:
            return z
        v = z.new_tensor(self.direction)
        return (z @ v)[:, None] * v

    def start(self, dim: int, scale: float) -> float:
        return self.inner or scale * (math.sqrt(self._rank(dim)) + START)

    def radius(self, z: Tensor) -> Tensor:
        return self._part(z).norm(dim=1)

    def of_normals(self, z: Tensor, scale: float) -> Tensor:
        """From standard normals (n, dim). The rank of their radius gives t."""
        part, radius, start = self._part(z), self.radius(z), self.start(z.shape[1], scale)
        t = torch.special.ndtri(torch.special.gammainc(z.new_tensor(self._rank(z.shape[1]) / 2), radius**2 / 2))
        r = start * (self.reach / start) ** (FLATNESS * t).sigmoid()
        return scale * (z - part) + part * (r / radius)[:, None]

    def log_prob(self, z: Tensor, scale: float) -> Tensor:
        """The density of r, over the area of its sphere, times the Gaussian's in the other directions, (n,)."""
        dim, k, r = z.shape[1], self._rank(z.shape[1]), self.radius(z)
        start = self.start(dim, scale)
        span = math.log(self.reach / start)
        s = (r / start).log() / span
        t = s.logit() / FLATNESS
        of_radius = -(t**2 + math.log(2 * math.pi)) / 2 - (FLATNESS * s * (1 - s) * span * r).log()
        log_area = math.log(2) + k / 2 * math.log(math.pi) - math.lgamma(k / 2) + (k - 1) * r.log()
        rest = (z - self._part(z)) / scale
        of_rest = -(rest.square().sum(1) + (dim - k) * math.log(2 * math.pi * scale**2)) / 2
        return (of_radius - log_area + of_rest).where((s > 0) & (s < 1), -math.inf)


@dataclass(frozen=True)
class Far(Base):
    """One far `law` alone."""

    law: FarLaw
    scale: float

    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        return self.law.of_normals(points.normal(start, stop, torch.float64), self.scale).to(dtype)

    def log_prob(self, z: Tensor) -> Tensor:
        return self.law.log_prob(z, self.scale)


class _Given(PointSet):
    """The points u, (n, dim), in float64."""

    def __init__(self, u: Tensor) -> None:
        super().__init__(len(u), u.shape[1], u.device)
        self.u = u

    def cells(self, start: int, stop: int) -> Tensor:
        return ((self.u[start:stop] * 2**32).floor() - 2**31).int()


@dataclass(frozen=True, repr=False)
class Defensive(Base):
    """A mixture of a `main` base and the `laws`, which have this `scale` and share FAR_SHARE equally.

    A point's first coordinate picks its part, and is then stretched back onto (0, 1). So each part's points are even
    among themselves. Every point is weighted by the whole mixture's density.
    """

    main: Base
    scale: float
    laws: tuple[FarLaw, ...]

    def __repr__(self) -> str:
        return f"{self.main} with a defensive part out to {max(law.reach for law in self.laws):.3g}"

    def draw(self, points: PointSet, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        u = points.uniform(start, stop)
        first = u[:, 0].clone()
        place = first * (len(self.laws) / FAR_SHARE)
        u[:, 0] = torch.where(first < FAR_SHARE, place.frac(), (first - FAR_SHARE) / (1 - FAR_SHARE))
        z = self.main.draw(_Given(u), 0, len(u), torch.float64)
        for number, law in enumerate(self.laws):
            rows = place.floor() == number
            z[rows] = law.of_normals(torch.special.ndtri(u[rows]), self.scale)
        return z.to(dtype)

    def log_prob(self, z: Tensor) -> Tensor:
        far = torch.stack([law.log_prob(z, self.scale) for law in self.laws]).logsumexp(0)
        near = self.main.log_prob(z)
        return torch.logaddexp(near + math.log(1 - FAR_SHARE), far + math.log(FAR_SHARE / len(self.laws)))

    def is_far(self, z: Tensor, log_q: Tensor) -> Tensor:
        """The rows that the main part would hardly have drawn, (n,), from the mixture's log-density at them."""
        return log_q - self.main.log_prob(z) > math.log(FAR_RATIO)

    def before(self, rotation: Rotation) -> "Defensive":
        """The base whose points lie along these laws' directions once they are rotated."""
        inverse = Rotation(rotation.normals.flip(0))

        def turned(law: FarLaw) -> FarLaw:
            if law.direction is None:
                return law
            (direction,) = inverse(torch.tensor([law.direction], dtype=torch.float64, device=CPU)).tolist()
            return replace(law, direction=tuple(direction))

        return replace(self, laws=tuple(map(turned, self.laws)))
