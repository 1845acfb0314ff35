"""A density's local maxima, each with its Laplace approximation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dqmc.transfers import CPU

# Points (n, dim) to their log-densities (n,).
LogDensity = Callable[[Tensor], Tensor]

IMPROPER = (
    "The density is improper: in some direction it grows, stays level or falls too slowly to have a finite mass. Give "
    "each parameter a proper prior or bounds, and check the sign of log_prob. If it is only vastly wide, rescale it."
)
# Both in standard deviations: the step h of finite differences, and the distance within which two peaks are one.
DIFFERENCE_STEP, SAME_PEAK = 0.5, 1.5
# A search that passes this size has diverged.
DIVERGED = 1e15
# Peaks whose Gaussians hold less than exp(-this) of the largest one's mass are dropped.
NEGLIGIBLE = 14.0
MAX_PEAKS = 48
# One Hessian may change a frame's variances by at most this factor.
MIN_EIGENVALUE, MAX_EIGENVALUE = 1e-3, 1e3


@dataclass(frozen=True, eq=False)
class Peak:
    """log p(x + F y) is about value - |y|^2 / 2, for `x` of shape (dim,) and the `frame` F, (dim, dim).

    So F F' is the covariance of the Laplace approximation, and F's columns are about one standard deviation long.
    """

    x: Tensor
    value: float
    frame: Tensor

    @property
    def log_volume(self) -> float:
        """log |det F|."""
        return torch.linalg.slogdet(self.frame).logabsdet.item()

    @property
    def log_mass(self) -> float:
        """Of the Laplace approximation: value + log |det F| + (dim / 2) log(2 pi)."""
        return self.value + self.log_volume + len(self.x) / 2 * math.log(2 * math.pi)

    def distance(self, points: Tensor) -> Tensor:
        """The Mahalanobis distance |F^-1 (point - x)|, (n,), for points (n, dim)."""
        y, _ = torch.linalg.solve_ex(self.frame, (points - self.x).T)
        return y.norm(dim=0).nan_to_num(math.inf)

    def distance_to(self, other: "Peak") -> float:
        """In this peak's standard deviations."""
        return self.distance(other.x[None]).item()

    @property
    def has_diverged(self) -> bool:
        """Outward, or upward to where float64 holds no hundredth of a log-density."""
        is_within_range = torch.cat([self.x, self.frame.flatten()]).abs().max() <= DIVERGED  # false for NaN
        return not is_within_range or 100 * self.value > DIVERGED


def newton_step(log_density: LogDensity, peak: Peak) -> Peak:
    """With the frame from the whole Hessian, and at the Newton point if that is higher. It takes dim^2 + dim + 1 calls.

    For l(y) = log p(x + F y) - value, central differences give the gradient g and the negative Hessian H:

        g_i = (l(h e_i) - l(-h e_i)) / (2 h)
        b(v) = -(l(h v) + l(-h v)) / h^2,    H_ii = b(e_i),    H_ij = (b(e_i + e_j) - b(e_i) - b(e_j)) / 2

    With H = V D V' and A = V |D|^(-1/2), the new frame is F A, and the Newton point is x + F A A' g.
    """
    dim, h = len(peak.x), DIFFERENCE_STEP
    i, j = torch.triu_indices(dim, dim, 1, device=CPU)
    axes = h * peak.frame.T
    offsets = torch.cat([axes, axes[i] + axes[j]])
    changes = log_density(peak.x + torch.cat([offsets, -offsets])) - peak.value
    ahead, behind = changes.chunk(2)
    b = -(ahead + behind) / h**2
    if not b.isfinite().all():
        return peak

    hessian = torch.diag(b[:dim])
    hessian[i, j] = hessian[j, i] = (b[dim:] - b[i] - b[j]) / 2
    d, v = torch.linalg.eigh(hessian)
    a = v * d.abs().clamp(MIN_EIGENVALUE, MAX_EIGENVALUE).rsqrt()
    frame = peak.frame @ a

    g = (ahead - behind)[:dim] / (2 * h)
    x = peak.x + frame @ a.T @ g
    value = log_density(x[None]).item()
    if value > peak.value:
        return Peak(x, value, frame)
    return replace(peak, frame=frame)


def distinct(peaks: list[Peak]) -> list[Peak]:
    """Each peak once, the highest first. Two are the same if each is near the other by that one's own measure."""
    usable = [peak for peak in peaks if not peak.has_diverged and math.isfinite(peak.log_mass)]
    kept: list[Peak] = []
    for peak in sorted(usable, key=lambda peak: -peak.value):
        if all(max(peak.distance_to(other), other.distance_to(peak)) > SAME_PEAK for other in kept):
            kept.append(peak)
    return kept


def significant(peaks: list[Peak]) -> list[Peak]:
    """The peaks whose mass matters, the heaviest first."""
    by_mass = sorted(peaks, key=lambda peak: -peak.log_mass)
    return [peak for peak in by_mass[:MAX_PEAKS] if peak.log_mass >= by_mass[0].log_mass - NEGLIGIBLE]
