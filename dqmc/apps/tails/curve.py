"""The chance of exceeding each threshold, with error bars."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from dqmc.apps.tails.evaluation import MAX_MEMBERS, Evaluator, selection
from dqmc.apps.tails.population import Goal, Population, checked_number, checked_probability, influence_of
from dqmc.devices import CPU
from dqmc.ensembles.members import Ensemble
from dqmc.errors import DqmcError
from dqmc.estimators.error_bars import with_allowance
from dqmc.estimators.estimation import warn_all
from dqmc.estimators.result import Result, standard_error, t_quantile
from dqmc.formatting import format_number, with_interval
from dqmc.transport.adapters import padded_alike
from dqmc.transport.model import with_labels_of

# Beyond this relative error, one or two replicates hold the whole estimate, and their scatter says little.
MAX_RELATIVE_ERROR = 0.5
POINTS_PER_DECADE = 4
# exp of this is near the largest float.
MAX_LOG_FACTOR = 700


class Tail:
    """What `dqmc.tail` found: the model's chance of a score above each threshold, up to the one asked for.

    Error bars come from the scatter of the replicates, which share no ancestors. `a / b` is the ratio of two runs'
    probabilities, as a `Result` with an interval.

    Attributes:
        answer: The probability at the run's own threshold.
        method: How it was done, in words; and why, if shifts were asked for and not used.
        gain: How many times more samples plain counting would need for the same error, by this run's own error bar.
            None if the event was never met.
        cost: Solver steps times samples, pilots included. A gradient counts as 3 samples, or more if it repeats steps.
        network_calls: The same in calls of the network.
        samples: The same in samples.
        stopped_by: "tolerance" or "budget", with `rel_tol`.
    """

    def __init__(self, population: Population, evaluator: Evaluator, goal: Goal, n: int, method: str) -> None:
        self._population = population
        self._goal = goal
        self._n = n
        self._plan = evaluator.plan
        self.method = method
        self.samples = evaluator.samples
        self.seconds = evaluator.seconds
        self.cost = self.samples * evaluator.model.cost
        self.network_calls = self.samples * evaluator.model.calls_per_sample()
        self._of_the_run: dict[str, Any] = {"cost": self.cost, "network_calls": self.network_calls, "latent": method}
        self.stopped_by: str | None = None
        self._threshold = population.threshold_of(goal)
        # Only these are kept of the evaluator, whose archive may be large.
        self._event = population.above(self._threshold)
        self._entries = selection(evaluator.archive, set(self._event.ids.tolist()))
        self._model = with_labels_of(evaluator.source, evaluator.model)
        self._batch_size, self._padding = evaluator.driver.batch_size(), evaluator.padding
        self.answer = self._probability(self._threshold)
        self.gain = _gain_over_counting(self.answer.value, self.answer.error, self.samples)

    def probability(self, threshold: float | None = None) -> Result:
        """The chance of a score above `threshold`, by default the run's own. Its interval stays above zero.

        If no sample got that far, the value is 0, the interval ends at an upper bound, and a warning says so.
        """
        found = self._probability(self._threshold if threshold is None else checked_number(threshold))
        warn_all([found.doubt] if found.doubt else [])
        return found

    def threshold(self, probability: float | None = None) -> Result:
        """The score that is exceeded with this probability, by default the run's own."""
        chance = self._goal.probability if probability is None else checked_probability(probability)
        found = self._quantile(chance or self.answer.value)
        warn_all([found.doubt] if found.doubt else [])
        return found

    def __truediv__(self, other: "Tail") -> "RiskRatio":
        """The ratio of the two answers. A threshold that a run found for itself must be the other's too."""
        if not isinstance(other, Tail):
            return NotImplemented
        was_found = self._goal.threshold is None or other._goal.threshold is None
        if was_found and self._threshold != other._threshold:
            raise DqmcError(
                f"These tails have different thresholds, {_score_text(self._threshold)} and "
                f"{_score_text(other._threshold)}, as probability= lets each find its own. Choose one threshold t, and "
                "divide a.probability(t) by b.probability(t)."
            )
        return self.answer / other.answer

    def _probability(self, threshold: float) -> "Probability":
        """The mean over the R replicates of p_r = R x (the sum of replicate r's weights above the threshold).

        The error is their standard error, with an allowance for the influence of one root. A shift's chain states may
        show a larger influence than its samples do.
        """
        event = self._population.above(threshold)
        count = self._plan.replicates
        values = count * event.weights.new_zeros(count).index_add_(0, event.replicates, event.weights)
        if not event.mass:
            return self._never_met(threshold, values)
        value, stderr = values.mean(), standard_error(values)
        _, root_weights = event.totals_by(event.roots)
        influence = influence_of(root_weights, power=2)
        if event.chain_states is not None:  # their law, given the event, holds one power of the weight already
            influence = max(influence, influence_of(event.chain_states.above(threshold).weights, power=1))
        error = with_allowance(stderr, count, stderr.new_tensor(influence))
        doubt = None
        if error > MAX_RELATIVE_ERROR * value:
            cure = "Use" if threshold <= self._threshold else "Ask for that threshold itself, with"
            doubt = (
                f"The probability above {_score_text(threshold)} rests on few samples or few ancestors, so its "
                f"interval is wide. {cure} n = {4 * self._n:,} or more."
            )
        found = self._as_probability(value.clamp(max=1), stderr, error, values, doubt)
        if threshold > (last_sound := self._population.sound_up_to):
            return found.within(0.0, self._probability(last_sound).interval()[1])
        mended_from, missed = self._population.missed
        if threshold < mended_from and missed > found.error:
            low, high = found.interval()
            return found.within(low, high + missed)
        return found

    def _never_met(self, threshold: float, zeros: Tensor) -> "Probability":
        """A probability of 0, with the error that makes its 95% interval end at the population's upper bound."""
        bound = self._population.upper_bound
        highest = self._population.scores.max().item()
        doubt = (
            f"No sample exceeded {_score_text(threshold)}, so its probability is only known to be below about "
            f"{format_number(min(bound, 1), '.2g')}. The highest score was {_score_text(highest)}."
        )
        zero = zeros.mean()
        return self._as_probability(zero, zero, zero + bound / t_quantile(len(zeros)), zeros, doubt)

    def _as_probability(
        self, value: Tensor, stderr: Tensor, error: Tensor, values: Tensor, doubt: str | None
    ) -> "Probability":
        account = self._of_the_run | {"doubt": doubt, "seed": self._plan.seed}
        return Probability.of(value, stderr, error, values, self._n, **account)

    def _quantile(self, probability: float) -> Result:
        """The threshold Q(p), with Woodruff's (1952) error bar: that of the probability, mapped through the curve.

        For h the half-width of log P(score >= Q(p)), the interval runs from Q(p exp(h)) to Q(p exp(-h)), and its longer
        side gives the error. The secant between those ends turns the replicates' probabilities into thresholds.
        """
        population = self._population
        if probability < population.weights[population.scores.argmax()]:
            cure = " ".join(population.diagnostics) or "Ask dqmc.tail for it."
            raise DqmcError(f"These samples do not reach a probability of {format_number(probability, '.2g')}. {cure}")
        value = population.quantile(probability)
        lower_scores = population.scores[population.scores < value.item()]
        at_least = self._probability(lower_scores.max().item() if len(lower_scores) else -math.inf)
        t = t_quantile(at_least.replicates)
        h = 0.0 if at_least.ceiling else t * at_least.error / (at_least.value or 1)
        down = population.quantile(probability * math.exp(h)) - value
        up = population.quantile(probability * math.exp(-h)) - value
        if not down.isfinite():
            raise DqmcError(
                f"The score is -inf in so many samples that a probability of {format_number(probability, '.2g')} has "
                "no finite threshold. Ask for a smaller one."
            )
        slope = ((up - down) / (2 * t * at_least.error)).nan_to_num(0.0)
        values = value + slope * (at_least.values - at_least.value)
        error = torch.maximum(up, -down) / t + (math.inf if at_least.ceiling else 0)
        return Result.of(
            value, slope * at_least.stderr, error, values, self._n, doubt=at_least.doubt, **self._of_the_run
        )

    @cached_property
    def members(self) -> Ensemble:
        """The samples beyond the run's threshold, with their weights: `tail.members.mean()` is the typical event.

        They are up to 512 of the run's own, or fewer if that would take over 128 MiB. Replicates differ in size, and
        are filled up with copies of weight 0.
        """
        return self.some_members(MAX_MEMBERS)

    def some_members(self, most: int) -> Ensemble:
        """A fair selection of `members`. A sample's weight is that of all its rows in the event."""
        event, entries = self._event, self._entries[:most]
        if not entries:
            threshold = _score_text(self._threshold)
            raise DqmcError(f"No sample exceeded {threshold}, so there are no members. Lower the threshold.")
        ids, weights = event.totals_by(event.ids)
        replicates = torch.zeros_like(ids).scatter_(0, torch.searchsorted(ids, event.ids), event.replicates)
        chosen = torch.searchsorted(ids, ids.new_tensor([entry.id for entry in entries]))
        replicates, order = replicates[chosen].sort(stable=True)
        sizes = replicates.unique(return_counts=True)[1].tolist()
        shares = weights[chosen][order] / weights[chosen][order].sum()

        samples = torch.cat(padded_alike([entry.sample[None] for entry in entries], self._padding))
        rows = pad_sequence(list(order.split(sizes)), batch_first=True)
        weights = pad_sequence(list(shares.split(sizes)), batch_first=True)
        run = Result.without_value(max(sizes), len(sizes), **self._of_the_run)
        return Ensemble(samples[rows], weights, run, self._model, self._batch_size, self._plan.seed)

    def rows(self) -> list[dict[str, Any]]:
        """The curve as plain records, up to the run's own threshold, with each probability's 95% interval."""
        decades = -math.log10(self.answer.value or self._population.upper_bound)
        steps = torch.arange(1, max(POINTS_PER_DECADE * decades, 1), dtype=torch.float64, device=CPU)
        quantiles = self._population.quantile(10 ** (-steps / POINTS_PER_DECADE)).unique().tolist()
        lower = [threshold for threshold in quantiles if -math.inf < threshold < self._threshold]
        rows = []
        for threshold in [*lower, self._threshold]:
            found = self._probability(threshold)
            low, high = found.interval()
            rows.append({"threshold": threshold, "mean": found.value, "stderr": found.error, "low": low, "high": high})
        return rows

    def plot(self) -> Any:
        """A matplotlib figure of the return-level curve, with its 95% band."""
        return return_levels({"": self.rows()})

    def __repr__(self) -> str:
        low, high = self.answer.interval()
        value = self.answer.value
        chance = f"= {with_interval(value, low, high)}" if value else f"< {format_number(high, '.2g')}"
        return f"Tail(P(score > {_score_text(self._threshold)}) {chance}, {self.samples:,} samples, {self.method})"


