"""An ensemble's members, and their statistics with error bars."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, DqmcWarning, check_integer
from dqmc.estimators.ensembles import exports, statistics
from dqmc.estimators.ensembles.statistics import Statistic
from dqmc.estimators.integrands.integrand import Quantity, checked_values
from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.jumps import POINTS_AT_A_JUMP
from dqmc.samplers.streams import Purpose, torch_generator
from dqmc.transport import Transport
from dqmc.transport.boundary import as_tensor
from dqmc.transport.parameters import Parameters

CHUNK_VALUES = 2**21
# With fewer members than this beyond a quantile, its error bar cannot see far enough.
FEW_BEYOND = 4


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble:
    """The members that `dqmc.ensemble` drew.

    The usual formulas for a variance, CRPS or rank assume independent members, and are biased on evenly spread ones.
    The methods here are not. Each returns a `Result` with one value for each component of a sample.

    Attributes:
        samples: The members, (replicates, n, ...), on the CPU.
        weights: Their importance weights, (replicates, n), which sum to 1. None without a density.
        run: The result of drawing them: its `cost`, `ess`, `log_normalizer` and `spread_share`.

    Examples:
        >>> members = dqmc.ensemble(dqmc.from_sampler(torch.randn), n=1024)
        >>> round(members.quantile(0.9).value, 2), round(members.crps(0.0).value, 2)
        (1.28, 0.23)
        >>> round(members.mean(lambda x: x > 1).value, 2)
        0.16
    """

    samples: Tensor
    weights: Tensor | None
    run: Result
    transport: Transport
    batch_size: int
    seed: int = 0

    def __repr__(self) -> str:
        replicates, n, *shape = self.samples.shape
        weighted = "" if self.run.ess is None else f", ess={self.run.ess:.3f}"
        noise = f", {self.run.noise}" if self.run.noise else ""
        return f"Ensemble({replicates} replicates of {n} members of shape {tuple(shape)}{weighted}{noise})"

    @property
    def names(self) -> list[str]:
        """One for each component of a sample."""
        return list(self.transport.names or Parameters({"x": self.samples.shape[2:]}).names)

    @property
    def _w(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        return torch.full(self.samples.shape[:2], 1 / self.samples.shape[:2].numel(), dtype=torch.float64, device="cpu")

    def _values(self, f: Callable[[Any], Any] | None) -> tuple[Tensor, tuple[str, ...] | None]:
        if f is None:
            return self.samples, self.transport.names
        quantity, flat = Quantity(f, self.transport), self.samples.flatten(0, 1)
        values = torch.cat([checked_values(quantity(x).cpu(), x) for x in flat.split(self.batch_size)])
        return values.unflatten(0, self.samples.shape[:2]), (quantity.names and tuple(quantity.names)) or None

    def _truth(self, truth: Any, x: Tensor) -> Tensor:
        truth = as_tensor("truth", truth).detach().cpu().double()
        if truth.numel() != 1 and truth.squeeze().shape != x[0, 0].squeeze().shape:
            raise DqmcError(
                f"The truth has shape {tuple(truth.shape)}, and a member {tuple(x.shape[2:])}. They must agree."
            )
        if not truth.isfinite().all():
            raise DqmcError("The truth holds NaN or infinity. Select the observed components with f=, and pass those.")
        return truth.flatten().expand(x[0, 0].numel())

    def _needs(self, replicates: int, statistic: str) -> None:
        if len(self.samples) < replicates:
            raise DqmcError(f"{statistic} compares independent members, so it needs {replicates} or more replicates.")

    def _result(self, found: Statistic, shape: Any, needed: int, names: tuple[str, ...] | None = None) -> Result:
        has_error = len(self.samples) >= needed
        if not found.value.isfinite().all() or (has_error and not found.error.isfinite().all()):
            raise DqmcError("The statistic is not finite: it overflowed, or one replicate holds all the weight.")
        value, stderr, error = (part.reshape(shape) for part in (found.value, found.stderr, found.error))
        values = (found.values if has_error else found.value.expand_as(found.values)).reshape(-1, *shape)
        new = Result.of(value, stderr if has_error else None, error, values, self.samples.shape[1])
        return replace(
            self.run, value=new.value, stderr=new.stderr, allowance=new.allowance, values=values, names=names
        )

    def _each(self, statistic: Any, f: Any, needed: int = 2, power: int = 1, truth: Any = None) -> Result:
        """A statistic of each component, in chunks, and in units in which squares stay finite."""
        x, names = self._values(f)
        columns, size = x.reshape(*x.shape[:2], -1), max(CHUNK_VALUES // x.shape[:2].numel(), 1)
        truths, parts = None if truth is None else self._truth(truth, x), []
        for start in range(0, columns.shape[2], size):
            chunk = columns[..., start : start + size].double()
            unit = chunk.abs().amax((0, 1))
            unit = torch.ldexp(torch.ones_like(unit), torch.frexp(unit).exponent)
            given = () if truths is None else (truths[start : start + size] / unit,)
            parts.append([part * unit**power for part in statistic(chunk / unit, self._w, *given)])
        found = Statistic(*(torch.cat(pieces, dim=-1) for pieces in zip(*parts, strict=True)))
        if statistic is statistics.mean and f is not None and ((x == 0) | (x == 1)).all():
            # An event that no member has met, or that all have, may still happen to a few in as many.
            found = found._replace(error=found.error.clamp(min=POINTS_AT_A_JUMP * self._w.square().sum()))
        return self._result(found, x.shape[2:], needed, names)

    def mean(self, f: Callable[[Any], Any] | None = None) -> Result:
        """The mean of the members, or of f of them. The mean of `lambda x: x > c` is an exceedance probability."""
        return self._each(statistics.mean, f)

    def var(self, f: Callable[[Any], Any] | None = None) -> Result:
        """The variance: half the mean of (x - x')^2 over pairs of members from different replicates."""
        self._needs(2, "The variance")
        return self._each(statistics.variance, f, needed=3, power=2)

    def std(self, f: Callable[[Any], Any] | None = None) -> Result:
        """The spread: the square root of `var`."""
        self._needs(2, "The spread")
        return self._each(statistics.deviation, f, needed=3)

    def quantile(self, probability: float, f: Callable[[Any], Any] | None = None) -> Result:
        """The value that this share of the members lie below, with Woodruff's (1952) error bar."""
        if isinstance(probability, bool) or not hasattr(probability, "__float__") or not 0 < probability < 1:
            raise DqmcError(f"A quantile takes one probability between 0 and 1, such as 0.9, not {probability!r}.")
        beyond = min(probability, 1 - probability) / self._w.square().sum().item()
        if beyond < FEW_BEYOND:
            message = (
                f"Only about {beyond:.1g} members lie beyond the {probability:g} quantile, so it and its error bar"
            )
            warnings.warn(f"{message} may both be wrong. Draw more members.", DqmcWarning, stacklevel=2)
        return self._each(partial(statistics.quantile, probability=float(probability)), f)

    def credible_interval(self, level: float = 0.9, f: Callable[[Any], Any] | None = None) -> tuple[Result, Result]:
        """The two quantiles that hold this share of the members between them, with equal shares outside."""
        if not 0 < level < 1:
            raise DqmcError(f"The level is a probability such as 0.9, not {level}.")
        return self.quantile((1 - level) / 2, f), self.quantile((1 + level) / 2, f)

    def crps(self, truth: Any, f: Callable[[Any], Any] | None = None) -> Result:
        """The continuous ranked probability score, E|x - truth| - E|x - x'| / 2 (Gneiting and Raftery, 2007).

        It is the model's own score, as an endless ensemble would have it. For M members it takes M log M steps.
        """
        self._needs(2, "The CRPS")
        return self._each(statistics.crps, f, needed=3, truth=truth)

    def _shares_below(self, truth: Any, f: Any) -> tuple[Tensor, torch.Size, torch.Generator]:
        x, generator = self._values(f)[0], torch_generator(self.seed, Purpose.BOOTSTRAP)
        columns = x.reshape(*x.shape[:2], -1)
        return statistics.shares_below(columns, self._w, self._truth(truth, x), generator), x.shape[2:], generator

    def ranks(self, truth: Any, f: Callable[[Any], Any] | None = None) -> Tensor:
        """For each component, the truth's rank among one random member of each replicate: from 0 to `replicates`.

        Those members are independent, so the ranks of a calibrated model are uniform. Count them over many cases.
        """
        shares, shape, generator = self._shares_below(truth, f)
        return torch.bernoulli(shares.clamp(0, 1), generator=generator).sum(0).long().view(shape)

    def rank_histogram(self, truth: Any, f: Callable[[Any], Any] | None = None, members: int | None = None) -> Result:
        """The share of components in which the truth has each rank among `members` independent members.

        `members` defaults to half the replicates. The error bar is the ensemble's alone, for this one truth.
        """
        count = len(self.samples)
        members = max(count // 2, 1) if members is None else check_integer("members", members)
        self._needs(members + 1, f"A rank among {members}")
        shares = self._shares_below(truth, f)[0]
        subsets = [shares, *(torch.cat([shares[:i], shares[i + 1 :]]) for i in range(count))]
        estimates = torch.stack([statistics.rank_frequencies(subset, members) for subset in subsets])
        return self._result(statistics.jackknife(estimates), (members + 1,), needed=2)

    def summary(self, level: float = 0.9) -> exports.Summary:
        """A table of each component's mean, its error, the spread and a credible interval. Print it."""
        low, high = self.credible_interval(level)
        return exports.Summary(self.names, self.mean(), self.std(), low, high, level)

    def corner(self, names: list[str] | None = None) -> Any:
        """A matplotlib figure of the weighted histograms of some components, and of each pair of them."""
        return exports.corner(self.samples.flatten(0, 1), self._w.flatten(), self.names, names)

    def to_xarray(self) -> Any:
        """An xarray Dataset with the dimensions `replicate` and `member`, and a variable `weight` if there are any."""
        return exports.to_xarray(self.samples, self.weights, self.transport, ("replicate", "member"))

    def to_arviz(self) -> Any:
        """Equally weighted draws that ArviZ reads, with one chain for each replicate.

        They are resampled by weight, so some repeat. ArviZ's own error bars do not apply to them.
        """
        draws = exports.resampled(self.samples, self.weights, torch_generator(self.seed, Purpose.BOOTSTRAP))
        return exports.to_arviz(exports.to_xarray(draws, None, self.transport, ("chain", "draw")))
