"""Users' arrays, under one rule: whatever two sides state about a value must agree, or be brought to agree.

roles, units, times,    what their statements mean, by the CF conventions
  places, datasets
comparisons, alignment  the rule
observations, lookups   the rule for truths, and for weights, thresholds and regions
"""

__all__: list[str] = []
