"""A multistart search for all of a density's peaks, in three stages. Its rules are dqmc's own heuristics.

1. Cauchy points around the origin.
2. Cauchy points around the heaviest peak, in its own frame, since close modes look like one from afar.
3. The mirror images of each peak, and scans along the axes that have many maxima, for as long as new peaks appear.

Of each set of points, only the best few local maxima are climbed.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy

import torch
from torch import Tensor

from dqmc.apps.posteriors.peaks import (
    DIFFERENCE_STEP,
    IMPROPER,
    MAX_PEAKS,
    NEGLIGIBLE,
    SAME_PEAK,
    LogDensity,
    Peak,
    axis_scan,
    cauchy_points,
    climb,
    count_maxima,
    distinct,
    local_maxima,
    mirror_images,
    newton_step,
    significant,
    with_random_signs,
)
from dqmc.apps.posteriors.target import OutOfCalls, Target, power_of_two_below
from dqmc.devices import CPU
from dqmc.errors import DqmcError
from dqmc.estimators.densities import refuse_sentinel
from dqmc.samplers.points import Seed, spawn, torch_generator

# No new points are tried past this share of the fit's calls. A stage's points are at most that over its divisor.
SEARCH_SHARE = 0.4
WIDE_DIVISOR, LOCAL_DIVISOR, SCAN_DIVISOR = 4, 16, 16
WIDE_POINTS, LOCAL_POINTS, SCAN_POINTS = 8192, 1024, 256
# A climb takes at most the calls that are left, over its divisor.
FIRST_CLIMB_DIVISOR, LATER_CLIMB_DIVISOR, DEEP_CLIMB_DIVISOR = 5, 16, 20
STARTS, ARBITRARY_STARTS, MAX_ROUNDS = 6, 4, 8
# Below DEEP, a log-density's rounding hides its curvature over one standard deviation. It is then scaled to -SHALLOW.
DEEP, SHALLOW = -1e10, 1e4
# A point's slope is taken over this share of the way to a peak. A smaller fall, absolute plus relative, is rounding.
SLOPE_STEP, FALL_ABSOLUTE, FALL_RELATIVE = 0.02, 1e-3, 1e-6
# The highest REFINED_PEAKS of the new ones get Newton steps, until their log-mass changes by under SETTLED_LOG_MASS.
REFINED_PEAKS, MAX_NEWTON_STEPS, SETTLED_LOG_MASS = 4, 3, 0.1
# A Newton step is taken only if the calls that are left would pay for this many.
AFFORDABLE_STEPS = 8
# A peak gets none if it lies this far below another, in all and for each dimension.
HOPELESS_GAP, HOPELESS_GAP_PER_DIMENSION = 50, 5
# An axis with more maxima than this is rugged. It gets finer scans, until each maximum has this many of their points.
FEW_MAXIMA, FIRST_REFINEMENT, POINTS_PER_MAXIMUM = 8, 4, 8
# A rugged density must show no new peak for this many rounds.
QUIET_ROUNDS = 3
# The keys of the stages' streams.
WIDE, LOCAL, SCANS, WALKS = range(4)
UNSETTLED = (
    "The search for the density's peaks has not settled, so a mode may be missing, and no later diagnostic would show "
    "it. Raise max_evaluations, narrow the bounds, break any symmetry with an ordered constraint, or fit draws from a "
    "tempered or nested sampler."
)


def find_peaks(target: Target, seed: Seed) -> list[Peak]:
    """The peaks that matter, the heaviest first. The target gets a doubt if some may be missing."""
    peaks = _search_widely(target, spawn(seed, WIDE))
    if not peaks:
        return []
    peaks = _search_locally(target, peaks, spawn(seed, LOCAL))
    peaks, has_settled = _search_until_settled(target, peaks, torch_generator(seed, SCANS))
    check_proper(target, significant(peaks)[0], torch_generator(seed, WALKS))
    if not has_settled:
        target.doubts.append(UNSETTLED)
    return significant(peaks)


def _budget(target: Target) -> int:
    return int(SEARCH_SHARE * target.budget)


def _identity(target: Target) -> Tensor:
    return torch.eye(target.dim, dtype=torch.float64, device=CPU)


def _search_widely(target: Target, seed: Seed) -> list[Peak]:
    """Stage 1."""
    count = power_of_two_below(min(WIDE_POINTS, _budget(target) / WIDE_DIVISOR))
    points = cauchy_points(count, target.dim, seed)
    values = target(points)
    finite = values.isfinite().nonzero().flatten()
    if not len(finite):
        raise DqmcError(
            f"log_prob is finite at only 0 of {count:,} starting points. Describe its support with constraints=, "
            "or shift the parameters so that it lies near the origin."
        )
    users_values = values - target.box.log_det(points)
    refuse_sentinel(users_values.float().double())  # without the subtraction's rounding

    # The highest points may all lie on one broad hill, so some starts are taken as they come.
    rows = torch.cat([local_maxima(points, values, STARTS), finite[:ARBITRARY_STARTS]]).unique()
    if values.max() < DEEP:
        best = int(values.argmax())
        points[best] = _out_of_the_deep(target, points[best])
        values[best] = target(points[best][None])
    found = climb(target, points[rows], values[rows], _identity(target), target.left // FIRST_CLIMB_DIVISOR)
    peaks = _merged(target, [], found)
    return _with_other_basins(target, peaks, points[finite], values[finite], _identity(target))


def _out_of_the_deep(target: Target, x: Tensor) -> Tensor:
    """Climb a tempered copy of a density that is very low at `x`, until it no longer is."""
    for _ in range(MAX_ROUNDS):
        value = target(x[None])
        if not value < DEEP:
            break
        tempered = _tempered(target, temperature=-value / SHALLOW)
        (peak,) = climb(tempered, x[None], tempered(x[None]), _identity(target), target.left // DEEP_CLIMB_DIVISOR)
        x = peak.x
    return x


def _tempered(log_density: LogDensity, temperature: Tensor) -> LogDensity:
    return lambda points: log_density(points) / temperature


def _search_locally(target: Target, peaks: list[Peak], seed: Seed) -> list[Peak]:
    """Stage 2."""
    heaviest = significant(peaks)[0]
    count = power_of_two_below(min(LOCAL_POINTS, _budget(target) / LOCAL_DIVISOR))
    points = heaviest.x + cauchy_points(count, target.dim, seed) @ heaviest.frame.T
    return _with_other_basins(target, peaks, points, target(points), heaviest.frame)


def _search_until_settled(target: Target, peaks: list[Peak], generator: torch.Generator) -> tuple[list[Peak], bool]:
    """Stage 3. It also says whether the search has settled."""
    scan_sizes = _rugged_axes(target, significant(peaks)[0], generator)
    mirrored: set[Peak] = set()
    quiet_rounds = 0
    while quiet_rounds < (QUIET_ROUNDS if scan_sizes else 1):
        known = significant(peaks)
        heaviest = known[0]
        fresh = [peak for peak in known if peak not in mirrored][:STARTS]
        mirrored.update(fresh)
        groups = [mirror_images(peak.x) for peak in fresh]
        # A point is evaluated once for its value and once for its slope, and a scan's once more to count its maxima.
        calls = 2 * sum(map(len, groups)) + 3 * sum(scan_sizes.values())
        if target.calls + calls > _budget(target):
            return peaks, len(known) == 1 and not scan_sizes

        is_resolved = True
        for axis, size in scan_sizes.items():
            scan = axis_scan(heaviest, axis, axis in target.box.bounded, size, generator)
            if count_maxima(target(scan)) * POINTS_PER_MAXIMUM > size:
                scan_sizes[axis] = 2 * size
                is_resolved = False
            groups.append(with_random_signs(scan, axis, generator))
        for points in groups:
            values = target(points)
            rows = values.topk(min(len(values), LOCAL_POINTS)).indices
            peaks = _with_other_basins(target, peaks, points[rows], values[rows], heaviest.frame)
        is_quiet = is_resolved and mirrored.issuperset(significant(peaks))
        quiet_rounds = quiet_rounds + 1 if is_quiet else 0
    # Scans of one axis at a time cannot cover two.
    return peaks, len(significant(peaks)) < MAX_PEAKS and len(scan_sizes) <= 1


def _rugged_axes(target: Target, peak: Peak, generator: torch.Generator) -> dict[int, int]:
    """The axes with many maxima on a scan through `peak`, and the size of each one's next scan."""
    count = min(SCAN_POINTS, _budget(target) // (SCAN_DIVISOR * target.dim))
    if count <= 2:  # too few to show a maximum
        return {}
    sizes = {}
    for axis in range(target.dim):
        scan = axis_scan(peak, axis, axis in target.box.bounded, count, generator)
        if count_maxima(target(scan)) > FEW_MAXIMA:
            sizes[axis] = FIRST_REFINEMENT * count
    return sizes


def _with_other_basins(target: Target, peaks: list[Peak], points: Tensor, values: Tensor, frame: Tensor) -> list[Peak]:
    """The `peaks`, and those that climbs find from some of the `points` (n, dim), whose log-densities are `values`.

    A point whose density falls on the way to the nearest known peak may lie in another basin, however far down.
    """
    for _ in range(MAX_ROUNDS):
        if not peaks or not len(points) or target.calls + len(points) > _budget(target):
            break
        nearest = torch.stack([peak.distance(points) for peak in peaks]).argmin(0)
        tops = torch.stack([peak.x for peak in peaks])
        nearer = torch.lerp(points, tops[nearest], SLOPE_STEP)
        falls = target(nearer) < values - FALL_ABSOLUTE - FALL_RELATIVE * values.abs()
        points, values = points[falls], values[falls]
        if not len(points):
            break

        whitened = torch.linalg.solve(frame, (points - points[values.argmax()]).T).T
        rows = local_maxima(whitened, values, STARTS)
        found = climb(target, points[rows], values[rows], frame, target.left // LATER_CLIMB_DIVISOR, known=peaks)
        values = values.index_fill(0, rows, -torch.inf)  # so that no start is used twice
        count_before = len(peaks)
        peaks = _merged(target, peaks, found)
        if len(peaks) == count_before:
            break
    return peaks


def _merged(target: Target, peaks: list[Peak], found: list[Peak]) -> list[Peak]:
    """The `peaks`, and those of a climb's that are new. If the highest of all has diverged, there is no maximum."""
    if found and max([*peaks, *found], key=lambda peak: peak.value).has_diverged:
        raise DqmcError(IMPROPER)
    new = [peak for peak in distinct(found) if all(other.distance_to(peak) > SAME_PEAK for other in peaks)]
    gap = HOPELESS_GAP + HOPELESS_GAP_PER_DIMENSION * target.dim
    merged = list(peaks)
    for rank, peak in enumerate(new):
        is_promising = rank < REFINED_PEAKS and all(peak.value > other.value - gap for other in merged)
        merged.append(_refined(target, peak) if is_promising else peak)
    return distinct(merged)


def _refined(target: Target, peak: Peak) -> Peak:
    for _ in range(MAX_NEWTON_STEPS):
        if AFFORDABLE_STEPS * target.dim**2 > target.left:
            break
        log_mass = peak.log_mass
        peak = newton_step(target, peak)
        if abs(peak.log_mass - log_mass) < SETTLED_LOG_MASS:
            break
    return peak


# Whether a density's mass is finite, from walks away from its peak. The rules are dqmc's own heuristics.
#
# At a distance r, a factor of 10 in r holds a mass of about p r^k: k = 1 in a tube of fixed width, and k = d in a cone
# in d dimensions. If that has not begun to fall where float64 ends, the density is improper. The walks go:
#
#     along each axis, in a tube       a parameter that nothing bounds, on one side or on both
#     in a few directions, in a cone   separated data, or tails that fall too slowly
#     along the longest ridge          parameters of which only a combination is known
#
# A bounded parameter's logarithm or logit ends much sooner, and there the density itself must fall.
#
# Each place is judged by two points, on opposite sides of the walk. So the neck of a funnel, which is high but holds no
# mass, does not count.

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
