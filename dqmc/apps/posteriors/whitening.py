"""From a problem's constrained parameters to roughly standard free ones: a box, then a whitening."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.nn.functional import logsigmoid

from dqmc.devices import CPU, resident
from dqmc.errors import DqmcError
from dqmc.transport.flow import Coordinates

# A correlation matrix with a smaller eigenvalue is singular but for rounding.
MIN_EIGENVALUE = 1e-12
# The error message names the columns with more than this in the unit null vector.
MIN_NAMED_LOADING = 0.01
# Saved draws are rounded, so a point of a simplex may miss a sum of 1 by this much.
MAX_SIMPLEX_ERROR = 1e-3
# How far a hinge's corner is rounded, in units of the driver's scale. A stored `Warp` depends on it.
HINGE_WIDTH = 0.5


class _Part(NamedTuple):
    """One constraint of a `Box`: its columns of y, which are `free`, and its `columns` of x."""

    bijection: "Bijection"
    free: slice
    columns: slice


@dataclass(frozen=True)
class Box(Coordinates):
    """Real vectors onto a box: an exponential for one finite bound, a sigmoid for two. None is no bound.

    Each of the `blocks`, a (kind, first column, columns), is constrained as a whole, and may have fewer free values.
    So y is (n, free_dim), and x is (n, len(lower)). The Jacobian is block diagonal, so log-determinants add.
    """

    lower: Sequence[float | None]
    upper: Sequence[float | None]
    blocks: Sequence[Sequence[Any]] = ()

    @cached_property
    def _parts(self) -> list[_Part]:
        """The constraints, in the order of their columns. What lies between them is copied."""
        block_at = {first: (kind, size) for kind, first, size in self.blocks}
        parts = []
        dropped = 0  # how many fewer free values than columns the parts so far have
        for column, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if column in block_at:
                kind, size = block_at[column]
                bijection = BLOCKS[kind](size)
            elif low is not None or high is not None:
                bijection = Bounded(low, high)
            else:
                continue
            free = slice(column - dropped, column - dropped + bijection.free)
            parts.append(_Part(bijection, free, slice(column, column + bijection.size)))
            dropped += bijection.size - bijection.free
        return parts

    @property
    def bounded(self) -> list[int]:
        """The columns of y whose x has two bounds."""
        return [
            part.free.start
            for part in self._parts
            if self.lower[part.columns.start] is not None and self.upper[part.columns.start] is not None
        ]

    def edges(self, dtype: torch.dtype) -> "list[Edge]":
        """Those of all the constraints, by their columns in the whole of x and of y."""
        return [
            edge._replace(column=part.columns.start + edge.column, axis=part.free.start + edge.axis)
            for part in self._parts
            for edge in part.bijection.edges(dtype)
        ]

    @property
    def free_dim(self) -> int:
        """The number of columns of y."""
        return len(self.lower) - sum(part.bijection.size - part.bijection.free for part in self._parts)

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return _spliced(x, [(part.columns, part.bijection.encode(x[:, part.columns])) for part in self._parts])

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        return _spliced(y, [(part.free, part.bijection.decode(y[:, part.free])) for part in self._parts])

    def log_det(self, y: Tensor) -> Tensor:
        """log |det dx/dy|, (n,). The Jacobian is block diagonal, so it is the sum of the parts' own."""
        return sum((part.bijection.log_det(y[:, part.free]) for part in self._parts), y.new_zeros(len(y)))

    def inside(self, x: Tensor) -> Tensor:
        if not self._parts:
            return x
        return _spliced(x, [(part.columns, part.bijection.inside(x[:, part.columns])) for part in self._parts])


def _spliced(values: Tensor, replacements: list[tuple[slice, Tensor]]) -> Tensor:
    """`values` with each run of columns replaced by its tensor, which may have another width. The runs are in order."""
    pieces = []
    done = 0
    for columns, replacement in replacements:
        pieces += [values[:, done : columns.start], replacement]
        done = columns.stop
    pieces.append(values[:, done:])
    return torch.cat(pieces, dim=1)


