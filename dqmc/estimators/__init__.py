"""Samples to estimates, error bars and diagnostics, by randomized quasi-Monte Carlo (RQMC).

One `estimate` call goes through these, in this order:

    estimation    the function itself, which makes a `plan`
    pilots/       small runs that choose the points, the base, the rotation and the levels
    averaging/    the estimate's terms, and their sums
    driver        the one loop over batches, within the `pieces` that a job saves and shares
    integrands/   noise to a sample, and then to f and the importance weight
    rules         sums to an estimate: plain, importance or self-normalized
    uncertainty/  its error bar
    diagnostics   the warnings about the `result`

ensembles/, scores/, forecasts/ and extremes/ use the same driver and the same error bar. Their figures are in plots/.
"""

from dqmc.estimators.plan import AutomaticBase, AutomaticEstimator, AutomaticSampler
from dqmc.estimators.rules import Importance, Plain, SelfNormalized

__all__ = ["AutomaticBase", "AutomaticEstimator", "AutomaticSampler", "Importance", "Plain", "SelfNormalized"]
