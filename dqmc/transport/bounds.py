"""Fields with bounds, such as rain, as free ones that a normal residual can model.

With a `lower` bound the free value is u = (x - lower)^power, and without one it is x. Values on an atom, such as dry
days, are put a gap beyond their bound, and all that falls beyond it comes back as the bound. A bound with no atom
reflects.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dqmc.transfers import CPU, resident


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

    @property
    def borders(self) -> tuple[float, float]:
        """The free values beyond which all comes back as a bound, with no shift. Infinite where there is no atom."""
        origin = self.lower or 0.0
        low = self.rounding**self.power if self.lower_gap else -math.inf
        high = (
            (self.upper - self.rounding - origin) ** self.power
            if self.upper is not None and self.upper_gap
            else math.inf
        )
        return low, high

    def __str__(self) -> str:
        sides = (("at least", self.lower, self.lower_gap), ("at most", self.upper, self.upper_gap))
        parts = [f"{word} {bound:.6g}{' (an atom)' if gap else ''}" for word, bound, gap in sides if bound is not None]
        if self.power != 1:
            parts.append(f"modelled to the power {self.power:g}")
        return ", ".join(parts) or "no bounds"


class BoundsTransform:
    """Between fields x and free values u, both (..., channels, rows, columns). NaN stays NaN."""

    def __init__(self, channels: Sequence[Mapping[str, Any]]) -> None:
        def constants(each: Bounds) -> list[float]:
            origin = each.lower or 0.0
            lower, bottom = (-math.inf, -math.inf) if each.lower is None else (each.lower, 0.0)
            upper = math.inf if each.upper is None else each.upper
            top = (upper - origin) ** each.power
            return [origin, each.power, lower, upper, bottom, top, each.lower_gap, each.upper_gap, each.rounding]

        bounds = [Bounds(**each) for each in channels]
        self._is_shifted = any(each.lower_shift or each.upper_shift for each in bounds)
        with torch.inference_mode(False):
            rows = list(map(constants, bounds))
            self._constants = _by_channel(rows)
            shifts = [[*each.borders, each.lower_shift, each.upper_shift] for each in bounds]
            self._shifts = _by_channel(shifts).nan_to_num(posinf=0, neginf=0)

    def to_free(self, x: Tensor) -> Tensor:
        origin, power, lower, upper, bottom, top, lower_gap, upper_gap, rounding = self._like(x)
        u = (x.clamp(lower, upper) - origin) ** power
        u = torch.where((x <= lower + rounding) & (lower_gap > 0), bottom - lower_gap, u)
        return torch.where((x >= upper - rounding) & (upper_gap > 0), top + upper_gap, u)

    def to_bounded(self, u: Tensor) -> Tensor:
        origin, power, lower, upper, bottom, top, lower_gap, upper_gap, rounding = self._like(u)
        if self._is_shifted:
            low, high, lower_shift, upper_shift = resident(self._shifts, u.device, u.dtype).unbind()
            u = -_shifted(-_shifted(u, low, lower_shift), -high, upper_shift)
        u = torch.where((u < bottom) & (lower_gap == 0), 2 * bottom - u, u)
        u = torch.where((u > top) & (upper_gap == 0), 2 * top - u, u)
        x = origin + u.clamp(min=bottom) ** (1 / power)
        x = torch.where((x <= lower + rounding) & (lower_gap > 0), lower, x)
        return torch.where((x >= upper - rounding) & (upper_gap > 0), upper, x).clamp(lower, upper)

    def _like(self, values: Tensor) -> tuple[Tensor, ...]:
        return resident(self._constants, values.device, values.dtype).unbind()


def _by_channel(rows: list[list[float]]) -> Tensor:
    """(constants, channels, 1, 1), from a row of constants for each channel."""
    return torch.tensor(rows, dtype=torch.float64, device=CPU).T[:, :, None, None].contiguous()


def _shifted(u: Tensor, border: Tensor, shift: Tensor) -> Tensor:
    """A rising, piecewise linear map that takes border + shift to the border, and leaves values well above it alone."""
    start = border + shift
    end = start.maximum(border) + shift.abs()
    return u - shift * ((end - u) / (end - start).clamp(min=torch.finfo(u.dtype).tiny)).clamp(0, 1)
