"""Looking for all of a density's peaks: far and wide, and then around the heaviest."""

import torch

from dqmc.errors import DqmcError
from dqmc.estimators.uncertainty.rounding import refuse_sentinel
from dqmc.fitting.climbing import IMPROPER, Peak, climb, dispersed, distinct, has_escaped, hilltops, polished
from dqmc.fitting.target import Target
from dqmc.samplers import BlockedSobol
from dqmc.samplers.streams import Seed, spawn

SCOUTS, LOCAL_SCOUTS = 8192, 2048
HILLTOPS, RANDOM_STARTS, LOCAL_STARTS = 16, 12, 6
SEARCH_SHARE = 0.25
POLISHED = 4


def power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1


def find_peaks(target: Target, seed: Seed) -> list[Peak]:
    dim, budget = target.dim, int(SEARCH_SHARE * target.budget)
    scouts = dispersed(BlockedSobol().points(power_of_two(min(SCOUTS, budget / 3)), dim, spawn(seed, 0)).uniform())
    values = target(scouts)
    alive = values.isfinite().nonzero().flatten()
    if not len(alive):
        raise DqmcError(
            f"log_prob is finite at only 0 of {len(scouts):,} starting points. Describe its support with constraints=, "
            "or shift the parameters so that it lies near the origin."
        )
    refuse_sentinel(values - target.box.log_det(scouts))
    # The highest points may all lie on one broad hill, so some starts are taken as they come.
    rows = torch.cat([hilltops(scouts, values, HILLTOPS), alive[:RANDOM_STARTS]]).unique()
    found = climb(target, scouts[rows], values[rows], torch.eye(dim).to(scouts), target.left // 5)
    if has_escaped(max(found, key=lambda peak: peak.value)) and all(map(has_escaped, found)):
        raise DqmcError(IMPROPER)
    peaks = _finished(target, found)
    if not peaks:
        return []

    main = peaks[0]
    around = dispersed(
        BlockedSobol().points(power_of_two(min(LOCAL_SCOUTS, budget / 8)), dim, spawn(seed, 1)).uniform()
    )
    scouts = main.x + around @ main.frame.T
    values = target(scouts)
    rows = hilltops(around, values, LOCAL_STARTS + 1)
    rows = rows[around[rows].norm(dim=1) > 2][:LOCAL_STARTS]
    if not len(rows):
        return peaks
    starts, heights = (
        torch.cat([main.x[None], scouts[rows]]),
        torch.cat([values.new_tensor([main.value]), values[rows]]),
    )
    return _finished(target, climb(target, starts, heights, main.frame, target.left // 16), peaks)


def _finished(target: Target, found: list[Peak], known: list[Peak] | None = None) -> list[Peak]:
    peaks = known or []
    new = [peak for peak in distinct(found) if all(other.distance(peak.x[None]) > 1.5 for other in peaks)]
    for number, peak in enumerate(new):
        for _ in range(3 if number < POLISHED else 0):
            if target.dim**2 * 8 > target.left:
                break
            peak, before = polished(target, peak), peak
            if abs(peak.log_mass - before.log_mass) < 0.1:
                break
        peaks = [*peaks, peak]
    return distinct(peaks)
