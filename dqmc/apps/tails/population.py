"""Weighted scores, which stand for the law of the score."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.errors import DqmcError
from dqmc.formatting import format_number

COLUMNS = ("scores", "weights", "replicates", "roots", "ids")
# Of a sum of weights, relative to it.
ROUNDING = 1e-9


class Goal(NamedTuple):
    """One of the two is given, and the other is wanted."""

    threshold: float | None
    probability: float | None


@dataclass(frozen=True)
class Population:
    """P(score > t) is estimated by the sum of the `weights` of the rows whose score is above t.

    scores        (rows,), in the score's own float type, so that `scores > t` means what it does in the user's code
    weights       (rows,)
    replicates    (rows,): that of the row's first ancestor, so that different replicates share none
    roots         (rows,): the id of the sample whose early noise it has, unchanged. Rows of one root count as one.
    ids           (rows,): a random name for the row's sample. A chain that stays put has several rows of one sample.
    upper_bound   on the probability of a score above all of these
    diagnostics   what went wrong on the way
    sound_up_to   the score above which chains had stopped moving, if they did
    missed        a score, and the most that a route which these rows missed can add to a probability below it
    chain_states  a pilot's, from inside the event. They are weighted like the rows, but are not counted.
    """

    scores: Tensor
    weights: Tensor
    replicates: Tensor
    roots: Tensor
    ids: Tensor
    upper_bound: float
    diagnostics: tuple[str, ...] = ()
    chain_states: "Population | None" = None
    sound_up_to: float = math.inf
    missed: tuple[float, float] = (-math.inf, 0.0)

    @classmethod
    def joined(cls, parts: Sequence["Population"]) -> "Population":
        """All their rows, with the weights as they are, and the tightest of their bounds."""
        columns: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in COLUMNS}
        upper_bound = min(part.upper_bound for part in parts)
        diagnostics = tuple(dict.fromkeys(each for part in parts for each in part.diagnostics))
        joined = cls(**columns, upper_bound=upper_bound, diagnostics=diagnostics, chain_states=parts[0].chain_states)
        sound_up_to, missed = min(part.sound_up_to for part in parts), max(part.missed for part in parts)
        return replace(joined, sound_up_to=sound_up_to, missed=missed)

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Tensor) -> "Population":
        return replace(self, **{name: getattr(self, name)[rows] for name in COLUMNS})

    def where(self, is_chosen: Tensor, others: "Population") -> "Population":
        """Each row from these if it `is_chosen`, and else from the `others`."""
        return replace(self, **{name: getattr(self, name).where(is_chosen, getattr(others, name)) for name in COLUMNS})

    def scaled(self, factor: float) -> "Population":
        """With all weights times `factor`, the chain states' too."""
        chain_states = None if self.chain_states is None else self.chain_states.scaled(factor)
        return replace(self, weights=factor * self.weights, chain_states=chain_states)

    def above(self, threshold: float) -> "Population":
        return self[self.scores > threshold]

    @property
    def mass(self) -> float:
        """The probability that these rows stand for."""
        return self.weights.sum().item()

    def totals_by(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The distinct `labels` of the rows, in order, and the sum of the weights for each."""
        distinct, which = labels.unique(return_inverse=True)
        return distinct, self.weights.new_zeros(len(distinct)).index_add_(0, which, self.weights)

    def quantile(self, probability: float | Tensor) -> Tensor:
        """The lowest score that is exceeded with at most this probability."""
        scores, order = self.scores.sort(descending=True)
        wanted = torch.as_tensor(probability, dtype=torch.float64, device=CPU) * (1 + ROUNDING)
        ranks = torch.searchsorted(self.weights[order].cumsum(0), wanted)
        return scores[ranks.clamp(max=len(scores) - 1)].double()

    def threshold_of(self, goal: Goal) -> float:
        """The goal's own threshold, or the estimated one of its probability."""
        if goal.probability is not None:
            return self.quantile(goal.probability).item()
        assert goal.threshold is not None
        return goal.threshold


def influence_of(weights: Tensor, power: int) -> float:
    """How far one sample can move the estimate: sum w^(k + 1) / sum w^k, for k = `power`.

    For samples from the proposal and k = 2, that is the error's third cumulant over its second.
    """
    if not len(weights):
        return 0.0
    largest = weights.max()
    relative = weights / largest
    return (largest * (relative ** (power + 1)).sum() / (relative**power).sum()).item()


def checked_goal(threshold: Any, probability: Any) -> Goal:
    """From the user's arguments, of which exactly one must be None."""
    if (threshold is None) == (probability is None):
        raise DqmcError("Give either a threshold, to get its probability, or a probability, to get its threshold.")
    if probability is None:
        return Goal(checked_number(threshold), None)
    return Goal(None, checked_probability(probability))


def checked_number(value: Any) -> float:
    """A tensor, array or xarray object of one value will do."""
    if hasattr(value, "shape") and math.prod(value.shape) == 1:
        value = (value.compute() if hasattr(value, "compute") else value).item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        shown = f"values of shape {tuple(value.shape)}" if getattr(value, "shape", ()) else repr(value)
        raise DqmcError(f"A threshold or a probability is one finite number, not {shown}.")
    return float(value)


def checked_probability(value: Any) -> float:
    """One number strictly between 0 and 1."""
    probability = checked_number(value)
    if not 0 < probability < 1:
        shown = format_number(probability, "g")
        raise DqmcError(f"A probability lies between 0 and 1, as 1e-5 does, and {shown} does not.")
    return probability