def _gain_over_counting(p: float, error: float, samples: int) -> float | None:
    """Counting N independent samples has the relative variance (1 - p) / (p N). This is that over (error / p)^2."""
    if not p or not error:
        return None
    return (1 - p) / (p * samples * (error / p) ** 2)


def _score_text(score: float) -> str:
    return format_number(score, ".6g")


# Small probabilities and their ratios, whose intervals are symmetric in the logarithm.


def _log_interval(result: Result, level: float) -> tuple[float, float]:
    """p exp(-h / p) to p exp(h / p), for the value p and the half-width h: h / p is that of log p."""
    factor = math.exp(min(result.half_width(level) / result.value, MAX_LOG_FACTOR))
    return result.value / factor, result.value * factor


@dataclass(frozen=True, repr=False)
class Probability(Result):
    """For an event that was never met, the value is 0 and the interval ends at an upper bound. It is
    from a `floor` to a `ceiling` where the run's chains had stopped moving, or had missed a route.

    Runs with one `seed` share their noise, replicate by replicate.
    """

    ceiling: float = 0.0
    floor: float = 0.0

    def within(self, floor: float, ceiling: float) -> "Probability":
        """With these bounds for its interval, and an error that reaches both."""
        ceiling = min(max(ceiling, self.interval()[1]), 1.0)
        error = max(ceiling - self.value, self.value - floor) / t_quantile(self.replicates)
        return replace(self, floor=floor, ceiling=ceiling, allowance=max(error - self.stderr, self.allowance))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        if self.ceiling:
            return self.floor, self.ceiling
        low, high = _log_interval(self, level) if self.value else (0.0, self.half_width(level))
        return low, min(high, 1.0)

    def __truediv__(self, other: "Probability") -> "RiskRatio":
        if not isinstance(other, Probability):
            return NotImplemented
        ratio = risk_ratio(self, other)
        warn_all([ratio.doubt] if ratio.doubt else [])
        return ratio


