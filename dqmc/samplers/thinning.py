"""A part of a series that stands for all of it."""

import numpy as np


def thinned(count: int, most: int) -> list[int]:
    """Up to `most` of `count` positions: 0, and one at random from each later stretch. It is always the same choice.

    An even stride could fall in step with the series, and take only the midnights of 6-hourly data.
    """
    edges = np.linspace(0, count, min(count, most) + 1).round().astype(int)
    return [0, *np.random.default_rng(0).integers(edges[1:-1], edges[2:]).tolist()]
