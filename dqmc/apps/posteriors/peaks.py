"""A density's local maxima, each with its Laplace approximation: where to look for one, and the climb to it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.samplers import BlockedSobol
from dqmc.samplers.points import Seed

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

CAUCHY_SCALE = 3.0
NEIGHBOURS, MAX_COMPARED = 8, 1536
MAX_MIRRORED_PAIRS = 2048
# A scan's Cauchy scale is at least this many of the peak's standard deviations.
SCAN_WIDTH = 10
# A smaller change of the log-density along a scan, absolute plus relative, is neither a rise nor a fall.
LEVEL_ABSOLUTE, LEVEL_RELATIVE = 0.01, 1e-5
# The mean number of a scan point's coordinates whose sign is flipped.
FLIPS = 2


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


# Where to look for a peak: far and wide, along an axis, or at the mirror images of a known one.


def cauchy(u: Tensor) -> Tensor:
    """x = c tan(pi (u - 1/2)), for uniform u and c = CAUCHY_SCALE."""
    return CAUCHY_SCALE * torch.tan(math.pi * (u - 0.5))


def log_cauchy(x: Tensor) -> Tensor:
    """The log-density (n,) of such points, (n, dim). Each coordinate has 1 / (pi c (1 + (x / c)^2))."""
    return -((x / CAUCHY_SCALE).square().log1p() + math.log(math.pi * CAUCHY_SCALE)).sum(1)


def cauchy_points(count: int, dim: int, seed: Seed) -> Tensor:
    """RQMC points of that law, (count, dim)."""
    return cauchy(BlockedSobol().points(count, dim, seed).uniform())


def local_maxima(points: Tensor, values: Tensor, count: int) -> Tensor:
    """The rows of the highest `count` points that are higher than all their nearest neighbours."""
    compared = min(MAX_COMPARED, int(values.isfinite().sum()))
    order = values.argsort(descending=True)[:compared]
    compressed = points[order].asinh().float()  # so that one huge coordinate does not decide a distance
    distances = torch.cdist(compressed, compressed)
    neighbour_ranks = distances.topk(min(NEIGHBOURS + 1, compared), largest=False).indices
    is_highest = neighbour_ranks.amin(1) >= torch.arange(compared, device=CPU)
    return order[is_highest][:count]


def axis_scan(peak: Peak, axis: int, is_bounded: bool, count: int, generator: torch.Generator) -> Tensor:
    """Points in order along one axis through a peak: evenly between two bounds, or else far out on both sides."""
    jitter = torch.rand(count, generator=generator, dtype=torch.float64, device=CPU)
    u = (torch.arange(count, device=CPU) + jitter) / count
    points = peak.x.repeat(count, 1)
    if is_bounded:
        points[:, axis] = u.logit()
        return points
    std = peak.frame[axis].norm().item()
    scale = max(peak.x[axis].abs().item(), SCAN_WIDTH * std, 1.0)
    points[:, axis] = peak.x[axis] + scale * cauchy(u) / CAUCHY_SCALE
    return points


def count_maxima(values: Tensor) -> int:
    """How often the log-densities of a scan turn from rising to falling."""
    rises = values.diff().nan_to_num(0.0)
    is_notable = rises.abs() > LEVEL_ABSOLUTE + LEVEL_RELATIVE * values[1:].abs()
    signs = rises.sign()[is_notable]
    return int((signs.diff() < 0).sum())


def with_random_signs(scan: Tensor, axis: int, generator: torch.Generator) -> Tensor:
    """With a few of the other coordinates negated, since an alias often differs by a phase."""
    chance = min(0.5, FLIPS / scan.shape[1])
    is_flipped = torch.rand(scan.shape, generator=generator, device=CPU) < chance
    is_flipped[:, axis] = False
    return torch.where(is_flipped, -scan, scan)


def mirror_images(x: Tensor) -> Tensor:
    """x with each sign flipped, with all of them, and with each pair of coordinates swapped or flipped together."""
    dim = len(x)
    pairs = torch.triu_indices(dim, dim, 1, device=CPU).T[:MAX_MIRRORED_PAIRS]
    copies = x.repeat(len(pairs), 1)
    one_flipped = x * (1 - 2 * torch.eye(dim, device=CPU))
    pair_swapped = copies.scatter(1, pairs, x[pairs.flip(1)])
    pair_flipped = copies.scatter(1, pairs, -x[pairs])
    return torch.cat([one_flipped, -x[None], pair_swapped, pair_flipped])


# Quasi-Newton ascent of a log-density from many starts at once, by finite differences.
#
# Each climber carries a frame F, whose columns are about one standard deviation long: F F' stands for the inverse
# Hessian. Differences along the columns give the slope and rescale them, so parameters of very different sizes need no
# care. BFGS updates in product form (Brodlie, Gourlay and Greenstadt, 1973) turn them along the ridges.
#
# The safeguards and their limits are dqmc's own.

# The line search tries these multiples of the quasi-Newton step, all in one call.
STRIDES = (1 / 64, 1 / 8, 0.4, 1.0, 2.5, 12.0)
BASE_ITERATIONS, ITERATIONS_PER_DIMENSION = 100, 4
# Only as many climbers move as could each make this many more iterations. The highest come first.
RESERVED_ITERATIONS = 8
# On a cliff, a difference says that a column is too long, but not by how much. So one iteration's factor is bounded.
MIN_SCALE, MAX_SCALE = 0.03, 4.0
# Second differences below this share of the log-density are rounding.
ROUNDING = 1e-14
# Assumed between two walls of zero density. It shortens the column by a factor of 4.
WALLED_CURVATURE = 16.0
# BFGS is skipped unless the curvature along the last step is in this range, and all scales exceed MIN_TRUSTED_SCALE.
MIN_CURVATURE, MAX_CURVATURE, MIN_TRUSTED_SCALE = 1e-6, 1e4, 0.1
# A climber that cannot rise on a STEEP slope has too long a frame, and divides it by STUCK_DIVISOR.
STEEP, STUCK_DIVISOR = 3, 8
# It has converged after PATIENCE iterations in a row that gain under MIN_GAIN, and rescale by under SETTLED_SCALE.
PATIENCE, MIN_GAIN, SETTLED_SCALE = 3, 2e-3, 2


def climb(
    log_density: LogDensity, starts: Tensor, values: Tensor, frame: Tensor, calls: int, known: Sequence[Peak] = ()
) -> list[Peak]:
    """Take `starts` (n, dim), with log-densities `values` (n,), uphill within `calls` evaluations.

    All begin with the same `frame`. Those that reach a `known` peak, or the best climber's, are left out.
    """
    count, dim = starts.shape
    climbers = _Climbers(starts, values, frame)
    iteration_calls = 2 * dim + len(STRIDES)
    for _ in range(BASE_ITERATIONS + ITERATIONS_PER_DIMENSION * dim):
        affordable = max(calls // (RESERVED_ITERATIONS * iteration_calls), 1)
        active = climbers.still_climbing()[:affordable]
        calls -= len(active) * iteration_calls
        if not len(active) or calls < 0:
            break
        climbers.iterate(log_density, active)
        climbers.mark_duplicates(known)
    return [climbers.peak(row) for row in range(count) if not climbers.is_duplicate[row]]


class _Climbers:
    """A row for each climber: `x` (n, dim), its log-density `value` (n,), and `frames` (n, dim, dim).

    steps, slopes   the last step, and the slope where it began, both (n, dim) and in the frame's coordinates
    idle            the iterations in a row that gained nothing
    """

    def __init__(self, starts: Tensor, values: Tensor, frame: Tensor) -> None:
        count = len(starts)
        self.x, self.value = starts.clone(), values.clone()
        self.frames = frame.repeat(count, 1, 1)
        self.steps, self.slopes = torch.zeros_like(starts), torch.zeros_like(starts)
        self.idle = torch.zeros(count, dtype=torch.long, device=CPU)
        self.is_duplicate = torch.zeros(count, dtype=torch.bool, device=CPU)

    def peak(self, row: int) -> Peak:
        return Peak(self.x[row], self.value[row].item(), self.frames[row])

    def still_climbing(self) -> Tensor:
        """Their rows, the highest first."""
        rows = ((self.idle < PATIENCE) & ~self.is_duplicate).nonzero().flatten()
        return rows[self.value[rows].argsort(descending=True)]

    def iterate(self, log_density: LogDensity, rows: Tensor) -> None:
        """F becomes F U, for the BFGS factor U. Then x gains a stride times F g, for the new frame's slope g."""
        x, value = self.x[rows], self.value[rows]
        slope, scale = _slope_and_scale(log_density, x, value, self.frames[rows])
        update = _bfgs_factor(self.steps[rows], self.slopes[rows] - slope, scale)
        frames = self.frames[rows] @ update
        slope = (slope[:, None] @ update)[:, 0].nan_to_num(0.0, 0.0, 0.0)

        stride, reached = _line_search(log_density, x, value, _apply(frames, slope))
        step = stride[:, None] * slope
        self.x[rows] = x + _apply(frames, step)
        self.value[rows], self.steps[rows], self.slopes[rows] = reached, step, slope

        is_stuck = (stride == 0) & (slope.norm(dim=1) > STEEP)
        frames[is_stuck] /= STUCK_DIVISOR
        self.frames[rows] = frames

        is_scaled = ((scale > 1 / SETTLED_SCALE) & (scale < SETTLED_SCALE)).all(1)
        is_idle = is_scaled & (reached - value < MIN_GAIN) & ~is_stuck
        self.idle[rows] = torch.where(is_idle, self.idle[rows] + 1, 0)
        sizes = torch.cat([self.x, self.frames.flatten(1)], 1).abs().nan_to_num(math.inf)
        self.idle[(sizes > DIVERGED).any(1)] = PATIENCE

    def mark_duplicates(self, known: Sequence[Peak]) -> None:
        """Those beside a known peak and not much higher, or within a standard deviation of an idle best climber."""
        for peak in known:
            self.is_duplicate |= (peak.distance(self.x) < SAME_PEAK) & (self.value < peak.value + 1)
        best = int(self.value.argmax())
        if self.idle[best] and not self.is_duplicate[best]:
            self.is_duplicate |= self.peak(best).distance(self.x) < 1
            self.is_duplicate[best] = False