@dataclass(frozen=True)
class Whitening(Box):
    """x = box(warp(mean + matrix y)), which gives y zero mean and unit covariance.

    `mean` is (free_dim,) and `matrix` is (free_dim, free_dim). `warp` holds a `Warp`'s fields, and stands above for its
    `decode`. All are plain data, since checkpoints store them.
    """

    needs_float64: ClassVar[bool] = True
    mean: Sequence[float] = field(kw_only=True)
    matrix: Sequence[Sequence[float]] = field(kw_only=True)
    warp: dict[str, Any] | None = field(kw_only=True, default=None)

    @classmethod
    def of(cls, free: Tensor, box: Box, weights: Tensor | None = None, warp: "Warp | None" = None) -> "Whitening":
        """Fit to unconstrained samples (n, free_dim), with weights (n,) that sum to 1."""
        values = free.double() if warp is None else warp.encode(free.double())[0]
        mean = values.mean(0) if weights is None else weights @ values
        covariance = torch.atleast_2d(torch.cov(values.T, aweights=weights))
        return cls.with_moments(mean, covariance, box, warp)

    @classmethod
    def with_moments(cls, mean: Tensor, covariance: Tensor, box: Box, warp: "Warp | None" = None) -> "Whitening":
        """matrix = diag(std) R^(1/2), for the standard deviations std and the correlation matrix R of `covariance`.

        Any root of the covariance would whiten. The symmetric root of R keeps each latent axis close to one parameter,
        which is the alignment that Sobol' points reward.
        """
        std = covariance.diagonal().sqrt()
        correlation = (covariance / std / std[:, None]).nan_to_num()
        eigenvalues, eigenvectors = torch.linalg.eigh(correlation)
        if eigenvalues[0] < MIN_EIGENVALUE:
            involved = (eigenvectors[:, 0].abs() > MIN_NAMED_LOADING).nonzero().flatten() + 1
            raise DqmcError(
                f"Columns {', '.join(map(str, involved.tolist()))} are linearly dependent, so the samples have no "
                "density. Leave one of them out with columns=, and compute it in f."
            )
        matrix = std[:, None] * (eigenvectors * eigenvalues.sqrt()) @ eigenvectors.T
        plain_warp = None if warp is None else warp.plain()
        return cls(box.lower, box.upper, box.blocks, mean=mean.tolist(), matrix=matrix.tolist(), warp=plain_warp)

    @cached_property
    def _affine(self) -> tuple[Tensor, Tensor, float]:
        """The mean and the matrix in float64 on the CPU, and log |det matrix|."""
        with torch.inference_mode(False):  # a later caller may take gradients through them
            mean = torch.tensor(self.mean, dtype=torch.float64, device=CPU)
            matrix = torch.tensor(self.matrix, dtype=torch.float64, device=CPU)
            return mean, matrix, torch.linalg.slogdet(matrix).logabsdet.item()

    @cached_property
    def _warp(self) -> "Warp | None":
        with torch.inference_mode(False):
            return None if self.warp is None else Warp.of(self.warp)

    def to_free(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The unconstrained values warp(mean + matrix y), (n, free_dim), and log |det| of that map, (n,)."""
        mean, matrix, log_det = self._affine
        u = resident(mean, y.device) + y.double() @ resident(matrix, y.device).T
        if self._warp is None:
            return u, u.new_zeros(len(u)) + log_det
        free, warp_log_det = self._warp.decode(u)
        return free, warp_log_det + log_det

    def from_free(self, free: Tensor) -> Tensor:
        """y = matrix^-1 (warp^-1(free) - mean), (n, free_dim)."""
        mean, matrix, _ = self._affine
        u = free if self._warp is None else self._warp.encode(free)[0]
        return torch.linalg.solve(matrix.to(free.device), (u - mean.to(free.device)).T).T

    def encode(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.from_free(super().encode(x.double()))

    def decode(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        free, _ = self.to_free(y)
        return super().decode(free)

    def log_det(self, y: Tensor) -> Tensor:
        free, log_det = self.to_free(y)
        return super().log_det(free) + log_det


# One-to-one maps from free values y, (n, free), to constrained or skewed ones x, (n, size).


class Edge(NamedTuple):
    """Where rounding stops x[column] from getting nearer to its `bound`: at y[axis] = sign * depth."""

    column: int
    bound: float
    axis: int
    sign: int
    depth: float


class Bijection(ABC):
    """One constraint on `size` columns, which leaves them `free` degrees of freedom."""

    size = 1
    free = 1

    @abstractmethod
    def encode(self, x: Tensor) -> Tensor:
        """y from x."""

    @abstractmethod
    def decode(self, y: Tensor) -> Tensor:
        """x from y."""

    @abstractmethod
    def log_det(self, y: Tensor) -> Tensor:
        """log |det dx/dy|, (n,). If `free` < `size`, x stands for the `free` columns that fix the others."""

    def inside(self, x: Tensor) -> Tensor:
        """`x` with the values that rounding put on a bound moved just inside, where a density is defined."""
        return x

    def edges(self, dtype: torch.dtype) -> list[Edge]:
        """For samples of that type. A map that does not know its edges has none."""
        return []


class Bounded(Bijection):
    """One value with one bound or two. None is no bound.

        two bounds    x = low + (high - low) sigmoid(y)    log |dx/dy| = log((high - low) sigmoid(y) sigmoid(-y))
        only low      x = low + exp(y)                     log |dx/dy| = y
        only high     x = high - exp(y)                    log |dx/dy| = y

    Each is x = anchor + width g(y), with a sigmoid or an exponential for g.
    """

    def __init__(self, low: float | None, high: float | None) -> None:
        self.low = -math.inf if low is None else low
        self.high = math.inf if high is None else high
        self.has_two_bounds = low is not None and high is not None
        if self.has_two_bounds:
            self.anchor, self.width = self.low, self.high - self.low
        elif low is not None:
            self.anchor, self.width = self.low, 1.0
        else:
            self.anchor, self.width = self.high, -1.0

    def encode(self, x: Tensor) -> Tensor:
        g = (x - self.anchor) / self.width
        return g.logit() if self.has_two_bounds else g.log()

    def decode(self, y: Tensor) -> Tensor:
        g = y.sigmoid() if self.has_two_bounds else y.exp()
        return self.anchor + self.width * g

    def log_det(self, y: Tensor) -> Tensor:
        log_slope = logsigmoid(y) + logsigmoid(-y) if self.has_two_bounds else y
        return math.log(abs(self.width)) + log_slope[:, 0]

    def inside(self, x: Tensor) -> Tensor:
        low, high = torch.tensor([self.low, self.high], dtype=x.dtype, device=CPU)
        tiny = torch.finfo(x.dtype).tiny  # next to a bound of 0 lies a subnormal number, which a device may flush
        lowest = max(low.nextafter(high), low + tiny).item()
        highest = min(high.nextafter(low), high - tiny).item()
        return x.clamp(lowest, highest)

    def edges(self, dtype: torch.dtype) -> list[Edge]:
        """depth = log(|width| / u), for the distance u from a bound to the nearest number inside."""
        edges = []
        for bound in filter(math.isfinite, (self.low, self.high)):
            u = abs(self.inside(torch.tensor(bound, dtype=dtype, device=CPU)).item() - bound)
            sign = -1 if bound == self.anchor else 1
            edges.append(Edge(0, bound, 0, sign, math.log(abs(self.width)) - math.log(u)))
        return edges


class Simplex(Bijection):
    """Positive values that sum to 1, by PyTorch's stick-breaking transform. A density is one of all but the last."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.free = size - 1
        self.transform = biject_to(constraints.simplex)

    def encode(self, x: Tensor) -> Tensor:
        """NaN for a row that is not on the simplex."""
        total = x.sum(1, keepdim=True)
        is_on_simplex = ((total - 1).abs() < MAX_SIMPLEX_ERROR) & (x > 0).all(1, keepdim=True)
        return self.transform.inv(x / total).where(is_on_simplex, math.nan)

    def decode(self, y: Tensor) -> Tensor:
        return self.transform(y)

    def log_det(self, y: Tensor) -> Tensor:
        return self.transform.log_abs_det_jacobian(y, self.transform(y))

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(min=torch.finfo(x.dtype).tiny)

    def edges(self, dtype: torch.dtype) -> list[Edge]:
        """A share ends at the smallest number. The last is what the others leave, so it ends at float64's epsilon."""
        shares = [Edge(k, 0.0, k, -1, -math.log(torch.finfo(dtype).tiny)) for k in range(self.free)]
        last = Edge(self.free, 0.0, self.free - 1, 1, -math.log(torch.finfo(torch.float64).eps))
        return [*shares, last]


class CorrelationCholesky(Bijection):
    """The Cholesky factor of a correlation matrix, by PyTorch's transform.

    The columns are the whole factor, row by row. A density is one of the entries below the diagonal.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.side = math.isqrt(size)
        self.free = (size - self.side) // 2
        self.transform = biject_to(constraints.corr_cholesky)

    def encode(self, x: Tensor) -> Tensor:
        return self.transform.inv(x.reshape(-1, self.side, self.side))

    def decode(self, y: Tensor) -> Tensor:
        return self.transform(y).flatten(1)

    def log_det(self, y: Tensor) -> Tensor:
        return self.transform.log_abs_det_jacobian(y, self.transform(y))


class Ordered(Bijection):
    """Rising values: x_k = x_(k-1) + exp(y_k), from x_1 = y_1, or from x_1 = exp(y_1) if all are `positive`.

    The Jacobian is triangular, so log |det| is the sum of the y_k that are exponentiated.
    """

    def __init__(self, size: int, positive: bool = False) -> None:
        self.size = size
        self.free = size
        self.positive = positive
        self.first_log = 0 if positive else 1  # the first column of y that is a logarithm

    def encode(self, x: Tensor) -> Tensor:
        gaps = torch.cat([x[:, :1], x.diff(dim=1)], dim=1)
        return torch.cat([gaps[:, : self.first_log], gaps[:, self.first_log :].log()], dim=1)

    def decode(self, y: Tensor) -> Tensor:
        gaps = torch.cat([y[:, : self.first_log], y[:, self.first_log :].exp()], dim=1)
        return gaps.cumsum(1)

    def log_det(self, y: Tensor) -> Tensor:
        return y[:, self.first_log :].sum(1)

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(min=torch.finfo(x.dtype).tiny) if self.positive else x


# These names are part of the checkpoint format.
BLOCKS: dict[str, Callable[[int], Bijection]] = {
    "simplex": Simplex,
    "corr_cholesky": CorrelationCholesky,
    "ordered": Ordered,
    "positive_ordered": lambda size: Ordered(size, positive=True),
}


@dataclass(frozen=True)
class Warp:
    """Takes the skew, the heavy tails and one funnel out of a distribution, a coordinate at a time.

    One coordinate, the driver, sets the others' widths and places. From x to u, both (n, dim):

        s = (x - centre) / scale
        log_width = h widths,    shift = h shifts + bends s_driver^2,    for h = hinges(s_driver)
        r = s exp(-log_width) - shift
        u = sinh(tail asinh(r) - skew)

    The last line is the sinh-arcsinh transform of Jones and Pewsey (2009), and the driver is dqmc's own addition. Its
    columns of `widths`, `shifts` and `bends` are 0, so r_driver = s_driver, and the Jacobian is triangular:

        log |det du/dx| = sum over coordinates of log((1 + u^2) / (1 + r^2)) / 2 - log_width + log(tail / scale)

    `centre`, `scale`, `skew` and `tail` are (dim,), and `widths` and `shifts` are (2 + knots, dim). Checkpoints store
    the fields under these names.
    """

    centre: Tensor
    scale: Tensor
    skew: Tensor
    tail: Tensor
    widths: Tensor
    shifts: Tensor
    knots: Tensor
    driver: int = 0
    bends: Tensor | None = None

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Warp":
        """The inverse of `plain`, in float64 on the CPU."""
        tensors = {
            name: torch.tensor(values, dtype=torch.float64, device=CPU)
            for name, values in plain.items()
            if name != "driver"
        }
        return cls(**tensors, driver=plain["driver"])

    def plain(self) -> dict[str, Any]:
        """The fields as lists and numbers, for a checkpoint."""
        fields = {name: value for name, value in vars(self).items() if value is not None}
        return {name: value.tolist() if isinstance(value, Tensor) else value for name, value in fields.items()}

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u, and log |det du/dx|, (n,)."""
        centre, scale, skew, tail = self._marginals_on(x.device)
        s = (x - centre) / scale
        log_width, shift = self._log_width_and_shift(s[:, self.driver])
        r = s * (-log_width).exp() - shift
        u = (tail * r.asinh() - skew).sinh()
        log_slopes = ((1 + u**2) / (1 + r**2)).log() / 2 - log_width
        return u, log_slopes.sum(1) + (tail / scale).log().sum()

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """x, and log |det dx/du|, (n,)."""
        centre, scale, skew, tail = self._marginals_on(u.device)
        r = ((u.asinh() + skew) / tail).sinh()
        log_width, shift = self._log_width_and_shift(r[:, self.driver])
        log_slopes = ((1 + r**2) / (1 + u**2)).log() / 2 + log_width
        log_det = log_slopes.sum(1) + (scale / tail).log().sum()
        return centre + scale * (r + shift) * log_width.exp(), log_det

    def _marginals_on(self, device: torch.device) -> list[Tensor]:
        return [resident(part, device) for part in (self.centre, self.scale, self.skew, self.tail)]

    def _log_width_and_shift(self, s_driver: Tensor) -> tuple[Tensor, Tensor]:
        device = s_driver.device
        h = hinges(s_driver, resident(self.knots, device))
        shift = h @ resident(self.shifts, device)
        if self.bends is not None:
            shift = shift + s_driver[:, None] ** 2 * resident(self.bends, device)
        return h @ resident(self.widths, device), shift


def hinges(s: Tensor, knots: Tensor) -> Tensor:
    """The basis 1, s and sqrt((s - knot)^2 + HINGE_WIDTH^2) for each knot: (n, 2 + knots), for s of shape (n,).

    The last are smooth forms of |s - knot|, so sums of them are curves that end in straight lines.
    """
    constant = torch.ones_like(s[:, None])
    line = s[:, None]
    bends = ((s[:, None] - knots) ** 2 + HINGE_WIDTH**2).sqrt()
    return torch.cat([constant, line, bends], dim=1)
