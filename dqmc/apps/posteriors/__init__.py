"""Draws or a density to a transport.

fit, task       `dqmc.fit` and `experiment=custom`: the rung, its reason and the doubts
problem         what was asked for, checked; with `draws` from memory, files or `text`
target          the density on the unconstrained values of `whitening`, and how good a model's weights for it are
search, peaks   the multistart search for its peaks
ladder          the rungs: a Gaussian and a skewed one by `matching`, then a network on the draws of `smc`
"""

__all__: list[str] = []
