"""Fields with bounds, such as rain, as free ones that a normal residual can model.

With a `lower` bound the free value is u = (x - lower)^power, and without one it is x. Values on an atom, such as dry
days, are put a gap beyond their bound, and all that falls beyond it comes back as the bound. A bound with no atom
reflects.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from dqmc.transfers import CPU, resident

T = TypeVar("T")


@dataclass(frozen=True)
class Bounds:
    """Of one channel. A gap is in units of u, and 0 where there is no atom. Values within `rounding` are on it.

    A shift, in units of u, moves the border of an atom inwards, as a model's calibration may.
    """

    lower: float | None = None
    upper: float | None = None
    power: float = 1.0
    lower_gap: float = 0.0
    upper_gap: float = 0.0
    rounding: float = 0.0
    lower_shift: float = 0.0
    upper_shift: float = 0.0

    def free(self, x: float) -> float:
        """The u of a value that is on no atom."""
        return x if self.lower is None else float((x - self.lower) ** self.power)

    @property
    def borders(self) -> tuple[float, float]:
        """The u beyond which all comes back as the lower and the upper atom, with no shift. 0 where there is none."""
        low = self.free(self.lower + self.rounding) if self.lower is not None and self.lower_gap else 0.0
        high = self.free(self.upper - self.rounding) if self.upper is not None and self.upper_gap else 0.0
        return low, high

    def __str__(self) -> str:
        sides = (("at least", self.lower, self.lower_gap), ("at most", self.upper, self.upper_gap))
        parts = [f"{word} {bound:.6g}{' (an atom)' if gap else ''}" for word, bound, gap in sides if bound is not None]
        if self.power != 1:
            parts.append(f"modelled to the power {self.power:g}")
        return ", ".join(parts) or "no bounds"


class _Constants(NamedTuple, Generic[T]):
    """`bottom` and `top` are the u of `lower` and `upper`. A bound that is lacking is infinite."""

    origin: T
    power: T
    lower: T
    upper: T
    bottom: T
    top: T
    lower_gap: T
    upper_gap: T
    rounding: T
    lower_border: T
    upper_border: T
    lower_shift: T
    upper_shift: T


def _constants_of(bounds: Bounds) -> _Constants[float]:
    lower = -math.inf if bounds.lower is None else bounds.lower
    upper = math.inf if bounds.upper is None else bounds.upper
    ends = lower, upper, bounds.free(lower), bounds.free(upper)
    atoms = bounds.lower_gap, bounds.upper_gap, bounds.rounding, *bounds.borders
    return _Constants(bounds.lower or 0.0, bounds.power, *ends, *atoms, bounds.lower_shift, bounds.upper_shift)


class BoundsTransform:
    """Between fields x and free values u, both (..., channels, rows, columns). NaN stays NaN."""

    def __init__(self, channels: Sequence[Mapping[str, Any]]) -> None:
        rows = [_constants_of(Bounds(**each)) for each in channels]
        self._is_shifted = any(each.lower_shift or each.upper_shift for each in rows)
        with torch.inference_mode(False):
            self._constants = torch.tensor(rows, dtype=torch.float64, device=CPU).T[:, :, None, None].contiguous()

    def to_free(self, x: Tensor) -> Tensor:
        c = self._like(x)
        u = (x.clamp(c.lower, c.upper) - c.origin) ** c.power
        u = torch.where((x <= c.lower + c.rounding) & (c.lower_gap > 0), c.bottom - c.lower_gap, u)
        return torch.where((x >= c.upper - c.rounding) & (c.upper_gap > 0), c.top + c.upper_gap, u)

    def to_bounded(self, u: Tensor) -> Tensor:
        c = self._like(u)
        if self._is_shifted:
            u = _shifted(u, c.lower_border, c.lower_shift)
            u = -_shifted(-u, -c.upper_border, c.upper_shift)
        u = torch.where((u < c.bottom) & (c.lower_gap == 0), 2 * c.bottom - u, u)
        u = torch.where((u > c.top) & (c.upper_gap == 0), 2 * c.top - u, u)
        x = c.origin + u.clamp(min=c.bottom) ** (1 / c.power)
        x = torch.where((x <= c.lower + c.rounding) & (c.lower_gap > 0), c.lower, x)
        x = torch.where((x >= c.upper - c.rounding) & (c.upper_gap > 0), c.upper, x)
        return x.clamp(c.lower, c.upper)

    def _like(self, values: Tensor) -> _Constants[Tensor]:
        return _Constants(*resident(self._constants, values.device, values.dtype))


def _shifted(u: Tensor, border: Tensor, shift: Tensor) -> Tensor:
    """A rising, piecewise linear map that takes border + shift to the border, and leaves values well above it alone."""
    start = border + shift
    end = start.maximum(border) + shift.abs()
    share = (end - u) / (end - start).clamp(min=torch.finfo(u.dtype).tiny)
    return u - shift * share.clamp(0, 1)
