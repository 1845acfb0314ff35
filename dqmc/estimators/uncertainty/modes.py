"""Samples that change their mode between two step counts.

A level correction f(fine) - f(coarse) is usually tiny. Now and then the two samples end in different modes, and it is
as large as the distance between those. A level's few points may all miss that, so its allowance expects it.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dqmc.estimators.uncertainty.influence import TailSummary
from dqmc.estimators.uncertainty.jumps import ISOLATION, NEIGHBOURS, largest_jump

# A density is judged by the widths of this many bins of equal probability: deciles.
BINS = 10


def with_changes_of_mode(
    corrections: Sequence[TailSummary], coarse_steps: Sequence[int], distance: Tensor
) -> list[TailSummary]:
    """The summaries of the level corrections, coarsest first, each with a jump of at least J sqrt(min(m_l, 1)).

    J (C,) is the `distance` between f's modes, or the largest jump that any correction has met. The first correction
    changes mode with a probability of at most p = (its standard deviation / J)^2 + 1 / N_1. That probability is taken
    to fall like one over the coarse step count k_l, as a first-order solver's error does. So level l expects

        m_l = p N_l k_1 / k_l

    changes among its N_l points. A field needs none of this, since its components share what they have met.
    """
    size = torch.stack([distance, *(correction.jump for correction in corrections)]).amax(0)
    first = corrections[0]
    p = (first.deviation / size).square().nan_to_num(0.0, 0.0) + 1 / first.count
    widened = []
    for correction, steps in zip(corrections, coarse_steps, strict=True):
        m = p * correction.count * coarse_steps[0] / steps
        widened.append(correction.with_jump(size * m.clamp(max=1).sqrt()))
    return widened


def distance_between_modes(values: Tensor) -> Tensor:
    """For each column of a representative sample of f, (points, C), the distance between two modes; 0 if it has one.

    Two modes may show as a gap, as an atom at one end, or as a valley in the density. Chance wiggles lie closer than a
    standard deviation.
    """
    ordered = values.sort(dim=0).values
    deviation = values.std(0, correction=0)
    found = [_across_gap(ordered, deviation)]
    if len(values) // BINS >= NEIGHBOURS:
        found.append(_from_atom(ordered - ordered[0]))
        found.append(_from_atom((ordered[-1] - ordered).flip(0)))
        found.append(_across_valley(ordered, deviation))
    return torch.stack(found).amax(0)


def _across_gap(ordered: Tensor, deviation: Tensor) -> Tensor:
    """The largest jump. A rare mode's own points lie far apart, so a wide gap counts even if it is less isolated."""
    inner = ordered[1:-1]  # too few samples are like a lone outermost one for any to change mode
    weights = torch.ones_like(inner)
    isolated = largest_jump(inner, weights)
    wide = largest_jump(inner, weights, isolation=1)
    return torch.maximum(isolated, wide * (wide > deviation))


def _from_atom(offsets: Tensor) -> Tensor:
    """The mean distance of the other values from an atom, given all distances from one end, (points, C) and rising.

    Ties that fill a bin, as on dry days, are a mode of their own unless the other values begin right at them. With the
    other distances d_1 <= d_2 <= ..., that takes d_1 > (d_9 - d_1) / 2. A tie is evidence in itself, so this asks for
    a far narrower gap than a jump has.
    """
    points = len(offsets)
    ties = (offsets == 0).sum(0, keepdim=True)
    nearest = offsets.gather(0, ties.clamp(max=points - 1))[0]
    further = offsets.gather(0, (ties + NEIGHBOURS).clamp(max=points - 1))[0]
    is_apart = (ties[0] >= points // BINS) & (ISOLATION * nearest > further - nearest)
    return is_apart * offsets.sum(0) / (points - ties[0]).clamp(min=1)


def _across_valley(ordered: Tensor, deviation: Tensor) -> Tensor:
    """The distance between two peaks of the density, (C,), from the sorted values (points, C).

    Bins of equal probability are narrow where the density is high. So each inner bin is tried as a valley, with the
    narrowest bin on each side as a peak. There are two modes if the valley and both outermost bins are wider than both
    peaks, by more than chance, and the peaks lie over a standard deviation apart.
    """
    points = len(ordered)
    edges = ordered[torch.linspace(0, points - 1, BINS + 1, device=ordered.device).long()]
    widths = edges.diff(dim=0)  # (BINS, C)
    by_chance = 1 + math.sqrt(2 / (points // BINS))  # one standard error of a ratio of two widths
    distance = torch.zeros_like(deviation)
    for valley in range(2, BINS - 2):
        left_width, left = widths[:valley].min(0, keepdim=True)
        right_width, right = widths[valley + 1 :].min(0, keepdim=True)
        wider_peak = torch.maximum(left_width, right_width)[0]
        has_two_peaks = widths[[0, valley, -1]].amin(0) > wider_peak * by_chance
        apart = (edges.gather(0, right + valley + 1) - edges.gather(0, left))[0]
        distance = torch.maximum(distance, has_two_peaks * apart * (apart > deviation))
    return distance
