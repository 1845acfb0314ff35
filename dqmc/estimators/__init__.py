"""Samples to estimates, error bars and diagnostics, by randomized quasi-Monte Carlo (RQMC).

One `estimate` call goes through these, in this order:

    estimation    the function itself, which makes a `plan` with one of the three estimators
    tuning        pilots that choose the points, the base and the rotation; with `mirroring` and `levels`
    rounds        the estimate's terms, whose rows double until a tolerance is met
    driver        the one loop over batches
    integrand     noise to a sample, and then to f and the importance weight; with the user's `densities`
    sums          what is kept of a replicate's values
    summary       sums to a `result`
    error_bars    the one formula, whose allowances come from each point's `influence`

A pilot has its own random stream, and its samples are thrown away, so the estimate that follows stays unbiased.
`comparison` and `ratios` set two methods side by side.
"""

from dqmc.estimators.plan import AutomaticBase, AutomaticEstimator, AutomaticSampler, Importance, Plain, SelfNormalized

__all__ = ["AutomaticBase", "AutomaticEstimator", "AutomaticSampler", "Importance", "Plain", "SelfNormalized"]
