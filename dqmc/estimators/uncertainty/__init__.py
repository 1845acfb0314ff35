"""Error bars, and intervals for the figures that are derived from estimates.

error_bars    the one formula, and a table of its allowances; start here
influence     how far one point can move a sum, from what all the points show
jumps         that of a point beside a discontinuity
modes         that of a sample that changes its mode between two step counts
heavy_tails   the Pareto index of the values, and what such a tail holds beyond the points
pareto        the Pareto index of importance weights
weights       the mass that doubtful weights may have missed
rounding      log-densities that are too coarse to be weights
jackknife     replicates of a statistic that is no mean
serial        the error bar over correlated cases, with `drift` for slow changes
ratios        RSDs, variance ratios and convergence slopes
scaling       norms and standard errors that do not overflow
"""

__all__: list[str] = []
