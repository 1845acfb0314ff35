"""Fields as a pointwise linear fit on their condition, plus a residual that the network models."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.paired.bounds import Bounds, BoundsTransform
from dqmc.devices import resident
from dqmc.errors import DqmcError
from dqmc.transport.flow import Coordinates

# A point's scale is at least this share of its channel's, or rare residuals there would be huge in the network's units.
MIN_SCALE_SHARE = 0.1
# Stands in for the variance of a channel that is fitted exactly, so that its scale is not 0.
EXACT_FIT_VARIANCE = 1e-12
# A field that varies in time by at most this share of its size is constant.
MAX_CONSTANT_VARIATION = 1e-6
# A condition counts as at most this many standard deviations from its mean, as the first rain after a drought may be.
MAX_STANDARDIZED = 100.0


@dataclass(frozen=True, eq=False)
class Regression(Coordinates):
    """At each grid point, for the network's y and the standardized condition c,

        x = intercept + slopes . c + scale y,    c = (condition - condition_mean) / condition_scale

    A missing condition counts as its mean. The fit is a ridge regression: see `ridge_fit`.

    Attributes:
        intercept: (channels, height, width). NaN where nothing was ever observed, and so is every sample.
        slopes: (channels, condition's channels, height, width).
        scale: (channels, height, width), the residual's standard deviation.
        condition_mean: (condition's channels, height, width).
        condition_scale: (condition's channels, 1, 1).
        bounds: The fields of each channel's `Bounds`. With them, x above stands for the free values.
        condition_reach: (condition's channels,), the largest `condition_distance` in training, if it was recorded.
        extends_edges: Whether y, where nothing was observed, is that of the nearest point where something was. Else it
            is 0, which a convolution cannot tell from the land's values, and so it halves the spread along a coast.
            Only checkpoints whose networks were trained on those zeros have False.
    """

    intercept: Tensor
    slopes: Tensor
    scale: Tensor
    condition_mean: Tensor
    condition_scale: Tensor
    bounds: Sequence[Mapping[str, Any]] | None = None
    condition_reach: Tensor | None = None
    extends_edges: bool = False

    @classmethod
    def fitted(
        cls, examples: Callable[[], Iterable[tuple[Tensor, Tensor]]], bounds: Sequence[Bounds] = ()
    ) -> "Regression":
        """From pairs of one field and its condition, each (channels, height, width).

        `examples()` is gone through three times, and never held in memory. Each channel is fitted at the times at which
        it was observed.
        """
        has_bounds = any(each != Bounds() for each in bounds)
        stored_bounds = [asdict(each) for each in bounds] if has_bounds else None
        to_free = BoundsTransform(stored_bounds).to_free if stored_bounds else lambda x: x
        mean, variance = _moments(to_free(x) for x, _ in examples())
        condition_mean, condition_scale = _standardization(condition for _, condition in examples())

        equations = NormalEquations(is_never_observed=mean.isnan().flatten(1))
        reach = torch.zeros_like(condition_scale.flatten())
        for x, condition in examples():
            c = ((condition - condition_mean) / condition_scale).nan_to_num(0.0)
            predictors = torch.cat([torch.ones_like(x[:1]), c])
            anomaly = (to_free(x) - mean).float()
            equations.add(predictors.flatten(1).T, anomaly.flatten(1))
            reach = reach.maximum(_root_mean_square(c))

        fits = [equations.solve(channel, own.nanmean().nan_to_num(0.0)) for channel, own in enumerate(variance)]
        offset, slopes, residual_variance = map(torch.stack, zip(*fits, strict=True))
        scale = _residual_scale(residual_variance, variance)
        return cls(
            intercept=(mean + offset.view_as(mean)).float(),
            slopes=slopes.mT.unflatten(2, mean.shape[1:]).float().contiguous(),
            scale=scale.view_as(mean).float(),
            condition_mean=condition_mean,
            condition_scale=condition_scale,
            bounds=stored_bounds,
            condition_reach=reach,
            extends_edges=True,
        )

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """y = (x - intercept - slopes . c) / scale, (n, channels, height, width). NaN only at an example's own gaps."""
        if self._bounds_transform is not None:
            x = self._bounds_transform.to_free(x)
        y = (x - self._fitted_mean(condition)) / _like(x, self.scale)
        if not self.extends_edges:
            return y.masked_fill(_like(x, self.intercept).isnan(), 0.0)
        nearest = resident(self._nearest_observed, y.device).expand(*y.shape[:-3], -1, -1)
        return y.flatten(-2).gather(-1, nearest).view_as(y)

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        """x = intercept + slopes . c + scale y, brought within the bounds."""
        x = self._fitted_mean(condition) + _like(y, self.scale) * y
        return x if self._bounds_transform is None else self._bounds_transform.to_bounded(x)

    def log_det(self, y: Tensor) -> Tensor:
        """The sum of log scale over all channels and points, (n,)."""
        if self.bounds:
            raise DqmcError(
                "A model with bounds is not one-to-one, and has no weights. Train with task.transform=none."
            )
        return _like(y, self.scale).log().sum().expand(len(y))

    def encode_condition(self, condition: Tensor) -> Tensor:
        """c, with 0 where the condition is missing."""
        c = (condition - _like(condition, self.condition_mean)) / _like(condition, self.condition_scale)
        return c.nan_to_num(0.0).clamp(-MAX_STANDARDIZED, MAX_STANDARDIZED)

    def condition_distance(self, condition: Tensor) -> Tensor:
        """How far each channel of one condition is from its mean: the root mean square of c over the grid."""
        return _root_mean_square(self.encode_condition(condition))

    def _fitted_mean(self, condition: Tensor | None) -> Tensor:
        """intercept + slopes . c, (n, channels, height, width)."""
        assert condition is not None
        c = self.encode_condition(condition)
        return _like(condition, self.intercept) + (_like(condition, self.slopes) * c[:, None]).sum(2)

    @cached_property
    def _bounds_transform(self) -> BoundsTransform | None:
        return BoundsTransform(self.bounds) if self.bounds else None

    @cached_property
    def _nearest_observed(self) -> Tensor:
        """(channels, points): each point's own number, or that of the nearest which was observed."""
        from scipy.ndimage import distance_transform_edt

        numbers = []
        for is_unobserved in self.intercept.isnan().cpu().numpy():
            rows, columns = distance_transform_edt(is_unobserved, return_distances=False, return_indices=True)
            numbers.append(np.ravel_multi_index((rows, columns), is_unobserved.shape, mode="clip").ravel())
        return torch.from_numpy(np.stack(numbers))


def _standardization(conditions: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The `condition_mean` and the `condition_scale`, in float32.

    They are each point's mean over time, and each channel's standard deviation over time, pooled over the grid. A
    constant field, such as the terrain, would vanish with its own mean, so it takes both over the grid instead.
    """
    mean, variance = _moments(conditions)
    scale = _grid_mean(variance).sqrt()
    size = _grid_mean(mean.square()).sqrt()
    varies = scale > MAX_CONSTANT_VARIATION * size

    mean_over_grid = _grid_mean(mean)
    scale_over_grid = _grid_mean((mean - mean_over_grid).square()).sqrt()
    mean = torch.where(varies, mean, mean_over_grid)
    scale = torch.where(varies, scale, scale_over_grid)
    return mean.float(), scale.where(scale > 0, 1.0).float()


def _residual_scale(residual_variance: Tensor, target_variance: Tensor) -> Tensor:
    """scale = max(s, MIN_SCALE_SHARE s_typical), (channels, points), for the `residual_variance` s^2 of that shape.

    s_typical^2 is the channel's mean of s^2, and stands in where s is unknown. If it is unknown everywhere, the mean of
    the `target_variance`, (channels, height, width), does.
    """
    typical = residual_variance.nanmean(1, keepdim=True)
    typical = torch.where(typical.isnan(), target_variance.nanmean((1, 2))[:, None], typical)
    floor = MIN_SCALE_SHARE**2 * typical.where(typical > 0, EXACT_FIT_VARIANCE)
    filled = torch.where(residual_variance.isnan(), typical, residual_variance)
    return filled.maximum(floor).sqrt()


def _moments(fields: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the variance (divided by the count) at each point, in float64, over the values that are not NaN."""
    sums: Any = 0
    for values in fields:
        is_known = ~values.isnan()
        known = values.double().nan_to_num(0.0)
        sums = sums + torch.stack([is_known.double(), known, known**2])
    count, total, total_of_squares = sums
    mean = total / count
    return mean, (total_of_squares / count - mean**2).clamp(min=0)


def _grid_mean(fields: Tensor) -> Tensor:
    """(channels, height, width) to (channels, 1, 1), over the points that are not NaN."""
    return fields.nanmean((1, 2), keepdim=True)


def _root_mean_square(fields: Tensor) -> Tensor:
    return fields.square().mean((-2, -1)).sqrt()


def _like(values: Tensor, constant: Tensor) -> Tensor:
    """`constant` on the device of `values`, and in their type."""
    return resident(constant, values.device, values.dtype)


# Ridge regression at each grid point, y = offset + b . c + residual, from sums that are gathered in one pass.
#
# The choice of the penalty is dqmc's own: see "The linear control" in docs/paired.md.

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
        offset, slopes, residual_variance = map(torch.cat, zip(*fits, strict=True))
        return RidgeFit(offset, slopes, residual_variance.masked_fill(self.is_never_observed[channel], torch.nan))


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
