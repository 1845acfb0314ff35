"""Whether a density's mass is finite, from walks away from its peak. The rules are dqmc's own heuristics.

At a distance r, a factor of 10 in r holds a mass of about p r^k: k = 1 in a tube of fixed width, and k = d in a cone in
d dimensions. If that has not begun to fall where float64 ends, the density is improper. The walks go:

    along each axis, in a tube       a parameter that nothing bounds, on one side or on both
    in a few directions, in a cone   separated data, or tails that fall too slowly
    along the longest ridge          parameters of which only a combination is known

A bounded parameter's logarithm or logit ends much sooner, and there the density itself must fall.

Each place is judged by two points, on opposite sides of the walk. So the neck of a funnel, which is high but holds no
mass, does not count.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy

import torch
from torch import Tensor

from dqmc.apps.posteriors.peaks import DIFFERENCE_STEP, IMPROPER, NEGLIGIBLE, Peak
from dqmc.apps.posteriors.target import OutOfCalls, Target
from dqmc.errors import DqmcError
from dqmc.transfers import CPU

# The walks may take the calls that are left, over this.
CALLS_DIVISOR = 8
STRIDE = 10.0
# Where a walk ends: on an axis or in a cone, in a logarithm, and on a ridge, in the ridge's widths.
END, LOG_END, RIDGE_END = 1e18, 300.0, 1e12
# A ridge that rounding hides before this distance shows nothing.
MIN_RIDGE_END = 1e6
# A tube's radius, in standard deviations, and at least that share of the peak's position. A cone's, in its length.
TUBE, MIN_TUBE, CONE = 0.1, 1e-6, 1e-3
CONES, NEWTON_STEPS = 4, 2
# A smaller fall of the log-mass in a stride, or of the log-density in LOG_STRIDE, is none.
LEVEL, LOG_STRIDE = 1e-3, 10.0
# In a logarithm or a logit: how far before a bound's rounding the last place lies, and the last that is exact.
LAST, LAST_EXACT = 2.0, 14.0
# The two points of a place differ by less than this, unless the density is rough there, or only rounding.
ROUGH = 2.0


def check_proper(target: Target, peak: Peak, generator: torch.Generator) -> None:
    """Refuse a density that has no finite mass. Errors of log_prob so far out are of no interest, and are not kept."""
    probe = copy(target)
    probe.budget = target.calls + target.left // CALLS_DIVISOR
    with suppress(OutOfCalls):
        walks = _Walks(probe, peak, generator)
        if walks.to_bounds() or walks.along_axes() or walks.in_cones() or walks.along_the_ridge():
            raise DqmcError(IMPROPER)
    target.calls = probe.calls


class _Walks:
    """Each kind of walk says whether one of them has found mass without end."""

    def __init__(self, target: Target, peak: Peak, generator: torch.Generator) -> None:
        self.target, self.peak = target, peak
        self.edges = target.box.edges(torch.float64)
        self.is_open = torch.ones(target.dim, dtype=torch.bool, device=CPU)
        self.is_open[[edge.axis for edge in self.edges]] = False
        normals = torch.randn(CONES + 1, target.dim, generator=generator, dtype=torch.float64, device=CPU)
        units = normals / normals.norm(dim=1, keepdim=True)
        self.across, self.directions = units[0], units[1:] @ peak.frame.T
        self.tube = TUBE * peak.frame @ self.across + MIN_TUBE * (1 + peak.x.abs()) * self.across

    def to_bounds(self) -> bool:
        """Two exact places show that the density does not fall, and a last one that it has no peak beyond them."""
        ends = {(edge.axis, sign): LOG_END for edge in self.edges for sign in (-1, 1)}
        ends |= {(edge.axis, edge.sign): min(edge.depth, LOG_END) for edge in self.edges}
        if not ends:
            return False
        places = self.peak.x.repeat(3, len(ends), 1)
        tubes = self.tube.repeat(3, len(ends), 1)
        for row, ((axis, sign), end) in enumerate(ends.items()):
            tubes[:, row, axis] = MIN_TUBE  # a level axis has no meaningful width
            places[:, row, axis] = sign * (end - places.new_tensor([LAST_EXACT + LOG_STRIDE, LAST_EXACT, LAST]))
        inner, outer, last = self._levels(places.flatten(0, 1), tubes.flatten(0, 1)).chunk(3)
        is_before_peak = [bool(sign * self.peak.x[axis] > end - LAST) for (axis, sign), end in ends.items()]
        is_plateau = (outer < inner + ROUGH) & (last > -NEGLIGIBLE)
        is_highest = (last > -ROUGH) | torch.tensor(is_before_peak, device=CPU)
        never_falls = inner.isfinite() & (outer > inner - LEVEL) & (last > outer - ROUGH)
        return bool((never_falls & (is_plateau | is_highest)).any())

    def along_axes(self) -> bool:
        axes = self.peak.frame.norm(dim=1).diag()[self.is_open]
        return self._walk(torch.cat([axes, -axes]))

    def in_cones(self) -> bool:
        """One leads on from the origin through the peak, where a climb on separated data has stopped."""
        directions = torch.cat([self.peak.x[None], self.directions]) * self.is_open
        lengths = self.peak.distance(self.peak.x + directions)
        usable = (lengths > 0) & lengths.isfinite()
        return self._walk(directions[usable] / lengths[usable, None], is_cone=True)

    def along_the_ridge(self) -> bool:
        turn, widths, _ = torch.linalg.svd(self.peak.frame)
        longest, *others = (turn * widths).T
        end = RIDGE_END * widths[-1].item()
        if not others or end < max(MIN_RIDGE_END, STRIDE**3 * widths[0].item()):
            return False
        across = torch.stack(others)

        def onto_the_ridge(places: Tensor) -> Tensor:
            """Newton steps across it, with the peak's curvature."""
            for _ in range(NEWTON_STEPS):
                neighbours = places[:, None] + DIFFERENCE_STEP * torch.cat([across, -across])
                ahead, behind = self.target(neighbours.flatten(0, 1)).view(len(places), -1).chunk(2, 1)
                places = places + ((ahead - behind) / (2 * DIFFERENCE_STEP)).nan_to_num(0.0, 0.0, 0.0) @ across
            return places

        return self._walk(torch.stack([longest, -longest]), end, corrected=onto_the_ridge)

    def _walk(
        self,
        steps: Tensor,
        end: float = END,
        is_cone: bool = False,
        corrected: Callable[[Tensor], Tensor] = lambda places: places,
    ) -> bool:
        """From the peak along `steps` (walks, dim), each one standard deviation long.

        A walk stops as soon as its mass is negligible, so an ordinary density is never called far out. It also stops on
        a floor far below the peak, as of log(p + 1e-300), which stands for zero.
        """
        log_gain = (int(self.is_open.sum()) if is_cone else 1) * math.log(STRIDE)
        levels = steps.new_zeros(len(steps))
        log_volume = 0.0
        while len(steps):
            log_volume += log_gain
            places = corrected(self.peak.x + STRIDE * steps)
            steps = places - self.peak.x
            lengths = steps.norm(dim=1)
            offsets = torch.where(self.is_open & is_cone, CONE * lengths[:, None] * self.across, self.tube)
            before, levels = levels, self._levels(places, offsets)
            is_floor = (levels < -NEGLIGIBLE) & (levels > before - LEVEL)
            matters = (levels + log_volume > -NEGLIGIBLE) & ~is_floor
            if (matters & (lengths >= end) & (levels + log_gain > before - LEVEL)).any():
                return True
            goes_on = matters & (lengths > 0) & (lengths < end)
            steps, levels = steps[goes_on], levels[goes_on]
        return False

    def _levels(self, places: Tensor, offsets: Tensor) -> Tensor:
        """The lower log-density of the two points of each place, less the peak's. It is -inf where they are rough."""
        one, other = self.target(torch.cat([places + offsets, places - offsets])).chunk(2)
        return torch.where((one - other).abs() < ROUGH, torch.minimum(one, other) - self.peak.value, -math.inf)
