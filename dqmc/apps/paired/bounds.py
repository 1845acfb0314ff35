"""Fields with bounds, such as rain, as free ones that a normal residual can model.

With a `lower` bound the free value is u = (x - lower)^power, and without one it is x. Values on an atom, such as dry
days, are put a gap beyond their bound, and all that falls beyond it comes back as the bound. A bound with no atom
reflects. The recipe is dqmc's own: see "Bounds" in docs/method.md.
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
    """The limits of one channel. Checkpoints store the fields under these names.

    Attributes:
        lower, upper: In the data's units; None is no bound.
        power: Below 1, it takes skew out of the values above `lower`.
        lower_gap, upper_gap: How far beyond its bound an atom is put, in units of u; 0 where there is no atom.
        rounding: Values this near to an atom, in the data's units, are on it.
        lower_shift, upper_shift: How far a calibration has moved an atom's border inwards, in units of u.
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
        low = high = 0.0
        if self.lower is not None and self.lower_gap:
            low = self.free(self.lower + self.rounding)
        if self.upper is not None and self.upper_gap:
            high = self.free(self.upper - self.rounding)
        return low, high

    def __str__(self) -> str:
        parts = []
        for words, bound, gap in (("at least", self.lower, self.lower_gap), ("at most", self.upper, self.upper_gap)):
            if bound is not None:
                note = " (an atom)" if gap else ""
                parts.append(f"{words} {bound:.6g}{note}")
        if self.power != 1:
            parts.append(f"modelled to the power {self.power:g}")
        return ", ".join(parts) or "no bounds"


class _Constants(NamedTuple, Generic[T]):
    """`Bounds` as numbers that need no branch: floats for one channel, or tensors (channels, 1, 1) for all.

    u = (x - origin)^power, and `bottom` and `top` are the u of `lower` and `upper`. A missing bound is infinite.
    """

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
    lower_border, upper_border = bounds.borders
    return _Constants(
        origin=bounds.lower or 0.0,
        power=bounds.power,
        lower=lower,
        upper=upper,
        bottom=bounds.free(lower),
        top=bounds.free(upper),
        lower_gap=bounds.lower_gap,
        upper_gap=bounds.upper_gap,
        rounding=bounds.rounding,
        lower_border=lower_border,
        upper_border=upper_border,
        lower_shift=bounds.lower_shift,
        upper_shift=bounds.upper_shift,
    )


class BoundsTransform:
    """Between fields x and free values u, both (..., channels, rows, columns). NaN stays NaN.

    `channels` holds the fields of each channel's `Bounds`.
    """

    def __init__(self, channels: Sequence[Mapping[str, Any]]) -> None:
        rows = [_constants_of(Bounds(**each)) for each in channels]
        self._is_shifted = any(each.lower_shift or each.upper_shift for each in rows)
        with torch.inference_mode(False):
            table = torch.tensor(rows, dtype=torch.float64, device=CPU)
            # (constants, channels, 1, 1): one tensor, so that a device gets them in one upload.
            self._constants = table.T[:, :, None, None].contiguous()

    def to_free(self, x: Tensor) -> Tensor:
        """u = (x - origin)^power, but bottom - lower_gap on the lower atom, and top + upper_gap on the upper."""
        c = self._constants_like(x)
        u = (x.clamp(c.lower, c.upper) - c.origin) ** c.power
        u = torch.where(_is_on_lower_atom(x, c), c.bottom - c.lower_gap, u)
        return torch.where(_is_on_upper_atom(x, c), c.top + c.upper_gap, u)

    def to_bounded(self, u: Tensor) -> Tensor:
        """x = origin + u^(1 / power), after any shift of the borders, and a reflection at each bound with no atom."""
        c = self._constants_like(u)
        if self._is_shifted:
            u = _shift_border(u, c.lower_border, c.lower_shift)
            u = -_shift_border(-u, -c.upper_border, c.upper_shift)
        u = torch.where((u < c.bottom) & (c.lower_gap == 0), 2 * c.bottom - u, u)
        u = torch.where((u > c.top) & (c.upper_gap == 0), 2 * c.top - u, u)
        x = c.origin + u.clamp(min=c.bottom) ** (1 / c.power)
        x = torch.where(_is_on_lower_atom(x, c), c.lower, x)
        x = torch.where(_is_on_upper_atom(x, c), c.upper, x)
        return x.clamp(c.lower, c.upper)

    def _constants_like(self, values: Tensor) -> _Constants[Tensor]:
        return _Constants(*resident(self._constants, values.device, values.dtype))


def _is_on_lower_atom(x: Tensor, c: _Constants[Tensor]) -> Tensor:
    return (x <= c.lower + c.rounding) & (c.lower_gap > 0)


def _is_on_upper_atom(x: Tensor, c: _Constants[Tensor]) -> Tensor:
    return (x >= c.upper - c.rounding) & (c.upper_gap > 0)


def _shift_border(u: Tensor, border: Tensor, shift: Tensor) -> Tensor:
    """A rising, piecewise linear map that takes border + shift to the border, and leaves values well above it alone.

        u -> u - shift clamp((end - u) / (end - start), 0, 1)

    The shift fades out between start = border + shift and end = max(start, border) + |shift|.
    """
    start = border + shift
    end = start.maximum(border) + shift.abs()
    share = (end - u) / (end - start).clamp(min=torch.finfo(u.dtype).tiny)  # a shift of 0 has end = start
    return u - shift * share.clamp(0, 1)
