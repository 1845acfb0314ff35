"""Quasi-Newton ascent of a log-density from many starts at once, by finite differences.

Each climber carries a frame F, whose columns are about one standard deviation long: F F' stands for the inverse
Hessian. Differences along the columns give the slope and rescale them, so parameters of very different sizes need no
care. BFGS updates in product form (Brodlie, Gourlay and Greenstadt, 1973) turn them along the ridges.

The safeguards and their limits are dqmc's own.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dqmc.apps.posteriors.peaks import DIFFERENCE_STEP, DIVERGED, SAME_PEAK, LogDensity, Peak
from dqmc.transfers import CPU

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
