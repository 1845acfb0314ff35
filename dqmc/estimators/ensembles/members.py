"""An ensemble's members, and their statistics with error bars."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, DqmcWarning, check_integer
from dqmc.estimators.diagnostics import diagnose_error_bar, warn_all
from dqmc.estimators.ensembles import exports, statistics
from dqmc.estimators.ensembles.statistics import Statistic
from dqmc.estimators.integrands.integrand import Quantity, checked_values
from dqmc.estimators.plots.corner import LIMIT_LEVELS, chosen_columns, corner
from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.error_bars import TailSummary, error_bar
from dqmc.labelled.alignment import warn_once
from dqmc.labelled.labels import Labels
from dqmc.labelled.observations import doubts_of_lost_labels, observed
from dqmc.samplers.streams import Purpose, fresh_seed, torch_generator
from dqmc.transfers import CPU
from dqmc.transport import Transport

CHUNK_VALUES = 2**21
# With fewer members than this beyond a quantile, its error bar cannot see far enough.
FEW_BEYOND = 4


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble:
    """The members that `dqmc.ensemble` drew.

    The usual formulas for a variance, CRPS or rank assume independent members, and are biased on stratified ones.
    The methods here are not. Each returns a `Result` with one value for each component of a sample.

    A truth may be a tensor, an array, a dictionary or an xarray object, which is aligned by its labels. Where it or the
    members are masked or NaN, the value is NaN, and `left_out` counts those components.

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
        return list(self.transport.names or (self.transport.labels or Labels.plain(self.samples.shape[2:])).names)

    @property
    def _w(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        return torch.full(self.samples.shape[:2], 1 / self.samples.shape[:2].numel(), dtype=torch.float64, device="cpu")

    def _values(self, f: Callable[[Any], Any] | None) -> tuple[Tensor, Labels | None]:
        named = self.transport.named_parameters
        own = self.transport.labels or (None if named is None else Labels(named.shapes))
        if f is None:
            return self.samples, own
        quantity, flat = Quantity(f, self.transport), self.samples.flatten(0, 1)
        parts = [(quantity(x).cpu(), x) for x in flat.split(self.batch_size)]
        mask = parts[0][0][0].isnan() & flat[0].isnan().any()
        for values, x in parts:
            checked_values(values, x, mask)
        values = torch.cat([values.detach() for values, _ in parts]).unflatten(0, self.samples.shape[:2])
        return values, quantity.labels or (own if values.shape == self.samples.shape and named is None else None)

    def _truth(self, truth: Any, x: Tensor, labels: Labels | None) -> Tensor:
        """Flat, and NaN wherever it or the members are."""
        observation = observed("The truth", truth, labels or Labels.plain(x.shape[2:]))
        doubts = observation.doubts | observation.doubts_of_units(x[0, 0])
        if labels is None and self.transport.labels is not None:
            doubts |= doubts_of_lost_labels(truth, self.transport.labels)
        warn_once(doubts, set())
        truth = observation.values.flatten()
        truth = (truth if truth.is_floating_point() else truth.double()).masked_fill(
            x[0, 0].flatten().isnan(), math.nan
        )
        if truth.isinf().any() or truth.isnan().all():
            raise DqmcError("The truth holds infinity, or is NaN everywhere. Mark only what was not observed with NaN.")
        return truth

    def _needs(self, replicates: int, statistic: str) -> None:
        if len(self.samples) < replicates:
            raise DqmcError(f"{statistic} compares independent members, so it needs {replicates} or more replicates.")

    def _result(self, found: Statistic, shape: Any, needed: int, missing: Tensor | bool = False, **more: Any) -> Result:
        has_error, error = len(self.samples) >= needed, found.stderr if found.error is None else found.error
        if not found.value.isfinite().all() or (has_error and not error.isfinite().all()):
            raise DqmcError("The statistic is not finite: it overflowed, or one replicate holds all the weight.")
        parts = found.value, found.stderr, error, found.values if has_error else found.value.expand_as(found.values)
        mask = torch.as_tensor(missing, device=CPU)
        value, stderr, error, values = (part.masked_fill(mask, math.nan) for part in parts)
        kept = stderr.reshape(shape) if has_error else None
        new = Result.of(value.reshape(shape), kept, error.reshape(shape), values.reshape(-1, *shape), self.run.n)
        return replace(
            self.run, **{name: getattr(new, name) for name in ("value", "stderr", "allowance", "values")}, **more
        )

    def _each(self, statistic: Any, f: Any, needed: int = 2, power: int = 1, truth: Any = None) -> Result:
        """A statistic of each component, in chunks, and in units in which squares stay finite."""
        (x, labels), w = self._values(f), self._w
        columns, size = x.reshape(*x.shape[:2], -1), max(CHUNK_VALUES // w.numel(), 1)
        truths = None if truth is None else self._truth(truth, x, labels).double()
        missing, parts, seen = columns[0, 0].isnan() if truths is None else truths.isnan(), [], []
        for start in range(0, columns.shape[2], size):
            is_known = ~missing[start : start + size]
            chunk = columns[..., start : start + size].double().where(is_known, 0.0)
            unit = torch.ldexp(torch.ones_like(chunk[0, 0]), torch.frexp(chunk.abs().amax((0, 1))).exponent)
            given = () if truths is None else (truths[start : start + size].nan_to_num(0.0) / unit,)
            value, values, stderr, effects, error = statistic(chunk / unit, w, *given)
            parts.append([part * unit**power for part in (value, values, stderr, stderr if error is None else error)])
            if effects is not None and len(x) >= needed:
                effects = (effects - (w[..., None] * effects).sum((0, 1))).flatten(0, 1)
                seen.append(TailSummary.in_members(effects, w.flatten(), len(x)).times(unit**power))
        value, values, stderr, error = (torch.cat(pieces, dim=-1) for pieces in zip(*parts, strict=True))
        more: dict[str, Any] = {"names": self.transport.names if f is None else None}
        if seen:
            are_squares = statistic in (statistics.variance, statistics.deviation)
            bar = error_bar(stderr, len(x), [TailSummary.joined(seen)], are_squares, self.run.mirrored)
            error, more["tail_index"], more["doubt"] = bar
        result = self._result(Statistic(value, values, stderr, error=error), x.shape[2:], needed, missing, **more)
        warn_all(diagnose_error_bar(result) if seen else [])
        return result.labelled(labels)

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
        together = 2 if self.run.mirrored else 1  # both of a pair lie on the same side, if f is even
        beyond = min(probability, 1 - probability) / self._w.square().sum().item() / together
        if beyond < FEW_BEYOND:
            message = (
                f"Only about {beyond:.1g} members lie beyond the {probability:g} quantile, so it and its error bar"
            )
            enough = math.ceil(FEW_BEYOND / beyond * self._w.numel())
            warnings.warn(f"{message} may both be wrong. Draw {enough:,} members in all.", DqmcWarning, stacklevel=2)
        return self._each(partial(statistics.quantile, probability=float(probability), together=together), f)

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

    def _shares_below(self, truth: Any, f: Any) -> tuple[Tensor, Tensor, torch.Generator]:
        """Of the observed components, which are returned too. Ties are broken anew in each call."""
        (x, labels), generator = self._values(f), torch_generator(fresh_seed())
        truth = self._truth(truth, x, labels)
        columns, is_observed = x.reshape(*x.shape[:2], -1), ~truth.isnan()
        shares = statistics.shares_below(columns[..., is_observed], self._w, truth[is_observed], generator)
        return shares, is_observed.view(x.shape[2:]), generator

    def ranks(self, truth: Any, f: Callable[[Any], Any] | None = None) -> Tensor:
        """For each component, the truth's rank among one random member of each replicate: from 0 to `replicates`.

        Those members are independent, so the ranks of a calibrated model are uniform. Count them over many cases. The
        choice of members and the breaking of ties follow PyTorch's global generator. A masked component gets -1.
        """
        shares, is_observed, generator = self._shares_below(truth, f)
        ranks = torch.bernoulli(shares.clamp(0, 1), generator=generator).sum(0).long()
        return torch.full_like(is_observed, -1, dtype=torch.long).masked_scatter(is_observed, ranks)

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
        columns = chosen_columns(self.names, names)
        x = self.samples.reshape(*self.samples.shape[:2], -1)[..., columns].double()
        quantile_at = statistics.quantile_function(x, self._w)
        limits = torch.stack([quantile_at(x.new_full((len(columns),), level)) for level in LIMIT_LEVELS], dim=1)
        return corner(x.flatten(0, 1), self._w.flatten(), [self.names[i] for i in columns], limits.tolist())

    def to_xarray(self) -> Any:
        """An xarray Dataset with the dimensions `replicate` and `member`, and a variable `weight` if there are any."""
        return exports.to_xarray(self.samples, self.weights, self.transport, ("replicate", "member"))

    def to_arviz(self) -> Any:
        """Equally weighted draws that ArviZ reads, with one chain for each replicate.

        They are resampled by weight, so some repeat. ArviZ's own error bars do not apply to them.
        """
        draws = exports.resampled(self.samples, self.weights, torch_generator(self.seed, Purpose.BOOTSTRAP))
        return exports.to_arviz(exports.to_xarray(draws, None, self.transport, ("chain", "draw")))
