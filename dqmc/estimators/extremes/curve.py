"""The chance of exceeding each threshold, with error bars."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from dqmc.errors import DqmcError, as_plain
from dqmc.estimators.doubts import warn_of
from dqmc.estimators.driver import Kept, Term
from dqmc.estimators.ensembles.members import Ensemble
from dqmc.estimators.extremes.population import Goal, Judge, Population
from dqmc.estimators.integrands.integrand import Integrand
from dqmc.estimators.result import Result, t_quantile
from dqmc.estimators.uncertainty.error_bars import with_unseen
from dqmc.estimators.uncertainty.scaling import standard_error
from dqmc.transfers import CPU
from dqmc.transport.states import StateNoise

# Beyond this relative error, one or two replicates hold the whole estimate, and their scatter says little.
ROUGH = 0.5
MOST_MEMBERS, MOST_MEMBER_BYTES = 512, 2**27
POINTS_PER_DECADE = 4


class Probability(Result):
    """A result whose interval is symmetric in the logarithm. For an event that was never met, it is an upper bound."""

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        reach = self.half_width(level)
        factor = math.exp(min(reach / self.value, 700)) if self.value else math.inf
        return self.value / factor, min(self.value * factor if self.value else reach, 1.0)


def checked_goal(threshold: Any, probability: Any) -> Goal:
    threshold, probability = (as_plain(x.item() if isinstance(x, Tensor) else x) for x in (threshold, probability))
    if (threshold is None) == (probability is None):
        raise DqmcError("Give either a threshold, to get its probability, or a probability, to get its threshold.")
    given = probability if threshold is None else threshold
    if isinstance(given, bool) or not isinstance(given, Real) or not math.isfinite(given):
        raise DqmcError(f"A threshold or a probability is one finite number, not {given!r}.")
    if probability is not None and not 0 < probability < 1:
        raise DqmcError(f"A probability lies between 0 and 1, as 1e-5 does, and {probability} does not.")
    return Goal(None, float(given)) if threshold is None else Goal(float(given), None)


class Tail:
    """What `dqmc.tail` found: the model's chance of a score above each threshold, up to the one asked for.

    Error bars come from the scatter of the replicates, which share no ancestors.

    Attributes:
        answer: The probability at the run's own threshold.
        method: How it was done, in words; and why, if shifts were asked for and not used.
        cost: Solver steps times samples, pilots included. A gradient counts as 3 samples.
        network_calls: The same in calls of the network.
        samples: The same in samples.
        stopped_by: "tolerance" or "budget", with `rel_tol`.
    """

    def __init__(self, population: Population, judge: Judge, goal: Goal, n: int, method: str) -> None:
        self._population, self._judge, self._goal, self._n, self.method = population, judge, goal, n, method
        self.samples, self.cost = judge.samples, judge.samples * judge.driver.model.cost
        self.network_calls = judge.samples * judge.driver.model.calls_per_sample()
        self._story: dict[str, Any] = {"cost": self.cost, "network_calls": self.network_calls, "latent": method}
        self.seconds = judge.seconds
        self.stopped_by: str | None = None
        self._threshold = population.threshold_of(goal)
        self.answer = self._probability(self._threshold)

    def probability(self, threshold: float | None = None) -> Result:
        """The chance of a score above `threshold`, by default the run's own. Its interval stays above zero.

        If no sample got that far, the value is 0, the interval ends at an upper bound, and a warning says so.
        """
        found = self._probability(self._threshold if threshold is None else checked_goal(threshold, None)[0] or 0.0)
        warn_of([found.doubt] if found.doubt else [])
        return found

    def threshold(self, probability: float | None = None) -> Result:
        """The score that is exceeded with this probability, by default the run's own."""
        chance = self._goal.probability if probability is None else checked_goal(None, probability).probability
        found = self._level(chance or self.answer.value)
        warn_of([found.doubt] if found.doubt else [])
        return found

    def _probability(self, threshold: float) -> Result:
        everyone, count = self._population, self._judge.plan.replicates
        above = everyone.scores > threshold
        weights, more = everyone.weights[above], dict(self._story)
        values = count * weights.new_zeros(count).index_add_(0, everyone.families[above], weights)
        if not (value := values.mean()):
            doubt = f"No sample exceeded {threshold:.6g}, so its probability is only known to be below about "
            doubt += f"{min(everyone.ceiling, 1):.2g}. The highest score was {everyone.scores.max():.6g}."
            return Probability.of(
                value, value, value + everyone.ceiling / t_quantile(count), values, self._n, doubt=doubt, **more
            )
        stderr, shares = standard_error(values), weights / value
        error = with_unseen(stderr, count, value * (shares**3).sum() / (shares**2).sum())
        if error > ROUGH * value:
            more["doubt"] = (
                f"The probability above {threshold:.6g} rests on few samples or few ancestors, so its interval may not "
                f"cover. Ask for that threshold itself, with n = {4 * self._n:,} or more."
            )
        return Probability.of(value.clamp(max=1), stderr, error, values, self._n, **more)

    def _level(self, probability: float) -> Result:
        """Woodruff's error bar: that of the probability, mapped through the curve."""
        everyone = self._population
        value = everyone.level(probability)
        there = self._probability(math.nextafter(value.item(), -math.inf))
        if probability < everyone.weights[everyone.scores.argmax()]:
            cure = " ".join(everyone.doubts) or "Ask dqmc.tail for it."
            raise DqmcError(f"These samples do not reach a probability of {probability:.2g}. {cure}")
        t, relative = t_quantile(there.replicates), there.error / there.value
        down, up = (everyone.level(probability * math.exp(sign * t * relative)) - value for sign in (1, -1))
        slope = (up - down) / (2 * t * there.error)
        values = value + slope * (there.values - there.value)
        error = torch.maximum(up, -down) / t
        return Result.of(value, slope * there.stderr, error, values, self._n, doubt=there.doubt, **self._story)

    @cached_property
    def members(self) -> Ensemble:
        """The samples beyond the run's threshold, with their weights: `tail.members.mean()` is the typical event.

        Up to 512 are made again from their noise on first use, outside `cost`. Replicates differ in size, and are
        filled up with copies of weight 0.
        """
        return self.some_members(MOST_MEMBERS)

    def some_members(self, most: int) -> Ensemble:
        everyone, driver = self._population, self._judge.driver
        if not len(rows := (everyone.scores > self._threshold).nonzero()[:, 0]):
            raise DqmcError(f"No sample exceeded {self._threshold:.6g}, so there are no members. Lower the threshold.")
        most = min(
            most, max(MOST_MEMBER_BYTES // (driver.model.traits.sample_bytes or 1), 2 * len(everyone.families.unique()))
        )
        rows = rows[everyone.families[rows].argsort(stable=True)]
        chosen = everyone[rows[torch.linspace(0, len(rows) - 1, min(most, len(rows)), device=CPU).round().long()]]
        stream = partial(StateNoise, chosen.states, self._judge.plan.seed)
        (kept,) = driver.accumulate(Term(Integrand(None, driver.model), [stream], range(len(chosen.scores))), Kept)
        sizes = chosen.families.unique(return_counts=True)[1].tolist()
        places = pad_sequence(list(torch.arange(sum(sizes), device=CPU).split(sizes)), batch_first=True)
        weights = pad_sequence(list((chosen.weights / chosen.weights.sum()).split(sizes)), batch_first=True)
        run = replace(Result(math.nan, None, weights.sum(1), max(sizes)), **self._story)
        return Ensemble(kept.values[places], weights, run, driver.model, driver.batch_size(), self._judge.plan.seed)

    def rows(self) -> list[dict[str, Any]]:
        """The curve as plain records, up to the run's own threshold, with each probability's 95% interval."""
        last = self.answer.value or self._population.ceiling
        steps = (
            torch.arange(1, -POINTS_PER_DECADE * math.log10(last), dtype=torch.float64, device=CPU)
            if last < 0.5
            else torch.ones(0, device=CPU)
        )
        levels = self._population.level(10 ** (-steps / POINTS_PER_DECADE)).unique().tolist()
        rows = []
        for threshold in [*(level for level in levels if level < self._threshold), self._threshold]:
            found = self._probability(threshold)
            row = {"threshold": threshold, "mean": found.value, "stderr": found.error}
            rows.append(row | dict(zip(("low", "high"), found.interval(), strict=True)))
        return rows

    def plot(self) -> Any:
        """A matplotlib figure of the return-level curve, with its 95% band."""
        return return_levels({"": self.rows()})

    def __repr__(self) -> str:
        low, high = self.answer.interval()
        chance = f"= {self.answer.value:.3g} [{low:.3g}, {high:.3g}]" if self.answer.value else f"< {high:.2g}"
        return f"Tail(P(score > {self._threshold:.6g}) {chance}, {self.samples:,} samples, {self.method})"


def return_levels(runs: Mapping[str, Sequence[Mapping[str, Any]]], quantity: str = "score") -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    for label, rows in runs.items():
        rows = [row for row in rows if row["low"]]
        levels = [row["threshold"] for row in rows]
        mean, low, high = ([1 / row[key] for row in rows] for key in ("mean", "low", "high"))
        (line,) = panel.plot(mean, levels, label=label or None)
        panel.fill_betweenx(levels, high, low, color=line.get_color(), alpha=0.2, linewidth=0)
    if not any(row["low"] for rows in runs.values() for row in rows):  # an empty axis cannot be logarithmic
        panel.set_xlim(1, 10)
    panel.set(xscale="log", xlabel="return period, in samples of the model (with a 95% band)")
    panel.set_ylabel(quantity, parse_math=False)
    panel.grid(alpha=0.25)
    if any(runs):
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
