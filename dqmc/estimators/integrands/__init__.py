"""The function on the cube: from a batch of noise to values of f and their log-weights.

integrand.py     `Integrand`: the model, f and the importance weight
corrections.py   `LevelCorrection`: f at two step counts on the same noise, for multilevel estimates
evaluated.py     `Evaluated`: what both return
quantity.py      the adapter for the user's f
densities.py     the adapter for the user's log_prob
finiteness.py    where samples and values may be NaN
"""

__all__: list[str] = []
