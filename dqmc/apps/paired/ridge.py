"""Ridge regression at each grid point, y = offset + b . c + residual, from sums that are gathered in one pass.

The choice of the penalty is dqmc's own: see "The linear control" in docs/method.md.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

# The least penalty, as a share of each predictor's own sum of squares. It only settles collinear predictors.
MIN_RELATIVE_PENALTY = 1e-3
# For each example. It keeps the system solvable where a predictor never varied.
MIN_ABSOLUTE_PENALTY = 1e-9
# With fewer degrees of freedom than this, a point's own residuals say too little of its scale.
MIN_DEGREES_OF_FREEDOM = 2
# Points are solved in chunks whose matrices have at most this many values, which bounds their float64 copies.
MAX_CHUNK_VALUES = 2**22


class RidgeFit(NamedTuple):
    """`offset` and `residual_variance` are (points,), and `slopes` is (points, conditions).

    The variance is NaN where the examples are too few to tell it.
    """

    offset: Tensor
    slopes: Tensor
    residual_variance: Tensor


class NormalEquations:
    """The sums of p p', p y and y^2 at each point, for the predictors p = (1, c) and each channel's y.

    A channel's sums run over the examples in which it was observed. p p' is by far the largest, so the channels share
    one sum of it until they have a gap. `is_never_observed` is (channels, points); those points are no gap.
    """

    def __init__(self, is_never_observed: Tensor) -> None:
        self.is_never_observed = is_never_observed
        # Each is 0 until the first example gives it a shape.
        self.shared_pp: Any = 0  # (points, predictors, predictors)
        self.own_pp: dict[int, Any] = {}  # the same, for each channel that has had a gap
        self.py: Any = 0  # (channels, points, predictors)
        self.yy: Any = 0  # (channels, points)

    def add(self, p: Tensor, y: Tensor) -> None:
        """One example: `p` is (points, predictors), and `y` is (channels, points), with NaN where it is missing."""
        pp = p[:, :, None] * p[:, None]
        is_observed = ~y.isnan()
        has_gap = (~is_observed & ~self.is_never_observed).any(1)
        for channel in has_gap.nonzero()[:, 0].tolist():
            self.own_pp.setdefault(channel, self.shared_pp)
        for channel, own in self.own_pp.items():
            self.own_pp[channel] = own + pp * is_observed[channel, :, None, None]
        self.shared_pp = self.shared_pp + pp
        y_or_zero = y.nan_to_num(0.0).double()
        self.py = self.py + y_or_zero[..., None] * p
        self.yy = self.yy + y_or_zero**2

    def solve(self, channel: int, prior_variance: Tensor) -> RidgeFit:
        """`ridge_fit` of one channel at all points."""
        pp = self.own_pp.get(channel, self.shared_pp)
        size = max(MAX_CHUNK_VALUES // pp[0].numel(), 1)
        chunks = zip(pp.split(size), self.py[channel].split(size), self.yy[channel].split(size), strict=True)
        fits = [ridge_fit(pp_chunk.double(), py, yy, prior_variance) for pp_chunk, py, yy in chunks]
        residual_variance = torch.cat([fit.residual_variance for fit in fits])
        return RidgeFit(
            offset=torch.cat([fit.offset for fit in fits]),
            slopes=torch.cat([fit.slopes for fit in fits]),
            residual_variance=residual_variance.masked_fill(self.is_never_observed[channel], torch.nan),
        )


def ridge_fit(pp: Tensor, py: Tensor, yy: Tensor, prior_variance: Tensor) -> RidgeFit:
    """From the sums `pp` (points, predictors, predictors), `py` (points, predictors) and `yy` (points,).

    For the centred sums S over a point's n examples, and a diagonal penalty L,

        b(L) = (S_cc + L)^-1 S_cy
        s^2(L) = (S_yy - 2 b' S_cy + b' S_cc b) / (n - 1 - trace((S_cc + L)^-1 S_cc))

    The least penalty L_0 gives nearly least squares, and so the noise's variance. The fit takes

        L = L_0 + s^2(L_0) / prior_variance

    which is the posterior mean for slopes that are N(0, prior_variance) a priori. With the target's own variance there,
    one standard deviation of a predictor moves the target by about one of its own. A predictor that hardly varied at a
    point, as rain on a desert, then gets hardly any slope there.
    """
    # The first predictor is 1, so its products are the count and the plain sums.
    n = pp[:, 0, 0].clamp(min=1)
    c_sum, y_sum = pp[:, 0, 1:], py[:, 0]
    c_mean, y_mean = c_sum / n[:, None], y_sum / n
    s_cc = pp[:, 1:, 1:] - c_sum[:, :, None] * c_mean[:, None]
    s_cy = py[:, 1:] - y_sum[:, None] * c_mean
    s_yy = yy - y_sum * y_mean

    def slopes_and_variance(penalty: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.inv(s_cc + torch.diag_embed(penalty))
        b = (inverse @ s_cy[..., None])[..., 0]
        residual_squares = s_yy - 2 * (b * s_cy).sum(1) + (b[:, None] @ s_cc @ b[..., None])[:, 0, 0]
        degrees_of_freedom = n - 1 - (inverse * s_cc).sum((1, 2))
        variance = residual_squares.clamp(min=0) / degrees_of_freedom
        return b, variance.where(degrees_of_freedom >= MIN_DEGREES_OF_FREEDOM, torch.nan)

    least_penalty = MIN_RELATIVE_PENALTY * s_cc.diagonal(0, -2, -1).abs() + MIN_ABSOLUTE_PENALTY * n[:, None]
    _, noise_variance = slopes_and_variance(least_penalty)
    # Where the noise cannot be told, all the target's variance counts as noise.
    prior_penalty = (noise_variance / prior_variance).nan_to_num(nan=1.0, posinf=1.0)
    slopes, residual_variance = slopes_and_variance(least_penalty + prior_penalty[:, None])
    return RidgeFit(y_mean - (slopes * c_mean).sum(1), slopes, residual_variance)
