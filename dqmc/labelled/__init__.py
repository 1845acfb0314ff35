"""Users' arrays and files, under one rule: whatever two sides state about a value must agree, or be brought to agree.

layout, labels          what is stated of one variable, and of a whole sample
roles, units, times,    what those statements mean, by the CF conventions
  places, missing,
  variable_names
comparisons, alignment  the rule
observations, lookups   the rule for truths, and for weights and thresholds
files/, writing         the rule for files: reading, pairing and regridding them, and writing forecasts
"""

__all__: list[str] = []
