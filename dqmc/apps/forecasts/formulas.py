"""Every score that `dqmc.score` reports, as one table. This is the file to change for a new one.

A score is found in two steps. Each value of each case gives some terms, such as its squared error. Their weighted means
over all values and cases then give the score, so that squares are averaged first, and roots and ratios come last.

To add a score, write a function for its term, as `brier` is, and give it an entry in `SCORES`. Weights, masks, regions,
error bars, paired differences, files and tables follow from that. Scores that were saved before simply lack it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from dqmc.ensembles.statistics import crps_terms, moments

Means = Mapping[str, Tensor]
"""Each term's weighted mean by name, and the number of "members" in a case."""
Formula = Callable[[Means], Tensor]

# The terms that several scores share. Files hold them in this order, without their names, so the list is closed.
SHARED_TERMS = ("weight", "squared", "absolute", "miss", "crps", "fair_crps", "variance", "noise")


def shared_terms(d: Tensor) -> dict[str, Tensor]:
    """Each of SHARED_TERMS (values,), from the members' errors d = x - y, (sub-ensembles, n, values)."""
    of_errors = moments(d)
    crps = crps_terms(d)
    return {
        "weight": torch.ones_like(of_errors.mean),
        "squared": of_errors.mean**2,
        "absolute": of_errors.mean.abs(),
        "miss": crps.member_error,
        "crps": crps.crps,
        "fair_crps": crps.fair_crps,
        "variance": of_errors.variance,
        "noise": of_errors.variance_of_mean,
    }


@dataclass(frozen=True)
class Score:
    """One entry of `SCORES`. It needs `per_value`, or `of_means`, or both.

    Attributes:
        per_value: The score's own term (values,), as `per_value(x, y)` of the members x (sub-ensembles, n, values) and
            the truth y (values,). They have one floating dtype, may be on any device, and must not be changed. What it
            gives for masked values is ignored. Its mean is found under the score's name.
        of_means: The score, from the terms' means. By default it is the mean of its own term.
        axis: With "threshold", there is one score for each of `thresholds=`, and the term is `per_value(x, y, t)`.
            A threshold t is a number or a tensor (values,).
        needs_independent_members: Whether it needs two or more sub-ensembles, as all scores of the model itself do.
    """

    per_value: Callable[..., Tensor] | None = None
    of_means: Formula | None = None
    axis: Literal["threshold", "rank"] | None = None
    needs_independent_members: bool = False


def brier(x: Tensor, y: Tensor, t: float | Tensor) -> Tensor:
    """(The share of the members x above t - 1 if the truth y is above t)^2."""
    forecast = (x > t).sum((0, 1)) / x.shape[:2].numel()
    observed = 1.0 * (y > t)
    return (forecast - observed) ** 2


def spread_skill(means: Means) -> Tensor:
    """The spread over an endless ensemble's RMSE, whose square lacks the variance of a finite ensemble's mean."""
    return (means["variance"] / (means["squared"] - means["noise"])).sqrt()


SCORES = {
    "rmse": Score(of_means=lambda means: means["squared"].sqrt()),
    "mae": Score(of_means=lambda means: means["absolute"]),
    "crps": Score(of_means=lambda means: means["crps"]),
    "brier": Score(per_value=brier, axis="threshold"),
    "fair_crps": Score(of_means=lambda means: means["fair_crps"], needs_independent_members=True),
    "spread": Score(of_means=lambda means: means["variance"].sqrt(), needs_independent_members=True),
    "spread_skill": Score(of_means=spread_skill, needs_independent_members=True),
    "rank_histogram": Score(of_means=lambda means: means["ranks"], axis="rank", needs_independent_members=True),
}


# Against independent members. M of those add variance / M to the squared error of an endless ensemble, and
# E|x - x'| / 2M to its CRPS. The fair CRPS is miss - E|x - x'| / 2, which gives that mean distance.


def _rmse_improvement(means: Means) -> Tensor:
    of_independent = means["squared"] - means["noise"] + means["variance"] / means["members"]
    return 100 * (1 - (means["squared"] / of_independent).sqrt())


def _crps_improvement(means: Means) -> Tensor:
    of_independent = means["fair_crps"] + (means["miss"] - means["fair_crps"]) / means["members"]
    return 100 * (1 - means["crps"] / of_independent)


def _rmse_worth(means: Means) -> Tensor:
    return means["variance"] / means["noise"]


def _crps_worth(means: Means) -> Tensor:
    return (means["miss"] - means["fair_crps"]) / (means["crps"] - means["fair_crps"])


# By how many per cent a score is below that of as many independent members.
IMPROVEMENT: dict[str, Formula] = {"rmse": _rmse_improvement, "crps": _crps_improvement}
# The M at which independent members would have the same score.
WORTH: dict[str, Formula] = {"rmse": _rmse_worth, "crps": _crps_worth}
