"""Where to look for a peak: far and wide, along an axis, or at the mirror images of a known one."""

import math

import torch
from torch import Tensor

from dqmc.apps.posteriors.peaks import Peak
from dqmc.samplers import BlockedSobol
from dqmc.samplers.streams import Seed
from dqmc.transfers import CPU

CAUCHY_SCALE = 3.0
NEIGHBOURS, MAX_COMPARED = 8, 1536
MAX_MIRRORED_PAIRS = 2048
# A scan's Cauchy scale is at least this many of the peak's standard deviations.
SCAN_WIDTH = 10
# A smaller change of the log-density along a scan, absolute plus relative, is neither a rise nor a fall.
LEVEL_ABSOLUTE, LEVEL_RELATIVE = 0.01, 1e-5
# The mean number of a scan point's coordinates whose sign is flipped.
FLIPS = 2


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
