"""Looking for all of a density's peaks: far and wide, and then around the heaviest."""

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.uncertainty.rounding import refuse_sentinel
from dqmc.fitting.climbing import IMPROPER, Peak, climb, dispersed, distinct, has_escaped, hilltops, polished, weighty
from dqmc.fitting.target import Target
from dqmc.samplers import BlockedSobol
from dqmc.samplers.streams import Seed, spawn

SCOUTS, LOCAL_SCOUTS = 8192, 1024
STARTS, RANDOM_STARTS, ROUNDS = 6, 4, 8
# The share of the way to a peak over which a scout's slope is taken.
STEP = 0.02
SEARCH_SHARE = 0.4
POLISHED = 4


def power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1


def find_peaks(target: Target, seed: Seed) -> list[Peak]:
    dim, budget = target.dim, int(SEARCH_SHARE * target.budget)
    scouts = dispersed(BlockedSobol().points(power_of_two(min(SCOUTS, budget / 4)), dim, spawn(seed, 0)).uniform())
    values = target(scouts)
    alive = values.isfinite().nonzero().flatten()
    if not len(alive):
        raise DqmcError(
            f"log_prob is finite at only 0 of {len(scouts):,} starting points. Describe its support with constraints=, "
            "or shift the parameters so that it lies near the origin."
        )
    refuse_sentinel((values - target.box.log_det(scouts)).float().double())  # without the subtraction's rounding
    # The highest points may all lie on one broad hill, so some starts are taken as they come.
    rows = torch.cat([hilltops(scouts, values, STARTS), alive[:RANDOM_STARTS]]).unique()
    found = climb(target, scouts[rows], values[rows], torch.eye(dim).to(scouts), target.left // 5)
    if has_escaped(max(found, key=lambda peak: peak.value)):
        raise DqmcError(IMPROPER)
    peaks = _other_hills(target, scouts[alive], values[alive], _with_new(target, [], found), budget)
    if not peaks:
        return []

    # Modes that are close together on their own scale look like one from afar.
    main, count = weighty(peaks)[0], power_of_two(min(LOCAL_SCOUTS, budget / 16))
    scouts = main.x + dispersed(BlockedSobol().points(count, dim, spawn(seed, 1)).uniform()) @ main.frame.T
    return weighty(_other_hills(target, scouts, target(scouts), peaks, budget, main.frame))


def _other_hills(
    target: Target, scouts: Tensor, values: Tensor, peaks: list[Peak], budget: int, frame: Tensor | None = None
) -> list[Peak]:
    """A scout whose density falls on the way to the nearest known peak may stand on another hill, however far down."""
    frame = torch.eye(target.dim).to(scouts) if frame is None else frame
    for _ in range(ROUNDS):
        if not peaks or not len(scouts) or target.calls + len(scouts) > budget:
            break
        nearest = torch.stack([peak.distance(scouts) for peak in peaks]).argmin(0)
        nearer = torch.lerp(scouts, torch.stack([peak.x for peak in peaks])[nearest], STEP)
        is_elsewhere = target(nearer) < values - 1e-3 - 1e-6 * values.abs()
        scouts, values = scouts[is_elsewhere], values[is_elsewhere]
        if not len(scouts):
            break
        rows = hilltops(torch.linalg.solve(frame, (scouts - scouts[values.argmax()]).T).T, values, STARTS)
        before, found = len(peaks), climb(target, scouts[rows], values[rows], frame, target.left // 16, peaks)
        peaks, values = _with_new(target, peaks, found), values.index_fill(0, rows, -torch.inf)
        if len(peaks) == before:
            break
    return peaks


def _with_new(target: Target, peaks: list[Peak], found: list[Peak]) -> list[Peak]:
    new = [peak for peak in distinct(found) if all(other.distance(peak.x[None]) > 1.5 for other in peaks)]
    for number, peak in enumerate(new):
        is_promising = number < POLISHED and all(peak.value > other.value - 50 - 5 * target.dim for other in peaks)
        for _ in range(3 * is_promising):
            if target.dim**2 * 8 > target.left:
                break
            peak, before = polished(target, peak), peak
            if abs(peak.log_mass - before.log_mass) < 0.1:
                break
        peaks = [*peaks, peak]
    return distinct(peaks)
