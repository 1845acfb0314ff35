"""Discontinuities of f, found as gaps between its sorted values.

Beside a jump, all replicates may put the same number of points on each side, and then agree on a wrong value.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

# A gap is a jump if it is ISOLATION times the span of this many neighbouring gaps, on both sides. The gaps of a smooth
# law are nearly independent exponentials, of which 5 in a million pass that test. Such a false jump is a small one.
NEIGHBOURS, ISOLATION = 8, 2
# A step function with a jump of h has a standard deviation of at most h / 2.
MIN_STEP_IN_DEVIATIONS = 2


def largest_jump(values: Tensor, weights: Tensor, isolation: float = ISOLATION) -> Tensor:
    """The largest jump of w f in each component, (C,), from f and w at a sample of points, both (points, C).

    With the sorted values f_1 <= f_2 <= ..., it is the largest w (f_(i+1) - f_i) over the isolated gaps, or else 0.
    """
    points = len(values)
    if points < 2 * NEIGHBOURS:
        return values.new_zeros(values.shape[1])
    f, order = values.T.contiguous().sort(dim=1)  # (C, points)
    w = weights.T.gather(1, order)
    gaps = f.diff(dim=1)
    is_isolated = gaps > isolation * _spans_beside(f, isolation)
    # Both sides have points at the jump, so its weight is at most the smaller of their largest weights.
    largest_below = w.cummax(1).values[:, :-1]
    largest_above = w.flip(1).cummax(1).values.flip(1)[:, 1:]
    w_at_jump = torch.minimum(largest_below, largest_above)
    return (gaps * w_at_jump * is_isolated).amax(1)


def _spans_beside(f: Tensor, isolation: float) -> Tensor:
    """For each gap of the sorted f (C, points), the wider span of its neighbours below and above, (C, points - 1)."""
    padded = pad(f[None], (NEIGHBOURS, NEIGHBOURS), mode="replicate")[0]
    spans = padded[:, NEIGHBOURS:] - padded[:, :-NEIGHBOURS]
    below = spans[:, : f.shape[1] - 1]
    above = spans[:, NEIGHBOURS + 1 :]
    beside = torch.maximum(below, above)
    # Any tail has a lone outermost point. Its gap counts only if it is also as large as a step's would be.
    outermost = [0, -1]
    step = MIN_STEP_IN_DEVIATIONS * f.std(1, keepdim=True)
    beside[:, outermost] = torch.maximum(beside[:, outermost], step / isolation)
    return beside
