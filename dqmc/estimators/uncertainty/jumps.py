"""The error that lies at a jump of f, such as an indicator's.

Among even points only one or two lie close to a jump, and they may fall on the same side in every replicate. Their
number on the other side is then a small Poisson count, which the replicates' spread misjudges.
"""

import torch
from torch import Tensor

NEIGHBOURS = 8
# A gap between sorted values is a jump if it is this many times the span of its neighbours on either side.
ISOLATION = 30.0
# Added in quadrature, this many points' worth makes a t interval hold a Poisson mean at any count.
POINTS_AT_A_JUMP = 1.3


def jump_sizes(values: Tensor, weights: Tensor) -> Tensor:
    """The largest jump of w f in each column, from f and w at a sample of points, both (points, components)."""
    values, order = values.sort(dim=0)
    weights, count = weights.gather(0, order), len(values)
    if count < 2 * NEIGHBOURS:
        return values.new_zeros(values.shape[1])
    index = torch.arange(count - 1, device=values.device)
    gaps = values[1:] - values[:-1]
    below = values[:-1] - values[(index - NEIGHBOURS).clamp(min=0)]
    above = values[(index + 1 + NEIGHBOURS).clamp(max=count - 1)] - values[1:]
    # Both sides have points at the jump, so its weight is at most the smaller of their largest weights.
    at_jump = torch.minimum(weights.cummax(0).values[:-1], weights.flip(0).cummax(0).values.flip(0)[1:])
    return (gaps * at_jump * (gaps > ISOLATION * torch.maximum(below, above))).amax(0)
