"""The samples that a run keeps, in bounded memory, for a threshold that may not be known until the run ends.

A sample's id is a uniform random number. Among the samples above any threshold, those with the k smallest ids are
therefore a fair selection. A sample can be among them only if fewer than k others have both a higher score and a
smaller id. Of N samples, about k (1 + log(N / k)) pass that test, however the work was cut up.
"""

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

# k is as many samples as fit in these bytes, within these bounds.
MAX_MEMBER_BYTES = 2**27
MIN_MEMBERS, MAX_MEMBERS = 16, 512


class Entry(NamedTuple):
    """One kept sample, on the host."""

    id: int
    score: float
    sample: Tensor


def capacity_for(sample: Tensor) -> int:
    """k, for samples of this size."""
    return min(max(MAX_MEMBER_BYTES // max(sample.nbytes, 1), MIN_MEMBERS), MAX_MEMBERS)


def pruned(entries: Iterable[Entry], floor: float = -math.inf) -> list[Entry]:
    """Those that may be members for some threshold from `floor` up."""
    candidates = [entry for entry in entries if entry.score > floor]
    if not candidates:
        return []
    candidates.sort(key=lambda entry: (-entry.score, entry.id))
    capacity = capacity_for(candidates[0].sample)
    kept = candidates[:capacity]
    smallest = [-entry.id for entry in kept]  # a heap of the k smallest ids so far, with the largest on top
    heapq.heapify(smallest)
    for entry in candidates[capacity:]:
        if entry.id < -smallest[0]:
            heapq.heapreplace(smallest, -entry.id)
            kept.append(entry)
    return kept


def selection(entries: Iterable[Entry], ids: set[int]) -> list[Entry]:
    """The fair selection among `ids`, which must name all the samples above some threshold."""
    chosen = sorted((entry for entry in entries if entry.id in ids), key=lambda entry: entry.id)
    return chosen[: capacity_for(chosen[0].sample)] if chosen else []
