"""The share of the target's mass that importance weights may have missed or misplaced."""

import math
from typing import NamedTuple

from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.heavy_tails import MAX_INDEX
from dqmc.estimators.uncertainty.influence import RULE_OF_THREE
from dqmc.estimators.uncertainty.rounding import NOTABLE_ROUNDING

# Weights have collapsed if they leave fewer effective points than this, and those are under this share of all.
FEW_EFFECTIVE_POINTS, LOW_ESS_OF_FEW = 10, 0.5
# The threshold of Pareto-smoothed importance sampling for the weights' index k.
HEAVY_TAIL = 0.7
# The tail index ignores scale: on weights that are all close to their mean it fits only the wiggles.
NOTABLE_WEIGHT = 20.0
# Beyond this share, the points that were met say too little about f on the rest.
MAX_SHARE = 0.25
# A normalized density has a mean weight of 1. Its logarithm is off at so many errors, and far off beyond this.
SIGNIFICANT_ERRORS, NOTABLE_LOG_MEAN = 6, 0.01
# Stands in for the standard error of that logarithm, where there is one replicate.
ASSUMED_ERROR = 0.1


class Misweighted(NamedTuple):
    """That `share`, which is infinite if nothing bounds the error, and the `largest` weight over their mean."""

    share: float = 0.0
    largest: float = 1.0


def misweighted(run: Result) -> Misweighted:
    """From the diagnostics of a run's N weights. The share is the sum of

    3 w k / ((1 - k) N)   what a Pareto tail of index k holds beyond the largest weight w, by the rule of three
    s^1.5                 three times the bias of a log-density that is rounded in steps of s
    """
    if run.ess is None:
        return Misweighted()
    largest = run.largest_weight or 1.0
    share = run.density_rounding**1.5 if run.density_rounding > NOTABLE_ROUNDING else 0.0
    if has_heavy_tail(run):
        k = min(run.pareto_k or 0.0, MAX_INDEX)
        share += RULE_OF_THREE * largest * k / (1 - k) / (run.n * run.replicates)
    return Misweighted(math.inf if share > MAX_SHARE or has_collapsed(run) else share, largest)


def has_heavy_tail(run: Result) -> bool:
    return (run.pareto_k or 0) > HEAVY_TAIL and (run.largest_weight or 0) > NOTABLE_WEIGHT


def has_collapsed(run: Result) -> bool:
    return run.ess is not None and run.ess < min(LOW_ESS_OF_FEW, FEW_EFFECTIVE_POINTS / (run.n * run.replicates))


def missing_mass(run: Result) -> float:
    """The share by which the mean weight of a normalized density is not 1, or 0 if chance explains that."""
    off = abs(run.log_normalizer or 0.0)
    if off <= SIGNIFICANT_ERRORS * (run.log_normalizer_stderr or ASSUMED_ERROR):
        return 0.0
    return math.inf if off > NOTABLE_LOG_MEAN else off
