"""Small trial runs that choose how the real one is done.

Each pilot has its own random stream, and its samples are thrown away. So the estimate that follows stays unbiased.

    tuning              `tune` settles the points, the base and the rotation, with the help of:
      directions          the active subspace that a rotation turns to
      race                short runs that compare candidates with a baseline
      mirroring           whether images get antithetic cosine points, by the variances from
      anova               groups of nine coupled samples

    levels              `choose_levels` settles the step counts of multilevel Monte Carlo, in three steps:
      level_pairs         measure the variances at neighbouring step counts
      level_model         predict from those the variance of any set of levels
      level_allocation    share the budget among the levels, and take the best set
"""

__all__: list[str] = []