@dataclass(frozen=True, repr=False)
class RiskRatio(Result):
    """If one of the two events was never met, the value is 0 or infinite, and the interval is a one-sided bound."""

    numerator: Probability | None = None
    denominator: Probability | None = None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Symmetric in the logarithm, or a_low / b_high to a_high / b_low if one of the two has only a bound."""
        assert self.numerator is not None and self.denominator is not None
        if 0 < self.value < math.inf and not (self.numerator.ceiling or self.denominator.ceiling):
            return _log_interval(self, level)
        a_low, a_high = self.numerator.interval(level)
        b_low, b_high = self.denominator.interval(level)
        return a_low / b_high, a_high / b_low if b_low else math.inf

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"RiskRatio({with_interval(self.value, low, high)})"


def risk_ratio(a: Probability, b: Probability) -> RiskRatio:
    """a / b, by the delta method: the variance of log(a / b) is that of a's relative error minus b's.

    relative stderr = the standard error of a_r / a - b_r / b over the replicates r      if the runs share their noise
                    = hypot(stderr_a / a, stderr_b / b)                                  if they do not
    """
    if not a.value and not b.value:
        raise DqmcError("Neither run met its event, so their ratio could be anything. Lower the threshold.")
    replicates = min(a.replicates, b.replicates)
    more: dict[str, Any] = {"numerator": a, "denominator": b, "doubt": a.doubt or b.doubt}
    more |= {"cost": a.cost + b.cost, "network_calls": a.network_calls + b.network_calls}
    if not a.value or not b.value:
        value = math.inf if a.value else 0.0
        return RiskRatio(value, math.inf, torch.full_like(a.values[:replicates], value), a.n, **more)
    value = a.value / b.value
    deviations = a.values[:replicates] / a.value - b.values[:replicates] / b.value
    if (a.seed, a.replicates) == (b.seed, b.replicates):
        relative_stderr = standard_error(deviations).item()
    else:
        relative_stderr = math.hypot(a.stderr / a.value, b.stderr / b.value)
    # What each run allows for the points that it may have missed does not cancel.
    relative_error = math.hypot(relative_stderr, _relative_allowance(a), _relative_allowance(b))
    allowance = value * (relative_error - relative_stderr)
    return RiskRatio(value, value * relative_stderr, value * (1 + deviations), a.n, allowance=allowance, **more)


def _relative_allowance(p: Probability) -> float:
    """sqrt(error^2 - stderr^2) / value: the part of the error that is not the replicates' scatter."""
    return math.sqrt(max(p.error**2 - p.stderr**2, 0)) / p.value


# The return-level plot.


def return_levels(runs: Mapping[str, Sequence[Mapping[str, Any]]], quantity: str = "score") -> Any:
    """For each labelled run, its rows' thresholds against 1 / probability, with a 95% band."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    for label, rows in runs.items():
        rows = [row for row in rows if row["low"]]  # a probability that may be 0 has no finite return period
        levels = [row["threshold"] for row in rows]
        periods = [1 / row["mean"] for row in rows]
        shortest = [1 / row["high"] for row in rows]
        longest = [1 / row["low"] for row in rows]
        (line,) = panel.plot(periods, levels, label=label or None)
        panel.fill_betweenx(levels, shortest, longest, color=line.get_color(), alpha=0.2, linewidth=0)
    if not any(row["low"] for rows in runs.values() for row in rows):  # an empty axis cannot be logarithmic
        panel.set_xlim(1, 10)
    panel.set(xscale="log", xlabel="return period, in samples of the model (with a 95% band)")
    panel.set_ylabel(quantity, parse_math=False)
    panel.grid(alpha=0.25)
    if any(runs):
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
