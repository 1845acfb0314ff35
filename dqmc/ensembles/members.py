"""An ensemble's members, and their statistics with error bars."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.ensembles import exports, statistics
from dqmc.ensembles.statistics import Statistic, in_chunks
from dqmc.errors import DqmcError, check_integer, check_nesting
from dqmc.estimators.driver import map_batches
from dqmc.estimators.error_bars import error_bar, misweighted, never_met, variables_of, with_bias
from dqmc.estimators.estimation import diagnose_error_bar, warn_all
from dqmc.estimators.influence import RULE_OF_THREE
from dqmc.estimators.integrand import Quantity, checked_values
from dqmc.estimators.ratios import jackknife
from dqmc.estimators.result import Result
from dqmc.formatting import format_number
from dqmc.labelled.observations import check_lost_labels, observed
from dqmc.labelled.roles import check_not_a_direction
from dqmc.samplers.points import Purpose, fresh_seed, torch_generator
from dqmc.structure import Labels
from dqmc.transport import Transport
from dqmc.wrapping.sampling import SamplingFunctionTransport

# The jackknife leaves out one replicate. A mean needs one more, and a statistic of independent pairs needs two.
MIN_REPLICATES_FOR_ERROR, MIN_REPLICATES_FOR_ERROR_OF_PAIRS = 2, 3
# If m members are expected beyond a quantile, m + 4 sqrt(m) + 6 or more are there less than once in 10,000 runs.
SURE_DEVIATIONS, SURE_MEMBERS = 4, 6


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble:
    """The members that `dqmc.ensemble` drew.

    The usual formulas for a variance, CRPS or rank assume independent members, and are biased on stratified ones.
    The methods here are not. Each returns a `Result` with one value for each component of a sample.

    A truth may be a tensor, an array, a dictionary or an xarray object, which is aligned by its labels. Where it or the
    members are masked or NaN, the value is NaN, and `left_out` counts those components. `missing` is as for
    `dqmc.score`.

    Attributes:
        samples: The members, (replicates, n, ...), on the CPU.
        weights: Their importance weights, (replicates, n), which sum to 1. None without a density.
        run: The result of drawing them: its `cost`, `ess`, `log_normalizer` and `stratified_share`.
        has_edge: Whether the density is zero at some members, which the error bar allows for as a jump.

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
    has_edge: bool = False

    def __repr__(self) -> str:
        replicates, n, *shape = self.samples.shape
        weighted = "" if self.run.ess is None else f", ess={self.run.ess:.3f}"
        noise = f", {self.run.noise}" if self.run.noise else ""
        return f"Ensemble({replicates} replicates of {n} members of shape {tuple(shape)}{weighted}{noise})"

    @property
    def names(self) -> list[str]:
        """One for each component of a sample."""
        labels = self.transport.output.labels or Labels.plain(self.samples.shape[2:])
        return list(self.transport.names or labels.names)

    def mean(self, f: Callable[[Any], Any] | None = None) -> Result:
        """The mean of the members, or of f of them. The mean of `lambda x: x > c` is an exceedance probability."""
        return self._componentwise(statistics.mean, f)

    def var(self, f: Callable[[Any], Any] | None = None) -> Result:
        """The variance: half the mean of (x - x')^2 over pairs of members from different replicates."""
        self._require_replicates(2, "The variance")
        return self._componentwise(statistics.variance, f, of_pairs=True, of_squares=True, power=2)

    def std(self, f: Callable[[Any], Any] | None = None) -> Result:
        """The spread: the square root of `var`."""
        self._require_replicates(2, "The spread")
        return self._componentwise(statistics.spread, f, of_pairs=True, of_squares=True)

    def quantile(self, probability: float, f: Callable[[Any], Any] | None = None) -> Result:
        """The value that this share of the members lie below, with Woodruff's (1952) error bar."""
        result = self._quantile(probability, f)
        warn_all(diagnose_error_bar(result, cause=result.doubt))
        return result

    def _quantile(self, probability: float, f: Callable[[Any], Any] | None = None) -> Result:
        """One that the members cannot bound on its outer side has an infinite error, and a limit on the inner."""
        if isinstance(probability, bool) or not hasattr(probability, "__float__") or not 0 < probability < 1:
            raise DqmcError(f"A quantile takes one probability between 0 and 1, such as 0.9, not {probability!r}.")
        together = 2 if self.run.mirrored else 1  # both of a pair lie on the same side, if f is even
        outside, missed = min(probability, 1 - probability), misweighted(self.run).share
        beyond = outside * self._effective_members
        unbounded = None
        if beyond < RULE_OF_THREE:  # all of them may lie on one side of the true quantile
            enough = math.ceil(RULE_OF_THREE / beyond * self._w.numel())
            unbounded = (
                f"Only about {format_number(beyond, '.2g')} members lie beyond the {probability:g} quantile. Draw at "
                f"least {enough:,} in all, or use dqmc.tail."
            )
        elif missed >= outside:
            unbounded = f"The weights may have missed more mass than lies beyond the {probability:g} quantile."
        statistic = partial(statistics.quantile, together=together, misweighted=missed)
        result = self._componentwise(partial(statistic, probability=float(probability)), f)
        if not unbounded or result.stderr is None:
            return result
        result = replace(result, allowance=result.value * 0 + math.inf, doubt=unbounded)
        inner = missed + (beyond + SURE_DEVIATIONS * beyond**0.5 + SURE_MEMBERS) / self._effective_members
        if inner >= 1:
            return result
        is_upper = probability > 1 / 2
        limit = self._componentwise(partial(statistic, probability=1 - inner if is_upper else inner), f).value
        return replace(result, limits=(limit, math.inf) if is_upper else (-math.inf, limit))

    def credible_interval(self, level: float = 0.9, f: Callable[[Any], Any] | None = None) -> tuple[Result, Result]:
        """The two quantiles that hold this share of the members between them, with equal shares outside."""
        low, high = _ends_of(level)
        return self.quantile(low, f), self.quantile(high, f)

    def crps(self, truth: Any, f: Callable[[Any], Any] | None = None, *, missing: Any = None) -> Result:
        """The continuous ranked probability score, E|x - truth| - E|x - x'| / 2 (Gneiting and Raftery, 2007).

        It is the model's own score, as an endless ensemble would have it. For M members it takes M log M steps.
        """
        self._require_replicates(2, "The CRPS")
        return self._componentwise(statistics.crps, f, truth, missing, of_pairs=True)

    def ranks(self, truth: Any, f: Callable[[Any], Any] | None = None, *, missing: Any = None) -> Tensor:
        """For each component, the truth's rank among one random member of each replicate: from 0 to `replicates`.

        Those members are independent, so the ranks of a calibrated model are uniform. Count them over many cases. The
        choice of members and the breaking of ties follow PyTorch's global generator. A masked component gets -1.
        """
        generator = torch_generator(fresh_seed())
        shares, is_observed = self._shares_below(truth, missing, f, generator)
        ranks = torch.bernoulli(shares.clamp(0, 1), generator=generator).sum(0).long()
        return torch.full_like(is_observed, -1, dtype=torch.long).masked_scatter(is_observed, ranks)

    def rank_histogram(
        self, truth: Any, f: Callable[[Any], Any] | None = None, members: int | None = None, *, missing: Any = None
    ) -> Result:
        """The share of components in which the truth has each rank among `members` independent members.

        `members` defaults to half the replicates. The error bar is the ensemble's alone, for this one truth.
        """
        replicates = len(self.samples)
        members = max(replicates // 2, 1) if members is None else check_integer("members", members)
        self._require_replicates(members + 1, f"A rank among {members}")
        shares, _ = self._shares_below(truth, missing, f, torch_generator(fresh_seed()))
        without_each = [torch.cat([shares[:r], shares[r + 1 :]]) for r in range(replicates)]
        estimates = torch.stack([statistics.rank_frequencies(each, members) for each in (shares, *without_each)])
        found = Statistic(*jackknife(estimates))
        error = with_bias(found.stderr, replicates, misweighted(self.run).share)
        return self._as_result(found._replace(error=error), (members + 1,), has_error=True)

    def summary(self, level: float = 0.9) -> exports.Summary:
        """A table of each component's mean, its error, the spread and a credible interval. Print it."""
        low, high = map(self._quantile, _ends_of(level))
        return exports.Summary(self.names, self.mean(), self.std(), low, high, level)

    def corner(self, names: list[str] | None = None) -> Any:
        """A matplotlib figure of the weighted histograms of some components, and of each pair of them."""
        return exports.corner(self.samples, self._w, self.names, self.names if names is None else names)

    def to_xarray(self) -> Any:
        """An xarray Dataset with the dimensions `replicate` and `member`, and a variable `weight` if there are any."""
        return exports.to_xarray(self.samples, self.weights, self.transport, ("replicate", "member"))

    def to_arviz(self) -> Any:
        """Equally weighted draws that ArviZ reads, with one chain for each replicate.

        They are resampled by weight, so some repeat. ArviZ's own error bars do not apply to them.
        """
        draws = exports.resampled(self.samples, self.weights, torch_generator(self.seed, Purpose.BOOTSTRAP))
        return exports.to_arviz(exports.to_xarray(draws, None, self.transport, ("chain", "draw")))

    @property
    def _w(self) -> Tensor:
        """The weights (replicates, n), which are equal if there is no density."""
        if self.weights is not None:
            return self.weights
        shape = self.samples.shape[:2]
        return torch.full(shape, 1 / shape.numel(), dtype=torch.float64, device=CPU)

    @property
    def _effective_members(self) -> float:
        """Kish's number, of pairs if the points are mirrored."""
        return 1 / self._w.square().sum().item() / (2 if self.run.mirrored else 1)

    def _require_replicates(self, replicates: int, statistic: str) -> None:
        if len(self.samples) < replicates:
            raise DqmcError(f"{statistic} compares independent members, so it needs {replicates} or more replicates.")

    def _values(self, f: Callable[[Any], Any] | None) -> tuple[Tensor, Labels | None]:
        """The members or f of them, (replicates, n, ...), and the labels of those values if they are known."""
        parameters = self.transport.output.parameters
        sample_labels = self.transport.output.labels or (None if parameters is None else Labels(parameters.shapes))
        if f is None:
            for name, layout in sample_labels.layouts.items() if sample_labels else ():
                check_not_a_direction(f"The samples' {name}", layout)
            return self.samples, sample_labels
        quantity = Quantity(f, self.transport)
        members = self.samples.flatten(0, 1)
        batches = map_batches(lambda x: (x, quantity(x).cpu()), members, self.batch_size)
        _, first_values = batches[0]
        may_be_nan = first_values[0].isnan() & members[0].isnan().any()  # f may pass on a mask, but not make one
        for x, values in batches:
            checked_values(values, x, may_be_nan)
        values = torch.cat([values.detach() for _, values in batches]).unflatten(0, self.samples.shape[:2])
        keeps_layout = values.shape == self.samples.shape and parameters is None
        return values, quantity.labels or (sample_labels if keeps_layout else None)

    def _flat_truth(self, truth: Any, missing: Any, x: Tensor, labels: Labels | None) -> Tensor:
        """Aligned with the values x, (components,). It is NaN wherever it or the members are masked."""
        check_nesting("The truth", truth)
        condition = self.transport.arguments if isinstance(self.transport, SamplingFunctionTransport) else None
        observation = observed("The truth", truth, labels or Labels.plain(x.shape[2:]), missing, condition)
        observation.check_units(x[0, 0])
        if labels is None and self.transport.output.labels is not None:
            check_lost_labels(truth, self.transport.output.labels)
        y = observation.values.flatten()
        if not y.is_floating_point():
            y = y.double()
        y = y.masked_fill(x[0, 0].flatten().isnan(), math.nan)
        if y.isinf().any() or y.isnan().all():
            raise DqmcError("The truth holds infinity, or is NaN everywhere. Mark only what was not observed with NaN.")
        return y

    def _shares_below(self, truth: Any, missing: Any, f: Any, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`statistics.shares_below` of the observed components, and which those are, in a sample's shape."""
        values, labels = self._values(f)
        y = self._flat_truth(truth, missing, values, labels)
        x = values.reshape(*values.shape[:2], -1)
        is_observed = ~y.isnan()
        shares = statistics.shares_below(x[..., is_observed], self._w, y[is_observed], generator)
        return shares, is_observed.view(values.shape[2:])

    def _componentwise(
        self,
        statistic: Callable[..., Statistic],
        f: Callable[[Any], Any] | None,
        truth: Any = None,
        missing: Any = None,
        *,
        of_pairs: bool = False,
        of_squares: bool = False,
        power: int = 1,
    ) -> Result:
        """One of `statistics` for each component, with its error bar, which depends on what it is a mean of.

        The statistic has the members' units to this `power`.
        """
        values, labels = self._values(f)
        x = values.reshape(*values.shape[:2], -1)
        y = None if truth is None else self._flat_truth(truth, missing, values, labels).double()
        is_missing = x[0, 0].isnan() if y is None else y.isnan()
        has_error = len(x) >= (MIN_REPLICATES_FOR_ERROR_OF_PAIRS if of_pairs else MIN_REPLICATES_FOR_ERROR)
        found, tails = in_chunks(
            statistic, x, self._w, y, is_missing, power=power, wants_tails=has_error, has_edge=self.has_edge
        )

        names = self.transport.names if f is None else None
        if tails is None:
            result = self._as_result(found, values.shape[2:], has_error, is_missing)
            return replace(result, names=names).labelled(labels)

        bar = error_bar(found.stderr, len(x), [tails], of_squares, self.run.mirrored, misweighted(self.run))
        extent = (x.amax((0, 1)).double() - x.amin((0, 1)).double()).masked_fill(is_missing, math.nan)
        unmet = never_met(extent, extent == 0, variables_of(values[0], labels))
        # A rare event of size b and chance p adds p b to a mean, p b^2 to a variance and sqrt(p) b to a spread.
        chance = RULE_OF_THREE / self._effective_members
        bias = unmet.influence**power * (chance**0.5 if of_squares and power == 1 else chance)
        found = found._replace(error=with_bias(bar.error, len(x), bias))
        result = self._as_result(found, values.shape[2:], has_error, is_missing)
        result = replace(result, names=names, tail_index=bar.tail_index, doubt=bar.doubt).labelled(labels)
        result = unmet.noted_in(result, is_mean=statistic is statistics.mean)
        warn_all(diagnose_error_bar(result))
        return result

    def _as_result(
        self, found: Statistic, shape: Sequence[int], has_error: bool, is_missing: Tensor | None = None
    ) -> Result:
        """The `run`, with a flat statistic as its estimate, in this `shape`."""
        error = found.stderr if found.error is None else found.error
        if not found.value.isfinite().all() or (has_error and not found.stderr.isfinite().all()):
            raise DqmcError("The statistic is not finite: it overflowed, or one replicate holds all the weight.")

        def shaped(flat: Tensor) -> Tensor:
            masked = flat if is_missing is None else flat.masked_fill(is_missing, math.nan)
            return masked.reshape((*flat.shape[:-1], *shape))

        stderr = shaped(found.stderr) if has_error else None
        values = found.pseudo_values if has_error else found.value.expand_as(found.pseudo_values)
        new = Result.of(shaped(found.value), stderr, shaped(error), shaped(values), self.run.n)
        return replace(self.run, value=new.value, stderr=new.stderr, allowance=new.allowance, values=new.values)


def _ends_of(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise DqmcError(f"The level is a probability such as 0.9, not {level}.")
    return (1 - level) / 2, (1 + level) / 2