def _apply(frames: Tensor, y: Tensor) -> Tensor:
    """F y for each climber, (n, dim)."""
    return (frames @ y[:, :, None])[:, :, 0]


def _slope_and_scale(log_density: LogDensity, x: Tensor, value: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
    """The slope along each column, and the factor that would make it one standard deviation long. Both are (n, dim).

    With ahead and behind the changes of log p at x plus and minus h times the column:

        slope = (ahead - behind) / (2 h),    curvature = |ahead + behind| / h^2,    scale = curvature^(-1/2)
    """
    h = DIFFERENCE_STEP
    offsets = h * torch.cat([frames.mT, -frames.mT], dim=1)
    neighbours = (x[:, None] + offsets).flatten(0, 1)
    changes = log_density(neighbours).view(len(x), -1) - value[:, None]
    ahead, behind = changes.chunk(2, 1)
    slope = (ahead - behind) / (2 * h)
    curvature = (ahead + behind).abs() / h**2

    # Beside a wall of zero density, the open side alone gives the scale, and no step leads into the wall.
    is_walled = ~curvature.isfinite()
    open_side = torch.maximum(ahead, behind)
    one_sided_slope = torch.where(ahead > behind, 1, -1) * open_side.clamp(min=0) / h
    one_sided_curvature = (2 * open_side.abs() / h**2).nan_to_num(posinf=WALLED_CURVATURE)
    slope = torch.where(is_walled, one_sided_slope, slope)
    curvature = torch.where(is_walled, one_sided_curvature, curvature)

    curvature = torch.maximum(curvature, ROUNDING * value.abs()[:, None] / h**2)
    return slope, curvature.rsqrt().clamp(MIN_SCALE, MAX_SCALE)


def _bfgs_factor(step: Tensor, slope_fall: Tensor, scale: Tensor) -> Tensor:
    """U = diag(scale) (I + s t'), (n, dim, dim), from the last step and the fall of the slope over it, (n, dim) each.

    In the rescaled frame these are s and y. U U' is then the BFGS update of the inverse Hessian diag(scale)^2, for

        t = s / sqrt((s . y) (s . s)) - y / (s . y)

    Where s . y says nothing reliable, t is 0, and the frame is only rescaled.
    """
    s = step / scale
    y = slope_fall * scale
    sy = (s * y).sum(1, keepdim=True)
    ss = s.square().sum(1, keepdim=True)
    is_curved = (sy > MIN_CURVATURE * ss) & (sy < MAX_CURVATURE * ss)
    is_reliable = is_curved & (scale > MIN_TRUSTED_SCALE).all(1, keepdim=True)
    t = torch.where(is_reliable, s / (sy * ss).sqrt() - y / sy, 0.0)
    identity = torch.eye(s.shape[1], dtype=s.dtype, device=CPU)
    return scale[:, :, None] * (identity + s[:, :, None] * t[:, None])


def _line_search(log_density: LogDensity, x: Tensor, value: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """The last of 0 and the STRIDES up to which log p rises all the way, and log p there. Both are (n,).

    Stopping at the first fall keeps a climber on its own hill.
    """
    strides = x.new_tensor([0, *STRIDES])
    trials = x[:, None] + strides[1:, None] * direction[:, None]
    trial_values = log_density(trials.flatten(0, 1)).view(len(x), -1)
    values = torch.cat([value[:, None], trial_values], dim=1)
    has_always_risen = (values.diff(dim=1) > 0).long().cumprod(1)
    taken = has_always_risen.sum(1)
    return strides[taken], values.gather(1, taken[:, None])[:, 0]
