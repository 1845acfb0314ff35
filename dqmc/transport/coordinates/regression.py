"""Fields as a pointwise linear fit on their condition, plus what the network models."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.transfers import resident
from dqmc.transport.coordinates.bounds import Bounds, BoundsTransform
from dqmc.transport.coordinates.changes import Coordinates

# Relative to each predictor's own variance; it only settles those that are collinear.
RIDGE = 1e-3
# A point's scale is at least this share of its channel's.
LEAST_SCALE = 0.1
# With fewer degrees of freedom than this, a point's own residuals say too little of its scale.
FEWEST_DEGREES = 2
# A field that varies by less than this share of its size is constant.
CONSTANT = 1e-6
# A condition counts as at most this many standard deviations from its mean, as the first rain after a drought may be.
FARTHEST = 100.0
CHUNK_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Regression(Coordinates):
    """x = intercept + slopes c + scale y at each grid point, for the standardized condition c.

    `intercept` and `scale` are (channels, height, width), and `slopes` has the condition's channels second. The
    intercept is NaN where nothing was ever observed, and so is every sample. A missing condition counts as its mean.

    With `bounds`, the fields of each channel's `Bounds`, x stands for the free values. `condition_reach` is the largest
    `condition_distance` in training.

    Where nothing was observed, y is that of the nearest point where something was, if the fit `extends_edges`, and else
    0. A convolution cannot tell the sea's zeros from the land's values, and halves the spread along the coast.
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
        """From pairs of one field and its condition. Each channel is fitted at the times at which it was observed."""
        plain_bounds = [asdict(each) for each in bounds] if any(each != Bounds() for each in bounds) else None
        to_free = BoundsTransform(plain_bounds).to_free if plain_bounds else lambda x: x
        mean, own_variance = _moments(to_free(x) for x, _ in examples())
        centre, variance = _moments(condition for _, condition in examples())
        # A constant field, such as the terrain, would vanish with its own mean.
        level, spread = centre.nanmean((1, 2), keepdim=True), variance.nanmean((1, 2), keepdim=True).sqrt()
        is_constant = ~(spread > CONSTANT * centre.square().nanmean((1, 2), keepdim=True).sqrt())
        spread = spread.where(~is_constant, (centre - level).square().nanmean((1, 2), keepdim=True).sqrt())
        centre, spread = centre.where(~is_constant, level).float(), spread.where(spread > 0, 1.0).float()
        sums, reach = _Sums(mean.isnan().flatten(1)), torch.zeros_like(spread.flatten())
        for x, condition in examples():
            standardized = ((condition - centre) / spread).nan_to_num(0.0)
            predictors = torch.cat([torch.ones_like(x[:1]), standardized])
            sums.add(predictors.flatten(1).T, (to_free(x) - mean).float().flatten(1))
            reach = reach.maximum(_root_mean_square(standardized))
        fits = [sums.fit(channel, each.nanmean().nan_to_num(0.0)) for channel, each in enumerate(own_variance)]
        offset, slopes, residual_variance = (torch.stack(each) for each in zip(*fits, strict=True))
        typical = residual_variance.nanmean(1, keepdim=True)
        typical = typical.where(~typical.isnan(), own_variance.nanmean((1, 2))[:, None])
        least = LEAST_SCALE**2 * typical.where(typical > 0, 1e-12)
        scale = residual_variance.where(~residual_variance.isnan(), typical).maximum(least).sqrt().view_as(mean)
        slopes = slopes.mT.unflatten(2, mean.shape[1:]).float().contiguous()
        return cls(
            (mean + offset.view_as(mean)).float(),
            slopes,
            scale.float(),
            centre,
            spread,
            plain_bounds,
            reach,
            extends_edges=True,
        )

    @cached_property
    def _transform(self) -> BoundsTransform | None:
        return BoundsTransform(self.bounds) if self.bounds else None

    def condition_distance(self, condition: Tensor) -> Tensor:
        """How far each channel of one condition is from its mean, in standard deviations."""
        return _root_mean_square(self.encode_condition(condition))

    def _fit(self, condition: Tensor | None) -> Tensor:
        assert condition is not None
        slopes, intercept = _like(condition, self.slopes), _like(condition, self.intercept)
        return intercept + (slopes * self.encode_condition(condition)[:, None]).sum(2)

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """NaN only where this one example has a gap."""
        x = x if self._transform is None else self._transform.to_free(x)
        y = (x - self._fit(condition)) / _like(x, self.scale)
        if not self.extends_edges:
            return y.masked_fill(_like(x, self.intercept).isnan(), 0.0)
        nearest = resident(self._nearest_observed, y.device)
        return y.flatten(-2).gather(-1, nearest.expand(*y.shape[:-3], -1, -1)).view_as(y)

    @cached_property
    def _nearest_observed(self) -> Tensor:
        """(channels, points): each point's own number, or that of the nearest which was observed."""
        from scipy.ndimage import distance_transform_edt

        masks = self.intercept.isnan().cpu().numpy()
        places = [distance_transform_edt(mask, return_distances=False, return_indices=True) for mask in masks]
        numbers = [np.ravel_multi_index(tuple(each), masks.shape[1:], mode="clip").ravel() for each in places]
        return torch.from_numpy(np.stack(numbers))

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        x = self._fit(condition) + _like(y, self.scale) * y
        return x if self._transform is None else self._transform.to_bounded(x)

    def log_det(self, y: Tensor) -> Tensor:
        if self.bounds:
            raise DqmcError(
                "A model with bounds is not one-to-one, and has no weights. Train with task.transform=none."
            )
        return _like(y, self.scale).log().sum().expand(len(y))

    def encode_condition(self, condition: Tensor) -> Tensor:
        mean, scale = _like(condition, self.condition_mean), _like(condition, self.condition_scale)
        return ((condition - mean) / scale).nan_to_num(0.0).clamp(-FARTHEST, FARTHEST)


