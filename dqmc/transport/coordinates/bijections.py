"""One-to-one maps from free values (n, free) to constrained or skewed ones (n, size)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.nn.functional import logsigmoid

from dqmc.transfers import resident


class Bijection:
    size = free = 1

    def encode(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def decode(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def log_det(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def inside(self, x: Tensor) -> Tensor:
        """`x` with the values that rounding put on a bound moved just inside, where a density is defined."""
        return x


class Bounded(Bijection):
    def __init__(self, low: float | None, high: float | None) -> None:
        self.low, self.high = -math.inf if low is None else low, math.inf if high is None else high
        self.is_closed = low is not None and high is not None
        self.anchor = self.high if low is None else self.low
        self.width = self.high - self.low if self.is_closed else -1.0 if low is None else 1.0

    def encode(self, x: Tensor) -> Tensor:
        fraction = (x - self.anchor) / self.width
        return fraction.logit() if self.is_closed else fraction.log()

    def decode(self, y: Tensor) -> Tensor:
        return self.anchor + self.width * (y.sigmoid() if self.is_closed else y.exp())

    def log_det(self, y: Tensor) -> Tensor:
        return math.log(abs(self.width)) + (logsigmoid(y) + logsigmoid(-y) if self.is_closed else y)[:, 0]

    def inside(self, x: Tensor) -> Tensor:
        low, high = torch.tensor([self.low, self.high], dtype=x.dtype, device="cpu")
        tiny = torch.finfo(x.dtype).tiny
        return x.clamp(max(low.nextafter(high), low + tiny).item(), min(high.nextafter(low), high - tiny).item())


class Simplex(Bijection):
    def __init__(self, size: int) -> None:
        self.size, self.free, self.transform = size, size - 1, biject_to(constraints.simplex)

    def encode(self, x: Tensor) -> Tensor:
        # Saved draws are rounded, so they may not sum to 1 exactly.
        total = x.sum(1, keepdim=True)
        return self.transform.inv(x / total).where(((total - 1).abs() < 1e-3) & (x > 0).all(1, keepdim=True), math.nan)

    def decode(self, y: Tensor) -> Tensor:
        return self.transform(y)

    def log_det(self, y: Tensor) -> Tensor:
        return self.transform.log_abs_det_jacobian(y, self.transform(y))

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(min=torch.finfo(x.dtype).tiny)


class CorrelationCholesky(Bijection):
    """The columns are the whole factor, row by row. A density is one of the entries below the diagonal."""

    def __init__(self, size: int) -> None:
        self.side = math.isqrt(size)
        self.size, self.free, self.transform = size, (size - self.side) // 2, biject_to(constraints.corr_cholesky)

    def encode(self, x: Tensor) -> Tensor:
        return self.transform.inv(x.reshape(-1, self.side, self.side))

    def decode(self, y: Tensor) -> Tensor:
        return self.transform(y).flatten(1)

    def log_det(self, y: Tensor) -> Tensor:
        return self.transform.log_abs_det_jacobian(y, self.transform(y))


class Ordered(Bijection):
    """Rising values: the first, or its logarithm if all are `positive`, and the logarithms of the gaps."""

    def __init__(self, size: int, positive: bool = False) -> None:
        self.size, self.free, self.unlogged = size, size, 0 if positive else 1

    def encode(self, x: Tensor) -> Tensor:
        gaps = torch.cat([x[:, :1], x.diff(dim=1)], dim=1)
        return torch.cat([gaps[:, : self.unlogged], gaps[:, self.unlogged :].log()], dim=1)

    def decode(self, y: Tensor) -> Tensor:
        return torch.cat([y[:, : self.unlogged], y[:, self.unlogged :].exp()], dim=1).cumsum(1)

    def log_det(self, y: Tensor) -> Tensor:
        return y[:, self.unlogged :].sum(1)

    def inside(self, x: Tensor) -> Tensor:
        return x if self.unlogged else x.clamp(min=torch.finfo(x.dtype).tiny)


# These names are part of the checkpoint format.
BLOCKS: dict[str, Callable[[int], Bijection]] = {
    "simplex": Simplex,
    "corr_cholesky": CorrelationCholesky,
    "ordered": Ordered,
    "positive_ordered": lambda size: Ordered(size, positive=True),
}


class Warped(NamedTuple):
    values: Tensor
    log_det: Tensor


@dataclass(frozen=True)
class Warp:
    """Takes the skew, the heavy tails and one funnel out of a distribution, a coordinate at a time.

    One coordinate, the driver, sets the others' widths and places. With s = (x - centre) / scale, h = hinges(s_driver)
    and r = s exp(-h widths) - h shifts, the result is sinh(tail asinh(r) - skew): the sinh-arcsinh transform of Jones
    and Pewsey (2009). The driver's own columns of `widths` and `shifts` are 0.
    """

    centre: Tensor
    scale: Tensor
    skew: Tensor
    tail: Tensor
    widths: Tensor
    shifts: Tensor
    knots: Tensor
    driver: int = 0

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Warp":
        lists = {name: values for name, values in plain.items() if name != "driver"}
        return cls(
            **{k: torch.tensor(v, dtype=torch.float64, device="cpu") for k, v in lists.items()}, driver=plain["driver"]
        )

    def plain(self) -> dict[str, Any]:
        return {name: value.tolist() if isinstance(value, Tensor) else value for name, value in vars(self).items()}

    def _on(self, like: Tensor) -> list[Tensor]:
        return [resident(part, like.device) for part in (self.centre, self.scale, self.skew, self.tail)]

    def _driven(self, driver: Tensor) -> tuple[Tensor, Tensor]:
        basis = hinges(driver, resident(self.knots, driver.device))
        return basis @ resident(self.widths, driver.device), basis @ resident(self.shifts, driver.device)

    def encode(self, x: Tensor) -> Warped:
        centre, scale, skew, tail = self._on(x)
        standard = (x - centre) / scale
        log_width, shift = self._driven(standard[:, self.driver])
        r = standard * (-log_width).exp() - shift
        u = (tail * r.asinh() - skew).sinh()
        return Warped(u, (((1 + u**2) / (1 + r**2)).log() / 2 - log_width).sum(1) + (tail / scale).log().sum())

    def decode(self, u: Tensor) -> Warped:
        centre, scale, skew, tail = self._on(u)
        r = ((u.asinh() + skew) / tail).sinh()
        log_width, shift = self._driven(r[:, self.driver])
        log_det = (((1 + r**2) / (1 + u**2)).log() / 2 + log_width).sum(1) + (scale / tail).log().sum()
        return Warped(centre + scale * (r + shift) * log_width.exp(), log_det)


def hinges(s: Tensor, knots: Tensor) -> Tensor:
    """(n, 2 + knots): 1, s and a smooth bend at each knot. Their sums are curves that end in straight lines."""
    return torch.cat([torch.ones_like(s[:, None]), s[:, None], ((s[:, None] - knots) ** 2 + 0.25).sqrt()], dim=1)
