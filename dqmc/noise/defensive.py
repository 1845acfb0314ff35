"""A base with a defensive part: a few of its points go far out, to where a fit has found mass that its model lacks.

The idea of a defensive mixture is Hesterberg's (1995). Its far laws, and their share, are dqmc's own.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dqmc.noise.bases import Base
from dqmc.noise.rotation import Rotation
from dqmc.samplers import PointSet
from dqmc.transfers import CPU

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

    def _rank(self, dim: int) -> int:
        return dim if self.direction is None else 1

    def _part(self, z: Tensor) -> Tensor:
        """The projection of z, (n, dim), whose radius is changed."""
        if self.direction is None:
            return z
        v = z.new_tensor(self.direction)
        return (z @ v)[:, None] * v

    def start(self, dim: int, scale: float) -> float:
        return scale * (math.sqrt(self._rank(dim)) + START)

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