class _Sums:
    """Of products at each point, for predictors p = (1, c) and each channel's y.

    Channels share the sum of p p' until they have a gap. `is_never_seen` is (channels, points).
    """

    def __init__(self, is_never_seen: Tensor) -> None:
        self.is_never_seen, self.own = is_never_seen, dict[int, Any]()
        self.shared: Any = 0
        self.mixed: Any = 0
        self.squares: Any = 0

    def add(self, p: Tensor, y: Tensor) -> None:
        """`p` is (points, predictors), and `y` is (channels, points)."""
        products, is_seen = p[:, :, None] * p[:, None], ~y.isnan()
        for channel in (~is_seen & ~self.is_never_seen).any(1).nonzero()[:, 0].tolist():
            self.own.setdefault(channel, self.shared)
        self.own = {channel: own + products * is_seen[channel, :, None, None] for channel, own in self.own.items()}
        self.shared = self.shared + products
        self.mixed = self.mixed + y.nan_to_num(0.0)[..., None].double() * p
        self.squares = self.squares + y.nan_to_num(0.0).double() ** 2

    def fit(self, channel: int, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`_ridge_fit` of one channel. The residual variance is NaN where nothing was seen."""
        sums = self.own.get(channel, self.shared), self.mixed[channel], self.squares[channel]
        size = max(CHUNK_VALUES // sums[0][0].numel(), 1)
        chunks = zip(*(each.split(size) for each in sums), strict=True)
        parts = [_ridge_fit(pp.double(), py, yy, variance) for pp, py, yy in chunks]
        offset, slopes, residual_variance = (torch.cat(each) for each in zip(*parts, strict=True))
        return offset, slopes, residual_variance.masked_fill(self.is_never_seen[channel], torch.nan)


def _ridge_fit(pp: Tensor, py: Tensor, yy: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The offset, the slopes and the residual variance at each point, from sums of products over its n examples.

    A priori a slope is N(0, `variance`), the channel's own: one standard deviation of a predictor moves the target by
    about one of its own. So b = (S_cc + s^2 / variance)^-1 S_cy, for centred sums S and the residual variance s^2 of
    least squares. A predictor that hardly varied at a point, as rain on a desert, then gets hardly any slope there.
    """
    n = pp[:, 0, 0].clamp(min=1)
    c_mean, y_mean = pp[:, 0, 1:] / n[:, None], py[:, 0] / n
    cc = pp[:, 1:, 1:] - pp[:, 0, 1:, None] * c_mean[:, None]
    cy, yy = py[:, 1:] - py[:, :1] * c_mean, yy - py[:, 0] * y_mean
    least_penalty = RIDGE * cc.diagonal(0, -2, -1).abs() + 1e-9 * n[:, None]

    def solved(penalty: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.inv(cc + torch.diag_embed(penalty))
        b = (inverse @ cy[..., None])[..., 0]
        residual = yy - 2 * (b * cy).sum(1) + (b[:, None] @ cc @ b[..., None])[:, 0, 0]
        degrees = n - 1 - (inverse * cc).sum((1, 2))
        return b, (residual.clamp(min=0) / degrees).where(degrees >= FEWEST_DEGREES, torch.nan)

    noise_share = (solved(least_penalty)[1] / variance).nan_to_num(1.0, 1.0)
    slopes, residual_variance = solved(least_penalty + noise_share[:, None])
    return y_mean - (slopes * c_mean).sum(1), slopes, residual_variance


def _root_mean_square(fields: Tensor) -> Tensor:
    return fields.square().mean((-2, -1)).sqrt()


def _like(values: Tensor, constant: Tensor) -> Tensor:
    return resident(constant, values.device, values.dtype)


def _moments(fields: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the variance at each point, in float64, over the values that are not NaN."""
    sums: Any = 0
    for values in fields:
        known = values.double().nan_to_num(0.0)
        sums = sums + torch.stack([1.0 * ~values.isnan(), known, known**2])
    return sums[1] / sums[0], (sums[2] / sums[0] - (sums[1] / sums[0]) ** 2).clamp(min=0)
