"""Values to sums, and the sums of independent replicates to an estimate.

terms     which terms an estimate has, on which rows of which points
rounds    computes them, and doubles their rows until a tolerance is met
sums      what is kept of a replicate's values, with a `sketch` of some points for the error bar
saved     those sums in a file, in every version of the format
summary   sums to a `Result`, whose allowance comes from `pooling` the sketches
"""

__all__: list[str] = []
